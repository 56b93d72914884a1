"""Partition crossover: where two solutions differ in separate regions, take the better in each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.evaluation.backends.protocol import NO_ROUTE, Integers
from tuflp_gpu.model.costs import Indices
from tuflp_gpu.model.solution import Bits


class Served(NamedTuple):
    """A solution with an open route for each user, and that route's price."""

    bits: Bits
    routes: NDArray[np.uint32]
    prices: Integers

    def score(self, fixed: Integers) -> int:
        return int(self.prices.sum()) + int(fixed[self.bits].sum())


def crossover(base: Served, other: Served, fixed: Integers, n1: int) -> Served:
    """``base``, with each region in which ``other`` is no dearer. It costs no more than either.

    A region is a set of sites that differ, joined by the users whose routes use them.
    """
    differs = base.bits != other.bits
    sites = np.flatnonzero(differs)
    users = np.flatnonzero(base.routes != other.routes)
    # The sites that are the same in both get the last number.
    number = np.full(len(differs) + 1, len(sites))
    number[sites] = np.arange(len(sites))
    routes = np.stack([base.routes[users], other.routes[users]]).astype(np.intp)
    ends = np.concatenate([routes >> 16, n1 + (routes & 0xFFFF)])
    ends = number[np.where(np.tile(routes == NO_ROUTE, (2, 1)), len(differs), ends)]
    first = ends.min(axis=0)
    joined = (ends != first) & (ends < len(sites))
    regions = _components(len(sites) + 1, np.broadcast_to(first, ends.shape)[joined], ends[joined])

    changes = np.zeros(len(sites) + 1, dtype=np.int64)
    np.add.at(changes, regions[first], other.prices[users] - base.prices[users])
    np.add.at(changes, regions[:-1], np.where(other.bits[sites], fixed[sites], -fixed[sites]))
    taken = (changes <= 0)[regions]
    child = Served(base.bits.copy(), base.routes.copy(), base.prices.copy())
    child.bits[sites[taken[:-1]]] ^= True
    moved = users[taken[first]]
    child.routes[moved], child.prices[moved] = other.routes[moved], other.prices[moved]
    return child


def _components(count: int, first: Indices, second: Indices) -> Indices:
    """For each node of a graph, the lowest node that its edges lead to."""
    roots = np.arange(count)
    while len(first):
        roots[np.maximum(first, second)] = np.minimum(first, second)
        while not np.array_equal(further := roots[roots], roots):
            roots = further
        first, second = roots[first], roots[second]
        apart = first != second
        first, second = first[apart], second[apart]
    return roots
