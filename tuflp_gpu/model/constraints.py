"""The sites that must be open or closed, and a route that serves each user all the same."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tuflp_gpu.errors import InfeasibleError, InputError
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.costs import Indices, fixed_costs, unit_costs, user_costs, weighted
from tuflp_gpu.model.solution import (
    Bits,
    Costing,
    cost_solution,
    exact_sum,
    names,
    route_sites,
    site_name,
)
from tuflp_gpu.support.memory import row_chunks


class Constraints:
    """Raises InfeasibleError if some user cannot be served.

    Attributes
    ----------
    opening
        What deciding to open each site adds: 0 if it is open anyway, ``inf`` if it cannot be.
    always_open
        The sites that must be open, and those that pay for being so.
    committed
        Their fixed costs.
    lone_routes, lone_costs
        A good route for each user if it had to pay for the sites alone, and that whole cost.
    """

    def __init__(self, instance: Instance, status: Indices | None = None) -> None:
        self.instance = instance
        self.status = instance.status.astype(np.intp) if status is None else status
        self.fixed = fixed_costs(instance)
        self.must_open: Bits = self.status > 0
        self.must_close: Bits = (self.status < 0) | np.isinf(self.fixed)
        for site in np.flatnonzero(self.must_open & self.must_close)[:1].tolist():
            raise InfeasibleError(f"{site_name(instance, site)} must be open, but costs inf")
        self.always_open: Bits = (self.must_open | (self.fixed < 0)) & ~self.must_close
        self.counts = np.array([[1, instance.n1], [1, instance.n2]])
        self.committed = exact_sum(self.fixed[self.always_open])
        self.opening = np.where(self.must_close, np.inf, np.where(self.always_open, 0, self.fixed))
        with np.errstate(over="ignore", invalid="ignore"):
            self.lone_routes = self._find_lone_routes()
            j1, j2 = self.lone_routes.T
            self.lone_units = np.empty(instance.m)
            for some in row_chunks(user_costs(instance)):
                users = np.arange(some.start, some.stop)
                self.lone_units[some] = unit_costs(instance, users, j1[some], j2[some])
            self.lone_opening = self.opening[j1] + self.opening[instance.n1 + j2]
            self.lone_costs = weighted(instance.demand, self.lone_units) + self.lone_opening
            self._check_feasible()

    @cached_property
    def fallback(self) -> Bits:
        """A feasible solution."""
        return route_sites(self.instance, self.lone_routes) | self.always_open

    @cached_property
    def surely_open(self) -> Bits:
        """Some optimum has these open: those that add nothing, and a level's only site."""
        levels = np.split(~self.must_close, [self.instance.n1])
        alone = np.concatenate([level & (np.count_nonzero(level) == 1) for level in levels])
        return np.asarray((self.opening == 0) | alone)

    @property
    def fallback_price(self) -> float:
        """Its cost if every user kept to its lone route, which takes no pass over the costs."""
        service = weighted(self.instance.demand, self.lone_units)
        return exact_sum(np.append(service, self.fixed[self.fallback]))

    def restrict(self, bits: Bits) -> Bits:
        return (bits | self.must_open) & ~self.must_close

    def complete(self, bits: Bits) -> Costing:
        """A feasible solution that costs no more than ``bits``, and has no idle site.

        Users who are better off opening their own route get it.
        """
        instance = self.instance
        costing = cost_solution(instance, bits | self.always_open)
        if (worse_off := costing.route_costs > self.lone_costs).any():
            wanted = route_sites(instance, self.lone_routes[worse_off])
            costing = cost_solution(instance, costing.bits | wanted)
        used = route_sites(instance, costing.assignment) | self.always_open
        return costing if np.array_equal(used, costing.bits) else cost_solution(instance, used)

    def _find_lone_routes(self) -> Indices:
        instance = self.instance
        rows, n1, n2 = user_costs(instance), instance.n1, instance.n2
        opening1, opening2 = self.opening[:n1], self.opening[n1:]
        routes = np.empty((instance.m, 2), dtype=np.intp)
        if instance.cost2 is None:
            opening = np.add.outer(opening1, opening2)
            for users in row_chunks(rows):
                best = (rows[users] + opening).reshape(-1, n1 * n2).argmin(axis=1)
                routes[users, 0], routes[users, 1] = np.divmod(best, n2)
            return routes
        # One supplier a site, chosen for the mean demand, keeps this to one pass over cost1.
        typical = np.array(instance.demand.mean())
        suppliers = (weighted(typical, instance.cost2) + opening2).argmin(axis=1)
        trunk, opening = instance.cost2[np.arange(n1), suppliers], opening1 + opening2[suppliers]
        # The smallest demand keeps a forbidden leg inf, where 0 would make it NaN.
        demand = np.maximum(instance.demand, 1e-200)
        for users in row_chunks(rows):
            costs = rows[users] + trunk
            costs *= demand[users, None]
            costs += opening
            routes[users, 0] = costs.argmin(axis=1)
        routes[:, 1] = suppliers[routes[:, 0]]
        return routes

    def _check_feasible(self) -> None:
        stranded = np.flatnonzero(np.isinf(self.lone_units) | np.isinf(self.lone_opening))
        if len(stranded):
            first = names(self.instance, 0, stranded[:1])[0]
            others = f" (nor do {len(stranded) - 1:,} more)" if len(stranded) > 1 else ""
            where = " through the sites that may open" if self.must_close.any() else ""
            raise InfeasibleError(f"user {first!r} has no allowed route{where}{others}")
        sizes = np.abs(self.lone_costs).sum() + np.abs(self.fixed[self.always_open]).sum()
        if not sizes < 1e290:
            raise InputError("the costs of a solution add up to more than 1e290; scale them down")
