"""Which part of a plan HiGHS gets to do anew."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.capacities.model import Scope
from tuflp_gpu.solving.capacities.network import Network, Plan, cheapest, priced
from tuflp_gpu.solving.capacities.rents import Estimate
from tuflp_gpu.support.arrays import Floats, Indices

_OPEN_ARCS, _NEW_ARCS, _SUPPLIERS, _SITES_TO_ADD = 5, 4, 6, 10
_ARCS_OF_THE_LEFT_OUT = 30
_FEW_OPEN = 25  # with more, the sites in question are sometimes those of one region


def rounded(network: Network, estimate: Estimate) -> Bits:
    """The sites that were mostly open, and more of them until they can hold the demand."""
    merit = np.where(network.must_open, np.inf, np.where(network.usable, estimate.usage, -np.inf))
    bits = np.zeros(len(merit), dtype=np.bool_)
    for level, count in zip(network.levels, network.counts.tolist(), strict=True):
        order = level.start + np.lexsort((estimate.slacks[level], -merit[level]))
        enough = 1 + np.searchsorted(
            np.cumsum(network.capacities[order]), network.demand.sum() * (1 + 0.01 * network.single)
        )
        bits[order[: np.clip(max(enough, (merit[level] >= 0.5).sum()), *count)]] = True
    return bits & network.usable


def sites_in_question(
    network: Network, plan: Plan, estimate: Estimate, count: int, random: np.random.Generator
) -> Bits:
    """About so many sites may open or close: doubtful ones, or those around one user."""
    n1, free = network.n1, np.zeros_like(plan.bits)
    # How likely a site is to be in the wrong state.
    wrong = np.abs(plan.bits - estimate.usage)
    regret = np.maximum(np.where(plan.bits, -1, 1) * estimate.slacks, 0)
    odds = wrong + 0.3 / (
        1 + (regret / (np.median(np.abs(estimate.slacks)) * 0.3 + 1e-300)).clip(max=1e9) ** 2
    )
    odds *= random.exponential(size=len(odds))
    local = random.random() < 1 - _FEW_OPEN / max(1, int(plan.bits[:n1].sum()))
    if local:
        chances = np.cumsum(network.demand * (1 + 1e3 * plan.routes.missing(network.m)) + 1e-300)
        user = np.searchsorted(chances, random.random() * chances[-1])
        near = np.argsort(network.costs[user].reshape(n1, -1).min(axis=1), kind="stable")
        odds[near[np.cumsum(plan.bits[near]) > max(2, count // 3)]] = -1
    changeable = network.usable & ~network.must_open & (odds >= 0)
    share = 0.0 if network.n2 == 1 else random.choice([0, 0.3, 0.6 * (not local)])
    for level, wanted in zip(network.levels, (count * (1 - share), count * share), strict=True):
        for state, part in ((True, 0.4), (False, 0.6)):
            sites = level.start + np.flatnonzero((changeable & (plan.bits == state))[level])
            free[sites[np.argsort(-odds[sites], kind="stable")[: int(np.ceil(wanted * part))]]] = (
                True
            )
    return free


def of_users(
    network: Network, plan: Plan, estimate: Estimate, count: int, random: np.random.Generator
) -> Scope:
    """No site closes. The users who are left out get one site each, and to make room, so
    many more may move: those who lose least by it."""
    everyone, m = np.arange(network.m), network.m
    users, sites, _ = plan.routes.lanes(network.n1)
    costs = (
        priced(network, everyone, np.where(network.open_options(plan.bits), plan.prices, np.inf))
        .reshape(m, network.n1, -1)
        .min(axis=2)
    )
    own = np.zeros(m)
    own[users], costs[users, sites] = costs[users, sites], np.inf
    with np.errstate(invalid="ignore"):
        regret = np.nan_to_num(
            costs.min(axis=1) - own, nan=np.inf, posinf=np.inf
        ) * random.exponential(size=m)
    chosen = plan.routes.missing(m) > 0
    chosen[np.argsort(regret, kind="stable")[:count]] = True
    free = np.zeros_like(plan.bits)
    if plan.short and count:
        free = sites_in_question(network, plan, estimate, _SITES_TO_ADD, random) & ~plan.bits
    return around(network, plan, estimate.rents, free, np.flatnonzero(chosen), whole=True)


def likely_prices(network: Network, plan: Plan, rents: Floats, bits: Bits) -> Floats:
    """The plan's own where it has them, and else the rents, at about the same level."""
    guess = network.option_prices(rents, bits)
    if (
        not (known := network.open_options(plan.bits) & np.isfinite(plan.prices)).any()
        or plan.short
    ):
        return guess
    return np.where(known, plan.prices, guess + np.median(plan.prices[known] - guess[known]))


def around(
    network: Network, plan: Plan, rents: Floats, free: Bits, users: Indices, whole: bool
) -> Scope:
    n1, routes, bits = network.n1, plan.routes, plan.bits | free
    costs, now = (
        priced(network, users, likely_prices(network, plan, rents, bits)),
        network.open_options(plan.bits),
    )
    arcs = cheapest(np.where(now, costs, np.inf), _OPEN_ARCS - 2 * (not free.any()))
    arcs |= cheapest(np.where(network.open_options(plan.bits & ~free), costs, np.inf), 1)
    arcs |= cheapest(np.where(now, np.inf, costs), _NEW_ARCS) & cheapest(
        costs, _OPEN_ARCS + _NEW_ARCS
    )
    if len(left := np.flatnonzero(routes.missing(network.m)[users])) < len(users) or whole:
        arcs[left] |= cheapest(costs[left], _ARCS_OF_THE_LEFT_OUT)
    own = routes.where(inside := np.isin(routes.users, users))
    arcs[np.searchsorted(users, own.users), network.options_of(own)] = True
    trunks = np.zeros((n1, network.n2), dtype=np.bool_)
    if network.trunk is not None:
        for sources in (bits[n1:], plan.bits[n1:]):
            trunks |= cheapest(
                np.where(np.outer(bits[:n1], sources), network.trunk + rents[n1:], np.inf),
                _SUPPLIERS,
            )
        trunks[routes.sites1, routes.sites2] = True
    return Scope(plan.bits, free, users, arcs, trunks, routes.where(~inside), whole)
