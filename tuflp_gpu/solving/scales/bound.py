"""The bound from coarse to fine. The zones only suggest multipliers: all that is reported comes
from all users and all sites."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.solving.bounds.branch_and_bound import BranchAndBound, multipliers_fit
from tuflp_gpu.solving.bounds.multipliers import SharedMultipliers
from tuflp_gpu.solving.bounds.units import Floor
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.scales.one_level import to_one_level
from tuflp_gpu.solving.scales.scale import Scale, Scales

# The share of a limit, of steps or of time, at which the bound leaves the zones.
_ZONES_SHARE = 0.55
# It also leaves them once it has had both of these; or sooner, if it goes on with all multipliers.
_ENOUGH_STEPS, _ENOUGH_WORK = 600, 30_000_000_000
_STEPS_BEFORE_WHOLE = 400
# The first steps on the zones gain as much as those on all users, so they are given longer.
_FEWEST_STEPS, _LAST_SHARE = 150, 0.7
# Prices that fit too few candidates would pay too much for the others.
# On two levels each costs a step as much as many.
_CANDIDATES_A_SITE, _ON_TWO_LEVELS = 100, 40
# With fewer zones for each open site, their prices are no better than those from a solution.
_FINE_ZONES_A_SITE = 30


def zones_help_the_bound(scales: Scales) -> bool:
    return scales.zones.instance.n2 > 1 or _has_fine_zones(scales)


def _has_fine_zones(scales: Scales) -> bool:
    open_sites = scales.plan.open_sites
    return open_sites is not None and scales.zones.instance.m >= _FINE_ZONES_A_SITE * open_sites


class StagedBound:
    """A root on the zones finds multipliers. Each user takes its zone's, and a second root goes on
    from those: on the whole instance if few sites are open, and else on one level.

    It is on the zones while ``_coarse`` is set, on one level once ``_one_level`` is, and else on
    the whole instance.
    """

    def __init__(self, run: Run, scales: Scales, whole: Callable[[], BranchAndBound]) -> None:
        self._run, self._scales, self._whole = run, scales, whole
        self._root: BranchAndBound | None = None
        self._coarse: Scale | None = None  # while the root is on the zones
        self._one_level: tuple[Run, float] | None = None  # and the constant to add to its bound
        self._goes_to_whole = _has_fine_zones(scales) and multipliers_fit(run.constraints.instance)
        self.work, self.at_root = 0, True
        self.finished = not run.constraints.instance.demand.any()

    @property
    def next_work(self) -> int:
        return self._root.next_work if self._root else 1

    def step(self) -> None:
        root = self._root or self._begin_on_the_zones()
        self._take_step(root)
        if self._coarse:
            if self._has_had_enough(root):
                self._leave_the_zones(root)
        elif self._one_level:
            own, constant = self._one_level
            if own.lower_bound is not None:
                self._run.raise_bound(own.lower_bound + constant)
            self.finished = not root.at_root
        else:
            self.at_root, self.finished = root.at_root, root.finished

    def _take_step(self, root: BranchAndBound) -> None:
        before = root.work
        if not root.finished:
            root.step()
        self.work += root.work - before

    def _begin_on_the_zones(self) -> BranchAndBound:
        scales, best = self._scales, self._run.latest()
        coarse, open_sites = scales.zones, scales.plan.open_sites
        if scales.plan.candidates and open_sites:
            each = _CANDIDATES_A_SITE if coarse.instance.n2 == 1 else _ON_TWO_LEVELS
            spread = scales.spread.sites(each * open_sites)
            coarse = scales.on_zones(spread | best.bits[: len(spread)])
        if best.total < np.inf and coarse.run.iterations == 0:  # no search has been on this scale
            coarse.run.offer_unpriced(coarse.constraints.restrict(coarse.narrowed(best.bits)))
        floor = Floor(coarse.data, coarse.constraints)
        self._coarse = coarse
        self._root = BranchAndBound(
            coarse.run, coarse.data, coarse.backend, floor, open_sites, self._goes_to_whole
        )
        return self._root

    def _has_had_enough(self, root: BranchAndBound) -> bool:
        if root.finished or not root.at_root:
            return True
        is_rough = self._goes_to_whole and root.steps < _FEWEST_STEPS
        if self._run.share_used >= (_LAST_SHARE if is_rough else _ZONES_SHARE):
            return True
        if self._goes_to_whole:
            return root.steps >= _STEPS_BEFORE_WHOLE
        return root.steps >= _ENOUGH_STEPS and root.work >= _ENOUGH_WORK

    def _leave_the_zones(self, root: BranchAndBound) -> None:
        scales, self._coarse = self._scales, None
        if not root.fits:
            self.finished = True
            return
        shared = SharedMultipliers.of(scales.owners, scales.zones.instance.demand, root.duals())
        if self._goes_to_whole and (whole := self._whole()).fits:
            whole.begin_at(shared)
            self._root = whole
            self._take_step(whole)  # at once, as there is no bound before it
            self.at_root, self.finished = whole.at_root, whole.finished
        else:
            self._go_to_one_level(shared)

    def _go_to_one_level(self, shared: SharedMultipliers) -> None:
        run, best = self._run, self._run.latest()
        instance, constant = to_one_level(run.constraints, best, shared)
        own = Run(Constraints(instance), run.limits, run.seed, 0, None)
        own.offer_unpriced(np.append(best.bits[: instance.n1 - 1], [True, True]))
        data = KernelData(instance)
        floor = Floor(data, own.constraints)
        self._root = BranchAndBound(own, data, self._scales.make_backend(data), floor)
        self._one_level, self.finished = (own, constant), self._root.finished
