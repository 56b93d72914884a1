"""Puts an instance together. It reads every field, whatever faults the others have."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import STAND_IN, Instance, Labels
from tuflp_gpu.legs.distances import Distances
from tuflp_gpu.legs.first_leg import Matrix
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, freeze
from tuflp_gpu.support.files import FileError
from tuflp_gpu.support.logging import log
from tuflp_gpu.tables.building.lane_ends import LaneEnds
from tuflp_gpu.tables.building.lanes import Lanes
from tuflp_gpu.tables.building.ledger import Ledger
from tuflp_gpu.tables.building.legs import Leg, LegReader, warn_of_stranded
from tuflp_gpu.tables.building.places import Places
from tuflp_gpu.tables.cells.numbers import NumberFormats
from tuflp_gpu.tables.cells.units import LENGTHS, stated
from tuflp_gpu.tables.doubts import Doubts
from tuflp_gpu.tables.mapping.model import LANES, PLACES, Mapping
from tuflp_gpu.tables.mapping.rows import Amend

T = TypeVar("T")


class _Sites(NamedTuple):
    fixed_costs: Floats
    unit_costs: Floats
    capacities: Floats
    status: Floats
    existing: Bits


_STAND_IN = _Sites(np.zeros(1), np.zeros(1), np.full(1, np.inf), np.zeros(1), np.zeros(1, np.bool_))


def build(
    mapping: Mapping, formats: NumberFormats, amend: Amend, notes: Callable[[], dict[str, Any]]
) -> Instance:
    """``notes`` gives the labels' warnings and assumptions, once all has been read."""
    return _Builder(mapping, formats).build(amend, notes)


