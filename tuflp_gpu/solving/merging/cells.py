"""The instance in which users that are alike are one."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import cached_property

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend
from tuflp_gpu.instance import MAX_SITES, Instance, first_leg
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.solving.run import Run

MakeBackend = Callable[[KernelData], Backend]

_FEWEST_USERS, CELLS = 40_000, 8000
# With fewer cells for each open site, a solution says little about the users' own best.
CELLS_A_SITE = 4


def merge_users(run: Run, make_backend: MakeBackend) -> Cells | None:
    """None where that would not pay."""
    return Cells(run, make_backend) if _worth_merging(run.constraints) else None


def _worth_merging(constraints: Constraints) -> bool:
    instance = constraints.instance
    if instance.cost2 is None or instance.m < _FEWEST_USERS or instance.n1 == MAX_SITES[1]:
        return False
    return instance.n2 > 1 or CELLS_A_SITE * int(constraints.counts[0, 0]) <= CELLS


class Cells:
    """It has the sites of the whole instance, so a solution of one is a solution of the other.

    Attributes
    ----------
    owners
        Each user's cell.
    run
        The best solution for the cells. Its limits are the whole run's, but only that stops.
    """

    def __init__(self, whole: Run, make_backend: MakeBackend) -> None:
        constraints, self.make_backend = whole.constraints, make_backend
        instance = constraints.instance
        assert instance.cost2 is not None
        self.owners, leg = first_leg(instance).merged(instance.demand, CELLS)
        demand = np.bincount(self.owners, instance.demand)
        # A mean can lack a route that each of its users has. Then one user stands for each cell.
        if (leg.cheapest(np.where(constraints.supplied, 0, np.inf)).costs == np.inf).any():
            leg = first_leg(instance).of_users(np.unique(self.owners, return_index=True)[1])
        merged = Instance.from_legs(
            instance.fixed1,
            instance.fixed2,
            leg,
            instance.cost2,
            demand,
            sites1=instance.sites1,
            sites2=instance.sites2,
        )
        self.data = KernelData(merged)
        own = Constraints(merged, constraints.status)
        self.run = Run(own, whole.limits, whole.seed, time.monotonic(), None)
        self.run.offer_fallback()

    @cached_property
    def backend(self) -> Backend:
        return self.make_backend(self.data)
