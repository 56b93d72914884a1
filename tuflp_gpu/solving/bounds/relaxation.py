"""The Lagrangian relaxation: users pay a multiplier for each site, and choose routes alone.

With the links of routes to sites moved into the objective, any multipliers of 0 or more give a
bound: what the users pay, less what each site collects beyond its opening cost.
"""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.cpu.backend import CpuBackend
from tuflp_gpu.evaluation.backends.kernel_data import KernelData, sort_routes
from tuflp_gpu.evaluation.backends.protocol import sum_in_order
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.costs import weighted
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.memory import CHUNK, ceil_div, row_chunks, slices

_TILES = 32


class Relaxation:
    """Steps on the compiled kernel if given one, else in NumPy, with the same bits as result.

    Attributes
    ----------
    multipliers
        ``(m, n1 + n2)`` multipliers.
    values, chosen
        Each user's least cost with multipliers, and that route's sites (-1 past the prefix).
    """

    def __init__(
        self, data: KernelData, usable: Bits, length: int, compiled: CpuBackend | None
    ) -> None:
        instance = data.instance
        m, self._n1, n = instance.m, instance.n1, len(usable)
        self._compiled = compiled
        self.prefix = (
            compiled.sort(length, usable=usable)
            if compiled
            else sort_routes(instance, length, usable)
        )
        costs = self.prefix.costs
        for users in row_chunks(costs):
            costs[users] = weighted(instance.demand[users, None], costs[users])
        # A route past the prefix costs at least as much as the last one in it.
        whole = length >= usable[: self._n1].sum() * usable[self._n1 :].sum()
        self.beyond = np.full(m, np.inf) if whole else costs[:, -1].copy()
        # Multipliers have to grow in proportion to demand, but no user's may stand still.
        typical = float(instance.demand.mean()) or 1.0
        self.paces = np.maximum(instance.demand / typical, 0.05)
        self.multipliers = np.zeros((m, n))
        self.chosen = np.full((m, 2), -1, dtype=np.int32)
        self.values = np.empty(m)
        self._tile = max(64, ceil_div(m, _TILES))
        self._sums = np.empty((ceil_div(m, self._tile), 3, n))

    def step(self, rise: Floats, fall: Floats) -> Floats:
        """Moves the multipliers, each user's at its pace, and lets the users choose again.

        One rises if its user chose the site, and all fall. Returns three rows, by site: the sum of
        its multipliers, and the summed paces of those who have one, and of those who choose it.
        """
        if self._compiled:
            inputs = (*self.prefix, self._tile, self.beyond, self.paces, rise, fall)
            self._compiled.engine.relax(
                *inputs, self.multipliers, self.chosen, self.values, self._sums
            )
        else:
            for sums, users in zip(self._sums, slices(len(self.values), self._tile), strict=True):
                self._step_tile(users, rise, fall, sums)
        return sum_in_order(self._sums)

    def _step_tile(self, users: slice, rise: Floats, fall: Floats, sums: Floats) -> None:
        multipliers, chosen, paces = (
            self.multipliers[users],
            self.chosen[users],
            self.paces[users, None],
        )
        rows = np.flatnonzero(chosen[:, 0] >= 0)
        multipliers[rows[:, None], chosen[rows]] += paces[rows] * rise[chosen[rows]]
        np.maximum(multipliers - paces * fall, 0.0, out=multipliers)
        for some in slices(len(multipliers), CHUNK // self.prefix.costs.shape[1]):
            self._choose(slice(users.start + some.start, users.start + some.stop))
        rows = np.flatnonzero(chosen[:, 0] >= 0)
        sums[0] = sum_in_order(multipliers)
        sums[1] = sum_in_order(np.where(multipliers > 0, paces, 0.0))
        sums[2] = np.bincount(chosen[rows].ravel(), np.repeat(paces[rows], 2), multipliers.shape[1])

    def _choose(self, users: slice) -> None:
        multipliers, sites = self.multipliers[users], self.prefix.sites[users]
        rows = np.arange(len(multipliers))
        j1, j2 = sites >> 16, self._n1 + (sites & 0xFFFF)
        priced = (
            self.prefix.costs[users]
            + multipliers[rows[:, None], j1]
            + multipliers[rows[:, None], j2]
        )
        best = (rows, priced.argmin(axis=1))
        within = priced[best] < self.beyond[users]
        self.values[users] = np.where(within, priced[best], self.beyond[users])
        ends = np.column_stack([j1[best], j2[best]]).astype(np.int32)
        self.chosen[users] = np.where(within[:, None], ends, -1)
