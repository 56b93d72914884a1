"""Proves a solution optimal: by the tree, and by HiGHS where a small gap outlasts that.

For HiGHS, a user has its cheapest routes, and an overflow that needs no site and costs as much as
its next route. That is a relaxation, so its bound holds for the whole instance; and when no user
gains from its overflow, its optimum is the instance's.
"""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import scale_for
from tuflp_gpu.model.costs import stored_rows, unit_costs, weighted
from tuflp_gpu.model.solution import cost_solution, exact_sum, open_sites
from tuflp_gpu.result import OPTIMALITY_TOLERANCE
from tuflp_gpu.solving.bounds import highs
from tuflp_gpu.solving.bounds.branch_and_bound import BranchAndBound
from tuflp_gpu.solving.bounds.mip import BYTES_PER_ROUTE, Model, Routes
from tuflp_gpu.solving.bounds.multipliers import Duals
from tuflp_gpu.solving.bounds.pacing import Pacing
from tuflp_gpu.solving.run import Run, Stopped
from tuflp_gpu.support import memory
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import log

# Many small gaps in separate regions multiply a tree's nodes, where HiGHS's cuts close them apart.
# So HiGHS gets a small gap of which the tree leaves most in a spell of work; spells double.
_SMALL_GAP, _MOST_LEFT, _FIRST_TREE_WORK = 2e-3, 0.7, 3_000_000_000
# HiGHS's tolerances are absolute, so the objective is scaled to about this many bits.
_OBJECTIVE_BITS = 23
# A second solve costs more than a somewhat longer first one.
_SPARE_SHARE, _SPARE_ROUTES = 1.6, 3


class _Prefixes:
    """Each user's cheapest routes, of those that a better solution than the best could use."""

    def __init__(self, run: Run, duals: Duals) -> None:
        self._run, self._duals = run, duals
        instance, best = run.constraints.instance, run.latest()
        self._instance = instance
        # Rounding in the tests below must never drop what an optimum needs.
        size = np.abs(best.route_costs).sum() + np.abs(run.constraints.fixed[best.bits]).sum()
        self._room = best.total - duals.bound + 1e-9 * float(size)
        self.usable = (duals.opening <= self._room) | best.bits
        empty = np.empty(0, dtype=np.intp)
        self.routes = Routes(empty, empty, empty, np.empty(0))
        self.overflow = np.full(instance.m, np.inf)
        self.grow(np.arange(instance.m), np.maximum(best.route_costs, duals.prices))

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
            memory.release_pages(stored_rows(instance))
            if size * BYTES_PER_ROUTE > room:
                raise MemoryError
            if reason := self._run.stop_reason(count_iterations=False):
                raise Stopped(reason)
        self.routes = Routes.joined(parts)

    def _open_costs(self, users: Indices, sites1: Indices, sites2: Indices) -> Floats:
        """``(users, sites1, sites2)``, with ``inf`` for the routes that are ruled out."""
        instance, duals = self._instance, self._duals
        own = users[:, None, None]
        costs = weighted(instance.demand[own], unit_costs(instance, own, sites1[:, None], sites2))
        above = costs + duals.multipliers[users][:, None, sites2] - duals.prices[own]
        opening = duals.opening[sites1, None], duals.opening[instance.n1 + sites2]
        return np.where(np.maximum(above, 0) + sum(opening) > self._room, np.inf, costs)


def prove(run: Run, pacing: Pacing[BranchAndBound], threads: int) -> str:
    """Raises the run's bound, and improves its solution, until they meet. Returns why it ended."""
    tree, spell = pacing.bound, _FIRST_TREE_WORK
    reason = pacing.go_on(root_only=True)
    while not (reason or tree.finished):
        gap = run.gap or 0.0
        reason, spell = pacing.go_on(until_work=tree.work + spell), 2 * spell
        if not (reason or tree.finished) and _MOST_LEFT * gap < (run.gap or 0.0) < _SMALL_GAP:
            reason = _prove_with_highs(run, tree.duals(), threads) or pacing.go_on()
    return reason or ("stalled" if tree.fits else "memory_limit")


def _prove_with_highs(run: Run, duals: Duals, threads: int) -> str | None:
    """None if the model does not fit, or HiGHS fails, or its tolerances are too coarse."""
    try:
        prefixes = _Prefixes(run, duals)
        while (served_at := _solve(run, prefixes, threads)) is not None:
            cheating = np.flatnonzero(served_at > prefixes.overflow)
            if len(cheating) == 0:
                break
            prefixes.grow(cheating, np.minimum(served_at, 2 * prefixes.overflow - duals.floors))
    except MemoryError:
        pass
    return run.stop_reason(count_iterations=False)


def _solve(run: Run, prefixes: _Prefixes, threads: int) -> Floats | None:
    """Solves the relaxation, and returns what each user really pays in its optimum."""
    constraints, best = run.constraints, run.latest()
    instance, routes = constraints.instance, prefixes.routes
    floors = np.full(instance.m, np.inf)
    np.minimum.at(floors, routes.users, routes.costs)
    offset = exact_sum(floors) + constraints.committed
    size = max(best.total - offset - constraints.grants, 1e-3 * abs(best.total))
    scale = scale_for(size, _OBJECTIVE_BITS)
    model = Model(
        instance,
        scale * np.where(prefixes.usable, constraints.opening, 0.0),
        (constraints.always_open, prefixes.usable),
        constraints.counts,
        routes._replace(costs=scale * (routes.costs - floors[routes.users])),
        scale * (prefixes.overflow - floors),
    )
    j1, j2 = best.assignment[routes.users].T
    taken = (routes.sites1 == j1) & (routes.sites2 == j2)
    overflows = ~np.isin(model.overflowing, routes.users[taken])
    start = np.concatenate([best.bits, taken, overflows]).astype(np.float64)
    allowed_gap = 0.25 * OPTIMALITY_TOLERANCE * abs(best.total) * scale
    found = best.bits

    def watch(report: highs.Report | None) -> None:
        nonlocal found
        if report and report.sites is not None:
            run.offer_unpriced(found := report.sites > 0.5)
        if report:  # what was ruled out costs more than the best solution
            run.raise_bound(min(offset + report.bound / scale, best.total))
        if reason := run.stop_reason(count_iterations=False):
            raise Stopped(reason)

    if (outcome := highs.solve(highs.Job(model, start, allowed_gap, threads), watch)) != "solved":
        log.warning("HiGHS did not finish (%s), so the tree goes on.", outcome)
        return None
    return cost_solution(instance, found).route_costs
