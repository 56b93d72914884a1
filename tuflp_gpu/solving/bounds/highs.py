"""Runs HiGHS in a process of its own.

Inside a long linear programme HiGHS looks for neither a limit nor Ctrl-C, and a thread cannot be
stopped. Its scheduler is also global, and would fix the thread count of the caller's own models.
"""

from __future__ import annotations

import math
import queue
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.errors import BackendError
from tuflp_gpu.solving.bounds.mip import Model
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.child import Child, Message, Send

_POLL_SECONDS = 0.05
_TOLERANCES = {"mip_rel_gap": 0.0, "mip_feasibility_tolerance": 1e-9}
# These only save time, so one that an older HiGHS does not have is left out.
_TUNING = {
    # On these models, each of the three costs more than it saves.
    "mip_allow_restart": False,
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    # The search has already done what these heuristics would.
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Job(NamedTuple):
    model: Model
    start: Floats
    allowed_gap: float
    threads: int


class Report(NamedTuple):
    bound: float
    sites: Floats | None = None  # of a better solution


def solve(job: Job, watch: Callable[[Report | None], None]) -> str:
    """Returns "solved", or why not. ``watch`` gets each report, or None now and then, and may
    raise."""
    inbox = queue.SimpleQueue[Message]()
    with closing(Child(inbox)) as child:
        child.submit(partial(_run, job))
        while True:
            try:
                message = inbox.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                message = Message(child, None)
            watch(message.content)
            if message.last:
                return message.failure or "solved"


def set_options(highs: Any, needed: Mapping[str, object], tuning: Mapping[str, object]) -> None:
    """HiGHS rejects an option by its status alone."""
    import highspy

    fine = highspy.HighsStatus.kOk
    known = {name: value for name, value in tuning.items() if highs.getOptionType(name)[0] == fine}
    for name, value in {**known, **needed}.items():
        if highs.setOptionValue(name, value) != fine:
            raise BackendError(f"it rejects the option {name} = {value}")


def _run(job: Job, send: Send) -> Report:
    import highspy

    highs, sites, bound = job.model.to_highs(), job.model.sites, -math.inf
    set_options(
        highs, _TOLERANCES | {"mip_abs_gap": job.allowed_gap, "threads": job.threads}, _TUNING
    )
    highs.setSolution(len(job.start), np.arange(len(job.start), dtype=np.int32), job.start)

    def on_poll(event: Any) -> None:
        nonlocal bound
        if event.data_out.mip_dual_bound > bound:
            send(Report(bound := event.data_out.mip_dual_bound))

    highs.cbMipInterrupt.subscribe(on_poll)
    highs.cbMipImprovingSolution.subscribe(
        lambda event: send(Report(bound, np.array(event.data_out.mip_solution[:sites])))
    )
    highs.run()
    highspy.Highs.resetGlobalScheduler(False)
    if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        raise BackendError(status.name)
    best = np.array(highs.getSolution().col_value[:sites])
    return Report(highs.getInfo().mip_dual_bound, best)
