"""Workbooks: ``.xlsx``, ``.xls`` and ``.ods``."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from xml.etree import ElementTree

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from tuflp_gpu import memory
from tuflp_gpu.io.files import ZIP_DAMAGE, ZIP_MAGIC, FileError, blaming
from tuflp_gpu.io.tables import broken_cells
from tuflp_gpu.io.tables.table import HEAD_ROWS, Table, cell_text, find_header


@contextmanager
def _damage_reported(source: str) -> Iterator[None]:
    try:
        with blaming(source):
            yield
    except (CalamineError, ElementTree.ParseError, *ZIP_DAMAGE) as error:
        raise FileError(source, f"the workbook is damaged, or has a password ({error})") from None


class Workbook:
    def __init__(self, source: str, data: bytes) -> None:
        self._source, self._data = source, data
        with _damage_reported(source):
            self._archive = (
                zipfile.ZipFile(io.BytesIO(data)) if data.startswith(ZIP_MAGIC) else None
            )
            if self._archive:
                if "xl/workbook.bin" in self._archive.namelist():
                    cause = "an .xlsb workbook's error cells cannot be checked; save it as .xlsx"
                    raise FileError(source, cause)
                unpacked = sum(member.file_size for member in self._archive.infolist())
                memory.check_fits(6 * unpacked, "reading it")
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self.sheets = [
            sheet.name
            for sheet in self._book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        ]

    def rows(self, sheet: str) -> list[list[str | None]]:
        """From cell A1 on."""
        with _damage_reported(self._source):
            cells = self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            rows = [[cell_text(value) for value in row] for row in cells]
            for row, column, text in self._broken_cells(sheet):
                if row < len(rows) and column < len(rows[row]):
                    rows[row][column] = text
        return rows

    def table(self, sheet: str) -> Table:
        source, rows = f"{self._source}, sheet {sheet!r}", self.rows(sheet)
        first = next((index for index, row in enumerate(rows) if any(row)), 0)
        if (found := find_header(list(islice(rows, first, first + HEAD_ROWS)))) is None:
            raise FileError(source, "the sheet is empty")
        index = first + found[0]
        columns = [
            pl.Series(cells[index + 1 :], dtype=pl.String) for cells in zip(*rows, strict=True)
        ]
        return Table.tidy(source, rows[index], columns, index + 1)

    def _broken_cells(self, sheet: str) -> broken_cells.Cells:
        if self._archive is None:
            return broken_cells.in_xls(self._data, sheet)
        if "content.xml" in self._archive.namelist():
            return broken_cells.in_ods(self._archive, sheet)
        return broken_cells.in_xlsx(self._archive, sheet)
