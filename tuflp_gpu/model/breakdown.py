"""A solution in a planner's terms: what each site costs and carries, flows, and distances."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance, Labels, first_leg, lane_lengths
from tuflp_gpu.legs.geometry import distances
from tuflp_gpu.model.costs import fixed_costs
from tuflp_gpu.model.loads import site_capacities, user_demand
from tuflp_gpu.model.presentation import Presentation, round_bands
from tuflp_gpu.model.shipments import LOAD_ROUNDING, UNSERVED, Shipments
from tuflp_gpu.model.solution import Bits, exact_sum, site_title
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import format_amount, format_list, format_quantity

_MOST_NAMED, _KM_A_MILE = 10, 1.609344


class Flow(NamedTuple):
    site2: int
    site1: int
    amount: float
    cost: float | None  # None where costs are dense


def data_unit(instance: Instance) -> str:
    """Of its distances, if that is known."""
    if (labels := instance.labels) is None:
        return ""
    return labels.distance_unit if lane_lengths(labels) else "km" * labels.geographic


class Breakdown:
    """Arrays over sites have all ``n1 + n2`` of them."""

    def __init__(
        self,
        instance: Instance,
        bits: Bits,
        routes: Shipments,
        unserved_cost: float | None,
        presentation: Presentation,
    ) -> None:
        self.instance, self.bits, self.routes = instance, bits, routes
        self.unserved_cost, self._presentation = unserved_cost, presentation
        self._labels = instance.labels or Labels(((), (), ()))
        self.demand, self.capacities = user_demand(instance), site_capacities(instance)
        self.amounts: Floats = self.demand[routes.users] * routes.shares
        self.loads = routes.by_site(self.amounts, instance.n1, instance.n2)
        self.unserved: Floats = routes.missing(instance.m) * self.demand

    @cached_property
    def users(self) -> Indices:
        """How many draw on each site."""
        routes, counts = self.routes, []
        for sites, size in ((routes.sites1, self.instance.n1), (routes.sites2, self.instance.n2)):
            split = (routes.shares < 1).any()
            counts.append(
                np.bincount(
                    np.unique(routes.users * size + sites) % size if split else sites,
                    minlength=size,
                )
            )
        return np.concatenate(counts)

    @cached_property
    def main_sites(self) -> Indices:
        """Each user's level-1 site of the largest share, or UNSERVED."""
        return self.routes.largest(self.instance.m, self.instance.n1)[:, 0]

    @property
    def geographic(self) -> bool:
        return self._labels.geographic

    @property
    def is_mapped(self) -> bool:
        return bool(self._labels.positions and np.isfinite(self._labels.positions[0]).all(1).any())

    @property
    def positions(self) -> tuple[Floats, Floats, Floats]:
        assert self._labels.positions
        return self._labels.positions

    def capacity_use(self, site: int) -> float | None:
        limit = np.inf if self.capacities is None else self.capacities[site]
        return float(self.loads[site] / limit) if 0 < limit < np.inf else None

    @property
    def share_served(self) -> float:
        return float(1 - self.unserved.sum() / (self.demand.sum() or 1))

    @cached_property
    def open_sites(self) -> Indices:
        """Without a level 2 that only stands in for none."""
        shown = self.bits if 2 in self.instance.levels else self.bits[: self.instance.n1]
        return np.flatnonzero(shown)

    @cached_property
    def site_costs(self) -> dict[str, Floats]:
        """The parts of the cost, by site. Both legs count at the level-1 site between them."""
        instance, (users, sites1, sites2, shares) = self.instance, self.routes
        units = self._labels.unit_costs
        units = np.zeros(len(self.bits)) if units is None else units
        parts = {"fixed": np.where(self.bits, fixed_costs(instance), 0.0)}
        if self._inbound is not None:
            parts["inbound"] = self._on_level1(self._inbound)
        parts["handling"] = np.where(self.users > 0, units, 0.0) * self.loads
        if instance.cost is not None:
            handling = self.amounts * (units[sites1] + units[instance.n1 + sites2])
            parts["transport"] = self._on_level1(self.routes.costs(instance) - handling)
        else:
            lanes = first_leg(instance).at(users, sites1) - units[sites1]
            parts["outbound"] = self._on_level1(instance.demand[users] * shares * lanes)
        return parts

    @cached_property
    def _inbound(self) -> Floats | None:
        """Of each route."""
        instance, (users, sites1, sites2, shares), units = (
            self.instance,
            self.routes,
            self._labels.unit_costs,
        )
        if instance.cost2 is None or 2 not in instance.levels:
            return None
        handling = 0 if units is None else units[instance.n1 + sites2]
        return instance.demand[users] * shares * (instance.cost2[sites1, sites2] - handling)

    @cached_property
    def cost_parts(self) -> dict[str, float]:
        parts = {part: exact_sum(costs) for part, costs in self.site_costs.items()}
        if self.unserved_cost is not None:
            parts["unserved"] = self.unserved_cost * exact_sum(self.unserved)
        return parts

    @cached_property
    def flows(self) -> list[Flow]:
        """From level 2 to level 1."""
        n1, inbound = self.instance.n1, self._inbound
        if 2 not in self.instance.levels:
            return []
        pairs, owners = np.unique(self.routes.sites2 * n1 + self.routes.sites1, return_inverse=True)
        costs = [None] * len(pairs) if inbound is None else np.bincount(owners, inbound).tolist()
        amounts = np.bincount(owners, self.amounts).tolist()
        return list(map(Flow, (pairs // n1).tolist(), (pairs % n1).tolist(), amounts, costs))

    @cached_property
    def distances(self) -> Floats | None:
        """Of each route, from its user to level 1."""
        return self.distances_to(self.routes.users, self.routes.sites1)

    def distances_to(self, users: Indices, sites: Indices) -> Floats | None:
        """NaN where one is not known, or the site is UNSERVED."""
        labels = self._labels
        if listed := lane_lengths(labels):
            lengths = listed.at(users, np.maximum(sites, 0))
        elif labels.positions:
            with np.errstate(invalid="ignore"):
                lengths = distances(
                    labels.positions[0][users], labels.positions[1][sites], labels.geographic
                )
        else:
            return None
        known = np.isfinite(lengths) & (sites != UNSERVED)
        lengths = lengths / _KM_A_MILE if self._in_miles else lengths
        return np.where(known, lengths, np.nan) if known.any() else None

    @property
    def distance_figures(self) -> dict[str, float]:
        """Of the distances that are known. The mean is weighted by demand."""
        if self.distances is None:
            return {}
        known = ~np.isnan(self.distances)
        lengths, weights = self.distances[known], self.amounts[known]
        mean = np.average(lengths, weights=weights if weights.any() else None)
        return {"mean_distance": float(mean), "longest_distance": float(lengths.max())}

    @property
    def distance_unit(self) -> str:
        """With its space; empty where the data does not say."""
        unit = "miles" if self._in_miles else data_unit(self.instance)
        return unit and f" {unit}"

    @property
    def _in_miles(self) -> bool:
        return self._presentation.miles and data_unit(self.instance) == "km"

    @cached_property
    def service(self) -> list[tuple[float, float]]:
        """Distances, each with the share of all demand that is served from within it."""
        if self.distances is None:
            return []
        limits = sorted(set(map(float, self._presentation.bands)))
        limits = limits or round_bands(self.distances, self.amounts)
        return list(zip(limits, self.shares_within(limits), strict=True))

    def shares_within(self, limits: Sequence[float]) -> list[float]:
        lengths, total = self.distances, self.demand.sum() or 1
        return (
            []
            if lengths is None
            else [min(1.0, float(self.amounts[lengths <= own].sum() / total)) for own in limits]
        )

    @cached_property
    def overloaded(self) -> Bits:
        if self.capacities is None:
            return np.zeros_like(self.bits)
        return self.bits & (self.loads * (1 - LOAD_ROUNDING) > self.capacities)

    def capacity_note(self, lower_bound: float | None) -> str | None:
        """What the answer means for capacities, if there are any."""
        if self.capacities is None:
            return None
        if not self.overloaded.any():
            return "No site is over its capacity, so this answer holds with the capacities too."
        sites = np.flatnonzero(self.overloaded)
        worst_first = sites[np.argsort(self.capacities[sites] - self.loads[sites], kind="stable")]
        listed = [
            f"{site_title(self.instance, site)} carries {format_quantity(self.loads[site])} "
            f"of {format_quantity(self.capacities[site])}"
            for site in worst_first.tolist()
        ]
        meaning = "a plan that respects them may cost more"
        if lower_bound is not None:
            meaning = (
                "no plan that respects them costs less than the lower bound, "
                f"{format_amount(lower_bound)}"
            )
        return (
            f"Over capacity: {format_list(listed, _MOST_NAMED, '; ')}. "
            f"This plan ignores capacities; {meaning}. "
            "--capacities split or single keeps to them."
        )

    def _on_level1(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.routes.sites1, values, len(self.bits)), dtype=np.float64)
