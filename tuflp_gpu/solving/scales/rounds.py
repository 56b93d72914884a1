"""The search on the zones, where it has to thin the candidates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tuflp_gpu.model.solution import Bits, Costing
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.scales.candidates import NEAR_RANKS, near_sites
from tuflp_gpu.solving.scales.recentring import Recentring
from tuflp_gpu.solving.scales.scale import Scale, Scales
from tuflp_gpu.solving.scales.stepper import Stepper

_POOL, _RECENTRED, _REFINED = 8, 4, 2
# Of the search's work, what may go to recentring on all users before the rounds have ended.
_REFINING_SHARE = 0.3
_LEAST_PATIENCE, _PATIENCE_A_SITE, _MOST_PATIENCE = 10, 2, 80
_LEAST_GAIN = 5e-5
# A pooled round has fewer of the spread sites, and of the best solution's neighbours.
_POOLED_SHARE, _POOLED_RANKS = 0.6, NEAR_RANKS[::3]


class Rounds:
    """Each round searches on a few candidates, and recentres its best solutions among all.

    Every other round starts afresh, on candidates that are spread anew. Those between also get
    the sites of the *pool*, the best solutions so far, and so combine them.
    """

    def __init__(self, run: Run, scales: Scales, stepper: Stepper, start: Bits | None) -> None:
        self._run, self._scales, self._stepper, self._zones = run, scales, stepper, scales.zones
        self._on_zones, self._on_users = map(Recentring, (self._zones.constraints, run.constraints))
        self._refined: set[float] = set()  # of the pool's costs
        self._pool: dict[float, Bits] = {}  # by cost
        self.count = self._gained_at = 0
        if start is not None:
            self._recentre(self._zones.constraints.restrict(start))

    @property
    def idle(self) -> int:
        """The rounds since one gained."""
        return self.count - self._gained_at

    def take_one(self) -> Iterator[None]:
        """Yields after each step."""
        pooled, before = self.count % 2 == 1 and bool(self._pool), self._zones.run.price
        scale = self._scales.on_zones(self._candidates(pooled))
        start = scale.narrowed(self._pool[min(self._pool)]) if pooled else None
        open_sites = self._scales.plan.open_sites or 1
        patience = min(_LEAST_PATIENCE + _PATIENCE_A_SITE * open_sites, _MOST_PATIENCE)
        self._stepper.begin_on(scale, start, polish=False)
        yield from self._stepper.until_idle(patience, _LEAST_GAIN)
        for bits in self._best_solutions(scale):
            self._recentre(scale.widened(bits))
        self.count += 1
        if self._zones.run.price + _LEAST_GAIN * abs(self._zones.run.price) < before:
            self._gained_at = self.count

    def refine_if_affordable(self) -> None:
        if self._on_users.work <= _REFINING_SHARE * self._stepper.work:
            self.refine_pool(_REFINED)

    def refine_pool(self, count: int) -> None:
        """Recentres its best solutions on all users, unless that has been done."""
        for cost in sorted(self._pool)[:count]:
            if cost not in self._refined:
                self._refined.add(cost)
                costing = self._improved(self._on_users, self._pool[cost])
                self._run.offer(costing.bits, costing.total)

    def _candidates(self, pooled: bool) -> Bits:
        plan, constraints = self._scales.plan, self._zones.constraints
        assert plan.candidates
        # Another count gives other groups, and so other sites.
        count = plan.candidates * self._stepper.random.uniform(0.85, 1.15)
        count *= _POOLED_SHARE if pooled else 1
        kept = self._scales.spread.sites(max(1, round(count)))
        if pooled:
            kept |= near_sites(constraints, self._pool[min(self._pool)], _POOLED_RANKS)
            kept |= np.any(list(self._pool.values()), axis=0)[: len(kept)]
        return kept

    def _best_solutions(self, scale: Scale) -> list[Bits]:
        assert self._stepper.search
        best = scale.run.latest().bits
        others = (bits for _, bits in self._stepper.search.share(_RECENTRED))
        return [best, *(bits for bits in others if not np.array_equal(bits, best))][:_RECENTRED]

    def _improved(self, recentring: Recentring, bits: Bits) -> Costing:
        before = recentring.work
        costing = recentring.improve(bits)
        self._stepper.work += recentring.work - before
        return costing

    def _recentre(self, bits: Bits) -> None:
        costing = self._improved(self._on_zones, bits)
        if costing.total < np.inf:
            self._zones.run.offer(costing.bits, costing.total)
            self._pool[costing.total] = costing.bits
            if len(self._pool) > _POOL:
                del self._pool[max(self._pool)]
