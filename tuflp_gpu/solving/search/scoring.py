"""The integer scores by which walkers compare solutions, feasible or not."""

from __future__ import annotations

import math

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import LOCKED, OPEN, Pricing, Rules, States, scale_for
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Bits, exact_sum

# An unserved user costs this many times the dearest way to serve any one user alone. Above 1, it
# never pays to leave one unserved; close to 1, walkers can cross infeasible ground.
_PENALTY_FACTOR = 1.05
# A solution this many times nearer to the floor than the penalty calls for a new scale.
_RESCALE = 1000


class Scoring:
    """The scale comes from a feasible solution, so a 1e30 for "never" costs no precision.

    Under capped counts, serving one more user may cost any amount. The penalty is then more than
    a whole solution: the one that costs ``upper``, or if that is ``inf``, the dearest there can be.
    """

    def __init__(self, constraints: Constraints, data: KernelData, upper: float = math.inf) -> None:
        instance, opening, floors = constraints.instance, constraints.opening, data.floors
        self.n1, self.n2, self._capped = instance.n1, instance.n2, constraints.capped
        self.locked_open: Bits = constraints.surely_open
        self._offset = exact_sum(
            np.append(instance.demand * floors, constraints.fixed[self.locked_open])
        )
        opening, self._grants = np.where(self.locked_open, 0, opening), constraints.grants
        if self._capped:
            upper = upper if upper < math.inf else constraints.ceiling(data.cost_range.ceiling)
            reach = dearest = self._reach(upper)
        else:
            alone = instance.demand * (constraints.lone_units - floors) + constraints.lone_opening
            reach, dearest = alone.sum() + opening[constraints.fallback].sum(), float(alone.max())
        self._penalty = _PENALTY_FACTOR * dearest or 1.0
        # A site that costs more than a whole solution never helps.
        self.free: Bits = ~self.locked_open & (opening <= 1.001 * reach)
        opening = np.where(self.free, opening, 0.0)
        self._scale = scale_for(instance.m * self._penalty + float(np.abs(opening).sum()), bits=60)
        pricing = Pricing(self._scale, float(int(self._penalty * self._scale)))
        self.rules = Rules(pricing, (opening * self._scale).astype(np.int64), constraints.counts)
        if data.held_level2 is not None:
            self.free[self.n1 :] = False
            self.locked_open = np.append(self.locked_open[: self.n1], data.held_level2)
        self._locks = np.where(self.free, 0, LOCKED | OPEN * self.locked_open).astype(np.uint8)

    def states(self, bits: Bits) -> States:
        return np.asarray(self._locks | (bits & self.free))

    def bits(self, states: States) -> Bits:
        return np.asarray(states & OPEN, dtype=np.bool_)

    def cost(self, score: int) -> float:
        """Rounding aside, what the solution costs; if infeasible, more than its repair does."""
        return self._offset + score / self._scale

    def score(self, cost: float) -> int:
        return round(min(max((cost - self._offset) * self._scale, -(2.0**61)), 2.0**61))

    def amount(self, difference: float) -> float:
        """A difference of costs as one of scores."""
        return difference * self._scale

    def is_true(self, score: int) -> bool:
        """Whether ``cost`` can be relied on. Under capped counts, there may be no repair."""
        reach = self._reach(self.cost(score))
        return not self._capped or self._penalty / _RESCALE < reach < self._penalty / 1.01

    def is_coarse_for(self, cost: float) -> bool:
        return self._capped and 0 < self._reach(cost) < self._penalty / _RESCALE

    def _reach(self, cost: float) -> float:
        """No user's price, and no site's, is more than this in a solution that costs no more."""
        return max(0.0, cost - self._offset - self._grants) + 1e-12 * abs(cost)
