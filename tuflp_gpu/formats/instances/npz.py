"""NumPy's ``.npz`` archives. Nothing is unpickled, and large cost arrays stay on disk."""

from __future__ import annotations

import json
import math
import mmap
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tuflp_gpu.assumptions import Assumption
from tuflp_gpu.errors import InputError
from tuflp_gpu.formats.instances import npz_legs
from tuflp_gpu.instance import (
    Instance,
    Labels,
    first_leg,
    lane_lengths,
)
from tuflp_gpu.model.loads import benchmark_loads, with_benchmark_loads
from tuflp_gpu.support import memory
from tuflp_gpu.support.arrays import freeze
from tuflp_gpu.support.logging import READING, report_task

_GROUPS = ("users", "1", "2")
_IDS = tuple(f"ids_{group}" for group in _GROUPS)
_POSITIONS = tuple(f"positions_{group}" for group in _GROUPS)
_NAMES = tuple(f"names_{group}" for group in _GROUPS)
_DETAILS = {name: name for name in ("capacities", "unit_costs", "existing")}
_DETAILS["users_demand"] = "demand"
_STATED = ("stated_capacities", "stated_demand")
_NUMBERS = ("fixed1", "fixed2", "cost", "cost1", "cost2", "demand")
_COUNTS = ("sites1", "sites2")  # the fewest and the most, with 0 for no limit
_KNOWN: tuple[str, ...] = (*_NUMBERS, *_COUNTS, "status", "geographic", *_IDS, *_POSITIONS)
_KNOWN += (*_NAMES, *_DETAILS, "warnings", "assumptions", "distances", "distance_unit", *_STATED)
_KNOWN += (*npz_legs.members("cost1"), *npz_legs.members("distances"))
_BLOCK_BYTES = 1 << 22
# A dense array is rarely read past its sorted prefixes, so holding a large one is a waste.
_MAP_DENSE_BYTES = 256 << 20


def read(archive: zipfile.ZipFile, path: Path | None) -> Instance:
    """``path`` is the archive's own file, if its bytes can be mapped from there."""
    members = {Path(info.filename).stem: info for info in archive.infolist()}
    present = {"cost1" if name in npz_legs.members("cost1") else name for name in members}
    shape = ("cost",) if "cost" in members else ("cost1", "cost2")
    if missing := [name for name in ("fixed1", "fixed2", *shape) if name not in present]:
        raise InputError(
            f"it has no array {' or '.join(missing)}; expected fixed1, fixed2, and either cost, or "
            f"cost1 and cost2 (found: {', '.join(map(ascii, list(members)[:12])) or 'none'})"
        )
    if "cost" in members and (extra := {"cost1", "cost2", "demand"} & present):
        raise InputError(f"it has both cost and {min(extra)}; dense costs and legs do not mix")
    arrays = {
        name: _read_array(archive, members[name], name, path) for name in _KNOWN if name in members
    }
    extras: dict[str, Any] = {"labels": _labels(arrays), "status": arrays.get("status")}
    for name in (name for name in _COUNTS if name in arrays):
        if arrays[name].shape != (2,) or arrays[name].dtype.kind not in "iu":
            raise InputError(f"{name} must be two whole numbers: the fewest and the most, or 0")
        extras[name] = tuple(end or None for end in arrays[name].tolist())
    numbers: dict[str, Any] = {name: arrays[name] for name in _NUMBERS if name in arrays}
    if "cost" in arrays:
        return Instance(**numbers, **extras)
    numbers["cost1"] = npz_legs.from_arrays("cost1", arrays, arrays["fixed1"].size)
    instance = Instance.from_legs(**numbers, **extras)
    if not all(name in arrays for name in _STATED):
        return instance
    shapes = [(instance.n1 + instance.n2,), (instance.m,)]
    if [arrays[name].shape for name in _STATED] != shapes or any(
        arrays[name].dtype != float for name in _STATED
    ):
        raise InputError(f"{' and '.join(_STATED)} must be float64, of the shapes {shapes}")
    return with_benchmark_loads(instance, *(arrays[name] for name in _STATED))


