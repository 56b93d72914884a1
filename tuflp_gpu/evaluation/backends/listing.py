"""A solution's neighbours as a row of totals, and the scans that make them right to ten digits.

No single scale suits costs of 1 and of 1e30, so a scan is repeated at a finer one for the
neighbours that the last left too coarse. Those are NaN meanwhile. An ordinary instance needs one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import (
    ASIDE,
    BY_COST_ALONE,
    FLIPS,
    KINDS,
    NO_MOVE,
    OPEN,
    PAIRS,
    SCALE,
    BestMoves,
    Integers,
    Listing,
    Pricing,
    States,
    listed_sites,
    scale_for,
    scan_orders,
)
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.memory import CHUNK, check_fits, slices

# These are also in kernels/common/totals.h.
TOLERANCE, ROUNDING = 1e-10, 4 * 2.0**-52
COUNT_UNSERVED, FIRST_SCALE, FINER_SCALE = range(3)
SETTLED = -1

_BITS = 61
_MANY_SITES, _SPARE_ROWS = 257, 3
# Finding the leading rows takes a walk more, which costs a user as much as listing so many swaps.
_SWAPS_A_WALK = 128
_LISTED_BYTES = 256 << 20

# Scans a batch on these orders (or one for all) and updates its totals as the stage says. If asked,
# it returns each solution's highest price among those that are still too coarse, or SETTLED.
Pass = Callable[[Integers, int, bool], Integers | None]
Evaluate = Callable[[Bits], Floats]


def first_pricing(data: KernelData) -> Pricing:
    return Pricing(scale_for(data.cost_range.reach, _BITS), 2.0**_BITS)


def first_orders(data: KernelData, listing: Listing, count: int) -> Integers:
    return scan_orders(count, first_pricing(data), bool(listing.kinds & PAIRS))


def _one_pass_may_do(data: KernelData) -> bool:
    """Forbidden routes, and costs whose sum overflows, need a pass that counts the unserved."""
    span = data.cost_range
    return not span.forbidden and math.isfinite(span.reach + span.floor_size)


def _is_surely_fine(data: KernelData) -> bool:
    span, lost = data.cost_range, data.instance.m / first_pricing(data).scale
    return lost + ROUNDING * span.floor_size < 0.5 * TOLERANCE * span.least_total


def with_leading_rows(data: KernelData, listing: Listing, top: int) -> Listing | None:
    """The ``top`` best swaps close the sites whose own best swaps are best. So where it pays, and
    one scan can tell which those are, only their rows are listed."""
    rows, (n1, _, rows1, _) = top + _SPARE_ROWS, listing.layout
    pays = n1 >= _MANY_SITES and (rows1 - rows) * n1 > _SWAPS_A_WALK * data.instance.m
    has_fixed_sites = listing.limits is not None and listing.limits.status.any()
    if has_fixed_sites or not (pays and _one_pass_may_do(data)):
        return None
    return listing._replace(layout=listing.layout._replace(rows1=rows))


def settles_at_once(data: KernelData, listing: Listing, run: Pass) -> bool:
    """Makes the first pass of an instance without forbidden routes."""
    coarse = run(first_orders(data, listing, 1), FIRST_SCALE, not _is_surely_fine(data))
    return coarse is None or bool((coarse == SETTLED).all())


def run_passes(data: KernelData, listing: Listing, count: int, run: Pass) -> Indices:
    """Returns the solutions for which no scale would do, and that still have a NaN."""
    span, m, pairs = data.cost_range, data.instance.m, bool(listing.kinds & PAIRS)
    stage, finite = FIRST_SCALE, math.isfinite(span.reach + span.floor_size)
    if span.forbidden or not finite:
        run(scan_orders(1, BY_COST_ALONE, pairs), COUNT_UNSERVED, False)
        stage = FINER_SCALE
    if not finite:  # the costs are so near the largest float that their sum overflows
        return np.arange(count)
    first = first_orders(data, listing, 1)
    if (coarse := run(first, stage, not _is_surely_fine(data))) is None:
        return np.arange(0)

    orders, reaches = np.tile(first, (count, 1)), np.full(count, span.reach)
    scales, given_up = orders.view(np.float64)[:, SCALE], np.zeros(count, dtype=np.bool_)
    while True:
        finer = (coarse + m) / scales
        pending = (coarse != SETTLED) & (orders[:, KINDS] != 0)
        given_up |= pending & ~(finer < reaches / 1000)
        if not (pending := pending & ~given_up).any():
            return np.flatnonzero(given_up)
        reaches[pending], orders[~pending, KINDS] = finer[pending], 0
        scales[pending] = [scale_for(reach, _BITS) for reach in finer[pending].tolist()]
        coarse = run(orders, FINER_SCALE, True)
        assert coarse is not None


def evaluate_pending(evaluate: Evaluate, listing: Listing, bits: Bits, totals: Floats) -> None:
    pending = np.flatnonzero(np.isnan(totals))
    totals[pending] = evaluate_moves(
        evaluate, bits, *sites_at(listing, bits.view(np.uint8), pending).T
    )


def evaluate_moves(evaluate: Evaluate, bits: Bits, x: Indices, y: Indices) -> Floats:
    """The totals after flipping each pair of sites (or one site, where x == y), as batches."""
    totals = np.empty(len(x))
    for some in slices(len(x), 32 * CHUNK // len(bits)):
        batch = np.tile(bits, (some.stop - some.start, 1))
        for sites in (x[some], y[some]):
            batch[np.arange(len(batch)), sites] = ~bits[sites]
        totals[some] = evaluate(batch)
    return totals


def sites_at(listing: Listing, state: States, positions: Indices) -> Indices:
    """``(positions, 2)``: the sites of the moves at these places in a solution's row."""
    n1, n2, rows1, rows2 = listing.layout
    starts = np.cumsum([0, (n1 + n2) * bool(listing.kinds & FLIPS), rows1 * n1, rows2 * n2])
    part = np.searchsorted(starts, positions, side="right") - 1
    rows, columns = np.divmod(positions - starts[part], np.take([n1 + n2, n1, n2, n2], part))
    sites = np.column_stack([np.where(part == 0, columns, rows), columns + n1 * (part >= 2)])
    sites[part == 1, 0] = listed_sites(state[:n1])[rows[part == 1]]
    sites[part == 2, 0] = n1 + listed_sites(state[n1:])[rows[part == 2]]
    return sites


