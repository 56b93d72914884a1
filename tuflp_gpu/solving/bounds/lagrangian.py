"""Raises the Lagrangian bound by projected subgradient steps, in a share of the search's work.

Work is counted, never timed, so that a run stops at the same step on every machine and backend.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tuflp_gpu.evaluation.backends.choice import compiled
from tuflp_gpu.evaluation.backends.cpu.backend import CpuBackend
from tuflp_gpu.evaluation.backends.kernel_data import ENTRY_BYTES, KernelData
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.costs import user_costs, weighted
from tuflp_gpu.model.solution import exact_sum
from tuflp_gpu.solving.bounds.relaxation import Relaxation
from tuflp_gpu.solving.run import Run
from tuflp_gpu.support import memory
from tuflp_gpu.support.logging import log

# Steps shrink through a cycle. Each cycle is twice as long as the last, and starts half as large.
_FIRST_CYCLE, _MOST_CYCLES, _SHRINK = 48, 7, 60.0
# A cycle that closes less than this share of the gap is the last.
_LEAST_GAIN = 0.04
_LONGEST_PREFIX = 4096
_LEAST_BUDGET = 1 << 30
_EPSILON = 2.0**-52


class Duals(NamedTuple):
    """One bound with all that proves it, from which sites and routes can be ruled out."""

    bound: float
    multipliers: Floats
    values: Floats
    slack: Floats  # each site's opening cost less its multipliers


class Bound:
    def __init__(self, run: Run, data: KernelData, threads: int | None, native: bool) -> None:
        instance, constraints = data.instance, run.constraints
        self._run, self._data, self._threads = run, data, threads
        self._native = native and compiled()
        self._usable = ~constraints.must_close
        self._committed = constraints.committed
        self._relaxation: Relaxation | None = None
        self.duals: Duals | None = None
        self._whole_numbers = False
        self._spent = 0.0
        self.finished = False
        self._cycle = self._step = 0
        self._best = self._before_cycle = -math.inf
        run.raise_bound(self._plain_bound())

        m, n, routes = instance.m, instance.n1 + instance.n2, instance.n1 * instance.n2
        # At the best multipliers a walk is a few times as deep as the search's.
        self._length = min(
            routes, _LONGEST_PREFIX, 64 + math.isqrt(routes) * (12 if data.legs else 7)
        )
        self._bytes = m * (8 * n + ENTRY_BYTES * self._length)
        # In the search's units of work.
        self._sort_work = m * (40 * self._length + 8 * user_costs(instance)[0].size)
        self._step_work = 30_000 + m * (40 + n + self._length // 3)
        if self._bytes > max(_LEAST_BUDGET, 2 * user_costs(instance).nbytes):
            self._give_way()

    def advance(self, work: float) -> None:
        while not self.finished and work - self._spent >= self._next_work():
            if self._next_work() > 1e9 * self._run.seconds_left:  # it would overrun the limit
                return
            self._spent += self._next_work()
            self._take_step()

    def catch_up(self, to_the_end: bool) -> str | None:
        """Finish the first cycle, or all. Returns a reason to stop, if the run has one."""
        while not self.finished and (to_the_end or self._cycle == 0):
            if reason := self._run.stop_reason(count_iterations=False):
                return reason
            if self._next_work() > 1e9 * self._run.seconds_left:
                break
            self._take_step()
        return self._run.stop_reason(count_iterations=False)

    def _next_work(self) -> float:
        return self._step_work if self._relaxation else self._sort_work

    def _plain_bound(self) -> float:
        """Every user's cheapest route, and the cheapest site of each level."""
        instance, opening = self._data.instance, self._run.constraints.opening
        cheapest = [opening[: instance.n1].min(), opening[instance.n1 :].min(), self._committed]
        terms = np.append(weighted(instance.demand, self._data.floors), cheapest)
        return exact_sum(terms) - 4 * _EPSILON * self._size(terms)

    def _size(self, terms: Floats) -> float:
        constraints = self._run.constraints
        return float(np.abs(terms).sum() + np.abs(constraints.fixed[constraints.always_open]).sum())

    def _give_way(self) -> None:
        self.finished = True
        log.info(
            "The Lagrangian bound would take %s of memory, so a much weaker bound is given.",
            memory.format_size(self._bytes),
        )

    def _set_up(self) -> None:
        if self._bytes > max(memory.CHUNK, memory.available() // 2):
            return self._give_way()
        data, opening = self._data, self._run.constraints.opening
        kernels = CpuBackend(data, self._threads) if self._native else None
        relaxation = Relaxation(data, self._usable, self._length, kernels)
        costs = relaxation.prefix.costs
        self._whole_numbers = all(
            np.array_equal(part, np.round(part))
            for part in (data.fixed, *(costs[users] for users in memory.row_chunks(costs)))
        )
        above_floors = self._run.best().total - self._committed - exact_sum(costs[:, 0])
        self._first_rise = max(0.0, above_floors) / len(costs)
        self._rise = self._fall = np.zeros(len(opening))
        self._relaxation = relaxation

    def _take_step(self) -> None:
        if (relaxation := self._relaxation) is None:
            return self._set_up()
        opening = self._run.constraints.opening
        multipliers, paying, choosing = relaxation.step(self._rise, self._fall)
        slack = opening - multipliers
        values = relaxation.values
        # Sums of m terms can be off by m roundings, and a bound has to hold all the same.
        rounding = (
            (len(values) + len(slack) + 8) * _EPSILON * (self._size(values) + multipliers.sum())
        )
        bound = float(values.sum() + np.minimum(slack, 0).sum() + self._committed - rounding)
        self.duals = Duals(bound, relaxation.multipliers, values, slack)
        if bound > self._best:
            self._best = bound
            self._run.raise_bound(float(math.ceil(bound)) if self._whole_numbers else bound)

        self._step += 1
        length = _FIRST_CYCLE << self._cycle
        rise = self._first_rise / (1 << self._cycle) * _SHRINK ** (-self._step / length)
        self._rise = np.full(len(opening), rise)
        # Multipliers fall by what brings their sum back to the site's cost, as far as one step can.
        payers = np.maximum(np.maximum(paying, choosing), 1e-9)
        with np.errstate(over="ignore"):
            self._fall = np.clip((rise * choosing - slack) / payers, 0, rise)
        if self._step == length:
            gap = self._run.best().total - self._best
            self._cycle, self._step = self._cycle + 1, 0
            stalled = self._best - self._before_cycle <= _LEAST_GAIN * gap
            self.finished = stalled or self._cycle == _MOST_CYCLES
            self._before_cycle = self._best
