"""Smaller instances that stand in for one with very many users."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.instance import Instance, freeze
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.costs import user_costs
from tuflp_gpu.support import memory

_SHRINK, _FEWEST_USERS = 8, 750


def sample_sizes(instance: Instance) -> list[int]:
    """Ascending. Dense prices are unrelated from user to user, so samples of them tell little."""
    sizes: list[int] = []
    size = instance.m // _SHRINK
    while size >= _FEWEST_USERS and instance.cost is None and instance.demand.any():
        if size * user_costs(instance)[0].nbytes < memory.available() // 4:
            sizes.insert(0, size)
        size //= _SHRINK
    return sizes


def sample(constraints: Constraints, size: int, random: np.random.Generator) -> Constraints:
    """Users at even steps of demand, after grouping those that like the same site."""
    instance = constraints.instance
    assert instance.cost1 is not None and instance.cost2 is not None
    order = np.argsort(constraints.lone_routes[:, 0], kind="stable")
    reached = np.cumsum(instance.demand[order])
    share = reached[-1] / size
    picks = np.searchsorted(reached[:-1], (random.random() + np.arange(size)) * share, side="right")
    users, repeats = np.unique(order[picks], return_counts=True)
    cost1 = np.empty((len(users), instance.n1))
    for some in memory.row_chunks(cost1):
        cost1[some] = instance.cost1[users[some]]
        memory.release_pages(instance.cost1)
    smaller = Instance.from_legs(
        instance.fixed1, instance.fixed2, freeze(cost1), instance.cost2, repeats * share
    )
    return Constraints(smaller, constraints.status)
