"""First multipliers for the bound: from what a good solution's users would pay, or from zones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.model.costs import costs_of
from tuflp_gpu.model.solution import Costing
from tuflp_gpu.solving.bounds.units import Units
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.memory import release_pages, row_chunks

_LEVELLING_STEPS = 8


class Duals(NamedTuple):
    """The root's bound with all that proves it, as costs. It rules out sites and routes."""

    bound: float
    floors: Floats
    prices: Floats
    multipliers: Floats  # (m, n2)
    opening: Floats  # what opening each site would add to the bound


class SharedMultipliers(NamedTuple):
    """Those of zones, for each unit of demand. A user takes its zone's."""

    owners: Indices
    prices: Floats
    tolls: Floats  # (zones, n2): the multipliers of level 2

    @classmethod
    def of(cls, owners: Indices, zone_demand: Floats, duals: Duals) -> SharedMultipliers:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            prices = np.where(zone_demand > 0, duals.prices / zone_demand, 0)
            tolls = np.nan_to_num(duals.multipliers / zone_demand[:, None], nan=0, posinf=0)
        return cls(owners, prices, tolls)

    def write(self, centre: Floats, data: KernelData, units: Units) -> None:
        demand = data.instance.demand
        with np.errstate(over="ignore", invalid="ignore"):
            for users in row_chunks(centre):
                zones = self.owners[users]
                own = np.column_stack([self.prices[zones] - data.floors[users], self.tolls[zones]])
                scaled = own[:, : centre.shape[1]] * demand[users, None] * units.scale
                centre[users] = np.clip(np.nan_to_num(scaled), 0, units.cap)


def set_first_multipliers(
    centre: Floats, data: KernelData, units: Units, best: Costing, counts: Indices
) -> None:
    """Each open site's users share its fixed cost, and the nearer ones pay more of it."""
    instance, (own1, own2) = data.instance, best.assignment.T
    demand, n1, n2 = instance.demand, instance.n1, instance.n2
    if best.total == np.inf:
        return
    fixed, weighty = np.maximum(units.fixed / units.scale, 0), demand > 0
    if np.count_nonzero(best.bits[:n1]) == counts[0, 1] < n1:
        # On a map, one more site would save about half of the service cost for each.
        fixed[:n1] += 0.5 * float((best.route_costs - demand * data.floors).sum()) / counts[0, 1]
    paid = np.divide(best.route_costs, demand, out=data.floors.copy(), where=weighty)
    if n2 > 1:
        paid = paid + _shares(own2, fixed[n1:], demand, np.zeros(instance.m))
        for users in row_chunks(centre):
            rows = np.arange(users.start, users.stop)[:, None]
            others = costs_of(instance).at(rows, own1[rows], np.arange(n2))
            centre[users, 1:] = np.maximum(paid[rows] - others, 0) * demand[rows]
            release_pages(costs_of(instance).stored)
        loads = centre[:, 1:].sum(axis=0)
        centre[:, 1:] *= np.divide(fixed[n1:], loads, out=np.ones(n2), where=loads > fixed[n1:])
    centre[:, 0] = (paid + _shares(own1, fixed[:n1], demand, paid) - data.floors) * demand
    np.clip(np.multiply(centre, units.scale, out=centre), 0, units.cap, out=centre)


def _shares(own: Indices, fixed: Floats, demand: Floats, paid: Floats) -> Floats:
    """Per unit of demand: what raises the cheapest users to one level that pays for their site."""
    below = np.ones(len(own), dtype=np.bool_)
    for _ in range(_LEVELLING_STEPS):
        weights = np.bincount(own, demand * below, len(fixed))
        sums = fixed + np.bincount(own, demand * paid * below, len(fixed))
        levels = np.divide(sums, weights, out=np.full(len(fixed), -np.inf), where=weights > 0)[own]
        below = paid <= levels
    return np.asarray(np.maximum(levels - paid, 0))
