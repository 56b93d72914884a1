"""Proposals and assignments on the device."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.batch import Batch
from tuflp_gpu.evaluation.backends.cuda.device import DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes, padded_rows
from tuflp_gpu.evaluation.backends.cuda.workspace import (
    Space,
    Workspace,
    even_chunk,
    size_of,
    times,
)
from tuflp_gpu.evaluation.backends.protocol import (
    OPEN,
    Assignments,
    Integers,
    Pricing,
    Proposals,
    Rules,
    States,
)
from tuflp_gpu.support.memory import ceil_div, slices

_SERVE, _ADD_OFFERS, _TAKE_SWAPS, _CONTEST = range(4)  # as in kernels/cuda/propose.cu


class Proposer:
    def __init__(self, resident: DeviceData, workspace: Workspace, sizes: Sizes) -> None:
        self._resident, self._workspace, self._sizes = resident, workspace, sizes
        self._device = resident.device

    def propose(self, states: States, draws: Integers, rules: Rules) -> Proposals:
        device, n1, count = self._device, self._sizes.n1, len(states)
        found = Proposals(np.empty(count, np.int64), np.empty((count, n1), np.int32))
        space, capacity, rows = self._divide(states)
        fixed = self._resident.constant(rules.fixed)
        for some in slices(count, capacity):
            own_draws, own = self._workspace.send(space["inbox"], draws[some], states[some])
            batch = self._serve(space, own, states[some], rules.pricing)
            if not space.pop("corrections are clean", False):
                size = len(space["corrections"])
                blocks = ceil_div(min(size, device.resident_threads), device.block)
                whole = (np.int64(size), space["corrections"])
                device.launch("propose.clear_corrections", (blocks,), whole)
            for first in range(0, max(1, self._sizes.most_open(states[some])[0]), rows):
                for stage in (_ADD_OFFERS, _TAKE_SWAPS):
                    self._walk(
                        space, batch, states[some], rules.pricing, stage, (first, rows), fixed
                    )
            space["corrections are clean"] = True
            handed = self._handed(space, batch.count)
            arguments = (*self._resident.shape, *handed, own, fixed, own_draws)
            device.launch("propose.make_proposals", (batch.count,), arguments)
            self._walk(space, batch, states[some], rules.pricing, _CONTEST)
            self._workspace.fetch(space["outbox"], found.scores[some], found.partners[some])
        return found

    def assign(self, states: States, pricing: Pricing) -> Assignments:
        shape = (len(states), self._sizes.m)
        found = Assignments(np.empty(shape, np.uint32), np.empty(shape, np.int64))
        space, capacity, _ = self._divide(states)
        for some in slices(len(states), capacity):
            (own,) = self._workspace.send(space["inbox"], states[some])
            self._serve(space, own, states[some], pricing)
            self._workspace.fetch(space["assignments"], found.prices[some], found.routes[some])
        return found

    def _divide(self, states: States) -> tuple[Space, int, int]:
        """The space, how many solutions it holds, and how many rows of corrections for each."""
        sizes, budget = self._sizes, self._workspace.budget
        rows = padded_rows(sizes.most_open(states)[0], sizes.n1)
        rows = max(1, min(rows, (budget - size_of(sizes.proposing(0))) // (8 * sizes.n1)))
        capacity = even_chunk(len(states), budget // size_of(sizes.proposing(rows)))
        return self._workspace.divide(times(sizes.proposing(rows), capacity)), capacity, rows

    def _handed(self, space: Space, count: int) -> tuple[Any, ...]:
        """PROPOSAL_PARAMS. What is fetched together lies together."""
        users, sites = count * self._sizes.m, count * self._sizes.n1
        assignments, outbox = space["assignments"], space["outbox"]
        return (
            np.int32(self._sizes.m),
            space["near_costs"],
            assignments[8 * users : 12 * users].view(np.uint32),
            space["nexts"],
            assignments[: 8 * users].view(np.int64),
            space["sums"],
            outbox[8 * count : 8 * count + 4 * sites].view(np.int32),
            outbox[: 8 * count].view(np.int64),
        )

    def _serve(self, space: Space, own: DeviceArray, states: States, pricing: Pricing) -> Batch:
        batch = Batch(self._resident, space, own, len(states), OPEN)
        grid = (ceil_div(self._sizes.n1, self._device.block), batch.count)
        arguments = (self._resident.shape[0], *self._handed(space, batch.count))
        self._device.launch("propose.clear_sums", grid, arguments)
        self._walk(space, batch, states, pricing, _SERVE)
        return batch

    def _walk(
        self,
        space: Space,
        batch: Batch,
        states: States,
        pricing: Pricing,
        stage: int,
        window: tuple[int, int] = (0, 0),
        fixed: DeviceArray = None,
    ) -> None:
        arguments = (
            *self._handed(space, batch.count),
            *map(np.float64, pricing),
            *map(np.int32, (stage, *window)),
            space["corrections"],
            batch.states,
            space["sums"] if fixed is None else fixed,  # the other stages do not read it
        )
        reads = self._resident.scan_reads(states, pairs=False)
        batch.walk("propose", reads, self._device.resident_threads, arguments)
