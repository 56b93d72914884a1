"""Writes the rows of a workbook, in order, with text kept as text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import IO, Any

_WIDTH = 18
_SHARES = ("gap", "capacity_used", "share_of_demand")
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


class Sheet:
    def __init__(self, book: Any, name: str, columns: int) -> None:
        self._book, self._sheet, self._columns = book, book.add_worksheet(name), columns
        self._sheet.set_column(0, columns - 1, _WIDTH)
        self._sheet.set_landscape()
        self._sheet.fit_to_pages(1, 0)
        self._row = 0

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], filtered: bool = True
    ) -> None:
        """A header's cell holds its name, for programs, and its format shows plain words."""
        if (top := self._row) == 0:
            self._sheet.freeze_panes(1, 0)
        rest = iter(rows)
        first = next(rest, None)
        for column, title in enumerate(header):
            shown = _PLAIN.get(title) or title.replace("_", " ").capitalize()
            side = "right" if first and isinstance(first[column], int | float) else "left"
            look = {"bold": True, "bottom": 1, "bg_color": "#E8EDF2", "num_format": f';;;"{shown}"'}
            look |= {"align": side, "indent": 2 if side == "right" else 1}  # clear of the filter
            self._sheet.write_string(top, column, title, self._book.add_format(look))
            self._sheet.set_column(column, column, max(_WIDTH, len(shown) + 6))
        self._row += 1
        self.rows(
            chain([first] if first else [], rest),
            [title.replace(" ", "_") in _SHARES for title in header],
        )
        if filtered:
            self._sheet.autofilter(top, 0, self._row - 1, len(header) - 1)

    def rows(
        self, rows: Iterable[Sequence[object]], shares: Sequence[bool] = (), **style: object
    ) -> None:
        text = self._book.add_format({"indent": 1, **style})
        whole, amount, small, share = (
            self._book.add_format({"num_format": shown, **style})
            for shown in ("0", "#,##0.00", "0.00####", "0.0#%")
        )
        for row in rows:
            for column, value in enumerate(row):
                # The typed methods never take text for a formula, a number or a link.
                if isinstance(value, str):
                    self._sheet.write_string(self._row, column, value, text)
                elif isinstance(value, int):
                    self._sheet.write_number(self._row, column, value, whole)
                elif isinstance(value, float) and math.isfinite(value):
                    shown = small if abs(value) < 1 else amount
                    shown = share if shares and shares[column] else shown
                    self._sheet.write_number(self._row, column, value, shown)
            self._row += 1

    def paragraph(self, text: str, **style: object) -> None:
        look = self._book.add_format({"text_wrap": True, "valign": "top", **style})
        across = min(self._columns, 8)
        lines = math.ceil(len(text) / (across * _WIDTH))
        self._sheet.set_row(self._row, 3 + 15 * max(lines, 1))
        self._sheet.merge_range(self._row, 0, self._row, across - 1, "", look)
        self._sheet.write_string(self._row, 0, text, look)
        self._row += 1

    def skip(self) -> None:
        self._row += 1


def add_table(
    book: Any, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    Sheet(book, name, len(header)).table(header, rows)
