"""The default search: walkers on growing samples of the users, if they are many, then on all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.search.effort import default_walkers, scan_work
from tuflp_gpu.solving.search.sampling import sample, sample_sizes
from tuflp_gpu.solving.search.scoring import Scoring
from tuflp_gpu.solving.search.walkers import NO_SCORE, Style, Walkers

_SAMPLE_PATIENCE = 40


class TabuSearch:
    def __init__(
        self,
        data: KernelData,
        backend_for: Callable[[KernelData], Backend],
        run: Run,
        random: np.random.Generator,
        start: Bits | None,
        walkers: int | None,
        style: Style,
    ) -> None:
        self._data, self._backend_for, self._run = data, backend_for, run
        self._random, self._count, self._style = random, walkers, style
        # A start is usually a better lead than a sample would give.
        self._sample_sizes = sample_sizes(data.instance) if start is None and style.tabu else []
        self._start_stage([] if start is None else [start])

    def _start_stage(self, starts: list[Bits]) -> None:
        constraints, data = self._run.constraints, self._data
        self.warming_up = bool(self._sample_sizes)
        if self.warming_up:
            constraints = sample(constraints, self._sample_sizes.pop(0), self._random)
            data = KernelData(constraints.instance)
        count = self._count or default_walkers(constraints.instance)
        scoring, backend = Scoring(constraints, data.floors), self._backend_for(data)
        self.walkers = Walkers(
            backend, scoring, count, self._random, self._style, starts[: 2 * count]
        )
        self.step_work = count * scan_work(constraints.instance)
        self._offered = NO_SCORE

    def step(self) -> None:
        run, walkers = self._run, self.walkers
        before = walkers.evaluations
        walkers.step()
        run.iterations += 1
        run.evaluations += walkers.evaluations - before
        if not self.warming_up:
            self.report()
        elif walkers.steps - walkers.improved_at >= _SAMPLE_PATIENCE:
            self.report()
            others = [bits for bits in walkers.elite.members if (bits != walkers.best).any()]
            walkers.retire()
            self._start_stage([walkers.best, *others])

    def report(self) -> None:
        """Hand the run what the walkers have found since the last report."""
        walkers = self.walkers
        if walkers.best_score < self._offered:
            if self.warming_up:
                self._run.offer_unpriced(walkers.best)
            else:
                self._run.offer(walkers.best, walkers.scoring.cost(walkers.best_score))
            self._offered = walkers.best_score
