"""A plan against a baseline, such as today's network."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from tuflp_gpu.instance import Instance
from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.loads import user_demand
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.model.solution import Bits, cost_solution, exact_sum, locate, names, open_sites
from tuflp_gpu.support.arrays import Indices


def best_routes(instance: Instance, bits: Bits, unserved_cost: float | None) -> Shipments:
    """Without the users who have no route, or only a dearer one than going unserved."""
    costing = cost_solution(instance, bits)
    served = costing.route_costs < np.inf
    if unserved_cost is not None:
        served &= costing.route_costs <= unserved_cost * user_demand(instance)
    return Shipments.whole(costing.assignment).where(served)


def existing_sites(instance: Instance, planned: Bits) -> Bits | None:
    """A level on which none is marked has the plan's own."""
    marked = instance.labels.existing if instance.labels else None
    if marked is None or not marked.any():
        return None
    levels = zip(*(np.split(own, [instance.n1]) for own in (marked, planned)), strict=True)
    return np.concatenate([own if own.any() else other for own, other in levels])


class Comparison:
    def __init__(self, plan: Breakdown, baseline: Breakdown) -> None:
        self.plan, self.baseline = plan, baseline

    @cached_property
    def left_out(self) -> Indices:
        """The users whom the baseline does not serve in full."""
        return np.flatnonzero(self.baseline.routes.missing(self.plan.instance.m))

    @cached_property
    def objective(self) -> float | None:
        """None if it leaves users out at no price, which no other cost can be compared with."""
        total = exact_sum(np.array([*self.baseline.cost_parts.values()]))
        unpriced = len(self.left_out) and self.baseline.unserved_cost is None
        return None if unpriced or not math.isfinite(total) else total

    @cached_property
    def savings(self) -> dict[str, float]:
        """By part of the cost; empty where the two cannot be compared."""
        before, after = self.baseline.cost_parts, self.plan.cost_parts
        return (
            {} if self.objective is None else {part: before[part] - after[part] for part in after}
        )

    @property
    def saving(self) -> float | None:
        return math.fsum(self.savings.values()) if self.savings else None

    @cached_property
    def moved(self) -> Indices:
        """The users whose main level-1 site is another."""
        return np.flatnonzero(self.plan.main_sites != self.baseline.main_sites)

    @property
    def changes(self) -> dict[str, Bits]:
        before, after = self.baseline.bits, self.plan.bits
        return {"opened": after & ~before, "closed": before & ~after}

    def to_dict(self) -> dict[str, Any]:
        instance, baseline = self.plan.instance, self.baseline
        content: dict[str, Any] = {
            "objective": self.objective,
            "saving": self.saving,
            "users_moved": len(self.moved),
        }
        for kind, bits in self.changes.items():
            for level, sites in enumerate(open_sites(instance, bits), 1):
                content[f"{kind}{level}"] = names(instance, level, sites) * (
                    level in instance.levels
                )
        over = [locate(instance, site) for site in np.flatnonzero(baseline.overloaded).tolist()]
        return content | {
            "saving_parts": self.savings,
            "unserved_users": len(self.left_out),
            "overloaded": [{"level": level, "id": id} for level, id in over],
        }
