"""A solution's table of moves, and its best moves, in plain array code."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import (
    FLIPS_AND_SWAPS,
    LOCKED,
    NO_CHANGE,
    NO_MOVE,
    OPEN,
    PAIRS,
    TABU,
    Integers,
    Layout,
    Pricing,
    Rules,
    States,
    listed_sites,
)
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.costs import costs_of
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import report_work
from tuflp_gpu.support.memory import CHUNK, release_pages, slices

HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class _TwoBest(NamedTuple):
    first: Floats
    position: Indices
    second: Floats


def _two_best(costs: Floats) -> _TwoBest:
    """Along axis 1. If that is empty both costs are ``inf``."""
    if costs.shape[1] == 0:
        costs = np.full((len(costs), 1, *costs.shape[2:]), np.inf)
    position = costs.argmin(axis=1, keepdims=True)
    first = np.take_along_axis(costs, position, axis=1)
    others = costs.copy()
    np.put_along_axis(others, position, np.inf, axis=1)
    return _TwoBest(first[:, 0], position[:, 0], others.min(axis=1))


def add_rows(into: Integers, rows: Indices, values: Integers) -> None:
    """``into[rows] += values``, for rows that repeat; those past the end are left out."""
    order = np.argsort(rows, kind="stable")
    present, starts = np.unique(rows[order], return_index=True)
    if len(present):
        kept = present < len(into)
        into[present[kept]] += np.add.reduceat(values[order], starts)[kept]


def price(data: KernelData, pricing: Pricing, users: Indices, costs: Floats) -> Integers:
    """The prices of costs whose axis 0 runs over ``users``."""
    own = users.reshape(-1, *[1] * (costs.ndim - 1))
    with np.errstate(invalid="ignore", over="ignore"):
        above = (costs - data.floors[own]) * (data.instance.demand[own] * pricing.scale)
        return np.fmin(above, pricing.penalty).astype(np.int64)


def best_via_level1(instance: Instance, rows: Floats, open2: Indices) -> Floats:
    """For some users' rows of costs, each level-1 site's best route with an open partner."""
    if instance.cost2 is None:
        return np.asarray(rows[:, :, open2].min(axis=2, initial=np.inf))
    with np.errstate(over="ignore"):
        return np.asarray(rows + instance.cost2[:, open2].min(axis=1, initial=np.inf))


class _Scan:
    """Adds the shares of one chunk of users after another to a table."""

    def __init__(self, data: KernelData, state: States, pricing: Pricing, layout: Layout) -> None:
        self._data, self._instance = data, data.instance
        self._bits, self._pricing, self._layout = state != 0, pricing, layout
        self._open1, self._open2 = map(listed_sites, np.split(state, [layout.n1]))

    def add(self, users: Indices, table: Integers, pairs: bool) -> None:
        instance, layout = self._instance, self._layout
        n1 = instance.n1
        rows = costs_of(instance).rows(slice(users[0], users[-1] + 1))
        # Each site's best route with an open partner, and the routes of the open level-1 sites.
        via1 = best_via_level1(instance, rows, self._open2)
        if instance.cost2 is None:
            open_rows = rows[:, self._open1]
        else:
            open_rows = rows[:, self._open1, None] + instance.cost2[self._open1]
        via2 = open_rows.min(axis=1, initial=np.inf)

        flips = layout.flips(table)
        served = self._add_level(users, via1, self._open1, flips[:n1], layout.swaps(table, 1))
        self._add_level(users, via2, self._open2, flips[n1:], layout.swaps(table, 2))
        table[:1] += served.sum()
        if pairs:
            self._add_pairs(users, rows, open_rows, layout.pairs(table))

    def _price(self, users: Indices, costs: Floats) -> Integers:
        return price(self._data, self._pricing, users, costs)

    def _add_level(
        self, users: Indices, via: Floats, open_here: Indices, flips: Integers, swaps: Integers
    ) -> Integers:
        best = _two_best(via[:, open_here])
        served, without = (self._price(users, cost)[:, None] for cost in (best.first, best.second))
        offers = self._price(users, via)
        gains = np.minimum(offers, served) - served
        flips += gains.sum(axis=0)
        if len(open_here):
            np.add.at(flips, open_here[best.position], (without - served)[:, 0])
            add_rows(swaps, best.position, np.minimum(offers, without) - without - gains)
        return served

    def _after_flipping2(self, routes: Floats) -> Floats:
        """For rows of routes (..., n2), the best open one once each site b has flipped."""
        flat = routes.reshape(-1, routes.shape[-1])
        best = _two_best(flat[:, self._open2])
        after = np.minimum(flat, best.first[:, None])
        if len(self._open2):
            after[np.arange(len(flat)), self._open2[best.position]] = best.second
        return after.reshape(routes.shape)

    def _add_pairs(self, users: Indices, rows: Floats, open_rows: Floats, pairs: Integers) -> None:
        """Adds what flipping a changes once b has flipped; scan_table() takes off a's own flip."""
        instance = self._instance
        level2 = np.arange(instance.n2)
        best = _two_best(self._after_flipping2(open_rows))
        served = self._price(users, best.first)
        if len(self._open1):
            loss = self._price(users, best.second) - served
            np.add.at(pairs, (self._open1[best.position], level2), loss)

        cheapest = rows + self._data.trunk.lowest if self._data.legs else rows.min(axis=2)
        promising = (cheapest < best.first.max(axis=1, keepdims=True)) & ~self._bits[: instance.n1]
        whose, sites = np.nonzero(promising)
        for some in slices(len(sites), CHUNK // instance.n2):
            owners = users[whose[some]]
            routes = costs_of(instance).at(owners[:, None], sites[some, None], level2)
            offers = self._price(owners, self._after_flipping2(routes))
            add_rows(pairs, sites[some], np.minimum(offers - served[whose[some]], 0))


def scan_table(
    data: KernelData, state: States, pricing: Pricing, layout: Layout, pairs: bool
) -> Integers:
    instance = data.instance
    table = np.zeros(layout.size(pairs), dtype=np.int64)
    scan = _Scan(data, state, pricing, layout)
    per_user = (
        costs_of(instance).row_size + int(np.count_nonzero(state[: instance.n1])) * instance.n2
    )
    with np.errstate(invalid="ignore", over="ignore"):
        for users in slices(instance.m, 2 * CHUNK // per_user):
            report_work()
            scan.add(np.arange(users.start, users.stop), table, pairs)
            release_pages(costs_of(instance).stored)
    if pairs:
        layout.pairs(table)[:] -= layout.flips(table)[: instance.n1, None]
    return table


def _moves(
    table: Integers, layout: Layout, flips: Integers, is_open: Bits, kinds: int
) -> Iterator[tuple[Integers, Indices, Indices]]:
    """Blocks of (change, site x, site y), which broadcast together."""
    sites = np.arange(layout.n1 + layout.n2)
    level1, level2 = sites[: layout.n1], sites[layout.n1 :]
    if kinds & FLIPS_AND_SWAPS:
        yield flips, sites, sites
        for level, own in ((1, level1), (2, level2)):
            corrections = layout.swaps(table, level)[:, ~is_open[own]]
            x, y = own[is_open[own]][: len(corrections), None], own[~is_open[own]]
            yield flips[x] + flips[y] + corrections, x, y
    if kinds & PAIRS:
        x, y = level1[:, None], level2
        yield flips[x] + flips[y] + layout.pairs(table), x, y


def best_moves(
    table: Integers, layout: Layout, rules: Rules, state: States, kinds: int, salt: int
) -> list[int]:
    """One row of a step's result; see ``protocol.py``."""
    fixed, is_open = rules.fixed, (state & OPEN).astype(np.bool_)
    flips = layout.flips(table) + np.where(is_open, -fixed, fixed)
    blocks = list(_moves(table, layout, flips, is_open, kinds))
    changes = np.concatenate([change.ravel() for change, _, _ in blocks])
    moves = np.concatenate([(x * len(state) + y).ravel() for _, x, y in blocks])
    level = (np.arange(len(state)) >= layout.n1).astype(np.intp)
    counts, (fewest, most) = np.bincount(level, is_open)[level], rules.counts[level].T
    # Only a swap may move a site whose flip would break its level's count.
    stuck = LOCKED * np.where(is_open, counts <= fewest, counts >= most)
    marks = np.concatenate(
        [
            (
                state[x] | state[y] | (stuck[x] | stuck[y]) * ((x == y) | (level[x] != level[y]))
            ).ravel()
            for _, x, y in blocks
        ]
    )
    row = [int(table[0]) + int(fixed[is_open].sum())]
    for barred in (TABU | LOCKED, LOCKED):
        allowed = marks & barred == 0
        least = changes.min(where=allowed, initial=NO_CHANGE)
        ties = moves[allowed & (changes == least)]
        order = (ties.astype(np.uint64) ^ np.uint64(salt)) * HASH_MULTIPLIER
        row += [int(least), int(ties[order.argmin()]) if len(ties) else NO_MOVE]
    return [*row, len(moves)]
