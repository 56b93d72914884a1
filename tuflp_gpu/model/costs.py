"""Reads an instance's costs, in any shape, without building all of its routes.

A *unit* cost is a route's cost per unit of demand; a dense instance's demands are all 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from tuflp_gpu.instance import Instance, first_leg
from tuflp_gpu.legs.first_leg import Matrix
from tuflp_gpu.support.arrays import Floats, Indices, finite_max, is_whole
from tuflp_gpu.support.memory import CHUNK, row_chunks


def stored_rows(instance: Instance) -> Floats:
    """The array that has a row per user, ``cost`` or ``cost1``; empty if there is no such array."""
    if instance.cost is not None:
        return instance.cost
    return leg.costs if isinstance(leg := first_leg(instance), Matrix) else np.empty((0, 1))


def row_size(instance: Instance) -> int:
    return instance.n1 if instance.cost is None else instance.n1 * instance.n2


def user_rows(instance: Instance, users: slice | Indices) -> Floats:
    """These users' rows of ``cost``, or of ``cost1`` whatever its shape."""
    return first_leg(instance).rows(users) if instance.cost is None else instance.cost[users]


def user_chunks(instance: Instance, elements: int = CHUNK) -> Iterator[slice]:
    """Slices of users whose rows have about so many elements."""
    if instance.cost is None:
        return first_leg(instance).chunks(elements)
    return row_chunks(instance.cost, elements)


def fixed_costs(instance: Instance) -> Floats:
    return np.concatenate([instance.fixed1, instance.fixed2])


def unit_costs(instance: Instance, users: Any, sites1: Any, sites2: Any) -> Floats:
    """The unit costs of the routes that three broadcastable index arrays name."""
    if instance.cost2 is None:
        return np.asarray(stored_rows(instance)[users, sites1, sites2])
    with np.errstate(over="ignore"):
        return np.asarray(first_leg(instance).at(users, sites1) + instance.cost2[sites1, sites2])


def unit_block(instance: Instance, users: slice | Indices) -> Floats:
    """All unit costs of a few users, ``(users, n1, n2)``."""
    if instance.cost2 is None:
        return user_rows(instance, users)
    with np.errstate(over="ignore"):
        return user_rows(instance, users)[:, :, None] + instance.cost2


def block_chunks(instance: Instance) -> Iterator[slice]:
    """Slices of users whose ``unit_block`` is about one chunk."""
    return user_chunks(instance, CHUNK * row_size(instance) // (instance.n1 * instance.n2))


def weighted(demand: Floats, unit: Floats) -> Floats:
    """``demand * unit``, where a forbidden route stays forbidden at zero demand."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(unit == np.inf, np.inf, demand * unit)


def cheapest_units(instance: Instance) -> Floats:
    """Each user's cheapest unit cost, with every site open."""
    if instance.cost2 is not None:
        return first_leg(instance).cheapest(instance.cost2.min(axis=1)).costs
    return np.concatenate([rows.min(axis=1) for rows in _dense_rows(instance)])


def dearest_units(instance: Instance) -> tuple[Floats, bool]:
    """An upper bound on each user's finite unit costs, and whether any route may be forbidden."""
    if instance.cost2 is None:
        parts = list(map(finite_max, _dense_rows(instance)))
        return np.concatenate([own for own, _ in parts]), any(gaps for _, gaps in parts)
    (first, gaps1), (second, gaps2) = first_leg(instance).dearest(), finite_max(instance.cost2)
    with np.errstate(over="ignore"):
        return first + second.max(), gaps1 or gaps2


def has_whole_costs(instance: Instance) -> bool:
    """True only if every route's cost is a whole number."""
    if instance.cost2 is None:
        return is_whole(stored_rows(instance))
    return is_whole(instance.demand) and is_whole(instance.cost2) and first_leg(instance).is_whole()


def _dense_rows(instance: Instance) -> Iterator[Floats]:
    for users in user_chunks(instance):
        yield user_rows(instance, users).reshape(users.stop - users.start, -1)
