"""``solve``: checks its arguments, and runs the search, the bound and the proof."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import numpy as np
from numpy.typing import ArrayLike

from tuflp_gpu.errors import BackendError, InputError, require_extra
from tuflp_gpu.evaluation.backends.choice import choose_backend, host_backend
from tuflp_gpu.evaluation.backends.cpu.backend import usable_cores
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.instance import Instance, check_instance
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.costs import Indices
from tuflp_gpu.model.solution import Bits, SiteName, as_solution, site_indices, site_name
from tuflp_gpu.result import Result
from tuflp_gpu.solving.bounds.branch_and_bound import BranchAndBound
from tuflp_gpu.solving.bounds.pacing import Pacing
from tuflp_gpu.solving.bounds.units import Floor
from tuflp_gpu.solving.run import Callback, Limits, Run, Stopped
from tuflp_gpu.solving.search.loop import Search, search_until_stopped
from tuflp_gpu.solving.settings import Settings
from tuflp_gpu.support import memory
from tuflp_gpu.support.checks import check_count, check_number
from tuflp_gpu.support.logging import also_watching_tasks, log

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
    client: object = None,
    devices: str | Sequence[int] | None = None,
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
        After the search, prove the optimum by branch and bound.
    bound
        False skips the lower bound, unless ``exact`` needs it.
    open1, open2, close1, close2
        Sites to keep open or closed: indices, or ids as text. They override ``instance.status``.
    callback
        Gets a ``Progress`` after each step, and during a long sort. It stops the run by
        returning True.
    method, neighbourhood, batch_size
        ``"descent"`` on ``"paired"`` is the base method; it can sample ``batch_size`` neighbours.
    walkers
        Solutions scanned a step; by default 2 to 32, by the instance's size.
    client, devices
        Spread the walkers over a ``dask.distributed`` client or scheduler address; or over local
        workers, one for each of these GPUs, or for ``"all"``. Such a run does not repeat exactly.
    memory_limit
        Bytes, or text such as ``"4GB"``; by default what is free.

    Raises
    ------
    InputError, InfeasibleError, BackendError
    """
    started = time.monotonic() if started is None else started
    check_instance(instance)
    limits = Limits(
        check_number("the time limit", time_limit, least=0),
        check_count("iterations", iterations, least=0),
        check_number("target", target),
        check_number("gap", gap, least=0),
    )
    settings = Settings(method, neighbourhood, batch_size, walkers, backend, threads, device)
    if gap is not None and not (bound or exact):
        raise InputError("a gap to stop at needs the bound, which was switched off")
    seed = check_count("seed", seed, least=0) or 0
    if isinstance(start, Result):
        start = start.solution
    placed_otherwise = client is not None or device is not None or backend in ("cpu", "numpy")
    if devices is not None and placed_otherwise:
        raise InputError(
            "devices starts GPU workers, so it excludes a scheduler, a device and a CPU backend"
        )

    with memory.limited_to(memory_limit), ExitStack() as stack:
        constraints = Constraints(instance, _status(instance, (open1, open2), (close1, close2)))
        run, data = Run(constraints, limits, seed, started, callback), KernelData(instance)
        first = (
            None if start is None else constraints.restrict(as_solution(instance, start, "start"))
        )
        if first is not None:
            run.offer_unpriced(first, complete=not settings.base_method)
        stack.enter_context(also_watching_tasks(lambda name, done: run.attend()))
        try:
            floor = Floor(data, constraints)
            if bound or exact:
                run.raise_bound(floor.plain_bound())
            if not settings.base_method:
                run.offer(constraints.fallback, constraints.fallback_price)
            search: Search
            if client is None and devices is None:
                own = settings.start_backend(run, data)
                search = settings.search(run, data, own, np.random.default_rng(seed), first)
            else:
                own = (
                    choose_backend(data, "numpy", None, None)
                    if backend == "numpy"
                    else host_backend(data, threads)
                )
                search = stack.enter_context(_on_cluster(client, devices, run, settings, first))
            pacing = Pacing(run, lambda: BranchAndBound(run, data, own, floor))
            reason = _search_and_prove(
                run, search, pacing if bound or exact else None, exact, threads
            )
        except Stopped as stop:
            reason = str(stop)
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


@contextmanager
def _on_cluster(
    client: object,
    devices: str | Sequence[int] | None,
    run: Run,
    settings: Settings,
    start: Bits | None,
) -> Iterator[Search]:
    require_extra("cluster", "a cluster", "distributed")
    from tuflp_gpu.solving.cluster.connection import connected
    from tuflp_gpu.solving.cluster.rounds import ClusterSearch

    with (
        connected(client, devices) as cluster,
        closing(ClusterSearch(*cluster, run, settings, start)) as search,
    ):
        yield search


def _patience(run: Run, exact: bool) -> int | None:
    """None if the search has a limit to use up."""
    limits = run.limits
    if limits.iterations is not None or (limits.seconds is not None and not exact):
        return None
    has_goal = not exact and (limits.target is not None or limits.gap is not None)
    return _GOAL_PATIENCE if has_goal else 1


def _search_and_prove(
    run: Run, search: Search, pacing: Pacing | None, exact: bool, threads: int | None
) -> str:
    def keep_up() -> None:
        if pacing:
            pacing.keep_up(search.work)

    # Before a proof, the search leaves most of a time limit to the tree.
    seconds = run.limits.seconds
    until = seconds / 3 if exact and seconds is not None else None
    reason = search_until_stopped(search, run, _patience(run, exact), keep_up, until, not exact)
    if reason not in ("stalled", "iterations") or pacing is None:
        return reason
    if not exact:
        return pacing.finish() or reason
    from tuflp_gpu.solving.bounds.exact import prove

    reason = prove(run, pacing, threads or usable_cores())
    if reason == "memory_limit" and seconds is not None:
        later = search_until_stopped(search, run, None, keep_up)
        return reason if later in ("time_limit", "iterations") else later
    return reason
