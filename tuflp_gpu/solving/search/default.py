"""The default search: annealing where many moves fit into a step, and else tabu search."""

from __future__ import annotations

from typing import NamedTuple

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
_FEWEST_SITES, _FEWEST_OPEN, _LEAST_WIDTH = 120, 20, 3.5
# Past these counts of walkers, Python's work for each would keep a device waiting.
_MOST_TABU, _MOST_ANNEALING = 2048, 64

Costed = tuple[float, Bits]


class Hints(NamedTuple):
    """What the caller knows about the search ahead."""

    polish: bool = False  # the start is good, so all annealing walkers begin there
    few_open: bool = False  # too few sites will be open for annealing
    site_worth: float | None = None  # in covering, what a site saves on average


NO_HINTS = Hints()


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
        hints: Hints = NO_HINTS,
    ) -> None:
        self._hints = hints
        self._instance, self.backend, self._run = data.instance, backend, run
        self._random, self._count, self._style = random, walkers, style
        self._data, self.work = data, 0
        cheap = effort.tabu_walkers(data.instance) >= effort.MANY_WALKERS
        self._fewest_open = _FEWEST_OPEN * (2 if cheap else 1)
        # A run that the clock ends does not repeat anyway, so it may fit itself to the device.
        limits = run.limits
        self._elastic = not walkers and limits.seconds is not None and limits.iterations is None
        self._begin([] if start is None else [start])

    @property
    def is_annealing(self) -> bool:
        return isinstance(self.walkers, AnnealingWalkers)

    def share(self, count: int) -> list[Costed]:
        return [(self._scoring.cost(score), bits) for score, bits in self.walkers.share(count)]

    def adopt(self, cost: float, bits: Bits) -> None:
        if self._run.constraints.allows(own := self._scoring.bits(self._scoring.states(bits))):
            self.walkers.adopt(self._scoring.score(cost), own)

    def _begin(self, starts: list[Bits]) -> None:
        self._scoring = scoring = Scoring(self._run.constraints, self._data, self._run.price)
        self._offered = NO_SCORE
        many_sites = np.count_nonzero(scoring.free[: scoring.n1]) >= _FEWEST_SITES
        if self._style == Style() and many_sites and not self._hints.few_open:
            self._use_annealing(starts)
        else:
            self._use_tabu(starts)

    def step(self) -> None:
        run, walkers = self._run, self.walkers
        before, walkers.ruled_out = walkers.evaluations, run.ruled_out
        walkers.step()
        run.iterations += 1
        self.work += self.pace.step_work
        run.evaluations += walkers.evaluations - before
        self.report()
        grown = self._elastic and self.backend.full_batch > self._sized_for
        if self._scoring.is_coarse_for(run.price):
            self._begin([run.latest().bits])
        elif not isinstance(walkers, AnnealingWalkers):
            if grown:
                self._use_tabu([walkers.best, *(bits for _, bits in walkers.share(len(walkers)))])
        elif walkers.width is not None:
            open_sites = np.count_nonzero(walkers.best[: self._scoring.n1])
            if walkers.width < _LEAST_WIDTH or open_sites < self._fewest_open:
                self._use_tabu(walkers.solutions)
            elif grown:
                self._use_annealing(walkers.solutions)

    def report(self) -> None:
        """Hand the run what the walkers have found since the last report."""
        walkers = self.walkers
        if walkers.best_score < self._offered:
            if self._scoring.is_true(walkers.best_score):
                self._run.offer(walkers.best, self._scoring.cost(walkers.best_score))
            else:
                self._run.offer_unpriced(walkers.best)
            self._offered = walkers.best_score

    def _how_many(self, usual: int, most: int) -> int:
        self._sized_for = self.backend.full_batch
        return self._count or max(usual, min(most, self._sized_for) * self._elastic)

    def _use_annealing(self, starts: list[Bits]) -> None:
        # Covering needs long rounds more than many walkers.
        usual = 2 if self._hints.site_worth else effort.annealing_walkers(self._instance)
        count = self._how_many(usual, _MOST_ANNEALING)
        starts = starts * count if self._hints.polish else starts
        self.walkers: Walkers = AnnealingWalkers(
            self.backend, self._scoring, count, self._random, starts, self._hints.site_worth
        )
        self.pace = effort.annealing_pace(self._instance, count)

    def _use_tabu(self, starts: list[Bits]) -> None:
        count = self._how_many(effort.tabu_walkers(self._instance), _MOST_TABU)
        self.walkers = TabuWalkers(
            self.backend, self._scoring, count, self._random, self._style, starts
        )
        self.pace = effort.tabu_pace(self._instance, count)
