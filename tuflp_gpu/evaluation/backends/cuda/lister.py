"""The totals of a batch's neighbours, and the best of them, made on the device."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.batch import Batch, as_bytes
from tuflp_gpu.evaluation.backends.cuda.device import DeviceArray, run
from tuflp_gpu.evaluation.backends.cuda.device_data import DeviceData
from tuflp_gpu.evaluation.backends.cuda.evaluator import DeviceEvaluator
from tuflp_gpu.evaluation.backends.cuda.memory_plan import Sizes
from tuflp_gpu.evaluation.backends.cuda.proposer import Proposer
from tuflp_gpu.evaluation.backends.cuda.scanner import Scanner, Tables
from tuflp_gpu.evaluation.backends.cuda.selection import select, selecting
from tuflp_gpu.evaluation.backends.cuda.workspace import (
    Parts,
    Space,
    Workspace,
    even_chunk,
    size_of,
    times,
)
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.listing import (
    Pass,
    evaluate_pending,
    first_pricing,
    run_passes,
    settles_at_once,
    with_leading_rows,
)
from tuflp_gpu.evaluation.backends.protocol import (
    ORDER_COLUMNS,
    PAIRS,
    BestMoves,
    Integers,
    Listing,
)
from tuflp_gpu.evaluation.backends.site_limits import SiteLimits
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.memory import ceil_div, slices

_RUNS, _AFTER_PARTS = 3, 4  # as in kernels/common/totals.h
_TOTALS_A_THREAD = 4


class Lister:
    """A batch on the host gives arrays on the host, and one on the device leaves them there."""

    def __init__(
        self,
        data: KernelData,
        resident: DeviceData,
        workspace: Workspace,
        scanner: Scanner,
        proposer: Proposer,
    ) -> None:
        self._data, self._resident, self._workspace = data, resident, workspace
        self._device, self._sizes = resident.device, Sizes(data)
        self._scanner, self._proposer = scanner, proposer

    def most_open(self, array: DeviceArray) -> tuple[int, int]:
        device, parts = self._device, self._sizes.batch()
        capacity = even_chunk(max(1, len(array)), self._workspace.budget // size_of(parts))
        space = self._workspace.divide(times(parts, capacity))
        most = device.upload(np.zeros(2, np.int64))
        for _, batch in self._chunks(array, space, capacity):
            grid = (ceil_div(batch.count, device.block),)
            device.prepare("prepare.count_open", grid, (*batch.arguments, most))()
        first, second = most.get().tolist()
        return first, second

    def list_moves(self, rows: Bits | DeviceArray, listing: Listing) -> Floats | DeviceArray:
        on_host, size = isinstance(rows, np.ndarray), listing.size
        if not on_host:
            what = f"listing the neighbours of {len(rows):,} solutions"
            self._device.check_fits(8 * len(rows) * size, what)
        totals = (np if on_host else self._device.cupy).empty((len(rows), size), dtype=np.float64)
        tables = self._reserve(len(rows), listing, {"totals": (size * on_host, np.float64)})
        for some, batch in self._chunks(rows, tables.space, tables.capacity):
            own = tables.space["totals"][: batch.count * size] if on_host else totals[some]
            self._list(tables, listing, batch, own.reshape(-1))
            if on_host:
                own.get(out=totals[some].reshape(-1))
        return totals

    def best_moves(self, rows: Bits | DeviceArray, listing: Listing, top: int) -> BestMoves:
        if not isinstance(rows, np.ndarray):
            self._device.check_fits(24 * len(rows) * top, "listing the best moves")
        empty = (np if isinstance(rows, np.ndarray) else self._device.cupy).empty
        best = BestMoves(
            empty((len(rows), top), dtype=np.float64), empty((len(rows), top, 2), dtype=np.int64)
        )
        few = with_leading_rows(self._data, listing, top)
        if not (few and self._choose(self._marked(rows, few), few, best, marked=True)):
            self._choose(rows, listing, best, marked=False)
        return best

    def _marked(self, rows: Bits | DeviceArray, listing: Listing) -> DeviceArray:
        """As states, with all open sites of level 1 set aside but those of the best swaps."""
        marked, done = self._device.cupy.empty((len(rows), self._sizes.sites), dtype=np.uint8), 0
        while done < len(rows):
            done += self._mark_first(rows[done:], marked[done:], listing.layout.rows1)
        return marked

    def _mark_first(self, rows: Bits | DeviceArray, marked: DeviceArray, top: int) -> int:
        """As many as fit, or none if the tables of corrections have to grow."""
        n1, pricing = self._sizes.n1, first_pricing(self._data)
        extra: Parts = {"totals": (n1, np.float64), "best": (top, np.float64), **selecting(n1, top)}
        room = self._proposer.reserve(len(rows), extra)
        space, own = room.space, marked[: room.capacity]
        _, batch = next(self._chunks(rows[: len(own)], space, len(own)))
        if not self._proposer.price_rows(room, batch, pricing, space["totals"], own):
            return 0
        places = select(self._device, space, (len(own), n1), top, space["best"])
        arguments = (np.int32(self._sizes.sites), np.int64(top), places, own)
        grid = (ceil_div(top, self._device.block), len(own))
        self._device.prepare("list.bring_forward", grid, arguments)()
        return len(own)

    def _choose(
        self, rows: Bits | DeviceArray, listing: Listing, best: BestMoves, marked: bool
    ) -> bool:
        """False if the marks rest on prices that were too coarse."""
        on_host, size, top = isinstance(best.totals, np.ndarray), listing.size, best.totals.shape[1]
        extra: Parts = {"totals": (size, np.float64), "best": (24 * top * on_host, np.uint8)}
        tables = self._reserve(len(rows), listing, {**extra, **selecting(size, top)})
        space = tables.space
        for some, batch in self._chunks(rows, space, tables.capacity, bools=not marked):
            if not marked:
                self._list(tables, listing, batch, space["totals"])
            elif not settles_at_once(self._data, listing, self._pass(tables, listing, batch)):
                return False
            if listing.limits and size:
                self._bar_moves(batch, listing, listing.limits, space)
            into: Any = (best.totals[some], best.sites[some])
            if on_host:
                outbox = self._workspace.parcel(space["best"], *((a.shape, a.dtype) for a in into))
                into = outbox.on_device
            places = select(self._device, space, (batch.count, size), top, into[0])
            shape = map(np.int32, (*listing.layout[2:], listing.kinds))
            batch.launch("list.name_moves", top, *shape, np.int64(top), places, into[1])()
            if on_host:
                best.totals[some], best.sites[some] = outbox.fetch()
        return True

    def _bar_moves(self, batch: Batch, listing: Listing, limits: SiteLimits, space: Space) -> None:
        """The totals of those that would not keep to the limits become ``inf``."""
        given = (self._resident.constant(limits.numbers), space["disobeyed"])
        batch.launch("list.count_disobeyed", 1, *given)()
        shape = (*map(np.int32, (*listing.layout[2:], listing.kinds)), np.int64(listing.size))
        threads = listing.size // _TOTALS_A_THREAD
        batch.launch("list.bar_moves", threads, *shape, *given, space["totals"])()

    def _reserve(self, count: int, listing: Listing, extra: Parts) -> Tables:
        own: Parts = {
            "after": (_AFTER_PARTS * self._sizes.sites, np.float64),
            "tile_sums": (_RUNS * self._sizes.site_tiles, np.float64),
            "coarsest": (1, np.int64),
            "disobeyed": (1, np.int64),
            "orders": (ORDER_COLUMNS, np.int64),
        }
        pairs = bool(listing.kinds & PAIRS)
        return self._scanner.reserve(max(1, count), listing.layout, pairs, {**own, **extra})

    def _chunks(
        self, rows: Bits | DeviceArray, space: Space, capacity: int, bools: bool = True
    ) -> Iterator[tuple[slice, Batch]]:
        for some in slices(len(rows), capacity):
            batch, own = Batch(self._resident, space, some.stop - some.start), rows[some]
            if isinstance(own, np.ndarray):
                self._workspace.parcel(space["inbox"], (own.shape, np.uint8)).send(
                    own.view(np.uint8)
                )
                own = space["inbox"]
            elif bools:
                own = as_bytes(own)
            run(batch.taking(own, bools))
            yield some, batch

    def _pass(
        self, tables: Tables, listing: Listing, batch: Batch, totals: DeviceArray = None
    ) -> Pass:
        resident, space, sizes, span = (
            self._resident,
            tables.space,
            self._sizes,
            self._data.cost_range,
        )
        paired, coarsest = batch.count * bool(listing.kinds & PAIRS), space["coarsest"]
        step = resident.users_a_launch(sizes.scan_reads(batch.count, paired, sizes.n1))
        tiles = (resident.fixed, np.int32(sizes.site_tiles), space["tile_sums"])
        out = (np.int64(listing.size), space["totals"] if totals is None else totals, coarsest)

        def run_pass(orders: Integers, stage: int, report: bool) -> Integers | None:
            if len(orders) == 1:
                own = resident.constant(orders)
            else:
                (own := space["orders"][: orders.size]).set(orders.reshape(-1))
            filling, named = self._scanner.filling(tables, batch, own, step)
            finish = (
                *map(np.int32, (listing.kinds, stage)),
                *map(np.float64, (span.floor, span.floor_size, span.rounded_users)),
                resident.fixed,
                space["after"],
            )
            runs, listers = _RUNS * sizes.site_tiles, listing.size // _TOTALS_A_THREAD
            batch.launch("list.sum_site_tiles", runs, *tiles)()
            batch.launch("list.sum_fixed_costs", runs, *tiles, space["after"], coarsest)()
            run([*filling, batch.launch("list.list_totals", listers, *named, *finish, *out)])
            return np.asarray(coarsest[: batch.count].get()) if report else None

        return run_pass

    def _list(self, tables: Tables, listing: Listing, batch: Batch, totals: DeviceArray) -> None:
        run_pass, size = self._pass(tables, listing, batch, totals), listing.size
        if len(left := run_passes(self._data, listing, batch.count, run_pass)) and size:
            # Rare: a total that cancels to almost nothing, or that overflows.
            states = tables.space["states"][: batch.count * self._sizes.sites]
            rows = states.get().reshape(batch.count, -1) != 0
            spare = Workspace(self._device, self._workspace.budget // 16)
            evaluate = DeviceEvaluator(self._resident, spare, self._sizes).evaluate
            for row in left.tolist():
                own = totals[row * size : (row + 1) * size]
                evaluate_pending(evaluate, listing, rows[row], on_host := own.get())
                own.set(on_host)
