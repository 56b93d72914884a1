"""Writes the rows of a workbook, in order, with text kept as text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import IO, Any

_WIDTH = 18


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

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        if self._row == 0:
            self._sheet.freeze_panes(1, 0)
        rest = iter(rows)
        first = next(rest)
        for column, (title, value) in enumerate(zip(header, first, strict=True)):
            side = {"align": "right"} if isinstance(value, int | float) else {"indent": 1}
            look = self._book.add_format({"bold": True, "bottom": 1, **side})
            self._sheet.write_string(self._row, column, title, look)
        self._row += 1
        self.rows(chain([first], rest))

    def rows(self, rows: Iterable[Sequence[object]], **style: object) -> None:
        text = self._book.add_format({"indent": 1, **style})
        whole, amount, small = (
            self._book.add_format({"num_format": shown, **style})
            for shown in ("0", "#,##0.00", "0.00####")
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
