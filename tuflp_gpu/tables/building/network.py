"""Puts an instance together. It reads every field, whatever faults the others have."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import Instance, Labels
from tuflp_gpu.legs.distances import Distances
from tuflp_gpu.legs.first_leg import Matrix
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices, freeze
from tuflp_gpu.support.files import FileError
from tuflp_gpu.support.logging import log
from tuflp_gpu.tables.building import labels
from tuflp_gpu.tables.building.lane_ends import LaneEnds
from tuflp_gpu.tables.building.lanes import Lanes
from tuflp_gpu.tables.building.ledger import Ledger
from tuflp_gpu.tables.building.legs import Leg, LegReader, warn_of_stranded
from tuflp_gpu.tables.building.places import Places
from tuflp_gpu.tables.cells.numbers import NumberFormats
from tuflp_gpu.tables.doubts import Doubts
from tuflp_gpu.tables.mapping.model import LANES, PLACES, Mapping, TableMap
from tuflp_gpu.tables.mapping.rows import Amend

T = TypeVar("T")


class _Sites(NamedTuple):
    """Of one level, or of both."""

    fixed_costs: Floats
    unit_costs: Floats
    capacities: Floats
    status: Floats
    existing: Bits


_STAND_IN = _Sites(np.zeros(1), np.zeros(1), np.full(1, np.inf), np.zeros(1), np.zeros(1, np.bool_))


class _Numbers(NamedTuple):
    """All that the tables hold. Where there are ``routes``, the legs are only stand-ins."""

    demand: Floats
    positions: list[Floats | None]  # of the users, and of each level that there is
    level1: _Sites
    level2: _Sites
    first: Leg
    second: Leg
    routes: Floats | None

    @property
    def sites(self) -> _Sites:
        return _Sites._make(map(np.concatenate, zip(self.level1, self.level2, strict=True)))

    def of_users(self, users: Indices) -> _Numbers:
        homes, *others = self.positions
        return self._replace(
            demand=self.demand[users],
            positions=[None if homes is None else homes[users], *others],
            first=self.first.of_users(users) if self.routes is None else self.first,
            routes=None if self.routes is None else self.routes[users],
        )


def build(
    mapping: Mapping, formats: NumberFormats, amend: Amend, notes: Callable[[], dict[str, Any]]
) -> Instance:
    """``notes`` gives the labels' warnings and assumptions, once all has been read."""
    reader = _Reader(mapping, formats)
    numbers, users = reader.read(), reader.places[0]
    reader.account_for_rows(amend)
    served = np.flatnonzero(users.states()[0] >= 0)
    if left_out := len(numbers.demand) - len(served):
        log.info("%s: %s users cannot be served, and are left out.", users.source, left_out)
        numbers = numbers.of_users(served)
    _warn_of_oddities(mapping, numbers, users)
    sites = numbers.sites
    described = Labels(
        **labels.names_and_positions(
            reader.places, numbers.positions, served if left_out else None
        ),
        capacities=sites.capacities if np.isfinite(sites.capacities).any() else None,
        unit_costs=sites.unit_costs if sites.unit_costs.any() else None,
        distances=numbers.first.distances,  # type: ignore[arg-type]
        demand=None if numbers.routes is None else numbers.demand,
        distance_unit=labels.distance_unit(mapping),
        existing=sites.existing if sites.existing.any() else None,
        _is_filtered=_filtered_levels(mapping, has_barred_users=left_out > 0),
        **notes(),
    )
    counts = {"sites1": mapping.settings.sites1, "sites2": mapping.settings.sites2}
    return _instance(numbers, labels=described, status=sites.status, **counts)


def _filtered_levels(mapping: Mapping, has_barred_users: bool) -> tuple[bool, ...]:
    users, *levels = (any(part.where for part in mapping.tables.get(name, ())) for name in PLACES)
    return (users or has_barred_users, *levels)


