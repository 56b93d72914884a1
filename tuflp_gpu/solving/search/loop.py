"""The host loop: step, let the bound keep pace, and ask whether to stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.search.effort import Pace


class Search(Protocol):
    pace: Pace
    work: int  # so far

    def step(self) -> None: ...

    def report(self) -> None:
        """Hand the run any better solution that it does not have yet."""


def search_until_stopped(
    search: Search,
    run: Run,
    patience: int | None,
    after_step: Callable[[], None],
    until_seconds: float | None = None,
    heed_gap: bool = True,
) -> str:
    """Returns the stop reason.

    With ``patience``, the search has stalled when its best solution has stood for that many times
    its own patience, and for half as many steps as it took to find; or else at ``until_seconds``.
    With ``heed_gap``, a wide gap makes it wait longer.
    """
    standing, found_at = math.inf, run.iterations
    try:
        while not (reason := run.stop_reason()):
            if run.price + search.pace.least_gain * abs(run.price) < standing:
                standing, found_at = run.price, run.iterations
            idle = run.iterations - found_at
            gap = run.gap if heed_gap else None
            if patience and idle >= max(search.pace.patience_at(gap, patience), found_at // 2):
                return "stalled"
            if until_seconds is not None and run.seconds >= until_seconds:
                return "stalled"
            search.step()
            after_step()
        return reason
    finally:
        search.report()
