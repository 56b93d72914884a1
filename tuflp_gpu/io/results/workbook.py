"""A result as a workbook: a summary, the assignments, and the sites."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from tuflp_gpu.evaluation.backends.choice import compiled
from tuflp_gpu.evaluation.evaluator import Evaluator
from tuflp_gpu.io.results import csv_file
from tuflp_gpu.model.costs import fixed_costs
from tuflp_gpu.model.solution import broken_count, locate
from tuflp_gpu.result import FORMAT_VERSION, Result

MOST_USERS = 1_048_575
SITES_SHEET = "Sites"
SITES_HEADER = ("level", "id", "open", "fixed_cost", "users", "load", "cost_of_flipping", "note")


def new_book(file: IO[bytes]) -> Any:
    import xlsxwriter

    return xlsxwriter.Workbook(file, {"constant_memory": True})


def write(result: Result, file: IO[bytes]) -> None:
    with new_book(file) as book:
        add_sheet(book, "Summary", ("item", "value"), _summary(result))
        add_sheet(book, "Assignments", csv_file.HEADER, csv_file.rows(result))
        add_sheet(book, SITES_SHEET, SITES_HEADER, _sites(result))


def add_sheet(
    book: Any, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    sheet = book.add_worksheet(name)
    amount = book.add_format({"num_format": "#,##0.00####"})
    sheet.set_column(0, len(header) - 1, 22)
    sheet.freeze_panes(1, 0)
    sheet.write_row(0, 0, header, book.add_format({"bold": True, "bottom": 1}))
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row):
            # The typed methods never take text for a formula, a number or a link.
            if isinstance(value, str):
                sheet.write_string(number, column, value)
            elif isinstance(value, int):
                sheet.write_number(number, column, value)
            elif isinstance(value, float) and math.isfinite(value):
                sheet.write_number(number, column, value, amount)


def _summary(result: Result) -> list[tuple[str, object]]:
    fields = "objective fixed_cost service_cost lower_bound gap status stop_reason backend seconds"
    return [
        *((name, getattr(result, name)) for name in fields.split()),
        ("users", result.instance.m),
        ("open on level 1", len(result.open1)),
        ("open on level 2", len(result.open2)),
        ("seed", str(result.seed)),
        ("iterations", result.iterations),
        ("format_version", FORMAT_VERSION),
    ]


def _sites(result: Result) -> Iterator[tuple[object, ...]]:
    instance, bits = result.instance, result.solution
    used = (result.assignment + np.array([0, instance.n1])).ravel()
    users = np.bincount(used, minlength=len(bits)).tolist()
    loads = np.bincount(used, np.repeat(instance.demand, 2), len(bits)).tolist()
    # On the host, as the result may have come from a device that has since failed.
    flips = Evaluator(instance, "cpu" if compiled() else "numpy").flips(bits)
    for site, fixed in enumerate(fixed_costs(instance).tolist()):
        change = float(flips[site]) - result.objective
        note = {1: "kept open", -1: "kept closed"}.get(int(result.site_status[site]))
        if note is None and broken_count(instance, bits ^ (np.arange(len(bits)) == site)):
            note = "flipping it alone would break the count of sites"
        if math.isinf(change):
            note = "closing it leaves a user without a route" if bits[site] else "cannot be opened"
        state = "yes" if bits[site] else "no"
        yield *locate(instance, site), state, fixed, users[site], loads[site], change, note