def _instance(numbers: _Numbers, **rest: Any) -> Instance:
    """The sites' costs per unit are added to the lanes, or the routes, that pass them."""
    level1, level2, routes = numbers.level1, numbers.level2, numbers.routes
    fixed = (level1.fixed_costs, level2.fixed_costs)
    if routes is None:
        cost1 = numbers.first.plus(level1.unit_costs)
        cost2 = numbers.second.plus(level2.unit_costs).array
        return Instance.from_legs(*fixed, cost1, cost2, numbers.demand, **rest)
    if level1.unit_costs.any() or level2.unit_costs.any():
        handling = np.add.outer(level1.unit_costs, level2.unit_costs)
        with np.errstate(invalid="ignore"):
            routes = routes + np.fmin(numbers.demand[:, None, None] * handling, np.inf)
    return Instance(*fixed, freeze(routes), **rest)


def _warn_of_oddities(mapping: Mapping, numbers: _Numbers, users: Places) -> None:
    settings, sites = mapping.settings, numbers.sites
    if not (settings.sites1 or settings.sites2 or sites.fixed_costs.any()):
        log.warning(
            "Every site is free, so each that is the best for some user will open. "
            "To choose among them, give %s, or a count such as --sites1 3.",
            "--fixed1 COST or --fixed2 COST" if "level2" in mapping.tables else "--fixed1 COST",
        )
    usable = (sites.status >= 0) & (sites.fixed_costs < np.inf)
    warn_of_stranded(numbers.first, numbers.second, usable)
    if numbers.routes is not None and users.part_with("demand"):
        log.warning("A route's cost is its user's whole cost, so it is not multiplied by demand.")


