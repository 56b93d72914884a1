"""The default search in stages, each from the best solution of the one before."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.bounds.branch_and_bound import step_work
from tuflp_gpu.solving.merging.cells import CELLS_A_SITE, Cells
from tuflp_gpu.solving.merging.start import first_solution
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.search.default import Costed, DefaultSearch
from tuflp_gpu.solving.search.effort import Pace
from tuflp_gpu.solving.search.loop import Stall
from tuflp_gpu.solving.search.tabu import Style

# The share of a limit, of steps or of time, at which the search leaves the cells at the latest.
_CELLS_SHARE = 0.5
# With a limit to use up, it waits so many times as long for a better choice on level 2.
_CELLS_PATIENCE = 8
# On two levels, a step on the cells takes about as long as so many of the bound's.
_BOUND_STEPS = 1.7
# The search's work for each user, between two costings of the cells' best solution on all users.
_WORK_BETWEEN_COSTINGS = 15_000
_EARLY_COSTINGS = (1, 12)  # steps


class StagedSearch:
    """1. On cells of users. 2. On all users, with level 2 held, where walks are short.
    3. If there is a limit to use up, or only one level: on all users and all sites."""

    def __init__(
        self,
        data: KernelData,
        backend: Backend,
        run: Run,
        random: np.random.Generator,
        start: Bits | None,
        walkers: int | None,
        cells: Cells,
    ) -> None:
        self._data, self._backend, self._run, self._cells = data, backend, run, cells
        self._random, self._walkers, self.work = random, walkers, 0
        self._limited = (run.limits.seconds, run.limits.iterations) != (None, None)
        start = cells.run.constraints.restrict(
            first_solution(cells, random) if start is None else start
        )
        cells.run.offer_unpriced(start)
        self._search = DefaultSearch(
            cells.data, cells.backend, cells.run, random, start, walkers, Style(), polish=True
        )
        self._on_cells, self._offered = True, np.inf
        self._last_stage_from: int | None = None
        run.backend_name = lambda: self._search.backend.name
        self._steps = self._stages()

    @property
    def pace(self) -> Pace:
        """Only the last stage can stall."""
        if self._last_stage_from is None:
            return self._search.pace._replace(patience=sys.maxsize)
        return self._search.pace._replace(first_step=self._last_stage_from)

    def step(self) -> None:
        next(self._steps)

    def report(self) -> None:
        self._search.report()
        if self._on_cells and self._cells.run.price < self._offered:
            self._offered = self._cells.run.price
            self._run.offer_unpriced(self._cells.run.latest().bits)

    def share(self, count: int) -> list[Costed]:
        return [] if self._on_cells else self._search.share(count)

    def adopt(self, cost: float, bits: Bits) -> None:
        if not self._on_cells:
            self._search.adopt(cost, bits)

    def _stages(self) -> Iterator[None]:
        run, instance = self._run, self._data.instance
        yield from self._search_cells()
        self.report()
        self._on_cells = False
        if instance.n2 > 1 and (best := run.latest()).total < np.inf:
            data = self._data.with_level2_held(best.bits)
            self._begin(data, self._cells.make_backend(data), last=not self._limited)
            stall = Stall(run)
            yield from self._until(lambda: self._limited and stall.is_reached(self._search.pace))
            del data
        self._begin(self._data, self._backend, last=True)
        yield from self._until(lambda: False)

    def _search_cells(self) -> Iterator[None]:
        run, own, instance = self._run, self._cells.run, self._data.instance
        stall, costed_at = Stall(own), 0
        patience = _CELLS_PATIENCE if self._limited and instance.n2 > 1 else 1
        while not stall.is_reached(self._search.pace, patience) and run.share_used < _CELLS_SHARE:
            before = own.evaluations
            self._take_step()
            run.iterations += 1
            run.evaluations += own.evaluations - before
            due = self.work - costed_at >= _WORK_BETWEEN_COSTINGS * instance.m
            if due or own.iterations in _EARLY_COSTINGS:
                costed_at = self.work
                self.report()
            yield
            open_sites = np.count_nonzero(self._search.walkers.best[: instance.n1])
            if instance.n2 == 1 and CELLS_A_SITE * open_sites > own.constraints.instance.m:
                return

    def _begin(self, data: KernelData, backend: Backend, last: bool) -> None:
        run = self._run
        self._last_stage_from = run.iterations if last else None
        self._search = DefaultSearch(
            data, backend, run, self._random, run.latest().bits, self._walkers, Style(), polish=True
        )

    def _until(self, done: Callable[[], bool]) -> Iterator[None]:
        while not done():
            self._take_step()
            yield

    def _take_step(self) -> None:
        before = self._search.work
        self._search.step()
        if self._on_cells and self._data.instance.n2 > 1:
            self.work += int(_BOUND_STEPS * step_work(self._cells.data))
        else:
            self.work += self._search.work - before
