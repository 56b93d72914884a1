"""Scans on the device, in buffers that are allocated once."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuflp_gpu.errors import BackendError
from tuflp_gpu.evaluation.backends.cuda.batch import MOST_SOLUTIONS, Batch
from tuflp_gpu.evaluation.backends.cuda.device import WARP, Device, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import (
    CHOICE_COLUMNS,
    OPEN,
    PAIRS,
    Integers,
    Layout,
    Orders,
    Pricing,
    States,
)
from tuflp_gpu.support.memory import ceil_div, format_size, slices

_CHOICES_BYTES = 32
_CLEARED_PER_THREAD = 16


class Scanner:
    """Scans a fixed number of solutions, in as many groups as the work space requires."""

    def __init__(
        self,
        data: KernelData,
        device: Device,
        resident: DeviceData,
        layout: Layout,
        solutions: int,
        work_bytes: int,
    ) -> None:
        sizes = Sizes.of(data)
        self._data, self._device, self._resident = data, device, resident
        self._prefix = resident.prefix(by_site=data.legs)
        self.layout = layout
        self._table_size = layout.size(pairs=True)
        self._entry = "scan.scan_legs" if data.legs else "scan.scan_dense"

        each = sizes.solution_bytes + 8 * self._table_size
        if each + WARP * sizes.thread_bytes > max(work_bytes, device.free_bytes()):
            raise BackendError(f"this scan needs {format_size(each)} more GPU memory than is free")
        # Half for tables, and half for the threads' notes, of which each group needs a warp's.
        capacity = work_bytes // (2 * max(each, sizes.thread_bytes))
        capacity = max(1, min(solutions, capacity, MOST_SOLUTIONS))
        groups = ceil_div(capacity, WARP)
        threads = min(
            (work_bytes - capacity * each) // sizes.thread_bytes,
            device.resident_threads,
            groups * (min(capacity, WARP) * data.instance.m + device.block - 1),
        )
        self._block = max(WARP, min(device.block, threads // groups // WARP * WARP))
        self._blocks = max(groups, threads // self._block)
        self._batch = Batch(device, resident, sizes, capacity)
        self._tables = device.empty(capacity * self._table_size, np.uint64)
        self._notes = (
            device.empty(self._blocks * self._block * sizes.note_costs, np.float64),
            device.empty(self._blocks * self._block * sizes.note_indices, np.int32),
        )

        # Orders and states go up in one copy.
        order_bytes = 16 * solutions
        self._outbox = device.pinned((order_bytes + solutions * sizes.sites,), np.uint8)
        self._host_orders = self._outbox[:order_bytes].view(np.uint64).reshape(solutions, 2)
        self._host_states = self._outbox[order_bytes:].reshape(solutions, sizes.sites)
        self._inbox = device.empty(self._outbox.size, np.uint8)
        self._host_choices = device.pinned((solutions * CHOICE_COLUMNS,), np.int64)
        self._choices = device.empty(self._host_choices.size, np.int64)
        orders, states = self._inbox[:order_bytes].view(np.uint64), self._inbox[order_bytes:]
        self._groups = [
            (
                some.stop - some.start,
                states[some.start * sizes.sites : some.stop * sizes.sites],
                orders[2 * some.start : 2 * some.stop],
                self._choices[CHOICE_COLUMNS * some.start : CHOICE_COLUMNS * some.stop],
            )
            for some in slices(solutions, capacity)
        ]

    def table(self, states: States, orders: Orders, pricing: Pricing) -> Integers:
        """The whole table of a single solution."""
        reads = self._send(states, orders)
        self._scan(*self._groups[0][:3], pricing, reads)
        size = self.layout.size(pairs=bool(orders[0, 0] & PAIRS))
        return np.asarray(self._tables[:size].get().view(np.int64))

    def step(
        self, states: States, orders: Orders, pricing: Pricing, fixed: DeviceArray
    ) -> Integers:
        """Each solution's best moves: one copy up, one down, and one wait."""
        reads = self._send(states, orders)
        for count, own_states, own_orders, choices in self._groups:
            scanned = self._scan(count, own_states, own_orders, pricing, reads)
            self._device.launch(
                "choose.choose_moves",
                (count,),
                (*scanned, own_states, fixed, choices),
                shared=_CHOICES_BYTES * self._device.block // WARP,
            )
        self._choices.get(out=self._host_choices)
        return self._host_choices.reshape(-1, CHOICE_COLUMNS)

    def _send(self, states: States, orders: Orders) -> int:
        """Uploads the solutions, and returns how many routes a user may cost each at worst."""
        self._host_states[:] = states
        self._host_orders[:] = orders
        self._inbox.set(self._outbox)
        n1, n2 = self.layout.n1, self.layout.n2
        walks = 4 * int(self._prefix.length) + 64
        if (orders[:, 0] & PAIRS).any():
            return walks + 2 * n1 * n2
        most_open = int((states & OPEN).sum(axis=1).max())
        return walks + n1 + min(2 * n1 * n2, most_open * (n2 if self._data.legs else n1 + n2))

    def _scan(
        self, count: int, states: DeviceArray, orders: DeviceArray, pricing: Pricing, reads: int
    ) -> tuple[Any, ...]:
        """Fills the tables, and returns the arguments that name them."""
        device, batch = self._device, self._batch
        prepared = batch.prepare(states, count, OPEN)
        rows = (np.int32(self.layout.rows1), np.int32(self.layout.rows2))
        tables = (orders, *rows, np.int64(self._table_size), self._tables)
        scanned = (*self._resident.shape, *prepared, *tables)
        clearers = ceil_div(self._table_size, _CLEARED_PER_THREAD * device.block)
        clearers = min(clearers, ceil_div(device.resident_threads, count * device.block))
        device.launch("prepare.clear_tables", (clearers, count), scanned)

        groups = ceil_div(count, WARP)
        prices = (np.float64(pricing.scale), np.float64(pricing.penalty))
        for data, begin, end in self._resident.launches(self._prefix, reads * count):
            wanted = ceil_div(min(count, WARP) * (end - begin), self._block)
            users = (batch.words_in_shared, np.int32(begin), np.int32(end))
            device.launch(
                self._entry,
                (min(wanted, self._blocks // groups), groups),
                (*data, *prepared, *users, *tables, *prices, *self._notes),
                shared=batch.shared_bytes,
                block=self._block,
            )
        return scanned
