"""The last step of either relaxation: which sites to open, given what each would add."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.capacities.network import Network
from tuflp_gpu.support.arrays import Floats, Indices

# How many items a knapsack tries flipping: to steer by, and for a bound.
FEW_FLIPS, MANY_FLIPS = 24, 500
_STATES_A_FLIP = 40


class Choice(NamedTuple):
    """Of one level's sites. No allowed choice adds less than ``bound``."""

    bits: Bits
    bound: float
    rent: float = 0.0  # what a unit of capacity is worth, if the demand forced sites open


def within_count(network: Network, number: int, slacks: Floats) -> Choice:
    """The sites of level ``number`` (from 0) that gain, as far as its count allows."""
    level = network.levels[number]
    keys = np.where(network.usable[level], slacks, np.inf)
    keys[network.must_open[level]] = -np.inf
    count = np.clip(np.count_nonzero(keys < 0), *network.counts[number])
    bits = np.zeros(len(keys), dtype=np.bool_)
    bits[np.argsort(keys, kind="stable")[:count]] = True
    return Choice(bits, float(slacks[bits].sum()))


def holding_demand(network: Network, number: int, slacks: Floats, flips: int) -> Choice:
    """Every plan keeps to the count, and opens enough capacity. This does the dearer of the two."""
    counted, level = within_count(network, number, slacks), network.levels[number]
    room, demand = network.most_loads[level], float(network.demand.sum()) - network.noise
    bits = network.must_open[level] | (network.usable[level] & (slacks <= 0))
    needed = demand - room[bits].sum()
    others = np.flatnonzero(network.usable[level] & ~bits & (room > 0))
    if room[counted.bits].sum() >= demand or needed <= 0 or len(others) == 0:
        return counted
    cover = _cheapest_cover(slacks[others], np.minimum(room[others], needed), needed, flips)
    bound = float(slacks[bits].sum()) + cover.bound
    bits[others] = cover.bits
    return Choice(bits, bound, cover.rent) if bound > counted.bound else counted


def _cheapest_cover(costs: Floats, sizes: Floats, needed: float, flips: int) -> Choice:
    """A knapsack: the cheapest items whose sizes reach ``needed``.

    It starts from the items that the linear relaxation takes whole, and tries flipping one after
    another, those with the least reduced cost first. A *state* is one set of flips.
    """
    order = np.argsort(costs / sizes, kind="stable")
    last = min(int(np.searchsorted(np.cumsum(sizes[order]), needed)), len(order) - 1)
    rent = float(costs[order[last]] / sizes[order[last]])
    taken = np.zeros(len(costs), dtype=np.bool_)
    taken[order[:last]] = True
    losses = np.abs(costs - rent * sizes)
    losses[order[last]] = -1  # it comes first, and alone completes the cover
    items, signs = np.argsort(losses, kind="stable"), np.where(taken, -1, 1)

    cost, surplus = np.array([costs[taken].sum()]), np.array([sizes[taken].sum() - needed])
    flipped = np.zeros((1, min(flips, len(items))), dtype=np.bool_)
    best, best_flips, bound = float(cost[0] + costs[items[0]]), np.zeros(1, np.intp), math.inf
    for place, item in enumerate(items.tolist()):
        least = cost - rent * surplus + max(losses[item], 0)  # with this flip or any later one
        hopeful = np.flatnonzero(least < best)
        if place == flips or not 0 < len(hopeful) <= _STATES_A_FLIP * flips:
            bound = float(least.min())
            break
        cost = np.concatenate([cost[hopeful], cost[hopeful] + signs[item] * costs[item]])
        surplus = np.concatenate([surplus[hopeful], surplus[hopeful] + signs[item] * sizes[item]])
        kept = _undominated(cost, surplus)
        cost, surplus, flipped = cost[kept], surplus[kept], flipped[hopeful[kept % len(hopeful)]]
        flipped[:, place] = kept >= len(hopeful)
        covering = int(np.searchsorted(surplus, 0))
        if covering < len(cost) and cost[covering] < best:
            best, best_flips = float(cost[covering]), np.flatnonzero(flipped[covering])
    taken[items[best_flips]] ^= True
    return Choice(taken, min(best, bound), rent)


def _undominated(cost: Floats, surplus: Floats) -> Indices:
    """The states that hold more than every cheaper one, from the cheapest."""
    order = np.argsort(cost, kind="stable")
    most = np.maximum.accumulate(surplus[order])
    return np.asarray(order[np.append(True, most[1:] > most[:-1])])
