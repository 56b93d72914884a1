"""A solution in a planner's terms: what each site costs and carries, flows, and distances."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance, Labels, first_leg, lane_lengths
from tuflp_gpu.legs.geometry import distances
from tuflp_gpu.model.costs import fixed_costs
from tuflp_gpu.model.solution import Bits, exact_sum, site_title
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import format_amount, format_list, format_quantity

_ROUNDING = 1e-9
_MOST_NAMED = 10


class Flow(NamedTuple):
    site2: int
    site1: int
    amount: float
    cost: float | None  # None where costs are dense


class Breakdown:
    """Arrays over sites have all ``n1 + n2`` of them."""

    def __init__(
        self, instance: Instance, bits: Bits, assignment: Indices, route_costs: Floats
    ) -> None:
        self.instance, self._bits = instance, bits
        self._labels = instance.labels or Labels(((), (), ()))
        self._sites1, self._sites2 = assignment.T
        self._route_costs = route_costs
        own = self._labels.demand
        self.demand: Floats = instance.demand if own is None else own
        self.users = self._on_both_levels(np.ones(instance.m)).astype(np.intp)
        self.loads = self._on_both_levels(self.demand)
        self.capacities = self._labels.capacities

    @cached_property
    def open_sites(self) -> Indices:
        """Without a level 2 that only stands in for none."""
        shown = self._bits if 2 in self.instance.levels else self._bits[: self.instance.n1]
        return np.flatnonzero(shown)

    @cached_property
    def site_costs(self) -> dict[str, Floats]:
        """The parts of the cost, by site. Both legs count at the level-1 site between them."""
        instance, sites1, sites2 = self.instance, self._sites1, self._sites2
        units = self._labels.unit_costs
        units = np.zeros(len(self._bits)) if units is None else units
        units1, units2 = units[sites1], units[instance.n1 + sites2]
        parts = {"fixed": np.where(self._bits, fixed_costs(instance), 0.0)}
        if instance.cost2 is not None and 2 in instance.levels:
            inbound = self.demand * (instance.cost2[sites1, sites2] - units2)
            parts["inbound"] = self._on_level1(inbound)
        parts["handling"] = np.where(self.users > 0, units, 0.0) * self.loads
        if instance.cost is not None:
            parts["transport"] = self._on_level1(
                self._route_costs - self.demand * (units1 + units2)
            )
        else:
            outbound = self.demand * (
                first_leg(instance).at(np.arange(instance.m), sites1) - units1
            )
            parts["outbound"] = self._on_level1(outbound)
        return parts

    @property
    def cost_parts(self) -> dict[str, float]:
        return {part: exact_sum(costs) for part, costs in self.site_costs.items()}

    @cached_property
    def flows(self) -> list[Flow]:
        """From level 2 to level 1. With legs, a level-1 site has one supplier."""
        n1, inbound = self.instance.n1, self.site_costs.get("inbound")
        if 2 not in self.instance.levels:
            return []
        pairs, owners = np.unique(self._sites2 * n1 + self._sites1, return_inverse=True)
        amounts = np.bincount(owners, self.demand).tolist()
        return [
            Flow(
                pair // n1,
                pair % n1,
                amount,
                None if inbound is None else inbound[pair % n1].item(),
            )
            for pair, amount in zip(pairs.tolist(), amounts, strict=True)
        ]

    @cached_property
    def distances(self) -> Floats | None:
        """From each user to its level-1 site; NaN where that is not known."""
        labels = self._labels
        if listed := lane_lengths(labels):
            lengths = listed.at(np.arange(self.instance.m), self._sites1)
        elif labels.positions:
            homes, sites = labels.positions[:2]
            with np.errstate(invalid="ignore"):
                lengths = distances(homes, sites[self._sites1], labels.geographic)
        else:
            return None
        known = np.isfinite(lengths)
        return np.where(known, lengths, np.nan) if known.any() else None

    @property
    def distance_figures(self) -> dict[str, float]:
        """Of the distances that are known. The mean is weighted by demand."""
        if self.distances is None:
            return {}
        known = ~np.isnan(self.distances)
        lengths, weights = self.distances[known], self.demand[known]
        mean = np.average(lengths, weights=weights if weights.any() else None)
        return {"mean_distance": float(mean), "longest_distance": float(lengths.max())}

    @property
    def distance_unit(self) -> str:
        """With its space. A table's own distances are in whatever unit it has."""
        labels = self._labels
        return " km" if labels.geographic and lane_lengths(labels) is None else ""

    @cached_property
    def overloaded(self) -> Bits:
        if self.capacities is None:
            return np.zeros_like(self._bits)
        return self._bits & (self.loads * (1 - _ROUNDING) > self.capacities)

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
            f"This model has no capacities; {meaning}."
        )

    def _on_level1(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._sites1, values, len(self._bits)), dtype=np.float64)

    def _on_both_levels(self, values: Floats) -> Floats:
        second = np.bincount(self.instance.n1 + self._sites2, values, len(self._bits))
        return self._on_level1(values) + second
