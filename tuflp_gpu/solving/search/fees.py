"""Keeps annealing walkers within the counts of level 1, while sites still move between clusters.

A walker pays a fee for each site that it adds, and gets it back for each that it closes. The fee
follows demand until openings and closings are proposed equally often, anywhere on the map, and the
walker takes them in pairs.
"""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import NO_MOVE, OPEN, States
from tuflp_gpu.support.arrays import Floats

# A fee's step, as a share of the score for each open site. It grows until the fee overshoots.
_FIRST_STEP, _LEAST_STEP, _GROWTH, _SHRINKAGE = 0.25, 0.004, 1.5, 0.4


class Fees:
    def __init__(self, walkers: int, fewest: int, most: int, random: np.random.Generator) -> None:
        self._fewest, self._most, self._random = fewest, most, random
        self.fees: Floats = np.zeros(walkers)
        self._steps, self._signs = np.full(walkers, _FIRST_STEP), np.zeros(walkers)
        self.balanced = True  # whether the last step could take all that was proposed

    def trim(self, states: States, partners: np.typing.NDArray[np.int32], unit: float) -> None:
        """Withdraws the flips that the counts or the fee rule out, and adjusts the fees."""
        n1, signs = partners.shape[1], np.zeros(len(states))
        is_open, flips = (states[:, :n1] & OPEN).astype(np.bool_), partners == np.arange(n1)
        counts = is_open.sum(axis=1)
        for walker, (count, fee) in enumerate(
            zip(counts.tolist(), self.fees.tolist(), strict=True)
        ):
            sites = np.flatnonzero(flips[walker])
            closing = is_open[walker, sites]
            net = len(sites) - 2 * int(closing.sum())
            # A flip that pays only by its fee needs one the other way to cancel that.
            lowest = 0 if fee > 0 else self._fewest - count
            highest = 0 if fee < 0 else self._most - count
            taken = max(lowest, min(highest, net))
            withdrawn = self._random.permutation(sites[closing == (net < taken)])[
                : abs(net - taken)
            ]
            partners[walker, withdrawn] = NO_MOVE
            idle = fee != 0 and self._fewest < count + taken < self._most
            signs[walker] = -np.sign(fee) if idle else np.sign(net - taken)
        again = signs * self._signs
        self._steps *= np.where(again > 0, _GROWTH, np.where(again < 0, _SHRINKAGE, 1))
        self._steps = np.clip(self._steps, _LEAST_STEP, 4)
        fees = self.fees + signs * self._steps * unit
        self.fees = np.where((fees * self.fees < 0) & (self._fewest < self._most), 0, fees)
        self._signs, self.balanced = signs, not signs.any()
