"""Maximal covering: a limited number of sites, whose lanes all cost a user the same, beside a
dearer way to serve it that is always open. ``--unserved`` gives such a way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import first_leg
from tuflp_gpu.legs.first_leg import Lanes
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices, spans
from tuflp_gpu.support.logging import report_work

_MOST_LANES = 30_000_000


class Cover(NamedTuple):
    bits: Bits
    site_worth: float  # what each of its sites saves, on average


class _Lanes(NamedTuple):
    parts: list[Lanes]  # the routes that cost less than leaving their user uncovered
    uncovered: Floats  # what that costs each user


def is_covering(constraints: Constraints) -> bool:
    return _tying_lanes(constraints) is not None


def greedy_cover(constraints: Constraints) -> Cover | None:
    """Opens the site that saves most, as often as the count allows. None for other problems."""
    instance, found = constraints.instance, _tying_lanes(constraints)
    if found is None:
        return None
    lanes = SparseLanes.joined((instance.m, instance.n1), found.parts)
    savings, covered = np.zeros(instance.m), np.flatnonzero(np.diff(lanes.starts))
    with np.errstate(over="ignore", invalid="ignore"):
        savings[covered] = found.uncovered[covered] - lanes.costs[lanes.starts[covered]]
        return _add_sites(constraints, lanes, instance.demand * savings)


def _tying_lanes(constraints: Constraints) -> _Lanes | None:
    """None unless this is covering."""
    instance = constraints.instance
    kept = constraints.always_open[: instance.n1]
    if instance.cost2 is None or instance.n2 > 1 or not (constraints.capped and kept.any()):
        return None
    leg, supplies = (
        first_leg(instance),
        np.where(constraints.supplied, instance.cost2[:, 0], np.inf),
    )
    uncovered = leg.cheapest(np.where(kept, supplies, np.inf)).costs
    if (uncovered == np.inf).any():
        return None
    parts, count = [], 0
    for users, sites, costs in leg.lanes_below(uncovered, supplies):
        costs = costs + supplies[sites]
        count += len(users)
        if count > _MOST_LANES or ((np.diff(users) == 0) & (np.diff(costs) != 0)).any():
            return None
        parts.append(Lanes(users, sites, costs))
        report_work()
    return _Lanes(parts, uncovered) if count else None


def _add_sites(constraints: Constraints, lanes: SparseLanes, savings: Floats) -> Cover:
    """``savings`` is what covering each user saves. It is used up."""
    from scipy.sparse import csr_array

    n1, (fewest, most) = lanes.n1, constraints.counts[0].tolist()
    marks = np.ones(lanes.lanes, dtype=np.bool_)
    by_site = csr_array((marks, lanes.sites, lanes.starts), shape=lanes.shape).tocsc()

    def savings_by_site(users: Indices) -> Floats:
        owners, own = spans(lanes.starts[users], lanes.starts[users + 1])
        return np.asarray(np.bincount(lanes.sites[own], savings[users][owners], n1), dtype=float)

    bits, possible = constraints.always_open[:n1].copy(), float(savings.sum())
    gains = by_site.T @ savings - constraints.opening[:n1]
    gains[bits], kept = -np.inf, int(bits.sum())
    for count in range(kept, most):
        site = int(gains.argmax())
        if count >= fewest and not gains[site] > 0:
            break
        users = by_site.indices[by_site.indptr[site] : by_site.indptr[site + 1]]
        gains -= savings_by_site(users)
        bits[site], gains[site], savings[users] = True, -np.inf, 0
        report_work()
    worth = (possible - float(savings.sum())) / max(1, int(bits.sum()) - kept)
    return Cover(constraints.restrict(np.append(bits, True)), worth)
