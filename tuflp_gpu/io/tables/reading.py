"""The door to the stages."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from tuflp_gpu.instance import Instance
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables.building.network import build
from tuflp_gpu.io.tables.cells.numbers import NumberFormats
from tuflp_gpu.io.tables.cells.rows import only_data
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.files.opening import Opener
from tuflp_gpu.io.tables.files.table import Table
from tuflp_gpu.io.tables.guessing import vocabulary
from tuflp_gpu.io.tables.guessing.draft import draft
from tuflp_gpu.io.tables.guessing.meanings import is_known, mentioned, says
from tuflp_gpu.io.tables.guessing.sources import Sources
from tuflp_gpu.io.tables.mapping import toml_file
from tuflp_gpu.io.tables.mapping.description import one_line
from tuflp_gpu.io.tables.mapping.model import Mapping, Settings
from tuflp_gpu.support.logging import READING, log, report_task


def read(
    source: Path | None, given: dict[str, object], options: dict[str, Any], quiet: bool = False
) -> tuple[Instance, Mapping]:
    """``options`` are ``columns``, ``sheets``, ``capacities`` and the Settings. Unless ``quiet``,
    it says what it
    took for what."""
    settings = {
        own.name: options[own.name] for own in fields(Settings) if options.get(own.name) is not None
    }
    columns, sheets, doubts = options.get("columns") or {}, options.get("sheets") or {}, Doubts()
    needed = bool(options.get("capacities"))
    given = {name: own for name, own in given.items() if own is not None}
    with _recording_warnings() as warnings:
        report_task(READING, 0)
        if source and source.suffix.lower() == ".toml":
            if given or columns or sheets:
                raise FileError(
                    source, "it names its own tables and columns; change those in the file"
                )
            mapping = toml_file.read(source, settings, _opener)
        else:
            own = Settings(**settings)
            mapping = draft(
                Sources(source, given, sheets, _opener(own)), columns, own, doubts, needed
            )
        mapping.needs_capacities = needed
        for part in () if quiet else mapping.parts():
            log.info("%s", one_line(part))
        numeric = [(part.table, part.numeric_columns()) for part in mapping.parts()]
        formats = NumberFormats(numeric, mapping.settings.decimal)
        for part in mapping.parts() if doubts else ():  # its questions come with the others
            used = part.numeric_columns()
            for columns in filter(None, [used] if part.is_matrix else ([k] for k in used)):
                with doubts.noted():
                    formats.mark(part.table, columns)
        doubts.raise_any()
        report_task(READING, 0.5)
        instance = build(mapping, formats, warnings)
    report_task(READING, 1)
    return instance, mapping


def read_list(
    path: Path, sheet: str, decimal: str | None, encoding: str | None
) -> tuple[Table, NumberFormats]:
    """One table that is no part of a network, such as today's routes, and its numbers. A workbook
    with several sheets must have the one that is named."""
    table = _opener(Settings(encoding=encoding)).file(path, sheet.__eq__).table
    return table, NumberFormats([(table, range(len(table.header)))], decimal)


def parts_of_a_route(header: str) -> set[int]:
    """What a header may name: the user (0), a site of level 1 or 2, or the amount (3)."""
    kinds = mentioned(header) or mentioned(header, vocabulary.VAGUE_KINDS)
    parts = {("users", "level1", "level2").index(kind) for kind in kinds}
    if says(header, vocabulary.MONEY | {"distance", "capacity"}):
        return set()
    if says(header, vocabulary.QUANTITIES | {"amount", "share"}) and not says(
        header, vocabulary.ID
    ):
        return {3}
    return parts


def _opener(settings: Settings) -> Opener:
    return Opener(settings.encoding, is_known, only_data)


@contextmanager
def _recording_warnings() -> Iterator[list[str]]:
    """The outputs repeat them."""
    said: list[str] = []
    thread = threading.get_ident()

    def record(entry: logging.LogRecord) -> bool:
        if entry.levelno >= logging.WARNING and threading.get_ident() == thread:
            said.append(entry.getMessage())
        return True

    log.addFilter(record)
    try:
        yield said
    finally:
        log.removeFilter(record)
