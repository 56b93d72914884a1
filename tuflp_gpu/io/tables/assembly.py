"""Puts an instance together from its tables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import Floats, Instance, Labels
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables import names
from tuflp_gpu.io.tables.columns import Columns, parse_choices
from tuflp_gpu.io.tables.distances import lane_costs
from tuflp_gpu.io.tables.lanes import Lanes
from tuflp_gpu.io.tables.locations import Locations
from tuflp_gpu.io.tables.number_formats import NumberFormats
from tuflp_gpu.io.tables.sources import Sources
from tuflp_gpu.io.tables.table import Table
from tuflp_gpu.support.checks import check_choice, check_number
from tuflp_gpu.support.logging import READING, log, report_task


@dataclass(frozen=True)
class TableOptions:
    """The keywords of ``read_tables`` that are not tables."""

    columns: Mapping[str, str] | None = None
    rate1: float | None = None
    rate2: float | None = None
    max_lane1: float | None = None
    max_lane2: float | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        for name in ("rate1", "rate2", "max_lane1", "max_lane2"):
            if check_number(name, getattr(self, name), least=0) == math.inf and "rate" in name:
                raise InputError(f"{name} must be finite")

    def of_leg(self, leg: int) -> tuple[float | None, float | None]:
        return (self.rate1, self.max_lane1) if leg == 1 else (self.rate2, self.max_lane2)


def assemble(
    container: Path | None, given: Mapping[str, object], options: TableOptions
) -> tuple[Instance, list[Path]]:
    """The instance, and the files that it came from."""
    choices = parse_choices(options.columns or {})
    sources = Sources(container, given, options.encoding)
    report_task(READING, 0)
    tables = {name: sources.require(name) for name in names.LOCATIONS}
    locations = {
        name: Locations(Columns(name, tables[name], choices[name])) for name in names.LOCATIONS
    }
    tables |= _lane_tables(sources, list(locations.values()))
    report_task(READING, 0.5)
    sources.report_unused()
    for name in (name for name, chosen in choices.items() if chosen and name not in tables):
        raise InputError(f"--column names the table {name}, but there is none")
    lanes = {
        name: Lanes(Columns(name, tables[name], choices[name]), [locations[end] for end in ends])
        for name, ends in names.LANES.items()
        if name in tables
    }
    readers: dict[str, Locations | Lanes] = {**locations, **lanes}
    formats = NumberFormats(
        [(tables[name], reader.numeric_columns) for name, reader in readers.items()],
        options.decimal,
    )
    instance = _build(list(locations.values()), lanes, formats, options)
    report_task(READING, 1)
    return instance, sources.paths


def _lane_tables(sources: Sources, locations: Sequence[Locations]) -> dict[str, Table]:
    found = {name: table for name in names.LANES if (table := sources.find(name))}
    if "routes" in found and len(found) > 1:
        raise FileError(found["routes"].source, "give either routes or lanes, not both")
    for name in ("lanes1", "lanes2") if "routes" not in found else ():
        if name not in found and (table := sources.find_by_headers(name, locations)):
            found[name] = table
    return found


def _build(
    locations: Sequence[Locations],
    lanes: Mapping[str, Lanes],
    formats: NumberFormats,
    options: TableOptions,
) -> Instance:
    users, level1, level2 = locations
    by_distance = [leg for leg in (1, 2) if not {f"lanes{leg}", "routes"} & set(lanes)]
    for leg in (1, 2):
        if leg in by_distance:
            _check_coordinates(leg, locations[leg - 1], locations[leg])
        elif options.of_leg(leg) != (None, None):
            raise InputError(
                f"--rate{leg} and --max-lane{leg} make costs from coordinates, "
                f"but a table gives the costs of leg {leg}"
            )
    positions = [
        each.positions(formats, needed=k in by_distance or k + 1 in by_distance)
        if each.axes
        else None
        for k, each in enumerate(locations)
    ]

    def leg_costs(leg: int) -> Floats:
        if leg not in by_distance:
            return lanes[f"lanes{leg}"].costs(formats)
        origins, ends = positions[leg - 1 : leg + 1]
        assert origins is not None and ends is not None
        rate, longest = options.of_leg(leg)
        rate, geographic = 1.0 if rate is None else rate, "lat" in locations[leg].axes
        log.info(
            "lanes%d: %s x %g (--rate%d)%s",
            leg,
            "great-circle km" if geographic else "planar distance",
            rate,
            leg,
            "" if longest is None else f", up to {longest:g}",
        )
        return lane_costs(origins, ends, geographic, rate, math.inf if longest is None else longest)

    ids, (homes, at1, at2) = (users.ids, level1.ids, level2.ids), positions
    labels = Labels(ids)
    if (
        homes is not None
        and at1 is not None
        and at2 is not None
        and users.axes == level1.axes == level2.axes
    ):
        labels = Labels(ids, (homes, at1, at2), geographic="lat" in users.axes)
    fixed = level1.fixed_costs(formats), level2.fixed_costs(formats)
    status = level1.status() + level2.status()
    if "routes" in lanes:
        if users.has_demand:
            log.warning(
                "A route's cost is its user's whole cost, so it is not multiplied by demand."
            )
        return Instance(*fixed, lanes["routes"].costs(formats), labels=labels, status=status)
    demand = users.demand(formats)
    return Instance.from_legs(
        *fixed, leg_costs(1), leg_costs(2), demand, labels=labels, status=status
    )


def _check_coordinates(leg: int, origins: Locations, ends: Locations) -> None:
    for each in (origins, ends):
        if not each.axes:
            cause = f"there is no lanes{leg} table (--lanes{leg}), and this has no coordinates"
            raise FileError(
                each.source, f"{cause} (lat and lon, or x and y) to make its costs from"
            )
    if origins.axes != ends.axes:
        raise FileError(
            ends.source,
            f"it has {'/'.join(ends.axes)}, but {origins.source} has {'/'.join(origins.axes)}",
        )
