"""A leg's cost per unit: from costs, from distances and a rate, or from coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.legs.distances import Distances
from tuflp_gpu.legs.first_leg import FirstLeg, Matrix
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.legs.spatial import SpatialLeg
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.files import FileError
from tuflp_gpu.support.logging import log
from tuflp_gpu.tables.building.lanes import Lanes
from tuflp_gpu.tables.mapping.model import Settings


class Leg(NamedTuple):
    costs: FirstLeg
    distances: FirstLeg | None = None  # where a table gives them
    shortest: FirstLeg | None = None  # under a longest lane: the lengths, had there been none


class LegReader:
    def __init__(self, number: int, tables: Sequence[Lanes], settings: Settings) -> None:
        self._number, self._rate, self._longest = (
            number,
            settings.of("rate", number),
            settings.of("max_lane", number),
        )
        self._holders = {field: lanes for lanes in tables for field in lanes.part.amounts()}
        if len(self._holders) < sum(len(lanes.part.amounts()) for lanes in tables):
            raise InputError(f"two tables of lanes{number} give the same field")
        priced = self._holders.keys() - {"distance"}
        if priced and self._rate is not None:
            cause = f"--rate{number} is for distances, but a table gives the costs of leg {number}"
            raise FileError(self._holders[min(priced)].part.table.source, cause)
        self._by_distance = "rate" in priced or not priced
        self._needs_lengths = self._by_distance or self._longest is not None
        self.needs_coordinates = self._needs_lengths and "distance" not in self._holders

    def read(self, demand: Floats, between_points: Callable[[], Distances]) -> Leg:
        holders, values = self._holders, {}
        for field, lanes in holders.items():
            try:
                own = lanes.read(field)
            except InputError as error:
                if field != "distance" or self._needs_lengths:
                    raise
                log.warning("%s. The answer gives no distances from this column.", error)
            else:
                values[field] = lanes.per_unit(own, demand) if field == "total" else own
        lengths: FirstLeg | None
        listed: FirstLeg | None
        if "distance" in values and len(set(holders.values())) == 1:
            # Within one table the rows are combined first, as one lane may have several.
            lanes = holders["distance"]
            costs = lanes.gather(self._combine(values))
            lengths = listed = lanes.gather(values["distance"], only_reported=True)
        else:
            legs = {field: holders[field].gather(own) for field, own in values.items()}
            lengths = listed = legs.get("distance")
            if self.needs_coordinates:
                lengths = legs["distance"] = SpatialLeg.of(points := between_points())
                self._say("great-circle km" if points.geographic else "planar distance")
            if holders:
                costs = self._combine_legs(legs)
            else:
                priced = {**vars(points), "rate": self._flat_rate, "longest": self._longest}
                costs = SpatialLeg.of(Distances(**priced))
        if "distance" in holders and self._by_distance:
            self._say(f"the distances of {holders['distance'].part.table.source}")
        return Leg(costs, listed, None if self._longest is None else lengths)

    @property
    def _flat_rate(self) -> float:
        return 1.0 if self._rate is None else self._rate

    def _combine_legs(self, legs: dict[str, FirstLeg]) -> FirstLeg:
        """On the lanes of the first, which prices them."""
        if len(legs) == 1 and not self._needs_lengths:
            return next(iter(legs.values()))
        main = (
            next((own for field, own in legs.items() if field != "distance"), None)
            or legs["distance"]
        )
        if not isinstance(main, SparseLanes):
            return Matrix(self._combine({field: leg.array for field, leg in legs.items()}))
        ends = main.users, main.sites
        costs = self._combine({field: leg.at(*ends) for field, leg in legs.items()})
        return SparseLanes.listed(main.shape, *ends, costs)

    def _combine(self, values: dict[str, Floats]) -> Floats:
        parts = [values[field] for field in ("cost", "total") if field in values]
        if self._by_distance:
            with np.errstate(invalid="ignore"):
                parts.append(
                    np.fmin(values["distance"] * values.get("rate", self._flat_rate), np.inf)
                )
        cost = np.asarray(sum(parts[1:], parts[0]))
        return (
            cost
            if self._longest is None
            else np.where(values["distance"] > self._longest, np.inf, cost)
        )

    def _say(self, distances: str) -> None:
        times = (
            "each lane's rate"
            if "rate" in self._holders
            else f"{self._flat_rate:g} (--rate{self._number})"
        )
        within = "" if self._longest is None else f", up to {self._longest:g}"
        log.info(
            "lanes%d: %s%s%s", self._number, distances, f" x {times}" * self._by_distance, within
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
