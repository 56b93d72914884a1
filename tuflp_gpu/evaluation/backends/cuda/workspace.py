"""One block of device memory, which each call divides as it needs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.evaluation.backends.cuda.device import WARP, Device, DeviceArray
from tuflp_gpu.support.memory import ceil_div

# Elements and type of each array, by name.
Parts = Mapping[str, tuple[int, type[np.generic]]]
Space = dict[str, DeviceArray]

# Solutions run along grid y in some kernels.
MOST_SOLUTIONS = 65_535 // WARP * WARP
_ALIGNMENT = 128


def size_of(parts: Parts) -> int:
    return sum(elements * np.dtype(dtype).itemsize for elements, dtype in parts.values())


def times(parts: Parts, count: int) -> dict[str, tuple[int, type[np.generic]]]:
    return {name: (count * elements, dtype) for name, (elements, dtype) in parts.items()}


def even_chunk(count: int, most: int) -> int:
    """A size of ``most`` or less that leaves no small last chunk, in whole warps if it can."""
    most = max(1, min(most, MOST_SOLUTIONS))
    if count <= most:
        return count
    unit = WARP if most >= WARP else 1
    return ceil_div(ceil_div(count, ceil_div(count, most // unit * unit)), unit) * unit


class Workspace:
    """It only grows, so that calls of different kinds can take turns without allocating."""

    def __init__(self, device: Device, budget: int) -> None:
        self._device, self.budget = device, budget
        self._block: DeviceArray = None
        self._parts: Parts = {}
        self._space: Space = {}
        self._pinned = np.empty(0, dtype=np.uint8)

    def divide(self, parts: Parts) -> Space:
        """The same object as last time, with its contents, if the parts are the same."""
        if parts != self._parts:
            # Kernels never get an empty array, whose pointer would be null.
            sizes = [max(1, count) * np.dtype(dtype).itemsize for count, dtype in parts.values()]
            starts = np.cumsum([0, *(ceil_div(size, _ALIGNMENT) * _ALIGNMENT for size in sizes)])
            self._parts, self._space = {}, {}
            self._reserve(int(starts[-1]))
            for (name, (_, dtype)), start, size in zip(
                parts.items(), starts.tolist(), sizes, strict=False
            ):
                self._space[name] = self._block[start : start + size].view(dtype)
            self._parts = parts
        return self._space

    def send(self, into: DeviceArray, *arrays: NDArray[Any]) -> list[DeviceArray]:
        """Uploads the arrays, widest type first, in one copy. A ``fetch`` must come next."""
        staged, start, views = self._staging(sum(array.nbytes for array in arrays)), 0, []
        for array in arrays:
            own = slice(start, start + array.nbytes)
            staged[own].view(array.dtype)[:] = array.reshape(-1)
            views.append(into[own].view(array.dtype))
            start = own.stop
        into[: len(staged)].set(staged)
        return views

    def fetch(self, source: DeviceArray, *arrays: NDArray[Any]) -> None:
        """Fills the arrays from the start of ``source``, in one copy and one wait."""
        staged = self._staging(sum(array.nbytes for array in arrays))
        source.view(np.uint8)[: len(staged)].get(out=staged)
        for array in arrays:
            array[...] = staged[: array.nbytes].view(array.dtype).reshape(array.shape)
            staged = staged[array.nbytes :]

    def _staging(self, size: int) -> NDArray[np.uint8]:
        if len(self._pinned) < size:
            if len(self._pinned):
                self._device.synchronize()  # a copy from the old one may still be queued
            self._pinned = self._device.pinned((max(size, 1 << 16),), np.uint8)
        return self._pinned[:size]

    def _reserve(self, size: int) -> None:
        if self._block is None or len(self._block) < size:
            had = 0 if self._block is None else len(self._block)
            if had:
                self._device.synchronize()
            self._block = None
            self._block = self._device.empty(max(size, min(self.budget, 2 * had)), np.uint8)
