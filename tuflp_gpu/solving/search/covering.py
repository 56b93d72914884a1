"""Maximal covering: a limited number of sites, whose lanes all cost a user the same, beside a
dearer way to serve it that is always open. ``--unserved`` gives such a way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import first_leg
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices, spans
from tuflp_gpu.support.logging import report_work

_MOST_LANES = 30_000_000


class Cover(NamedTuple):
    bits: Bits
    site_worth: float  # what each of its sites saves, on average


def greedy_cover(constraints: Constraints) -> Cover | None:
    """Opens the site that saves most, as often as the count allows. None for other problems."""
    instance = constraints.instance
    kept = constraints.always_open[: instance.n1]
    if instance.cost2 is None or instance.n2 > 1 or not (constraints.capped and kept.any()):
        return None
    supplies = np.where(constraints.supplied, instance.cost2[:, 0], np.inf)
    uncovered = first_leg(instance).cheapest(np.where(kept, supplies, np.inf)).costs
    if (uncovered == np.inf).any():
        return None
    lanes = _tying_lanes(constraints, uncovered, supplies)
    if lanes is None:
        return None
    savings = np.zeros(instance.m)
    savings[lanes.users] = uncovered[lanes.users] - lanes.costs
    with np.errstate(over="ignore", invalid="ignore"):
        return _add_sites(constraints, lanes, instance.demand * savings)


def _tying_lanes(constraints: Constraints, limits: Floats, supplies: Floats) -> SparseLanes | None:
    """The routes below each user's limit; None unless they cost it all the same."""
    leg, parts, count = first_leg(constraints.instance), [], 0
    for users, sites, costs in leg.lanes_below(limits, supplies):
        costs = costs + supplies[sites]
        count += len(users)
        if count > _MOST_LANES or ((np.diff(users) == 0) & (np.diff(costs) != 0)).any():
            return None
        parts.append((users, sites, costs))
    if count == 0:
        return None
    return SparseLanes.listed(leg.shape, *map(np.concatenate, zip(*parts, strict=True)))


def _add_sites(constraints: Constraints, lanes: SparseLanes, savings: Floats) -> Cover:
    """``savings`` is what covering each user saves. It is used up."""
    n1, (fewest, most) = lanes.n1, constraints.counts[0].tolist()
    by_site = np.argsort(lanes.sites, kind="stable")
    users_by_site = lanes.users[by_site]
    starts = np.searchsorted(lanes.sites[by_site], np.arange(n1 + 1))

    def savings_by_site(users: Indices) -> Floats:
        owners, own = spans(lanes.starts[users], lanes.starts[users + 1])
        return np.asarray(np.bincount(lanes.sites[own], savings[users][owners], n1), dtype=float)

    bits, possible = constraints.always_open[:n1].copy(), float(savings.sum())
    gains = savings_by_site(np.arange(len(savings))) - constraints.opening[:n1]
    gains[bits], kept = -np.inf, int(bits.sum())
    for count in range(kept, most):
        site = int(gains.argmax())
        if count >= fewest and not gains[site] > 0:
            break
        users = users_by_site[starts[site] : starts[site + 1]]
        gains -= savings_by_site(users)
        bits[site], gains[site], savings[users] = True, -np.inf, 0
        report_work()
    worth = (possible - float(savings.sum())) / max(1, int(bits.sum()) - kept)
    return Cover(constraints.restrict(np.append(bits, True)), worth)
