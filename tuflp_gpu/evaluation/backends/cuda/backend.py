"""The CUDA backend. Its wrappers only validate, allocate and launch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock
from typing import Any

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.backends.cuda.batch import Batch
from tuflp_gpu.evaluation.backends.cuda.device import WARP, Device, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes, plan_memory
from tuflp_gpu.evaluation.backends.cuda.proposer import Proposer
from tuflp_gpu.evaluation.backends.cuda.scanner import Scanner
from tuflp_gpu.evaluation.backends.cuda.workspace import (
    Space,
    Workspace,
    even_chunk,
    size_of,
    times,
)
from tuflp_gpu.evaluation.backends.kernel_data import KernelData, SortWhenWorthIt
from tuflp_gpu.evaluation.backends.protocol import (
    Assignments,
    Integers,
    Layout,
    Pricing,
    Proposals,
    Rules,
    States,
    tile_users,
)
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.solution import Bits, check_shape
from tuflp_gpu.support.memory import ceil_div, slices


class CudaBackend:
    name = "cuda"

    def __init__(self, data: KernelData, device: Device) -> None:
        self._device, self._sizes = device, Sizes(data)
        self._worth_sorting = SortWhenWorthIt()
        self._lock = RLock()
        with device.active():
            self.plan = plan_memory(data, device.free_bytes())
            self._resident = DeviceData(data, device, self.plan)
        self._workspace = Workspace(device, self.plan.work_bytes)
        self._scanner = Scanner(self._resident, self._workspace, self._sizes)
        self._proposer = Proposer(self._resident, self._workspace, self._sizes)

    def evaluate(self, batch: Bits) -> Floats:
        totals = np.empty(len(batch))
        with self._turn():
            space, capacity = self._space_for(len(batch))
            for rows in slices(len(batch), capacity):
                (states,) = self._workspace.send(space["inbox"], batch[rows].view(np.uint8))
                self._evaluate(space, states, rows.stop - rows.start, space["totals"])
                self._workspace.fetch(space["totals"], totals[rows])
        return totals

    def evaluate_on_device(self, batch: Any) -> DeviceArray:
        with self._turn():
            array = self._adopt(batch)
            totals = self._device.cupy.empty(len(array), dtype=np.float64)
            space, capacity = self._space_for(len(array))
            for rows in slices(len(array), capacity):
                self._evaluate(space, _as_bytes(array[rows]), rows.stop - rows.start, totals[rows])
        return totals

    def scan(self, batch: Bits, pricing: Pricing, layout: Layout, pairs: bool) -> Integers:
        with self._turn():
            return self._scanner.scan(batch, pricing, layout, pairs)

    def choose(self, states: States, orders: Integers, rules: Rules) -> Integers:
        with self._turn():
            return self._scanner.choose(states, orders, rules)

    def propose(self, states: States, draws: Integers, rules: Rules) -> Proposals:
        with self._turn():
            return self._proposer.propose(states, draws, rules)

    def assign(self, states: States, pricing: Pricing) -> Assignments:
        with self._turn():
            return self._proposer.assign(states, pricing)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Callers on several threads share the work space."""
        with self._lock, self._device.active():
            yield

    def _adopt(self, batch: Any) -> DeviceArray:
        cupy = self._device.cupy
        if (number := batch.__dlpack_device__()[1]) != self._device.number:
            raise InputError(
                f"the batch is on GPU {number}, but this evaluator is on GPU "
                f"{self._device.number}; make it with device={number}"
            )
        array = batch if isinstance(batch, cupy.ndarray) else cupy.from_dlpack(batch)
        check_shape(array.shape, "batch", 2, self._sizes.sites)
        return array

    def _space_for(self, rows: int) -> tuple[Space, int]:
        parts = self._sizes.evaluating()
        capacity = even_chunk(max(1, rows), self._workspace.budget // size_of(parts))
        return self._workspace.divide(times(parts, capacity)), capacity

    def _evaluate(self, space: Space, states: DeviceArray, count: int, totals: DeviceArray) -> None:
        device, resident, sizes = self._device, self._resident, self._sizes
        prefix = resident.prefix(False) if self._worth_sorting(count) else resident.no_prefix
        batch, tile = Batch(resident, space, states, count, open_bits=0xFF), tile_users(sizes.m)
        reads = int(prefix.length) + sizes.n1 * (1 if sizes.legs else sizes.n2)
        # A thread takes a tile's users one after another, however few solutions there are.
        for leading, begin, end in batch.user_ranges(prefix, reads * max(count, 1024)):
            blocks = ceil_div((ceil_div(end, tile) - begin // tile) * WARP, device.block)
            arguments = (*leading, np.int32(tile), space["tile_sums"])
            batch.launch("evaluate", blocks, device.block, arguments)
        sums = (resident.fixed, np.int32(sizes.tiles), space["tile_sums"], totals)
        device.launch(
            "evaluate.sum_totals",
            (ceil_div(count, device.block),),
            (*resident.shape, *batch.arguments, *sums),
        )


def _as_bytes(array: DeviceArray) -> DeviceArray:
    bits = array.astype(np.bool_, order="C", copy=False)
    if array.dtype != np.bool_ and not (bits == array).all():
        raise InputError("batch must hold bools, or only 0 and 1")
    return bits.view(np.uint8)
