"""Many tabu walkers in step. The backend prices their moves, and this picks among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import (
    FLIPS_AND_SWAPS,
    OPEN,
    PAIRS,
    TABU,
    Backend,
    Integers,
)
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.search.elite import Elite
from tuflp_gpu.solving.search.scoring import Scoring
from tuflp_gpu.solving.search.starts import BASE_DENSITIES, Starts

NO_SCORE = 2**62
_OPEN, _TABU = np.uint8(OPEN), np.uint8(TABU)
# The most steps for which a site that has just opened, or just closed, may not change again.
_TENURES = np.array([[3], [12]])
# Steps without a better solution that end a run. Long runs cross plateaus, and short ones leave
# time for more blends. An instance that has many walkers has cheap steps, and can afford both.
_FIRST_RUN, _DEAR_RUNS, _CHEAP_RUNS, _MANY_WALKERS = 10, (10, 30), (20, 300), 16
_BLEND_SHARE, _KICK_SHARE, _KICK_TENURE = 0.7, 0.15, 8
_DRAWN_STEPS = 64


@dataclass(frozen=True)
class Style:
    tabu: bool = True  # else a run ends at its first local optimum, and the next starts at random
    kinds: int = FLIPS_AND_SWAPS


class Walkers:
    """A walker's run ends when its best has stood for a while, and goes to the elite.

    The next starts from a blend of two elite solutions, a kicked one, or at random. Paired flips
    are rarely best and cost twice the rest, so they are priced where they can matter most: at the
    end of a run, from its best solution, if that is as good as any so far.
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
        self.scoring, self._random, self._style = scoring, random, style
        self._n1, self._n2 = n1, n2 = scoring.rules.layout[:2]
        self._scan = backend.stepper(scoring.rules, count)
        self._starts = Starts(n1, scoring.free, scoring.locked_open, random)
        self.elite = Elite(n1 + n2)
        self.steps = self.evaluations = self.improved_at = 0
        self.best_score = NO_SCORE

        self.waiting = list(starts[count:])
        # Good solutions have few sites, and closing hundreds one by one would take long.
        most1, most2 = BASE_DENSITIES
        sparse = (min(most1, 1 / math.sqrt(n1)), min(most2, 1 / math.sqrt(n2)))
        densities = sparse if style.tabu else BASE_DENSITIES
        first = [
            *starts[:count],
            *(self._starts.random(densities) for _ in range(count - len(starts))),
        ]
        self.best: Bits = first[0]
        self._states = scoring.states(np.array(first))
        self._offsets = np.arange(count) * (n1 + n2)
        self._tabu_until = np.zeros(self._states.shape, dtype=np.int64)
        self._orders = np.full((count, 2), style.kinds, dtype=np.uint64)
        self._run_best = self._states.copy()
        self._run_score = np.full(count, NO_SCORE)
        self._run_length = [_FIRST_RUN if style.tabu else 1] * count
        self._run_ends = np.array(self._run_length)
        self._pairs_tried = [False] * count
        self._restarted = list(range(count))

    def __len__(self) -> int:
        return len(self._states)

    def step(self) -> None:
        # Written to make few NumPy calls: on a small instance they take as long as the kernel.
        self._orders[:, 1], tenures = self._draw()
        tabu = (self._tabu_until > self.steps) * _TABU
        choices = self._scan(self._states | tabu, self._orders)
        self.steps += 1
        score, free_change, free_move, any_change, any_move, priced = choices.T
        self.evaluations += sum(priced.tolist())
        if self._restarted:
            self._record(score)
            self._orders[:, 0] = self._style.kinds

        # A tabu move is taken if it beats the run's best, or if there is no other.
        take_any = (any_change < self._run_score - score) | (free_move < 0)
        moves = np.where(take_any, any_move, free_move)
        if any_move[0] >= 0:  # else no walker has a move, as every site is locked
            sites = np.add(np.divmod(moves, self._n1 + self._n2), self._offsets)
            after = self._states.take(sites) ^ _OPEN
            self._states.put(sites, after)
            if self._style.tabu:
                self._tabu_until.put(sites, np.where(after, *tenures))
            self._record(score + np.where(take_any, any_change, free_change))

        self._restarted = (self._run_ends <= self.steps).nonzero()[0].tolist()
        for walker in self._restarted:
            self._end_run(walker)

    def retire(self) -> None:
        """Let go of the backend, whose device memory the next walkers may need."""
        del self._scan

    def _draw(self) -> tuple[Integers, Integers]:
        """This step's salts, and the ends of its tenures. Many draws cost no more than one."""
        if (index := self.steps % _DRAWN_STEPS) == 0:
            self._salts = self._random.integers(2**63, size=(_DRAWN_STEPS, len(self)))
            lengths = self._random.integers(_TENURES, size=(_DRAWN_STEPS, 2, len(self)))
            self._tenures = lengths + (self.steps + 2 + np.arange(_DRAWN_STEPS))[:, None, None]
        return self._salts[index], self._tenures[index]

    def _record(self, scores: Integers) -> None:
        for walker in (scores < self._run_score).nonzero()[0].tolist():
            self._run_score[walker] = score = int(scores[walker])
            self._run_best[walker] = self._states[walker]
            self._run_ends[walker] = self.steps + self._run_length[walker]
            self._pairs_tried[walker] = False
            if score < self.best_score:
                self.best, self.best_score, self.improved_at = self._bits(walker), score, self.steps

    def _bits(self, walker: int) -> Bits:
        return np.asarray(self._run_best[walker] & OPEN, dtype=np.bool_)

    def _end_run(self, walker: int) -> None:
        self._tabu_until[walker] = 0
        score, bits = int(self._run_score[walker]), self._bits(walker)
        if score <= self.best_score and not (
            self._pairs_tried[walker] or self._style.kinds & PAIRS
        ):
            self._pairs_tried[walker] = True
            self._states[walker] = self._run_best[walker]
            self._orders[walker, 0] = FLIPS_AND_SWAPS | PAIRS
            return
        self.elite.offer(score, bits)
        self._states[walker] = self.scoring.states(self._next_start(walker, bits))
        self._run_score[walker] = NO_SCORE

    def _next_start(self, walker: int, last: Bits) -> Bits:
        if self.waiting:
            return self.waiting.pop(0)
        if not self._style.tabu:
            return self._starts.random()
        kind, length, first, second = self._random.random(4).tolist()
        shortest, longest = _CHEAP_RUNS if len(self) >= _MANY_WALKERS else _DEAR_RUNS
        self._run_length[walker] = int(shortest * (longest / shortest) ** length)
        members = self.elite.members
        parent = members[int(first * len(members))]
        if kind < _BLEND_SHARE and len(members) > 1:
            other = int(first * len(members)) + 1 + int(second * (len(members) - 1))
            return self._starts.blend(parent, members[other % len(members)])
        if kind > _BLEND_SHARE + _KICK_SHARE:
            return self._starts.random_like(last)
        kicked = self._starts.kicked(parent, 2 + int(0.3 * second * np.count_nonzero(parent)))
        self._tabu_until[walker, kicked != parent] = self.steps + _KICK_TENURE
        return kicked