class _Reader:
    """Notes each fault, and goes on with a stand-in, so that one run shows them all."""

    def __init__(self, mapping: Mapping, formats: NumberFormats) -> None:
        self._mapping = mapping
        self._settings = mapping.settings
        self._formats = formats
        self._doubts = Doubts()
        self._all_lanes: list[Lanes] = []
        tables = [mapping.tables[name] for name in PLACES if name in mapping.tables]
        found = [self._try(partial(Places, parts, formats)) for parts in tables]
        self._doubts.raise_any()
        self.places = list(filter(None, found))

    def read(self) -> _Numbers:
        readers = [self._try(partial(self._leg_reader, leg)) for leg in (1, 2)]
        positions = self._positions(readers)
        users, *levels = self.places
        demand = self._try_or(users.demand, np.ones(len(users.ids)))
        self._try(users.states)
        level1 = self._sites(levels[0], 1)
        level2 = self._sites(levels[1], 2) if len(levels) > 1 else _STAND_IN
        legs = [Leg(Matrix(np.zeros((len(levels[0].ids), 1))))] * 2
        for index, reader in enumerate(readers):
            if reader:
                between = partial(self._between, index + 1, positions)
                legs[index] = self._try_or(partial(reader.read, demand, between), legs[index])
        routes = self._try(self._routes) if "routes" in self._mapping.tables else None
        self._doubts.raise_any()
        return _Numbers(demand, positions, level1, level2, legs[0], legs[1], routes)

    def account_for_rows(self, amend: Amend) -> None:
        ledger = Ledger(self._mapping, amend, self._doubts)
        for places in self.places:
            places.account(ledger)
        for lanes in self._all_lanes:
            lanes.account(ledger, self._all_lanes)
        ledger.close()

    def _try(self, read: Callable[[], T]) -> T | None:
        with self._doubts.noted():
            return read()
        return None

    def _try_or(self, read: Callable[[], T], stand_in: T) -> T:
        found = self._try(read)
        return stand_in if found is None else found

    def _positions(self, readers: list[LegReader | None]) -> list[Floats | None]:
        """They may have gaps, except at the ends of a leg whose costs are made from them."""
        needed = set()
        for near, reader in enumerate(readers):
            if reader and reader.needs_coordinates:
                needed |= {near, near + 1}
        return [
            self._try(partial(places.positions, level in needed))
            for level, places in enumerate(self.places)
        ]

    def _lanes(self, name: str) -> list[Lanes]:
        ends = [places for places in self.places if places.name in LANES[name]]
        found = []
        for part in self._mapping.tables.get(name, ()):
            lane_ends = LaneEnds(part, ends, self.places, self._holds_other_pairs(part))
            found.append(Lanes(part, lane_ends, self.places[0], self._formats))
        self._all_lanes += found
        return found

    def _holds_other_pairs(self, part: TableMap) -> bool:
        """One table may have the lanes of both legs, or the distances between all places."""
        is_square = part.is_matrix and part.table.text(0).is_in(part.table.header).all()
        return bool(is_square) or part.both_ways or len(self._mapping.legs_in(part.table)) > 1

    def _leg_reader(self, leg: int) -> LegReader | None:
        """None for a leg that the network does not have, which no flag may then speak of."""
        exists = leg < len(self.places)
        if exists and "routes" not in self._mapping.tables:
            return LegReader(leg, self._lanes(f"lanes{leg}"), self._settings)
        has_flag = any(self._settings.of(name, leg) is not None for name in ("rate", "max_lane"))
        if not exists and (has_flag or self._settings.of("fixed", leg) is not None):
            flags = "--rate2, --max-lane2 and --fixed2"
            raise InputError(f"{flags} are for level 2, but the tables have only level 1")
        if has_flag or f"lanes{leg}" in self._mapping.tables:
            raise InputError(
                f"lanes{leg}, --rate{leg} and --max-lane{leg} do not go with a table of routes"
            )
        return None

    def _between(self, leg: int, positions: list[Floats | None]) -> Distances:
        """The distances between the coordinates at a leg's ends."""
        near, far = self.places[leg - 1 : leg + 1]
        for places in (near, far):
            if not places.axes:
                raise FileError(places.source, self._why_no_distances(leg))
        if near.axes != far.axes:
            cause = f"it has {'/'.join(far.axes)}, but {near.source} has {'/'.join(near.axes)}"
            raise FileError(far.source, cause)
        here, there = positions[leg - 1 : leg + 1]
        if here is None or there is None:
            raise next(iter(self._doubts))  # which has been noted
        is_geographic = "lat" in near.axes
        return Distances(here, there, geographic=is_geographic, rounding=self._settings.rounding)

    def _why_no_distances(self, leg: int) -> str:
        flags = f"--lanes{leg}, or --sheet lanes{leg}=NAME"
        lack = f"there is no lanes{leg} table ({flags}) for the sites of {self.places[leg].source}"
        if f"lanes{leg}" in self._mapping.tables:
            lack = f"the lanes have no distances (--column lanes{leg}.distance=HEADER)"
        return f"{lack}, and this has no coordinates (lat and lon, or x and y) to make them from"

    def _sites(self, places: Places, level: int) -> _Sites:
        fixed = self._settings.of("fixed", level)
        if fixed is not None and places.part_with("fixed_cost"):
            cause = f"give --fixed{level} or a column for level{level}.fixed_cost, not both"
            raise InputError(cause)
        zeros = np.zeros(len(places.ids))
        return _Sites(
            self._try_or(partial(places.costs, "fixed_cost", fixed or 0.0), zeros),
            self._try_or(partial(places.costs, "unit_cost", 0.0), zeros),
            self._try_or(partial(places.capacities, self._mapping.needs_capacities), zeros),
            *self._try_or(places.states, (zeros, zeros != 0)),
        )

    def _routes(self) -> Floats:
        lanes, *more = self._lanes("routes")
        if more:
            raise InputError("there is more than one table of routes")
        shape = [len(places.ids) for places in self.places]
        return lanes.gather(lanes.read("cost")).array.reshape(shape)
