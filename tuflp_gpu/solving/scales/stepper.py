"""Runs the default search on one scale after another, and counts its steps for the whole run."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.bounds.branch_and_bound import step_work
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.scales.plan import Plan
from tuflp_gpu.solving.scales.scale import Scale
from tuflp_gpu.solving.search.default import DefaultSearch, Hints
from tuflp_gpu.solving.search.effort import Pace, deep_step_work
from tuflp_gpu.solving.search.loop import Stall
from tuflp_gpu.solving.search.tabu import Style

# With many open sites on two levels, a step on the zones takes about so many of the bound's.
_BOUND_STEPS = 1.7


class Stepper:
    """
    Attributes
    ----------
    search
        None until it has begun on a scale.
    scale
        Where the search is. None on the whole instance.
    work
        So far, in the units of ``search/effort.py``.
    """

    def __init__(
        self, run: Run, plan: Plan, random: np.random.Generator, walkers: int | None
    ) -> None:
        self._run, self._plan, self.random, self._walkers = run, plan, random, walkers
        self.search: DefaultSearch | None = None
        self.scale: Scale | None = None
        self.work = 0

    def begin_on(
        self, scale: Scale, start: Bits | None, polish: bool = True, alone: bool = False
    ) -> None:
        """With ``polish``, all annealing walkers begin at ``start``. ``alone`` takes one walker."""
        if start is not None:
            start = scale.constraints.restrict(start)
            scale.run.offer_unpriced(start)
        self.search = self._search(scale.data, scale.backend, scale.run, start, polish, alone)
        self.scale = scale

    def begin_on_whole(self, data: KernelData, backend: Backend, alone: bool = False) -> None:
        self.search = self._search(data, backend, self._run, self._run.latest().bits, True, alone)
        self.scale = None

    def expect_many_sites(self) -> None:
        self._plan = self._plan._replace(open_sites=None)

    @property
    def step_work(self) -> int:
        search, scale, open_sites = self.search, self.scale, self._plan.open_sites
        if search is None:
            return 1
        instance = self._own_run.constraints.instance
        if open_sites:
            return len(search.walkers) * deep_step_work(instance, open_sites, search.is_annealing)
        if scale and instance.n2 > 1:
            return int(_BOUND_STEPS * step_work(scale.data))
        return search.pace.step_work

    def step(self) -> None:
        assert self.search
        own, before = self._own_run, self._own_run.evaluations
        self.work += self.step_work
        self.search.step()
        if own is not self._run:
            self._run.iterations += 1
            self._run.evaluations += own.evaluations - before

    def until(self, done: Callable[[], bool]) -> Iterator[None]:
        """Yields after each step."""
        while not done():
            self.step()
            yield

    def until_idle(self, patience: int, least_gain: float) -> Iterator[None]:
        """Until so many steps have not gained this share of the cost."""
        stall = Stall(self._own_run)
        pace = Pace(self.step_work, patience, least_gain, self._own_run.iterations)
        return self.until(lambda: stall.is_reached(pace))

    @property
    def _own_run(self) -> Run:
        return self.scale.run if self.scale else self._run

    def _search(
        self,
        data: KernelData,
        backend: Backend,
        run: Run,
        start: Bits | None,
        polish: bool,
        alone: bool,
    ) -> DefaultSearch:
        self._run.backend_name = lambda: backend.name
        walkers, hints = 1 if alone else self._walkers, Hints(polish, self._plan.few_open)
        return DefaultSearch(data, backend, run, self.random, start, walkers, Style(), hints)
