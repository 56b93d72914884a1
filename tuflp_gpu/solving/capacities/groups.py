"""Merges the users who rank the sites in question alike, so that HiGHS can choose among those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.capacities.network import Network, priced
from tuflp_gpu.support.arrays import Floats, Indices

_MOST_GROUPS = 400
# How many of its best options a group shares: if one of the first two is in question, and if not.
_DEPTHS = ((4, 2), (3, 2), (2, 2), (3, 1), (2, 1))


def grouped(network: Network, prices: Floats, free: Bits) -> tuple[Network, Indices]:
    """``prices`` are ``inf`` for the options that are out of the question. Also each user's
    group."""
    options = np.flatnonzero(prices < np.inf)
    costs = priced(network, np.arange(network.m), prices)[:, options]
    ranks = np.argsort(costs, axis=1, kind="stable")[:, :4]
    touched = free[options[ranks[:, :2]] // network.across].any(axis=1)
    for near, far in _DEPTHS:
        owners = np.zeros(network.m, dtype=np.intp)
        for depth, column in enumerate(ranks.T[:near]):
            owners = _refined(owners, np.where(touched | (depth < far), 1 + column, 0))
        if owners.max() < _MOST_GROUPS:
            break
    order = np.argsort(owners, kind="stable")
    sums = np.full((owners.max() + 1, len(prices)), np.inf)
    firsts = np.searchsorted(owners[order], np.arange(len(sums)))
    sums[:, options] = np.add.reduceat(network.costs[np.ix_(order, options)], firsts)
    return replace(
        network, demand=np.add.reduceat(network.demand[order], firsts), costs=sums
    ), owners


def _refined(owners: Indices, keys: Indices) -> Indices:
    return np.unique(owners * (keys.max() + 1) + keys, return_inverse=True)[1]