class _Builder:
    def __init__(self, mapping: Mapping, formats: NumberFormats) -> None:
        self._mapping, self._settings, self._formats, self._doubts = (
            mapping,
            mapping.settings,
            formats,
            Doubts(),
        )
        found = [
            self._try(partial(Places, mapping.tables[own], formats))
            for own in PLACES
            if own in mapping.tables
        ]
        self._doubts.raise_any()
        self._places = [each for each in found if each]
        self._all_lanes: list[Lanes] = []

    def build(self, amend: Amend, notes: Callable[[], dict[str, Any]]) -> Instance:
        users, dense = self._places[0], "routes" in self._mapping.tables
        readers = {leg: own for leg in (1, 2) if (own := self._try(partial(self._leg_reader, leg)))}
        needed = {
            k for leg, own in readers.items() if own.needs_coordinates for k in (leg - 1, leg)
        }
        positions = [
            self._try(partial(each.positions, k in needed)) for k, each in enumerate(self._places)
        ]
        demand, states = self._try(users.demand), self._try(users.states)
        demand = np.ones(len(users.ids)) if demand is None else demand
        levels = [*map(self._sites, self._places[1:], (1, 2)), _STAND_IN][:2]
        legs = [Leg(Matrix(np.zeros((len(self._places[1].ids), 1))))] * 2
        for leg, reader in readers.items():
            points = partial(self._between, leg, positions)
            legs[leg - 1] = self._try(partial(reader.read, demand, points)) or legs[leg - 1]
        routes = self._try(self._routes) if dense else None
        self._doubts.raise_any()
        self._account(amend)
        assert states

        kept, sites = (
            np.flatnonzero(states[0] >= 0),
            _Sites(*map(np.concatenate, zip(*levels, strict=True))),
        )
        if len(kept) < len(demand):
            log.info(
                "%s: %s users cannot be served, and are left out.",
                users.source,
                len(demand) - len(kept),
            )
            demand, routes = demand[kept], None if routes is None else routes[kept]
            legs[0] = legs[0] if dense else Leg(*(own and own.of_users(kept) for own in legs[0]))  # type: ignore[arg-type]
        self._warn_if_free(sites.fixed_costs)
        warn_of_stranded(legs[0], legs[1], (sites.status >= 0) & (sites.fixed_costs < np.inf))
        if dense and users.part_with("demand"):
            log.warning(
                "A route's cost is its user's whole cost, so it is not multiplied by demand."
            )
        labels = Labels(
            **self._names_and_positions(
                positions, kept.tolist() if len(kept) < len(users.ids) else None
            ),
            capacities=sites.capacities if np.isfinite(sites.capacities).any() else None,
            unit_costs=sites.unit_costs if sites.unit_costs.any() else None,
            distances=legs[0].distances,  # type: ignore[arg-type]
            demand=demand if dense else None,
            **notes(),
            distance_unit=self._distance_unit(),
            existing=sites.existing if sites.existing.any() else None,
        )
        rest: dict[str, Any] = {"labels": labels, "status": sites.status}
        rest |= {"sites1": self._settings.sites1, "sites2": self._settings.sites2}
        (fixed1, units1, *_), (fixed2, units2, *_) = levels
        if routes is not None:
            if labels.unit_costs is not None:
                with np.errstate(invalid="ignore"):
                    routes = routes + np.fmin(
                        demand[:, None, None] * np.add.outer(units1, units2), np.inf
                    )
            return Instance(fixed1, fixed2, freeze(routes), **rest)
        cost1, cost2 = (
            leg.costs.plus(units) if units.any() else leg.costs
            for leg, units in zip(legs, (units1, units2), strict=True)
        )
        return Instance.from_legs(fixed1, fixed2, cost1, cost2.array, demand, **rest)

    def _account(self, amend: Amend) -> None:
        ledger = Ledger(self._mapping, amend, self._doubts)
        for places in self._places:
            places.account(ledger)
        for lanes in self._all_lanes:
            lanes.account(ledger, self._all_lanes)
        ledger.close()

    def _distance_unit(self) -> str:
        for part in (
            own for own in self._mapping.tables.get("lanes1", ()) if "distance" in own.amounts()
        ):
            header, terms = part.table.header, part.fields.get("distance", ())
            unit = stated(
                header[terms[0].column] if terms else f"{part.table.name} {header[0]}", LENGTHS
            )
            if unit and not any(own.others or own.factor for own in terms):
                return unit.name + "s" * (unit.name != "km")
        return ""

    def _try(self, read: Callable[[], T]) -> T | None:
        with self._doubts.noted():
            return read()
        return None

    def _lanes(self, name: str) -> list[Lanes]:
        ends, found = [each for each in self._places if each.name in LANES[name]], []
        for part in self._mapping.tables.get(name, ()):
            table, rivals = (
                part.table,
                (own for own in self._mapping.parts() if own.name in LANES and own.name != name),
            )
            # One table may have the lanes of both legs, or the distances between all places.
            square = part.is_matrix and table.text(0).is_in(table.header).all()
            shared = square or any(own.table.source == table.source for own in rivals)
            lane_ends = LaneEnds(part, ends, self._places, shared or part.both_ways)
            found.append(Lanes(part, lane_ends, self._places[0], self._formats))
        self._all_lanes += found
        return found

    def _leg_reader(self, leg: int) -> LegReader | None:
        given = [self._settings.of(own, leg) is not None for own in ("rate", "max_lane", "fixed")]
        if leg < len(self._places) and "routes" not in self._mapping.tables:
            return LegReader(leg, self._lanes(f"lanes{leg}"), self._settings)
        if leg >= len(self._places) and any(given):
            raise InputError(
                "--rate2, --max-lane2 and --fixed2 are for level "
                "2, but the tables have only level 1"
            )
        if any(given[:2]) or f"lanes{leg}" in self._mapping.tables:
            raise InputError(
                f"lanes{leg}, --rate{leg} and --max-lane{leg} do not go with a table of routes"
            )
        return None

    def _between(self, leg: int, positions: list[Floats | None]) -> Distances:
        (origins, ends), (here, there) = (
            self._places[leg - 1 : leg + 1],
            positions[leg - 1 : leg + 1],
        )
        for each in (each for each in (origins, ends) if not each.axes):
            lack = f"there is no lanes{leg} table (--lanes{leg}, or --sheet lanes{leg}=NAME)"
            if f"lanes{leg}" in self._mapping.tables:
                lack = f"the lanes have no distances (--column lanes{leg}.distance=HEADER)"
            raise FileError(
                each.source,
                f"{lack}, and this has no coordinates (lat and lon, or x and y) to make them from",
            )
        if origins.axes != ends.axes:
            raise FileError(
                ends.source,
                f"it has {'/'.join(ends.axes)}, but {origins.source} has {'/'.join(origins.axes)}",
            )
        if here is None or there is None:
            raise next(iter(self._doubts))  # which has been noted
        return Distances(
            here, there, geographic="lat" in origins.axes, rounding=self._settings.rounding
        )

    def _sites(self, places: Places, level: int) -> _Sites:
        zeros, fixed = np.zeros(len(places.ids)), self._settings.of("fixed", level)
        if fixed is not None and places.part_with("fixed_cost"):
            raise InputError(
                f"give --fixed{level} or a column for level{level}.fixed_cost, not both"
            )
        reads = (
            partial(places.costs, "fixed_cost", fixed or 0.0),
            partial(places.costs, "unit_cost", 0.0),
            partial(places.capacities, self._mapping.needs_capacities),
        )
        first, second, third = (
            zeros if (own := self._try(read)) is None else own for read in reads
        )
        return _Sites(first, second, third, *(self._try(places.states) or (zeros, zeros != 0)))

    def _routes(self) -> Floats:
        lanes, *more = self._lanes("routes")
        if more:
            raise InputError("there is more than one table of routes")
        return lanes.gather(lanes.read("cost")).array.reshape(
            [len(each.ids) for each in self._places]
        )

    def _warn_if_free(self, fixed_costs: Floats) -> None:
        if not (self._settings.sites1 or self._settings.sites2 or fixed_costs.any()):
            log.warning(
                "Every site is free, so each that is the best for some user will open. "
                "To choose among them, give %s, or a count such as --sites1 3.",
                "--fixed1 COST" + " or --fixed2 COST" * (len(self._places) == 3),
            )

    def _names_and_positions(
        self, positions: list[Floats | None], kept: list[int] | None
    ) -> dict[str, Any]:
        ids = [*(each.ids.names for each in self._places), (STAND_IN,)][:3]
        names = [*(each.names() for each in self._places), None][:3]
        users, sites1, sites2 = (*positions, None)[:3]
        if kept is not None:
            ids[0], names[0] = (
                tuple(ids[0][k] for k in kept),
                names[0] and tuple(names[0][k] for k in kept),
            )
            users = None if users is None else users[kept]
        found: dict[str, Any] = {"ids": tuple(ids), "names": tuple(names) if any(names) else None}
        axes = {each.axes for each in self._places if each.axes}
        if len(axes) == 1 and users is not None and sites1 is not None:
            sites2 = np.full((len(ids[2]), 2), np.nan) if sites2 is None else sites2
            found |= {"positions": (users, sites1, sites2), "geographic": "lat" in axes.pop()}
        return found
