"""The problem's data, validated once and then immutable."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tuflp_gpu.assumptions import Assumption
from tuflp_gpu.errors import InputError
from tuflp_gpu.legs.distances import Distances
from tuflp_gpu.legs.first_leg import FirstLeg, Matrix
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.legs.spatial import SpatialLeg
from tuflp_gpu.support.arrays import (
    Floats,
    as_costs,
    as_numbers,
    check_array_shape,
    first_true,
    freeze,
)
from tuflp_gpu.support.checks import check_count, shown

# The fewest and the most sites of a level that may be open; None is no limit on that end.
SiteCount = tuple[int | None, int | None]
Names = tuple[str, ...] | None
CountLike = int | SiteCount | None

# By level. A sorted entry holds both of its sites in 32 bits, and kernels count users in 32.
MAX_SITES = {1: 1_048_575, 2: 65_535}
MAX_USERS = 1_000_000_000
STAND_IN = ""  # the id of a level-2 site that stands in for none


class _WholeWhenAskedFor:
    """An attribute that may be stored as a FirstLeg, and is read as its matrix."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, holder: object, owner: type | None = None) -> Any:
        stored = self if holder is None else vars(holder).get(self._name)
        return stored.array if isinstance(stored, FirstLeg) else stored

    def __set__(self, holder: object, value: object) -> None:
        vars(holder)[self._name] = None if value is self else value


@dataclass(frozen=True, eq=False)
class Labels:
    """What reports say of the data beside its costs. Only ``capacities`` and ``demand`` can
    change a solution, where a solve asks for that.

    Attributes
    ----------
    ids, positions, names
        Each for (users, level 1, level 2). A position is (x, y), or (longitude, latitude) in
        degrees if ``geographic``. A level 2 whose one id is empty only stands in for none.
    capacities, unit_costs
        For each of the ``n1 + n2`` sites: what its load is held against, or ``inf``; and the part
        of its routes' costs per unit that is handling at the site.
    distances, distance_unit
        ``(m, n1)``, where they are not those between the positions. If they came as a list of
        lanes, the array is made when it is asked for.
    demand
        The users' own, where costs are dense and so already include it.
    warnings
        From reading the tables.
    assumptions
        What that reading took for granted, the weightiest first. Each has a ``text``, and the
        other readings as ``answers``.
    existing
        For each site, whether it is in use today. Those are the baseline of a report.
    """

    ids: tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]
    positions: tuple[Floats, Floats, Floats] | None = None
    geographic: bool = False
    names: tuple[Names, Names, Names] | None = None
    capacities: Floats | None = None
    unit_costs: Floats | None = None
    distances: Floats | None = field(default=_WholeWhenAskedFor(), repr=False)  # type: ignore[assignment]
    demand: Floats | None = None
    warnings: tuple[str, ...] = ()
    existing: NDArray[np.bool_] | None = None
    distance_unit: str = ""
    assumptions: tuple[Assumption, ...] = ()
    # For the users and each level: whether its table has rows that the reading did not keep.
    _is_filtered: tuple[bool, ...] = field(default=(False, False, False), repr=False)


class Loads(NamedTuple):
    """An instance's capacities, and the demands that load them; ``model/loads.py`` is the door.

    They come from its labels, or from a benchmark file, where a capacity may be NaN for "not
    given". A benchmark file's are not *active* until a solve asks for them.
    """

    capacities: Floats | None = None
    demand: Floats | None = None  # only where it is not the instance's own
    capacities_active: bool = True
    demand_active: bool = True

    @classmethod
    def of(cls, labels: Labels | None) -> Loads:
        return cls(labels.capacities, labels.demand) if labels else cls()


