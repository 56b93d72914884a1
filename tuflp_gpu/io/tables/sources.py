"""Finds each table: where it was given, or else in a folder or a workbook."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import OLE_MAGIC, ZIP_MAGIC, FileError, blaming, read_bytes
from tuflp_gpu.io.tables import csv_file, frames, names
from tuflp_gpu.io.tables.lanes import named_end
from tuflp_gpu.io.tables.locations import Locations
from tuflp_gpu.io.tables.table import Table
from tuflp_gpu.io.tables.workbook import Workbook
from tuflp_gpu.support.logging import log

_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


class _Candidate(NamedTuple):
    title: str
    name: str | None  # the table that its title says it is
    load: Callable[[], Table]
    path: Path


class Sources:
    def __init__(
        self, container: Path | None, given: Mapping[str, object], encoding: str | None
    ) -> None:
        self._container, self._given, self._encoding = container, given, encoding
        self.paths: list[Path] = []  # every file that was used
        self._left = self._list(container) if container else []

    def find(self, name: str) -> Table | None:
        given = self._given.get(name)
        if isinstance(given, str | os.PathLike):
            self.paths.append(Path(given))
            return self._read_file(Path(given), name)
        if given is not None:
            with blaming(source := f"the {name} frame"):
                return frames.read(source, given)
        return self._take(name, [each for each in self._left if each.name == name])

    def require(self, name: str) -> Table:
        if table := self.find(name):
            return table
        if self._container is None:
            raise InputError(f"the {name} table is missing; give it with --{name}")
        usual = ", ".join(sorted(kind + "s" for kind in names.KINDS[name] if kind.isalpha())[:5])
        found = ", ".join(repr(each.title) for each in self._left) or "none"
        cause = f"no table is named {name}, or {usual} (others: {found}); give it with --{name}"
        raise FileError(self._container, cause)

    def find_by_headers(self, name: str, locations: Sequence[Locations]) -> Table | None:
        """Lanes under some other name, known by the two kinds of id in their header."""
        matching = []
        for each in self._left:
            if each.name is None:
                try:
                    table = each.load()
                except InputError:  # it need not be a table at all
                    continue
                ends = {end.name for title in table.header if (end := named_end(title, locations))}
                if ends == set(names.LANES[name]):
                    matching.append(each)
        return self._take(name, matching)

    def report_unused(self) -> None:
        if unused := [
            each.title
            for each in self._left
            if each.path not in self.paths or each.path == self._container
        ]:
            log.warning("%s: not used: %s", self._container, ", ".join(map(repr, unused)))

    def _take(self, name: str, matching: list[_Candidate]) -> Table | None:
        if len(matching) > 1:
            titles = " or ".join(repr(each.title) for each in matching)
            raise FileError(self._container, f"{name} could be {titles}; choose with --{name}")
        if not matching:
            return None
        self._left.remove(matching[0])
        self.paths.append(matching[0].path)
        return matching[0].load()

    def _list(self, container: Path) -> list[_Candidate]:
        with blaming(container):
            if not container.is_dir():
                book = Workbook(str(container), read_bytes(container))
                return [
                    _Candidate(
                        sheet, names.table_named(sheet), partial(book.table, sheet), container
                    )
                    for sheet in book.sheets
                ]
            found = []
            for path in sorted(container.iterdir()):
                bare = Path(path.name.lower().removesuffix(".gz"))
                # The others are what systems and spreadsheets leave beside a file.
                if bare.suffix in _ENDINGS and not bare.name.startswith((".", "~$")):
                    name = names.table_named(bare.stem)
                    found.append(
                        _Candidate(path.name, name, partial(self._read_file, path, name), path)
                    )
            return found

    def _read_file(self, path: Path, name: str | None) -> Table:
        with blaming(path):
            data = read_bytes(path)
            if not data.startswith((ZIP_MAGIC, OLE_MAGIC)):
                return csv_file.read(str(path), data, self._encoding)
            book = Workbook(str(path), data)
            sheets = [sheet for sheet in book.sheets if name and names.table_named(sheet) == name]
            sheets = sheets or [sheet for sheet in book.sheets if any(map(any, book.rows(sheet)))]
            if len(sheets) != 1:
                raise InputError(f"one of its sheets {book.sheets} must be named {name}")
            return book.table(sheets[0])
