"""``solve``: checks its arguments, and runs the search, the bound and the proof."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tuflp_gpu import memory
from tuflp_gpu.bounds.lagrangian import Bound
from tuflp_gpu.costs import Indices
from tuflp_gpu.errors import BackendError, InputError
from tuflp_gpu.evaluation.choice import choose_backend
from tuflp_gpu.evaluation.protocol import FLIPS_AND_SWAPS, PAIRS, Backend
from tuflp_gpu.evaluation.routes import Network
from tuflp_gpu.instance import Instance
from tuflp_gpu.options import check_choice, check_count, check_number
from tuflp_gpu.problem import Problem
from tuflp_gpu.reporting import log
from tuflp_gpu.result import Result
from tuflp_gpu.run import Callback, Limits, Run
from tuflp_gpu.search.effort import patience
from tuflp_gpu.search.loop import Search, search_until_stopped
from tuflp_gpu.search.tabu import TabuSearch
from tuflp_gpu.search.walkers import Style
from tuflp_gpu.solution import Bits, SiteName, as_solution, site_indices, site_name

METHODS = ("tabu", "descent")
NEIGHBOURHOODS = ("full", "paired")
MOST_WALKERS = 65_535

_BOUND_SHARE = 0.25
# A target or a gap may be out of reach, so the search still gives up, but later.
_GOAL_PATIENCE = 20


def solve(
    instance: Instance,
    *,
    time_limit: float | None = None,
    iterations: int | None = None,
    target: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    start: ArrayLike | Result | None = None,
    exact: bool = False,
    gap: float | None = None,
    bound: bool = True,
    open1: Iterable[SiteName] = (),
    open2: Iterable[SiteName] = (),
    close1: Iterable[SiteName] = (),
    close2: Iterable[SiteName] = (),
    callback: Callback | None = None,
    method: str = "tabu",
    neighbourhood: str = "full",
    batch_size: int | None = None,
    walkers: int | None = None,
    device: int | None = None,
    memory_limit: int | str | None = None,
    started: float | None = None,
) -> Result:
    """Choose the sites.

    Without ``time_limit`` or ``iterations``, the search stops when it stalls. It always stops once
    its answer is proven optimal. Ctrl-C ends it too, and returns the best solution so far.

    Parameters
    ----------
    time_limit, started
        Seconds, counted from the call, or from ``started``, a reading of ``time.monotonic()``.
    iterations, seed
        Steps of the search. With the same two, every backend and thread count gives one answer.
    target, gap
        Stop at this cost, or at this proven gap (0.01 is one per cent).
    backend, threads, device
        As for ``Evaluator``.
    start
        ``n1 + n2`` bits, or an earlier result. The answer is never worse than it, once the fixed
        sites are applied to it.
    exact
        After the search, prove the optimum with HiGHS.
    bound
        False skips the Lagrangian bound.
    open1, open2, close1, close2
        Sites to keep open or closed: indices, or ids as text. They override ``instance.status``.
    callback
        Gets a ``Progress`` after each step, and stops the run by returning True.
    method, neighbourhood, batch_size
        ``"descent"`` on ``"paired"`` is the base method, which can sample ``batch_size`` neighbours.
    walkers
        Solutions scanned a step; by default 2 to 32, by the instance's size.
    memory_limit
        Bytes, or text such as ``"4GB"``; by default what is free.

    Raises
    ------
    InputError, InfeasibleError, BackendError
    """
    started = time.monotonic() if started is None else started
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance, not {type(instance).__name__}; see read()")
    limits = Limits(
        check_number("the time limit", time_limit, least=0),
        check_count("iterations", iterations, least=0),
        check_number("target", target),
        check_number("gap", gap, least=0),
    )
    plan = _Plan(
        check_choice("method", method, METHODS) == "tabu",
        check_choice("neighbourhood", neighbourhood, NEIGHBOURHOODS) == "paired",
        check_count("the batch size", batch_size, least=1),
        check_count("walkers", walkers, least=1, most=MOST_WALKERS),
        bound,
        exact,
        backend,
        threads,
        device,
    )
    if gap is not None and not (bound or exact):
        raise InputError("a gap to stop at needs the bound, which was switched off")
    seed = check_count("seed", seed, least=0) or 0
    if start is not None:
        start = as_solution(
            instance, start.solution if isinstance(start, Result) else start, "start"
        )

    with memory.limited_to(memory_limit):
        problem = Problem(instance, _status(instance, (open1, open2), (close1, close2)))
        run = Run(problem, limits, seed, started, callback)
        solver = _Solver(run, plan, None if start is None else problem.restrict(start))
        try:
            reason = solver.solve()
        except KeyboardInterrupt:
            reason = "interrupted"
        except BackendError as error:
            if run.iterations == 0:
                raise
            log.warning("%s. The answer is the best solution before that.", error)
            reason = "backend_error"
        return run.result(reason)


def _status(
    instance: Instance,
    opened: tuple[Iterable[SiteName], ...],
    closed: tuple[Iterable[SiteName], ...],
) -> Indices:
    to_open, to_close = (
        np.concatenate([site_indices(instance, level, sites[level - 1]) for level in (1, 2)])
        for sites in (opened, closed)
    )
    for site in sorted(set(to_open.tolist()) & set(to_close.tolist()))[:1]:
        raise InputError(f"{site_name(instance, site)} is to be kept both open and closed")
    status = instance.status.astype(np.intp)
    status[to_open], status[to_close] = 1, -1
    return status


@dataclass(frozen=True)
class _Plan:
    tabu: bool
    paired: bool
    batch_size: int | None
    walkers: int | None
    bound: bool
    exact: bool
    backend: str
    threads: int | None
    device: int | None

    def __post_init__(self) -> None:
        if self.batch_size and not self.base_method:
            raise InputError("a batch size applies only to method descent on neighbourhood paired")
        if self.walkers and self.base_method:
            raise InputError("paired descent has one walker")

    @property
    def base_method(self) -> bool:
        return self.paired and not self.tabu


class _Solver:
    def __init__(self, run: Run, plan: _Plan, start: Bits | None) -> None:
        self._run, self._plan, self._start = run, plan, start
        self._network = Network(run.problem.instance)
        if start is not None:
            run.offer_unpriced(start, complete=not plan.base_method)
        self._backend = self._choose_backend(self._network)
        run.backend_name = lambda: self._backend.name

    def solve(self) -> str:
        run, plan, limits = self._run, self._plan, self._run.limits
        native = plan.backend != "numpy"
        bound = Bound(run, self._network, plan.threads, native) if plan.bound else None
        search = self._make_search()

        def keep_pace(work: int) -> None:
            if bound and not search.warming_up:
                bound.advance(_BOUND_SHARE * work)

        # Before a proof, the search leaves most of a time limit to HiGHS.
        until = limits.seconds / 3 if plan.exact and limits.seconds is not None else None
        reason = search_until_stopped(search, run, self._patience(), keep_pace, until)
        if reason not in ("stalled", "iterations"):
            return reason
        if bound and (stop := bound.catch_up(lambda: run.stop_reason(False), plan.exact)):
            return stop
        if not plan.exact:
            return reason
        from tuflp_gpu.bounds.exact import prove

        reason = prove(run, self._network.floors, bound.duals if bound else None)
        if reason == "memory_limit" and limits.seconds is not None:
            return search_until_stopped(search, run, None, keep_pace)
        return reason

    def _patience(self) -> int | None:
        limits, plan = self._run.limits, self._plan
        steps = patience(self._network.instance) * (4 if plan.base_method else 1)
        if limits.iterations is not None or (limits.seconds is not None and not plan.exact):
            return None
        has_goal = limits.target is not None or limits.gap is not None
        return steps * (_GOAL_PATIENCE if has_goal and not plan.exact else 1)

    def _make_search(self) -> Search:
        plan, run = self._plan, self._run
        random = np.random.default_rng(run.seed)
        if plan.base_method:
            from tuflp_gpu.search.descent import PairedDescent

            return PairedDescent(
                self._network, self._backend, run, random, self._start, plan.batch_size
            )
        style = Style(
            plan.tabu, PAIRS if plan.paired else FLIPS_AND_SWAPS | PAIRS * (not plan.tabu)
        )
        return TabuSearch(
            self._network, self._backend_for, run, random, self._start, plan.walkers, style
        )

    def _backend_for(self, network: Network) -> Backend:
        """A sample runs where the whole instance does."""
        if network is self._network:
            return self._backend
        on_host = self._backend.name != "cuda"
        return self._choose_backend(network, self._backend.name if on_host else None)

    def _choose_backend(self, network: Network, name: str | None = None) -> Backend:
        plan = self._plan
        return choose_backend(network, name or plan.backend, plan.threads, plan.device)
