"""A one-level instance whose optimum, plus a constant, bounds that of a two-level one.

Each user takes its zone's multipliers for level 2, in proportion to its demand. A level-1 site's
best supplier is then the same for a whole zone, and becomes part of the lane's cost. A user keeps
the lanes below a cap, and may pay the cap to do without any site.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.instance import Instance, first_leg
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Costing, exact_sum
from tuflp_gpu.solving.bounds.multipliers import SharedMultipliers
from tuflp_gpu.support.arrays import Floats, Indices, freeze
from tuflp_gpu.support.logging import BOUNDING, report_task
from tuflp_gpu.support.memory import CHUNK, slices

# How far past its zone's price a user's may rise, as a share of that price above the cheapest lane.
_HEADROOM = 0.5
_MOST_LANES = 64
# Far more than rounding can add to a sum, as a share of its terms.
_ROUNDING = 1e-12


class OneLevel(NamedTuple):
    instance: Instance  # its last level-1 site is free and open, and its lanes are the caps
    constant: float


def to_one_level(constraints: Constraints, best: Costing, shared: SharedMultipliers) -> OneLevel:
    instance, n1 = constraints.instance, constraints.instance.n1
    assert instance.cost2 is not None
    owners, prices, tolls = shared.owners, shared.prices, shared.tolls.copy()
    weights = np.bincount(owners, instance.demand)
    loads = (tolls * weights[:, None]).sum(axis=0)
    tolls[:, constraints.must_close[n1:]] = np.inf

    # A user without demand pays nothing, so leaving it out keeps the bound true.
    users = np.flatnonzero(instance.demand > 0)
    users = users[np.argsort(owners[users], kind="stable")]
    ends = np.cumsum(np.bincount(owners[users], minlength=len(weights)))
    lister = _Lister(constraints, best)
    for zone, own in enumerate(np.split(users, ends[:-1])):
        for some in slices(len(own), CHUNK // _MOST_LANES):
            lister.add(own[some], prices[zone], tolls[zone])
        if zone % 64 == 0:
            report_task(BOUNDING, zone / len(ends))
    report_task(BOUNDING, 1)

    fewest, most = constraints.counts[0].tolist()
    relaxed = Instance.from_legs(
        np.append(instance.fixed1, 0),
        [0],
        lister.lanes(),
        np.zeros((n1 + 1, 1)),
        instance.demand[users],
        status=np.append(constraints.status[:n1], [1, 0]),
        sites1=(fewest + 1, most + 1),
    )
    margin = _ROUNDING * (lister.size + float(loads.sum()))
    return OneLevel(relaxed, _least_slacks(constraints, loads) - margin)


def _least_slacks(constraints: Constraints, loads: Floats) -> float:
    """What level 2 costs at least, if each open site is paid its load."""
    level, (fewest, most) = constraints.levels[1], constraints.counts[1].tolist()
    slacks, kept = constraints.fixed[level] - loads, constraints.must_open[level]
    free = np.sort(slacks[~(kept | constraints.must_close[level])])
    count = min(max(np.count_nonzero(free < 0), fewest - kept.sum()), most - kept.sum())
    terms = np.append(slacks[kept], free[:count])
    return exact_sum(terms) - _ROUNDING * float(np.abs(terms).sum())


class _Lister:
    def __init__(self, constraints: Constraints, best: Costing) -> None:
        instance = constraints.instance
        assert instance.cost2 is not None
        self._leg, self._demand, self._n1 = first_leg(instance), instance.demand, instance.n1
        self._trunk = np.where(constraints.must_close[: self._n1, None], np.inf, instance.cost2)
        self._lowest = self._trunk.min(axis=1)
        self._least = float(self._lowest.min())
        routes = best.assignment if best.total < np.inf else constraints.lone_routes
        self._own = routes[:, 0]
        self._own_legs = self._leg.at(np.arange(instance.m), self._own)
        self._parts: list[tuple[Indices, NDArray[np.int32], Floats]] = []
        self.size = 0.0  # of the terms whose sums were rounded

    def add(self, users: Indices, price: float, tolls: Floats) -> None:
        own = self._own[users]
        distinct = np.array(sorted(set(own.tolist())))
        supplied = (self._trunk[distinct] + tolls).min(axis=1)
        paid = self._own_legs[users] + supplied[np.searchsorted(distinct, own)]
        caps = np.maximum(paid, price) + _HEADROOM * abs(price - paid.min())
        most = float(caps.max())
        sites, least = self._leg.near(users, most - self._least - float(tolls.min()))
        near = least + self._lowest[sites] < most
        sites, supplied = sites[near], (self._trunk[sites[near]] + tolls).min(axis=1)
        near = least[near] + supplied < most
        sites, supplied = sites[near], supplied[near]

        costs = self._leg.at(users[:, None], sites) + supplied
        if len(sites) > _MOST_LANES:
            caps = np.minimum(caps, np.partition(costs, _MOST_LANES, axis=1)[:, _MOST_LANES])
        kept = np.column_stack([costs < caps[:, None], np.ones(len(users), dtype=np.bool_)])
        listed = np.append(sites, self._n1).astype(np.int32)[np.nonzero(kept)[1]]
        self._parts.append((kept.sum(axis=1), listed, np.column_stack([costs, caps])[kept]))
        terms = np.abs(caps) + np.abs(supplied).max(initial=0) + abs(self._least)
        self.size += float(self._demand[users] @ terms)

    def lanes(self) -> SparseLanes:
        counts, sites, costs = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        starts = np.append(0, np.cumsum(counts))
        return SparseLanes(self._n1 + 1, freeze(starts), freeze(sites), freeze(costs))
