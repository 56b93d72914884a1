"""A result as CSV: each user's route and its cost."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from typing import IO

from tuflp_gpu.model.solution import SiteName, names
from tuflp_gpu.result import Result

HEADER = ("user", "level1", "level2", "demand", "cost")
# A spreadsheet runs a cell that starts like this. A negative number is harmless.
_FORMULA = re.compile(r"'*(?!-\d+$)\s*[=+\-@\t\r]")


def rows(result: Result) -> Iterator[tuple[SiteName, SiteName, SiteName, float, float]]:
    instance = result.instance
    return zip(
        names(instance, 0, range(instance.m)),
        names(instance, 1, result.assignment[:, 0]),
        names(instance, 2, result.assignment[:, 1]),
        instance.demand.tolist(),
        result.route_costs.tolist(),
        strict=True,
    )


def as_text(name: SiteName) -> str:
    return f"'{name}" if _FORMULA.match(str(name)) else str(name)


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write(result: Result, file: IO[bytes]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(HEADER)
    writer.writerows((*map(as_text, row[:3]), *row[3:]) for row in rows(result))
    content = text.getvalue()
    # Without the mark, Excel takes UTF-8 for the local code page.
    file.write(content.encode("ascii" if content.isascii() else "utf-8-sig"))
