"""The integer programme over a given set of routes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.costs import costs_of, fixed_costs, weighted
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.highs.programme import Programme
from tuflp_gpu.support.arrays import Floats, Indices


class Routes(NamedTuple):
    users: Indices
    sites1: Indices
    sites2: Indices
    costs: Floats

    @classmethod
    def joined(cls, parts: list[Routes]) -> Routes:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, kept: Bits) -> Routes:
        return Routes(self.users[kept], self.sites1[kept], self.sites2[kept], self.costs[kept])


def all_routes(instance: Instance) -> Routes:
    """Every route that is not forbidden."""
    parts = []
    for users in costs_of(instance).block_chunks():
        costs = weighted(instance.demand[users, None, None], costs_of(instance).block(users))
        whose, sites1, sites2 = np.nonzero(np.isfinite(costs))
        parts.append(Routes(whose + users.start, sites1, sites2, costs[whose, sites1, sites2]))
    return Routes.joined(parts)


class Model:
    """Columns: the sites, the routes, and then an overflow for each user with a finite price.

    Rows: one for each user, a link for each (user, site) that some route has, and then the count
    of each level that has one.
    An overflow serves its user through no site at all. Routes need not be binary for a proof: with
    whole sites, a best choice is whole.
    """

    def __init__(
        self,
        instance: Instance,
        site_costs: Floats,
        site_bounds: tuple[Bits, Bits],
        counts: Indices,
        routes: Routes,
        overflow_costs: Floats | None = None,
        binary_routes: bool = False,
    ) -> None:
        m, n1 = instance.m, instance.n1
        overflow = np.full(m, np.inf) if overflow_costs is None else overflow_costs
        self.routes, self.overflowing = routes, np.flatnonzero(np.isfinite(overflow))
        self.programme = programme = Programme()
        y = programme.add_columns(site_costs, *site_bounds, integer=True)
        x = programme.add_columns(routes.costs, integer=binary_routes)
        spilled = programme.add_columns(overflow[self.overflowing])
        programme.add_rows(m, 1, 1, (routes.users, x, 1), (self.overflowing, spilled, 1))

        ends = np.column_stack([routes.sites1, n1 + routes.sites2])
        links, link_of = np.unique(ends * m + routes.users[:, None], return_inverse=True)
        self.link_sites, self.link_users = np.divmod(links, m)
        taken = (link_of.ravel(), np.repeat(x, 2), 1)
        opened = (np.arange(len(links)), y[self.link_sites], -1)
        programme.add_rows(len(links), -np.inf, 0, taken, opened)

        levels = np.split(y, [n1])
        self.counted = [k for k in (0, 1) if counts[k].tolist() != [1, len(levels[k])]]
        for k in self.counted:
            programme.add_rows(1, counts[k, 0], counts[k, 1], (0, levels[k], 1))


def whole_model(instance: Instance, binary_routes: bool = False) -> Model:
    fixed = fixed_costs(instance)
    usable = np.isfinite(fixed)
    bounds = (instance.status > 0, usable & (instance.status >= 0))
    counts = Constraints(instance).counts  # which also refuses a user without a route
    costs, routes = np.where(usable, fixed, 0.0), all_routes(instance)
    return Model(instance, costs, bounds, counts, routes, binary_routes=binary_routes)
