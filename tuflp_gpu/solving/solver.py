"""Checks a solve's arguments, and holds what its stages work with."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tuflp_gpu.errors import InputError, require_extra
from tuflp_gpu.evaluation.backends.choice import host_backend
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend
from tuflp_gpu.instance import (
    CountLike,
    Instance,
    check_instance,
    site_count,
    with_counts,
)
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.loads import with_loads_counting
from tuflp_gpu.model.presentation import Baseline
from tuflp_gpu.model.solution import Bits, SiteName, as_solution, names, site_indices, site_name
from tuflp_gpu.result import Result
from tuflp_gpu.solving.run import Callback, Limits, Run, Stage
from tuflp_gpu.solving.scales.scale import Scales
from tuflp_gpu.solving.search.loop import Search
from tuflp_gpu.solving.settings import Settings
from tuflp_gpu.solving.stages import Stages, Tools
from tuflp_gpu.support import memory, threads
from tuflp_gpu.support.arrays import Indices
from tuflp_gpu.support.checks import check_count, check_number
from tuflp_gpu.support.logging import format_list

MODES = ("split", "single")  # of keeping to capacities
_MOST_NAMED = 10


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of ``solve``, as they were given."""

    instance: Instance
    time_limit: float | None
    iterations: int | None
    target: float | None
    seed: int
    backend: str
    threads: int | None
    start: ArrayLike | Result | Baseline | None
    exact: bool
    gap: float | None
    bound: bool
    open1: Iterable[SiteName]
    open2: Iterable[SiteName]
    close1: Iterable[SiteName]
    close2: Iterable[SiteName]
    callback: Callback | None
    method: str
    neighbourhood: str
    batch_size: int | None
    walkers: int | None
    device: int | None
    client: object
    devices: str | Sequence[int] | None
    memory_limit: int | str | None
    started: float | None
    sites1: CountLike
    sites2: CountLike
    capacities: str | None
    unserved: float | None

    def first(self) -> Baseline | None:
        """The start, with its routes if they are not simply each user's best."""
        start = self.start
        if isinstance(start, Result):
            start = Baseline(start.solution, start.shipments)
        if start is None:
            return None
        bits, routes = start if isinstance(start, Baseline) else (start, None)
        return Baseline(as_solution(self.instance, bits, "start"), routes)

    def with_clock_started(self) -> Request:
        """So that a time limit counts what is built before the solve."""
        return replace(self, started=time.monotonic()) if self.started is None else self

    def with_stated_loads(self) -> Request:
        """A benchmark file's demands and capacities count once they are asked for."""
        check_instance(self.instance)
        if self.capacities is None and self.unserved is None:
            return self
        return replace(self, instance=with_loads_counting(self.instance, bool(self.capacities)))


