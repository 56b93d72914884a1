"""The totals of a batch's neighbours, and the best of them, made on the device."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.batch import Batch, as_bytes
from tuflp_gpu.evaluation.backends.cuda.device import WARP, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.evaluator import DeviceEvaluator
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes
from tuflp_gpu.evaluation.backends.cuda.scanner import Scanner, Tables
from tuflp_gpu.evaluation.backends.cuda.workspace import (
    Parts,
    Workspace,
    even_chunk,
    size_of,
    times,
)
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.listing import evaluate_pending, run_passes
from tuflp_gpu.evaluation.backends.protocol import (
    ORDER_COLUMNS,
    PAIRS,
    BestMoves,
    Integers,
    Listing,
)
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.memory import ceil_div, slices

_PLACE_BYTES = 16


class Lister:
    """A batch on the host gives arrays on the host, and one on the device leaves them there."""

    def __init__(
        self,
        data: KernelData,
        resident: DeviceData,
        workspace: Workspace,
        scanner: Scanner,
    ) -> None:
        self._data, self._resident, self._workspace = data, resident, workspace
        self._device, self._scanner, self._sizes = resident.device, scanner, Sizes(data)

    def most_open(self, array: DeviceArray) -> tuple[int, int]:
        device, parts = self._device, self._sizes.batch()
        capacity = even_chunk(max(1, len(array)), self._workspace.budget // size_of(parts))
        space, most = (
            self._workspace.divide(times(parts, capacity)),
            device.upload(np.zeros(2, np.int64)),
        )
        for some in slices(len(array), capacity):
            batch = Batch(
                self._resident, space, as_bytes(array[some]), some.stop - some.start, 0xFF
            )
            grid = (ceil_div(batch.count, device.block),)
            device.launch("list.count_open", grid, (*self._resident.shape, *batch.arguments, most))
        first, second = most.get().tolist()
        return first, second

    def list_moves(self, batch: Bits | DeviceArray, listing: Listing) -> Floats | DeviceArray:
        on_host, size = isinstance(batch, np.ndarray), listing.size
        totals = (np if on_host else self._device.cupy).empty((len(batch), size), dtype=np.float64)
        tables = self._reserve(len(batch), listing, {"totals": (size * on_host, np.float64)})
        for some, states, host in self._chunks(batch, tables):
            count = some.stop - some.start
            own = tables.space["totals"][: count * size] if on_host else totals[some].reshape(-1)
            self._list(tables, listing, states, count, host, own)
            if on_host:
                own.get(out=totals[some].reshape(-1))
        return totals

    def best_moves(self, batch: Bits | DeviceArray, listing: Listing, top: int) -> BestMoves:
        device, on_host, size = self._device, isinstance(batch, np.ndarray), listing.size
        empty = (np if on_host else device.cupy).empty
        best = BestMoves(
            empty((len(batch), top), dtype=np.float64), empty((len(batch), top, 2), dtype=np.int64)
        )
        extra: Parts = {"totals": (size, np.float64), "best": (24 * top * on_host, np.uint8)}
        tables = self._reserve(len(batch), listing, extra)
        for some, states, host in self._chunks(batch, tables):
            count, totals, out = (
                some.stop - some.start,
                tables.space["totals"],
                tables.space["best"],
            )
            listed = self._list(tables, listing, states, count, host, totals)
            into = (best.totals[some], best.sites[some])
            if on_host:
                split = 8 * top * count
                into = (out[:split].view(np.float64), out[split : 3 * split].view(np.int64))
            shape = (*map(np.int32, (*listing.layout[2:], listing.kinds)), np.int64(size))
            leading = (*self._resident.shape, *listed.arguments, *shape, totals, np.int64(top))
            rounds = device.per_launch(max(1, size) * max(count, device.multiprocessors), top)
            for ranks in slices(top, rounds):
                arguments = (*leading, np.int64(ranks.start), np.int64(ranks.stop), *into)
                shared = _PLACE_BYTES * device.block // WARP
                device.launch("list.select_best", (count,), arguments, shared=shared)
            if on_host:
                self._workspace.fetch(out, best.totals[some], best.sites[some])
        return best

    def _reserve(self, count: int, listing: Listing, extra: Parts) -> Tables:
        own: Parts = {
            "after": (2 * self._sizes.sites, np.float64),
            "coarsest": (1, np.int64),
            "orders": (ORDER_COLUMNS, np.int64),
        }
        pairs = bool(listing.kinds & PAIRS)
        return self._scanner.reserve(max(1, count), listing.layout, pairs, {**own, **extra})

    def _chunks(
        self, batch: Bits | DeviceArray, tables: Tables
    ) -> Iterator[tuple[slice, DeviceArray, Bits | None]]:
        for some in slices(len(batch), tables.capacity):
            if isinstance(batch, np.ndarray):
                (states,) = self._workspace.send(tables.space["inbox"], batch[some].view(np.uint8))
                yield some, states, batch[some]
            else:
                yield some, as_bytes(batch[some]), None

    def _list(
        self,
        tables: Tables,
        listing: Listing,
        states: DeviceArray,
        count: int,
        host: Bits | None,
        totals: DeviceArray,
    ) -> Batch:
        device, resident, space, size = self._device, self._resident, tables.space, listing.size
        batch, span = Batch(resident, space, states, count, open_bits=0xFF), self._data.cost_range
        known = count if host is None else host.view(np.uint8)
        reads = resident.scan_reads(known, bool(listing.kinds & PAIRS))
        sums, coarsest = (resident.fixed, space["after"]), space["coarsest"]

        def run(orders: Integers, stage: int, report: bool) -> Integers | None:
            if len(orders) == 1:
                own = resident.constant(orders)
            else:
                (own := space["orders"][: orders.size]).set(orders.reshape(-1))
            arguments = (*resident.shape, *batch.arguments, *sums, coarsest)
            device.launch("list.sum_fixed_costs", (ceil_div(3 * count, device.block),), arguments)
            finish = (
                *map(np.int32, (listing.kinds, stage)),
                *map(np.float64, (span.floor, span.floor_size, span.rounded_users)),
            )
            filled = self._scanner.fill(tables, batch, own, reads)
            device.launch(
                "list.list_totals",
                (count,),
                (*filled, *finish, *sums, np.int64(size), totals, coarsest),
            )
            return np.asarray(coarsest[:count].get()) if report else None

        if len(left := run_passes(self._data, listing, count, run)) and size:
            # Rare: a total that cancels to almost nothing, or that overflows.
            rows = states.get().reshape(count, -1) != 0
            spare = Workspace(device, self._workspace.budget // 16)
            evaluate = DeviceEvaluator(resident, spare, self._sizes).evaluate
            for row in left.tolist():
                own = totals[row * size : (row + 1) * size]
                evaluate_pending(evaluate, listing, rows[row], on_host := own.get())
                own.set(on_host)
        return batch
