"""The CUDA backend. Its wrappers only validate, allocate and launch."""

from __future__ import annotations

from threading import RLock
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.backends.cuda.batch import MOST_SOLUTIONS, Batch
from tuflp_gpu.evaluation.backends.cuda.device import WARP, Device, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes, plan_memory
from tuflp_gpu.evaluation.backends.cuda.scanner import Scanner
from tuflp_gpu.evaluation.backends.kernel_data import KernelData, SortWhenWorthIt
from tuflp_gpu.evaluation.backends.protocol import (
    FLIPS_AND_SWAPS,
    PAIRS,
    Integers,
    Layout,
    Orders,
    Pricing,
    Rules,
    States,
    Stepper,
    tile_users,
)
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.solution import Bits, check_shape
from tuflp_gpu.support.memory import ceil_div, slices


class _EvaluationSpace(NamedTuple):
    batch: Batch
    states: DeviceArray
    tile_sums: DeviceArray
    totals: DeviceArray


class CudaBackend:
    name = "cuda"

    def __init__(self, data: KernelData, device: Device) -> None:
        self._data, self._device = data, device
        self._sizes = Sizes.of(data)
        self._worth_sorting = SortWhenWorthIt()
        self._space: _EvaluationSpace | None = None
        self._scanner: Scanner | None = None
        self._lock = RLock()  # callers on several threads share the work space
        with device.active():
            self.plan = plan_memory(data, device.free_bytes())
            self._resident = DeviceData(data, device, self.plan)
        # Evaluation, a scan and a search each have their third.
        self._work_bytes = self.plan.work_bytes // 3

    def evaluate(self, batch: Bits) -> Floats:
        totals = np.empty(len(batch))
        with self._lock, self._device.active():
            space = self._space_for(len(batch))
            for rows in slices(len(batch), space.batch.capacity):
                count = rows.stop - rows.start
                states = space.states[: count * self._sizes.sites]
                states.set(batch[rows].reshape(-1).view(np.uint8))
                self._evaluate(space, states, count, space.totals)
                space.totals[:count].get(out=totals[rows])
        return totals

    def evaluate_on_device(self, batch: Any) -> DeviceArray:
        cupy, width = self._device.cupy, self._sizes.sites
        if (number := batch.__dlpack_device__()[1]) != self._device.number:
            raise InputError(
                f"the batch is on GPU {number}, but this evaluator is on GPU "
                f"{self._device.number}; make it with device={number}"
            )
        with self._lock, self._device.active():
            array = batch if isinstance(batch, cupy.ndarray) else cupy.from_dlpack(batch)
            check_shape(array.shape, "batch", 2, width)
            totals = cupy.empty(len(array), dtype=np.float64)
            space = self._space_for(len(array))
            for rows in slices(len(array), space.batch.capacity):
                bits = array[rows].astype(np.bool_, order="C", copy=False)
                if array.dtype != np.bool_ and not (bits == array[rows]).all():
                    raise InputError("batch must hold bools, or only 0 and 1")
                self._evaluate(space, bits.view(np.uint8), rows.stop - rows.start, totals[rows])
        return totals

    def _space_for(self, rows: int) -> _EvaluationSpace:
        device, sizes = self._device, self._sizes
        fitting = self._work_bytes // (sizes.solution_bytes + 8 * sizes.tiles + 16)
        capacity = max(1, min(rows, fitting, MOST_SOLUTIONS // WARP * WARP))
        if self._space is None or self._space.batch.capacity < capacity:
            self._space = None
            self._space = _EvaluationSpace(
                Batch(device, self._resident, sizes, capacity),
                device.empty(capacity * sizes.sites, np.uint8),
                device.empty(capacity * sizes.tiles, np.float64),
                device.empty(capacity, np.float64),
            )
        return self._space

    def _evaluate(
        self, space: _EvaluationSpace, states: DeviceArray, count: int, totals: DeviceArray
    ) -> None:
        device, resident, instance = self._device, self._resident, self._data.instance
        prefix = resident.prefix(False) if self._worth_sorting(count) else resident.no_prefix
        prepared = space.batch.prepare(states, count, open_bits=0xFF)
        tile = tile_users(instance.m)
        entry = "evaluate.evaluate_legs" if self._data.legs else "evaluate.evaluate_dense"
        reads = int(prefix.length) + instance.n1 * (1 if self._data.legs else instance.n2)
        # A thread takes a tile's users one after another, however few solutions there are.
        for data, begin, end in resident.launches(prefix, reads * max(count, 1024)):
            tiles = ceil_div(end, tile) - begin // tile
            users = (space.batch.words_in_shared, np.int32(begin), np.int32(end), np.int32(tile))
            device.launch(
                entry,
                (ceil_div(tiles * WARP, device.block), ceil_div(count, WARP)),
                (*data, *prepared, *users, space.tile_sums),
                shared=space.batch.shared_bytes,
            )
        sums = (resident.fixed, np.int32(self._sizes.tiles), space.tile_sums, totals)
        device.launch(
            "evaluate.sum_totals",
            (ceil_div(count, device.block),),
            (*resident.shape, *prepared, *sums),
        )

    def scan(self, solution: Bits, pricing: Pricing, layout: Layout, pairs: bool) -> Integers:
        with self._lock, self._device.active():
            if self._scanner is None or self._scanner.layout != layout:
                self._scanner = None
                self._scanner = self._new_scanner(layout, 1)
            orders = np.array([[FLIPS_AND_SWAPS | PAIRS * pairs, 0]], dtype=np.uint64)
            return self._scanner.table(solution.view(np.uint8)[None], orders, pricing)

    def stepper(self, rules: Rules, walkers: int) -> Stepper:
        with self._device.active():
            scanner = self._new_scanner(rules.layout, walkers)
            fixed = self._device.upload(rules.fixed)

        def step(states: States, orders: Orders) -> Integers:
            with self._device.active():
                return scanner.step(states, orders, rules.pricing, fixed)

        return step

    def _new_scanner(self, layout: Layout, solutions: int) -> Scanner:
        return Scanner(
            self._data, self._device, self._resident, layout, solutions, self._work_bytes
        )
