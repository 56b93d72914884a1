"""Steps of the Lagrangian bound on the device."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.evaluation.backends.cuda.device import WARP
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes
from tuflp_gpu.evaluation.backends.cuda.workspace import (
    Space,
    Workspace,
    even_chunk,
    size_of,
    times,
)
from tuflp_gpu.evaluation.backends.protocol import Integers
from tuflp_gpu.evaluation.backends.relaxation import ASCENT, Nodes, Records
from tuflp_gpu.support.memory import ceil_div, slices

_NODE_PARAMS = (
    *("states", "centres", "directions", "ledgers"),
    *("loads", "slacks", "chosen", "usages", "ascent"),
)


class Relaxer:
    def __init__(self, resident: DeviceData, workspace: Workspace, sizes: Sizes) -> None:
        self._resident, self._workspace, self._sizes = resident, workspace, sizes
        self._device = resident.device
        self._node_bytes, self._thread_bytes = size_of(sizes.relaxing()), size_of(sizes.notes())
        self._most_nodes = workspace.budget // (self._node_bytes + WARP * self._thread_bytes)
        self.fits = self._most_nodes > 0

    def relax(self, nodes: Nodes, ascent: Records, fixed: Integers, steps: int) -> None:
        """The nodes go up once and come down once. They change only if all went well."""
        device, sizes = self._device, self._sizes
        capacity = even_chunk(len(nodes.states), self._most_nodes)
        threads = min(
            (self._workspace.budget // capacity - self._node_bytes) // self._thread_bytes,
            ceil_div(device.resident_threads, capacity),
            sizes.m + device.block - 1,
        )
        block = max(WARP, min(device.block, threads // WARP * WARP))
        blocks = max(1, threads // block)
        parts = times(sizes.relaxing(), capacity) | times(sizes.notes(), capacity * blocks * block)
        space = self._workspace.divide({**parts, "ascent": (ASCENT.itemsize // 8, np.int64)})
        space["ascent"].set(ascent.view(np.int64))

        before: list[NDArray[Any]] = list(nodes)
        after = [np.empty_like(part) for part in before]
        for some in slices(len(nodes.states), capacity):
            count = some.stop - some.start
            space["loads"][: count * sizes.sites].set(np.zeros(count * sizes.sites, np.int64))
            for name, part in zip(Nodes._fields, before, strict=True):
                flat = part[some].reshape(-1).view(space[name].dtype)
                space[name][: len(flat)].set(flat)
            for _ in range(steps):
                self._step(space, count, (blocks, block), fixed)
            for name, part in zip(Nodes._fields, after, strict=True):
                flat = part[some].reshape(-1).view(space[name].dtype)
                space[name][: len(flat)].get(out=flat)
        for part, changed in zip(before, after, strict=True):
            part[...] = changed

    def _step(self, space: Space, count: int, shape: tuple[int, int], fixed: Integers) -> None:
        device, resident, sizes = self._device, self._resident, self._sizes
        own = (
            np.int32(sizes.m),
            np.int32(sizes.multipliers),
            *(space[name] for name in _NODE_PARAMS),
        )

        def walk(bidding: bool) -> None:
            kernel, (blocks, block) = f"relax.relax_{'legs' if sizes.legs else 'dense'}", shape
            reads = count * (sizes.n1 * sizes.n2 + 4 * sizes.n2)
            for data, begin, end in resident.launches(resident.scan_prefix, reads):
                users = map(np.int32, (bidding, begin, end))
                arguments = (*data, *own, *users, space["note_costs"], space["note_indices"])
                device.launch(kernel, (blocks, count), arguments, block=block)

        walk(bidding=True)
        arguments = (*resident.shape, *own, resident.constant(fixed))
        device.launch(
            "relax.choose_node_sites", (count,), arguments, shared=8 * device.block // WARP
        )
        walk(bidding=False)
        grid = (ceil_div(count, device.block),)
        device.launch("relax.set_step_lengths", grid, (*resident.shape, *own, np.int32(count)))
