"""Steps of the Lagrangian bound in plain array code; ``kernels/common/relaxation.h`` has the same.

A user has a row of Lagrange multipliers: its *price*, and then one for each level-2 site if there
are several. A step of the volume algorithm tries a point along the *direction* from the *centre*,
which is the best point so far. ``docs/bounds.md`` has the method.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.numpy.cost_rows import cost_rows
from tuflp_gpu.evaluation.backends.protocol import LOCKED, OPEN, Integers, States
from tuflp_gpu.evaluation.backends.relaxation import (
    NO_BOUND,
    NORM_UNIT,
    ROUNDING_UNITS,
    Parts,
)
from tuflp_gpu.instance import chooses_suppliers
from tuflp_gpu.model.costs import costs_of
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import report_work
from tuflp_gpu.support.memory import CHUNK, slices

_DEEPEST_SUM = 2**61  # slacks that add up to further below 0 than this could overflow
_FADED_SQUARE = 1e-20
_LEAST_NORM = 1024


class _Bids(NamedTuple):
    """Routes that, with their multipliers, are below their users' prices, and by how much."""

    users: Indices
    sites1: Indices
    sites2: Indices
    amounts: Floats

    def only(self, kept: Bits) -> _Bids:
        return _Bids(self.users[kept], self.sites1[kept], self.sites2[kept], self.amounts[kept])


def take_step(
    data: KernelData, state: States, parts: Parts, ledger: Any, ascent: Any, fixed: Integers
) -> None:
    """One step of one node, which changes its ``parts`` and its ``ledger`` in place."""
    centre, direction, usage, best_slack = parts
    n1 = data.instance.n1
    pace = np.maximum(data.instance.demand * ascent["unit_pace"], ascent["least_pace"])
    trial = np.clip(centre + (ledger["length"] * pace)[:, None] * direction, 0, ascent["cap"])
    decided = _decided_columns(data, state)
    trial[:, decided] = 0

    bids = _bids(data, state, ascent, trial)
    slack = fixed - _loads(data, bids, trial)
    chosen = _choose_sites(state, slack, n1, ascent)
    bound = _bound(trial[:, 0], slack, chosen)

    is_first = ledger["steps"] == 0
    ledger["accepted"] = is_first or bound > ledger["bound"]
    if ledger["accepted"]:
        ledger["bound"] = bound
        best_slack[:] = slack
        centre[:] = trial

    mix = 1.0 if is_first else ascent["mix"]
    usage[:] = (1 - mix) * usage + mix * chosen
    _mix_in_subgradient(data, direction, bids, chosen, mix)
    direction[:, decided] = 0
    direction[direction * direction <= _FADED_SQUARE] = 0
    _set_step_length(ledger, ascent, _squared_norm(centre, direction, pace))


def _decided_columns(data: KernelData, state: States) -> Indices:
    """The multipliers that stay at 0, as the node has fixed their level-2 sites."""
    if not chooses_suppliers(data.instance):
        return np.arange(0)
    return 1 + np.flatnonzero(state[data.instance.n1 :] & LOCKED)


def _bids(data: KernelData, state: States, ascent: Any, trial: Floats) -> _Bids:
    """All users' bids at the trial multipliers, for the sites that are not fixed as closed."""
    n1 = data.instance.n1
    is_closed = state == LOCKED
    on_level2 = trial[:, 1:] if chooses_suppliers(data.instance) else 0 * trial
    multipliers = np.where(is_closed[n1:], np.inf, on_level2)
    none = _Bids(np.arange(0), np.arange(0), np.arange(0), np.empty(0))
    chunks = _chunks_of_bids(data, ascent, ~is_closed[:n1], trial[:, 0], multipliers)
    bids = _Bids(*(np.concatenate(column) for column in zip(none, *chunks, strict=True)))
    if ascent["one_supplier"]:
        return bids.only(bids.sites2 == _suppliers(data, bids)[bids.sites1])
    return bids