def select_best(listing: Listing, batch: States, totals: Floats, top: int) -> BestMoves:
    """Of equal totals, the one that comes first in the row wins. It may spoil ``totals``."""
    best = BestMoves(np.full((len(batch), top), np.inf), np.full((len(batch), top, 2), NO_MOVE))
    for index, row in enumerate(totals if totals.size else ()):
        if listing.limits:
            listed = np.flatnonzero(row < np.inf)
            moves = sites_at(listing, batch[index], listed)
            row[listed[~listing.limits.allows_moves(batch[index] != 0, moves)]] = np.inf
        bar = row.min() if top == 1 else np.partition(row, (last := min(top, len(row)) - 1))[last]
        near = np.flatnonzero(row <= min(bar, np.finfo(np.float64).max))
        chosen = near[np.argsort(row[near], kind="stable")[:top]]
        best.totals[index, : len(chosen)] = row[chosen]
        best.sites[index, : len(chosen)] = sites_at(listing, batch[index], chosen)
    return best


class HostListing(ABC):
    """The two listing calls, for a backend on the host."""

    _data: KernelData

    @abstractmethod
    def evaluate(self, batch: Bits) -> Floats: ...

    @abstractmethod
    def _run_pass(
        self, states: States, listing: Listing, orders: Integers, stage: int, totals: Floats
    ) -> Integers:
        """A Pass, with an order for each solution."""

    @abstractmethod
    def _price_rows(self, batch: Bits, pricing: Pricing) -> Floats:
        """``(solutions, n1)``: what each open site's best swap changes; ``inf`` if it is closed."""

    def list_moves(self, batch: Bits, listing: Listing) -> Floats:
        check_fits(16 * len(batch) * listing.size, "listing a solution's neighbours")
        totals = np.empty((len(batch), listing.size))
        run = self._pass(batch.view(np.uint8), listing, totals)
        for row in run_passes(self._data, listing, len(batch), run):
            evaluate_pending(self.evaluate, listing, batch[row], totals[row])
        return totals

    def best_moves(self, batch: Bits, listing: Listing, top: int) -> BestMoves:
        if _one_pass_may_do(self._data):
            few = with_leading_rows(self._data, listing, top)
            states = self._marked(batch, few) if few else batch.view(np.uint8)
            if best := self._best_at_once(states, few or listing, top):
                return best
        parts = [
            select_best(
                listing, batch[some].view(np.uint8), self.list_moves(batch[some], listing), top
            )
            for some in slices(len(batch), _LISTED_BYTES // (8 * max(1, listing.size)))
        ]
        return BestMoves(*map(np.concatenate, zip(*parts, strict=True)))

    def _best_at_once(self, states: States, listing: Listing, top: int) -> BestMoves | None:
        """From one pass, unless that leaves a total too coarse."""
        totals = np.empty((len(states), listing.size))
        if not settles_at_once(self._data, listing, self._pass(states, listing, totals)):
            return None
        return select_best(listing, states, totals, top)

    def _marked(self, batch: Bits, listing: Listing) -> States:
        """With all open sites of level 1 but those of the best swaps set aside."""
        (n1, _, rows, _), states = listing.layout, batch.astype(np.uint8)
        many = np.flatnonzero((batch[:, :n1].sum(axis=1) > rows) & batch[:, n1:].any(axis=1))
        changes = self._price_rows(batch[many], first_pricing(self._data)) if len(many) else ()
        for solution, own in zip(many.tolist(), changes, strict=True):
            sites = np.flatnonzero(batch[solution, :n1])
            states[solution, sites[np.argsort(own[sites], kind="stable")[rows:]]] = OPEN | ASIDE
        return states

    def _pass(self, states: States, listing: Listing, totals: Floats) -> Pass:
        def run(orders: Integers, stage: int, report: bool) -> Integers | None:
            own = np.tile(orders, (len(states) // len(orders), 1))
            coarse = self._run_pass(states, listing, own, stage, totals)
            return coarse if report else None

        return run
