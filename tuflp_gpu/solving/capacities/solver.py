"""The door: a Solver that keeps to capacities."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack

from tuflp_gpu.errors import InputError
from tuflp_gpu.model.loads import site_capacities
from tuflp_gpu.result import Result
from tuflp_gpu.solving.capacities import shortfall
from tuflp_gpu.solving.capacities.given import Router
from tuflp_gpu.solving.capacities.network import Network
from tuflp_gpu.solving.capacities.run import PlanRun
from tuflp_gpu.solving.capacities.stages import PlanStages
from tuflp_gpu.solving.run import Run, Stage
from tuflp_gpu.solving.solver import MODES, Request, Solver
from tuflp_gpu.support.checks import check_choice


class CapacitatedSolver(Solver):
    _run_type = PlanRun

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._mode = check_choice("capacities", str(request.capacities), MODES)
        if site_capacities(request.instance) is None:
            raise InputError(
                "there are no capacities to keep to; in tables, --column "
                "level1.capacity=HEADER names their column"
            )
        self._router = Router(self._mode, request.threads)

    def why_unserved(self, result: Result) -> str:
        assert isinstance(self._run, PlanRun)
        return shortfall.why_no_plan(self._run)

    def _stages(self, run: Run, request: Request, stack: ExitStack) -> Sequence[Stage]:
        assert isinstance(run, PlanRun)
        run.network, run.router = Network.of(run.constraints, self._mode == "single"), self._router
        return PlanStages(run, request, stack).in_order()