def _chunks_of_bids(
    data: KernelData, ascent: Any, usable: Bits, prices: Floats, multipliers: Floats
) -> Iterator[_Bids]:
    """Unless sites have one supplier, a user bids only by its best route through each."""
    n2 = data.instance.n2
    stored, shape = costs_of(data.instance), cost_rows(data)
    rates = data.instance.demand * ascent["scale"]
    for some in stored.chunks():
        report_work()
        rows = stored.rows(some)
        lowest = (shape.lowest_via_level1(rows) - data.floors[some, None]) * rates[some, None]
        near_users, near_sites = np.nonzero((lowest < prices[some, None]) & usable)
        for part in slices(len(near_users), CHUNK // n2):
            users = near_users[part] + some.start
            sites1 = near_sites[part]
            costs, sites2 = shape.onward(rows[near_users[part], sites1], sites1)
            costs = (costs - data.floors[users, None]) * rates[users, None]
            costs = np.fmin(costs + multipliers[users[:, None], sites2], np.inf)
            is_bid = costs < prices[users, None]
            if not ascent["one_supplier"]:
                is_bid &= np.arange(n2) == costs.argmin(axis=1)[:, None]
            near, ranks = np.nonzero(is_bid)
            amounts = prices[users[near]] - costs[near, ranks]
            yield _Bids(users[near], sites1[near], sites2[near, ranks].astype(np.intp), amounts)


def _suppliers(data: KernelData, bids: _Bids) -> Indices:
    """For each level-1 site, the level-2 site through which most is bid."""
    loads = np.zeros((data.instance.n1, data.instance.n2), dtype=np.int64)
    np.add.at(loads, (bids.sites1, bids.sites2), bids.amounts.astype(np.int64))
    return np.asarray(loads.argmax(axis=1))


def _loads(data: KernelData, bids: _Bids, trial: Floats) -> Integers:
    """What all users would pay towards each site: bids on level 1, and multipliers on level 2."""
    n1 = data.instance.n1
    loads = np.zeros(n1 + data.instance.n2, dtype=np.int64)
    np.add.at(loads, bids.sites1, bids.amounts.astype(np.int64))
    if chooses_suppliers(data.instance):
        loads[n1:] = trial[:, 1:].astype(np.int64).sum(axis=0)
    return loads


def _choose_sites(state: States, slack: Integers, n1: int, ascent: Any) -> Bits:
    """Those fixed as open, and the free ones of negative slack, or as near as the counts allow."""
    chosen = (state & OPEN).astype(np.bool_)
    for level, sites in enumerate(np.split(np.arange(len(state)), [n1])):
        free = sites[state[sites] & LOCKED == 0]
        already = chosen[sites].sum()
        wanted = max((slack[free] < 0).sum(), ascent["fewest"][level] - already)
        wanted = min(wanted, ascent["most"][level] - already)
        chosen[free[np.argsort(slack[free], kind="stable")[:wanted]]] = True
    return chosen


def _bound(prices: Floats, slack: Integers, chosen: Bits) -> int:
    bound = (prices.astype(np.int64) - ROUNDING_UNITS).sum() + slack[chosen].sum()
    may_have_overflowed = (slack < -(_DEEPEST_SUM // len(slack))).any()
    return NO_BOUND if may_have_overflowed else int(bound)


def _mix_in_subgradient(
    data: KernelData, direction: Floats, bids: _Bids, chosen: Bits, mix: float
) -> None:
    """A price rises if its user takes no route, and falls if it takes several. A level-2 multiplier
    rises with each route that the user takes through its site, and falls if that is chosen."""
    is_taken = chosen[bids.sites1]
    users = bids.users[is_taken]
    direction *= 1 - mix
    direction[:, 0] += mix
    np.subtract.at(direction[:, 0], users, mix)
    if chooses_suppliers(data.instance):
        direction[:, 1:] -= mix * chosen[data.instance.n1 :]
        np.add.at(direction, (users, 1 + bids.sites2[is_taken]), mix)


def _squared_norm(centre: Floats, direction: Floats, pace: Floats) -> int:
    """Of the direction, in NORM_UNITs. A multiplier that is held at 0 takes no part."""
    can_move = (centre > 0) | (direction > 0)
    squares = np.where(can_move, direction * direction * NORM_UNIT, 0)
    return int((squares.astype(np.int64).sum(axis=1) * pace).astype(np.int64).sum())


def _set_step_length(ledger: Any, ascent: Any, norm: int) -> None:
    """The next step aims at the target: more boldly after a success, less after some failures."""
    ledger["misses"] = 0 if ledger["accepted"] else ledger["misses"] + 1
    if ledger["accepted"]:
        ledger["rate"] = min(ledger["rate"] * ascent["growth"], ascent["most_rate"])
    elif ledger["misses"] >= ascent["patience"]:
        ledger["misses"] = 0
        ledger["rate"] *= ascent["shrinkage"]
    gap = min(float(ascent["target"] - ledger["bound"]), ascent["cap"])
    ledger["length"] = ledger["rate"] * gap * NORM_UNIT / float(max(norm, _LEAST_NORM))
    ledger["finished"] = ledger["bound"] >= ascent["cutoff"]
    ledger["steps"] += 1
