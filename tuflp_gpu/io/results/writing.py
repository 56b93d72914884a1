"""Writes a result in the format that a file's ending names."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from tuflp_gpu.errors import InputError, require_extra
from tuflp_gpu.io.files import FileError, PathLike, atomic_write, check_output
from tuflp_gpu.io.results import csv_file, workbook
from tuflp_gpu.result import Progress, Result
from tuflp_gpu.support.logging import log

DATA_ENDINGS = (".json", ".csv", ".xlsx")
PLOT_ENDINGS = (".png", ".svg")


def check_result_path(
    path: Path, endings: Sequence[str], inputs: Iterable[Path] = (), users: int = 0
) -> str:
    """Returns the ending, if a result can be written there."""
    check_output(path, inputs)
    if (ending := path.suffix.lower()) not in endings:
        raise FileError(path, f"the ending does not name a format; use {', '.join(endings)}")
    if ending in PLOT_ENDINGS:
        require_extra("plot", "a plot", "matplotlib")
    if ending == ".xlsx":
        require_extra("tables", "a workbook", "xlsxwriter")
        if users > workbook.MOST_USERS:
            raise FileError(path, f"a sheet holds {workbook.MOST_USERS:,} users at most; use .csv")
    return ending


def write_result(result: Result, path: PathLike) -> None:
    """Write a result atomically, as ``.json``, ``.csv``, ``.xlsx``, ``.png`` or ``.svg``."""
    target = Path(path)
    if result.objective == math.inf:
        raise FileError(target, "this result has no solution to write")
    ending = check_result_path(target, DATA_ENDINGS + PLOT_ENDINGS, users=result.instance.m)
    with atomic_write(target) as file:
        if ending == ".json":
            file.write(json.dumps(result.to_dict(), allow_nan=False).encode() + b"\n")
        elif ending in DATA_ENDINGS:
            (csv_file if ending == ".csv" else workbook).write(result, file)
        else:
            from tuflp_gpu.io.results import plot

            plot.write(result, file, ending[1:])


class Checkpoints:
    """Keeps a file at the best solution so far, in a small share of the run's time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._written = math.inf
        self._due = 1.0

    def update(self, progress: Progress) -> None:
        if progress.seconds < self._due or not progress.objective < self._written:
            return
        began = time.monotonic()
        try:
            write_result(progress.best(), self._path)
            self._written = progress.objective
            pause = max(1.0, 20 * (time.monotonic() - began))
        except InputError as error:
            log.warning("%s; the search goes on.", error)
            pause = 60
        self._due = progress.seconds + pause
