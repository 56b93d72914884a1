"""Moves each open site to the neighbour that is best for its own users, until none gains.

This is Maranzana's alternation of location and allocation. It takes a solution from a few
candidates to all of them, and reads only the costs to the open sites' neighbours.
"""

from __future__ import annotations

import numpy as np

from tuflp_gpu.instance import first_leg
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.costs import weighted
from tuflp_gpu.model.solution import Bits, Costing, cost_solution
from tuflp_gpu.solving.scales.candidates import NEAR_RANKS
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import report_work

_MOST_PASSES = 40


class Recentring:
    """
    Attributes
    ----------
    work
        So far, in the units of ``search/effort.py``.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._constraints, self._instance = constraints, constraints.instance
        self._leg, self.work = first_leg(constraints.instance), 0
        self._neighbours: dict[int, Indices] = {}

    def improve(self, bits: Bits) -> Costing:
        """Level 2 and the count of level 1 stay as they are."""
        instance = self._instance
        costing = cost_solution(instance, bits)
        unsettled = np.flatnonzero(bits[: instance.n1])
        for _ in range(_MOST_PASSES):
            report_work()
            moved = cost_solution(instance, self._move_sites(costing, unsettled))
            self.work += 15 * instance.m * int(np.count_nonzero(bits))
            if not moved.total < costing.total:
                break
            before, after = costing.assignment[:, 0], moved.assignment[:, 0]
            touched = np.union1d(before[before != after], after[before != after])
            costing, unsettled = moved, touched[moved.bits[touched]]
        return costing

    def _move_sites(self, costing: Costing, sites: Indices) -> Bits:
        bits, own = costing.bits.copy(), costing.assignment[:, 0]
        sites = sites[~self._constraints.always_open[sites]]
        self._find_neighbours(sites)
        for site in sites.tolist():
            near = self._neighbours[site]
            options = np.append(site, near[~bits[near]])
            users = np.flatnonzero((own == site) & (costing.route_costs < np.inf))
            best = options[self._costs_at(options, users, bits).argmin()]
            bits[site] = False
            bits[best] = True
            self.work += 60_000 + 10 * len(users) * len(options)
        return bits

    def _find_neighbours(self, sites: Indices) -> None:
        if new := [site for site in sites.tolist() if site not in self._neighbours]:
            found = self._leg.neighbours(np.array(new), NEAR_RANKS)
            self._neighbours.update(zip(new, found, strict=True))

    def _costs_at(self, sites: Indices, users: Indices, bits: Bits) -> Floats:
        """What each of these sites would cost, with its service of these users."""
        instance = self._instance
        assert instance.cost2 is not None
        supplies = instance.cost2[sites][:, bits[instance.n1 :]].min(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            units = self._leg.at(users[:, None], sites) + supplies
            service = weighted(instance.demand[users, None], units).sum(axis=0)
            return np.asarray(np.fmin(service + self._constraints.opening[sites], np.inf))
