"""A table of cells that knows where each came from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

import numpy as np
import polars as pl

from tuflp_gpu.costs import Indices
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables import names

# Starts the text of a cell that was stored as a number, whose point is then never a separator.
TYPED = "\ue000"
HEAD_ROWS = 60


def cell_text(value: object) -> str | None:
    """A workbook's or a data frame's cell. The number 12.0 is ``12``, as the sheet shows it."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        return None if value is None else str(value)
    if math.isnan(value):
        return None
    whole = math.isfinite(value) and value == int(value) and abs(int(value)) < 2**63
    return TYPED + (str(int(value)) if whole else repr(float(value)))


def find_header(rows: Sequence[Sequence[str | None]]) -> tuple[int, int] | None:
    """The header's index among a table's first rows, and how many of its names are known.

    A title is narrower than the rows below it, or has fewer known names than the header.
    """
    filled = [[k for k, cell in enumerate(row) if cell and cell.strip()] for row in rows]
    used = [index for index, columns in enumerate(filled) if columns]
    best = None
    for position, index in enumerate(used):
        below = [filled[later][-1] for later in used[position + 1 :]] or filled[index][-1:]
        known = sum(names.is_known(rows[index][k] or "") for k in filled[index])
        wide = filled[index][-1] >= median_low(below) or known > 1
        if wide and (best is None or known > best[1]):
            best = (index, known)
    return best


@dataclass(eq=False)
class Table:
    source: str
    header: list[str]  # "" where a column has none
    columns: list[pl.Series]
    row_numbers: Indices
    separator: str = ""  # of a CSV file
    header_row: int | None = None

    @classmethod
    def tidy(
        cls,
        source: str,
        header: Sequence[str | None],
        columns: Sequence[pl.Series],
        header_row: int | None,
        separator: str = "",
    ) -> Table:
        """Trims the cells, and drops empty rows and columns."""
        titles = [(title or "").removeprefix(TYPED).strip() for title in header]
        trimmed = [
            column.str.strip_chars().replace("", None) if column.dtype == pl.String else column
            for column in columns
        ]
        kept = [k for k, column in enumerate(trimmed) if titles[k] or column.count()]
        filled = np.zeros(len(trimmed[0]) if trimmed else 0, dtype=np.bool_)
        for k in kept:
            filled |= trimmed[k].is_not_null().to_numpy()
        if not filled.any():
            raise FileError(source, "it has no rows below its header")
        cells = [trimmed[k] if filled.all() else trimmed[k].filter(filled) for k in kept]
        numbers = np.flatnonzero(filled) + 1 + (header_row or 0)
        return cls(source, [titles[k] for k in kept], cells, numbers, separator, header_row)

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else f"number {column + 1}"

    def titles(self, columns: Sequence[int] | None = None) -> str:
        listed = range(len(self.header)) if columns is None else columns
        return ", ".join(map(self.title, listed[:12])) + ", ..." * (len(listed) > 12)

    def text(self, column: int) -> pl.Series:
        """A column as ids."""
        cells = self.columns[column]
        if cells.dtype.is_float():
            distinct = cells.drop_nulls().unique()
            texts = [cell_text(value) for value in distinct]
            cells = cells.replace_strict(distinct, texts, default=None, return_dtype=pl.String)
        return cells.cast(pl.String).str.strip_prefix(TYPED)

    def cell(self, row: int, column: int) -> str:
        value = self.columns[column][row]
        return "" if value is None else str(value).removeprefix(TYPED)

    def fault(self, row: int | None, column: int, cause: str) -> FileError:
        """``row`` counts the data rows, and is None for the header."""
        number = self.header_row if row is None else self.row_numbers[row]
        place = f"row {number}, " * (number is not None) + f"column {self.title(column)}"
        return FileError(self.source, cause, place)
