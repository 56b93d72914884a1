"""A batch of solutions as the walks read it, and the launches that put it so."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.backends.cuda.device import WARP, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData, DevicePrefix
from tuflp_gpu.evaluation.backends.cuda.workspace import Space
from tuflp_gpu.support.memory import ceil_div


def as_bytes(array: DeviceArray) -> DeviceArray:
    """A device batch as C-ordered bytes, of which any but 0 is true."""
    bits = array.astype(np.bool_, order="C", copy=False)
    if array.dtype != np.bool_ and not (bits == array).all():
        raise InputError("batch must hold bools, or only 0 and 1")
    return bits.view(np.uint8)


class Batch:
    """``count`` solutions, as ``kernels/cuda/prepare.cu`` leaves them in a space's batch parts.

    A site is open if its byte in ``states`` has any of ``open_bits``.
    """

    def __init__(
        self, resident: DeviceData, space: Space, states: DeviceArray, count: int, open_bits: int
    ) -> None:
        device, sites = resident.device, resident.sites
        self._resident, self.states, self.count = resident, states, count
        self.groups = ceil_div(count, WARP)
        self._shared_bytes = 4 * sites * (4 * sites <= device.shared_bytes)
        # BATCH_PARAMS
        self.arguments = (np.int32(count), space["words"], space["lists"], space["supply"])
        arguments = (*resident.shape, *self.arguments, states, np.int32(open_bits))
        device.launch("prepare.pack_bits", (ceil_div(sites, device.block), self.groups), arguments)
        device.launch(
            "prepare.list_sites", (count,), (*arguments, resident.legs, resident.trunk_costs)
        )

    def user_ranges(
        self, prefix: DevicePrefix, reads_per_user: int
    ) -> Iterator[tuple[tuple[Any, ...], int, int]]:
        """The leading arguments of a walk, and its users, for each launch that is needed."""
        for data, begin, end in self._resident.launches(prefix, reads_per_user):
            users = (np.int32(self._shared_bytes > 0), np.int32(begin), np.int32(end))
            yield (*data, *self.arguments, *users), begin, end

    def launch(self, module: str, blocks: int, block: int, arguments: tuple[Any, ...]) -> None:
        """Launches the module's walk, with a row of blocks for each group of 32 solutions."""
        kernel = f"{module}.{module}_{'legs' if self._resident.legs else 'dense'}"
        self._resident.device.launch(
            kernel, (blocks, self.groups), arguments, shared=self._shared_bytes, block=block
        )

    def walk(
        self, module: str, reads_per_user: int, threads: int, arguments: tuple[Any, ...]
    ) -> None:
        """A walk that takes users as UserLane does, on ``threads`` threads at most."""
        resident, each = self._resident, threads // self.groups
        block = max(WARP, min(resident.device.block, each // WARP * WARP))
        for leading, begin, end in self.user_ranges(resident.scan_prefix, reads_per_user):
            users = ceil_div(end - begin, WARP) * WARP if resident.legs else end - begin
            wanted = ceil_div(min(self.count, WARP) * users, block)
            self.launch(module, max(1, min(wanted, each // block)), block, (*leading, *arguments))
