"""The volume algorithm: it moves a relaxation's multipliers along an average of its subgradients,
and averages its solutions into an estimate of the best plan."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats

_MOST_STEPS, _REVIEW, _FEWEST_STEPS, _KEPT_SETS = 1500, 100, 20, 12
_FIRST_LENGTH, _LEAST_LENGTH, _MOST_LENGTH = 1e-3, 5e-6, 0.1  # as shares of the value
_LEAST_MEMORY, _MOST_MEMORY, _USAGE_MEMORY, _PATIENCE = 0.02, 0.1, 0.02, 15


class Relaxed(NamedTuple):
    """A relaxation's solution at some multipliers."""

    value: float
    slope: Floats  # a subgradient
    bits: Bits
    slacks: Floats  # what opening each site adds
    rents: Floats


class Relaxation(Protocol):
    start: Floats
    metric: Floats  # how far each multiplier moves for a unit of slope
    floor: Floats  # the least that each may be

    def solve(self, multipliers: Floats) -> Relaxed: ...

    def review(self, multipliers: Floats) -> float:
        """Work that is too slow for every step. Returns a bound on all plans, or ``-inf``."""


class Estimate(NamedTuple):
    value: float
    rents: Floats
    slacks: Floats
    usage: Floats  # how often each site was open
    site_sets: list[Bits]  # those of the best steps, the last first


def ascend(relaxation: Relaxation, size: float, go_on: Callable[[float], bool]) -> Estimate:
    """``size`` is about what a plan costs. ``go_on`` gets the bound so far, and is heeded after
    the first few steps."""
    metric, centre = relaxation.metric, relaxation.start
    best = relaxation.solve(centre)
    direction, usage, sets = best.slope, best.bits.astype(np.float64), [best.bits]
    length, failures, bound = _FIRST_LENGTH, 0, -math.inf
    for step in range(1, _MOST_STEPS):
        is_wanted = go_on(bound) or step < _FEWEST_STEPS
        if step % _REVIEW == 0:
            bound = relaxation.review(centre)
            best = relaxation.solve(centre)
        way = np.where((centre <= relaxation.floor) & (direction < 0), 0, direction)
        norm = float((way * metric * way).sum())
        if not is_wanted or norm == 0 or length < _LEAST_LENGTH:
            break
        stride = length * max(size, abs(best.value)) / norm
        if not stride * float(np.abs(metric * way).max()) < 1e280:
            break  # it has no top, as no plan exists
        multipliers = np.maximum(centre + stride * (metric * way), relaxation.floor)
        tried = relaxation.solve(multipliers)
        if tried.value > best.value:
            goes_further = (way * metric * tried.slope).sum() > 0
            length = min(length * (1.1 if goes_further else 1), _MOST_LENGTH)
            centre, best, failures = multipliers, tried, 0
            sets.append(tried.bits)
        else:
            failures += 1
            length *= 0.66 if failures % _PATIENCE == 0 else 1
        direction = _averaged(direction, tried.slope, metric)
        usage += _USAGE_MEMORY * (tried.bits - usage)
    go_on(relaxation.review(centre))
    distinct = {bits.tobytes(): bits for bits in reversed(sets)}
    return Estimate(best.value, best.rents, best.slacks, usage, [*distinct.values()][:_KEPT_SETS])


def _averaged(direction: Floats, slope: Floats, metric: Floats) -> Floats:
    """The shortest mix of the two, as far as the new one's weight may go."""
    change = slope - direction
    spread = float((change * metric * change).sum())
    weight = -float((change * metric * direction).sum()) / spread if spread else 0.0
    return direction + min(max(weight, _LEAST_MEMORY), _MOST_MEMORY) * change
