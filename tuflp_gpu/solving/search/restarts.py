"""Chooses how each tabu run begins, and gives more steps to the ways that have paid."""

from __future__ import annotations

from bisect import bisect
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.search.starts import Starts

BLEND, KICK, RANDOM, GREEDY = range(4)
_PRIOR_SHARES = (0.6, 0.15, 0.1, 0.15)
_PRIOR_WEIGHT, _MEMORY_RUNS = 0.4, 400
# Steps without a better solution that end a run. Long runs cross plateaus, and short ones leave
# time for more blends. An instance that has many walkers has cheap steps, and can afford both.
_DEAR_RUNS, _CHEAP_RUNS, _GREEDY_RUN = (10, 30), (15, 150), 3
# Where every user must be covered by few sites, a run that may leave some out finds other covers.
_LENIENT_SHARE, _LENIENT_PENALTIES = 0.75, (0.3, 0.7)


class Restart(NamedTuple):
    kind: int
    bits: Bits
    length: int
    penalty: float = 1.0  # a share of the full one
    parent: Bits | None = None  # the sites that differ from this are tabu at first


class Restarts:
    def __init__(self, starts: Starts, random: np.random.Generator, cheap_steps: bool) -> None:
        self._starts, self._random = starts, random
        self._lengths = _CHEAP_RUNS if cheap_steps else _DEAR_RUNS
        self._runs, self._steps, self._rewards = ([first] * 4 for first in (1.0, 30.0, 0.5))

    def record(self, kind: int, steps: int, reached_elite: bool) -> None:
        self._runs[kind] += 1
        self._steps[kind] += steps
        self._rewards[kind] += reached_elite
        if self._runs[kind] > _MEMORY_RUNS:
            for tally in (self._runs, self._steps, self._rewards):
                tally[kind] /= 2

    def next(self, elite: Bits, last: Bits) -> Restart:
        draw, length, first, second, lenience = self._random.random(5).tolist()
        kind, starts = self._kind(draw), self._starts
        if kind == GREEDY:
            return Restart(kind, starts.few(), _GREEDY_RUN)
        shortest, longest = self._lengths
        steps = int(shortest * (longest / shortest) ** length)
        low, high = _LENIENT_PENALTIES
        penalty = low + (high - low) * lenience / _LENIENT_SHARE if lenience < _LENIENT_SHARE else 1
        parent = elite[index := int(first * len(elite))]
        if kind == BLEND and len(elite) > 1:
            other = elite[(index + 1 + int(second * (len(elite) - 1))) % len(elite)]
            return Restart(kind, starts.blend(parent, other), steps, penalty)
        if kind == RANDOM:
            return Restart(kind, starts.random_like(last), steps, penalty)
        kicked = starts.kicked(parent, 2 + int(0.3 * second * np.count_nonzero(parent)))
        return Restart(KICK, kicked, steps, penalty, parent)

    def _kind(self, draw: float) -> int:
        rates = [reward / steps for reward, steps in zip(self._rewards, self._steps, strict=True)]
        earned = (1 - _PRIOR_WEIGHT) / sum(rates)
        # The shares are of steps, so a kind whose runs are short begins more of them.
        ends = list(
            accumulate(
                (_PRIOR_WEIGHT * prior + earned * rate) * runs / steps
                for prior, rate, runs, steps in zip(
                    _PRIOR_SHARES, rates, self._runs, self._steps, strict=True
                )
            )
        )
        return bisect(ends[:-1], draw * ends[-1])
