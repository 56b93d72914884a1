"""Divides a device's free memory between the instance, its sorted arrays and work space."""

from __future__ import annotations

from dataclasses import dataclass

from tuflp_gpu.errors import BackendError
from tuflp_gpu.evaluation.backends.cuda.device import WARP
from tuflp_gpu.evaluation.backends.kernel_data import ENTRY_BYTES, KernelData
from tuflp_gpu.evaluation.backends.protocol import Layout, swap_rows, tile_users
from tuflp_gpu.model.costs import user_costs
from tuflp_gpu.support.memory import ceil_div, format_size

# The driver needs room of its own for code and stacks, and CuPy rounds each array up.
_USABLE_SHARE = 0.9
_ROUNDING_BYTES = 16 * 1024
# Also keeps every index into interleaved work space within 32 bits.
_MOST_WORK_BYTES = 1 << 30


@dataclass(frozen=True)
class Sizes:
    """Elements of work space, as the kernels index it."""

    sites: int
    lists: int  # int32, a solution
    supply: int  # float64, a solution
    tiles: int  # float64, a solution
    note_costs: int  # float64, a thread
    note_indices: int  # int32, a thread

    @classmethod
    def of(cls, data: KernelData) -> Sizes:
        m, n1, n2 = data.instance.m, data.instance.n1, data.instance.n2
        noted = n2 if data.legs else n1 + n2
        suppliers = 2 * n1 * data.legs
        lists = 2 + 2 * (n1 + n2) + suppliers
        return cls(n1 + n2, lists, suppliers, ceil_div(m, tile_users(m)), 2 * noted, 2 * noted + 2)

    @property
    def solution_bytes(self) -> int:
        """Its states, its share of the words (at most), its lists and its suppliers."""
        return 5 * self.sites + 4 * self.lists + 8 * self.supply

    @property
    def thread_bytes(self) -> int:
        return 8 * self.note_costs + 4 * self.note_indices


@dataclass(frozen=True)
class MemoryPlan:
    resident_users: int  # fewer than all: tiles of users are streamed through the device
    route_prefix: int
    site_prefix: int
    work_bytes: int


def plan_memory(data: KernelData, free_bytes: int) -> MemoryPlan:
    instance, sizes = data.instance, Sizes.of(data)
    m, n1, n2 = instance.m, instance.n1, instance.n2
    row_bytes = user_costs(instance)[0].nbytes
    always = _ROUNDING_BYTES + 16 * (m + n1 + n2) + sum(part.nbytes for part in data.trunk)
    table_bytes = 8 * Layout(n1, n2, swap_rows(n1), swap_rows(n2)).size(pairs=True)
    # Evaluation, a scan and a search may each hold work space for one solution.
    least_work = 3 * (
        sizes.solution_bytes + max(8 * sizes.tiles + 8, table_bytes + WARP * sizes.thread_bytes)
    )
    room = int(_USABLE_SHARE * free_bytes) - always
    if room < least_work + row_bytes:
        needed = (always + least_work + row_bytes) / _USABLE_SHARE
        raise BackendError(
            f"the GPU has {format_size(free_bytes)} free, and this instance needs at least "
            f"{format_size(needed + 1)}, even with its users streamed"
        )
    work = max(least_work, min(_MOST_WORK_BYTES, room // 4, room - row_bytes))
    room -= work
    if room < m * row_bytes:
        # A streamed tile crosses the bus for every use, which costs more than any walk saves.
        return MemoryPlan(room // row_bytes, 0, 0, work)
    entries = (room - m * row_bytes) // (ENTRY_BYTES * m)
    by_site = min(entries, data.wanted_prefix(by_site=True)) if data.legs else 0
    return MemoryPlan(m, min(entries - by_site, data.wanted_prefix(by_site=False)), by_site, work)
