"""A Run whose solutions are plans with flows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tuflp_gpu.model.shipments import cost_shipments
from tuflp_gpu.model.solution import Bits, Costing
from tuflp_gpu.result import Result
from tuflp_gpu.solving.capacities.network import Plan
from tuflp_gpu.solving.run import Run


class PlanRun(Run):
    plan: Plan | None = None  # the best that serves everyone

    def offer_plan(self, plan: Plan) -> None:
        if not plan.short and (self.plan is None or plan.cost < self.plan.cost):
            costing = cost_shipments(self.constraints.instance, plan.bits, plan.routes)
            self.plan, self._settled, self.price = plan, (costing, self.seconds), costing.total
            self._note()

    def result(self, stop_reason: str) -> Result:
        routes = self.plan.routes if self.plan else None
        return replace(super().result(stop_reason), shipments=routes, keeps_capacities=True)

    def _cost(self, bits: Bits, complete: bool) -> Costing:
        """Sites alone are no plan."""
        return Costing(bits, np.empty((0, 2), np.intp), np.empty(0), 0.0, math.inf)
