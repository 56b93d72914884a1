"""The tables that were given, and those of a folder or a workbook."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import OLE_MAGIC, ZIP_MAGIC, FileError, blaming, read_bytes
from tuflp_gpu.io.tables import csv_file, frames, names
from tuflp_gpu.io.tables.table import Table
from tuflp_gpu.io.tables.workbook import Workbook
from tuflp_gpu.support.logging import log

_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# How the tables begin that --output writes. An earlier answer may lie in the folder.
_ANSWERS = (["user", "level1"], ["count", "objective"])


def _stem(path: Path) -> str:
    return Path(path.name[:-3] if path.name.lower().endswith(".gz") else path.name).stem


class Source:
    def __init__(self, title: str, name: str, load: Callable[[], Table], path: Path | None) -> None:
        self.title, self.name, self._load, self.path = title, name, load, path
        self.used = False

    @cached_property
    def table(self) -> Table:
        return replace(self._load(), name=self.name)

    @cached_property
    def if_table(self) -> Table | None:
        """None if it is no table at all, or is an answer of ours."""
        try:
            table = self.table
        except InputError:
            return None
        ours = table.header[:2] in _ANSWERS and {"demand", "fixed_cost"} & set(table.header[2:4])
        return None if ours else table


class Sources:
    def __init__(
        self,
        container: Path | None,
        given: Mapping[str, object],
        sheets: Mapping[str, str],
        encoding: str | None,
    ) -> None:
        self.container, self._encoding = container, encoding
        self._all = self._list(container) if container else []
        self.chosen: dict[str, Source | None] = {}  # None where it was said that there is none
        for name, own in given.items():
            if isinstance(own, str | os.PathLike):
                path = Path(own)
                self.chosen[name] = Source(
                    path.name, _stem(path), partial(self._read_file, path, name), path
                )
            elif own is not None:
                self.chosen[name] = Source(name, "", partial(_read_frame, name, own), None)
        self._ignored: list[Source] = []
        for key, title in sheets.items():
            self._choose(key.strip().lower(), str(title).strip())
        paths = {
            each.path.resolve()
            for each in self.chosen.values()
            if each and each.path and each not in self._all
        }
        self.found = [
            each
            for each in self._all
            if each not in self._ignored
            and (each.path == container or not each.path or each.path.resolve() not in paths)
        ]
        for each in filter(None, self.chosen.values()):
            each.used = True

    @property
    def left(self) -> list[Source]:
        return [each for each in self.found if not each.used]

    @property
    def paths(self) -> list[Path]:
        """Every file that was used."""
        everything = (*filter(None, self.chosen.values()), *self.found)
        return list(dict.fromkeys(each.path for each in everything if each.used and each.path))

    def report_unused(self) -> None:
        if self.left:
            titles = ", ".join(repr(each.title) for each in self.left)
            log.warning("%s: not used: %s", self.container, titles)

    def _choose(self, table: str, title: str) -> None:
        if table not in (known := (*names.TABLES, names.IGNORE)):
            raise InputError(f"--sheet {table}={title}: TABLE is one of {', '.join(known)}")
        if table == names.IGNORE:
            parts = [title] if self._titled(title) else title.split("+")
            self._ignored += [self._one_titled(part.strip(), self._all) for part in parts]
        elif not title:
            self.chosen[table] = None
        elif (own := self.chosen.get(table)) and own.path:  # a sheet of the workbook that was given
            self.chosen[table] = self._one_titled(title, self._list(own.path))
        else:
            self.chosen[table] = self._one_titled(title, self._all)

    def _titled(self, title: str, among: list[Source] | None = None) -> list[Source]:
        for form in (str, str.casefold):
            listed = self._all if among is None else among
            if found := [
                each
                for each in listed
                if form(title) in (form(each.title.strip()), form(each.name.strip()))
            ]:
                return found
        return []

    def _one_titled(self, title: str, among: list[Source]) -> Source:
        if len(found := self._titled(title, among)) != 1:
            there = ", ".join(repr(each.title) for each in among) or "none"
            raise InputError(f"--sheet: {title!r} is not one sheet or file; there are {there}")
        return found[0]

    def _list(self, container: Path) -> list[Source]:
        with blaming(container):
            if container.is_dir():
                # The others are what systems and spreadsheets leave beside a file.
                paths = [
                    path
                    for path in sorted(container.iterdir())
                    if path.name.lower().removesuffix(".gz").endswith(_ENDINGS)
                    and not path.name.startswith((".", "~$"))
                ]
            elif (data := read_bytes(container)).startswith((ZIP_MAGIC, OLE_MAGIC)):
                book = Workbook(str(container), data)
                return [
                    Source(sheet, sheet, partial(book.table, sheet), container)
                    for sheet in book.sheets
                ]
            else:
                paths = [container]
        return [
            Source(
                path.name,
                _stem(path),
                partial(self._read_file, path, names.table_named(_stem(path))),
                path,
            )
            for path in paths
        ]

    def _read_file(self, path: Path, name: str | None) -> Table:
        with blaming(path):
            data = read_bytes(path)
            if not data.startswith((ZIP_MAGIC, OLE_MAGIC)):
                return csv_file.read(str(path), data, self._encoding)
            book = Workbook(str(path), data)
            sheets = [sheet for sheet in book.sheets if name and names.table_named(sheet) == name]
            sheets = sheets or [sheet for sheet in book.sheets if any(map(any, book.rows(sheet)))]
            if len(sheets) != 1:
                table = name or "TABLE"
                advice = f"choose with --{table} FILE --sheet {table}=NAME"
                raise FileError(path, f"it has the sheets {book.sheets}; {advice}")
            return book.table(sheets[0])


def _read_frame(name: str, frame: object) -> Table:
    with blaming(source := f"the {name} frame"):
        return frames.read(source, frame)
