"""A rent on each capacity, which leaves an uncapacitated instance whose bounds hold here too.

The volume algorithm estimates the rents, on a sample of the users and their cheapest options. It
relaxes each user's need to be served (a price), its need of an open level-2 site (a toll for each),
and the capacities (the rents). No bound is taken from it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance, first_leg
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.capacities.network import Network, priced
from tuflp_gpu.support.arrays import Floats, Indices

_MOST_USERS, _MOST_ROUTES, _FEWEST_LANES = 2500, 600_000, 12
_STEPS, _REFRESH = 1500, 100
_MEMORY, _PATIENCE, _LEAST_STEP = 0.08, 15, 1e-3


class Estimate(NamedTuple):
    rents: Floats
    usage: Floats  # how often each site was open
    slacks: Floats  # what opening it adds to the relaxation


def rented(instance: Instance, network: Network, rents: Floats, status: Indices) -> Instance:
    """Each unit pays its sites' rents, and each open site is paid the rent of its whole
    capacity."""
    n1, fixed = network.n1, network.fixed - rents * network.capacities
    status = np.where(network.usable, status, -1)
    if network.trunk is not None:
        trunk = network.trunk + np.add.outer(rents[:n1], rents[n1:])
        return Instance.from_legs(
            fixed[:n1], fixed[n1:], first_leg(instance), trunk, instance.demand, status=status
        )
    costs = priced(network, np.arange(network.m), np.add.outer(rents[:n1], rents[n1:]).ravel())
    if network.n2 > 1:
        return Instance(fixed[:n1], fixed[n1:], costs.reshape(network.m, n1, -1), status=status)
    return Instance.from_legs(fixed[:n1], fixed[n1:], costs, np.zeros((n1, 1)), status=status)


class _Relaxation:
    """Its variables are the prices, the tolls and the rents, in one array."""

    def __init__(self, network: Network, random: np.random.Generator) -> None:
        self._network, demand = network, network.demand
        self._users = np.arange(network.m)
        if network.m > _MOST_USERS:
            chances = demand + 1e-9 * (demand.mean() or 1)
            picks = np.searchsorted(
                np.cumsum(chances),
                (np.arange(_MOST_USERS) + random.random()) * chances.sum() / _MOST_USERS,
            )
            self._users, times = np.unique(picks.clip(max=network.m - 1), return_counts=True)
        self._weights = (
            np.ones(network.m)
            if network.m <= _MOST_USERS
            else times * chances.sum() / _MOST_USERS / chances[self._users]
        )
        self._sizes = demand[self._users] * self._weights
        m, n2 = len(self._users), network.n2
        self._lanes = min(network.n1, max(_FEWEST_LANES, _MOST_ROUTES // (m * n2)))
        self._limited = network.capacities < demand.sum()
        scales = self._sizes + 0.01 * (self._sizes.mean() or 1)
        rent_scales = self._limited / np.maximum(network.capacities, scales.mean())
        self.metric = np.concatenate([scales, np.tile(scales, n2) * (n2 > 1), rent_scales])
        self.floor = np.concatenate([np.full(m, -np.inf), np.zeros(m * n2 + len(rent_scales))])

    def parts(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        m, n2 = len(self._users), self._network.n2
        return point[:m], point[m : m + m * n2].reshape(n2, m), point[m + m * n2 :]

    def choose_lanes(self, rents: Floats) -> Floats:
        """Returns each user's cheapest cost."""
        network, users = self._network, self._users
        costs = priced(network, users, network.option_prices(rents, network.usable)).reshape(
            len(users), network.n1, -1
        )
        self._sites = np.argsort(costs.min(axis=2), axis=1, kind="stable")[:, : self._lanes]
        own = network.costs[users].reshape(costs.shape)[np.arange(len(users))[:, None], self._sites]
        with np.errstate(invalid="ignore"):
            if network.trunk is not None:
                own = own + network.demand[users, None, None] * network.trunk[self._sites]
            usable = network.usable[self._sites, None] & network.usable[network.n1 :]
            own = np.where(usable, np.fmin(own * self._weights[:, None, None], np.inf), np.inf)
        self._costs = np.ascontiguousarray(own.transpose(2, 0, 1))
        return np.asarray(costs.min(axis=(1, 2)) * self._weights)

    def solve(self, point: Floats) -> tuple[float, Floats, Bits, Floats]:
        """The value, a subgradient, the open sites and their slacks."""
        network, sizes, sites, (prices, tolls, rents) = (
            self._network,
            self._sizes,
            self._sites,
            self.parts(point),
        )
        n1, (n2, m) = network.n1, tolls.shape
        onward = tolls + np.outer(rents[n1:], sizes)
        margins = self._costs[0] + onward[0, :, None]
        for k in range(1, n2):
            np.minimum(margins, self._costs[k] + onward[k, :, None], out=margins)
        margins += rents[sites] * sizes[:, None] - prices[:, None]
        users, lanes = np.nonzero(margins < 0)
        slacks = network.fixed - rents * network.capacities
        slacks += np.concatenate(
            [np.bincount(sites[users, lanes], margins[users, lanes], n1), -tolls.sum(axis=1)]
        )
        bits = self._open(slacks)
        taken = bits[sites[users, lanes]]
        users, lanes = users[taken], lanes[taken]
        suppliers = (self._costs[:, users, lanes] + onward[:, users]).argmin(axis=0)
        loads = np.concatenate(
            [
                np.bincount(sites[users, lanes], sizes[users], n1),
                np.bincount(suppliers, sizes[users], n2),
            ]
        )
        needs = np.bincount(suppliers * m + users, minlength=n2 * m) - np.repeat(bits[n1:], m)
        slope = np.concatenate(
            [1 - np.bincount(users, minlength=m), needs, loads - network.capacities * bits]
        )
        return float(prices.sum() + slacks[bits].sum()), slope, bits, slacks

    def _open(self, slacks: Floats) -> Bits:
        network = self._network
        keys = np.where(network.must_open, -np.inf, np.where(network.usable, slacks, np.inf))
        bits = np.zeros(len(keys), dtype=np.bool_)
        for level, count in zip(network.levels, network.counts.tolist(), strict=True):
            bits[level][
                np.argsort(keys[level], kind="stable")[: np.clip((keys[level] < 0).sum(), *count)]
            ] = True
        return bits


