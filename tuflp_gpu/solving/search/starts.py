"""Where walkers start, and start again."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Indices

BASE_DENSITIES = (0.35, 0.25)


class Starts:
    """Makes solutions that differ only in ``free`` sites, and keep to each level's counts."""

    def __init__(
        self,
        n1: int,
        free: Bits,
        locked_open: Bits,
        random: np.random.Generator,
        counts: Indices | None = None,
    ) -> None:
        self._counts = [[1, len(free)]] * 2 if counts is None else counts.tolist()
        self._n1, self._free, self._locked_open, self._random = n1, free, locked_open, random
        self._levels = (slice(0, n1), slice(n1, len(free)))

    def random(self, densities: tuple[float, float] = BASE_DENSITIES) -> Bits:
        """Each site is open with its level's probability."""
        draws = self._random.random(len(self._free))
        return self.repaired(
            np.concatenate(
                [draws[level] < p for level, p in zip(self._levels, densities, strict=True)]
            )
        )

    def sparse(self) -> Bits:
        """Good solutions have few sites, and closing hundreds one by one would take long."""
        return self._with_counts([(level.stop - level.start) ** 0.5 for level in self._levels])

    def few(self) -> Bits:
        """About two sites a level, to which the first steps add others greedily."""
        return self._with_counts([2, 2])

    def _with_counts(self, counts: list[float]) -> Bits:
        first, second = (
            min(most, count / (level.stop - level.start))
            for most, count, level in zip(BASE_DENSITIES, counts, self._levels, strict=True)
        )
        return self.random((first, second))

    def random_like(self, model: Bits) -> Bits:
        """About as many open sites as ``model``: a walker need not first close hundreds."""
        first, second = (
            np.count_nonzero((model & self._free)[level])
            / (np.count_nonzero(self._free[level]) or 1)
            for level in self._levels
        )
        return self.random((first, second))

    def blend(self, first: Bits, second: Bits) -> Bits:
        """What two solutions agree on, and most of the rest: idle sites are quickly closed."""
        return self.repaired(
            np.where(self._random.random(len(first)) < 0.6, first | second, first & second),
            kept=first & second,
        )

    def kicked(self, bits: Bits, swaps: int) -> Bits:
        """Some open sites are replaced by random closed ones of their level."""
        kicked = bits.copy()
        open_sites = np.flatnonzero(bits & self._free)
        leaving = open_sites[self._random.permutation(len(open_sites))[:swaps]]
        for level in self._levels:
            own = leaving[(level.start <= leaving) & (leaving < level.stop)]
            if len(own):
                closed = level.start + np.flatnonzero((~bits & self._free)[level])
                kicked[own] = False
                if len(closed):
                    kicked[closed[self._random.integers(len(closed), size=len(own))]] = True
        return self.repaired(kicked)

    def repaired(self, bits: Bits, kept: Bits | None = None) -> Bits:
        """Random sites open or close as far as the counts need; those ``kept`` close last."""
        bits = (bits & self._free) | self._locked_open
        for level, (fewest, most) in zip(self._levels, self._counts, strict=True):
            own, count = bits[level], np.count_nonzero(bits[level])
            if not fewest <= count <= most:
                sites = self._random.permutation(
                    np.flatnonzero(self._free[level] & (own == (count > most)))
                )
                if kept is not None:
                    sites = sites[np.argsort(kept[level][sites], kind="stable")]
                own[sites[: max(count - most, fewest - count)]] = count < fewest
        return bits
