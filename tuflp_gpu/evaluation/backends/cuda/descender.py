"""Descents on the device. The rows stay there; a step brings back three numbers for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.batch import Batch, as_bytes, copy_rows
from tuflp_gpu.evaluation.backends.cuda.device import DeviceArray, Launch, run
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes, padded_rows
from tuflp_gpu.evaluation.backends.cuda.scanner import Scanner
from tuflp_gpu.evaluation.backends.protocol import (
    KINDS,
    ORDER_COLUMNS,
    PAIRS,
    Descent,
    Layout,
    scan_orders,
)
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.memory import slices

# Columns of a row's report, as in kernels/cuda/choose.cu: whether it goes on, and its open sites.
_GOES_ON, _OPEN1, _OPEN2 = range(3)


class _Rows(NamedTuple):
    states: DeviceArray
    orders: DeviceArray  # flat
    reports: DeviceArray

    def part(self, some: slice) -> _Rows:
        orders = self.orders[ORDER_COLUMNS * some.start : ORDER_COLUMNS * some.stop]
        return _Rows(self.states[some], orders, self.reports[some])


class Descender:
    def __init__(self, resident: DeviceData, scanner: Scanner, sizes: Sizes) -> None:
        self._resident, self._scanner, self._sizes = resident, scanner, sizes
        self._device = resident.device

    def descend(
        self, given: DeviceArray, chosen: Bits, descent: Descent, after_step: Callable[[int], None]
    ) -> DeviceArray:
        count, sizes = len(given), self._sizes
        orders = scan_orders(count, descent.rules.pricing, pairs=False)
        orders[~chosen, KINDS] = 0
        rows = _Rows(
            copy_rows(self._device, as_bytes(given), sizes.sites, bools=True),
            self._device.upload(orders),
            self._device.cupy.empty((count, 3), dtype=np.int32),
        )
        self._taking_moves(rows, descent, None)()
        layout, steps = None, list[tuple[slice, list[Launch]]]()
        while (goes_on := (reports := rows.reports.get())[:, _GOES_ON] != 0).any():
            after_step(int(np.count_nonzero(chosen & ~goes_on)))
            open1, open2 = reports[goes_on].max(axis=0)[[_OPEN1, _OPEN2]].tolist()
            needed = Layout(
                sizes.n1, sizes.n2, padded_rows(open1, sizes.n1), padded_rows(open2, sizes.n2)
            )
            if needed != layout:
                steps.clear()  # so that the work space is free to grow
                layout, steps = needed, self._prepare(rows, needed, descent)
            run(launch for some, own in steps if goes_on[some].any() for launch in own)
        return rows.states.view(np.bool_)

    def _prepare(
        self, rows: _Rows, layout: Layout, descent: Descent
    ) -> list[tuple[slice, list[Launch]]]:
        """A step's launches, for each chunk of rows that fits in the work space."""
        scanner, count, pairs = self._scanner, len(rows.states), bool(descent.kinds & PAIRS)
        tables, steps = scanner.reserve(count, layout, pairs, scanner.choosing_parts(layout)), []
        for some in slices(count, tables.capacity):
            own, size = rows.part(some), some.stop - some.start
            batch = Batch(self._resident, tables.space, size)
            reads = self._sizes.scan_reads(size, size * pairs, layout.rows1)
            filling, named = scanner.filling(
                tables, batch, own.orders, self._resident.users_a_launch(reads)
            )
            launches = [
                *batch.taking(own.states, bools=False),
                *filling,
                *scanner.choosing(tables, batch, named, descent.rules),
                self._taking_moves(own, descent, tables.space["choices"]),
            ]
            steps.append((some, launches))
        return steps

    def _taking_moves(self, rows: _Rows, descent: Descent, choices: DeviceArray) -> Launch:
        """Without ``choices``, it only gets the rows ready for their first step."""
        limits = self._resident.constant(descent.limits.numbers)
        # Kernels never get a null pointer, so an array that is not read stands in for none.
        chosen = (np.int32(choices is not None), limits if choices is None else choices)
        arguments = (*self._resident.shape, limits, np.int32(descent.kinds), *chosen, *rows)
        grid, shared = (len(rows.states),), self._device.block // 4
        return self._device.prepare("choose.take_moves", grid, arguments, shared)
