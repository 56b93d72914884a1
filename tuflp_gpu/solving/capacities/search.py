"""From a first plan to a good one: HiGHS does one part after another anew, and then the whole."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.capacities import jobs, scopes
from tuflp_gpu.solving.capacities.jobs import Outcome
from tuflp_gpu.solving.capacities.network import Network, Plan
from tuflp_gpu.solving.capacities.rents import Estimate
from tuflp_gpu.solving.capacities.run import PlanRun
from tuflp_gpu.solving.capacities.workers import Workers
from tuflp_gpu.solving.run import Stopped

_NODES, _PATIENCE, _LEAST_GAIN = 200, 16, 1e-5
_FEW_USERS = 300  # who need no merging
_MOVABLE = (0, 10, 40)
_AT_ONCE = 2  # whatever the cores, if the run is to repeat


@dataclass
class _Size:
    """Of a scope. It grows while HiGHS finishes those, and shrinks when it does not."""

    value: float
    least: int

    def follow(self, outcome: Outcome) -> None:
        self.value = max(
            self.least,
            min(1e6, self.value * (0.8 if not outcome.finished else 1.0 if outcome.plan else 1.15)),
        )


class PlanSearch:
    """``best`` may leave users out, and until `make_whole`, split them."""

    def __init__(self, run: PlanRun, network: Network, workers: Workers, cores: int) -> None:
        self._run, self._network, self._workers, self._cores = run, network, workers, cores
        self._random = np.random.default_rng(run.seed)
        self._sites, self._users = _Size(14, 4), _Size(60, 20)
        self.best: Plan | None = None
        self.whole = False

    def take(self, plan: Plan | None) -> None:
        if plan is None:
            return
        is_whole = bool((plan.routes.lanes(self._network.n1)[2] > 1 - 1e-9).all())
        if is_whole or not self._network.single:
            self._run.offer_plan(plan)
        if (is_whole or not self.whole) and (
            not self.best or (plan.short, plan.cost) < (self.best.short, self.best.cost)
        ):
            self.best = plan

    def try_sites(self, bits: Bits, estimate: Estimate) -> None:
        prices = self._network.option_prices(estimate.rents, bits)
        self.take(self._workers.run(partial(jobs.flows, bits, prices)).plan)

    def make_whole(self, estimate: Estimate) -> None:
        """Gives each split user one site; a plan that is whole already may be better."""
        network, split, self.whole, self.best = self._network, self.best, True, self._run.plan
        if split:
            users, _, shares = split.routes.lanes(network.n1)
            kept = split.routes.where(~np.isin(split.routes.users, users[shares < 1 - 1e-9]))
            if (start := network.plan(split.bits, kept, split.prices)) is not None:
                self._place_the_rest(start._replace(bits=split.bits), estimate)

    def _place_the_rest(self, plan: Plan, estimate: Estimate) -> None:
        """In the room that is left; or else others move, and more sites may open."""
        for movable in _MOVABLE:
            scope = scopes.of_users(self._network, plan, estimate, movable, self._random)
            job = partial(jobs.improve, plan, scope, _NODES, self._seconds())
            self.take(plan := self._workers.run(job).plan or plan)
            if not plan.short:
                return

    def improve(self, estimate: Estimate, until: float | None, patient: bool) -> None:
        """Until the run has a reason to stop, or so many seconds; and unless it is ``patient``,
        until it stalls."""
        run, workers, failures = self._run, self._workers, 0
        in_order = run.limits.seconds is None or run.limits.iterations is not None
        at_once = _AT_ONCE if in_order else min(self._cores, 8)
        while self.best:
            if (reason := run.stop_reason()) and (reason != "iterations" or run.plan):
                raise Stopped(reason)
            going = (patient or failures < _PATIENCE) and run.seconds < (until or math.inf)
            while going and len(workers) < at_once:
                self._submit(self.best, estimate)
            if not len(workers):
                return
            (outcome, size), before = workers.next(in_order), self.best.cost
            assert isinstance(size, _Size)
            size.follow(outcome)
            self.take(outcome.plan)
            run.iterations += 1
            failures = 0 if self.best.cost < before - _LEAST_GAIN * abs(before) else failures + 1

    def _submit(self, plan: Plan, estimate: Estimate) -> None:
        network, random, limits = self._network, self._random, (_NODES, self._seconds())
        few = network.m <= _FEW_USERS
        if self.whole and not (few and random.random() < 0.5):
            scope = scopes.of_users(network, plan, estimate, int(self._users.value), random)
            return self._workers.submit(partial(jobs.improve, plan, scope, *limits), self._users)
        free = scopes.sites_in_question(network, plan, estimate, int(self._sites.value), random)
        job = partial(jobs.choose_sites, plan, free, estimate.rents, *limits)
        if few:
            scope = scopes.around(
                network, plan, estimate.rents, free, np.arange(network.m), self.whole
            )
            job = partial(jobs.improve, plan, scope, *limits)
        return self._workers.submit(job, self._sites)

    def _seconds(self) -> float:
        """For one part. A clock may only count where the run does not repeat anyway."""
        limits = self._run.limits
        if limits.seconds is None or limits.iterations is not None:
            return math.inf
        return max(0.5, min(limits.seconds / 8, 0.8 * self._run.seconds_left))
