"""Lets demand go unserved at a price: it is served by a free site of each level, which the answer
then leaves out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import STAND_IN, Instance, Labels, SiteCount, with_counts
from tuflp_gpu.model.constraints import Constraints, checked_count
from tuflp_gpu.model.costs import costs_of, fixed_costs
from tuflp_gpu.model.loads import site_capacities, user_demand
from tuflp_gpu.model.presentation import Baseline
from tuflp_gpu.model.shipments import Shipments, cost_shipments
from tuflp_gpu.model.solution import cost_solution, names
from tuflp_gpu.result import Progress, Result
from tuflp_gpu.solving.solver import Request, Solver
from tuflp_gpu.support import memory
from tuflp_gpu.support.checks import check_number


class UnservedSolver(Solver):
    def __init__(self, request: Request, make_solver: Callable[[Request], Solver]) -> None:
        super().__init__(request)
        self._price = check_number("the cost of unserved demand", request.unserved, least=0) or 0.0
        if self._price == math.inf:
            raise InputError("the cost of unserved demand must be finite")
        instance = request.instance
        # Where the two extra sites go among the others. A level 2 that stands in for none serves.
        self._places = [instance.n1, instance.n1 + instance.n2][: len(instance.levels)]
        with memory.limited_to(request.memory_limit):
            self._wider = self._with_extra_sites(instance)
        self._inner = self.enter_context(
            make_solver(self._widened(replace(request, sites1=(None, None), sites2=(None, None))))
        )

    @property
    def backend_name(self) -> str:
        return self._inner.backend_name

    def constraints(self, request: Request) -> Constraints:
        return self._inner.constraints(self._widened(request))

    def solve(self, request: Request) -> Result:
        def watch(progress: Progress) -> object:
            assert request.callback
            return request.callback(
                replace(progress, best=lambda: self._narrowed(progress.best(), request))
            )

        widened = replace(self._widened(request), callback=watch if request.callback else None)
        return self._narrowed(self._inner.solve(widened), request)

    def why_unserved(self, result: Result) -> str:
        return "no plan was found before the run stopped"

    def _widened(self, request: Request) -> Request:
        instance = with_counts(request.instance, request.sites1, request.sites2)
        changes: dict[str, Any] = dict.fromkeys(("open1", "open2", "close1", "close2"), ())
        for level, count in enumerate((instance.sites1, instance.sites2), 1):
            checked_count(instance, self._status, level)
            changes[f"sites{level}"] = _one_more(count) if level in instance.levels else count
        if start := request.first():
            bits, routes = start
            if routes:
                left = np.flatnonzero(missing := routes.missing(instance.m))
                sites = (np.full(len(left), own - 1) for own in (self._wider.n1, self._wider.n2))
                routes = Shipments.joined(
                    routes, Shipments(left, next(sites), next(sites), missing[left])
                )
            start = Baseline(np.insert(bits, self._places, True), routes)
        return replace(request, instance=self._wider, unserved=None, start=start, **changes)

    def _narrowed(self, result: Result, request: Request) -> Result:
        instance = with_counts(request.instance, request.sites1, request.sites2)
        if result.objective == math.inf:
            return replace(result, instance=instance, site_status=self._status)
        bits = np.delete(result.solution, np.add(self._places, range(len(self._places))))
        routes = result.shipments or Shipments.whole(result.assignment)
        routes = routes.where(routes.sites1 < instance.n1)
        # It costs nothing to leave out a user without demand, but it is served where that is free.
        if len(idle := np.flatnonzero((instance.demand == 0) & (routes.missing(instance.m) > 0))):
            best = cost_solution(instance, bits)
            routes = Shipments.joined(
                routes, Shipments.whole(best.assignment).where(idle[best.route_costs[idle] == 0])
            )
        costing = cost_shipments(instance, bits, routes, self._price)
        bound = None if result.lower_bound is None else min(result.lower_bound, costing.total)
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
            shipments=routes,
            unserved_cost=self._price,
        )

    def _with_extra_sites(self, instance: Instance) -> Instance:
        m, n1, n2, two = (
            instance.m,
            instance.n1 + 1,
            instance.n2 + len(self._places) - 1,
            len(self._places) > 1,
        )
        fixed = np.insert(fixed_costs(instance), self._places, 0)
        extras: dict[str, Any] = {"status": np.insert(self._status, self._places, 1)}
        demand, limits = user_demand(instance), site_capacities(instance)
        if instance.labels or limits is not None:
            users = tuple(map(str, names(instance, 0, np.arange(m))))
            ids = (
                users,
                tuple(map(str, range(n1))),
                tuple(map(str, range(n2))) if two else (STAND_IN,),
            )
            limits = None if limits is None else np.insert(limits, self._places, np.inf)
            extras["labels"] = Labels(ids, capacities=limits, demand=demand)
        prices = self._price * np.divide(
            demand, instance.demand, out=np.ones(m), where=instance.demand > 0
        )
        return costs_of(instance).with_spare_route(prices, fixed[:n1], fixed[n1:], **extras)


def _one_more(count: SiteCount | None) -> SiteCount:
    fewest, most = count or (None, None)
    return fewest and fewest + 1, most and most + 1
