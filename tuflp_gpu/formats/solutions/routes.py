"""Routes that a file lists by their ids, checked against an instance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import Instance, has_level2
from tuflp_gpu.model.loads import user_demand
from tuflp_gpu.model.shipments import UNSERVED, Shipments
from tuflp_gpu.model.solution import long_names, names, why_unknown
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.files import quoted
from tuflp_gpu.support.ids import loose_index, loosely

AMOUNT = 3  # the part of a route that follows its user (0) and its sites (1 and 2)


class ListedRoutes(NamedTuple):
    """``ids`` has a column for the users (0), level 1 and level 2; only a baseline may lack the
    first or the last. A route without sites is demand that is not served."""

    ids: Mapping[int, Sequence[object]]
    amounts: Callable[[], Floats]  # only read if some user has several routes
    fault: Callable[[int, int, str], InputError]  # for a route, a part of it, and a cause


class KnownIds:
    """Of an instance's users (level 0), or of a level's sites."""

    def __init__(self, instance: Instance, level: int) -> None:
        count = (instance.m, instance.n1, instance.n2)[level]
        self.names = list(map(str, names(instance, level, np.arange(count))))
        self._long_names = long_names(instance, level) or ()
        self._exact = {name: index for index, name in enumerate(self.names)}

    def find(self, id: object) -> int | None:
        """UNSERVED for an empty one, and None for one that is not known."""
        text = "" if id is None else str(id)
        if not text.strip():
            return UNSERVED
        return self._exact[text] if text in self._exact else self._loose.get(loosely(text))

    def find_by_id_or_name(self, text: object) -> int | None:
        """A name counts only if no other place has it."""
        found = self.find(text)
        return self._by_name.get(loosely(str(text))) if found is None else found

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return loose_index(self._long_names)

    @cached_property
    def _loose(self) -> dict[str, int]:
        return loose_index(self.names)


def shipments_of(listed: ListedRoutes, instance: Instance) -> Shipments:
    """A user with several routes is split by their amounts. Without a column for level 2, all
    have its first site."""
    users, (sites1, sites2) = _indices(listed, instance, 0), sites_in(listed, instance)
    if len(wrong := np.flatnonzero(users == UNSERVED)):
        raise listed.fault(int(wrong[0]), 0, "it has no user")
    amounts = np.ones(len(users))
    is_shared = (np.bincount(users)[users] > 1) & (user_demand(instance)[users] > 0)
    if is_shared.any():
        amounts[is_shared] = listed.amounts()[is_shared]
    if len(wrong := np.flatnonzero(~((amounts > 0) & (amounts < np.inf)))):
        cause = "a user with several routes needs a demand above 0 for each"
        raise listed.fault(int(wrong[0]), AMOUNT, cause)
    shares = amounts / np.bincount(users, amounts)[users]
    return Shipments.joined(Shipments(users, sites1, sites2, shares).where(sites1 != UNSERVED))


def names_level2(listed: ListedRoutes, instance: Instance) -> bool:
    return has_level2(instance) and 2 in listed.ids


def listed_sites(listed: ListedRoutes, instance: Instance, level: int) -> Indices:
    """Those in the level's column, which may have gaps."""
    sites = _indices(listed, instance, level)
    return np.unique(sites[sites != UNSERVED])


def sites_in(listed: ListedRoutes, instance: Instance) -> tuple[Indices, Indices]:
    """Each route's sites."""
    sites1 = _indices(listed, instance, 1)
    sites2 = (
        _indices(listed, instance, 2) if names_level2(listed, instance) else np.zeros_like(sites1)
    )
    if len(sites1) == 0:
        raise InputError("it holds no solution")
    if len(wrong := np.flatnonzero((sites2 == UNSERVED) & (sites1 != UNSERVED))):
        raise listed.fault(int(wrong[0]), 2, "it has no level2")
    return sites1, sites2


def _indices(listed: ListedRoutes, instance: Instance, level: int) -> Indices:
    found = list(map(KnownIds(instance, level).find_by_id_or_name, listed.ids[level]))
    if None in found:
        route = found.index(None)
        lacks = f"level {level} has no site" if level else "there is no user"
        id = quoted(str(listed.ids[level][route]))
        raise listed.fault(route, level, f"{lacks} {id}{why_unknown(instance, level)}")
    return np.array(found, dtype=np.intp)
