"""Rows that are no data: units below the header, and totals at the end."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from tuflp_gpu.support.logging import log
from tuflp_gpu.tables.cells.numbers import roughly
from tuflp_gpu.tables.cells.units import is_unit
from tuflp_gpu.tables.files.table import Table

TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_WIDEST = 60


def only_data(table: Table) -> Table:
    return _without_total(_without_units(table)) if len(table.row_numbers) > 1 else table


def _without_units(table: Table) -> Table:
    """The units join the headers, where they are checked like any other."""
    cells = [table.cell(0, k) for k in range(min(_WIDEST, len(table.header)))]
    said = [k for k, cell in enumerate(cells) if cell.strip("-")]
    if not any(is_unit(cells[k]) for k in said):  # dashes alone say that there are none
        return table if said or len(table.header) > _WIDEST else table.rows(slice(1, None))
    below = table.rows(slice(1, None))
    amounts = [k for k in said if not below.holds_text(k) and below.columns[k].count()]
    if not (amounts and all(is_unit(cells[k]) for k in amounts) and set(said) <= {0, *amounts}):
        return table
    if 0 in said and not (is_unit(cells[0]) or cells[0][0] in "(["):
        return table
    log.info(
        "%s, row %d holds units, which are read with the header.",
        table.source,
        table.row_numbers[0],
    )
    header = [
        f"{own} ({cells[k].strip('()[]')})" if k in amounts else own
        for k, own in enumerate(table.header)
    ]
    return replace(below, header=header)


def _without_total(table: Table) -> Table:
    """The sum tells a row of totals from a customer that is really called Total."""
    last, width = len(table.row_numbers) - 1, min(_WIDEST, len(table.header))
    if last == 0 or not any(TOTAL.fullmatch(table.cell(last, k)) for k in range(min(3, width))):
        return table
    columns = (roughly(table, k) for k in range(width) if not table.holds_text(k))
    if not any(own[-1] and np.isclose(own[-1], np.nansum(own[:-1]), rtol=1e-3) for own in columns):
        return table
    log.info(
        "%s, row %d is the total of those above it, and is skipped.",
        table.source,
        table.row_numbers[-1],
    )
    return table.rows(slice(0, last))
