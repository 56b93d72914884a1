"""How many walkers run, and for how long: from the instance's shape, never from the machine.

A unit of work is about a nanosecond of one core.
"""

from __future__ import annotations

from typing import NamedTuple

from tuflp_gpu.instance import Instance

_WALKERS_BELOW_WORK = ((60_000, 32), (400_000, 16), (8_000_000, 8), (50_000_000, 4))
MANY_WALKERS = 16
_MOST_TABU_WORK, _ANNEALING_WORK = 20_000_000_000, 4_000_000_000
# A wide gap is a sign of plateaus, where a better solution can take long to turn up.
_WIDE_GAP, _WIDE_GAP_WORK, _WIDE_GAP_STEPS = 0.05, 5_000_000_000, 1800


class Pace(NamedTuple):
    step_work: int
    patience: int  # steps without a better solution, after which a search has stalled
    least_gain: float = 0.0  # the share of the cost by which a solution must be better, for that
    first_step: int = 0  # of the stage that the search is in

    def patience_at(self, gap: float | None, factor: int) -> float:
        steps = min(_WIDE_GAP_STEPS, _WIDE_GAP_WORK / self.step_work)
        return max(factor * self.patience, steps * min(1.0, (gap or 0.0) / _WIDE_GAP) ** 2)


def scan_work(instance: Instance) -> int:
    """The work of one tabu walker's step."""
    return instance.m * (150 + (2 if instance.cost is None else 5) * (instance.n1 + instance.n2))


def deep_step_work(instance: Instance, open_sites: int, annealing: bool) -> int:
    """The work of one walker's step on legs, if it has few open sites."""
    depth = instance.n1 // open_sites
    # An annealing step always walks. A tabu step can also go directly, or keep its table.
    each = 200 + 20 * depth if annealing else 60 + min(2 * instance.n1, 10 * depth)
    return instance.m * (each + 4 * instance.n2)


def tabu_walkers(instance: Instance) -> int:
    """Many spread Python's cost per step; few get a large instance somewhere soon."""
    work = scan_work(instance)
    return next((walkers for most, walkers in _WALKERS_BELOW_WORK if work < most), 2)


def tabu_pace(instance: Instance, walkers: int) -> Pace:
    affordable = _MOST_TABU_WORK // (tabu_walkers(instance) * scan_work(instance))
    patience = max(20, min(60 + instance.n1 + instance.n2, affordable))
    return Pace(walkers * scan_work(instance), patience)


def annealing_walkers(instance: Instance) -> int:
    return 4 if instance.m < 40_000 else 2


def annealing_pace(instance: Instance, walkers: int) -> Pace:
    work = instance.m * (500 if instance.cost is None else 1500) + 100 * instance.n1
    patience = max(100, min(1000, _ANNEALING_WORK // (annealing_walkers(instance) * work)))
    return Pace(walkers * work, patience, least_gain=5e-5)
