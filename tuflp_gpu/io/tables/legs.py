"""A leg's cost per unit: from costs, from distances and a rate, or from coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables import meanings
from tuflp_gpu.io.tables.doubts import flag
from tuflp_gpu.io.tables.lanes import AMOUNTS, Lanes, gather, matrix_holds
from tuflp_gpu.io.tables.number_formats import NumberFormats
from tuflp_gpu.legs.distances import Distances
from tuflp_gpu.legs.first_leg import FirstLeg, Matrix
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.legs.spatial import SpatialLeg
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.logging import log


class Leg(NamedTuple):
    costs: FirstLeg
    distances: FirstLeg | None  # where a table gives them
    shortest: FirstLeg | None  # under a longest lane: the lengths, had there been none


class LegReader:
    """``named`` says that the table was given for this leg, whatever its own name suggests."""

    def __init__(
        self,
        number: int,
        tables: Sequence[Lanes],
        rate: float | None,
        longest: float | None,
        named: bool,
    ) -> None:
        self._number, self._rate, self._longest = number, rate, longest
        self._holders: dict[str, Lanes] = {}
        for lanes in tables:
            fields = [field for field in AMOUNTS if field in lanes.columns.taken]
            if lanes.is_matrix:
                said, measured = matrix_holds(lanes.table), (rate, longest) != (None, None)
                if said == "cost" and named and measured and len(tables) == 1:
                    said = None
                fields = [said or ("distance" if measured and len(tables) == 1 else "cost")]
            self._holders |= dict.fromkeys(fields, lanes)
        wanted = longest is not None or "cost" not in self._holders
        self.needs_coordinates = wanted and "distance" not in self._holders

    def read(
        self,
        formats: NumberFormats,
        shape: Sequence[int],
        between_points: Callable[[], Distances],
    ) -> Leg:
        holders, number = self._holders, self._number
        self._check()
        slots = {lanes: lanes.slots() for lanes in dict.fromkeys(holders.values())}
        read = {field: self._values(lanes, formats, field) for field, lanes in holders.items()}
        values = {field: own for field, own in read.items() if own is not None}
        # Within one table the rows are combined first, as one lane may have several.
        lengths: FirstLeg | None
        listed: FirstLeg | None
        if len(slots) == 1 and "distance" in values:
            (lanes, own), *_ = slots.items()
            costs = gather(lanes, own, self._combine(values), shape)
            lengths = listed = gather(lanes, own, values["distance"], shape, say=False)
        else:
            legs = {
                field: gather(holders[field], slots[holders[field]], own, shape)
                for field, own in values.items()
            }
            lengths = listed = legs.get("distance")
            if self.needs_coordinates:
                points = between_points()
                lengths = legs["distance"] = SpatialLeg.of(points)
                self._say("great-circle km" if points.geographic else "planar distance")
            if self.needs_coordinates and len(legs) == 1:
                rate = 1.0 if self._rate is None else self._rate
                priced = {**vars(points), "rate": rate, "longest": self._longest}
                costs = SpatialLeg.of(Distances(**priced))
            else:
                costs = self._combine_legs(legs)
        if "distance" in holders and not self.needs_coordinates and "cost" not in holders:
            self._say(f"the distances of {holders['distance'].table.source}")
        shortest = None if self._longest is None else lengths
        return Leg(costs, listed if number == 1 else None, shortest)

    def _combine_legs(self, legs: dict[str, FirstLeg]) -> FirstLeg:
        """On the lanes of the one that prices them."""
        main = legs.get("cost") or legs.get("rate") or legs["distance"]
        if not isinstance(main, SparseLanes):
            return Matrix(self._combine({field: leg.array for field, leg in legs.items()}))
        ends = main.users, main.sites
        costs = self._combine({field: leg.at(*ends) for field, leg in legs.items()})
        return SparseLanes.listed(main.shape, *ends, costs)

    def _values(self, lanes: Lanes, formats: NumberFormats, field: str) -> Floats | None:
        only_reported = (
            field == "distance" and self._longest is None and set(self._holders) == {"cost", field}
        )
        try:
            return lanes.read(formats, field)
        except InputError as error:
            if not only_reported:
                raise
            log.warning("%s. The answer gives no distances from this column.", error)
            return None

    def _combine(self, values: dict[str, Floats]) -> Floats:
        cost, distance, rate = (values.get(field) for field in AMOUNTS)
        if distance is None or (rate is None and cost is not None):
            assert cost is not None
        else:
            factor = rate if rate is not None else 1.0 if self._rate is None else self._rate
            with np.errstate(invalid="ignore"):
                by_distance = np.multiply(distance, factor)
            np.fmin(by_distance, np.inf, out=by_distance)
            cost = by_distance if cost is None else self._with_both(cost, by_distance)
        if self._longest is not None:
            assert distance is not None
            cost = np.where(distance > self._longest, np.inf, cost)
        return cost

    def _with_both(self, cost: Floats, by_distance: Floats) -> Floats:
        costs, rates = (self._holders[field].columns for field in ("cost", "rate"))
        if costs.chosen.get("cost") and rates.chosen.get("rate"):
            return cost + by_distance
        if np.allclose(cost, by_distance, rtol=1e-3, atol=0.0051):  # the table has worked it out
            return cost
        if costs is not rates:
            advice = f"choose with {flag('sheet', costs.name, 'NAME')}"
        else:
            one, other = costs.flag("cost", costs["cost"]), costs.flag("rate", costs["rate"])
            advice = (
                f"for the first alone, give {one}; for the second, {other}; for their sum, both"
            )
        raise FileError(
            costs.table.source,
            f"the lanes have a cost, and a cost per distance that gives another; {advice}",
        )

    def _check(self) -> None:
        holders, number = self._holders, self._number
        priced = holders.get("cost") or holders.get("rate")
        if priced and (self._rate is not None):
            columns = priced.columns
            field = "cost" if "cost" in holders else "rate"
            if priced.is_matrix:
                advice = (
                    f"if it holds distances, give {flag('sheet', columns.name, priced.table.name)}"
                )
            elif "distance" in holders:
                ignoring = columns.flag("ignore", *columns.taken[field])
                advice = f"to use its distances instead, give {ignoring}"
            else:
                advice = f"if those are distances, give {columns.flag('distance', columns[field])}"
            cause = f"--rate{number} is for distances, but a table gives the costs of leg {number}"
            raise FileError(priced.table.source, f"{cause}; leave it out, or {advice}")
        if (rates := holders.get("rate")) and not rates.is_matrix:
            columns, header = rates.columns, rates.table.header[rates.columns["rate"]]
            own = rates.table.header[columns["distance"]] if "distance" in columns.taken else "km"
            units = {meanings.unit_of(header), meanings.unit_of(own)} - {None}
            if len(units) > 1 and not columns.chosen.get("rate"):
                raise FileError(
                    rates.table.source,
                    f"{header!r} is not in the unit of the distances ({own!r}); convert one, or to "
                    f"multiply them as they are, give {columns.flag('rate', columns['rate'])}",
                )

    def _say(self, distances: str) -> None:
        number, rate = self._number, 1.0 if self._rate is None else self._rate
        times = "each lane's rate" if "rate" in self._holders else f"{rate:g} (--rate{number})"
        within = "" if self._longest is None else f", up to {self._longest:g}"
        log.info(
            "lanes%d: %s%s%s",
            number,
            distances,
            f" x {times}" * ("cost" not in self._holders),
            within,
        )


def warn_of_stranded(first: Leg, second: Leg, usable: Bits) -> None:
    """Says which longest lane would serve everyone, where the one that was given does not."""
    if first.shortest is None and second.shortest is None:
        return
    n1 = first.costs.shape[1]
    supplied = usable[:n1] & (second.costs.array[:, usable[n1:]] < np.inf).any(axis=1)
    offsets = np.where(supplied, 0, np.inf)
    if not len(stranded := np.flatnonzero(first.costs.cheapest(offsets).costs == np.inf)):
        return
    needs = {}
    if first.shortest is not None:
        needs[1] = first.shortest.of_users(stranded).cheapest(offsets).costs.max()
    if second.shortest is not None:
        nearest = second.shortest.array[:, usable[n1:]].min(axis=1, initial=np.inf)
        nearest[~usable[:n1]], own = np.inf, first.costs.of_users(stranded)
        needs[2] = max(
            np.where(own.rows(some) < np.inf, nearest, np.inf).min(axis=1).max()
            for some in own.chunks()
        )
    if advice := [
        f"--max-lane{leg} {math.ceil(need * 100) / 100:.12g}"
        for leg, need in needs.items()
        if need < np.inf
    ]:
        log.warning(
            "The longest lane allowed leaves %s users without a route; %s would serve them all.",
            f"{len(stranded):,} of {first.costs.shape[0]:,}",
            " or ".join(advice),
        )