def write(instance: Instance, file: IO[bytes]) -> None:
    arrays = {name: getattr(instance, name) for name in _NUMBERS if name != "cost1"}
    if instance.cost is None:
        arrays |= npz_legs.to_arrays("cost1", first_leg(instance))
    else:
        del arrays["demand"]
    if instance.status.any():
        arrays["status"] = instance.status
    for name in (name for name in _COUNTS if getattr(instance, name)):
        arrays[name] = np.array([end or 0 for end in getattr(instance, name)])
    arrays.update(zip(_STATED, benchmark_loads(instance), strict=True))
    if labels := instance.labels:
        arrays.update(zip(_IDS, map(np.array, labels.ids), strict=True))
        arrays |= {name: getattr(labels, field) for name, field in _DETAILS.items()}
        if lengths := lane_lengths(labels):
            arrays |= npz_legs.to_arrays("distances", lengths)
        if labels.distance_unit:
            arrays["distance_unit"] = np.array(labels.distance_unit)
        texts = {"warnings": labels.warnings, **dict(zip(_NAMES, labels.names or (), strict=False))}
        texts["assumptions"] = tuple(json.dumps(own.to_dict()) for own in labels.assumptions)
        arrays |= {name: np.array(own) for name, own in texts.items() if own}
        if labels.positions:
            arrays.update(zip(_POSITIONS, labels.positions, strict=True))
            arrays["geographic"] = labels.geographic
    np.savez(file, **{name: array for name, array in arrays.items() if array is not None})


def _assumption(text: str) -> Assumption:
    try:
        return Assumption.from_dict(json.loads(text))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError("its assumptions are damaged") from None


def _labels(arrays: dict[str, NDArray[Any]]) -> Labels | None:
    if not all(name in arrays for name in _IDS):
        return None

    def texts(name: str) -> Any:
        return tuple(map(str, arrays[name].reshape(-1).tolist())) if name in arrays else None

    fields: dict[str, Any] = {field: arrays.get(name) for name, field in _DETAILS.items()}
    fields |= {"ids": tuple(map(texts, _IDS)), "warnings": texts("warnings") or ()}
    fields["assumptions"] = tuple(map(_assumption, texts("assumptions") or ()))
    fields["distance_unit"] = "".join(texts("distance_unit") or ())
    fields["distances"] = npz_legs.from_arrays("distances", arrays, arrays["fixed1"].size)
    if any(name in arrays for name in _NAMES):
        fields["names"] = tuple(map(texts, _NAMES))
    if all(name in arrays for name in _POSITIONS):
        fields["positions"] = tuple(arrays[name] for name in _POSITIONS)
    return Labels(**fields, geographic=bool(np.any(arrays.get("geographic", 0))))


def read_header(
    file: IO[bytes], name: str, size: int
) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, order and type of an ``.npy`` stream of ``size`` bytes that holds them all."""
    try:
        version = npy.read_magic(file)
        read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except Exception as error:  # the header is parsed as Python, which raises all sorts
        raise InputError(f"{name} is not a NumPy array ({error})") from None
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded; save numbers")
    promised, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if promised != held or min(shape, default=0) < 0 or dtype.itemsize == 0:
        raise InputError(f"{name} has shape {shape}, or {promised:,} bytes, but holds {held:,}")
    return shape, fortran, dtype


def _read_array(
    archive: zipfile.ZipFile, info: zipfile.ZipInfo, name: str, path: Path | None
) -> NDArray[Any]:
    with archive.open(info) as member:
        shape, fortran, dtype = read_header(member, name, info.file_size)
        size = math.prod(shape)
        kept = np.dtype(np.float64) if name in _NUMBERS and dtype.kind in "biuf" else dtype
        mappable = info.compress_type == zipfile.ZIP_STORED and dtype == np.float64 and not fortran
        most = min(memory.available() // 2, _MAP_DENSE_BYTES if name == "cost" else 1 << 62)
        if path and mappable and 8 * size > max(most, _BLOCK_BYTES):
            header_bytes = member.tell()
            while member.read(_BLOCK_BYTES):  # which has zipfile verify the checksum
                report_task(READING, member.tell() / info.file_size)
            return _map(path, info, header_bytes, shape)

        hint = "" if mappable else " (as uncompressed, C-ordered float64 it could stay on disk)"
        memory.check_fits(size * kept.itemsize, f"{name}{hint}")
        array = np.empty(shape, kept)
        flat = array.T.flat if fortran else array.reshape(-1)
        for part in memory.slices(size, _BLOCK_BYTES // dtype.itemsize):
            count = part.stop - part.start
            data = member.read(count * dtype.itemsize)
            if len(data) < count * dtype.itemsize:
                raise InputError(f"{name} is cut short")
            flat[part] = np.frombuffer(data, dtype)
            if size > _BLOCK_BYTES:
                report_task(READING, part.stop / size)
        return freeze(array)


def _map(path: Path, info: zipfile.ZipInfo, skip: int, shape: tuple[int, ...]) -> NDArray[Any]:
    with path.open("rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    # A member's 30-byte header ends with the lengths of the name and extra field that follow it.
    start = (
        info.header_offset + 30 + sum(struct.unpack_from("<HH", mapping, info.header_offset + 26))
    )
    return np.frombuffer(mapping, np.float64, math.prod(shape), start + skip).reshape(shape)
