"""Scans on the device."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.batch import Batch
from tuflp_gpu.evaluation.backends.cuda.device import WARP, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes, padded_rows
from tuflp_gpu.evaluation.backends.cuda.workspace import (
    Parts,
    Space,
    Workspace,
    even_chunk,
    size_of,
    times,
)
from tuflp_gpu.evaluation.backends.protocol import (
    CHOICE_COLUMNS,
    KINDS,
    OPEN,
    ORDER_COLUMNS,
    PAIRS,
    Integers,
    Layout,
    Pricing,
    Rules,
    States,
    scan_orders,
)
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.memory import ceil_div, slices

_CHOICES_BYTES = 32
_CLEARED_PER_THREAD = 16


class Tables(NamedTuple):
    """Work space for scanning up to ``capacity`` solutions on up to ``threads`` threads."""

    space: Space
    layout: Layout
    size: int
    capacity: int
    threads: int


class Scanner:
    def __init__(self, resident: DeviceData, workspace: Workspace, sizes: Sizes) -> None:
        self._resident, self._workspace, self._sizes = resident, workspace, sizes
        self._device = resident.device

    def scan(self, batch: Bits, pricing: Pricing, layout: Layout, pairs: bool) -> Integers:
        tables, states = self.reserve(len(batch), layout, pairs), batch.view(np.uint8)
        found = np.empty((len(batch), tables.size), dtype=np.int64)
        for some in slices(len(batch), tables.capacity):
            self._send_and_fill(tables, states[some], scan_orders(len(batch), pricing, pairs)[some])
            self._workspace.fetch(tables.space["tables"], found[some])
        return found

    def choose(self, states: States, orders: Integers, rules: Rules) -> Integers:
        """One copy up, one down and one wait, unless the walkers need several chunks."""
        n1, n2 = self._sizes.n1, self._sizes.n2
        rows = map(padded_rows, self._sizes.most_open(states), (n1, n2))
        tables = self.reserve(len(states), Layout(n1, n2, *rows), pairs=True)
        fixed, out = self._resident.constant(rules.fixed), tables.space["choices"]
        choices = np.empty((len(states), CHOICE_COLUMNS), dtype=np.int64)
        for some in slices(len(states), tables.capacity):
            batch, filled = self._send_and_fill(tables, states[some], orders[some])
            self._device.launch(
                "choose.choose_moves",
                (batch.count,),
                (*filled, batch.states, fixed, self._resident.constant(rules.counts), out),
                shared=_CHOICES_BYTES * self._device.block // WARP,
            )
            self._workspace.fetch(out, choices[some])
        return choices

    def reserve(
        self, solutions: int, layout: Layout, pairs: bool, extra: Parts | None = None
    ) -> Tables:
        """``extra`` is what else each solution needs."""
        sizes, device, budget = self._sizes, self._device, self._workspace.budget
        each = {**sizes.scanning(layout.size(pairs)), **(extra or {})}
        solution_bytes, thread_bytes = size_of(each), size_of(sizes.notes())
        # The threads' notes get what fills the device, or half; each group needs a warp's.
        notes_bytes = min(budget // 2, device.resident_threads * thread_bytes)
        capacity = even_chunk(
            solutions, (budget - notes_bytes) // max(solution_bytes, thread_bytes)
        )
        groups = ceil_div(capacity, WARP)
        threads = min(
            (budget - capacity * solution_bytes) // thread_bytes,
            device.resident_threads,
            groups * (min(capacity, WARP) * (sizes.m + WARP) + device.block - 1),
        )
        threads = max(threads, groups * WARP)
        space = self._workspace.divide(times(each, capacity) | times(sizes.notes(), threads))
        return Tables(space, layout, layout.size(pairs), capacity, threads)

    def fill(
        self, tables: Tables, batch: Batch, orders: DeviceArray, reads: int
    ) -> tuple[Any, ...]:
        """Fills the tables, and returns the arguments that name them. All may share one order."""
        device, space = self._device, tables.space
        named = (
            orders,
            np.int32(len(orders) > ORDER_COLUMNS),
            *map(np.int32, tables.layout[2:]),
            np.int64(tables.size),
            space["tables"],
        )
        filled = (*self._resident.shape, *batch.arguments, *named)
        clearers = ceil_div(tables.size, _CLEARED_PER_THREAD * device.block)
        clearers = min(clearers, ceil_div(device.resident_threads, batch.count * device.block))
        device.launch("prepare.clear_tables", (clearers, batch.count), filled)
        batch.walk(
            "scan", reads, tables.threads, (*named, space["note_costs"], space["note_indices"])
        )
        return filled

    def _send_and_fill(
        self, tables: Tables, states: States, orders: Integers
    ) -> tuple[Batch, tuple[Any, ...]]:
        own_orders, own = self._workspace.send(tables.space["inbox"], orders, states)
        batch = Batch(self._resident, tables.space, own, len(states), OPEN)
        reads = self._resident.scan_reads(states, orders[:, KINDS] & PAIRS > 0)
        return batch, self.fill(tables, batch, own_orders, reads)
