"""Writes an instance in the format that a file's ending, or the caller, names."""

from __future__ import annotations

import gzip
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

from tuflp_gpu.formats.instances import mip, npz, one_level, two_level
from tuflp_gpu.instance import Instance, direct_leg, is_plain
from tuflp_gpu.reductions.chain import Reduced
from tuflp_gpu.support.checks import check_choice
from tuflp_gpu.support.files import FileError, PathLike, atomic_write
from tuflp_gpu.support.logging import log

WRITERS: dict[str, Callable[[Instance, IO[bytes]], None]] = {
    "npz": npz.write,
    "two-level": two_level.write,
    "orlib": one_level.write_orlib,
    "ufllib": one_level.write_ufllib,
    "mps": partial(mip.write, ending="mps"),
    "lp": partial(mip.write, ending="lp"),
}
_ENDINGS = {".npz": "npz", ".txt": "two-level", ".mps": "mps", ".lp": "lp"}
_NUMBERS_ONLY = ("two-level", "orlib", "ufllib")


def choose_format(path: Path, format: str | None) -> str:
    if format is None:
        ending = Path(path.name.lower().removesuffix(".gz")).suffix
        if ending not in _ENDINGS:
            endings = ", ".join(_ENDINGS)
            raise FileError(path, f"the ending does not name a format; use one of {endings}")
        return _ENDINGS[ending]
    return check_choice("format", format, tuple(WRITERS))


def write(instance: Instance, path: PathLike, *, format: str | None = None) -> None:
    """Write an instance atomically, and gzipped if the name ends in ``.gz``.

    ``format`` is ``"npz"``, ``"two-level"``, ``"orlib"`` or ``"ufllib"``, from which every
    number reads back exactly; or ``"mps"`` or ``"lp"``, for other solvers. By default the ending
    decides.
    """
    target = Path(path)
    format = choose_format(target, format)
    if format != "npz" and not is_plain(instance):
        instance = _as_plain(instance, target, format)
    if format in _NUMBERS_ONLY:
        _check_nothing_is_lost(instance, target, format)
    with atomic_write(target, may_rename=False) as file:
        if target.suffix.lower() == ".gz":
            _write_packed(partial(WRITERS[format], instance), file, target.parent)
        else:
            WRITERS[format](instance, file)
    if format in _NUMBERS_ONLY and instance.labels:
        log.warning("%s has the numbers, but no ids or coordinates; .npz keeps those.", target)


def _as_plain(instance: Instance, target: Path, format: str) -> Instance:
    """A model for another solver has a user for each customer and product, as ours has."""
    if direct_leg(instance):
        raise FileError(target, f"the format {format} has no direct lanes; use .npz")
    if format in _NUMBERS_ONLY:
        raise FileError(target, "a text format has no products; use .npz")
    return Reduced(instance).plain


def _check_nothing_is_lost(instance: Instance, target: Path, format: str) -> None:
    """Of what decides the answer, in a text format."""
    if instance.status.any():
        raise FileError(target, "a text format cannot keep sites open or closed; use .npz")
    fewest, most = instance.sites1 or (None, None)
    if fewest or any(instance.sites2 or ()) or (most and format != "ufllib"):
        cause = "of the text formats, only ufllib keeps a count, and only a most for level 1"
        raise FileError(target, f"{cause}; use .npz")


def _write_packed(write_plain: Callable[[IO[bytes]], None], file: IO[bytes], folder: Path) -> None:
    """Through a plain file in the folder, as a zip archive is written with seeks."""
    with tempfile.TemporaryFile(dir=folder) as plain:
        write_plain(plain)
        plain.seek(0)
        with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
            shutil.copyfileobj(plain, packed)
