"""How much of a run's counted work goes to the bound, and when."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from tuflp_gpu.solving.run import Run

# For each unit of the search's work.
_ROOT_SHARE, _TREE_SHARE = 0.8, 0.05
# Once the search gains little, what the user waits for is the root's bound.
_IDLE_ROOT_SHARE, _IDLE_STEPS = 3.0, 40
# The first multipliers are worth more once the best solution has stood for a few steps.
_STANDING_STEPS = 4
# What a search that has ended still gives to the root, and to a tree that looks small.
_LAST_ROOT_WORK, _LAST_TREE_WORK, _SMALL_TREE_GAP = 2_000_000_000, 400_000_000, 0.06
# With so few sites to decide, a tree is small whatever the gap.
_FEW_SITES = 32
_THRIFTY_SHARE = 0.2


class Bound(Protocol):
    work: int
    at_root: bool
    finished: bool

    @property
    def next_work(self) -> int: ...

    def step(self) -> None: ...


B = TypeVar("B", bound=Bound)


class Pacing(Generic[B]):
    """The bound starts once the best solution of ``guide``, by default the run's, has stood."""

    def __init__(
        self,
        run: Run,
        start: Callable[[], B],
        guide: Run | None = None,
        thrifty: bool = False,
        eager: bool = False,
    ) -> None:
        """``thrifty`` is for a bound that is good long before its root is done. ``eager`` is for a
        search that reports no work until it has a good solution: the bound then starts at once."""
        self._thrift, self._eager = _THRIFTY_SHARE if thrifty else 1, eager
        self._run, self._start, self._guide = run, start, guide or run
        self._bound: B | None = None
        self._searched, self._credit = 0, 0.0
        self._price, self._priced_at = math.inf, 0
        decided = run.constraints.must_close | run.constraints.surely_open
        self._few_sites = (~decided).sum() <= _FEW_SITES

    @property
    def bound(self) -> B:
        self._bound = self._bound or self._start()
        return self._bound

    @property
    def _promise(self) -> float:
        """From 0 to 1. A tree grows fast with the gap, so a wider one gets less work."""
        return 1 if self._few_sites else max(0, 1 - (self._run.gap or 0) / _SMALL_TREE_GAP)

    def keep_up(self, search_work: int) -> None:
        """Called after each step of the search, with its work so far."""
        run, work, self._searched = self._run, search_work - self._searched, search_work
        if (price := self._guide.price) + 1e-3 * abs(price) < self._price:
            self._price, self._priced_at = price, run.iterations
        standing = run.iterations - self._priced_at
        may_start = search_work > 0 if self._eager else standing >= _STANDING_STEPS
        if self._bound is None and not may_start:
            return
        bound = self.bound
        root_share = _IDLE_ROOT_SHARE if standing >= _IDLE_STEPS else _ROOT_SHARE
        tree_share = _ROOT_SHARE if self._few_sites else _TREE_SHARE * max(0.1, self._promise)
        self._credit += self._thrift * work * (root_share if bound.at_root else tree_share)
        while not bound.finished and self._credit >= bound.next_work and run.seconds_left > 0:
            before = bound.work
            bound.step()
            self._credit -= bound.work - before

    def finish(self) -> str | None:
        """After the search has ended. Returns a reason to stop, if the run has one."""
        bound = self.bound
        if reason := self.go_on(bound.work + max(_LAST_ROOT_WORK, self._searched), root_only=True):
            return reason
        return None if bound.at_root else self.go_on(bound.work + _LAST_TREE_WORK * self._promise)

    def go_on(self, until_work: float = math.inf, root_only: bool = False) -> str | None:
        bound = self.bound
        while not (reason := self._run.stop_reason(count_iterations=False)):
            if bound.finished or (root_only and not bound.at_root):
                break
            if bound.work + bound.next_work > until_work:
                break
            bound.step()
        return reason
