"""A solution in a planner's terms: what each site costs and carries, flows, and distances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance, Labels, first_leg, has_level2, lane_lengths, second_leg
from tuflp_gpu.legs.geometry import distances
from tuflp_gpu.model.costs import costs_of, fixed_costs
from tuflp_gpu.model.loads import site_capacities, user_demand
from tuflp_gpu.model.presentation import Presentation, round_bands
from tuflp_gpu.model.shipments import LOAD_ROUNDING, UNSERVED, Shipments
from tuflp_gpu.model.solution import Bits, exact_sum, site_title
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import format_amount, format_list, format_quantity

_MOST_NAMED = 10
_KM_A_MILE = 1.609344


class Flow(NamedTuple):
    """All that one level-2 site sends to one level-1 site."""

    site2: int
    site1: int
    amount: float
    cost: float | None  # None where costs are dense


class Band(NamedTuple):
    """A distance, and the share of all demand that is served from within it."""

    limit: float
    share: float


def data_unit(instance: Instance) -> str:
    """The unit of the instance's distances; empty if that is not known."""
    labels = instance.labels
    if labels is None:
        return ""
    if lane_lengths(labels):
        return labels.distance_unit
    return "km" if labels.geographic else ""


class Breakdown:
    """The figures of some open sites and the routes through them: a plan, or a baseline.

    A site is its position in a solution, so arrays over sites have all ``n1 + n2`` of them.

    Attributes
    ----------
    amounts
        The demand that each route carries.
    loads
        The demand that passes through each site.
    unserved
        Each user's demand that has no route.
    """

    def __init__(
        self,
        instance: Instance,
        bits: Bits,
        routes: Shipments,
        unserved_cost: float | None,
        presentation: Presentation,
    ) -> None:
        self.instance = instance
        self.bits = bits
        self.routes = routes
        self.unserved_cost = unserved_cost
        self._presentation = presentation
        self._labels = instance.labels or Labels(((), (), ()))
        self.demand = user_demand(instance)
        self.capacities = site_capacities(instance)
        self.amounts: Floats = self.demand[routes.users] * routes.shares
        self.loads = routes.by_site(self.amounts, instance.n1, instance.n2)
        self.unserved: Floats = routes.missing(instance.m) * self.demand

    # Sites and users

    @cached_property
    def open_sites(self) -> Indices:
        """Without a level 2 that only stands in for none."""
        shown = self.bits if has_level2(self.instance) else self.bits[: self.instance.n1]
        return np.flatnonzero(shown)

    def level_of(self, site: int) -> int:
        return 1 if site < self.instance.n1 else 2

    @cached_property
    def users(self) -> Indices:
        """How many draw on each site."""
        on_level1 = self._count_users(self.routes.sites1, self.instance.n1)
        on_level2 = self._count_users(self.routes.sites2, self.instance.n2)
        return np.concatenate([on_level1, on_level2])

    def _count_users(self, sites: Indices, candidates: int) -> Indices:
        """From each route's site on one level. A user with several routes through one counts
        once."""
        if self.routes.is_split:
            sites = np.unique(self.routes.users * candidates + sites) % candidates
        return np.bincount(sites, minlength=candidates)

    @cached_property
    def main_sites(self) -> Indices:
        """Each user's level-1 site of the largest share, or UNSERVED."""
        return self.routes.largest(self.instance.m, self.instance.n1)[:, 0]

    @property
    def share_served(self) -> float:
        return float(1 - self.unserved.sum() / (self.demand.sum() or 1))

    @cached_property
    def flows(self) -> list[Flow]:
        """From level 2 to level 1."""
        if not has_level2(self.instance):
            return []
        n1, inbound = self.instance.n1, self._inbound_costs
        lanes, lane_of_route = np.unique(
            self.routes.sites2 * n1 + self.routes.sites1, return_inverse=True
        )
        amounts = np.bincount(lane_of_route, self.amounts).tolist()
        costs = (
            [None] * len(lanes) if inbound is None else np.bincount(lane_of_route, inbound).tolist()
        )
        return list(map(Flow, (lanes // n1).tolist(), (lanes % n1).tolist(), amounts, costs))

    # Costs

    @cached_property
    def handling_rates(self) -> Floats:
        """Each site's cost for a unit of its load. The instance's costs include these."""
        rates = self._labels.unit_costs
        return np.zeros(len(self.bits)) if rates is None else rates

    @cached_property
    def site_costs(self) -> dict[str, Floats]:
        """The parts of the cost, by site. Both legs count at the level-1 site between them."""
        instance, rates = self.instance, self.handling_rates
        users, sites1, sites2, shares = self.routes
        parts = {"fixed": np.where(self.bits, fixed_costs(instance), 0.0)}
        if self._inbound_costs is not None:
            parts["inbound"] = self._on_level1(self._inbound_costs)
        parts["handling"] = np.where(self.users > 0, rates, 0.0) * self.loads
        if costs_of(instance).has_legs:
            unit_costs = first_leg(instance).at(users, sites1) - rates[sites1]
            parts["outbound"] = self._on_level1(instance.demand[users] * shares * unit_costs)
        else:
            handling = self.amounts * (rates[sites1] + rates[instance.n1 + sites2])
            parts["transport"] = self._on_level1(self.routes.costs(instance) - handling)
        return parts

    @cached_property
    def site_totals(self) -> Floats:
        """All parts of each site's cost together."""
        return np.asarray(np.sum(list(self.site_costs.values()), axis=0))

    @cached_property
    def cost_parts(self) -> dict[str, float]:
        parts = {part: exact_sum(costs) for part, costs in self.site_costs.items()}
        if self.unserved_cost is not None:
            parts["unserved"] = self.unserved_cost * exact_sum(self.unserved)
        return parts

    @cached_property
    def _inbound_costs(self) -> Floats | None:
        """Each route's second leg, without handling. None if there is no such leg."""
        instance = self.instance
        if not (costs_of(instance).has_legs and has_level2(instance)):
            return None
        users, sites1, sites2, shares = self.routes
        handling = self.handling_rates[instance.n1 + sites2]
        return instance.demand[users] * shares * (second_leg(instance)[sites1, sites2] - handling)

    def _on_level1(self, values: Floats) -> Floats:
        """A value of each route, added up at its level-1 site."""
        return np.asarray(np.bincount(self.routes.sites1, values, len(self.bits)), dtype=np.float64)

    # Places and distances

    @property
    def geographic(self) -> bool:
        return self._labels.geographic

    @property
    def is_mapped(self) -> bool:
        """Whether any user has coordinates."""
        return bool(self._labels.positions and np.isfinite(self._labels.positions[0]).all(1).any())

    @property
    def positions(self) -> tuple[Floats, Floats, Floats]:
        """Of the users, of level 1 and of level 2."""
        assert self._labels.positions
        return self._labels.positions

    @cached_property
    def site_points(self) -> Floats:
        """The positions of all sites."""
        return np.vstack(self.positions[1:])

    @cached_property
    def distances(self) -> Floats | None:
        """Of each route, from its user to level 1."""
        return self.distances_to(self.routes.users, self.routes.sites1)

    def distances_to(self, users: Indices, sites: Indices) -> Floats | None:
        """NaN where one is not known, or the site is UNSERVED. None if none is known."""
        if listed := lane_lengths(self._labels):
            lengths = listed.at(users, np.maximum(sites, 0))
        elif self._labels.positions:
            user_points, level1_points, _ = self.positions
            with np.errstate(invalid="ignore"):
                lengths = distances(user_points[users], level1_points[sites], self.geographic)
        else:
            return None
        known = np.isfinite(lengths) & (sites != UNSERVED)
        if self._in_miles:
            lengths = lengths / _KM_A_MILE
        return np.where(known, lengths, np.nan) if known.any() else None

    @cached_property
    def distance_figures(self) -> dict[str, float]:
        """The mean, weighted by demand, and the longest of the distances that are known."""
        if self.distances is None:
            return {}
        known = ~np.isnan(self.distances)
        lengths, weights = self.distances[known], self.amounts[known]
        mean = np.average(lengths, weights=weights if weights.any() else None)
        return {"mean_distance": float(mean), "longest_distance": float(lengths.max())}

    @property
    def distance_unit(self) -> str:
        """With a space before it; empty where the data does not say."""
        unit = "miles" if self._in_miles else data_unit(self.instance)
        return f" {unit}" if unit else ""

    @property
    def _in_miles(self) -> bool:
        return self._presentation.miles and data_unit(self.instance) == "km"

    @cached_property
    def service(self) -> list[Band]:
        """At the distances that were asked for, or else at round ones."""
        if self.distances is None:
            return []
        asked_for = sorted(set(map(float, self._presentation.bands)))
        limits = asked_for or round_bands(self.distances, self.amounts)
        return list(map(Band, limits, self.shares_within(limits)))

    def shares_within(self, limits: Sequence[float]) -> list[float]:
        """Of all demand. Empty if no distance is known."""
        if self.distances is None:
            return []
        total = self.demand.sum() or 1
        served = [self.amounts[self.distances <= limit].sum() for limit in limits]
        return [min(1.0, float(amount / total)) for amount in served]

    # Capacities

    def capacity(self, site: int) -> float:
        """``inf`` if it has none."""
        return math.inf if self.capacities is None else float(self.capacities[site])

    def capacity_use(self, site: int) -> float | None:
        capacity = self.capacity(site)
        return float(self.loads[site] / capacity) if 0 < capacity < math.inf else None

    @cached_property
    def overloaded(self) -> Bits:
        if self.capacities is None:
            return np.zeros_like(self.bits)
        return self.bits & (self.loads * (1 - LOAD_ROUNDING) > self.capacities)

    @property
    def overloaded_sites(self) -> list[int]:
        return list(np.flatnonzero(self.overloaded).tolist())

    @property
    def is_overloaded(self) -> bool:
        return bool(self.overloaded.any())

    def capacity_note(self, lower_bound: float | None) -> str | None:
        """What the answer means for capacities, if there are any."""
        if self.capacities is None:
            return None
        if not self.is_overloaded:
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