class Solver(ExitStack):
    """What solves share that differ only in their counts, start and clock: the checked arguments,
    the sorted routes, and a cluster."""

    _run_type = Run

    def __init__(self, request: Request) -> None:
        super().__init__()
        self._request, instance = request, request.instance
        check_instance(instance)
        self._limits = Limits(
            check_number("the time limit", request.time_limit, least=0),
            check_count("iterations", request.iterations, least=0),
            check_number("target", request.target),
            check_number("gap", request.gap, least=0),
        )
        self._settings = Settings(*(getattr(request, each.name) for each in fields(Settings)))
        if request.gap is not None and not (request.bound or request.exact):
            raise InputError("a gap to stop at needs the bound, which was switched off")
        self._seed = check_count("seed", request.seed, least=0) or 0
        placed = request.client is not None or request.device is not None
        if request.devices is not None and (placed or request.backend in ("cpu", "numpy")):
            raise InputError(
                "devices starts GPU workers, so it excludes a scheduler, a device and a CPU backend"
            )
        self._on_cluster = request.client is not None or request.devices is not None
        self._status = site_status(request)
        self._data = KernelData.for_count(instance, site_count("sites1", request.sites1))
        self._run: Run | None = None

    @property
    def backend_name(self) -> str:
        return self._run.backend_name() if self._run else "numpy"

    def constraints(self, request: Request) -> Constraints:
        instance = request.instance
        if request.sites1 is not None or request.sites2 is not None:
            instance = with_counts(instance, request.sites1, request.sites2)
        constraints = Constraints(instance, self._status)
        if constraints.counted and self._settings.base_method:
            raise InputError(
                "the base method cannot keep to a count of sites, as each of its moves changes "
                "both levels' counts; use the default method"
            )
        return constraints

    def solve(self, request: Request) -> Result:
        started = time.monotonic() if request.started is None else request.started
        with (
            memory.limited_to(request.memory_limit),
            threads.limited_to(request.threads),
            ExitStack() as stack,
        ):
            constraints = self.constraints(request)
            self._run = run = self._run_type(
                constraints, self._limits, self._seed, started, request.callback
            )
            return run.carry_out(self._stages(run, request, stack))

    def _stages(self, run: Run, request: Request, stack: ExitStack) -> Sequence[Stage]:
        start_search = partial(self._start_search, run, stack)
        tools = Tools(self._data, self._settings, self._make_backend, self._whole, start_search)
        return Stages(run, tools, request.first(), request.bound, request.exact).in_order()

    def why_unserved(self, result: Result) -> str:
        assert self._run
        users = np.flatnonzero(self._run.best().route_costs == np.inf)
        listed = format_list(list(map(repr, names(result.instance, 0, users))), _MOST_NAMED)
        verdict = "no set of sites within the counts serves every user, and that is proven"
        if result.status != "infeasible":
            verdict = (
                "no set of sites within the counts was found to serve every user; that there is "
                "none is not proven (--exact would settle it)"
            )
        return f"{verdict}. The best that was found leaves out {listed}"

    @cached_property
    def _sorted(self) -> tuple[KernelData, Backend]:
        return self._data, self._make_backend(self._data)

    @cached_property
    def _unsorted(self) -> tuple[KernelData, Backend]:
        return (data := self._data.unsorted()), self._make_backend(data)

    def _whole(self, scales: Scales | None) -> tuple[KernelData, Backend]:
        too_deep = scales is not None and self._data.is_too_shallow_for(scales.depth)
        return self._unsorted if too_deep else self._sorted

    def _make_backend(self, data: KernelData) -> Backend:
        settings = self._settings
        if self._on_cluster and settings.backend != "numpy":  # then it only computes the bound
            return host_backend(data, settings.threads)
        return settings.make_backend(data)

    @cached_property
    def _cluster(self) -> tuple[Any, dict[object, int]]:
        require_extra("cluster", "a cluster", "distributed")
        from tuflp_gpu.solving.cluster.connection import connected

        return self.enter_context(connected(self._request.client, self._request.devices))

    def _start_search(
        self, run: Run, stack: ExitStack, first: Bits | None, scales: Scales | None
    ) -> Search:
        settings = self._settings
        if not self._on_cluster:
            random = np.random.default_rng(self._seed)
            return settings.search(run, *self._whole(scales), random, first, scales)
        cluster = self._cluster
        from tuflp_gpu.solving.cluster.rounds import ClusterSearch

        return stack.enter_context(closing(ClusterSearch(*cluster, run, settings, first)))


def site_status(request: Request) -> Indices:
    instance = request.instance
    opened, closed = (request.open1, request.open2), (request.close1, request.close2)
    to_open, to_close = (
        np.concatenate([site_indices(instance, level, sites[level - 1]) for level in (1, 2)])
        for sites in (opened, closed)
    )
    for site in sorted(set(to_open.tolist()) & set(to_close.tolist()))[:1]:
        raise InputError(f"{site_name(instance, site)} is to be kept both open and closed")
    status = instance.status.astype(np.intp)
    status[to_open], status[to_close] = 1, -1
    return status
