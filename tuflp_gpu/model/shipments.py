"""Plans in which a user may take several routes, or none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance
from tuflp_gpu.model.costs import costs_of, fixed_costs, weighted
from tuflp_gpu.model.loads import user_demand
from tuflp_gpu.model.solution import Bits, Costing, exact_sum
from tuflp_gpu.support.arrays import Floats, Indices

UNSERVED = -1  # in an assignment
SHARE_ROUNDING = 1e-13  # what rounding may leave of a share
LOAD_ROUNDING = 1e-9  # what it may add to a load, as a share of that load


class Shipments(NamedTuple):
    """Routes, in the order of their users, each with its share of the user's demand."""

    users: Indices
    sites1: Indices
    sites2: Indices
    shares: Floats

    @classmethod
    def whole(cls, assignment: Indices) -> Shipments:
        """One route for each user that is served."""
        users = np.flatnonzero(assignment[:, 0] != UNSERVED)
        return cls(users, assignment[users, 0], assignment[users, 1], np.ones(len(users)))

    @classmethod
    def joined(cls, *parts: Shipments) -> Shipments:
        """The routes of all parts, in order."""
        routes = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return routes.where(np.lexsort((routes.sites2, routes.sites1, routes.users)))

    @property
    def is_split(self) -> bool:
        """Whether any route carries only a part of its user's demand."""
        return bool((self.shares < 1).any())

    def where(self, kept: Bits | Indices) -> Shipments:
        return Shipments(self.users[kept], self.sites1[kept], self.sites2[kept], self.shares[kept])

    def fits(self, instance: Instance) -> bool:
        """Whether the instance has all of its users and sites."""
        sizes = zip(self[:3], (instance.m, instance.n1, instance.n2), strict=True)
        return all(indices.max(initial=0) < size for indices, size in sizes)

    def missing(self, m: int) -> Floats:
        """Each user's share that has no route."""
        left = 1 - np.bincount(self.users, self.shares, m)
        return np.where(left > SHARE_ROUNDING, left, 0.0)

    def by_site(self, values: Floats, n1: int, n2: int) -> Floats:
        """A value of each route, added up at both of its sites."""
        sums = np.bincount(self.sites1, values, n1), np.bincount(self.sites2, values, n2)
        return np.concatenate(sums).astype(np.float64)

    def lanes(self, n1: int) -> tuple[Indices, Indices, Floats]:
        """The users, sites and shares of the first leg's lanes, whatever supplies them."""
        lanes, lane_of_route = np.unique(self.users * n1 + self.sites1, return_inverse=True)
        return lanes // n1, lanes % n1, np.bincount(lane_of_route, self.shares).astype(np.float64)

    def largest(self, m: int, n1: int) -> Indices:
        """An assignment that gives each user its main route."""
        routes = self._main_routes(n1) if self.is_split else self
        assignment = np.full((m, 2), UNSERVED, dtype=np.intp)
        assignment[routes.users] = np.column_stack([routes.sites1, routes.sites2])
        return assignment

    def _main_routes(self, n1: int) -> Shipments:
        """For each user, the largest route through the level-1 site that has its largest share."""
        lane_of_route = np.unique(self.users * n1 + self.sites1, return_inverse=True)[1]
        lane_shares = np.bincount(lane_of_route, self.shares)[lane_of_route]
        order = np.lexsort((-self.shares, -lane_shares, self.users))
        is_first_of_user = np.diff(self.users[order], prepend=-1) > 0
        return self.where(order[is_first_of_user])

    def costs(self, instance: Instance) -> Floats:
        """Of each route, for the demand that it carries."""
        units = costs_of(instance).at(self.users, self.sites1, self.sites2)
        return weighted(instance.demand[self.users] * self.shares, units)


def cost_shipments(
    instance: Instance, bits: Bits, shipments: Shipments, unserved_cost: float | None = None
) -> Costing:
    """The cost of these sites and routes. Without a price, unserved demand is free."""
    m = instance.m
    costs = np.bincount(shipments.users, shipments.costs(instance), m).astype(np.float64)
    costs += (unserved_cost or 0) * shipments.missing(m) * user_demand(instance)
    assignment = shipments.largest(m, instance.n1)
    fixed_cost = exact_sum(fixed_costs(instance)[bits])
    return Costing(bits, assignment, costs, fixed_cost, exact_sum(costs))
