"""Lets demand go unserved at a price. The problem is *widened* by a free spare site on each level,
whose route costs that price, and the answer is *narrowed* to leave the spare sites out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tuflp_gpu.instance import STAND_IN, Instance, Labels, SiteCount, with_counts
from tuflp_gpu.model.constraints import checked_count
from tuflp_gpu.model.costs import costs_of, fixed_costs
from tuflp_gpu.model.loads import site_capacities, user_demand
from tuflp_gpu.model.presentation import Baseline
from tuflp_gpu.model.shipments import Shipments, cost_shipments
from tuflp_gpu.model.solution import Bits, cost_solution, names
from tuflp_gpu.result import Progress, Result
from tuflp_gpu.solving.arguments import ANY_COUNT, Attempt, Counts, Problem, Resources
from tuflp_gpu.solving.run import Callback
from tuflp_gpu.solving.solver import Solver
from tuflp_gpu.support import memory
from tuflp_gpu.support.arrays import Indices


class UnservedSolver:
    """A ``Solver`` that hands the widened problem to another, which ``make_solver`` makes."""

    def __init__(
        self, problem: Problem, resources: Resources, make_solver: Callable[[Problem], Solver]
    ) -> None:
        instance = problem.instance
        self._instance = instance
        self._status = problem.status
        self._price = problem.unserved or 0.0
        self._places = spare_places(instance)
        with memory.limited_to(resources.memory_limit):
            self._wider = widened(instance, self._status, self._price)
        status = self._wider.status.astype(np.intp)
        counts = self._widened_counts(Counts(ANY_COUNT, ANY_COUNT))
        self._inner = make_solver(Problem(self._wider, status, counts, problem.capacities))

    @property
    def backend_name(self) -> str:
        return self._inner.backend_name

    def check_counts(self, counts: Counts) -> None:
        self._inner.check_counts(self._widened_counts(counts))

    def solve(self, counts: Counts, attempt: Attempt) -> Result:
        wider_counts = self._widened_counts(counts)
        start = attempt.checked_start(self._instance)
        wider_attempt = replace(
            attempt,
            start=self._widened_start(start) if start else None,
            callback=self._narrowing(attempt.callback, counts) if attempt.callback else None,
        )
        return self._narrowed(self._inner.solve(wider_counts, wider_attempt), counts)

    def why_no_solution(self, result: Result) -> str:
        return "no plan was found before the run stopped"

    def close(self) -> None:
        self._inner.close()

    def _widened_counts(self, counts: Counts) -> Counts:
        """They are checked first, so that a message does not count the spare sites."""
        instance = with_counts(self._instance, *counts)
        wider = []
        for level, count in enumerate((instance.sites1, instance.sites2), 1):
            checked_count(instance, self._status, level)
            wider.append(_one_more(count) if level in instance.levels else count)
        return Counts(*wider)

    def _widened_start(self, start: Baseline) -> Baseline:
        """The spare sites are open, and take what the start's routes leave unserved."""
        bits, routes = start
        if routes:
            missing = routes.missing(self._instance.m)
            users = np.flatnonzero(missing)
            spare1 = np.full(len(users), self._wider.n1 - 1)
            spare2 = np.full(len(users), self._wider.n2 - 1)
            routes = Shipments.joined(routes, Shipments(users, spare1, spare2, missing[users]))
        return Baseline(np.insert(bits, self._places, True), routes)

    def _narrowing(self, callback: Callback, counts: Counts) -> Callback:
        """The same callback, but it is never shown the spare sites."""

        def watch(progress: Progress) -> object:
            return callback(replace(progress, best=lambda: self._narrowed(progress.best(), counts)))

        return watch

    def _narrowed(self, result: Result, counts: Counts) -> Result:
        """A result for the widened problem, as one for the caller's."""
        instance = with_counts(self._instance, *counts)
        if result.objective == math.inf:
            return replace(result, instance=instance, site_status=self._status)
        spare_sites = np.add(self._places, range(len(self._places)))
        bits = np.delete(result.solution, spare_sites)
        routes = result.shipments or Shipments.whole(result.assignment)
        routes = _with_idle_users(instance, bits, routes.where(routes.sites1 < instance.n1))
        costing = cost_shipments(instance, bits, routes, self._price)
        bound = None if result.lower_bound is None else min(result.lower_bound, costing.total)
        last = result.history[-1]._replace(objective=costing.total, lower_bound=bound)
        return replace(
            result,
            instance=instance,
            fixed_cost=costing.fixed_cost,
            service_cost=costing.service_cost,
            open1=result.open1[result.open1 < instance.n1],
            open2=result.open2[result.open2 < instance.n2],
            assignment=costing.assignment,
            route_costs=costing.route_costs,
            site_status=self._status,
            lower_bound=bound,
            history=(*result.history[:-1], last),
            shipments=routes,
            unserved_cost=self._price,
        )


def spare_places(instance: Instance) -> list[int]:
    """Where the spare sites go among the others. A level 2 that stands in for none needs none."""
    return [instance.n1, instance.n1 + instance.n2][: len(instance.levels)]


def widened(instance: Instance, status: Indices, price: float) -> Instance:
    places = spare_places(instance)
    fixed = np.insert(fixed_costs(instance), places, 0)
    extras: dict[str, Any] = {"status": np.insert(status, places, 1)}
    if instance.labels or site_capacities(instance) is not None:
        extras["labels"] = _widened_labels(instance)
    # The price is for a unit of demand, and a route's cost for a unit of the user's weight.
    demand_per_weight = np.divide(
        user_demand(instance),
        instance.demand,
        out=np.ones(instance.m),
        where=instance.demand > 0,
    )
    prices = price * demand_per_weight
    n1 = instance.n1 + 1
    return costs_of(instance).with_spare_route(prices, fixed[:n1], fixed[n1:], **extras)


def _widened_labels(instance: Instance) -> Labels:
    """They carry the demands, and the capacities, of which a spare site's is endless."""
    places = spare_places(instance)
    users = tuple(map(str, names(instance, 0, np.arange(instance.m))))
    sites1 = tuple(map(str, range(instance.n1 + 1)))
    has_spare2 = len(places) > 1
    sites2 = tuple(map(str, range(instance.n2 + 1))) if has_spare2 else (STAND_IN,)
    capacities = site_capacities(instance)
    if capacities is not None:
        capacities = np.insert(capacities, places, np.inf)
    return Labels((users, sites1, sites2), capacities=capacities, demand=user_demand(instance))


def _with_idle_users(instance: Instance, bits: Bits, routes: Shipments) -> Shipments:
    """It costs nothing to leave out a user without demand, but it is served where that is free."""
    idle = np.flatnonzero((instance.demand == 0) & (routes.missing(instance.m) > 0))
    if not len(idle):
        return routes
    best = cost_solution(instance, bits)
    served_free = idle[best.route_costs[idle] == 0]
    return Shipments.joined(routes, Shipments.whole(best.assignment).where(served_free))


def _one_more(count: SiteCount | None) -> SiteCount:
    fewest, most = count or ANY_COUNT
    return fewest and fewest + 1, most and most + 1
