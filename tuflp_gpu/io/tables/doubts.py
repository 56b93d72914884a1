"""Gathers all that is wrong or doubtful in a set of tables, so that one run shows it all."""

from __future__ import annotations

import logging
import shlex
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tuflp_gpu.errors import InputError, SeveralErrors
from tuflp_gpu.support.logging import log


def flag(name: str, key: str, value: str) -> str:
    """As it can be typed: ``--column level1.fixed_cost='Rent 2026'``."""
    return f"--{name} {key}={shlex.quote(value) if value else ''}"


class Doubts:
    def __init__(self) -> None:
        self._errors: dict[str, InputError] = {}

    def __len__(self) -> int:
        return len(self._errors)

    def add(self, error: InputError) -> None:
        self._errors.setdefault(str(error), error)

    def take_over(self, other: Doubts) -> None:
        self._errors |= other._errors

    @contextmanager
    def noted(self) -> Iterator[None]:
        """An input error ends only this block."""
        try:
            yield
        except InputError as error:
            self.add(error)

    def raise_any(self) -> None:
        if len(self._errors) > 1:
            raise SeveralErrors(*self._errors)
        for error in self._errors.values():
            raise error


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """The workbook of the answer repeats them."""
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
