"""The smaller instances on which a solve begins."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import cached_property

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend
from tuflp_gpu.instance import Instance, first_leg
from tuflp_gpu.legs.first_leg import FirstLeg
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.scales.candidates import Spread
from tuflp_gpu.solving.scales.plan import Plan, plan_scales
from tuflp_gpu.solving.search.covering import is_covering
from tuflp_gpu.support.arrays import Floats, Indices

MakeBackend = Callable[[KernelData], Backend]


class Scale:
    """Some users or zones, with some of the whole instance's level-1 sites and all of level 2.

    Attributes
    ----------
    run
        Its best solution. The limits are the whole run's, but only that run stops.
    """

    def __init__(
        self, whole: Run, make_backend: MakeBackend, leg: FirstLeg, demand: Floats, sites: Indices
    ) -> None:
        """``leg`` has only these ``sites``, which ascend."""
        source = whole.constraints.instance
        assert source.cost2 is not None
        self._whole, self.make_backend = whole, make_backend
        self._positions = np.append(sites, source.n1 + np.arange(source.n2))
        self.instance = Instance.from_legs(
            source.fixed1[sites],
            source.fixed2,
            leg,
            source.cost2 if len(sites) == source.n1 else source.cost2[sites],
            demand,
            sites1=source.sites1,
            sites2=source.sites2,
        )
        self.data = KernelData(self.instance)
        self.constraints = Constraints(self.instance, whole.constraints.status[self._positions])
        self.run = Run(self.constraints, whole.limits, whole.seed, time.monotonic(), None)
        self.run.offer_fallback()

    @cached_property
    def backend(self) -> Backend:
        return self.make_backend(self.data)

    def narrowed(self, bits: Bits) -> Bits:
        """A solution of the whole instance as one of this, without the sites that this lacks."""
        return bits[self._positions]

    def widened(self, bits: Bits) -> Bits:
        whole = np.zeros(len(self._whole.constraints.fixed), dtype=np.bool_)
        whole[self._positions] = bits
        return whole


class Scales:
    """What the search and the bound of one run share.

    Attributes
    ----------
    zones
        The merged users with all sites, so a solution of it is one of the whole instance.
    owners
        Each user's zone.
    """

    def __init__(self, whole: Run, plan: Plan, make_backend: MakeBackend) -> None:
        self._whole, self.plan, self.make_backend = whole, plan, make_backend
        instance = whole.constraints.instance
        self.owners, leg = _merge_users(whole.constraints, plan.zones)
        demand = np.asarray(np.bincount(self.owners, instance.demand), dtype=float)
        self.zones = Scale(whole, make_backend, leg, demand, np.arange(instance.n1))

    @property
    def depth(self) -> int | None:
        """The level-1 sites for each open one, if those are expected to be few."""
        return self.plan.open_sites and self.zones.instance.n1 // self.plan.open_sites

    @cached_property
    def spread(self) -> Spread:
        return Spread(self.zones.constraints, self.plan.open_sites or 1)

    def on_zones(self, candidates: Bits) -> Scale:
        return self._with(self.zones.constraints, candidates)

    def on_users(self, candidates: Bits) -> Scale:
        return self._with(self._whole.constraints, candidates)

    def _with(self, constraints: Constraints, candidates: Bits) -> Scale:
        sites = np.flatnonzero(_completed(constraints, candidates))
        leg, demand = first_leg(constraints.instance).of_sites(sites), constraints.instance.demand
        return Scale(self._whole, self.make_backend, leg, demand, sites)


def choose_scales(run: Run, make_backend: MakeBackend) -> Scales | None:
    """None where a coarse start would not pay."""
    plan = plan_scales(run.constraints)
    return Scales(run, plan, make_backend) if plan and not is_covering(run.constraints) else None


def _merge_users(constraints: Constraints, zones: int | None) -> tuple[Indices, FirstLeg]:
    """Each user's zone, and the zones' first leg."""
    instance, whole = constraints.instance, first_leg(constraints.instance)
    if zones is None:
        return np.arange(instance.m), whole
    owners, leg = whole.merged(instance.demand, zones)
    # A mean can lack a route that each of its users has. Then one user stands for each zone.
    if whole.has_gaps and (leg.cheapest(_barred(constraints.supplied)).costs == np.inf).any():
        leg = whole.of_users(np.unique(owners, return_index=True)[1])
    return owners, leg


def _completed(constraints: Constraints, candidates: Bits) -> Bits:
    """With the sites that must be open, enough for the count, and a route for every user."""
    n1, leg = constraints.instance.n1, first_leg(constraints.instance)
    kept = (candidates & constraints.supplied) | constraints.always_open[:n1]
    if leg.has_gaps or not (kept & constraints.supplied).any():
        stranded = leg.cheapest(_barred(kept & constraints.supplied)).costs == np.inf
        kept[constraints.lone_routes[stranded, 0]] = True
    missing = max(0, int(constraints.counts[0, 0]) - np.count_nonzero(kept))
    kept[np.flatnonzero(~kept & ~constraints.must_close[:n1])[:missing]] = True
    return np.asarray(kept)


def _barred(allowed: Bits) -> Floats:
    return np.where(allowed, 0, np.inf)