class Instance:
    """A two-level uncapacitated facility location problem.

    Parameters
    ----------
    fixed1, fixed2
        The cost of opening each site of level 1 (next to the users) and of level 2.
        ``inf`` marks a site that cannot be opened.
    cost
        ``(m, n1, n2)``: the cost of serving a user through a pair of sites; ``inf`` forbids it.
    labels
        Ids and positions, for reports.
    status
        For each of the ``n1 + n2`` sites: 1 if it must be open, -1 if it must be closed, else 0.
    sites1, sites2
        How many sites of the level may be open: a number, or ``(fewest, most)``.

    Notes
    -----
    Arrays are copied, unless they are read-only, C-ordered float64 already. That is how a
    memory-mapped array stays on disk.
    """

    fixed1: Floats
    fixed2: Floats
    cost: Floats | None
    cost1: Floats | None = _WholeWhenAskedFor()  # type: ignore[assignment]
    cost2: Floats | None
    demand: Floats
    labels: Labels | None
    status: NDArray[np.int8]
    _loads: Loads
    # The defaults are for pickles that are older than these.
    sites1: SiteCount | None = None
    sites2: SiteCount | None = None

    def __init__(
        self,
        fixed1: ArrayLike,
        fixed2: ArrayLike,
        cost: ArrayLike,
        *,
        labels: Labels | None = None,
        status: ArrayLike | None = None,
        sites1: CountLike = None,
        sites2: CountLike = None,
    ) -> None:
        self._set_sites(fixed1, fixed2)
        dense = as_costs("cost", cost, (None, self.n1, self.n2))
        self.__dict__.update(cost=dense, cost1=None, cost2=None)
        self._set_rest(len(dense), None, labels, status)
        self._set_counts(sites1, sites2)

    @classmethod
    def from_legs(
        cls,
        fixed1: ArrayLike,
        fixed2: ArrayLike,
        cost1: ArrayLike | Distances | Any,
        cost2: ArrayLike,
        demand: ArrayLike | None = None,
        *,
        labels: Labels | None = None,
        status: ArrayLike | None = None,
        sites1: CountLike = None,
        sites2: CountLike = None,
    ) -> Instance:
        """Build an instance whose routes cost ``demand[i] * (cost1[i, j1] + cost2[j1, j2])``.

        An ``inf`` leg forbids its routes, also for a user of zero demand.

        ``cost1`` is an array, a ``Distances``, or a ``scipy.sparse`` array in which no entry is
        a forbidden lane and a stored 0 is a free one. The last two stay as they are, and the
        attribute ``cost1`` makes the whole array only when it is asked for, if that fits.
        """
        self = cls.__new__(cls)
        self._set_sites(fixed1, fixed2)
        first = _checked_leg("cost1", cost1, (None, self.n1))
        second = as_costs("cost2", cost2, (self.n1, self.n2))
        self.__dict__.update(cost=None, cost1=first, cost2=second)
        self._set_rest(first.shape[0], demand, labels, status)
        self._set_counts(sites1, sites2)
        return self

    @property
    def m(self) -> int:
        """The number of users."""
        return len(self.demand)

    @property
    def n1(self) -> int:
        """The number of level-1 sites."""
        return len(self.fixed1)

    @property
    def n2(self) -> int:
        """The number of level-2 sites."""
        return len(self.fixed2)

    @property
    def levels(self) -> tuple[int, ...]:
        """(1, 2); or (1,), if level 2 is one free site that only stands in for none."""
        is_one_free_site = self.n2 == 1 and self.fixed2[0] == 0
        supplies_for_free = is_one_free_site and self.cost2 is not None and not self.cost2.any()
        is_nameless = self.labels is None or self.labels.ids[2] == (STAND_IN,)
        return (1,) if supplies_for_free and is_nameless else (1, 2)

    @property
    def named_levels(self) -> tuple[int, ...]:
        """The levels in JSON and CSV. Without ids, the stand-in has its index there too."""
        return self.levels if self.labels else (1, 2)

    def __repr__(self) -> str:
        shape = "legs" if self.cost is None else "dense"
        return f"<Instance: {self.m} users, {self.n1} + {self.n2} sites, {shape}>"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("an Instance is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("an Instance is immutable")

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state | {"_loads": _loads_in(state)}
        state.pop("_stated", None)
        for name, value in state.items():
            self.__dict__[name] = freeze(value) if isinstance(value, np.ndarray) else value

    def _set_sites(self, fixed1: ArrayLike, fixed2: ArrayLike) -> None:
        self.__dict__["fixed1"] = as_costs("fixed1", fixed1, (None,))
        if self.n1 > MAX_SITES[1]:
            raise InputError(f"fixed1 has {self.n1:,} sites; the limit is {MAX_SITES[1]:,}")
        self.__dict__["fixed2"] = as_costs("fixed2", fixed2, (None,))
        check_level2_size("fixed2", self.n1, self.n2)

    def _set_counts(self, sites1: CountLike, sites2: CountLike) -> None:
        self.__dict__.update(
            sites1=site_count("sites1", sites1), sites2=site_count("sites2", sites2)
        )

    def _set_rest(
        self, m: int, demand: ArrayLike | None, labels: Labels | None, status: ArrayLike | None
    ) -> None:
        if m > MAX_USERS:
            raise InputError(f"there are {m:,} users; the limit is {MAX_USERS:,}")
        weights = as_costs("demand", np.ones(m) if demand is None else demand, (m,))
        if (user := first_true((weights < 0) | np.isinf(weights))) is not None:
            raise InputError(f"demand[{user}] is {weights[user]}; it must be finite and 0 or more")
        n = self.n1 + self.n2
        marks = as_numbers("status", np.zeros(n) if status is None else status, (n,))
        if not ((marks == 0) | (np.abs(marks) == 1)).all():
            raise InputError("status must hold only 1 (open), -1 (closed) and 0 (free)")
        if labels is not None:
            labels = _checked_labels(labels, (m, self.n1, self.n2))
        self.__dict__.update(demand=weights, labels=labels, status=freeze(marks.astype(np.int8)))
        self.__dict__["_loads"] = Loads.of(labels)


def check_level2_size(name: str, n1: int, n2: int) -> None:
    """Its limit depends on level 1's size."""
    most = min(MAX_SITES[2], 1 << (32 - site_bits(n1)))
    if n2 > most:
        beside = f" beside {n1:,} on level 1" if most < MAX_SITES[2] else ""
        raise InputError(f"{name} has {n2:,} sites; the limit is {most:,}{beside}")


def site_bits(n1: int) -> int:
    """The bits that a level-1 site takes where it shares a word."""
    return max(16, n1.bit_length())


def first_leg(instance: Instance) -> FirstLeg:
    """Of an instance of legs, in the shape in which it was given."""
    return _as_leg(vars(instance)["cost1"])


def second_leg(instance: Instance) -> Floats:
    """Of an instance of legs."""
    assert instance.cost2 is not None
    return instance.cost2


def has_level2(instance: Instance) -> bool:
    """For a reader: False where level 2 only stands in for none."""
    return len(instance.levels) == 2


def chooses_suppliers(instance: Instance) -> bool:
    """For the search and the kernels: False where level 2 has one site, which is always open."""
    return instance.n2 > 1


def lane_lengths(labels: Labels) -> FirstLeg | None:
    """``labels.distances``, in the shape in which they were given."""
    return None if (stored := vars(labels).get("distances")) is None else _as_leg(stored)


def _as_leg(stored: Floats | FirstLeg) -> FirstLeg:
    return stored if isinstance(stored, FirstLeg) else Matrix(stored)


def _checked_leg(name: str, values: Any, shape: tuple[int | None, int]) -> Floats | FirstLeg:
    """What is stored for it: a matrix stays a plain array."""
    if isinstance(values, Distances):
        values = SpatialLeg.of(values)
    elif hasattr(values, "tocoo"):
        values = SparseLanes.from_scipy(name, values)
    if isinstance(values, Matrix) or not isinstance(values, FirstLeg):
        return as_costs(name, values.costs if isinstance(values, Matrix) else values, shape)
    check_array_shape(name, values.shape, shape)
    return values


def site_count(name: str, value: object) -> SiteCount | None:
    """Checked, from a number or from ``(fewest, most)``."""
    if value is None:
        return None
    if not isinstance(value, tuple | list):
        count = check_count(name, value, 1, MAX_SITES[1])
        return count, count
    if len(value) != 2:
        raise InputError(f"{name} is {shown(value)}; expected a number, or (fewest, most)")
    fewest = check_count(f"the fewest of {name}", value[0], 0, MAX_SITES[1])
    most = check_count(f"the most of {name}", value[1], 1)
    if fewest and most and fewest > most:
        raise InputError(f"{name} asks for {fewest:,} sites or more, but {most:,} at most")
    return fewest or None, most and min(most, MAX_SITES[1])


def with_counts(instance: Instance, sites1: CountLike, sites2: CountLike) -> Instance:
    """The same arrays, with the counts that are given in place of the instance's own."""
    changed = copy.copy(instance)
    changed._set_counts(
        instance.sites1 if sites1 is None else sites1, instance.sites2 if sites2 is None else sites2
    )
    return changed


def loads_of(instance: Instance) -> Loads:
    return instance._loads


def with_loads(instance: Instance, loads: Loads) -> Instance:
    changed = copy.copy(instance)
    vars(changed)["_loads"] = loads
    return changed


def _loads_in(state: dict[str, Any]) -> Loads:
    """From a pickle of any release. The oldest have only labels. Some have a benchmark file's
    loads as ``_stated``, and in ``_loads`` those of them that are active."""
    if "_stated" not in state:
        return state.get("_loads") or Loads.of(state["labels"])
    stated, active = state["_stated"], state.get("_loads", Loads())
    return Loads(
        stated.capacities,
        stated.demand,
        capacities_active=active.capacities is not None,
        demand_active=active.demand is not None,
    )


def check_instance(instance: object) -> None:
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance, not {type(instance).__name__}; see read()")


def assumptions_of(instance: Instance) -> tuple[Assumption, ...]:
    return instance.labels.assumptions if instance.labels else ()


def _checked_ids(name: str, ids: Iterable[object], count: int) -> tuple[str, ...]:
    texts = tuple(map(str, ids))
    if len(texts) != count:
        raise InputError(f"there are {len(texts)} ids for {count} {name}")
    if len(set(texts)) != count:
        repeated = Counter(texts).most_common(1)[0][0]
        raise InputError(f"the id {repeated!r} occurs more than once among the {name}")
    return texts


def _checked_names(names: Sequence[Names], counts: Sequence[int]) -> tuple[Names, ...]:
    texts = tuple(group and tuple(map(str, group)) for group in names)
    sizes = zip(texts, counts, strict=False)
    if len(texts) != 3 or any(group and len(group) != count for group, count in sizes):
        raise InputError("names need three parts, each None or with a name for each id")
    return texts


def _checked_labels(labels: Labels, counts: tuple[int, int, int]) -> Labels:
    """With ids as text and arrays as an Instance keeps them. ``counts`` are m, n1 and n2."""
    names = ("users", "level-1 sites", "level-2 sites")
    if len(labels.ids) != 3 or (labels.positions is not None and len(labels.positions) != 3):
        raise InputError("labels need three parts: for the users, level 1 and level 2")
    users, ids1, ids2 = map(_checked_ids, names, labels.ids, counts)
    checked: dict[str, Any] = {"ids": (users, ids1, ids2), "warnings": tuple(labels.warnings)}
    checked["assumptions"] = tuple(labels.assumptions)
    if not all(isinstance(assumption, Assumption) for assumption in labels.assumptions):
        raise InputError("labels.assumptions are made by reading tables")
    if labels.positions is not None:
        checked["positions"] = tuple(
            as_numbers(f"the positions of the {name}", positions, (count, 2))
            for name, positions, count in zip(names, labels.positions, counts, strict=True)
        )
    if labels.names is not None:
        checked["names"] = _checked_names(labels.names, counts)
    m, sites = counts[0], (counts[1] + counts[2],)
    lengths = vars(labels).get("distances")
    checked["distances"] = (
        None if lengths is None else _checked_leg("labels.distances", lengths, counts[:2])
    )
    shapes = {"capacities": sites, "unit_costs": sites, "demand": (m,)}
    for name, shape in shapes.items():
        if (values := getattr(labels, name)) is not None:
            checked[name] = as_costs(f"labels.{name}", values, shape)
    if labels.existing is not None:
        checked["existing"] = freeze(as_numbers("labels.existing", labels.existing, sites) != 0)
    return replace(labels, **checked, geographic=labels.geographic and "positions" in checked)
