"""What a worker process does with HiGHS: the flows of given sites, a part anew, or the whole."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.capacities import scopes
from tuflp_gpu.solving.capacities.flows import best_flows
from tuflp_gpu.solving.capacities.groups import grouped
from tuflp_gpu.solving.capacities.model import Model, Scope
from tuflp_gpu.solving.capacities.network import NO_ROUTES, Network, Plan
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.child import Send


class Outcome(NamedTuple):
    plan: Plan | None = None
    bound: float = -math.inf  # on every plan; inf if there is none
    finished: bool = False  # nothing within the job's scope is better


class _Held:
    """A worker gets these once."""

    network: Network
    size: float


def hold(network: Network, size: float, send: Send) -> None:
    _Held.network, _Held.size = network, size


def flows(bits: Bits, prices: Floats, send: Send, costed: bool = True) -> Outcome:
    """The best split flows through these sites. Unless ``costed``, it only serves all that it
    can."""
    return Outcome(
        best_flows(_Held.network, bits, prices, _Held.size if costed else None), finished=True
    )


def improve(plan: Plan, scope: Scope, nodes: int, seconds: float, send: Send) -> Outcome:
    """``scope`` must hold the plan's own routes."""
    model = Model(_Held.network, scope, _Held.size)
    model.start_from(plan)
    # Packing whole users has a long tail of tiny gains.
    gap = {
        "mip_rel_gap": 0.0,
        "mip_abs_gap": (1e-5 if scope.whole else 2e-6) * _Held.size * model.scale,
    }
    finished = model.run(gap | {"mip_max_nodes": nodes, "time_limit": seconds}) == "kOptimal"
    if (found := _settled(model, plan.prices)) is None or found.cost >= plan.cost:
        return Outcome(finished=finished)
    if not scope.whole:
        found = flows(found.bits, plan.prices, send).plan or found
    return Outcome(found, finished=finished)


def choose_sites(
    plan: Plan, free: Bits, rents: Floats, nodes: int, seconds: float, send: Send
) -> Outcome:
    """Among the free ones, for groups of users; and then the flows of all."""
    prices = scopes.likely_prices(_Held.network, plan, rents, plan.bits | free)
    merged, _ = grouped(_Held.network, prices, free)
    scope = scopes.around(
        merged, plan._replace(routes=NO_ROUTES), rents, free, np.arange(merged.m), whole=False
    )
    scope.trunks[plan.routes.sites1, plan.routes.sites2] = True
    model = Model(merged, scope, _Held.size)
    model.highs.setSolution(
        len(free), np.arange(len(free), dtype=np.int32), plan.bits.astype(np.float64)
    )
    finished = (
        model.run({"mip_rel_gap": 1e-4, "mip_max_nodes": nodes, "time_limit": seconds})
        == "kOptimal"
    )
    valid = model.highs.getSolution().value_valid
    if not valid or np.array_equal(bits := model.values[: len(free)] > 0.5, plan.bits):
        return Outcome(finished=finished)
    model.settle()
    found = flows(bits, merged.option_prices(model.duals()[1], bits), send).plan
    return Outcome(found if found and found.cost < plan.cost else None, finished=finished)


def solve_whole(plan: Plan | None, nodes: int | None, send: Send) -> Outcome:
    network, bound = _Held.network, -math.inf
    n1, usable, options = network.n1, network.usable, network.open_options(network.usable)
    trunks = np.outer(usable[:n1], usable[n1:]) & (network.trunk is None or network.trunk < np.inf)
    scope = Scope(
        network.must_open,
        usable & ~network.must_open,
        np.arange(network.m),
        (network.costs < np.inf) & options,
        trunks,
        NO_ROUTES,
        network.single,
        elastic=False,
    )
    model, prices = Model(network, scope, _Held.size), np.zeros(len(options))
    if plan and not plan.short:
        model.start_from(plan)

    def on_poll(event: Any) -> None:
        nonlocal bound
        if event.data_out.mip_dual_bound > bound:
            send(Outcome(bound=(bound := event.data_out.mip_dual_bound) / model.scale))

    def on_solution(event: Any) -> None:
        send(Outcome(model.plan(np.array(event.data_out.mip_solution), prices)))

    model.highs.cbMipInterrupt.subscribe(on_poll)
    model.highs.cbMipImprovingSolution.subscribe(on_solution)
    status = model.run(
        {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-6} | ({"mip_max_nodes": nodes} if nodes else {}),
    )
    if status == "kInfeasible":
        return Outcome(bound=math.inf, finished=True)
    info = model.highs.getInfo()
    bound = info.objective_function_value if status == "kOptimal" else info.mip_dual_bound
    return Outcome(_settled(model, prices), bound / model.scale, status == "kOptimal")


def _settled(model: Model, prices: Floats) -> Plan | None:
    if not model.highs.getSolution().value_valid:
        return None
    rough = model.values
    model.settle()
    exact = model.highs.getModelStatus().name == "kOptimal"
    return model.plan(model.values if exact else rough, prices)
