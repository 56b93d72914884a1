"""The default search in stages, each from the best solution of the one before."""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Backend
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.scales.candidates import near_sites
from tuflp_gpu.solving.scales.plan import FEWEST_ZONES_A_SITE
from tuflp_gpu.solving.scales.rounds import Rounds
from tuflp_gpu.solving.scales.scale import Scale, Scales
from tuflp_gpu.solving.scales.start import first_solution
from tuflp_gpu.solving.scales.stepper import Stepper
from tuflp_gpu.solving.search.default import Costed
from tuflp_gpu.solving.search.effort import Pace, deep_step_work
from tuflp_gpu.solving.search.loop import Stall

# The share of a limit, of steps or of time, at which the search leaves the zones at the latest.
_ZONES_SHARE = 0.5
# With a limit to use up, it waits so many times as long for a better choice on level 2.
_ZONES_PATIENCE = 8
# The search's work for each user, between two costings of the zones' best solution on all users.
_WORK_BETWEEN_COSTINGS = 15_000
_EARLY_COSTINGS = (1, 12, 60)  # steps

# With thinned candidates: the rounds without a gain that end the first stage, and the steps
# without one that end the second, the third, and the search.
_IDLE_ROUNDS, _NEAR_PATIENCE, _ALL_PATIENCE, _LAST_PATIENCE = 3, 12, 1, 15
_LEAST_GAIN = 1e-5
_REFINED = 3  # of the pool's solutions
# If the third stage's step would be more work than this on all users, it takes the zones.
_LONGEST_STEP_WORK = 2_000_000_000


