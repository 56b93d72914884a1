"""A table of cells that knows where each came from."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np
import polars as pl

from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables import meanings, names
from tuflp_gpu.support.arrays import Indices

# Starts the text of a cell that was stored as a number, whose point is then never a separator.
TYPED = "\ue000"
HEAD_ROWS = 60
_SAMPLE = 2000
_AMOUNT = r"^(\W*|[A-Z]{3} |[A-Z]{1,2}\p{Sc}|kr )\d[\d\W]*([eE][+-]?\d+)?( \p{L}{1,3})?$|^(?i:inf)$"


def cell_text(value: object) -> str | None:
    """A workbook's or a data frame's cell. The number 12.0 is ``12``, as the sheet shows it."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        return None if value is None else str(value)
    if math.isnan(value):
        return None
    whole = math.isfinite(value) and value == int(value) and abs(int(value)) < 2**63
    return TYPED + (str(int(value)) if whole else repr(float(value)))


def is_filled(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.String:
        return cells.is_not_null()
    if cells.null_count() == 0 and ((cells >= "!") & (cells < "\x7f")).all():
        return cells.is_not_null()  # each starts with a visible character, which is quick to see
    return (cells.str.strip_chars_start() != "").fill_null(False)


def as_ids(cells: pl.Series) -> pl.Series:
    """Trimmed text, and null where there is none."""
    if cells.dtype.is_float():
        cells = pl.Series([cell_text(value) for value in cells], dtype=pl.String)
    return cells.cast(pl.String).str.strip_prefix(TYPED).str.strip_chars().replace("", None)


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
    name: str = ""  # of its sheet, or of its file without the ending

    @classmethod
    def tidy(
        cls,
        source: str,
        header: Sequence[str | None],
        columns: Sequence[pl.Series],
        header_row: int | None,
        separator: str = "",
    ) -> Table:
        """Drops empty rows and columns. Cells are trimmed when they are read."""
        titles = [(title or "").removeprefix(TYPED).strip() for title in header]
        kept = [k for k, column in enumerate(columns) if titles[k] or is_filled(column).any()]
        filled = np.zeros(len(columns[0]) if columns else 0, dtype=np.bool_)
        for k in kept:
            if not filled.all():
                doubtful = ~filled
                filled[doubtful] = is_filled(columns[k].filter(doubtful)).to_numpy()
        if not filled.any():
            raise FileError(source, "it has no rows below its header")
        cells = [columns[k] if filled.all() else columns[k].filter(filled) for k in kept]
        numbers = np.flatnonzero(filled) + 1 + (header_row or 0)
        return cls(source, [titles[k] for k in kept], cells, numbers, separator, header_row)

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else f"number {column + 1}"

    def titles(self, columns: Sequence[int] | None = None) -> str:
        listed = range(len(self.header)) if columns is None else columns
        return ", ".join(map(self.title, listed[:12])) + ", ..." * (len(listed) > 12)

    def text(self, column: int) -> pl.Series:
        return as_ids(self.columns[column])

    def part(self, header: Sequence[str], columns: Sequence[int], rows: Indices) -> Table:
        cells = [self.columns[k].gather(rows) for k in columns]
        return replace(
            self, header=list(header), columns=cells, row_numbers=self.row_numbers[rows], name=""
        )

    def holds_text(self, column: int) -> bool:
        """Whether most of its first cells are words, and not amounts."""
        if (cells := self.columns[column].head(_SAMPLE)).dtype.is_numeric():
            return False
        cells = as_ids(cells).drop_nulls()
        cells = cells.filter(~cells.str.contains(r"(?i)^(\W+|nan?|n/a|null|none)$"))
        return 2 * int(cells.str.contains(_AMOUNT).sum()) < len(cells)

    def holds_money(self, column: int) -> bool:
        cells = self.columns[column].head(_SAMPLE)
        signed = cells.dtype == pl.String and cells.str.contains(r"\p{Sc}").any()
        return bool(signed or meanings.is_money(self.header[column])) and not self.holds_text(
            column
        )

    def check_header(self) -> None:
        """For a table of users or sites, whose headers are not numbers."""
        numbers = [title for title in self.header if re.fullmatch(r"[-+]?[\d.,]+", title)]
        fractions = any(not title.lstrip("+-").isdigit() for title in numbers)
        if (
            not any(map(names.is_known, self.header))
            and numbers
            and (fractions or len(numbers) >= len(self.header) - 1)
        ):
            raise self.missing_header("id,x,y")

    def missing_header(self, example: str) -> FileError:
        cause = "its header is missing: the first row holds data. Add a row of names, such as"
        place = f"row {self.header_row}" if self.header_row else ""
        return FileError(self.source, f"{cause} {example}", place)

    def cell(self, row: int, column: int) -> str:
        return as_ids(self.columns[column][row : row + 1])[0] or ""

    def fault(self, row: int | None, column: int, cause: str) -> FileError:
        """``row`` counts the data rows, and is None for the header."""
        number = self.header_row if row is None else self.row_numbers[row]
        place = f"row {number}, " * (number is not None) + f"column {self.title(column)}"
        return FileError(self.source, cause, place)
