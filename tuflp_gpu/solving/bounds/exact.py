"""Proves a solution optimal with HiGHS, on route prefixes that grow only where they must.

A user has its cheapest routes, and an overflow that needs no site and costs as much as its next
route. That is a relaxation, so its bound holds for the whole instance; and when no user gains from
its overflow, its optimum is the instance's.
"""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import scale_for
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.costs import Indices, unit_costs, user_costs, weighted
from tuflp_gpu.model.solution import cost_solution, exact_sum, open_sites
from tuflp_gpu.result import OPTIMALITY_TOLERANCE
from tuflp_gpu.solving.bounds.highs import Attempt
from tuflp_gpu.solving.bounds.lagrangian import Duals
from tuflp_gpu.solving.bounds.mip import BYTES_PER_ROUTE, Model, Routes
from tuflp_gpu.solving.run import Run, Stopped
from tuflp_gpu.support import memory
from tuflp_gpu.support.logging import log

# HiGHS's tolerances are absolute, so the objective is scaled to about this many bits.
_OBJECTIVE_BITS = 23
# A second solve costs more than a somewhat longer first one.
_SPARE_SHARE, _SPARE_ROUTES = 1.6, 3


class _Prefixes:
    """Each user's cheapest routes, of those that a better solution than the best could use."""

    def __init__(self, run: Run, floors: Floats, duals: Duals | None) -> None:
        self._run, self._constraints, self._duals = run, run.constraints, duals
        instance, best = run.constraints.instance, run.best()
        self._instance = instance
        self.usable = ~run.constraints.must_close
        # Rounding in the tests below must never drop what an optimum needs.
        size = float(
            np.abs(best.route_costs).sum() + np.abs(run.constraints.fixed[best.bits]).sum()
        )
        self._margin = 1e-9 * size
        above_floors = (
            best.total - run.constraints.committed - exact_sum(weighted(instance.demand, floors))
        )
        self.usable &= run.constraints.opening <= above_floors + self._margin
        if duals:
            self._room = best.total - duals.bound + self._margin
            self.usable &= duals.slack <= self._room
        self.usable |= best.bits
        empty = np.empty(0, dtype=np.intp)
        self.routes = Routes(empty, empty, empty, np.empty(0))
        self.overflow = np.full(instance.m, np.inf)
        reach = np.maximum(best.route_costs, duals.values) if duals else best.route_costs
        self.grow(np.arange(instance.m), reach)

    def grow(self, users: Indices, reach: Floats) -> None:
        """Give these users every route up to their ``reach``, and twice what they had."""
        instance = self._instance
        sites1, sites2 = open_sites(instance, self.usable)
        had = np.bincount(self.routes.users, minlength=instance.m)
        parts = [self.routes.where(~np.isin(self.routes.users, users))]
        size, room = len(parts[0].users), memory.available()
        for some in memory.slices(len(users), memory.CHUNK // (len(sites1) * len(sites2))):
            own = users[some]
            costs = self._open_costs(own, sites1, sites2).reshape(len(own), -1)
            order = np.argsort(costs, axis=1, kind="stable")
            costs = np.take_along_axis(costs, order, axis=1)
            needed = (costs <= reach[own, None]).sum(axis=1)
            counts = np.maximum(
                (_SPARE_SHARE * needed).astype(np.intp) + _SPARE_ROUTES, 2 * had[own]
            )
            counts = np.minimum(counts, np.isfinite(costs).sum(axis=1))
            rows, ranks = np.nonzero(np.arange(costs.shape[1]) < counts[:, None])
            k1, k2 = np.divmod(order[rows, ranks], len(sites2))
            parts.append(Routes(own[rows], sites1[k1], sites2[k2], costs[rows, ranks]))
            following = np.pad(costs, ((0, 0), (0, 1)), constant_values=np.inf)
            self.overflow[own] = following[np.arange(len(own)), counts]
            size += len(rows)
            memory.release_pages(user_costs(instance))
            self._check(size, room, share_done=some.stop / len(users))
        self.routes = Routes.joined(parts)

    def _open_costs(self, users: Indices, sites1: Indices, sites2: Indices) -> Floats:
        """``(users, sites1, sites2)``, with ``inf`` for the routes that are ruled out."""
        instance, duals = self._instance, self._duals
        own = users[:, None, None]
        costs = weighted(instance.demand[own], unit_costs(instance, own, sites1[:, None], sites2))
        # A user would rather open a route of its own than take a dearer one.
        useless = costs > self._constraints.lone_costs[own] + self._margin
        if duals:
            multipliers = duals.multipliers[users] + np.maximum(duals.slack, 0)
            extra = (
                costs + multipliers[:, sites1, None] + multipliers[:, None, instance.n1 + sites2]
            )
            useless |= extra - duals.values[own] > self._room
        return np.where(useless, np.inf, costs)

    def _check(self, routes: int, room: int, share_done: float) -> None:
        if routes * BYTES_PER_ROUTE > room:
            needed = memory.format_size(routes * BYTES_PER_ROUTE / share_done)
            log.warning(
                "The exact model would need about %s of memory, and %s is free. It was not built: "
                "this is the search's answer.",
                needed,
                memory.format_size(room),
            )
            raise Stopped("memory_limit")
        if reason := self._run.stop_reason(count_iterations=False):
            raise Stopped(reason)


def prove(run: Run, floors: Floats, duals: Duals | None) -> str:
    """Raises the run's bound, and improves its solution, until they meet. Returns why it ended."""
    try:
        prefixes = _Prefixes(run, floors, duals)
        while True:
            served_at = _solve(run, prefixes)
            cheating = np.flatnonzero(served_at > prefixes.overflow)
            if reason := run.stop_reason(count_iterations=False):
                return reason
            if len(cheating) == 0:
                return "stalled"  # HiGHS's tolerances were too coarse for these numbers
            prefixes.grow(cheating, np.minimum(served_at, run.constraints.lone_costs))
    except Stopped as stop:
        return str(stop)


def _solve(run: Run, prefixes: _Prefixes) -> Floats:
    """Solves the relaxation, and returns what each user really pays in its optimum."""
    constraints, best = run.constraints, run.best()
    instance, routes = constraints.instance, prefixes.routes
    n = len(best.bits)
    floors = np.full(instance.m, np.inf)
    np.minimum.at(floors, routes.users, routes.costs)
    offset = exact_sum(floors) + constraints.committed
    size = max(best.total - offset, 1e-3 * abs(best.total))
    scale = scale_for(size, _OBJECTIVE_BITS)
    model = Model(
        instance,
        scale * np.where(prefixes.usable, constraints.opening, 0.0),
        (constraints.always_open, prefixes.usable),
        routes._replace(costs=scale * (routes.costs - floors[routes.users])),
        scale * (prefixes.overflow - floors),
    )
    j1, j2 = best.assignment[routes.users].T
    taken = (routes.sites1 == j1) & (routes.sites2 == j2)
    overflows = ~np.isin(model.overflowing, routes.users[taken])
    start = np.concatenate([best.bits, taken, overflows]).astype(np.float64)
    allowed_gap = 0.25 * OPTIMALITY_TOLERANCE * abs(best.total) * scale
    attempt = Attempt(model.to_highs(), start, allowed_gap, run.seconds_left)
    seen: Floats | None = None

    def collect() -> None:
        nonlocal seen
        if (solution := attempt.solution) is not seen and solution is not None:
            run.offer_unpriced(solution[:n] > 0.5)
            seen = solution
        # What was ruled out costs more than the best solution.
        run.raise_bound(min(offset + attempt.bound / scale, best.total))

    def watch() -> str | None:
        collect()
        return run.stop_reason(count_iterations=False)

    try:
        reason = attempt.run(watch)
    finally:
        collect()
    if reason:
        raise Stopped(reason)
    assert seen is not None
    return cost_solution(instance, seen[:n] > 0.5).route_costs
