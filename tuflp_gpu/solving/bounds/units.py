"""The bound's integer units, and the way back to costs that no rounding can make untrue."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import scale_for
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.costs import costs_of, weighted
from tuflp_gpu.model.solution import exact_sum
from tuflp_gpu.result import OPTIMALITY_TOLERANCE
from tuflp_gpu.support.arrays import is_whole

_EPSILON = 2.0**-52
# With no more bits than these, a float's rounding is far below one unit.
_MOST_BITS = 48


class Floor:
    """What every solution pays: each user's cheapest route, and the sites that are always open."""

    def __init__(self, data: KernelData, constraints: Constraints) -> None:
        self._instance, self._constraints = data.instance, constraints
        self._terms = np.append(
            weighted(data.instance.demand, data.floors), constraints.fixed[constraints.always_open]
        )
        self.cost, self.size = exact_sum(self._terms), float(np.abs(self._terms).sum())

    def plain_bound(self) -> float:
        """With the cheapest site of each level."""
        levels = np.split(self._constraints.opening, [self._instance.n1])
        cheapest = float(sum(max(0, level.min()) for level in levels))
        grants = self._constraints.grants
        return self.cost + cheapest + grants - 4 * _EPSILON * (self.size + cheapest - grants)

    @cached_property
    def whole_numbers(self) -> bool:
        whole = self.size < 2**50 and is_whole(self._constraints.fixed)
        return whole and costs_of(self._instance).is_whole()


class Units:
    """The scale comes from a cost that no better solution exceeds, so a 1e30 costs no precision."""

    def __init__(self, floor: Floor, constraints: Constraints, upper: float) -> None:
        instance, self._floor = constraints.instance, floor
        self.reach = (
            max(upper - floor.cost, 0) - 2 * constraints.grants + 64 * _EPSILON * floor.size
        )
        terms = max(instance.m, instance.n1 + instance.n2)
        self.scale = scale_for(2 * self.reach, min(_MOST_BITS, 60 - terms.bit_length()))
        heaviest = max(1.0, float(instance.demand.max()))
        self.scale = min(self.scale, scale_for(heaviest, 1000))
        self.cap = 2 * self.reach * self.scale
        self.fixed = np.floor(np.minimum(constraints.opening, 2 * self.reach) * self.scale).astype(
            np.int64
        )
        # A solution's cost is rounded once for each user, and ours a few times more.
        self._margin = 4 * _EPSILON * (floor.size + self.reach)

    def of(self, cost: float) -> int:
        """Whatever has a bound of this many units costs at least ``cost``."""
        return math.ceil(max(cost - self._floor.cost + self._margin, -self.reach) * self.scale)

    def cost(self, bound: int) -> float:
        cost = self._floor.cost + bound / self.scale - self._margin
        return float(math.ceil(cost)) if self._is_whole(cost) else cost

    def cutoff(self, upper: float) -> tuple[int, float]:
        """The bound from which a node holds nothing better than ``upper``, and what that proves."""
        close = upper - 0.5 * OPTIMALITY_TOLERANCE * abs(upper)
        if self._is_whole(upper) and upper - 0.999 < close:
            return self.of(upper - 0.999), upper
        return self.of(close), close

    def _is_whole(self, cost: float) -> bool:
        return abs(cost) + self.reach < 2**50 and self._floor.whole_numbers
