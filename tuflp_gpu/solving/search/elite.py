"""Good solutions that differ enough from each other to be worth blending."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.model.solution import Bits

# Solutions are alike if they differ in no more than this share of one's open sites.
_ALIKE = 0.3


class Elite:
    """Best first."""

    def __init__(self, sites: int, size: int) -> None:
        self._size = size
        self.members: Bits = np.empty((0, sites), dtype=np.bool_)
        self._scores = np.empty(0, dtype=np.int64)

    def best(self, count: int) -> list[tuple[int, Bits]]:
        return list(zip(self._scores[:count].tolist(), self.members, strict=False))

    def offer(self, score: int, bits: Bits) -> bool:
        """Whether it became a member. If so, it replaces the members that are like it."""
        if self._size == 0:
            return False
        if len(self._scores) == self._size and score >= self._scores[-1]:
            return False
        alike = (self.members != bits).sum(axis=1) <= _ALIKE * np.count_nonzero(bits)
        if (self._scores[alike] <= score).any():
            return False
        scores = np.append(self._scores[~alike], score)
        order = np.argsort(scores, kind="stable")[: self._size]
        self.members = np.vstack([self.members[~alike], bits])[order]
        self._scores = scores[order]
        return True
