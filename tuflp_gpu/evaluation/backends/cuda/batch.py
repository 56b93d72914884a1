"""Work space for a batch of solutions, and the launches that fill it."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.device import WARP, Device, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes
from tuflp_gpu.support.memory import ceil_div

# Solutions run along grid y in some kernels.
MOST_SOLUTIONS = 65_535


class Batch:
    """Up to ``capacity`` solutions, as ``kernels/cuda/prepare.cu`` leaves them."""

    def __init__(self, device: Device, resident: DeviceData, sizes: Sizes, capacity: int) -> None:
        self._device, self._resident, self._sites = device, resident, sizes.sites
        self.capacity = capacity
        self._arrays = (
            device.empty(ceil_div(capacity, WARP) * sizes.sites, np.uint32),
            device.empty(capacity * sizes.lists, np.int32),
            # Each solution's pointer must lie inside the array, also where none is read.
            device.empty(capacity * max(1, sizes.supply), np.float64),
        )
        fits = 4 * sizes.sites <= device.shared_bytes
        self.words_in_shared = np.int32(fits)
        self.shared_bytes = 4 * sizes.sites * fits

    def prepare(self, states: DeviceArray, count: int, open_bits: int) -> tuple[Any, ...]:
        """Returns BATCH_PARAMS. A site is open if its byte has any of ``open_bits``."""
        device, resident = self._device, self._resident
        batch = (np.int32(count), np.int32(self.capacity), *self._arrays)
        arguments = (*resident.shape, *batch, states, np.int32(open_bits))
        grid = (ceil_div(self._sites, device.block), ceil_div(count, WARP))
        device.launch("prepare.pack_bits", grid, arguments)
        device.launch(
            "prepare.list_sites", (count,), (*arguments, resident.legs, resident.trunk_costs)
        )
        return batch
