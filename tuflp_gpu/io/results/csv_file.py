"""A result as CSV: each user's route and its cost."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np

from tuflp_gpu.model.solution import SiteName, long_names, names, site_title
from tuflp_gpu.result import Result, break_down, finite

# A spreadsheet runs a cell that starts like this. A negative number is harmless.
_FORMULA = re.compile(r"'*(?!-\d+$)\s*[=+\-@\t\r]")


def assignments(result: Result, levels: Sequence[int]) -> dict[str, Sequence[object]]:
    """By header, the columns of a row for each user."""
    instance, breakdown = result.instance, break_down(result)
    indices = {"user": (0, np.arange(instance.m))}
    indices |= {f"level{level}": (level, result.assignment[:, level - 1]) for level in levels}
    columns: dict[str, Sequence[object]] = {
        header: names(instance, *own) for header, own in indices.items()
    }
    columns |= {"demand": breakdown.demand.tolist(), "cost": result.route_costs.tolist()}
    for header, (level, own) in indices.items():
        if texts := long_names(instance, level):
            columns[f"{header}_name"] = [texts[index] for index in own.tolist()]
    if breakdown.distances is not None:
        columns["distance"] = list(map(finite, breakdown.distances.tolist()))
    if breakdown.capacities is not None:
        over = {s: site_title(instance, s) for s in np.flatnonzero(breakdown.overloaded).tolist()}
        routes = (result.assignment + np.array([0, instance.n1])).tolist()
        columns["over_capacity"] = [", ".join(over[s] for s in own if s in over) for own in routes]
    return columns


def as_text(name: SiteName) -> str:
    return f"'{name}" if _FORMULA.match(str(name)) else str(name)


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write(result: Result, file: IO[bytes]) -> None:
    columns = assignments(result, result.instance.named_levels)
    write_rows(list(columns), zip(*columns.values(), strict=True), file)


def write_rows(header: Sequence[str], rows: Iterable[Sequence[object]], file: IO[bytes]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows([as_text(c) if isinstance(c, str) else c for c in row] for row in rows)
    content = text.getvalue()
    # Without the mark, Excel takes UTF-8 for the local code page.
    file.write(content.encode("ascii" if content.isascii() else "utf-8-sig"))
