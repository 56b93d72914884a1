"""Annealing walkers, for instances on which many moves fit into one step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import (
    DRAW_COLUMNS,
    FEE,
    HEAT,
    HEAT_UNIT,
    LOCKED,
    NO_MOVE,
    OPEN,
    SALT,
    TABU,
    Backend,
    Integers,
    States,
)
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.search.crossover import Served, crossover
from tuflp_gpu.solving.search.fees import Fees
from tuflp_gpu.solving.search.level2 import Level2Moves
from tuflp_gpu.solving.search.scoring import Scoring
from tuflp_gpu.solving.search.starts import Starts
from tuflp_gpu.solving.search.walkers import Scored, Walkers
from tuflp_gpu.support.arrays import Floats

# Heats are shares of the score for each open level-1 site.
_COOLEST, _HOTTEST, _LAST_HEAT, _PROBE_HEAT = 0.025, 0.25, 0.003, 0.03
_LENGTHS, _PROBE_STEPS, _COLD_STEPS, _BALANCING_STEPS = (5, 12, 8, 30), 5, 10, 6
# Two rounds of three begin with a kick on level 2. Much heat would hide what that gains.
_KICK_ROUNDS, _KICK_HEAT, _KICK_LENGTH = (True, True, False), 0.3, 2
_KICK_TENURE, _KICK_TURNS = 2, 8
# In covering, heats are shares of a site's worth, as the score is only what is left uncovered. Good
# covers differ in many sites at once, so each round is longer than the last, and starts as hot.
_COVER_HEAT, _FIRST_COVER_LENGTH, _LONGEST_COVER_LENGTH = 0.045, 60, 4000
# A walker begins anew when it has not gained this share of its score in so many rounds.
_LEAST_GAIN, _STALE_ROUNDS = 1e-4, 12
_LOCKED, _GROWTH = np.uint8(LOCKED), np.array([-1, 1])


class AnnealingWalkers(Walkers):
    """Walkers go in rounds. Each heats a solution of its own, cools it, and keeps the regions
    that came out better. Those that beat the best solution's go into that too.

    Attributes
    ----------
    width
        How many moves a warm step takes for a walker. None until the first descent has ended.
    """

    def __init__(
        self,
        backend: Backend,
        scoring: Scoring,
        count: int,
        random: np.random.Generator,
        starts: Sequence[Bits] = (),
        site_worth: float | None = None,
    ) -> None:
        """In covering, ``site_worth`` is what a site saves on average."""
        self._site_worth = site_worth and scoring.amount(site_worth)
        self._starts = Starts(
            scoring.n1, scoring.free, scoring.locked_open, random, scoring.rules.counts
        )
        first = [
            *map(self._starts.repaired, starts[:count]),
            *(self._starts.sparse() for _ in range(count - len(starts))),
        ]
        super().__init__(scoring, count, first[0])
        self._backend, self._random = backend, random
        self._level2 = Level2Moves(backend, scoring, random)
        self._draws = np.zeros((count, DRAW_COLUMNS), dtype=np.int64)
        fewest, most = scoring.rules.counts[0].tolist()
        self._fees = Fees(count, fewest, most, random) if fewest > 1 or most < scoring.n1 else None
        self._grants = int(np.minimum(scoring.rules.fixed, 0).sum())
        self._homes: list[Served] = []
        self._guests: list[Bits] = []
        self.width: float | None = None
        self._steps = self._search(scoring.states(np.array(first)))

    def step(self) -> None:
        next(self._steps)

    def share(self, count: int) -> list[Scored]:
        return [(self.best_score, self.best)] if self._homes else []

    def adopt(self, score: int, bits: Bits) -> None:
        self._guests.append(bits)

    @property
    def solutions(self) -> list[Bits]:
        return [home.bits for home in self._homes]

    def _search(self, states: States) -> Iterator[None]:
        yield from self._descend(states)
        self._homes = self._serve(states)
        self._merge(self._homes)
        moves = 0
        for _ in range(_PROBE_STEPS):
            moves += self._move(states, np.full(len(self), _PROBE_HEAT))
            yield
        self.width = moves / (_PROBE_STEPS * len(self))

        yield from self._cover() if self._site_worth else self._go_in_rounds()

    def _cover(self) -> Iterator[None]:
        length = _FIRST_COVER_LENGTH
        while True:
            yield from self._round(length, np.full(len(self), _COVER_HEAT))
            length = min(2 * length, _LONGEST_COVER_LENGTH)

    def _go_in_rounds(self) -> Iterator[None]:
        # For each walker: the rounds at which it last began anew, and last improved.
        began, improved = np.zeros((2, len(self)), dtype=np.intp)
        rounds = 0
        while True:
            before = self._scores()
            kick = self._level2.possible and _KICK_ROUNDS[rounds % len(_KICK_ROUNDS)]
            length = _KICK_LENGTH if kick else _LENGTHS[rounds % len(_LENGTHS)]
            heats = _COOLEST * (_HOTTEST / _COOLEST) ** self._random.random(len(self))
            yield from self._round(length, heats, kick)
            rounds += 1
            improved[self._scores() < before - _LEAST_GAIN * np.abs(before)] = rounds
            stale = rounds - improved > np.maximum(_STALE_ROUNDS, improved - began)
            stale[0] &= len(self) == 1
            if stale.any():
                fresh = [self._starts.random_like(self.best) for _ in range(stale.sum())]
                states = self.scoring.states(np.array(self.solutions))
                states[stale] = self.scoring.states(np.array(fresh))
                yield from self._descend(states)
                self._homes = self._serve(states)
                began[stale] = improved[stale] = rounds

    def _descend(self, states: States) -> Iterator[None]:
        """Both levels in turns, until no move of either gains."""
        idle = 0
        while True:
            moves = self._move(states, np.zeros(len(self)))
            yield
            if self._level2.possible:
                moves += self._improve_level2(states)
                yield
            idle = 0 if moves else idle + 1
            if idle >= (_BALANCING_STEPS if self._fees and not self._fees.balanced else 1):
                return

    def _round(self, length: int, heats: Floats, kick: bool = False) -> Iterator[None]:
        states = self.scoring.states(np.array(self.solutions))
        if kick:
            heats *= _KICK_HEAT
            yield from self._kick(states, heats)
        cooling = np.minimum(1, _LAST_HEAT / heats) ** (1 / length)
        for step in range(length + _COLD_STEPS):
            moves = self._move(states, heats * cooling**step * (step < length))
            yield
            if step >= length and 2 * moves <= len(self):
                break
        rules, n1 = self.scoring.rules, self.scoring.n1
        ends = zip(self._homes, self._serve(states), strict=True)
        self._homes = [crossover(home, end, rules, n1) for home, end in ends]
        guests = self._serve(self.scoring.states(np.array(self._guests))) if self._guests else []
        self._guests.clear()
        self._merge([*self._homes, *guests])

    def _kick(self, states: States, heats: Floats) -> Iterator[None]:
        """Level-2 moves that are tabu for a while, as the sites around them adapt."""
        self._level2.kick(states, abs(self.best_score))
        self.evaluations += self._level2.priced
        yield
        for turn in range(_KICK_TURNS):
            self._move(states, heats)
            yield
            if turn == _KICK_TENURE:
                states &= ~np.uint8(TABU)
            moves = self._improve_level2(states)
            yield
            if moves == 0 and turn >= _KICK_TENURE:
                return

    def _improve_level2(self, states: States) -> int:
        moves = self._level2.improve(states)
        self.evaluations += self._level2.priced
        return moves

    def _move(self, states: States, heats: Floats) -> int:
        """One step: each walker takes the moves that were proposed. Returns how many."""
        # Written to make few NumPy calls, as a device waits for them.
        n1, draws = self.scoring.n1, self._draws
        draws[:, SALT] = self._random.bit_generator.random_raw(len(draws)) >> 2
        draws[:, HEAT] = heats * (self._per_site() / HEAT_UNIT)
        if self._fees:
            draws[:, FEE] = self._fees.fees
        is_open = states & OPEN
        counts = [np.count_nonzero(row) for row in is_open[:, :n1]]
        marked = states
        if np.count_nonzero(self.ruled_out):
            marked = states | (self.ruled_out.view(np.uint8) & ~is_open) * _LOCKED
        scores, partners = self._backend.propose(marked, draws, self.scoring.rules)
        self.evaluations += 2 * partners.size - int(sum(counts))
        if scores[leader := int(scores.argmin())] < self.best_score:
            self.best, self.best_score = is_open[leader].view(np.bool_), int(scores[leader])
        moves = (partners.ravel() != NO_MOVE).nonzero()[0]
        walkers, others = moves // n1, partners.take(moves)
        rows = walkers * states.shape[1]
        both = np.array([moves + (rows - walkers * n1), rows + others])
        after = states.take(both) ^ OPEN
        withdrawn = moves[:0]
        if self._fees:
            flips = (both[0] == both[1]).nonzero()[0]
            growth = _GROWTH.take(after[0].take(flips) & OPEN)
            unit = self._per_site()  # after the first step there is a score to take it from
            withdrawn = flips[self._fees.trim(walkers[flips], growth, np.array(counts), unit)]
            after[:, withdrawn] ^= OPEN
        states.put(both, after)
        return len(moves) - len(withdrawn)

    def _per_site(self) -> float:
        if self._site_worth:
            return min(self._site_worth, 2.0**54)
        open_sites = int(np.count_nonzero(self.best[: self.scoring.n1]))
        return min((self.best_score - self._grants) / open_sites, 2.0**54)

    def _serve(self, states: States) -> list[Served]:
        routes, prices = self._backend.assign(states, self.scoring.rules.pricing)
        return list(map(Served, self.scoring.bits(states), routes, prices))

    def _scores(self) -> Integers:
        return np.array([home.score(self.scoring.rules.fixed) for home in self._homes])

    def _merge(self, solutions: Sequence[Served]) -> None:
        """The first walker's solution becomes the best of all regions."""
        fixed = self.scoring.rules.fixed
        (merged,) = self._serve(self.scoring.states(self.best[None]))
        for other in solutions:
            merged = crossover(merged, other, self.scoring.rules, self.scoring.n1)
        self._homes[0] = merged
        self.best, self.best_score = merged.bits, merged.score(fixed)
