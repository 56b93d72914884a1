"""What a search reports while it runs, and when it has ended."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.instance import Instance
from tuflp_gpu.model.provenance import Provenance
from tuflp_gpu.model.report import Report
from tuflp_gpu.model.report_html import report_to_html
from tuflp_gpu.model.report_json import report_to_dict
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices

# `optimal` means that no solution is cheaper by more than this share of the objective.
OPTIMALITY_TOLERANCE = 1e-9


def relative_gap(objective: float, lower_bound: float | None) -> float | None:
    """``(objective - lower_bound) / |objective|``, or None where that has no finite value."""
    if lower_bound is None or not math.isfinite(objective):
        return None
    if lower_bound >= objective:
        return 0.0
    gap = (objective - lower_bound) / abs(objective) if objective else math.inf
    return gap if math.isfinite(gap) else None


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
        Each user's ``(j1, j2)``, and what that route costs. A direct lane has -1 for ``j1``.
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
    trace
        The same as in JSON: a dict of ``seconds``, ``objective`` and ``lower_bound`` for each.
    nodes
        The branch-and-bound nodes that were processed, with the root, but without HiGHS's.
    run
        What made it: a dict of ``version``, ``search`` (the method that took the most steps),
        ``settings``, ``inputs`` (each file's name and SHA-256) and their ``reading`` options.
    shipments
        With ``capacities``, ``unserved``, products or direct lanes: the arrays ``users``,
        ``sites1``, ``sites2`` and ``shares``, for each route that is taken. ``assignment`` is then
        each user's largest share, or ``(-1, -1)`` if it has none, and ``route_costs`` is all that
        the user costs.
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
    nodes: int = 0
    _provenance: Provenance | None = field(default=None, repr=False)
    _notes: tuple[str, ...] = field(default=(), repr=False)  # warnings from the solve
    _capacities: str | None = field(default=None, repr=False)  # as `solve` was given it
    # With capacities: the best routes through the existing sites that keep to them, if any do.
    _existing_routes: Shipments | None = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have a ``_router`` in place of the last two fields."""
        router = state.pop("_router", None)
        vars(self).update(state)
        if router:
            vars(self).update(vars(router.migrated(self)))

    @classmethod
    def without_solution(
        cls, instance: Instance, stop_reason: str, backend: str, seed: int
    ) -> Result:
        """For a count of a sweep that has none."""
        no_sites = np.empty(0, dtype=np.intp)
        return cls(
            instance=instance,
            fixed_cost=0.0,
            service_cost=math.inf,
            open1=no_sites,
            open2=no_sites,
            assignment=no_sites.reshape(0, 2),
            route_costs=np.empty(0),
            site_status=instance.status.astype(np.intp),
            lower_bound=None,
            stop_reason=stop_reason,
            backend=backend,
            seed=seed,
            iterations=0,
            evaluations=0,
            seconds=0,
            seconds_to_best=0,
            history=(),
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
    def trace(self) -> list[dict[str, float | None]]:
        return [
            {"seconds": mark.seconds, "objective": mark.objective, "lower_bound": mark.lower_bound}
            for mark in self.history
        ]

    @property
    def run(self) -> dict[str, Any] | None:
        """None for a result that an older version saved."""
        return self._provenance.to_dict() if self._provenance else None

    @property
    def solution(self) -> Bits:
        """The ``n1 + n2`` bits, as ``Evaluator`` and ``start`` take them."""
        bits = np.zeros(self.instance.n1 + self.instance.n2, dtype=np.bool_)
        bits[self.open1] = True
        bits[self.instance.n1 + self.open2] = True
        return bits

    def _repr_html_(self) -> str:
        """For a notebook."""
        return report_to_html(Report(self))

    def to_dict(self) -> dict[str, Any]:
        """The object that ``--json`` prints."""
        return report_to_dict(Report(self))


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
