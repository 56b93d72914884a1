"""Turns a backend's fixed-point tables into float totals that are right to ten digits.

No single scale suits costs of 1 and of 1e30, so a scan is repeated at a finer one for the
neighbours that the last left too coarse. An ordinary instance needs one pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend, Integers, Layout, Pricing, scale_for
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.costs import Indices, dearest_units
from tuflp_gpu.model.solution import Bits, exact_sum, open_sites
from tuflp_gpu.support.memory import CHUNK, check_fits, slices

_TOLERANCE = 1e-10
_ROUNDING = 4 * 2.0**-52
_BITS = 61
_COUNT_UNSERVED = Pricing(scale=0.0, penalty=1.0)


class _Moves(NamedTuple):
    """A block of moves of sites x and y, which broadcast together; x == y is a single flip."""

    x: Indices
    y: Indices
    fixed: Floats  # each neighbour's fixed costs; inf where there is no such move
    layout: Layout
    pairs: bool
    change: Callable[[Integers], Integers]


class _Range(NamedTuple):
    floor: float  # the service cost with every site open
    floor_size: float  # the same, of absolute values
    reach: float  # no feasible solution's service cost is further above the floor
    forbidden: bool


class Neighbours:
    def __init__(self, data: KernelData, backend: Backend) -> None:
        self._data, self._instance, self._backend = data, data.instance, backend

    def flips(self, bits: Bits) -> Floats:
        n1, n2 = self._instance.n1, self._instance.n2
        layout, sites = Layout(n1, n2, 0, 0), np.arange(n1 + n2)
        fixed = _after_flips(self._data.fixed, bits)
        return self._totals(bits, _Moves(sites, sites, fixed, layout, False, layout.flips))

    def swaps(self, bits: Bits, level: int) -> Floats:
        n1, n2 = self._instance.n1, self._instance.n2
        y = np.arange(n1) if level == 1 else np.arange(n1, n1 + n2)
        x = y[bits[y], None]
        layout = Layout(n1, n2, len(x), 0) if level == 1 else Layout(n1, n2, 0, len(x))
        check_fits(64 * x.size * y.size, "listing the swaps")
        with np.errstate(over="ignore"):
            fixed = _after_flips(self._data.fixed, bits)[x] + self._data.fixed[y]
        fixed[:, bits[y]] = np.inf

        def change(table: Integers) -> Integers:
            return layout.flips(table)[x] + layout.flips(table)[y] + layout.swaps(table, level)

        return self._totals(bits, _Moves(x, y, fixed, layout, False, change))

    def pairs(self, bits: Bits) -> Floats:
        instance = self._instance
        n1, n2 = instance.n1, instance.n2
        layout = Layout(n1, n2, 0, 0)
        check_fits(64 * n1 * n2, "listing the paired neighbours")
        with np.errstate(over="ignore"):
            fixed = np.add.outer(
                _after_flips(instance.fixed1, bits[:n1]), _after_flips(instance.fixed2, bits[n1:])
            )

        def change(table: Integers) -> Integers:
            return layout.flips(table)[:n1, None] + layout.flips(table)[n1:] + layout.pairs(table)

        x, y = np.arange(n1)[:, None], np.arange(n1, n1 + n2)
        return self._totals(bits, _Moves(x, y, fixed, layout, True, change))

    @cached_property
    def _range(self) -> _Range:
        dearest, forbidden = dearest_units(self._instance)
        floors, demand = self._data.floors, self._instance.demand
        with np.errstate(invalid="ignore", over="ignore"):
            lowest = demand * floors
            reach = 1.001 * float((demand * (dearest - floors)).sum())
            return _Range(exact_sum(lowest), float(np.abs(lowest).sum()), reach, forbidden)

    def _totals(self, bits: Bits, moves: _Moves) -> Floats:
        def service(pricing: Pricing) -> Integers:
            table = self._backend.scan(bits[None], pricing, moves.layout, moves.pairs)[0]
            return np.asarray(moves.change(table) + table[0])

        floor, floor_size, reach, forbidden = self._range
        totals = np.full(moves.fixed.shape, np.inf)
        pending = moves.fixed < np.inf
        if forbidden or min(map(len, open_sites(self._instance, bits))) < 2:
            pending &= service(_COUNT_UNSERVED) == 0
        # With costs so near the largest float that their sum overflows, no scale will do.
        while math.isfinite(reach + floor_size) and pending.any():
            scale = scale_for(reach, _BITS)
            above = service(Pricing(scale, 2.0**_BITS)) / scale
            with np.errstate(over="ignore"):
                np.copyto(totals, moves.fixed + floor + above, where=pending)
            lost = self._instance.m / scale if reach else 0.0
            error = lost + _ROUNDING * (floor_size + above)
            pending &= error > _TOLERANCE * np.abs(totals)
            finer = float(above.max(where=pending, initial=0.0)) + lost
            if not finer < reach / 1000:
                break
            reach = finer
        if pending.any():
            totals[pending] = self._evaluate(bits, moves, pending)
        return totals

    def _evaluate(self, bits: Bits, moves: _Moves, wanted: Bits) -> Floats:
        x, y = (np.broadcast_to(sites, wanted.shape)[wanted] for sites in (moves.x, moves.y))
        return evaluate_moves(self._backend, bits, x, y)


def evaluate_moves(backend: Backend, bits: Bits, x: Indices, y: Indices) -> Floats:
    """The totals after flipping each pair of sites (or one site, where x == y), as batches."""
    totals = np.empty(len(x))
    for some in slices(len(x), 32 * CHUNK // len(bits)):
        batch = np.tile(bits, (some.stop - some.start, 1))
        for sites in (x[some], y[some]):
            batch[np.arange(len(batch)), sites] = ~bits[sites]
        totals[some] = backend.evaluate(batch)
    return totals


def _after_flips(fixed: Floats, bits: Bits) -> Floats:
    """The fixed costs after each flip. Nothing is subtracted: 1e30 would swallow the rest."""
    paid = np.zeros(len(bits) + 2)
    np.copyto(paid[1:-1], fixed, where=bits)
    with np.errstate(over="ignore"):
        others = paid[:-2].cumsum() + paid[:1:-1].cumsum()[::-1]
        return np.asarray(np.where(bits, others, others + fixed))
