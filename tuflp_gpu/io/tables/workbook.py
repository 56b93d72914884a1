"""Workbooks: ``.xlsx``, ``.xlsb``, ``.xls`` and ``.ods``."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from xml.etree import ElementTree

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from tuflp_gpu import memory
from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import ZIP_MAGIC, FileError
from tuflp_gpu.io.tables.table import HEAD_ROWS, Table, cell_text, find_header

# A cell with an error value, or with a formula that was never calculated.
_BROKEN_CELL = re.compile(
    rb'<c r="(\w+)"(?:[^>]* t="e"[^>]*>(?:<f.*?)??<v>([^<]*)'
    rb'|(?![^>]* t="str")[^>/]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>)'
)


@contextmanager
def _damage_reported(source: str) -> Iterator[None]:
    try:
        yield
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise FileError(source, f"the workbook is damaged, or has a password ({error})") from None


class Workbook:
    def __init__(self, source: str, data: bytes) -> None:
        self._source = source
        with _damage_reported(source):
            self._archive = (
                zipfile.ZipFile(io.BytesIO(data)) if data.startswith(ZIP_MAGIC) else None
            )
            if self._archive:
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

    def _broken_cells(self, sheet: str) -> Iterator[tuple[int, int, str]]:
        """Calamine gives these as empty, which would quietly forbid a lane."""
        archive = self._archive
        if archive is None or "xl/workbook.xml" not in archive.namelist():
            return
        try:
            sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            entry = next(each for each in sheets if each.get("name") == sheet)
            link = next(value for key, value in entry.items() if key.endswith("}id"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
            content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
        except (KeyError, StopIteration):
            raise InputError(f"the workbook is damaged: sheet {sheet!r} is missing") from None
        if b' t="e"' not in content and b"<f" not in content:
            return
        for place, error in _BROKEN_CELL.findall(content):
            letters, column = place.rstrip(b"0123456789"), 0
            for letter in letters:
                column = 26 * column + letter - ord("A") + 1
            text = error.decode(errors="replace") or "(a formula with no saved value)"
            yield int(place[len(letters) :]) - 1, column - 1, text
