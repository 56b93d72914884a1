"""Reads an instance's costs, dense or legs, without building all of its routes.

A *unit* cost is a route's cost per unit of demand; a dense instance's demands are all 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.instance import Floats, Instance
from tuflp_gpu.support.memory import CHUNK, row_chunks

Indices = NDArray[np.intp]


def user_costs(instance: Instance) -> Floats:
    """The array that has a row per user: ``cost``, or ``cost1``."""
    rows = instance.cost1 if instance.cost is None else instance.cost
    assert rows is not None
    return rows


def fixed_costs(instance: Instance) -> Floats:
    return np.concatenate([instance.fixed1, instance.fixed2])


def unit_costs(instance: Instance, users: Any, sites1: Any, sites2: Any) -> Floats:
    """The unit costs of the routes that three broadcastable index arrays name."""
    if instance.cost2 is None:
        return np.asarray(user_costs(instance)[users, sites1, sites2])
    with np.errstate(over="ignore"):
        return np.asarray(user_costs(instance)[users, sites1] + instance.cost2[sites1, sites2])


def unit_block(instance: Instance, users: slice | Indices) -> Floats:
    """All unit costs of a few users, ``(users, n1, n2)``."""
    if instance.cost2 is None:
        return user_costs(instance)[users]
    with np.errstate(over="ignore"):
        return user_costs(instance)[users, :, None] + instance.cost2


def block_chunks(instance: Instance) -> Iterator[slice]:
    """Slices of users whose ``unit_block`` is about one chunk."""
    rows = user_costs(instance)
    return row_chunks(rows, CHUNK * rows[0].size // (instance.n1 * instance.n2))


def weighted(demand: Floats, unit: Floats) -> Floats:
    """``demand * unit``, where a forbidden route stays forbidden at zero demand."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(unit == np.inf, np.inf, demand * unit)


def cheapest_units(instance: Instance) -> Floats:
    """Each user's cheapest unit cost, with every site open."""
    rows = user_costs(instance)
    lowest = 0.0 if instance.cost2 is None else instance.cost2.min(axis=1)
    cheapest = np.empty(instance.m)
    with np.errstate(over="ignore"):
        for users in row_chunks(rows):
            block = rows[users].reshape(users.stop - users.start, -1)
            cheapest[users] = (block if instance.cost2 is None else block + lowest).min(axis=1)
    return cheapest


def dearest_units(instance: Instance) -> tuple[Floats, bool]:
    """An upper bound on each user's finite unit costs, and whether any route is forbidden."""
    forbidden = False

    def finite_max(block: Floats) -> Floats:
        nonlocal forbidden
        highest: Floats = block.max(axis=1)
        if np.isinf(highest).any():
            forbidden = True
            highest = np.where(np.isinf(block), -np.inf, block).max(axis=1)
        return highest

    rows = user_costs(instance)
    dearest = np.concatenate(
        [
            finite_max(rows[users].reshape(users.stop - users.start, -1))
            for users in row_chunks(rows)
        ]
    )
    if instance.cost2 is not None:
        with np.errstate(over="ignore"):
            dearest += finite_max(instance.cost2).max()
    return dearest, forbidden
