"""Good solutions that differ enough from each other to be worth blending."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.model.solution import Bits

_SIZE = 16
# Solutions are alike if they differ in no more than this share of one's open sites.
_ALIKE = 0.3
_LEAST_PATIENCE = 12 * _SIZE


class Elite:
    """Best first. It empties itself when its best has stood too long, to grow anew elsewhere."""

    def __init__(self, sites: int) -> None:
        self.members: Bits = np.empty((0, sites), dtype=np.bool_)
        self._scores = np.empty(0, dtype=np.int64)
        self._offers = self._best_at = 0

    def best(self, count: int) -> list[tuple[int, Bits]]:
        return list(zip(self._scores[:count].tolist(), self.members, strict=False))

    def offer(self, score: int, bits: Bits) -> bool:
        """Whether it became a member."""
        self._offers += 1
        if self._offers - self._best_at > max(_LEAST_PATIENCE, self._best_at):
            self.members, self._scores = self.members[:0], self._scores[:0]
            self._offers = self._best_at = 0
        if len(self._scores) == _SIZE and score >= self._scores[-1]:
            return False
        alike = (self.members != bits).sum(axis=1) <= _ALIKE * np.count_nonzero(bits)
        if (self._scores[alike] <= score).any():
            return False
        scores = np.append(self._scores[~alike], score)
        order = np.argsort(scores, kind="stable")[:_SIZE]
        if order[0] == len(scores) - 1:
            self._best_at = self._offers
        self.members, self._scores = np.vstack([self.members[~alike], bits])[order], scores[order]
        return True
