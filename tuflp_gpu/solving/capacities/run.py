"""A Run whose solutions are plans with flows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tuflp_gpu.model.shipments import Shipments, cost_shipments
from tuflp_gpu.model.solution import Bits, Costing
from tuflp_gpu.result import Result
from tuflp_gpu.solving.capacities.network import Network
from tuflp_gpu.solving.capacities.plan import Plan
from tuflp_gpu.solving.run import Run


class Outcome(NamedTuple):
    """Of a job in one of HiGHS's processes."""

    plan: Plan | None = None
    bound: float = -math.inf  # on every plan; inf if there is none
    finished: bool = False  # it found all that there was to find within its subproblem
    doubt: str | None = None  # why, though HiGHS has finished the whole, that proves nothing


class PlanRun(Run):
    """Its solver sets ``network`` and ``router`` before any stage runs.

    Attributes
    ----------
    plan
        The answer so far: the best plan that serves everyone, in the way that was asked for.
    split, whole
        Where the searches go on from: the best of all plans, and the best of those that split no
        user. Either may leave users out.
    """

    network: Network
    router: Callable[[Result, Bits], Shipments | None]  # for a result's baseline
    plan: Plan | None = None
    split: Plan | None = None
    whole: Plan | None = None
    notes: tuple[str, ...] = ()

    def offer_plan(self, plan: Plan | None) -> None:
        if plan is None:
            return
        # Of equal plans the later is kept, as it may have come with rents.
        if self.split is None or not self.split.beats(plan, 1e-12):
            self.split = plan
        if self.network.single and not plan.is_whole(self.network):
            return
        if self.network.single and (self.whole is None or not self.whole.beats(plan, 1e-12)):
            self.whole = plan
        if not plan.shortfall and plan.beats(self.plan):
            costing = cost_shipments(self.constraints.instance, plan.bits, plan.routes)
            self.plan, self._settled, self.price = plan, (costing, self.seconds), costing.total
            self._note()

    def result(self, stop_reason: str) -> Result:
        routes = self.plan.routes if self.plan else None
        result = super().result(stop_reason)
        return replace(
            result, shipments=routes, keeps_capacities=True, _notes=self.notes, _router=self.router
        )

    def _must_go_on(self) -> bool:
        return self.insists and self.plan is None

    def _is_worth_keeping(self) -> bool:
        return self.plan is not None

    def _cost(self, bits: Bits, complete: bool) -> Costing:
        """Sites alone are no plan."""
        return Costing(bits, np.empty((0, 2), np.intp), np.empty(0), 0.0, math.inf)
