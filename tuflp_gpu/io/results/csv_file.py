"""A result as CSV: each user's route and its cost."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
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
    write_rows(HEADER, rows(result), file)


def write_rows(header: Sequence[str], rows: Iterable[Sequence[object]], file: IO[bytes]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows([as_text(c) if isinstance(c, str) else c for c in row] for row in rows)
    content = text.getvalue()
    # Without the mark, Excel takes UTF-8 for the local code page.
    file.write(content.encode("ascii" if content.isascii() else "utf-8-sig"))
