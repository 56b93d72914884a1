"""Keeps annealing walkers within the counts of level 1, while sites still move between clusters.

A walker pays a fee for each site that it adds, and gets it back for each that it closes. The fee
follows demand until openings and closings are proposed equally often, anywhere on the map, and the
walker takes them in pairs.
"""

from __future__ import annotations

import numpy as np

from tuflp_gpu.support.arrays import Floats, Indices

# A fee's step, as a share of the score for each open site. It grows until the fee overshoots.
_FIRST_STEP, _LEAST_STEP, _MOST_FEE = 0.25, 0.004, 2.0**59
_FACTORS = np.array([1, 1.5, 0.4])  # by the product of this step's sign and the last one's


class Fees:
    def __init__(self, walkers: int, fewest: int, most: int, random: np.random.Generator) -> None:
        self._fewest, self._most, self._random = fewest, most, random
        self.fees: Floats = np.zeros(walkers)
        self._steps, self._signs = np.full(walkers, _FIRST_STEP), np.zeros(walkers)

    @property
    def balanced(self) -> bool:
        """Whether the last step could take all that was proposed."""
        return not self._signs.any()

    def trim(self, walkers: Indices, growth: Indices, counts: Indices, unit: float) -> Indices:
        """Of flips that add these growths to these walkers' counts, those that the counts or the
        fee rule out. Also adjusts the fees."""
        fees = self.fees
        net = np.bincount(walkers, growth, len(fees))
        # A flip that pays only by its fee needs one the other way to cancel that.
        lowest, highest = (self._fewest - counts) * (fees <= 0), (self._most - counts) * (fees >= 0)
        taken = np.maximum(lowest, np.minimum(highest, net))
        excess, after = net - taken, counts + taken
        surplus = (growth * excess[walkers] > 0).nonzero()[0]
        owners = walkers[surplus]
        surplus = surplus[(owners + self._random.random(len(owners))).argsort()]
        ranks = np.arange(len(owners)) - owners.searchsorted(owners)
        idle = (fees != 0) & (self._fewest < after) & (after < self._most)
        self._adjust(np.sign(np.where(idle, -fees, excess)), unit)
        return np.asarray(surplus[ranks < np.abs(excess)[owners]])

    def _adjust(self, signs: Floats, unit: float) -> None:
        self._steps *= _FACTORS[(signs * self._signs).astype(np.intp)]
        self._steps = np.minimum(np.maximum(self._steps, _LEAST_STEP), 4)
        fees = self.fees + signs * self._steps * unit
        if self._fewest < self._most:
            fees[fees * self.fees < 0] = 0
        self.fees, self._signs = np.minimum(np.maximum(fees, -_MOST_FEE), _MOST_FEE), signs
