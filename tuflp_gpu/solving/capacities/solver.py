"""The door: a Solver that keeps to capacities."""

from __future__ import annotations

import math
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

import numpy as np

from tuflp_gpu.errors import BackendError, InputError
from tuflp_gpu.evaluation.backends.cpu.backend import usable_cores
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.shipments import Shipments, site_capacities
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.result import Progress, Result
from tuflp_gpu.solving.bounds.mip import BYTES_PER_ROUTE
from tuflp_gpu.solving.capacities import jobs, rents, scopes, shortfall
from tuflp_gpu.solving.capacities.jobs import Outcome
from tuflp_gpu.solving.capacities.network import Network, priced
from tuflp_gpu.solving.capacities.run import PlanRun
from tuflp_gpu.solving.capacities.search import PlanSearch
from tuflp_gpu.solving.capacities.workers import Workers
from tuflp_gpu.solving.run import Stopped
from tuflp_gpu.solving.solver import MODES, Request, Solver
from tuflp_gpu.support import memory
from tuflp_gpu.support.checks import check_choice
from tuflp_gpu.support.logging import log

# Shares of a time limit: each of the two uncapacitated solves, the rents, and split plans before
# whole ones or before a proof.
_BOUND_SHARE, _RENT_SHARE, _SEARCH_SHARE = 0.08, 0.15, 0.55
_FAR, _LONGEST_SHARE = 0.1, 0.3
_SMALL_MODEL, _SMALL_NODES = 3000, 500  # options that HiGHS gets all at once, unasked
# HiGHS proves its optimum to its own tolerances, and the plan is then costed anew.
_SAME = 1e-7


class CapacitatedSolver(Solver):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        check_choice("capacities", str(request.capacities), MODES)
        if site_capacities(request.instance) is None:
            raise InputError(
                "there are no capacities to keep to; in tables, --column "
                "level1.capacity=HEADER names their column"
            )
        self._why = ""

    def solve(self, request: Request) -> Result:
        started = time.monotonic() if request.started is None else request.started
        with memory.limited_to(request.memory_limit), ExitStack() as stack:
            self._run = run = PlanRun(
                self.constraints(request), self._limits, self._seed, started, request.callback
            )
            network = Network.of(run.constraints, request.capacities == "single")
            if why := shortfall.evident_shortfall(request.instance, network):
                self._why = why
                return run.result("infeasible")
            solve = _Solve(request, run, network, stack)
            try:
                reason = solve.run()
            except Stopped as stop:
                reason = str(stop)
            except KeyboardInterrupt:
                reason = "interrupted"
            except BackendError as error:
                if run.plan is None:
                    raise
                log.warning("%s. The answer is the best plan before that.", error)
                reason = "backend_error"
            self._why = "" if run.plan else solve.why_none(reason)
            return run.result(reason)

    def why_unserved(self, result: Result) -> str:
        return self._why


