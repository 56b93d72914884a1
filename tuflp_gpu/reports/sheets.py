"""Writes the rows of a workbook, in order, with text kept as text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import IO, Any, NamedTuple

_WIDTH = 18  # of a column, in characters
_LINE_HEIGHT = 15  # in points
_MOST_PARAGRAPH_COLUMNS = 8
_HEADER_LOOK = {"bold": True, "bottom": 1, "bg_color": "#E8EDF2"}
# The columns that are shown as percentages.
_SHARES = ("gap", "capacity_used", "share_of_demand")
# What a reader sees in place of a header, where that is more than its own words.
_PLAIN = {
    "id": "Site",
    "level1": "Served from",
    "level2": "Supplied by",
    "level1_name": "Name of the serving site",
    "level2_name": "Name of the supplying site",
    "from_level2": "From",
    "to_level1": "To",
    "baseline_level1": "Served from, in the baseline",
    "cost_of_flipping": "Extra cost of opening or closing it",
    "count": "Open sites",
    "objective": "Total cost",
    "lower_bound": "No plan costs less than",
    "gap": "Could be cheaper by at most",
    **{
        f"{key}{level}": f"{words} on level {level}"
        for key, words in (("came", "Opened"), ("went", "Closed"), ("open", "Open"))
        for level in (1, 2)
    },
}


def new_book(file: IO[bytes]) -> Any:
    import xlsxwriter

    return xlsxwriter.Workbook(file, {"constant_memory": True})


class _Looks(NamedTuple):
    """A cell's format for each kind of value."""

    text: Any
    whole: Any
    amount: Any
    small: Any
    share: Any


class Sheet:
    """Is filled from the top down, as the book keeps only the current row in memory."""

    def __init__(self, book: Any, name: str, columns: int) -> None:
        self._book = book
        self._columns = columns
        self._row = 0
        self._sheet = book.add_worksheet(name)
        self._sheet.set_column(0, columns - 1, _WIDTH)
        self._sheet.set_landscape()
        self._sheet.fit_to_pages(1, 0)

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], filtered: bool = True
    ) -> None:
        top = self._row
        if top == 0:
            self._sheet.freeze_panes(1, 0)
        rows = iter(rows)
        first = next(rows, None)
        for column, name in enumerate(header):
            holds_numbers = first is not None and isinstance(first[column], int | float)
            self._write_header(column, name, holds_numbers)
        self._row += 1
        shares = [name.replace(" ", "_") in _SHARES for name in header]
        self.rows(chain([first], rows) if first else rows, shares)
        if filtered:
            self._sheet.autofilter(top, 0, self._row - 1, len(header) - 1)

    def _write_header(self, column: int, name: str, holds_numbers: bool) -> None:
        """The cell holds the name, for programs, and its format shows plain words."""
        shown = _PLAIN.get(name) or name.replace("_", " ").capitalize()
        look = {
            **_HEADER_LOOK,
            "num_format": f';;;"{shown}"',
            "align": "right" if holds_numbers else "left",
            "indent": 2 if holds_numbers else 1,  # clear of the filter's button
        }
        self._sheet.write_string(self._row, column, name, self._book.add_format(look))
        self._sheet.set_column(column, column, max(_WIDTH, len(shown) + 6))

    def rows(
        self, rows: Iterable[Sequence[object]], shares: Sequence[bool] = (), **style: object
    ) -> None:
        """``shares`` says which columns are percentages. None, NaN and ``inf`` stay empty."""
        looks = self._looks(style)
        for row in rows:
            for column, value in enumerate(row):
                # The typed methods never take text for a formula, a number or a link.
                if isinstance(value, str):
                    self._sheet.write_string(self._row, column, value, looks.text)
                elif isinstance(value, int):
                    self._sheet.write_number(self._row, column, value, looks.whole)
                elif isinstance(value, float) and math.isfinite(value):
                    if shares and shares[column]:
                        look = looks.share
                    else:
                        look = looks.small if abs(value) < 1 else looks.amount
                    self._sheet.write_number(self._row, column, value, look)
            self._row += 1

    def _looks(self, style: dict[str, object]) -> _Looks:
        def number(pattern: str) -> Any:
            return self._book.add_format({"num_format": pattern, **style})

        return _Looks(
            text=self._book.add_format({"indent": 1, **style}),
            whole=number("0"),
            amount=number("#,##0.00"),
            small=number("0.00####"),
            share=number("0.0#%"),
        )

    def paragraph(self, text: str, **style: object) -> None:
        """Text that wraps across several columns."""
        look = self._book.add_format({"text_wrap": True, "valign": "top", **style})
        across = min(self._columns, _MOST_PARAGRAPH_COLUMNS)
        lines = math.ceil(len(text) / (across * _WIDTH))
        self._sheet.set_row(self._row, 3 + _LINE_HEIGHT * max(lines, 1))
        self._sheet.merge_range(self._row, 0, self._row, across - 1, "", look)
        self._sheet.write_string(self._row, 0, text, look)
        self._row += 1

    def skip(self) -> None:
        self._row += 1


def add_table(
    book: Any, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """A sheet that holds just this table."""
    Sheet(book, name, len(header)).table(header, rows)
