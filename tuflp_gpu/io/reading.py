"""Reads an instance in whatever format its content shows."""

from __future__ import annotations

import io
import zipfile
from pathlib import Path

from tuflp_gpu import memory
from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import Instance
from tuflp_gpu.io import npz, text
from tuflp_gpu.io.files import ZIP_MAGIC, PathLike, blaming, read_bytes


def read(path: PathLike, *, memory_limit: int | str | None = None) -> Instance:
    """Read an instance: one of the text formats, or ``.npz``, gzipped or not.

    Raises
    ------
    InputError
        Naming the file, the place and the cause.
    """
    source = Path(path)
    with memory.limited_to(memory_limit), blaming(source):
        if source.is_file() and _starts_with(source, ZIP_MAGIC):
            return _read_archive(source)
        data = read_bytes(source)
        if data.startswith(ZIP_MAGIC):
            return _read_archive(io.BytesIO(data))
        return text.read(source, data)


def _starts_with(path: Path, magic: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def _read_archive(source: Path | io.BytesIO) -> Instance:
    try:
        with zipfile.ZipFile(source) as archive:
            return npz.read(archive, source if isinstance(source, Path) else None)
    except npz.DAMAGE as error:
        raise InputError(f"the archive is damaged or cut short ({error})") from None
