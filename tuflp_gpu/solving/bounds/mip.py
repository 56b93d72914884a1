"""The integer programme over a given set of routes, as HiGHS takes it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.costs import block_chunks, fixed_costs, unit_block, weighted
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices

# What HiGHS takes while it solves: it was seen to need 6 GB for three million routes.
BYTES_PER_ROUTE = 2000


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
    for users in block_chunks(instance):
        costs = weighted(instance.demand[users, None, None], unit_block(instance, users))
        whose, sites1, sites2 = np.nonzero(np.isfinite(costs))
        parts.append(Routes(whose + users.start, sites1, sites2, costs[whose, sites1, sites2]))
    return Routes.joined(parts)


class Model:
    """Columns: the sites, the routes, and then an overflow for each user with a finite price.

    Rows: one for each user, a link for each (user, site) that some route has, and then the count
    of each level that has one.
    An overflow serves its user through no site at all.
    """

    def __init__(
        self,
        instance: Instance,
        site_costs: Floats,
        site_bounds: tuple[Bits, Bits],
        counts: Indices,
        routes: Routes,
        overflow_costs: Floats | None = None,
    ) -> None:
        self._m, self._n = instance.m, instance.n1 + instance.n2
        self._site_bounds, self._counts = site_bounds, counts.tolist()
        self._levels = np.split(np.arange(self._n, dtype=np.int32), [instance.n1])
        self.counted = [k for k in (0, 1) if self._counts[k] != [1, len(self._levels[k])]]
        self.routes, self.sites = routes, self._n
        overflow = np.full(self._m, np.inf) if overflow_costs is None else overflow_costs
        self.overflowing = np.flatnonzero(np.isfinite(overflow))
        self.costs = np.concatenate([site_costs, routes.costs, overflow[self.overflowing]])
        # Links are ordered by site, which is the order that the site columns need.
        ends = np.column_stack([routes.sites1, instance.n1 + routes.sites2])
        links, link_of = np.unique(ends * self._m + routes.users[:, None], return_inverse=True)
        self.link_sites, self.link_users = np.divmod(links, self._m)
        self._route_rows = np.column_stack([routes.users, self._m + link_of.reshape(-1, 2)])

    def to_highs(self, binary_routes: bool = False) -> Any:
        """Routes need not be binary for a proof: with whole sites, a best choice is whole."""
        import highspy

        m, n, links, columns = self._m, self._n, len(self.link_sites), len(self.costs)
        lengths = np.concatenate(
            [
                np.bincount(self.link_sites, minlength=n),
                np.full(len(self._route_rows), 3),
                np.ones(len(self.overflowing), dtype=np.intp),
            ]
        )
        rows = np.concatenate([m + np.arange(links), self._route_rows.ravel(), self.overflowing])
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("infinite_cost", np.inf)
        status = highs.passModel(
            columns,
            m + links,
            len(rows),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            self.costs,
            np.concatenate([self._site_bounds[0], np.zeros(columns - n)]),
            np.concatenate([self._site_bounds[1], np.ones(columns - n)]),
            np.concatenate([np.ones(m), np.full(links, -np.inf)]),
            np.concatenate([np.ones(m), np.zeros(links)]),
            (np.cumsum(lengths) - lengths).astype(np.int32),
            rows.astype(np.int32),
            np.where(np.arange(len(rows)) < links, -1.0, 1.0),
            (binary_routes | (np.arange(columns) < n)).astype(np.int32),
        )
        assert status != highspy.HighsStatus.kError
        for k in self.counted:
            sites = self._levels[k]
            highs.addRow(*self._counts[k], len(sites), sites, np.ones(len(sites)))
        return highs


def whole_model(instance: Instance) -> Model:
    fixed = fixed_costs(instance)
    usable = np.isfinite(fixed)
    bounds = (instance.status > 0, usable & (instance.status >= 0))
    counts = Constraints(instance).counts  # which also refuses a user without a route
    return Model(instance, np.where(usable, fixed, 0.0), bounds, counts, all_routes(instance))