def estimate(
    network: Network, size: float, random: np.random.Generator, go_on: Callable[[], bool]
) -> Estimate:
    """``size`` is about what a plan costs."""
    relaxation = _Relaxation(network, random)
    metric, centre = relaxation.metric, np.zeros(len(relaxation.metric))
    prices, _, rents = relaxation.parts(centre)
    limited = (network.capacities < network.demand.sum()) & (network.capacities > 0)
    rents[limited] = 0.5 * np.maximum(network.fixed[limited], 0) / network.capacities[limited]
    prices[:] = relaxation.choose_lanes(rents)
    best, direction, bits, slacks = relaxation.solve(centre)
    usage, length, failures = bits.astype(np.float64), 0.5, 0
    for step in range(1, _STEPS):
        if step % _REFRESH == 0:
            relaxation.choose_lanes(relaxation.parts(centre)[2])
            best = relaxation.solve(centre)[0]
        way = np.where((centre <= relaxation.floor) & (direction < 0), 0, direction)
        if (norm := float((way * way * metric).sum())) == 0 or length < _LEAST_STEP or not go_on():
            break
        point = np.maximum(
            centre + length * 0.05 * max(size, abs(best)) / norm * metric * way, relaxation.floor
        )
        value, slope, bits, own = relaxation.solve(point)
        direction += _MEMORY * (slope - direction)
        usage += _MEMORY / 4 * (bits - usage)
        if value > best:
            length *= 1.1 if (slope * way * metric).sum() > 0 else 1
            centre, best, slacks, failures, length = point, value, own, 0, min(length, 2)
        elif (failures := failures + 1) % _PATIENCE == 0:
            length *= 0.66
    return Estimate(relaxation.parts(centre)[2].copy(), usage, slacks)
