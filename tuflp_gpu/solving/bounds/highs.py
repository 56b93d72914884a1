"""Runs HiGHS in a process of its own.

Inside a long linear programme HiGHS looks for neither a limit nor Ctrl-C, and a thread cannot be
stopped. Its scheduler is also global, and would fix the thread count of the caller's own models.
"""

from __future__ import annotations

import math
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np

from tuflp_gpu.errors import BackendError
from tuflp_gpu.solving.bounds.mip import Model
from tuflp_gpu.support.arrays import Floats

_POLL_SECONDS = 0.05
_READY = b"tuflp-gpu reports follow\n"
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
    outcome: str | None = None  # at the end: "solved", or why not


def solve(job: Job, watch: Callable[[Report | None], None]) -> str:
    """Returns the outcome. ``watch`` gets each report, or None now and then, and may raise."""
    reports: queue.SimpleQueue[Report] = queue.SimpleQueue()
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        start_new_session=True,  # Ctrl-C is for the caller, who then ends it
    ) as child:
        talk = threading.Thread(target=_talk, args=(job, child.stdin, child.stdout, reports))
        talk.start()
        try:
            while True:
                try:
                    report = reports.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    report = None
                watch(report)
                if report and report.outcome:
                    return report.outcome
        finally:
            child.kill()
            talk.join()
            with suppress(OSError):
                assert child.stdin
                child.stdin.close()


def _talk(job: Job, to: IO[bytes], source: IO[bytes], reports: queue.SimpleQueue[Report]) -> None:
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        pickle.dump(tuple(job), to)
        to.flush()
        while (line := source.readline()) and not line.endswith(_READY):
            pass
        while True:
            reports.put(Report(*pickle.load(source)))
    reports.put(Report(-math.inf, outcome="its process ended"))


def set_options(highs: Any, needed: Mapping[str, object], tuning: Mapping[str, object]) -> None:
    """HiGHS rejects an option by its status alone."""
    import highspy

    fine = highspy.HighsStatus.kOk
    known = {name: value for name, value in tuning.items() if highs.getOptionType(name)[0] == fine}
    for name, value in {**known, **needed}.items():
        if highs.setOptionValue(name, value) != fine:
            raise BackendError(f"it rejects the option {name} = {value}")


def _run(job: Job, send: Callable[[Report], None]) -> None:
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
    send(Report(highs.getInfo().mip_dual_bound, best, "solved"))


def _serve() -> None:
    # HiGHS, or anything else in this process, may print. What it has printed so far is skipped,
    # and from here on, only the reports go to the caller.
    sys.stdout.flush()
    reports = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    reports.write(_READY)

    def send(report: Report) -> None:
        pickle.dump(tuple(report), reports)
        reports.flush()

    def end_with_the_caller() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    job = Job(*pickle.load(sys.stdin.buffer))
    threading.Thread(target=end_with_the_caller, daemon=True).start()
    try:
        _run(job, send)
    except Exception as error:  # the caller reports it
        send(Report(-math.inf, outcome=str(error) or type(error).__name__))


if __name__ == "__main__":
    _serve()
