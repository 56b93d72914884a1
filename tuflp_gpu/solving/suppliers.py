"""Chooses level 2 for a network of which only level 1 is given, such as today's depots."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from tuflp_gpu.errors import InfeasibleError
from tuflp_gpu.instance import Instance, second_leg, with_counts
from tuflp_gpu.model.costs import costs_of, weighted
from tuflp_gpu.model.loads import site_capacities
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.result import Result
from tuflp_gpu.solving.arguments import ANY_COUNT
from tuflp_gpu.solving.solve import solve
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import muted


def for_sites(instance: Instance, bits: Bits, capacities: str | None) -> Bits:
    """The same level 1, with the level 2 that makes it cheapest: within the capacities, if these
    are asked for and it can be done."""
    n1 = instance.n1
    if capacities and site_capacities(instance) is not None:
        with suppress(InfeasibleError):
            return _within_capacities(instance, bits)
    sites1, sites2 = np.flatnonzero(bits[:n1]), np.arange(instance.n2)
    units = np.full((instance.m, instance.n2), np.inf)
    users = np.arange(instance.m)[:, None]
    for site in sites1:
        np.minimum(units, costs_of(instance).at(users, site, sites2), out=units)
    return np.append(bits[:n1], _best_sites(instance, weighted(instance.demand[:, None], units)))


def for_routes(instance: Instance, routes: Shipments) -> Shipments:
    """The same first legs, each with its supplier among the level-2 sites that suit them best."""
    amounts = instance.demand[routes.users] * routes.shares
    if costs_of(instance).has_legs:
        sites, row_of = np.unique(routes.sites1, return_inverse=True)
        units = second_leg(instance)[sites]
        amounts = np.bincount(row_of, amounts).astype(float)
    else:
        row_of, sites2 = np.arange(len(amounts)), np.arange(instance.n2)
        units = costs_of(instance).at(routes.users[:, None], routes.sites1[:, None], sites2)
    chosen = _best_sites(instance, weighted(amounts[:, None], units))
    suppliers: Indices = np.flatnonzero(chosen)[units[:, chosen].argmin(axis=1)]
    return routes._replace(sites2=suppliers[row_of])


def _best_sites(instance: Instance, costs: Floats) -> Bits:
    """Solves level 2 as a problem of one level. ``costs`` has a row for each thing to supply;
    those that no site can supply are left out."""
    costs = costs[(costs[:, instance.fixed2 < np.inf] < np.inf).any(axis=1)]
    if len(costs) == 0:
        return np.asarray(np.arange(instance.n2) == instance.fixed2.argmin())
    one_level = Instance.from_legs(instance.fixed2, [0], costs, np.zeros((instance.n2, 1)))
    return _solved(one_level).solution[:-1]


def _within_capacities(instance: Instance, bits: Bits) -> Bits:
    level1 = bits[: instance.n1]
    return _solved(
        with_counts(instance, ANY_COUNT, ANY_COUNT),
        open1=np.flatnonzero(level1).tolist(),
        close1=np.flatnonzero(~level1).tolist(),
        capacities="split",
    ).solution


def _solved(instance: Instance, **keywords: Any) -> Result:
    with muted():
        result = solve(instance, **keywords)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return result
