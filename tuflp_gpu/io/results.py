"""Writes a result in the format that a file's ending names."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterable
from pathlib import Path

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError, PathLike, atomic_write, check_output
from tuflp_gpu.reporting import log
from tuflp_gpu.result import Progress, Result

_ENDINGS = (".json",)


def check_result_path(path: Path, inputs: Iterable[Path] = ()) -> None:
    check_output(path, inputs)
    if path.suffix.lower() not in _ENDINGS:
        raise FileError(path, f"the ending does not name a format; use {', '.join(_ENDINGS)}")


def write_result(result: Result, path: PathLike) -> None:
    """Write a result atomically, as ``.json``."""
    target = Path(path)
    check_result_path(target)
    with atomic_write(target) as file:
        file.write(json.dumps(result.to_dict(), allow_nan=False).encode() + b"\n")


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