class StagedSearch:
    """1. On the zones, with thinned candidates if they are many.
    2. On all users, where walks are short: near the open sites, or with level 2 held.
    3. With all sites."""

    def __init__(
        self,
        data: KernelData,
        backend: Backend,
        run: Run,
        random: np.random.Generator,
        start: Bits | None,
        walkers: int | None,
        scales: Scales,
    ) -> None:
        self._data, self._backend, self._run = data, backend, run
        self._scales, self._zones = scales, scales.zones
        self._limited = (run.limits.seconds, run.limits.iterations) != (None, None)
        self._stepper = Stepper(run, scales.plan, random, walkers)
        self._offered = np.inf  # of the zones' solutions
        self._last_stage_from: int | None = None  # a step; None before that stage
        self._rounds = Rounds(run, scales, self._stepper, start) if scales.plan.candidates else None
        self._steps = self._thinned(self._rounds) if self._rounds else self._unthinned(start)

    @property
    def work(self) -> int:
        """The bound keeps pace with this. It is held back until a round has given a solution."""
        return 0 if self._rounds and self._rounds.count == 0 else self._stepper.work

    @property
    def pace(self) -> Pace:
        """It can stall only once it has come to the last stage."""
        search = self._stepper.search
        if search is None or self._last_stage_from is None:
            return Pace(self._stepper.step_work, sys.maxsize)
        if self._rounds:
            return Pace(self._stepper.step_work, _LAST_PATIENCE, _LEAST_GAIN, self._last_stage_from)
        return search.pace._replace(first_step=self._last_stage_from)

    def step(self) -> None:
        next(self._steps)

    def report(self) -> None:
        stepper = self._stepper
        if stepper.search:
            stepper.search.report()
        if self._zones.run.price < self._offered:
            self._offered = self._zones.run.price
            self._run.offer_unpriced(self._zones.run.latest().bits)
        scale = stepper.scale
        if scale and self._is_worth_costing(scale):
            self._run.offer_unpriced(scale.widened(scale.run.latest().bits))

    def share(self, count: int) -> list[Costed]:
        search = self._stepper.search
        return search.share(count) if search and not self._stepper.scale else []

    def adopt(self, cost: float, bits: Bits) -> None:
        if self._stepper.search and not self._stepper.scale:
            self._stepper.search.adopt(cost, bits)

    def _is_worth_costing(self, scale: Scale) -> bool:
        """For a scale with thinned candidates. Later rounds seldom beat the recentred solutions."""
        if self._rounds is None or scale is self._zones:
            return False
        has_all_users = scale.instance.m == self._data.instance.m
        return (has_all_users or self._rounds.count == 0) and scale.run.price < self._run.price

    def _unthinned(self, start: Bits | None) -> Iterator[None]:
        run, stepper = self._run, self._stepper
        yield from self._search_zones(start)
        self.report()
        if self._data.instance.n2 > 1 and (best := run.latest()).total < np.inf:
            data = self._data.with_level2_held(best.bits)
            stepper.begin_on_whole(data, self._scales.make_backend(data))
            self._last_stage_from = None if self._limited else run.iterations
            stall = Stall(run)
            yield from stepper.until(lambda: self._limited and self._has_stalled(stall))
            del data
        yield from self._search_the_whole(self._data, self._backend)

    def _search_zones(self, start: Bits | None) -> Iterator[None]:
        zones, stepper, instance = self._zones, self._stepper, self._data.instance
        stepper.begin_on(zones, first_solution(zones, stepper.random) if start is None else start)
        stall, costed_at = Stall(zones.run), 0
        patience = _ZONES_PATIENCE if self._limited and instance.n2 > 1 else 1
        while not self._has_stalled(stall, patience) and self._run.share_used < _ZONES_SHARE:
            stepper.step()
            due = stepper.work - costed_at >= _WORK_BETWEEN_COSTINGS * instance.m
            if due or zones.run.iterations in _EARLY_COSTINGS:
                costed_at = stepper.work
                self.report()
            yield
            assert stepper.search
            open_sites = np.count_nonzero(stepper.search.walkers.best[: instance.n1])
            if instance.n2 == 1 and FEWEST_ZONES_A_SITE * open_sites > zones.instance.m:
                return

    def _has_stalled(self, stall: Stall, patience: int = 1) -> bool:
        assert self._stepper.search
        return stall.is_reached(self._stepper.search.pace, patience)

    def _thinned(self, rounds: Rounds) -> Iterator[None]:
        yield from self._go_in_rounds(rounds)
        data, backend = self._data, self._backend
        if self._opens_too_many():
            self._stepper.expect_many_sites()
            if data.longest_prefix == 0:  # walks are short after all
                backend = self._scales.make_backend(data := KernelData(data.instance))
        yield from self._search_the_whole(data, backend)

    def _go_in_rounds(self, rounds: Rounds) -> Iterator[None]:
        """A better solution on the zones is refined again. This ends only if they are no guide:
        too many sites open for so few candidates, or they hide users who go unserved."""
        run, refined = self._run, np.inf
        while True:
            yield from rounds.take_one()
            self.report()
            if self._opens_too_many():
                return
            if rounds.count == 1:
                yield  # to show it, and to let the bound begin, before any work on all users
            rounds.refine_if_affordable()
            if self._is_time_to_refine(rounds, refined):
                rounds.refine_pool(_REFINED)
                yield from self._search_near_sites()
                if run.latest().total == np.inf:
                    return
                yield from self._search_all_sites()
                refined = self._zones.run.price
                self._last_stage_from = self._last_stage_from or run.iterations

    def _opens_too_many(self) -> bool:
        bits = self._run.latest().bits[: self._data.instance.n1]
        return self._scales.plan.is_belied_by(int(np.count_nonzero(bits)))

    def _is_time_to_refine(self, rounds: Rounds, refined: float) -> bool:
        """``refined`` is the cost on the zones that was last refined."""
        have_stalled = rounds.idle >= _IDLE_ROUNDS
        if self._last_stage_from is None:
            return have_stalled or self._run.share_used >= _ZONES_SHARE
        return have_stalled and self._zones.run.price < refined

    def _search_near_sites(self) -> Iterator[None]:
        best, stepper = self._run.latest().bits, self._stepper
        scale = self._scales.on_users(near_sites(self._run.constraints, best))
        stepper.begin_on(scale, scale.narrowed(best), alone=self._scales.plan.few_open)
        patience = _NEAR_PATIENCE + int(np.count_nonzero(best)) // 2
        yield from stepper.until_idle(patience, _LEAST_GAIN)
        self.report()

    def _search_all_sites(self) -> Iterator[None]:
        best, stepper, plan = self._run.latest(), self._stepper, self._scales.plan
        work = deep_step_work(self._data.instance, plan.open_sites or 1, not plan.few_open)
        if work <= _LONGEST_STEP_WORK:
            stepper.begin_on_whole(self._data, self._backend, alone=True)
        else:
            stepper.begin_on(self._zones, best.bits, alone=True)
        yield from stepper.until_idle(_ALL_PATIENCE, _LEAST_GAIN)
        self.report()

    def _search_the_whole(self, data: KernelData, backend: Backend) -> Iterator[None]:
        """To the end of the run."""
        self._stepper.begin_on_whole(data, backend)
        self._rounds, self._last_stage_from = None, self._run.iterations
        yield from self._stepper.until(lambda: False)
