"""The compiled CPU backend: allocates, and calls ``kernels/cpu``."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tuflp_gpu.errors import BackendError
from tuflp_gpu.evaluation.backends.kernel_data import KernelData, Prefix, SortWhenWorthIt
from tuflp_gpu.evaluation.backends.listing import SETTLED, HostListing
from tuflp_gpu.evaluation.backends.protocol import (
    CHOICE_COLUMNS,
    Assignments,
    Integers,
    Layout,
    Listing,
    Pricing,
    Proposals,
    Rules,
    States,
    scan_orders,
    tile_users,
)
from tuflp_gpu.evaluation.backends.relaxation import (
    HostRelaxation,
    Records,
    Steps,
    multipliers_per_user,
)
from tuflp_gpu.legs.first_leg import MATRIX
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.logging import SORTING, report_task
from tuflp_gpu.support.memory import CHUNK, ceil_div, file_mapping, release_pages, slices

ISA_VARIABLE = "TUFLP_GPU_ISA"


def extension() -> Any:
    try:
        return importlib.import_module("_tuflp_gpu_cpu")
    except ImportError as error:
        raise BackendError(
            f"the cpu backend was not built ({error}); install a C++ compiler (GCC or Clang), and "
            "in the tuflp-gpu checkout run: pip install --force-reinstall --no-deps ."
        ) from None


def instruction_set() -> str:
    """The widest that this processor runs, unless the environment names another."""
    known: list[str] = extension().instruction_sets()
    name = os.environ.get(ISA_VARIABLE) or known[-1]
    if name not in known:
        raise BackendError(f"{ISA_VARIABLE} is {name!r}; this processor runs {', '.join(known)}")
    return name


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # A container may see every core of its host, and be allowed the time of two.
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, ceil_div(quota, period))
    return cores or 1


class CpuBackend(HostListing, HostRelaxation):
    name, full_batch = "cpu", 1

    def __init__(self, data: KernelData, threads: int | None) -> None:
        instance, module = data.instance, extension()
        self._data = data
        packed = data.packed
        self._costs = packed.costs
        self._worth_sorting = SortWhenWorthIt()
        self._engine = module.Engine(
            threads or usable_cores(),
            module.instruction_sets().index(instruction_set()),
            instance.n1,
            instance.n2,
            self._costs.reshape(-1).view(np.uint8),  # as bytes: a mapped file may be unaligned
            file_mapping(self._costs) is not None,
            instance.demand,
            data.floors,
            *data.trunk,
            packed.shape,
            packed.widest,
            packed.starts,
            packed.sites,
            packed.geometry,
        )

    def sort(self, length: int, by_site: bool = False) -> Prefix:
        instance = self._data.instance
        prefix = Prefix.empty(instance.m, length)
        seen = self._costs[:1].size if self._data.packed.shape == MATRIX else 4 * length
        for users in slices(instance.m, 32 * CHUNK // seen) if length else ():
            self._engine.sort(by_site, users.start, users.stop, *prefix)
            release_pages(self._costs)
            report_task(SORTING, users.stop / instance.m)
        return prefix

    @cached_property
    def _routes(self) -> Prefix:
        return self.sort(self._data.host_prefix(by_site=False))

    @cached_property
    def _scan_prefix(self) -> Prefix:
        if not self._data.legs:
            return self._routes
        return self.sort(self._data.host_prefix(by_site=True), by_site=True)

    def evaluate(self, batch: Bits) -> Floats:
        m = self._data.instance.m
        prefix = self._routes if self._worth_sorting(len(batch)) else Prefix.empty(m, 0)
        totals = np.empty(len(batch))
        self._engine.evaluate(
            *prefix, tile_users(m), self._data.fixed, batch.view(np.uint8), totals
        )
        release_pages(self._costs)
        return totals

    def scan(self, batch: Bits, pricing: Pricing, layout: Layout, pairs: bool) -> Integers:
        tables = np.empty((len(batch), layout.size(pairs)), dtype=np.int64)
        orders = scan_orders(len(batch), pricing, pairs)
        self._run(self._engine.scan, batch.view(np.uint8), orders, *layout[2:], tables)
        return tables

    def _run_pass(
        self, states: States, listing: Listing, orders: Integers, stage: int, totals: Floats
    ) -> Integers:
        span, coarsest = self._data.cost_range, np.full(len(states), SETTLED)
        finish = (listing.kinds, stage, span.floor, span.floor_size, span.rounded_users)
        scanned = (states, orders, *listing.layout[2:])
        self._run(self._engine.list, *scanned, *finish, self._data.fixed, totals, coarsest)
        return coarsest

    def choose(self, states: States, orders: Integers, rules: Rules) -> Integers:
        choices = np.empty((len(states), CHOICE_COLUMNS), dtype=np.int64)
        self._run(self._engine.choose, states, orders, rules.fixed, rules.counts, choices)
        return choices

    def propose(self, states: States, draws: Integers, rules: Rules) -> Proposals:
        count, n1 = len(states), self._data.instance.n1
        found = Proposals(np.empty(count, np.int64), np.empty((count, n1), np.int32))
        self._run(self._engine.propose, states, *rules.pricing, draws, rules.fixed, *found)
        return found

    def assign(self, states: States, pricing: Pricing) -> Assignments:
        shape = (len(states), self._data.instance.m)
        found = Assignments(np.empty(shape, np.uint32), np.empty(shape, np.int64))
        self._run(self._engine.assign, states, *pricing, *found)
        return found

    def _price_rows(self, batch: Bits, pricing: Pricing) -> Floats:
        changes = np.empty((len(batch), self._data.instance.n1))
        self._run(
            self._engine.price_rows, batch.view(np.uint8), *pricing, self._data.fixed, changes
        )
        return changes

    def _take_steps(self, states: States, values: Floats, ledgers: Records, steps: Steps) -> None:
        nodes = (
            states,
            multipliers_per_user(self._data.instance.n2),
            values,
            ledgers.view(np.int64),
        )
        self._run(self._engine.relax, *nodes, steps.ascent.view(np.int64), *steps[1:])

    def _run(self, kernel: Callable[..., None], *arguments: object) -> None:
        kernel(*self._scan_prefix, *arguments)
        release_pages(self._costs)
