"""The instance on the device: uploaded once and sorted there, or streamed if it does not fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.evaluation.backends.cuda.device import Device, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.memory_plan import MemoryPlan
from tuflp_gpu.evaluation.backends.kernel_data import ENTRY_BYTES, KernelData
from tuflp_gpu.evaluation.backends.protocol import OPEN, States
from tuflp_gpu.model.costs import stored_rows
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.logging import SORTING, report_task
from tuflp_gpu.support.memory import CHUNK, even_slices, row_chunks, slices

_MOST_CONSTANTS = 8


class DevicePrefix(NamedTuple):
    length: np.int32
    costs: DeviceArray
    sites: DeviceArray


class DeviceData:
    def __init__(self, data: KernelData, device: Device, plan: MemoryPlan) -> None:
        instance = data.instance
        self._data, self.device, self._plan = data, device, plan
        self._rows = stored_rows(instance)
        self.shape = (np.int32(instance.n1), np.int32(instance.n2))
        self.sites = instance.n1 + instance.n2
        self.legs = np.int32(data.legs)
        self.fixed = device.upload(data.fixed)
        self._per_user = (device.upload(instance.demand), device.upload(data.floors))
        self._trunk = tuple(device.upload(part) for part in data.trunk)
        self.trunk_costs = self._trunk[0]
        self.no_prefix = self._allocate_prefix(0)
        self._prefixes: dict[bool, DevicePrefix] = {}
        self._users, packed = instance.m, data.packed
        self._index = (*map(np.int32, packed[:2]), *(device.upload(part) for part in packed[3:]))
        if len(self._rows):
            self._costs = device.empty(plan.resident_users * self._rows[0].size, np.float64)
        else:
            self._costs = device.upload(packed.costs)
        self._constants: dict[bytes, DeviceArray] = {}
        self._first_resident: int | None = None
        self._load(slice(0, plan.resident_users))

    def prefix(self, by_site: bool) -> DevicePrefix:
        if by_site not in self._prefixes:
            self._prefixes[by_site] = self._sort(by_site)
        return self._prefixes[by_site]

    @property
    def scan_prefix(self) -> DevicePrefix:
        return self.prefix(by_site=self._data.legs)

    def constant(self, array: NDArray[Any]) -> DeviceArray:
        """A small array that many calls read, and that is uploaded once."""
        if (key := array.tobytes()) not in self._constants:
            if len(self._constants) >= _MOST_CONSTANTS:
                self.device.synchronize()
                self._constants.clear()
            self._constants[key] = self.device.upload(array)
        return self._constants[key]

    def scan_reads(self, states: States | int, pairs: Bits | bool) -> int:
        """The routes that a user may cost these solutions, or so many unknown ones, at worst."""
        n1, n2 = self._data.instance.n1, self._data.instance.n2
        if isinstance(states, int):
            open_sites = np.full(states, n1 + n2)
        else:
            open_sites = (states & OPEN).sum(axis=1, dtype=np.int64)
        direct = np.minimum(2 * n1 * n2, open_sites * (n2 if self._data.legs else n1 + n2))
        walks = 4 * int(self.scan_prefix.length) + 64 + n1
        return int((walks + np.where(pairs, 2 * n1 * n2, direct)).sum())

    def launches(
        self, prefix: DevicePrefix, reads_per_user: int, watched: bool = False
    ) -> Iterator[tuple[tuple[Any, ...], int, int]]:
        """DATA_PARAMS and a range of users for each launch. ``watched`` keeps them short."""
        step = self.device.per_launch(reads_per_user, self._users, always=watched)
        for tile in slices(self._users, self._plan.resident_users):
            self._load(tile)
            data = (
                *self.shape,
                np.int32(tile.start),
                self._costs,
                *self._per_user,
                *prefix,
                *self._trunk,
                *self._index,
            )
            for users in even_slices(tile.stop - tile.start, step):
                yield data, tile.start + users.start, tile.start + users.stop

    def _load(self, tile: slice) -> None:
        if self._first_resident == tile.start:
            return
        self._first_resident = None
        rows, size = self._rows[tile], self._rows[:1].size
        for some in row_chunks(rows, 64 * CHUNK):
            self._costs[some.start * size : some.stop * size].set(rows[some].reshape(-1))
        self._first_resident = tile.start

    def _allocate_prefix(self, length: int) -> DevicePrefix:
        size = self._data.instance.m * length
        device = self.device
        return DevicePrefix(
            np.int32(length), device.empty(size, np.float64), device.empty(size, np.uint32)
        )

    def _sort(self, by_site: bool) -> DevicePrefix:
        device, instance = self.device, self._data.instance
        most_room = 1 << ((device.shared_bytes - 4) // ENTRY_BYTES).bit_length() - 1
        length = self._plan.site_prefix if by_site else self._plan.route_prefix
        length = min(length, most_room - device.block)
        if length <= 0:
            return self.no_prefix
        room = min(most_room, 1 << (max(2 * length, length + device.block) - 1).bit_length())
        prefix = self._allocate_prefix(length)
        candidates = self._data.packed.widest * (1 if by_site else instance.n2)
        for data, begin, end in self.launches(prefix, candidates + 64 * room, watched=True):
            flags = (self.legs, np.int32(by_site), np.int32(begin), np.int32(room))
            device.launch(
                "sort.sort_prefixes",
                (end - begin,),
                (*data, *flags, prefix.costs, prefix.sites),
                shared=ENTRY_BYTES * room + 4,
            )
            device.synchronize()
            report_task(SORTING, end / instance.m)
        return prefix
