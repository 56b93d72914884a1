"""Puts an instance together from its tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import STAND_IN, Instance, Labels
from tuflp_gpu.io.tables import geography, names
from tuflp_gpu.io.tables.columns import parse_choices
from tuflp_gpu.io.tables.discovery import Discovery
from tuflp_gpu.io.tables.doubts import Doubts, recording_warnings
from tuflp_gpu.io.tables.lanes import gather
from tuflp_gpu.io.tables.legs import Leg, LegReader, warn_of_stranded
from tuflp_gpu.io.tables.number_formats import NumberFormats
from tuflp_gpu.io.tables.options import TableOptions
from tuflp_gpu.io.tables.sources import Sources
from tuflp_gpu.io.tables.units import check_units
from tuflp_gpu.io.tables.values import Values
from tuflp_gpu.legs.distances import Distances
from tuflp_gpu.legs.first_leg import Matrix
from tuflp_gpu.support.arrays import Floats, freeze
from tuflp_gpu.support.logging import READING, log, report_task

T = TypeVar("T")
_TEXTS = ("id", "name", "status", "must_use", "can_use", names.IGNORE)


class _Sites(NamedTuple):
    fixed_costs: Floats
    unit_costs: Floats
    capacities: Floats
    status: Floats


_STAND_IN = _Sites(np.zeros(1), np.zeros(1), np.full(1, np.inf), np.zeros(1))


def assemble(
    container: Path | None, given: Mapping[str, object], options: TableOptions
) -> tuple[Instance, list[Path]]:
    """The instance, and the files that it came from."""
    choices, doubts = parse_choices(options.columns or {}), Doubts()
    for level in (1, 2):
        if options.of_level(level).fixed is not None:
            if choices[f"level{level}"].get("fixed_cost"):
                raise InputError(
                    f"give --fixed{level} or --column level{level}.fixed_cost, not both"
                )
            choices[f"level{level}"]["fixed_cost"] = ""
    with recording_warnings() as warnings:
        sources = Sources(container, given, options.sheets or {}, options.encoding)
        report_task(READING, 0)
        found = Discovery(sources, choices, doubts, options.counted or options.fixed1 is not None)
        found.run()
        report_task(READING, 0.5)
        if not found.complete:
            doubts.raise_any()
        sources.report_unused()
        for name, chosen in choices.items():
            if any(chosen.values()) and name not in found.locations and name not in found.lanes:
                doubts.add(InputError(f"--column names the table {name}, but there is none"))
        instance = _Builder(found, sources, options, doubts).build(warnings)
    report_task(READING, 1)
    return instance, sources.paths


class _Builder:
    """Reads every field, whatever faults the others have, and then raises all of those."""

    def __init__(
        self, found: Discovery, sources: Sources, options: TableOptions, doubts: Doubts
    ) -> None:
        self._tables = [found.locations[n] for n in names.LOCATIONS if n in found.locations]
        self._lanes, self._sources = found.lanes, sources
        self._options, self._doubts = options, doubts
        numeric = [
            (part.table, [k for f, own in part.taken.items() if f not in _TEXTS for k in own])
            for each in self._tables
            for part, _ in each.parts
        ]
        numeric += [(t.table, t.numeric_columns) for own in found.lanes.values() for t in own]
        self._formats = NumberFormats(numeric, options.decimal)
        self._values = [Values(each, self._formats) for each in self._tables]
        self._sizes = [len(each.ids) for each in self._tables]

    def build(self, warnings: list[str]) -> Instance:
        check_units(self._tables, [each for own in self._lanes.values() for each in own])
        readers = self._leg_readers()
        positions = self._positions(readers)
        demand = self._try(self._values[0].demand, np.empty(0))
        levels = [*map(self._sites, range(1, len(self._tables))), _STAND_IN][:2]
        legs = [Leg(Matrix(np.zeros((self._sizes[1], 1))), None, None)] * 2
        for leg, reader in readers.items():
            read = partial(self._read_leg, leg, reader, positions)
            legs[leg - 1] = self._try(read, None) or legs[leg - 1]
        routes = self._try(self._read_routes, None)
        self._doubts.raise_any()

        sites = _Sites(*map(np.concatenate, zip(*levels, strict=True)))
        self._warn_if_free(sites.fixed_costs)
        warn_of_stranded(legs[0], legs[1], (sites.status >= 0) & (sites.fixed_costs < np.inf))
        if routes is not None and self._tables[0].part_with("demand"):
            log.warning(
                "A route's cost is its user's whole cost, so it is not multiplied by demand."
            )
        labels = Labels(
            **self._names_and_places(positions),
            capacities=sites.capacities if np.isfinite(sites.capacities).any() else None,
            unit_costs=sites.unit_costs if sites.unit_costs.any() else None,
            distances=legs[0].distances,  # type: ignore[arg-type]
            demand=None if routes is None else demand,
            warnings=tuple(warnings),
        )
        (fixed1, units1, *_), (fixed2, units2, *_) = levels
        if routes is not None:
            if labels.unit_costs is not None:
                with np.errstate(invalid="ignore"):
                    routes = routes + np.fmin(
                        demand[:, None, None] * np.add.outer(units1, units2), np.inf
                    )
            return Instance(fixed1, fixed2, freeze(routes), labels=labels, status=sites.status)
        cost1, cost2 = (
            leg.costs.plus(units) if units.any() else leg.costs
            for leg, units in zip(legs, (units1, units2), strict=True)
        )
        return Instance.from_legs(
            fixed1, fixed2, cost1, cost2.array, demand, labels=labels, status=sites.status
        )

    def _try(self, read: Callable[[], T], if_faulty: T) -> T:
        with self._doubts.noted():
            return read()
        return if_faulty

    def _leg_readers(self) -> dict[int, LegReader]:
        readers = {}
        for leg in (1, 2):
            options, name = self._options.of_level(leg), f"lanes{leg}"
            tables = self._lanes.get(name)
            if leg >= len(self._tables):
                if options != (None, None, None):
                    cause = "--rate2, --max-lane2 and --fixed2 are for level 2"
                    self._doubts.add(InputError(f"{cause}, but the tables have only level 1"))
            elif "routes" in self._lanes:
                if (options.rate, options.max_lane) != (None, None):
                    cause = f"--rate{leg} and --max-lane{leg} are for distances, but a table gives"
                    self._doubts.add(InputError(f"{cause} the costs of leg {leg}"))
            elif tables is None or (tables and all(each.usable for each in tables)):
                named = name in self._sources.chosen
                readers[leg] = LegReader(leg, tables or [], options.rate, options.max_lane, named)
        return readers

    def _positions(self, readers: Mapping[int, LegReader]) -> list[Floats | None]:
        legs = [leg for leg, reader in readers.items() if reader.needs_coordinates]
        needed = {k for leg in legs for k in (leg - 1, leg)}
        positions = [
            self._try(partial(each.positions, k in needed), None)
            for k, each in enumerate(self._values)
        ]
        for k, doubt in geography.find_swapped(self._tables, positions).items():
            if k in needed:
                self._doubts.add(doubt)
            else:
                log.warning("%s.", doubt)
        return positions

    def _sites(self, level: int) -> _Sites:
        table, values, zeros = (
            self._tables[level],
            self._values[level],
            np.zeros(self._sizes[level]),
        )
        if not table.is_settled("fixed_cost"):
            notice = "%s has no fixed cost for %s, so opening a site costs 0; --fixed%d sets one."
            log.warning(notice, table.source, table.name, level)
        fixed = self._options.of_level(level).fixed or 0.0
        return _Sites(
            self._try(partial(values.costs, "fixed_cost", fixed), zeros),
            self._try(partial(values.costs, "unit_cost", 0.0), zeros),
            self._try(values.capacities, zeros),
            self._try(values.status, zeros),
        )

    def _read_leg(
        self, leg: int, reader: LegReader, positions: Sequence[Floats | None]
    ) -> Leg | None:
        """None if a fault that has been noted is in the way."""
        ends, (here, there) = self._tables[leg - 1 : leg + 1], positions[leg - 1 : leg + 1]
        if reader.needs_coordinates:
            unplaced = [each for each in ends if not each.axes]
            if self._doubts and any(e.is_settled(f) for e in unplaced for f in names.COORDINATES):
                return None
            geography.check_axes(ends[0], ends[1], leg, f"lanes{leg}" in self._lanes)
            if here is None or there is None:
                return None

        def between_points() -> Distances:
            assert here is not None and there is not None
            geographic = "lat" in ends[0].axes
            return Distances(here, there, geographic=geographic, rounding=self._options.rounding)

        return reader.read(self._formats, self._sizes[leg - 1 : leg + 1], between_points)

    def _read_routes(self) -> Floats | None:
        for routes in (each for each in self._lanes.get("routes", ()) if each.usable):
            costs = gather(routes, routes.slots(), routes.read(self._formats, "cost"), self._sizes)
            return costs.array.reshape(self._sizes)
        return None

    def _warn_if_free(self, fixed_costs: Floats) -> None:
        if not (self._options.counted or fixed_costs.any()):
            log.warning(
                "Every site is free, so each that is the best for some user will open. "
                "To choose among them, give %s, or a count such as --sites1 3.",
                "--fixed1 COST" + " or --fixed2 COST" * (len(self._tables) == 3),
            )

    def _names_and_places(self, positions: Sequence[Floats | None]) -> dict[str, Any]:
        ids = (*(each.ids for each in self._tables), (STAND_IN,))[:3]
        named = (*(each.names() for each in self._values), None)[:3]
        found: dict[str, Any] = {"ids": ids, "names": named if any(named) else None}
        users, sites1, sites2 = (*positions, None)[:3]
        axes = {each.axes for each in self._tables if each.axes}
        if len(axes) == 1 and users is not None and sites1 is not None:
            sites2 = np.full((len(ids[2]), 2), np.nan) if sites2 is None else sites2
            found |= {"positions": (users, sites1, sites2), "geographic": "lat" in axes.pop()}
        return found
