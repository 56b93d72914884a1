"""Evaluation on the device."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.batch import Batch, as_bytes
from tuflp_gpu.evaluation.backends.cuda.device import WARP, DeviceArray, Launch, run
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
        resident, workspace, parts = self._resident, self._workspace, self._sizes.evaluating()
        on_host = isinstance(batch, np.ndarray)
        totals = (np if on_host else self._device.cupy).empty(len(batch), dtype=np.float64)
        if len(batch) == 0:
            return totals
        prefix = resident.prefix(False) if self._worth_sorting(len(batch)) else resident.no_prefix
        # A watchdog's cut goes along the solutions, so that each launch has all tiles of users.
        groups = self._device.per_launch(self._sizes.m * self._reads(prefix), len(batch))
        most = min(workspace.budget // size_of(parts), WARP * groups)
        space = workspace.divide(times(parts, capacity := even_chunk(len(batch), most)))
        for rows in slices(len(batch), capacity):
            count = rows.stop - rows.start
            if on_host:
                workspace.parcel(space["inbox"], (batch[rows].shape, np.uint8)).send(
                    batch[rows].view(np.uint8)
                )
                run(self._launches(space, prefix, space["inbox"], count, space["totals"]))
                (totals[rows],) = workspace.parcel(space["totals"], ((count,), np.float64)).fetch()
            else:
                run(self._launches(space, prefix, as_bytes(batch[rows]), count, totals[rows]))
        return totals

    def _reads(self, prefix: DevicePrefix) -> int:
        """What a user may cost a warp at worst. Its 32 solutions read the same costs."""
        sizes = self._sizes
        return int(prefix.length) + sizes.widest * (1 if sizes.legs else sizes.n2)

    def _launches(
        self,
        space: Space,
        prefix: DevicePrefix,
        given: DeviceArray,
        count: int,
        totals: DeviceArray,
    ) -> list[Launch]:
        device, resident, sizes = self._device, self._resident, self._sizes
        batch, tile, groups = (
            Batch(resident, space, count),
            tile_users(sizes.m),
            ceil_div(count, WARP),
        )
        words, sums, solutions = space["words"], space["tile_sums"], np.int32(count)
        shared = 4 * sizes.sites * (4 * sizes.sites <= device.shared_bytes)
        across = ceil_div(count, device.block)
        launches = [
            *batch.taking(given, bools=True),
            device.prepare(
                "evaluate.pack_bits",
                (ceil_div(sizes.sites, device.block), groups),
                (*batch.arguments, words),
            ),
            device.prepare(
                "evaluate.sum_open_sites",
                (across, sizes.site_tiles),
                (*resident.shape, solutions, words, resident.fixed, sums),
            ),
        ]
        step = device.per_launch(self._reads(prefix) * groups, sizes.m)
        for load, data, begin, end in resident.ranges(prefix, step):
            blocks = ceil_div((ceil_div(end, tile) - begin // tile) * WARP, device.block)
            users = map(np.int32, (shared > 0, begin, end, tile))
            arguments = (*data, *batch.parameters, words, *users, sums[sizes.site_tiles * count :])
            kernel = resident.walker("evaluate")
            launches += [*load, device.prepare(kernel, (blocks, groups), arguments, shared)]
        tiles = np.int32(sizes.site_tiles + sizes.tiles)
        return [
            *launches,
            device.prepare("evaluate.sum_totals", (across,), (solutions, tiles, sums, totals)),
        ]
