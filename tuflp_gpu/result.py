"""What a search reports while it runs, and when it has ended."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.assumptions import AS_READ
from tuflp_gpu.instance import Instance, assumptions_of
from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.comparison import Comparison, best_routes, existing_sites
from tuflp_gpu.model.never import never_note
from tuflp_gpu.model.presentation import Presentation
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.model.solution import Bits, locate, long_names, names, names_or_none, site_long_name
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import format_amount, format_list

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
    shipments
        With ``capacities`` or ``unserved``: the arrays ``users``, ``sites1``, ``sites2`` and
        ``shares``, for each route that is taken. ``assignment`` is then each user's largest share,
        or -1 if it has none, and ``route_costs`` is all that the user costs.
    keeps_capacities, unserved_cost
        Whether it was solved with ``capacities``, and the price of ``unserved``.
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
    shipments: Shipments | None = field(default=None, repr=False)
    keeps_capacities: bool = field(default=False, repr=False)
    unserved_cost: float | None = field(default=None, repr=False)
    _presentation: Presentation = field(default=Presentation(), repr=False)
    _notes: tuple[str, ...] = field(default=(), repr=False)  # warnings from the solve
    # With capacities: the best routes through a baseline's sites that keep to them, if any do.
    _router: Callable[[Result, Bits], Shipments | None] | None = field(default=None, repr=False)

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

    def _repr_html_(self) -> str:
        """For a notebook."""
        instance, rows = self.instance, {"Status": status_of(self)}
        if self.objective < math.inf:
            breakdown = break_down(self)
            rows["Status"] += ", but it ignores capacities" * bool(breakdown.overloaded.any())
            amounts = {
                "Cost": self.objective,
                **breakdown.cost_parts,
                "Lower bound": self.lower_bound,
            }
            if comparison := comparison_of(self, breakdown):
                amounts["Saving"] = comparison.saving
            rows |= {key: format_amount(own) for key, own in amounts.items() if own is not None}
            for level, sites in zip(instance.levels, (self.open1, self.open2), strict=False):
                rows[f"Open on level {level}"] = format_list(names(instance, level, sites), 20)
        pairs = [*rows.items(), *(("Assumed", own.sentence()) for own in assumptions_of(instance))]
        cells = (f"<tr><th>{key}</th><td>{escape(text)}</td></tr>" for key, text in pairs)
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'

    def to_dict(self) -> dict[str, Any]:
        """The object that ``--json`` prints."""
        instance = self.instance
        two = 2 in instance.named_levels
        sites1, sites2 = (
            names_or_none(instance, level, self.assignment[:, level - 1]) for level in (1, 2)
        )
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
            "assumptions": [assumption.to_dict() for assumption in assumptions_of(instance)],
        }


def status_of(result: Result) -> str:
    """For a reader: a proof holds only for what was made of the tables."""
    is_qualified = result.status == "optimal" and assumptions_of(result.instance)
    return f"{result.status} {AS_READ}" if is_qualified else result.status


def break_down(result: Result) -> Breakdown:
    routes = result.shipments or Shipments.whole(result.assignment)
    return Breakdown(
        result.instance, result.solution, routes, result.unserved_cost, result._presentation
    )


def presented(result: Result, presentation: Presentation) -> Result:
    return replace(result, _presentation=presentation)


def comparison_of(result: Result, breakdown: Breakdown) -> Comparison | None:
    """With the baseline that was given, or else with the sites that are marked as existing.

    Every baseline is costed here. One that has no routes gets the best, within the capacities if
    the result keeps to them and its sites can.
    """
    instance, presentation, price = result.instance, result._presentation, result.unserved_cost
    bits, routes = presentation.baseline or (existing_sites(instance, breakdown.bits), None)
    if bits is None:
        return None
    if routes is None and result._router:
        routes = result._router(result, bits)
    routes = routes or best_routes(instance, bits, price)
    return Comparison(breakdown, Breakdown(instance, bits, routes, price, presentation))


def site_entry(breakdown: Breakdown, site: int) -> dict[str, Any]:
    capacity = math.inf if breakdown.capacities is None else float(breakdown.capacities[site])
    return {
        **dict(zip(("level", "id"), locate(breakdown.instance, site), strict=True)),
        "name": site_long_name(breakdown.instance, site),
        "users": int(breakdown.users[site]),
        "load": float(breakdown.loads[site]),
        "capacity": finite(capacity),
        "overloaded": bool(breakdown.overloaded[site]),
    } | ({} if breakdown.capacities is None else {"capacity_use": breakdown.capacity_use(site)})


def warnings_of(result: Result, breakdown: Breakdown) -> list[str]:
    """Those from reading the tables, after those about the plan and the solve's own."""
    note = breakdown.capacity_note(result.lower_bound) if breakdown.overloaded.any() else None
    return [
        *filter(None, [note, never_note(breakdown)]),
        *result._notes,
        *(result.instance.labels.warnings if result.instance.labels else ()),
    ]


def _for_planners(result: Result) -> dict[str, Any]:
    instance, breakdown = result.instance, break_down(result)

    content: dict[str, Any] = {
        "cost_parts": {part: finite(cost) for part, cost in breakdown.cost_parts.items()},
        "sites": [site_entry(breakdown, site) for site in breakdown.open_sites.tolist()],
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
    if (
        lengths := breakdown.distances_to(np.arange(instance.m), result.assignment[:, 0])
    ) is not None:
        content["distances"] = list(map(finite, lengths.tolist()))
    if result.keeps_capacities:
        content["shipments"] = _shipments(breakdown)
    if breakdown.service:
        content["service"] = [
            {"within": limit, "share": share} for limit, share in breakdown.service
        ]
        content["distance_unit"] = breakdown.distance_unit.strip() or None
    if comparison := comparison_of(result, breakdown):
        content["baseline"] = comparison.to_dict()
    if result.unserved_cost is not None:
        users = np.flatnonzero(breakdown.unserved)
        pairs = zip(names(instance, 0, users), breakdown.unserved[users].tolist(), strict=True)
        content["unserved"] = [{"user": user, "amount": amount} for user, amount in pairs]
        content["share_served"] = breakdown.share_served
    if user_names := long_names(instance, 0):
        content["user_names"] = list(user_names)
    return content


def _shipments(breakdown: Breakdown) -> list[dict[str, Any]]:
    """Where costs are dense, they depend on each user's level-2 site, so that is named too."""
    instance, routes = breakdown.instance, breakdown.routes
    dense = instance.cost is not None and instance.n2 > 1
    *ends, shares = routes if dense else routes.lanes(instance.n1)
    columns: dict[str, Any] = {
        key: names(instance, level, own)
        for level, (key, own) in enumerate(zip(("user", "level1", "level2"), ends, strict=False))
    }
    # The last bits of a share are noise.
    columns["amount"] = [float(f"{own:.14g}") for own in shares * breakdown.demand[ends[0]]]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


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
