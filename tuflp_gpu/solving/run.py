"""The state of one solve: its best solution, its bound, its counters, and when to stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Bits, Costing, cost_solution, open_sites
from tuflp_gpu.result import OPTIMALITY_TOLERANCE, Milestone, Progress, Result, relative_gap
from tuflp_gpu.support.logging import watching_tasks

MOST_MILESTONES = 512
# Sums that differ by less than this share are the same cost, added up in another order.
_ROUNDING = 1e-12
_ATTEND_SECONDS = 0.25

Callback = Callable[[Progress], object]


class Stopped(BaseException):
    """Carries a stop reason out of a long task. Like Ctrl-C, it is no failure of that task."""


@dataclass(frozen=True)
class Limits:
    seconds: float | None = None
    iterations: int | None = None
    target: float | None = None
    gap: float | None = None


class _Offer(NamedTuple):
    bits: Bits
    price: float
    seconds: float
    complete: bool


class Run:
    def __init__(
        self,
        constraints: Constraints,
        limits: Limits,
        seed: int,
        started: float,
        callback: Callback | None,
    ) -> None:
        self.constraints, self.limits, self.seed = constraints, limits, seed
        self._started, self._callback = started, callback
        self.iterations = self.evaluations = 0
        self._called_at = 0.0
        self.infeasible = False  # proven
        self.attempt = constraints.fallback  # while there is no solution: what came closest
        self.lower_bound: float | None = None
        # Sites that the bound has shown to be in no better solution.
        self.ruled_out: Bits = np.zeros(len(constraints.fixed), dtype=np.bool_)
        self.backend_name: Callable[[], str] = lambda: "numpy"
        self.price = math.inf
        # Costing a solution exactly can take as long as a step, so it waits until it is needed.
        self._pending: _Offer | None = None
        self._settled: tuple[Costing, float] | None = None
        self._latest: Costing | None = None
        self._history: list[Milestone] = []

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return math.inf if self.limits.seconds is None else self.limits.seconds - self.seconds

    @property
    def share_used(self) -> float:
        """Of the steps, if they are limited, so that the run repeats; or else of the time."""
        if self.limits.iterations is not None:
            return self.iterations / max(1, self.limits.iterations)
        return 0.0 if self.limits.seconds is None else self.seconds / max(1e-9, self.limits.seconds)

    @property
    def gap(self) -> float | None:
        return relative_gap(self.price, self.lower_bound)

    def offer(self, bits: Bits, price: float, complete: bool = True) -> None:
        """``price`` is the solution's cost, or if it is infeasible, more than its repair's."""
        if price < self.price and not math.isclose(price, self.price, rel_tol=_ROUNDING):
            self._pending = _Offer(bits, price, self.seconds, complete)
            self.price = price
            self._note()

    def offer_unpriced(self, bits: Bits, complete: bool = True) -> None:
        """For a solution that no search of this instance has priced."""
        if self._pending:
            self._settle()
        self._keep_better(costing := self._cost(bits, complete), self.seconds)
        if costing.total < (self._latest.total if self._latest else math.inf):
            self._latest = costing
        if costing.total == math.inf and self.constraints.capped:
            self.attempt = bits
        if costing.total < self.price:
            self.price = costing.total
            self._note()

    def offer_fallback(self) -> None:
        """So that there is a cost before the routes are sorted."""
        if self.constraints.capped:
            self.offer_unpriced(self.constraints.fallback)
        else:
            self.offer(self.constraints.fallback, self.constraints.fallback_price)

    def raise_bound(self, bound: float) -> None:
        if math.isfinite(bound) and (self.lower_bound is None or bound > self.lower_bound):
            self.lower_bound = bound
            self._note()

    def best(self) -> Costing:
        """Feasible, unless counts are capped. Looking at it changes no search."""
        return self._settle()[0]

    def latest(self) -> Costing:
        """The last improvement. Unlike ``best()``, it does not depend on when anyone looked."""
        best = self.best()
        return self._latest or best

    def upper_bound(self) -> float:
        return self.latest().total

    def stop_reason(self, count_iterations: bool = True) -> str | None:
        limits = self.limits
        if self._called_back():
            return "callback"
        if self.infeasible:
            return "infeasible"
        if self._gap_within(OPTIMALITY_TOLERANCE):
            return "optimal"
        if limits.gap is not None and self._gap_within(limits.gap):
            return "gap"
        if limits.target is not None and self._reaches(limits.target):
            return "target"
        most = limits.iterations if count_iterations else None
        if most is not None and self.iterations >= most:
            return "iterations"
        return "time_limit" if self.seconds_left <= 0 else None

    def attend(self) -> None:
        """For long tasks between steps: shows progress now and then, and raises Stopped."""
        due = self._callback and self.seconds - self._called_at >= _ATTEND_SECONDS
        if due and self._called_back():
            raise Stopped("callback")
        if self.seconds_left <= 0:
            raise Stopped("time_limit")

    def result(self, stop_reason: str) -> Result:
        costing, found_at = self._settle()
        total, seconds = costing.total, self.seconds
        if total == math.inf:
            empty = Result.without_solution(
                self.constraints.instance, stop_reason, self.backend_name(), self.seed
            )
            return replace(
                empty, iterations=self.iterations, evaluations=self.evaluations, seconds=seconds
            )
        bound = None if self.lower_bound is None else min(self.lower_bound, total)
        open1, open2 = open_sites(self.constraints.instance, costing.bits)
        earlier = (mark._replace(objective=max(mark.objective, total)) for mark in self._history)
        return Result(
            instance=self.constraints.instance,
            fixed_cost=costing.fixed_cost,
            service_cost=costing.service_cost,
            open1=open1,
            open2=open2,
            assignment=costing.assignment,
            route_costs=costing.route_costs,
            site_status=self.constraints.status,
            lower_bound=bound,
            stop_reason=stop_reason,
            backend=self.backend_name(),
            seed=self.seed,
            iterations=self.iterations,
            evaluations=self.evaluations,
            seconds=seconds,
            seconds_to_best=found_at,
            history=(*earlier, Milestone(seconds, self.iterations, total, bound)),
        )

    def _called_back(self) -> bool:
        if self._callback is None:
            return False
        self._called_at = self.seconds
        counts = (self._called_at, self.iterations, self.evaluations)
        progress = Progress(*counts, self.price, self.lower_bound, lambda: self.result("running"))
        return bool(self._callback(progress))

    def _gap_within(self, allowed: float) -> bool:
        def within(cost: float) -> bool:
            gap = relative_gap(cost, self.lower_bound)
            return gap is not None and gap <= allowed

        return within(self.price) and within(self.best().total)

    def _reaches(self, target: float) -> bool:
        """A target is usually a rounded copy of a cost, so nine equal digits will do."""
        target += OPTIMALITY_TOLERANCE * abs(target) if math.isfinite(target) else 0
        return self.price <= target and self.best().total <= target

    def _cost(self, bits: Bits, complete: bool) -> Costing:
        constraints = self.constraints
        # A watcher would stop it at the time limit, or call back into a run that is half updated.
        with watching_tasks(lambda name, done: None):
            if complete:
                return constraints.complete(bits)
            return cost_solution(constraints.instance, bits)

    def _keep_better(self, costing: Costing, seconds: float) -> None:
        if costing.total < (self._settled[0].total if self._settled else math.inf):
            self._settled = (costing, seconds)

    def _settle(self) -> tuple[Costing, float]:
        if pending := self._pending:
            self._latest = self._cost(pending.bits, pending.complete)
            self._keep_better(self._latest, pending.seconds)
            self._pending = None
        return self._settled or (self._cost(self.attempt, complete=True), self.seconds)

    def _note(self) -> None:
        if math.isfinite(self.price):
            if len(self._history) >= MOST_MILESTONES - 1:
                del self._history[1::2]
            self._history.append(
                Milestone(self.seconds, self.iterations, self.price, self.lower_bound)
            )
