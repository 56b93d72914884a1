"""Runs HiGHS on a thread, so that limits and Ctrl-C hold even where it does not look for them."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from tuflp_gpu.errors import BackendError
from tuflp_gpu.instance import Floats

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.1
_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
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


class Attempt:
    """One run of HiGHS. ``bound`` and ``solution`` are its best so far, at any time."""

    def __init__(self, highs: Any, start: Floats, allowed_gap: float, seconds: float) -> None:
        import highspy

        self.bound = -math.inf
        self.solution: Floats | None = None
        self._highs, self._statuses = highs, highspy.HighsModelStatus
        self._cancelled = False
        self._failure: Exception | None = None
        self._done = threading.Event()
        limits = {"mip_abs_gap": allowed_gap, "time_limit": max(0.0, seconds)}
        for name, value in (_OPTIONS | limits).items():
            highs.setOptionValue(name, value)
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        highs.cbMipInterrupt.subscribe(self._on_poll)
        highs.cbMipImprovingSolution.subscribe(self._on_solution)

    def run(self, watch: Callable[[], str | None]) -> str | None:
        """None once the model is solved, or the reason that ``watch`` gave to stop."""
        # Not a daemon: a thread that is killed inside HiGHS at exit can crash the process.
        threading.Thread(target=self._work, name="HiGHS").start()
        try:
            while not self._done.wait(_POLL_SECONDS):
                if reason := watch():
                    return reason
        finally:
            self._cancelled = True
            self._done.wait(_GRACE_SECONDS)
        status = self._highs.getModelStatus()
        if isinstance(self._failure, MemoryError) or status == self._statuses.kMemoryLimit:
            return "memory_limit"
        if self._failure or status not in (self._statuses.kOptimal, self._statuses.kTimeLimit):
            raise BackendError(f"HiGHS failed: {self._failure or status.name}")
        self.bound = max(self.bound, self._highs.getInfo().mip_dual_bound)
        if status == self._statuses.kTimeLimit:
            return "time_limit"
        self.solution = np.array(self._highs.getSolution().col_value)
        return None

    def _work(self) -> None:
        try:
            self._highs.run()
        except Exception as error:  # run() reports it on the caller's thread
            self._failure = error
        finally:
            self._highs.clearCallbacks()
            self._done.set()

    def _on_poll(self, event: Any) -> None:
        self.bound = max(self.bound, event.data_out.mip_dual_bound)
        if self._cancelled:
            event.interrupt()

    def _on_solution(self, event: Any) -> None:
        self.solution = np.array(event.data_out.mip_solution)
