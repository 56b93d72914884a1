"""Level-2 moves for annealing walkers. Each touches many users, so a step takes few."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import OPEN, TABU, Backend, Layout, States
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.costs import Indices
from tuflp_gpu.solving.search.scoring import Scoring

# A kick's noise, as a share of the score for each open level-2 site. A move's price leaves out
# what level 1 gains by adapting, so some that look bad are worth trying.
_NOISE = 0.04
_MOST_KICKS = 5


class Level2Moves:
    def __init__(self, backend: Backend, scoring: Scoring, random: np.random.Generator) -> None:
        self._backend, self._scoring, self._random = backend, scoring, random
        self._free = scoring.free[scoring.n1 :]
        usable = np.count_nonzero(self._free | scoring.locked_open[scoring.n1 :])
        self.possible = bool(self._free.any() and usable > 1)
        self.priced = 0  # by the last call

    def improve(self, states: States) -> int:
        """Each walker takes its best move that is not tabu, if that gains. Returns how many did."""
        taken = 0
        for state, (changes, sites) in zip(states, self._price(states), strict=True):
            changes[(state[sites] & TABU).any(axis=1)] = np.inf
            if len(changes) and changes[best := changes.argmin()] < 0:
                state[sites[best]] ^= OPEN
                taken += 1
        return taken

    def kick(self, states: States, score: int) -> None:
        """Each walker takes a few moves, the cheaper ones more often, and makes them tabu."""
        for state, (changes, sites) in zip(states, self._price(states), strict=True):
            noise = _NOISE * score / max(1, int((state[self._scoring.n1 :] & OPEN).sum()))
            order = np.argsort(changes - noise * self._random.gumbel(size=len(changes)))
            moved: set[int] = set()
            for move in sites[order[: self._random.integers(1, _MOST_KICKS + 1)]].tolist():
                if moved.isdisjoint(move):
                    moved.update(move)
                    state[move] = (state[move] ^ OPEN) | TABU

    def _price(self, states: States) -> list[tuple[Floats, Indices]]:
        """For each walker, the changes and the two sites of its flips and of its nearby swaps."""
        n1, n2, rules = self._scoring.n1, self._scoring.n2, self._scoring.rules
        batch = self._scoring.bits(states)
        layout = Layout(n1, n2, 0, int(batch[:, n1:].sum(axis=1).max()))
        tables = self._backend.scan(batch, rules.pricing, layout, pairs=False)
        free, moves = np.flatnonzero(self._free), []
        for is_open, table in zip(batch[:, n1:], tables, strict=True):
            flips = layout.flips(table)[n1:] + np.where(is_open, -1, 1) * rules.fixed[n1:]
            open_sites = np.flatnonzero(is_open)
            corrections = layout.swaps(table, 2)[: len(open_sites)]
            rows, opened = np.nonzero(
                (corrections < 0) & self._free[open_sites, None] & (self._free & ~is_open)
            )
            closed = open_sites[rows]
            swaps = flips[closed] + flips[opened] + corrections[rows, opened]
            sites = np.column_stack([np.append(free, closed), np.append(free, opened)])
            moves.append((np.append(flips[free], swaps).astype(np.float64), n1 + sites))
        self.priced = sum(len(changes) for changes, _ in moves)
        return moves
