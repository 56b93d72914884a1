"""Proves a solution optimal: by the tree, and by HiGHS where a small gap outlasts that.

For HiGHS, a user has its cheapest routes, and an overflow that needs no site and costs as much as
its next route. That is a relaxation, so its bound holds for the whole instance; and when no user
gains from its overflow, its optimum is the instance's.
"""

from __future__ import annotations

from contextlib import closing
from functools import partial

import numpy as np

from tuflp_gpu.errors import BackendError
from tuflp_gpu.model.costs import costs_of, weighted
from tuflp_gpu.model.solution import Costing, cost_solution, exact_sum, open_sites
from tuflp_gpu.result import OPTIMALITY_TOLERANCE
from tuflp_gpu.solving.bounds.branch_and_bound import BranchAndBound
from tuflp_gpu.solving.bounds.mip import Model, Routes
from tuflp_gpu.solving.bounds.multipliers import Duals
from tuflp_gpu.solving.bounds.pacing import Pacing
from tuflp_gpu.solving.highs.child import Send
from tuflp_gpu.solving.highs.processes import Processes
from tuflp_gpu.solving.highs.programme import BYTES_PER_COLUMN, Programme
from tuflp_gpu.solving.highs.session import Answer, Effort, Session, Status
from tuflp_gpu.solving.run import Run
from tuflp_gpu.support import memory, threads
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import log

# Many small gaps in separate regions multiply a tree's nodes, where HiGHS's cuts close them apart.
# So HiGHS gets a small gap of which the tree leaves most in a spell of work; spells double.
_SMALL_GAP, _MOST_LEFT, _FIRST_TREE_WORK = 2e-3, 0.7, 3_000_000_000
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
            memory.release_pages(costs_of(instance).stored)
            if size * BYTES_PER_COLUMN > room:
                raise MemoryError
            self._run.check_stop()
        self.routes = Routes.joined(parts)

    def _open_costs(self, users: Indices, sites1: Indices, sites2: Indices) -> Floats:
        """``(users, sites1, sites2)``, with ``inf`` for the routes that are ruled out."""
        instance, duals = self._instance, self._duals
        own = users[:, None, None]
        costs = weighted(instance.demand[own], costs_of(instance).at(own, sites1[:, None], sites2))
        above = costs + duals.multipliers[users][:, None, sites2] - duals.prices[own]
        opening = duals.opening[sites1, None], duals.opening[instance.n1 + sites2]
        return np.where(np.maximum(above, 0) + sum(opening) > self._room, np.inf, costs)


def prove(run: Run, pacing: Pacing[BranchAndBound]) -> str:
    """Raises the run's bound, and improves its solution, until they meet. Returns why it ended."""
    tree, spell = pacing.bound, _FIRST_TREE_WORK
    reason = pacing.go_on(root_only=True)
    while not (reason or tree.finished):
        gap = run.gap or 0.0
        reason, spell = pacing.go_on(until_work=tree.work + spell), 2 * spell
        if not (reason or tree.finished) and _MOST_LEFT * gap < (run.gap or 0.0) < _SMALL_GAP:
            reason = _prove_with_highs(run, tree.duals()) or pacing.go_on()
    return reason or ("stalled" if tree.fits else "memory_limit")


def _prove_with_highs(run: Run, duals: Duals) -> str | None:
    """None if the model does not fit, or HiGHS fails, or its tolerances are too coarse."""
    try:
        prefixes = _Prefixes(run, duals)
        while True:
            served_at = _solve(run, prefixes)
            cheating = np.flatnonzero(served_at > prefixes.overflow)
            if len(cheating) == 0:
                break
            prefixes.grow(cheating, np.minimum(served_at, 2 * prefixes.overflow - duals.floors))
    except MemoryError:
        pass
    except BackendError as error:
        log.warning("%s, so the tree goes on.", error)
    return run.stop_reason(count_iterations=False)


def _solve(run: Run, prefixes: _Prefixes) -> Floats:
    """Solves the relaxation, and returns what each user really pays in its optimum."""
    constraints, best = run.constraints, run.latest()
    model = _relaxation(run, prefixes)
    programme, found = model.programme, best.bits
    size = max(best.total - programme.offset - constraints.grants, 1e-3 * abs(best.total))
    effort = Effort(
        gap=0.25 * OPTIMALITY_TOLERANCE * abs(best.total),
        heuristics=False,  # the search has already done what they would
        threads=threads.allowed(),
    )

    def take(answer: Answer) -> None:
        nonlocal found
        if answer.values is not None:
            found = answer.values[: len(best.bits)] > 0.5
            run.offer_unpriced(found)
        run.raise_bound(min(answer.bound, best.total))  # what was ruled out costs more than that

    def watch(report: Answer | None) -> None:
        if report:
            take(report)
        run.check_stop()

    with closing(Processes(watch)) as processes:
        answer = processes.run(partial(_in_highs, programme, size, _start(model, best), effort))
    take(answer)
    if answer.status is not Status.OPTIMAL:
        raise BackendError(f"HiGHS did not finish ({answer.status.name.lower()})")
    return cost_solution(constraints.instance, found).route_costs


def _relaxation(run: Run, prefixes: _Prefixes) -> Model:
    """What every solution pays is in the offset, so that HiGHS sees only the differences."""
    constraints, routes = run.constraints, prefixes.routes
    floors = np.full(constraints.instance.m, np.inf)
    np.minimum.at(floors, routes.users, routes.costs)
    model = Model(
        constraints.instance,
        np.where(prefixes.usable, constraints.opening, 0.0),
        (constraints.always_open, prefixes.usable),
        constraints.counts,
        routes._replace(costs=routes.costs - floors[routes.users]),
        prefixes.overflow - floors,
    )
    model.programme.offset = exact_sum(floors) + constraints.committed
    return model


def _start(model: Model, best: Costing) -> Floats:
    routes = model.routes
    j1, j2 = best.assignment[routes.users].T
    taken = (routes.sites1 == j1) & (routes.sites2 == j2)
    overflows = ~np.isin(model.overflowing, routes.users[taken])
    return np.concatenate([best.bits, taken, overflows]).astype(np.float64)


def _in_highs(
    programme: Programme, size: float, start: Floats, effort: Effort, send: Send
) -> Answer:
    session = Session(programme, size)
    session.start_from(start)
    return session.solve(effort, send)
