"""Partition crossover: where two solutions differ in separate regions, take the better in each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.evaluation.backends.protocol import NO_ROUTE, Integers, Rules
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.sorted_routes import unpack_sites
from tuflp_gpu.support.arrays import Indices


class Served(NamedTuple):
    """A solution with an open route for each user, and that route's price."""

    bits: Bits
    routes: NDArray[np.uint32]
    prices: Integers

    def score(self, fixed: Integers) -> int:
        return int(self.prices.sum()) + int(fixed[self.bits].sum())


def crossover(base: Served, other: Served, rules: Rules, n1: int) -> Served:
    """``base``, with each region in which ``other`` is no dearer. It costs no more than either, and
    keeps to the counts.

    A region is a set of sites that differ, joined by the users whose routes use them.
    """
    fixed, differs = rules.fixed, base.bits != other.bits
    sites = np.flatnonzero(differs)
    users = np.flatnonzero(base.routes != other.routes)
    # The sites that are the same in both get the last number.
    number = np.full(len(differs) + 1, len(sites))
    number[sites] = np.arange(len(sites))
    routes = np.array([base.routes[users], other.routes[users]]).astype(np.intp)
    sites1, sites2 = unpack_sites(n1, routes)
    ends = np.concatenate([sites1, n1 + sites2])
    ends = number[np.where(np.concatenate([routes == NO_ROUTE] * 2), len(differs), ends)]
    first = ends.min(axis=0)
    joined = (ends != first) & (ends < len(sites))
    regions = _components(len(sites) + 1, np.broadcast_to(first, ends.shape)[joined], ends[joined])

    changes = np.zeros(len(sites) + 1, dtype=np.int64)
    np.add.at(changes, regions[first], other.prices[users] - base.prices[users])
    np.add.at(changes, regions[:-1], np.where(other.bits[sites], fixed[sites], -fixed[sites]))
    growth = np.zeros((len(changes), 2), dtype=np.intp)
    np.add.at(
        growth, (regions[:-1], (sites >= n1).view(np.int8)), np.where(other.bits[sites], 1, -1)
    )
    room = rules.counts - np.add.reduceat(base.bits, [0, n1], dtype=np.int64)[:, None]
    taken = _best_regions(changes, growth, room)[regions]
    child = Served(base.bits.copy(), base.routes.copy(), base.prices.copy())
    child.bits[sites[taken[:-1]]] ^= True
    moved = users[taken[first]]
    child.routes[moved], child.prices[moved] = other.routes[moved], other.prices[moved]
    return child


def _best_regions(changes: Integers, growth: Indices, room: Indices) -> Bits:
    """The regions of least total change whose growth on each level is within its room."""
    taken: Bits = changes <= 0
    if ((room[:, 0] <= (grown := growth[taken].sum(axis=0))) & (grown <= room[:, 1])).all():
        return taken
    # A knapsack over the regions that change a count, with an axis for each level.
    items = np.flatnonzero(growth.any(axis=1))
    lowest = np.minimum(growth, 0).sum(axis=0)
    rows, columns = np.abs(growth).sum(axis=0) + 1
    shifts = (growth[items] @ [columns, 1]).tolist()
    least, choices = np.full(rows * columns, np.inf), []
    least[-lowest @ [columns, 1]] = 0
    for shift, change in zip(shifts, changes[items].tolist(), strict=True):
        with_it = np.concatenate([least[-shift:], least[:-shift]]) + change
        choices.append(with_it < least)
        least = np.minimum(least, with_it)
    growths = np.column_stack(np.divmod(np.arange(len(least)), columns)) + lowest
    allowed = ((room[:, 0] <= growths) & (growths <= room[:, 1])).all(axis=1)
    place = int(np.where(allowed, least, np.inf).argmin())
    for item, shift, chosen in reversed(list(zip(items, shifts, choices, strict=True))):
        taken[item] = chosen[place]
        place -= shift * int(chosen[place])
    return taken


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
