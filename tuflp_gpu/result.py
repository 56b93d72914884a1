"""What a search reports while it runs, and when it has ended."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance
from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.solution import Bits, locate, long_names, names, site_long_name
from tuflp_gpu.support.arrays import Floats, Indices

FORMAT_VERSION = 1

# `optimal` means that no solution is cheaper by more than this share of the objective.
OPTIMALITY_TOLERANCE = 1e-9
_COSTS = ("objective", "fixed_cost", "service_cost")


def relative_gap(objective: float, lower_bound: float | None) -> float | None:
    """``(objective - lower_bound) / |objective|``, or None where that has no finite value."""
    if lower_bound is None or not math.isfinite(objective):
        return None
    if lower_bound >= objective:
        return 0.0
    gap = (objective - lower_bound) / abs(objective) if objective else math.inf
    return gap if math.isfinite(gap) else None


def finite(value: float) -> float | None:
    """Strict JSON has no infinity."""
    return value if math.isfinite(value) else None


class Milestone(NamedTuple):
    """A moment at which the best cost or the bound improved."""

    seconds: float
    iterations: int
    objective: float
    lower_bound: float | None


@dataclass(frozen=True, eq=False)
class Result:
    """The best solution found, costed in float64 from the instance's own data.

    Attributes
    ----------
    objective
        ``fixed_cost + service_cost``.
    open1, open2
        The indices of the open sites, ascending. ``to_dict`` gives the data's own ids.
    assignment, route_costs
        Each user's ``(j1, j2)``, and what that route costs.
    site_status
        For each site, 1 if it was kept open, -1 if it was kept closed, else 0.
    lower_bound
        No solution costs less. None if no bound was computed.
    status
        ``"optimal"`` if the bound is within 1e-9 of the objective, else ``"feasible"``.
        In a sweep, a count without a solution is ``"infeasible"`` or ``"unknown"``.
    stop_reason
        ``"optimal"``, ``"gap"``, ``"target"``, ``"stalled"``, ``"iterations"``, ``"time_limit"``,
        ``"callback"``, ``"interrupted"``, ``"memory_limit"`` or ``"backend_error"``.
    iterations, evaluations
        Steps of the host loop, and neighbours priced.
    history
        At most 512 milestones, including the first and the last.
    """

    instance: Instance = field(repr=False)
    fixed_cost: float
    service_cost: float
    open1: Indices
    open2: Indices
    assignment: Indices = field(repr=False)
    route_costs: Floats = field(repr=False)
    site_status: Indices = field(repr=False)
    lower_bound: float | None
    stop_reason: str
    backend: str
    seed: int
    iterations: int
    evaluations: int
    seconds: float
    seconds_to_best: float
    history: tuple[Milestone, ...] = field(repr=False)

    @classmethod
    def without_solution(
        cls, instance: Instance, stop_reason: str, backend: str, seed: int
    ) -> Result:
        none = np.empty(0, dtype=np.intp)
        sites = (none, none, none.reshape(0, 2), np.empty(0), instance.status.astype(np.intp))
        return cls(
            instance, 0.0, math.inf, *sites, None, stop_reason, backend, seed, 0, 0, 0, 0, ()
        )

    @property
    def objective(self) -> float:
        return self.fixed_cost + self.service_cost

    @property
    def gap(self) -> float | None:
        """``(objective - lower_bound) / |objective|``: 0.01 is one per cent."""
        return relative_gap(self.objective, self.lower_bound)

    @property
    def status(self) -> str:
        gap = self.gap
        if self.objective == math.inf:
            return "infeasible" if self.stop_reason == "infeasible" else "unknown"
        return "optimal" if gap is not None and gap <= OPTIMALITY_TOLERANCE else "feasible"

    @property
    def solution(self) -> Bits:
        """The ``n1 + n2`` bits, as ``Evaluator`` and ``start`` take them."""
        bits = np.zeros(self.instance.n1 + self.instance.n2, dtype=np.bool_)
        bits[self.open1] = bits[self.instance.n1 + self.open2] = True
        return bits

    def to_dict(self) -> dict[str, Any]:
        """The object that ``--json`` prints."""
        instance = self.instance
        two = 2 in instance.named_levels
        sites1, sites2 = (names(instance, level, self.assignment[:, level - 1]) for level in (1, 2))
        return {
            "format_version": FORMAT_VERSION,
            **{name: getattr(self, name) if self.objective < math.inf else None for name in _COSTS},
            "open1": names(instance, 1, self.open1),
            "open2": names(instance, 2, self.open2) if two else [],
            "assignment": [
                [j1, j2 if two else None] for j1, j2 in zip(sites1, sites2, strict=True)
            ],
            **({"users": list(instance.labels.ids[0])} if instance.labels else {}),
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "status": self.status,
            "stop_reason": self.stop_reason,
            "backend": self.backend,
            "seed": self.seed,
            "iterations": self.iterations,
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "seconds_to_best": self.seconds_to_best,
            **(_for_planners(self) if self.objective < math.inf else {}),
        }


def break_down(result: Result) -> Breakdown:
    return Breakdown(result.instance, result.solution, result.assignment, result.route_costs)


def warnings_of(result: Result, breakdown: Breakdown) -> list[str]:
    """Those from reading the tables, after one about overloaded sites."""
    note = breakdown.capacity_note(result.lower_bound) if breakdown.overloaded.any() else None
    return [
        *filter(None, [note]),
        *(result.instance.labels.warnings if result.instance.labels else ()),
    ]


def _for_planners(result: Result) -> dict[str, Any]:
    instance, breakdown = result.instance, break_down(result)

    def entry(site: int) -> dict[str, Any]:
        capacity = math.inf if breakdown.capacities is None else float(breakdown.capacities[site])
        return {
            **dict(zip(("level", "id"), locate(instance, site), strict=True)),
            "name": site_long_name(instance, site),
            "users": int(breakdown.users[site]),
            "load": float(breakdown.loads[site]),
            "capacity": finite(capacity),
            "overloaded": bool(breakdown.overloaded[site]),
        }

    content: dict[str, Any] = {
        "cost_parts": {part: finite(cost) for part, cost in breakdown.cost_parts.items()},
        "sites": list(map(entry, breakdown.open_sites.tolist())),
        "flows": [
            {
                "level2": names(instance, 2, [flow.site2])[0],
                "level1": names(instance, 1, [flow.site1])[0],
                "amount": flow.amount,
            }
            for flow in breakdown.flows
        ],
        "warnings": warnings_of(result, breakdown),
        **breakdown.distance_figures,
    }
    if breakdown.capacities is not None:
        content["within_capacities"] = not breakdown.overloaded.any()
    if breakdown.distances is not None:
        content["distances"] = list(map(finite, breakdown.distances.tolist()))
    if user_names := long_names(instance, 0):
        content["user_names"] = list(user_names)
    return content


@dataclass(frozen=True)
class Progress:
    """What a callback sees after each step.

    ``objective`` is the search's own price of its best solution (``inf`` before it has one).
    ``best()`` costs that solution exactly, and returns it as a Result.
    """

    seconds: float
    iterations: int
    evaluations: int
    objective: float
    lower_bound: float | None
    best: Callable[[], Result] = field(repr=False)

    @property
    def gap(self) -> float | None:
        return relative_gap(self.objective, self.lower_bound)
