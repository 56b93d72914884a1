"""Tabu walkers, which take one move a step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import (
    FLIPS_AND_SWAPS,
    KINDS,
    OPEN,
    ORDER_COLUMNS,
    PAIRS,
    PENALTY,
    SALT,
    SCALE,
    TABU,
    Backend,
    Integers,
    scale_bits,
)
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.search.effort import MANY_WALKERS
from tuflp_gpu.solving.search.elite import Elite
from tuflp_gpu.solving.search.restarts import RANDOM, Restart, Restarts
from tuflp_gpu.solving.search.scoring import Scoring
from tuflp_gpu.solving.search.starts import Starts
from tuflp_gpu.solving.search.walkers import NO_SCORE, Scored, Walkers

_OPEN, _TABU = np.uint8(OPEN), np.uint8(TABU)
# The most steps for which a site that has just opened, or just closed, may not change again.
_TENURES = np.array([[3], [12]])
_FIRST_RUN, _REPAIR_RUN, _KICK_TENURE = 10, 5, 8
_DRAWN_STEPS = 64


@dataclass(frozen=True)
class Style:
    tabu: bool = True  # else a run ends at its first local optimum, and the next starts at random
    kinds: int = FLIPS_AND_SWAPS


@dataclass
class _Run:
    kind: int
    began: int
    pairs_tried_at: int = NO_SCORE  # the score of the solution whose pairs were priced


class TabuWalkers(Walkers):
    """A walker's run ends when its best has stood for a while, and goes to the elite.

    Paired flips are rarely best and cost twice the rest, so they are priced where they can matter
    most: at the end of a run, from its best solution, if that is as good as any so far.
    """

    def __init__(
        self,
        backend: Backend,
        scoring: Scoring,
        count: int,
        random: np.random.Generator,
        style: Style,
        starts: Sequence[Bits] = (),
    ) -> None:
        self._starts = Starts(
            scoring.n1, scoring.free, scoring.locked_open, random, scoring.rules.counts
        )
        draw = self._starts.sparse if style.tabu else self._starts.random
        first = [
            *map(self._starts.repaired, starts[:count]),
            *(draw() for _ in range(count - len(starts))),
        ]
        super().__init__(scoring, count, first[0])
        self._backend, self._random, self._style = backend, random, style
        self._restarts = Restarts(self._starts, random, cheap_steps=count >= MANY_WALKERS)
        self._sites = len(scoring.free)
        self._elite = Elite(self._sites)
        self.steps = 0

        self._states = scoring.states(np.array(first))
        self._offsets = np.arange(count) * self._sites
        self._tabu_steps = np.zeros_like(self._states)  # that are left
        self._penalty = int(scoring.rules.pricing.penalty)
        self._orders = np.empty((count, ORDER_COLUMNS), dtype=np.int64)
        self._orders[:, KINDS], self._orders[:, PENALTY] = style.kinds, self._penalty
        self._orders[:, SCALE] = scale_bits(scoring.rules.pricing.scale)
        self._run_best = self._states.copy()
        self._run_score = np.full(count, NO_SCORE)
        self._runs = [_Run(RANDOM, 0) for _ in range(count)]
        # Steps without a better solution that end a run, and the step at which that will be.
        self._lengths = np.full(count, _FIRST_RUN if style.tabu else 1)
        self._run_ends = self._lengths.copy()
        self._restarted = list(range(count))

    def share(self, count: int) -> list[Scored]:
        return self._elite.best(count)

    def adopt(self, score: int, bits: Bits) -> None:
        self._elite.offer(score, bits)

    def step(self) -> None:
        # Written to make few NumPy calls: on a small instance they take as long as the kernel.
        self._orders[:, SALT], tenures = self._draw()
        tabu = (self._tabu_steps != 0).view(np.uint8)
        self._tabu_steps -= tabu
        choices = self._backend.choose(
            self._states | tabu * _TABU, self._orders, self.scoring.rules
        )
        self.steps += 1
        score, free_change, free_move, any_change, any_move, priced = choices.T
        self.evaluations += sum(priced.tolist())
        if self._restarted:
            self._record(score)
            self._orders[:, KINDS] = self._style.kinds

        # A tabu move is taken if it beats the run's best, or if there is no other.
        take_any = (any_change < self._run_score - score) | (free_move < 0)
        moves = np.where(take_any, any_move, free_move)
        changes, offsets = np.where(take_any, any_change, free_change), self._offsets
        if any_move.min() < 0:  # locks and counts can leave a walker no move
            moving = any_move >= 0
            moves, offsets, tenures = moves[moving], offsets[moving], tenures[:, moving]
            changes[~moving] = 0
        sites = np.add(np.divmod(moves, self._sites), offsets)
        after = self._states.take(sites) ^ _OPEN
        self._states.put(sites, after)
        if self._style.tabu:
            self._tabu_steps.put(sites, np.where(after, *tenures))
        self._record(score + changes)

        self._restarted = (self._run_ends <= self.steps).nonzero()[0].tolist()
        for walker in self._restarted:
            self._end_run(walker)

    def _draw(self) -> tuple[Integers, Integers]:
        """This step's salts, and its tenures. Many draws cost no more than one."""
        if (index := self.steps % _DRAWN_STEPS) == 0:
            self._salts = self._random.integers(2**63, size=(_DRAWN_STEPS, len(self)))
            lengths = self._random.integers(_TENURES, size=(_DRAWN_STEPS, 2, len(self)))
            self._tenures = lengths + 1
        return self._salts[index], self._tenures[index]

    def _record(self, scores: Integers) -> None:
        better = (scores < self._run_score).nonzero()[0]
        if not len(better):
            return
        self._run_score[better] = scores = scores[better]
        self._run_best[better] = self._states[better]
        self._run_ends[better] = self._lengths[better] + self.steps
        for k in (scores < self.best_score).nonzero()[0].tolist():
            # Under a lower penalty, scores are not true ones.
            if scores[k] < self.best_score and self._orders[better[k], PENALTY] == self._penalty:
                self.best, self.best_score = (
                    self.scoring.bits(self._states[better[k]]),
                    int(scores[k]),
                )

    def _end_run(self, walker: int) -> None:
        self._tabu_steps[walker] = 0
        run, score = self._runs[walker], int(self._run_score[walker])
        self._states[walker] = self._run_best[walker]
        if self._orders[walker, PENALTY] < self._penalty:  # it is now mended under the full one
            self._lengths[walker] = _REPAIR_RUN
            self._orders[walker, PENALTY], self._run_score[walker] = self._penalty, NO_SCORE
        elif score <= self.best_score and not (
            run.pairs_tried_at == score or self._style.kinds & PAIRS
        ):
            run.pairs_tried_at = score
            self._orders[walker, KINDS] = FLIPS_AND_SWAPS | PAIRS
        else:
            bits = self.scoring.bits(self._states[walker])
            self._restarts.record(run.kind, self.steps - run.began, self._elite.offer(score, bits))
            if self._style.tabu:
                self._begin_run(walker, self._restarts.next(self._elite.members, bits))
            else:
                self._begin_run(walker, Restart(RANDOM, self._starts.random(), 1))

    def _begin_run(self, walker: int, restart: Restart) -> None:
        self._runs[walker] = _Run(restart.kind, self.steps)
        self._lengths[walker] = restart.length
        self._states[walker] = self.scoring.states(restart.bits)
        self._orders[walker, PENALTY] = int(restart.penalty * self._penalty)
        self._run_score[walker] = NO_SCORE
        if restart.parent is not None:
            self._tabu_steps[walker, restart.bits != restart.parent] = _KICK_TENURE
