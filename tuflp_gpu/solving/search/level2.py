"""Level-2 moves for annealing walkers. Each touches many users, so a step takes few."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import LOCKED, OPEN, TABU, Backend, Layout, States
from tuflp_gpu.solving.search.scoring import Scoring
from tuflp_gpu.support.arrays import Floats, Indices

# A kick's noise, as a share of the score for each open level-2 site. A move's price leaves out
# what level 1 gains by adapting, so some that look bad are worth trying.
_NOISE = 0.04
_MOST_KICKS = 5


class Level2Moves:
    def __init__(self, backend: Backend, scoring: Scoring, random: np.random.Generator) -> None:
        self._backend, self._scoring, self._random = backend, scoring, random
        self._n1, self._n2 = n1, _ = scoring.n1, scoring.n2
        self._fewest, self._most = scoring.rules.counts[1].tolist()
        usable = np.count_nonzero((scoring.free | scoring.locked_open)[n1:])
        self.possible = bool(scoring.free[n1:].any() and usable > 1)
        self.priced = 0  # by the last call

    def improve(self, states: States) -> int:
        """Each walker takes its best move that is not tabu, if that gains. Returns how many did."""
        changes, closing = self._price(states)
        best = changes.argmin(axis=1)
        walkers = np.flatnonzero(changes[np.arange(len(best)), best] < 0)
        states[walkers, self._sites(closing, walkers, best[walkers])] ^= OPEN
        return len(walkers)

    def kick(self, states: States, score: int) -> None:
        """Each walker takes a few moves, the cheaper ones more often, and makes them tabu."""
        changes, closing = self._price(states)
        for walker, state in enumerate(states):
            moves, count = (
                np.flatnonzero(changes[walker] < np.inf),
                int((state[self._n1 :] & OPEN).sum()),
            )
            noise = _NOISE * score / count * self._random.gumbel(size=len(moves))
            moves = moves[np.argsort(changes[walker, moves] - noise)]
            moves = moves[: self._random.integers(1, _MOST_KICKS + 1)]
            for x, y in self._sites(closing, np.full(len(moves), walker), moves).T.tolist():
                after = count + (x == y) * (-1 if state[x] & OPEN else 1)
                if not (state[x] | state[y]) & TABU and self._fewest <= after <= self._most:
                    state[[x, y]], count = (state[[x, y]] ^ OPEN) | TABU, after

    def _sites(self, closing: Indices, walkers: Indices, moves: Indices) -> Indices:
        rows, sites = np.divmod(moves, self._n2)
        return np.asarray(
            self._n1 + np.array([np.where(rows, closing[walkers, rows - 1], sites), sites])
        )

    def _price(self, states: States) -> tuple[Floats, Indices]:
        """Each walker's changes, ``inf`` for a barred move: a row of flips, and then a row of swaps
        for each of the sites that are returned with them."""
        n1, n2, rules = self._n1, self._n2, self._scoring.rules
        batch, walkers = self._scoring.bits(states), np.arange(len(states))[:, None]
        is_open, counts = batch[:, n1:], batch[:, n1:].sum(axis=1, keepdims=True)
        layout = Layout(n1, n2, 0, int(counts.max()))
        tables = self._backend.scan(batch, rules.pricing, layout, pairs=False)
        flips = layout.flips(tables)[:, n1:] + np.where(
            is_open, -rules.fixed[n1:], rules.fixed[n1:]
        )
        flips = np.where(states[:, n1:] & (TABU | LOCKED), np.inf, flips)
        closing = np.argsort(~is_open, axis=1, kind="stable")[:, : layout.rows2]
        corrections = layout.swaps(tables, 2)
        leaving = np.where(is_open, flips, np.inf)[walkers, closing]
        swaps = leaving[:, :, None] + np.where(is_open, np.inf, flips)[:, None] + corrections
        if self._fewest == 1 and self._most == n2:  # then a distant swap is just two flips
            swaps[corrections == 0] = np.inf
        flips[np.where(is_open, counts <= self._fewest, counts >= self._most)] = np.inf
        changes = np.concatenate([flips, swaps.reshape(len(states), -1)], axis=1)
        self.priced = changes.size
        return np.asarray(changes, dtype=np.float64), closing
