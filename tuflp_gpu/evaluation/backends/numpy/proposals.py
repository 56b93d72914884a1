"""A solution's proposals in plain array code; ``kernels/common/proposals.h`` has the same steps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.numpy.scan import (
    HASH_MULTIPLIER,
    add_rows,
    best_via_level1,
    price,
)
from tuflp_gpu.evaluation.backends.protocol import (
    LOCKED,
    NO_MOVE,
    NO_ROUTE,
    OPEN,
    TABU,
    Integers,
    Pricing,
    States,
)
from tuflp_gpu.instance import site_bits
from tuflp_gpu.model.costs import costs_of
from tuflp_gpu.model.solution import open_sites
from tuflp_gpu.sorted_routes import pack_sites
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import report_work

_NO_KEY = np.iinfo(np.int64).max


def _noise(salt: int, draws: Indices) -> Integers:
    mixed = (draws.astype(np.uint64) + np.uint64(salt)) * HASH_MULTIPLIER
    mixed = (mixed ^ mixed >> np.uint64(32)) * HASH_MULTIPLIER
    high = (mixed >> np.uint64(32)).astype(np.int64) | 1 << 20
    zeros = np.bitwise_count((high & -high) - 1).astype(np.int64)
    return np.asarray(256 * zeros + ((mixed >> np.uint64(24)).astype(np.int64) & 255))


class Nearest:
    """Each user's own level-1 site and its next, as -1 where there is none, with their prices."""

    def __init__(self, data: KernelData, state: States, pricing: Pricing) -> None:
        self._data, self._state, self._pricing = data, state, pricing
        self._site_mask = (1 << site_bits(data.instance.n1)) - 1
        self.is_open = (state & OPEN).astype(np.bool_)
        self._open1, self._open2 = open_sites(data.instance, self.is_open)
        self.sites = np.full((2, data.instance.m), -1)
        self.prices = np.full((2, data.instance.m), int(pricing.penalty))
        for users, via in self._chunks():
            costs, rows = via[:, self._open1], np.arange(len(via))
            for rank in range(min(2, len(self._open1))):
                best = costs.argmin(axis=1)
                self.prices[rank, users] = price(data, pricing, users, costs[rows, best])
                self.sites[rank, users], costs[rows, best] = self._open1[best], np.inf
        self.sites[self.prices == int(pricing.penalty)] = -1

    def routes(self) -> Integers:
        instance, routes = self._data.instance, np.full(self._data.instance.m, NO_ROUTE)
        if len(users := np.flatnonzero(self.sites[0] >= 0)):
            own = self.sites[0, users]
            if instance.cost2 is None:
                costs = costs_of(instance).stored[users[:, None], own[:, None], self._open2]
            else:
                costs = instance.cost2[own[:, None], self._open2]
            routes[users] = pack_sites(instance.n1, own, self._open2[costs.argmin(axis=1)])
        return routes

    def propose(self, fixed: Integers, salt: int, heat: int, fee: int) -> Indices:
        n1 = self._data.instance.n1
        sites, is_open = np.arange(n1), self.is_open[:n1]
        free = self._state[:n1] & (TABU | LOCKED) == 0
        flips, corrections = self._sums()
        flips += np.where(is_open, -fixed[:n1], fixed[:n1])
        closing = self._keys(flips[self._open1, None] + corrections, self._open1[:, None])
        swaps = closing.min(
            axis=0, where=(corrections < 0) & free[self._open1, None], initial=_NO_KEY
        )

        least = flips + np.where(is_open, -fee, fee) - heat * _noise(salt, 2 * sites)
        swapped = flips + (swaps & ~self._site_mask) - heat * _noise(salt, 2 * sites + 1)
        by_swap = ~is_open & (swaps != _NO_KEY) & (swapped < least)
        keys = self._keys(np.where(by_swap, swapped, least), sites)
        partners = np.where(by_swap, swaps & self._site_mask, sites)
        keys[(keys >= 0) | ~free] = _NO_KEY

        closers = np.full(n1 + 1, _NO_KEY)  # the last is for users who have no site
        np.minimum.at(closers, partners[is_open[partners]], keys[is_open[partners]])
        keys[is_open[partners] & (keys != closers[partners])] = _NO_KEY
        partners[keys == _NO_KEY] = NO_MOVE
        partners[self._losers(np.where(is_open, _NO_KEY, keys), closers)] = NO_MOVE
        return partners

    def price_rows(self) -> Floats:
        """What the best swap of each open site changes, in costs; ``inf`` for a closed one."""
        n1, unit = self._data.instance.n1, 1 / self._pricing.scale
        (flips, corrections), fixed = self._sums(), self._data.fixed[:n1]
        openings = fixed + (flips + corrections) * unit
        best = openings.min(axis=1, where=~self.is_open[:n1], initial=np.inf)
        changes = np.full(n1, np.inf)
        with np.errstate(invalid="ignore"):
            changes[self._open1] = np.fmin((flips * unit - fixed)[self._open1] + best, np.inf)
        return changes

    def _keys(self, changes: Integers, sites: Indices) -> Integers:
        return (changes + self._site_mask) & ~self._site_mask | sites

    def _chunks(self) -> Iterator[tuple[Indices, Floats]]:
        instance = self._data.instance
        for some in costs_of(instance).chunks():
            report_work()
            yield (
                np.arange(some.start, some.stop),
                best_via_level1(instance, costs_of(instance).rows(some), self._open2),
            )

    def _sums(self) -> tuple[Integers, Integers]:
        n1 = self._data.instance.n1
        flips = np.zeros(n1, dtype=np.int64)
        corrections = np.zeros((len(self._open1), n1), dtype=np.int64)
        ranks = np.searchsorted(self._open1, np.where(self.sites[0] < 0, n1, self.sites[0]))
        for users, via in self._chunks():
            served, without = self.prices[:, users, None]
            offers = price(self._data, self._pricing, users, via)
            gains = np.minimum(offers, served) - served
            flips += gains.sum(axis=0)
            add_rows(corrections, ranks[users], np.minimum(offers, without) - without - gains)
        owned = self.sites[0] >= 0
        np.add.at(flips, self.sites[0, owned], (self.prices[1] - self.prices[0])[owned])
        return flips, corrections

    def _losers(self, openers: Integers, closers: Integers) -> Integers:
        own, following = closers[self.sites]
        lost = [np.maximum(own, following)]
        opening = np.flatnonzero(openers != _NO_KEY)
        for users, via in self._chunks():
            offers = price(self._data, self._pricing, users, via[:, opening])
            rivals = np.where(offers < self.prices[0, users, None], openers[opening], _NO_KEY)
            rivals = np.column_stack([rivals, own[users]])
            lost.append(np.unique(rivals[rivals > rivals.min(axis=1, keepdims=True)]))
        keys = np.concatenate(lost)
        return np.asarray(keys[keys != _NO_KEY] & self._site_mask)
