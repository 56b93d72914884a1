"""The host loop: step, let the bound keep pace, and ask whether to stop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from tuflp_gpu.solving.run import Run


class Search(Protocol):
    warming_up: bool  # not yet on the whole instance, so the run's best says nothing of a stall
    step_work: int

    def step(self) -> None: ...

    def report(self) -> None:
        """Hand the run any better solution that it does not have yet."""


def search_until_stopped(
    search: Search,
    run: Run,
    patience: int | None,
    after_step: Callable[[int], None],
    until_seconds: float | None = None,
) -> str:
    """Returns the stop reason.

    With ``patience``, the search has stalled when its best solution has stood for that many steps,
    and for half as many as it took to find; or else at ``until_seconds``.
    """
    try:
        while not (reason := run.stop_reason()):
            idle = run.iterations - run.improved_at
            if patience and not search.warming_up and idle >= max(patience, run.improved_at // 2):
                return "stalled"
            if until_seconds is not None and run.seconds >= until_seconds:
                return "stalled"
            search.step()
            after_step(search.step_work)
        return reason
    finally:
        search.report()
