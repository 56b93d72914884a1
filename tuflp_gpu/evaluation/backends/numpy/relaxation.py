"""Steps of the Lagrangian bound in plain array code; see ``kernels/common/relaxation.h``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import LOCKED, OPEN, Integers, States
from tuflp_gpu.evaluation.backends.relaxation import (
    NO_BOUND,
    NORM_UNIT,
    ROUNDING_UNITS,
    Parts,
)
from tuflp_gpu.model.costs import costs_of
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import report_work
from tuflp_gpu.support.memory import CHUNK, slices


def take_step(
    data: KernelData, state: States, parts: Parts, ledger: Any, ascent: Any, fixed: Integers
) -> None:
    centre, direction, usage, slack = parts
    n1, several = data.instance.n1, centre.shape[1] > 1
    pace = np.maximum(data.instance.demand * ascent["unit_pace"], ascent["least_pace"])
    trial = np.clip(centre + (ledger["length"] * pace)[:, None] * direction, 0, ascent["cap"])
    decided = 1 + np.flatnonzero((state[n1:] & LOCKED) * several)
    trial[:, decided] = 0
    multipliers = np.where(state[n1:] == LOCKED, np.inf, trial[:, 1:] if several else 0 * trial)

    bids = _bids(data, ascent, state[:n1] != LOCKED, trial[:, 0], multipliers)
    users, sites1, sites2, amounts = (np.concatenate(part) for part in zip(*bids, strict=True))
    if ascent["one_supplier"]:
        kept = sites2 == _suppliers(data, sites1, sites2, amounts)[sites1]
        users, sites1, sites2, amounts = users[kept], sites1[kept], sites2[kept], amounts[kept]
    loads = np.zeros(len(state), dtype=np.int64)
    np.add.at(loads, sites1, amounts.astype(np.int64))
    if several:
        loads[n1:] = trial[:, 1:].astype(np.int64).sum(axis=0)

    chosen = _choose_sites(state, fixed - loads, n1, ascent)
    bound = (trial[:, 0].astype(np.int64) - ROUNDING_UNITS).sum() + (fixed - loads)[chosen].sum()
    if (fixed - loads < -(2**61 // len(state))).any():
        bound = NO_BOUND
    mix = ascent["mix"] if ledger["steps"] else 1.0
    ledger["accepted"] = ledger["steps"] == 0 or bound > ledger["bound"]
    usage[:] = (1 - mix) * usage + mix * chosen
    if ledger["accepted"]:
        ledger["bound"], slack[:] = bound, fixed - loads
        centre[:] = trial

    direction *= 1 - mix
    direction[:, 0] += mix
    taken = chosen[sites1]
    np.subtract.at(direction[:, 0], users[taken], mix)
    if several:
        direction[:, 1:] -= mix * chosen[n1:]
        np.add.at(direction, (users[taken], 1 + sites2[taken]), mix)
    direction[:, decided] = 0
    direction[direction * direction <= 1e-20] = 0
    squares = np.where((centre > 0) | (direction > 0), direction * direction * NORM_UNIT, 0)
    norm = (squares.astype(np.int64).sum(axis=1) * pace).astype(np.int64).sum()
    _set_step_length(ledger, ascent, int(norm))


def _bids(
    data: KernelData, ascent: Any, usable: Bits, prices: Floats, multipliers: Floats
) -> Iterator[tuple[Indices, Indices, Indices, Floats]]:
    """(users, level-1 sites, level-2 sites, amounts): the routes that are below the price. Unless
    sites have one supplier, only a user's best through each level-1 site."""
    rates = data.instance.demand * ascent["scale"]
    yield np.arange(0), np.arange(0), np.arange(0), np.empty(0)
    for some in costs_of(data.instance).chunks():
        report_work()
        rows = costs_of(data.instance).rows(some)
        lowest = rows + data.trunk.lowest if data.legs else rows.min(axis=2)
        lowest = (lowest - data.floors[some, None]) * rates[some, None]
        near_users, near_sites = np.nonzero((lowest < prices[some, None]) & usable)
        for part in slices(len(near_users), CHUNK // data.instance.n2):
            users, sites = near_users[part] + some.start, near_sites[part]
            if data.legs:
                order = data.trunk.order[sites]
                costs = rows[near_users[part], sites, None] + data.trunk.ascending[sites]
            else:
                costs = rows[near_users[part], sites]
                order = np.broadcast_to(np.arange(data.instance.n2), costs.shape)
            costs = (costs - data.floors[users, None]) * rates[users, None]
            costs = np.fmin(costs + multipliers[users[:, None], order], np.inf)
            bidding = costs < prices[users, None]
            if not ascent["one_supplier"]:
                bidding &= np.arange(data.instance.n2) == costs.argmin(axis=1)[:, None]
            own, ranks = np.nonzero(bidding)
            amounts = prices[users[own]] - costs[own, ranks]
            yield users[own], sites[own], order[own, ranks].astype(np.intp), amounts


def _suppliers(data: KernelData, sites1: Indices, sites2: Indices, amounts: Floats) -> Indices:
    """For each level-1 site, the level-2 site through which most is bid."""
    loads = np.zeros((data.instance.n1, data.instance.n2), dtype=np.int64)
    np.add.at(loads, (sites1, sites2), amounts.astype(np.int64))
    return np.asarray(loads.argmax(axis=1))


def _choose_sites(state: States, slack: Integers, n1: int, ascent: Any) -> Bits:
    chosen = (state & OPEN).astype(np.bool_)
    for level, sites in enumerate(np.split(np.arange(len(state)), [n1])):
        free, already = sites[state[sites] & LOCKED == 0], chosen[sites].sum()
        wanted = max((slack[free] < 0).sum(), ascent["fewest"][level] - already)
        wanted = min(wanted, ascent["most"][level] - already)
        chosen[free[np.argsort(slack[free], kind="stable")[:wanted]]] = True
    return chosen


def _set_step_length(ledger: Any, ascent: Any, norm: int) -> None:
    ledger["misses"] = 0 if ledger["accepted"] else ledger["misses"] + 1
    if ledger["accepted"]:
        ledger["rate"] = min(ledger["rate"] * ascent["growth"], ascent["most_rate"])
    elif ledger["misses"] >= ascent["patience"]:
        ledger["misses"], ledger["rate"] = 0, ledger["rate"] * ascent["shrinkage"]
    gap = min(float(ascent["target"] - ledger["bound"]), ascent["cap"])
    ledger["length"] = ledger["rate"] * gap * NORM_UNIT / float(max(norm, 1024))
    ledger["finished"] = ledger["bound"] >= ascent["cutoff"]
    ledger["steps"] += 1
