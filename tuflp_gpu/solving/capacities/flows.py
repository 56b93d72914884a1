"""The cheapest split flows through given sites."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.model.shipments import UNSERVED, Shipments
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.capacities.groups import grouped
from tuflp_gpu.solving.capacities.model import Model, Scope
from tuflp_gpu.solving.capacities.network import NO_ROUTES, Network, Plan, cheapest, priced
from tuflp_gpu.support.arrays import Floats

_FIRST_ARCS, _MORE_ARCS, _FEW_USERS = 4, 2, 1000
_DOUBTFUL = 8  # one in so many users is in the first model


def best_flows(network: Network, bits: Bits, prices: Floats, size: float | None) -> Plan | None:
    """Users and arcs join the model while its duals ask for them."""
    n1, everyone, usable = network.n1, np.arange(network.m), network.open_options(bits)
    prices = np.where(np.isfinite(prices), prices, network.option_prices(np.zeros(len(bits)), bits))
    kept, prices = _first_routes(network, bits, np.where(usable, prices, np.inf), size)
    arcs = cheapest(priced(network, everyone, prices), _FIRST_ARCS)
    arcs[kept.users, network.options_of(kept)] = True
    trunks = np.outer(bits[:n1], bits[n1:]) & (network.trunk is None or network.trunk < np.inf)
    while True:
        users = np.flatnonzero(kept.missing(network.m))
        model = Model(
            network, Scope(bits, np.zeros_like(bits), users, arcs[users], trunks, kept), size
        )
        model.run({})
        values, (own, rents) = np.empty(network.m), model.duals()
        margins = priced(network, everyone, prices := network.option_prices(rents, bits))
        if size is None:
            free = np.add.outer(rents[:n1], rents[n1:])
            free = (
                free.ravel()
                if network.trunk is None
                else np.where(trunks, free, np.inf).min(axis=1)
            )
            margins = np.where(
                margins < np.inf, np.outer(network.demand, np.where(usable, free, 0)), np.inf
            )
        values[users], values[kept.users] = own, margins[kept.users, network.options_of(kept)]
        margins -= values[:, None]
        margins[margins > -1e-7 / model.scale] = np.inf
        margins[users] = np.where(arcs[users], np.inf, margins[users])
        more = cheapest(margins, _MORE_ARCS if size else 5 * _MORE_ARCS)
        # It may also pay to leave out one who has been kept.
        joining = (more.any(axis=1) | (values > model.penalties * (1 + 1e-9)))[kept.users]
        if not (more.any() or joining.any()):
            return model.plan(model.values, prices)
        arcs, kept = arcs | more, kept.where(~joining)


def _first_routes(
    network: Network, bits: Bits, prices: Floats, size: float | None
) -> tuple[Shipments, Floats]:
    """Of many users, most have an evident site. The flows of their groups show it, and the
    prices."""
    if network.m <= _FEW_USERS or not np.isfinite(prices).any():
        return NO_ROUTES, prices
    merged, owners = grouped(network, prices, bits)
    if 2 * merged.m > network.m or (plan := best_flows(merged, bits, prices, size)) is None:
        return NO_ROUTES, prices
    assignment = plan.routes.largest(merged.m, network.n1)
    main = network.options_of(Shipments.whole(assignment.clip(0)))[plan.routes.users]
    split = plan.routes.where(network.options_of(plan.routes) == main).missing(merged.m) > 0
    routes = Shipments.whole(np.where(split[:, None], UNSERVED, assignment)[owners])
    prices = prices if plan.short or size is None else plan.prices
    costs, own = (
        priced(network, routes.users, prices),
        (np.arange(len(routes.users)), network.options_of(routes)),
    )
    regrets, costs[own] = -costs[own], np.inf
    regrets = (regrets + costs.min(axis=1)) / np.maximum(network.demand[routes.users], 1e-100)
    return routes.where(
        np.sort(np.argsort(regrets, kind="stable")[len(regrets) // _DOUBTFUL :])
    ), prices