class _Solve:
    def __init__(self, request: Request, run: PlanRun, network: Network, stack: ExitStack) -> None:
        self._request, self._run, self._network = request, run, network
        self._instance, self._limit = run.constraints.instance, run.limits.seconds or math.inf
        self._bounded = request.bound or request.exact
        self._size = self._typical_cost()
        self._workers = stack.enter_context(closing(Workers(network, self._size, self._watch)))
        self._search = PlanSearch(run, network, self._workers, request.threads or usable_cores())
        self._has_tried = False  # until then, a time limit would leave no plan at all

    def run(self) -> str:
        run, network, search, exact = self._run, self._network, self._search, self._request.exact
        self._workers.start_one()
        plain = self._uncapacitated(self._instance, _BOUND_SHARE)
        if run.plan and (
            exact or plain.stop_reason == "callback"
        ):  # capacities may not bind at all
            self._uncapacitated(self._instance, _SEARCH_SHARE, plain, exact)
        if run.plan and (reason := run.stop_reason(count_iterations=False)):
            return reason
        options = np.count_nonzero(network.costs < np.inf)
        began, random = run.seconds, np.random.default_rng(run.seed)
        estimate = rents.estimate(
            network, self._size, random, lambda: self._may_go_on(began + _RENT_SHARE * self._limit)
        )
        self._first_plans(estimate)
        if options <= _SMALL_MODEL and self._solve_whole(None if exact else _SMALL_NODES):
            return run.stop_reason(count_iterations=False) or "stalled"
        if self._bounded:
            self._uncapacitated(
                rents.rented(self._instance, network, estimate.rents, run.constraints.status),
                _BOUND_SHARE,
            )
        limited = run.limits.seconds is not None or run.limits.iterations is not None
        until = _SEARCH_SHARE * self._limit
        try:
            if network.single:
                search.improve(estimate, until / (1 + exact), patient=False)
                search.make_whole(estimate)
            search.improve(
                estimate, until if exact else None, patient=limited and not exact and bool(run.plan)
            )
            if limited and not exact and run.plan:
                search.improve(estimate, None, patient=True)
        except Stopped as stop:
            if not (exact and str(stop) == "iterations"):
                raise
            while len(self._workers):
                self._workers.next()
        if exact or not run.plan:
            if options * BYTES_PER_ROUTE > memory.available():
                return "memory_limit"
            self._solve_whole(None)
        return run.stop_reason(count_iterations=False) or "stalled"

    def why_none(self, reason: str) -> str:
        within = "the capacities" + " and the counts" * self._run.constraints.capped
        verdict = f"no plan within {within} serves every user, and that is proven"
        if reason != "infeasible":
            verdict = (
                f"no plan within {within} was found to serve every "
                "user; that there is none is not proven"
            )
        best = self._search.best
        return verdict + (
            f". The best that was found {shortfall.left_out(self._instance, self._network, best)}"
            if best and best.short
            else ""
        )

    def _first_plans(self, estimate: rents.Estimate) -> None:
        run, network, search = self._run, self._network, self._search
        if start := self._request.first():
            bits, routes = run.constraints.restrict(start.bits), start.routes
            if routes and routes.users.max(initial=0) < network.m and (bits == start.bits).all():
                self._take(bits, routes.where(routes.costs(self._instance) < math.inf))
            search.try_sites(bits, estimate)
        search.try_sites(scopes.rounded(network, estimate), estimate)
        if not (search.best and not search.best.short) and not run.constraints.capped:
            prices = network.option_prices(estimate.rents, network.usable)
            most = self._workers.run(partial(jobs.flows, network.usable, prices, costed=False)).plan
            if most and most.short:
                search.best = most
                raise Stopped("infeasible")
            search.take(most)
            search.try_sites(network.usable, estimate)
        if network.single and not run.plan:
            split = search.best
            search.make_whole(estimate)
            search.best, search.whole = split, False
        self._has_tried = True
        if (
            not (network.single or (network.usable & ~network.must_open).any())
            and run.plan
            and self._bounded
        ):
            run.raise_bound(run.price)  # the flows were all that there was to choose
        self._watch(None)

    def _take(self, bits: Bits, routes: Shipments) -> None:
        network = self._network
        self._search.take(
            network.plan(bits, routes, network.option_prices(0 * network.fixed, bits))
        )

    def _solve_whole(self, nodes: int | None) -> bool:
        run = self._run
        outcome = self._workers.run(partial(jobs.solve_whole, run.plan, nodes))
        self._search.take(outcome.plan)
        run.infeasible = outcome.bound == math.inf and not run.plan
        if self._bounded:
            proven = outcome.finished and abs(outcome.bound - run.price) <= _SAME * self._size
            run.raise_bound(run.price if proven else outcome.bound - _SAME * self._size)
        return outcome.finished

    def _watch(self, report: Outcome | None) -> None:
        run = self._run
        if report:
            self._search.take(report.plan)
            if self._bounded:
                run.raise_bound(report.bound - _SAME * self._size)
        reason = run.stop_reason(count_iterations=False)
        if reason and (self._has_tried or run.plan or reason != "time_limit"):
            raise Stopped(reason)

    def _may_go_on(self, until: float) -> bool:
        self._watch(None)
        return self._run.seconds < min(until, self._limit)

    def _uncapacitated(
        self, instance: Instance, share: float, start: Result | None = None, exact: bool = False
    ) -> Result:
        """Any bound on it holds here. One that is still far off gets more than its share of
        time."""
        run, request = self._run, self._request
        began, stops = run.seconds, []

        def enough(progress: Progress) -> bool:
            far = instance is not self._instance and (progress.gap is None or progress.gap > _FAR)
            try:
                return not self._may_go_on(began + (_LONGEST_SHARE if far else share) * self._limit)
            except Stopped as stop:
                stops.append(stop)
                return True

        own = replace(
            request,
            instance=instance,
            capacities=None,
            callback=enough,
            started=None,
            start=start,
            exact=exact,
            bound=self._bounded,
        )
        own = replace(
            own,
            time_limit=None,
            iterations=None,
            target=None,
            gap=None,
            sites1=self._instance.sites1,
            sites2=self._instance.sites2,
        )
        if instance is not self._instance:  # whose status has the fixed sites
            own = replace(own, open1=(), open2=(), close1=(), close2=())
        with Solver(own) as solver:
            result = solver.solve(own)
        run.backend_name, run.evaluations = (
            lambda: result.backend,
            run.evaluations + result.evaluations,
        )
        if result.lower_bound is not None:
            run.raise_bound(result.lower_bound)
        if instance is self._instance and result.objective < math.inf:
            self._take(result.solution, Shipments.whole(result.assignment))
        if result.stop_reason in ("interrupted", "infeasible"):
            raise Stopped(result.stop_reason)
        if stops:
            raise stops[0]
        return result

    def _typical_cost(self) -> float:
        network = self._network
        prices = network.option_prices(
            np.abs(network.fixed) / np.maximum(network.capacities, network.demand.mean() or 1),
            network.usable,
        )
        costs = priced(network, np.arange(network.m), prices).min(axis=1)
        return (
            float(
                np.abs(costs).sum()
                + np.abs(network.fixed[network.must_open]).sum()
                + np.median(np.abs(network.fixed))
            )
            or 1.0
        )
