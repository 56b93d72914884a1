"""The integer scores by which walkers compare solutions, feasible or not."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import (
    LOCKED,
    OPEN,
    Pricing,
    Rules,
    States,
    scale_for,
)
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Bits, exact_sum

# An unserved user costs this many times the dearest way to serve any one user alone. Above 1, it
# never pays to leave one unserved; close to 1, walkers can cross infeasible ground.
_PENALTY_FACTOR = 1.05


class Scoring:
    """The scale comes from a feasible solution, so a 1e30 for "never" costs no precision."""

    def __init__(self, constraints: Constraints, floors: Floats) -> None:
        instance = constraints.instance
        alone = instance.demand * (constraints.lone_units - floors) + constraints.lone_opening
        penalty = _PENALTY_FACTOR * float(alone.max()) or 1.0
        # Opening a free site never hurts, and one that costs more than serving everyone alone
        # never helps.
        self.locked_open: Bits = constraints.opening == 0
        self.free: Bits = ~self.locked_open & (constraints.opening <= 1.001 * alone.sum())
        opening = np.where(self.free, constraints.opening, 0.0)
        self._scale = scale_for(instance.m * penalty + float(opening.sum()), bits=60)
        self._offset = exact_sum(instance.demand * floors) + exact_sum(
            constraints.fixed[self.locked_open]
        )
        self.n1, self.n2 = instance.n1, instance.n2
        pricing = Pricing(self._scale, float(int(penalty * self._scale)))
        self.rules = Rules(pricing, (opening * self._scale).astype(np.int64))
        self._locks = np.where(self.free, 0, LOCKED | OPEN * self.locked_open).astype(np.uint8)

    def states(self, bits: Bits) -> States:
        return np.asarray(self._locks | (bits & self.free))

    def bits(self, states: States) -> Bits:
        return np.asarray(states & OPEN, dtype=np.bool_)

    def cost(self, score: int) -> float:
        """Rounding aside, what the solution costs; if infeasible, more than its repair does."""
        return self._offset + score / self._scale
