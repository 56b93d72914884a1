"""A capacitated instance as plain arrays, and a plan on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import first_leg
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.costs import unit_block, weighted
from tuflp_gpu.model.shipments import ROUNDING, Shipments, site_capacities, user_demand
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support import memory
from tuflp_gpu.support.arrays import Floats, Indices

MOST_OPTIONS = 50_000_000
NO_ROUTES = Shipments.whole(np.empty((0, 2), np.intp))
_BYTES_AN_OPTION = 80  # in three processes, with what they sort


class Plan(NamedTuple):
    """``cost`` includes a penalty for the demand that it leaves ``short``."""

    bits: Bits
    routes: Shipments
    cost: float
    short: bool
    prices: Floats  # of a further unit on each option, beyond the option's own cost


@dataclass(frozen=True, eq=False)
class Network:
    """A user's *options* are its lanes; or where costs are dense, its routes.

    Attributes
    ----------
    costs
        ``(m, options)``, each for the user's whole demand.
    trunk
        The second leg per unit, where it has flows of its own.
    capacities
        None is above the whole demand.
    """

    n1: int
    n2: int
    demand: Floats
    costs: Floats
    trunk: Floats | None
    fixed: Floats
    capacities: Floats
    must_open: Bits
    usable: Bits
    counts: Indices
    single: bool

    @classmethod
    def of(cls, constraints: Constraints, single: bool) -> Network:
        instance = constraints.instance
        capacities = site_capacities(instance)
        assert capacities is not None
        m, n1, n2, demand = instance.m, instance.n1, instance.n2, user_demand(instance)
        two = 2 in instance.levels
        dense = instance.cost2 is None or (two and not np.array_equal(demand, instance.demand))
        if (size := m * n1 * (n2 if dense else 1)) > MOST_OPTIONS:
            what = "routes" if dense else "pairs of a user and a level-1 site"
            raise InputError(
                f"with capacities, the limit is {MOST_OPTIONS:,} {what}; this has {size:,}"
            )
        memory.check_fits(_BYTES_AN_OPTION * size, "keeping to capacities")
        rows = (
            unit_block(instance, slice(0, m)).reshape(m, -1)
            if dense
            else first_leg(instance).rows(slice(0, m))
        )
        usable = ~constraints.must_close
        return cls(
            n1,
            n2,
            demand,
            weighted(instance.demand[:, None], rows),
            instance.cost2 if two and not dense else None,
            np.where(usable, constraints.fixed, 0),
            np.clip(capacities, 0, demand.sum()),
            constraints.must_open | (constraints.surely_open & (constraints.fixed <= 0)),
            usable,
            constraints.counts,
            single,
        )

    @property
    def m(self) -> int:
        return len(self.demand)

    @property
    def levels(self) -> tuple[slice, slice]:
        return slice(0, self.n1), slice(self.n1, self.n1 + self.n2)

    @property
    def across(self) -> int:
        """How many options share a level-1 site."""
        return int(self.costs.shape[1] // self.n1)

    @cached_property
    def penalties(self) -> Floats:
        """For leaving a user out: far more than any way of serving it."""
        dearest = np.abs(self.costs).max(axis=1, where=self.costs < np.inf, initial=0)
        if self.trunk is not None:
            dearest += self.demand * np.abs(self.trunk).max(where=self.trunk < np.inf, initial=0)
        sites = sum(np.abs(self.fixed[level]).max() for level in self.levels)
        sizes = 0.1 + self.demand / (self.demand.mean() or 1)
        return np.asarray(10 * (dearest + sizes * ((dearest / sizes).mean() + sites or 1)))

    def open_options(self, bits: Bits) -> Bits:
        first, second = bits[: self.n1], bits[self.n1 :]
        if self.trunk is None:
            return np.outer(first, second).ravel()
        return np.asarray(first & (self.trunk[:, second] < np.inf).any(axis=1))

    def option_prices(self, rents: Floats, bits: Bits) -> Floats:
        """What a unit pays beyond an option's cost, at the sites that are open."""
        own = np.where(bits, rents, np.inf)
        routes = np.add.outer(own[: self.n1], own[self.n1 :])
        return np.asarray(
            routes.ravel() if self.trunk is None else (routes + self.trunk).min(axis=1)
        )

    def options_of(self, routes: Shipments) -> Indices:
        return routes.sites1 * self.across + routes.sites2 * (self.across > 1)

    def loads(self, routes: Shipments) -> Floats:
        return routes.by_site(routes.shares * self.demand[routes.users], self.n1, self.n2)

    def plan(self, bits: Bits, routes: Shipments, prices: Floats) -> Plan | None:
        """Costed, without the idle sites that it can do without. None if it breaks a capacity."""
        if (self.loads(routes) * (1 - ROUNDING) > self.capacities * bits).any():
            return None
        used = routes.by_site(routes.shares, self.n1, self.n2) > 0
        kept = used | self.must_open | (bits & (self.fixed < 0))
        for level, (fewest, most) in zip(self.levels, self.counts.tolist(), strict=True):
            idle = level.start + np.flatnonzero(self.usable[level] & ~kept[level])
            kept[
                idle[np.argsort(self.fixed[idle], kind="stable")][
                    : max(0, fewest - kept[level].sum())
                ]
            ] = True
            if kept[level].sum() > most:
                return None
        costs = self.costs[routes.users, self.options_of(routes)]
        if self.trunk is not None:
            costs = costs + self.demand[routes.users] * self.trunk[routes.sites1, routes.sites2]
        missing = routes.missing(self.m)
        cost = self.fixed[kept].sum() + costs @ routes.shares + self.penalties @ missing
        return Plan(kept, routes, float(cost), bool(missing.any()), prices)


def cheapest(costs: Floats, count: int) -> Bits:
    """Of each row, so many that are finite."""
    found = np.zeros(costs.shape, dtype=np.bool_)
    count = min(count, costs.shape[1])
    np.put_along_axis(found, np.argpartition(costs, count - 1, axis=1)[:, :count], True, axis=1)
    return np.asarray(found & (costs < np.inf))


def priced(network: Network, users: Indices, prices: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.asarray(
            np.fmin(network.costs[users] + np.outer(network.demand[users], prices), np.inf)
        )
