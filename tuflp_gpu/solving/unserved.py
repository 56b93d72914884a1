"""Lets demand go unserved at a price: it is served by a free site of each level, which the answer
then leaves out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import STAND_IN, Instance, Labels, SiteCount, first_leg, with_counts
from tuflp_gpu.legs.first_leg import FirstLeg, Lanes, Matrix
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.model.constraints import Constraints, checked_count
from tuflp_gpu.model.costs import fixed_costs, stored_rows
from tuflp_gpu.model.presentation import Baseline
from tuflp_gpu.model.shipments import Shipments, cost_shipments, site_capacities, user_demand
from tuflp_gpu.model.solution import cost_solution, names
from tuflp_gpu.result import Progress, Result
from tuflp_gpu.solving.solver import Request, Solver
from tuflp_gpu.support import memory
from tuflp_gpu.support.arrays import Floats, freeze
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
        if instance.cost2 is None:
            memory.check_fits(8 * m * n1 * n2, "the routes with a site for unserved demand")
            cost = np.pad(stored_rows(instance), ((0, 0), (0, 1), (0, 1)), constant_values=np.inf)
            cost[:, -1, -1] = prices
            return Instance(fixed[:n1], fixed[n1:], freeze(cost), **extras)
        cost2 = np.pad(instance.cost2, ((0, 1), (0, int(two))), constant_values=np.inf)
        cost2[-1, -1] = 0
        cost1 = _with_last_lane(first_leg(instance), prices, instance.cost2.min(axis=1))
        return Instance.from_legs(fixed[:n1], fixed[n1:], cost1, cost2, instance.demand, **extras)


def _one_more(count: SiteCount | None) -> SiteCount:
    fewest, most = count or (None, None)
    return fewest and fewest + 1, most and most + 1


def _with_last_lane(leg: FirstLeg, prices: Floats, onward: Floats) -> FirstLeg:
    """Without the lanes that cost more than leaving their user out."""
    (m, n1), size = leg.shape, 0
    if isinstance(leg, Matrix):
        memory.check_fits(8 * m * (n1 + 1), "the lanes with a site for unserved demand")
        return Matrix(freeze(np.column_stack([leg.costs, prices])))
    parts = []
    for lanes in leg.lanes_below(np.nextafter(prices, np.inf), onward):
        parts.append(lanes)
        size += len(lanes.users)
        memory.check_fits(60 * size, "the lanes that cost less than unserved demand")
    priced = np.flatnonzero(prices < np.inf)
    parts.append(Lanes(priced, np.full(len(priced), n1), prices[priced]))
    return SparseLanes.joined((m, n1 + 1), parts)
