"""The host loop: step, let the bound keep pace, and ask whether to stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.search.effort import Pace


class Search(Protocol):
    @property
    def work(self) -> int: ...  # so far

    @property
    def pace(self) -> Pace: ...

    def step(self) -> None: ...

    def report(self) -> None:
        """Hand the run any better solution that it does not have yet."""


class Stall:
    """Watches a run for its best solution to stand."""

    def __init__(self, run: Run) -> None:
        self._run, self._standing, self._found_at = run, math.inf, run.iterations

    def is_reached(self, pace: Pace, patience: int = 1, gap: float | None = None) -> bool:
        """When it has stood for that many times the search's own patience, and for half as many
        steps as it took to find. A wide gap makes it wait longer."""
        run = self._run
        if run.price + pace.least_gain * abs(run.price) < self._standing:
            self._standing, self._found_at = run.price, run.iterations
        idle = run.iterations - max(self._found_at, pace.first_step)
        return idle >= max(pace.patience_at(gap, patience), (self._found_at - pace.first_step) // 2)


def search_until_stopped(
    search: Search,
    run: Run,
    patience: int | None,
    after_step: Callable[[], None],
    until_seconds: float | None = None,
    heed_gap: bool = True,
) -> str:
    """Returns the stop reason. With ``patience`` it can stall, and it does at ``until_seconds``."""
    stall = Stall(run)
    try:
        while not (reason := run.stop_reason()):
            if patience and stall.is_reached(search.pace, patience, run.gap if heed_gap else None):
                return "stalled"
            if until_seconds is not None and run.seconds >= until_seconds:
                return "stalled"
            search.step()
            after_step()
        return reason
    finally:
        search.report()
