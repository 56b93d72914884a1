"""Says why capacities cannot cover the demand."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.instance import Instance
from tuflp_gpu.model.shipments import ROUNDING
from tuflp_gpu.model.solution import names
from tuflp_gpu.solving.capacities.network import Network, Plan
from tuflp_gpu.support.arrays import Indices
from tuflp_gpu.support.logging import format_list, format_quantity

_MOST_NAMED = 10


def evident_shortfall(instance: Instance, network: Network) -> str | None:
    """What sums alone show."""
    total, room = network.demand.sum(), network.capacities * network.usable
    for number, (level, (_, most)) in enumerate(
        zip(network.levels, network.counts.tolist(), strict=True), 1
    ):
        order = np.lexsort((-room[level], ~network.must_open[level]))
        if (held := room[level][order[:most]].sum()) < total * (1 - ROUNDING):
            sites = f"the {most:,} sites that may open" if most < len(order) else "the sites"
            held_text, wanted, short = map(format_quantity, (held, total, total - held))
            return (
                f"{sites} of level {number} can hold {held_text} at most,"
                f" and the demand is {wanted}: {short} short"
            )
    lanes = (
        ((network.costs < np.inf) & network.open_options(network.usable))
        .reshape(network.m, network.n1, -1)
        .any(axis=2)
    )
    each = lanes * room[: network.n1]
    reach = each.max(axis=1) if network.single else each.sum(axis=1)
    if len(users := np.flatnonzero(reach < network.demand * (1 - ROUNDING))):
        sites = "any one level-1 site" if network.single else "all the level-1 sites"
        return (
            f"the demand of {_listed(instance, users)} is more than {sites} within reach can hold"
        )
    return None


def left_out(instance: Instance, network: Network, plan: Plan) -> str:
    missing = plan.routes.missing(network.m)
    return (
        f"leaves out a demand of {format_quantity(float(missing @ network.demand))},"
        f" of {_listed(instance, np.flatnonzero(missing))}"
    )


def _listed(instance: Instance, users: Indices) -> str:
    return format_list(list(map(repr, names(instance, 0, users))), _MOST_NAMED)
