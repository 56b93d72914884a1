"""Runs the usual solve inside one with capacities, on an instance whose bounds hold for both."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from tuflp_gpu.instance import Instance
from tuflp_gpu.result import Progress, Result
from tuflp_gpu.solving.capacities.run import PlanRun
from tuflp_gpu.solving.solver import Request, Solver


def solve_within(
    run: PlanRun, request: Request, instance: Instance, has_had_enough: Callable[[Progress], bool]
) -> Result:
    """The request gives its settings, fixed sites and start. Its limits are only ``run``'s, which
    gets every bound."""

    def watch(progress: Progress) -> bool:
        if progress.lower_bound is not None:
            run.raise_bound(progress.lower_bound)
        run.check_stop()
        return run.is_overdue or has_had_enough(progress)

    counted = run.constraints.instance
    own = replace(
        request,
        instance=instance,
        sites1=counted.sites1,
        sites2=counted.sites2,
        capacities=None,
        callback=watch,
        started=None,
        time_limit=None,
        iterations=None,
        target=None,
        gap=None,
    )
    with Solver(own) as solver:
        try:
            result = solver.solve(own)
        finally:
            backend = solver.backend_name
            run.backend_name = lambda: backend
    run.evaluations += result.evaluations
    if result.lower_bound is not None:
        run.raise_bound(result.lower_bound)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    run.infeasible |= result.stop_reason == "infeasible"
    return result
