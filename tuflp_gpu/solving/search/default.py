"""The default search: annealing where many moves fit into a step, and else tabu search."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.search import effort
from tuflp_gpu.solving.search.annealing import AnnealingWalkers
from tuflp_gpu.solving.search.scoring import Scoring
from tuflp_gpu.solving.search.tabu import Style, TabuWalkers
from tuflp_gpu.solving.search.walkers import NO_SCORE, Walkers

# With fewer sites, open sites or moves a step, one well-chosen move does better.
_FEWEST_SITES, _FEWEST_OPEN, _LEAST_WIDTH = 120, 20, 2.0


class DefaultSearch:
    """It begins with annealing, whose first steps show how many moves there is room for."""

    def __init__(
        self,
        data: KernelData,
        backend: Backend,
        run: Run,
        random: np.random.Generator,
        start: Bits | None,
        walkers: int | None,
        style: Style,
    ) -> None:
        self._instance, self._backend, self._run = data.instance, backend, run
        self._random, self._count, self._style = random, walkers, style
        self._scoring = scoring = Scoring(run.constraints, data.floors)
        self._offered, self.work = NO_SCORE, 0
        cheap = effort.tabu_walkers(data.instance) >= effort.MANY_WALKERS
        self._fewest_open = _FEWEST_OPEN * (2 if cheap else 1)
        starts = [] if start is None else [start]
        if style == Style() and np.count_nonzero(scoring.free[: scoring.n1]) >= _FEWEST_SITES:
            count = walkers or effort.annealing_walkers(data.instance)
            self.walkers: Walkers = AnnealingWalkers(backend, scoring, count, random, starts)
            self.pace = effort.annealing_pace(data.instance, count)
        else:
            self._use_tabu(starts)

    def step(self) -> None:
        run, walkers = self._run, self.walkers
        before = walkers.evaluations
        walkers.step()
        run.iterations += 1
        self.work += self.pace.step_work
        run.evaluations += walkers.evaluations - before
        self.report()
        if isinstance(walkers, AnnealingWalkers) and walkers.width is not None:
            open_sites = np.count_nonzero(walkers.best[: self._scoring.n1])
            if walkers.width < _LEAST_WIDTH or open_sites < self._fewest_open:
                self._use_tabu(walkers.solutions)

    def report(self) -> None:
        """Hand the run what the walkers have found since the last report."""
        walkers = self.walkers
        if walkers.best_score < self._offered:
            self._run.offer(walkers.best, self._scoring.cost(walkers.best_score))
            self._offered = walkers.best_score

    def _use_tabu(self, starts: list[Bits]) -> None:
        count = self._count or effort.tabu_walkers(self._instance)
        self.walkers = TabuWalkers(
            self._backend, self._scoring, count, self._random, self._style, starts
        )
        self.pace = effort.tabu_pace(self._instance, count)
