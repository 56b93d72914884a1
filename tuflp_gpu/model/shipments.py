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
# What rounding may leave of a share, and add to a load as a share of its capacity.
SHARE_ROUNDING, LOAD_ROUNDING = 1e-13, 1e-9


class Shipments(NamedTuple):
    """Routes, in the order of their users, each with its share of the user's demand."""

    users: Indices
    sites1: Indices
    sites2: Indices
    shares: Floats

    @classmethod
    def whole(cls, assignment: Indices) -> Shipments:
        users = np.flatnonzero(assignment[:, 0] != UNSERVED)
        return cls(users, assignment[users, 0], assignment[users, 1], np.ones(len(users)))

    @classmethod
    def joined(cls, *parts: Shipments) -> Shipments:
        own = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return own.where(np.lexsort((own.sites2, own.sites1, own.users)))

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
        """Each user's level-1 sites, with their shares."""
        keys, owners = np.unique(self.users * n1 + self.sites1, return_inverse=True)
        return keys // n1, keys % n1, np.bincount(owners, self.shares).astype(np.float64)

    def largest(self, m: int, n1: int) -> Indices:
        """An assignment: of each user's level-1 site with the largest share, the largest route."""
        own, assignment = self, np.full((m, 2), UNSERVED, dtype=np.intp)
        if (self.shares < 1).any():
            owners = np.unique(self.users * n1 + self.sites1, return_inverse=True)[1]
            order = np.lexsort(
                (-self.shares, -np.bincount(owners, self.shares)[owners], self.users)
            )
            own = self.where(order[np.diff(self.users[order], prepend=-1) > 0])
        assignment[own.users] = np.column_stack([own.sites1, own.sites2])
        return assignment

    def costs(self, instance: Instance) -> Floats:
        units = costs_of(instance).at(self.users, self.sites1, self.sites2)
        return weighted(instance.demand[self.users] * self.shares, units)


def cost_shipments(
    instance: Instance, bits: Bits, shipments: Shipments, unserved_cost: float | None = None
) -> Costing:
    """Without a price, unserved demand is free."""
    m, users = instance.m, shipments.users
    costs = np.bincount(users, shipments.costs(instance), m).astype(np.float64)
    costs += (unserved_cost or 0) * shipments.missing(m) * user_demand(instance)
    assignment = shipments.largest(m, instance.n1)
    return Costing(
        bits, assignment, costs, exact_sum(fixed_costs(instance)[bits]), exact_sum(costs)
    )
