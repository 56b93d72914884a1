"""Evaluation on the device."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.batch import Batch, as_bytes
from tuflp_gpu.evaluation.backends.cuda.device import WARP, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData, DevicePrefix
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes
from tuflp_gpu.evaluation.backends.cuda.workspace import (
    Space,
    Workspace,
    even_chunk,
    size_of,
    times,
)
from tuflp_gpu.evaluation.backends.kernel_data import SortWhenWorthIt
from tuflp_gpu.evaluation.backends.protocol import tile_users
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.memory import ceil_div, slices


class DeviceEvaluator:
    def __init__(self, resident: DeviceData, workspace: Workspace, sizes: Sizes) -> None:
        self._resident, self._workspace, self._sizes = resident, workspace, sizes
        self._device, self._worth_sorting = resident.device, SortWhenWorthIt()

    def evaluate(self, batch: Bits | DeviceArray) -> Floats | DeviceArray:
        """A batch on the host gives an array on the host, and one on the device leaves it there."""
        on_host, resident, parts = (
            isinstance(batch, np.ndarray),
            self._resident,
            self._sizes.evaluating(),
        )
        totals = (np if on_host else self._device.cupy).empty(len(batch), dtype=np.float64)
        if len(batch) == 0:
            return totals
        prefix = resident.prefix(False) if self._worth_sorting(len(batch)) else resident.no_prefix
        # A watchdog's cut goes along the solutions, so that each launch has all tiles of users.
        groups = self._device.per_launch(self._sizes.m * self._reads(prefix), len(batch))
        most = min(self._workspace.budget // size_of(parts), WARP * groups)
        space = self._workspace.divide(times(parts, capacity := even_chunk(len(batch), most)))
        for rows in slices(len(batch), capacity):
            count = rows.stop - rows.start
            if on_host:
                (states,) = self._workspace.send(space["inbox"], batch[rows].view(np.uint8))
                self._launch(space, prefix, states, count, space["totals"])
                self._workspace.fetch(space["totals"], totals[rows])
            else:
                self._launch(space, prefix, as_bytes(batch[rows]), count, totals[rows])
        return totals

    def _reads(self, prefix: DevicePrefix) -> int:
        """What a user may cost a warp at worst. Its 32 solutions read the same costs."""
        sizes = self._sizes
        return int(prefix.length) + sizes.n1 * (1 if sizes.legs else sizes.n2)

    def _launch(
        self,
        space: Space,
        prefix: DevicePrefix,
        states: DeviceArray,
        count: int,
        totals: DeviceArray,
    ) -> None:
        device, resident, sizes = self._device, self._resident, self._sizes
        batch, tile = Batch(resident, space, states, count, open_bits=0xFF), tile_users(sizes.m)
        for leading, begin, end in batch.user_ranges(prefix, self._reads(prefix) * batch.groups):
            blocks = ceil_div((ceil_div(end, tile) - begin // tile) * WARP, device.block)
            arguments = (*leading, np.int32(tile), space["tile_sums"])
            batch.launch("evaluate", blocks, device.block, arguments)
        sums = (resident.fixed, np.int32(sizes.tiles), space["tile_sums"], totals)
        device.launch(
            "evaluate.sum_totals",
            (ceil_div(count, device.block),),
            (*resident.shape, *batch.arguments, *sums),
        )
