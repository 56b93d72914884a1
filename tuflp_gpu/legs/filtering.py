"""Each user's cheapest site, for costs that rise with distance and have an offset for each site.

Candidates go down a k-d tree of the users. A site is dropped from a node if another is cheaper for
all of the node's box. A nearest-neighbour query would not do, as it knows no offsets.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tuflp_gpu.legs.first_leg import Cheapest
from tuflp_gpu.legs.tree import Tree
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import PLACING, report_task

# (differences on each axis, sites, side) -> costs. A side of -1 or 1 rounds to below or above.
Pricing = Callable[[list[Floats], Indices, int], Floats]
_PAIRS_AT_ONCE = 1 << 14
_NO_SITE = np.iinfo(np.intp).max


def cheapest_by_filtering(
    tree: Tree, users: Floats, sites: Floats, candidates: Indices, price: Pricing
) -> Cheapest:
    """``users`` and ``sites`` are points with their axes first."""
    found = Cheapest(np.zeros(users.shape[1], dtype=np.intp), np.full(users.shape[1], np.inf))
    members, done = tree.members(), 0
    # Pairs of a node and a site, on one level of the tree, in runs of one node.
    waiting = [(np.ones(len(candidates), dtype=np.intp), candidates)]
    with np.errstate(over="ignore"):
        while waiting:
            nodes, own = waiting.pop()
            if not len(firsts := np.flatnonzero(np.diff(nodes, prepend=0))):
                continue
            if len(nodes) > _PAIRS_AT_ONCE and len(firsts) > 1:
                half = firsts[len(firsts) // 2]
                waiting += [(nodes[:half], own[:half]), (nodes[half:], own[half:])]
            elif nodes[0] < tree.leaves:
                points = [axis[own] for axis in sites]
                left, right = (
                    _survivors(tree, 2 * nodes + side, own, points, firsts, price)
                    for side in (0, 1)
                )
                children = np.concatenate([2 * nodes[left], 2 * nodes[right] + 1])
                waiting.append((children, np.concatenate([own[left], own[right]])))
            else:
                sizes, points = np.diff(firsts, append=len(own)), [axis[own] for axis in sites]
                for place in members[:, nodes[firsts] - tree.leaves]:
                    here = (np.repeat(axis[place], sizes) for axis in users)
                    costs = price(list(map(np.subtract, here, points)), own, 0)
                    found.sites[place], found.costs[place] = _least(costs, own, firsts, sizes)
                done += len(firsts)
                report_task(PLACING, done / (tree.leaves + 1))
    report_task(PLACING, 1)
    return found


def _survivors(
    tree: Tree,
    nodes: Indices,
    own: Indices,
    points: list[Floats],
    firsts: Indices,
    price: Pricing,
) -> Indices:
    sizes, nearest, furthest = np.diff(firsts, append=len(own)), [], []
    for lows, highs, there in zip(tree.lows, tree.highs, points, strict=True):
        below, above = lows[nodes] - there, there - highs[nodes]
        nearest.append(np.maximum(np.maximum(below, above), 0))
        furthest.append(np.minimum(below, above))
    least = price(nearest, own, -1)
    best = _least(price(furthest, own, 1), own, firsts, sizes)
    bar, holder = np.repeat(best.costs, sizes), np.repeat(best.sites, sizes)
    return np.flatnonzero((least < bar) | ((least == bar) & (own <= holder) & (least < np.inf)))


def _least(costs: Floats, sites: Indices, firsts: Indices, sizes: Indices) -> Cheapest:
    """Of each run."""
    least = np.minimum.reduceat(costs, firsts)
    ties = np.where(costs == np.repeat(least, sizes), sites, _NO_SITE)
    return Cheapest(np.minimum.reduceat(ties, firsts), least)
