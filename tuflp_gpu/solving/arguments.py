"""The arguments of ``solve``, checked once and sorted into small groups."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import CountLike, Instance, check_instance, site_count, with_counts
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.model.loads import with_loads_active
from tuflp_gpu.model.presentation import Baseline
from tuflp_gpu.model.solution import as_solution, site_indices, site_name
from tuflp_gpu.result import Result
from tuflp_gpu.solving.run import Callback, Limits
from tuflp_gpu.solving.settings import Settings
from tuflp_gpu.support import memory, threads
from tuflp_gpu.support.arrays import Indices
from tuflp_gpu.support.checks import check_choice, check_count, check_number

MODES = ("split", "single")  # of keeping to capacities
# No limit on how many sites are open. A count of None would keep the limit that the instance has.
ANY_COUNT = (None, None)


class Counts(NamedTuple):
    """How many sites of each level may be open. None leaves it to the instance."""

    sites1: CountLike = None
    sites2: CountLike = None

    def with_level(self, level: int, count: CountLike) -> Counts:
        return Counts(count, self.sites2) if level == 1 else Counts(self.sites1, count)


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be solved.

    Attributes
    ----------
    status
        For each site: 1 if it is kept open, -1 if it is kept closed, and else 0.
    counts
        As the caller gave them. A sweep fills in one level's for each of its solves.
    capacities, unserved
        One of ``MODES``, and the cost of a unit of unserved demand; each None if not asked for.
    """

    instance: Instance
    status: Indices
    counts: Counts
    capacities: str | None = None
    unserved: float | None = None

    def constraints(self, counts: Counts, settings: Settings) -> Constraints:
        """Raises if the counts cannot be kept to: at all, or by the method in the settings."""
        instance = self.instance
        if counts.sites1 is not None or counts.sites2 is not None:
            instance = with_counts(instance, *counts)
        constraints = Constraints(instance, self.status)
        if constraints.counted and settings.base_method:
            raise InputError(
                "the base method cannot keep to a count of sites, as each of its moves changes "
                "both levels' counts; use the default method"
            )
        return constraints


@dataclass(frozen=True)
class Strategy:
    """How to search, and how much to prove."""

    settings: Settings
    seed: int
    exact: bool
    bounded: bool  # always so if it is exact


@dataclass(frozen=True, eq=False)
class Resources:
    """Where a solve runs, and how much of the machine it may use."""

    client: object
    devices: str | Sequence[int] | None
    memory_limit: int | str | None
    threads: int | None

    @property
    def on_cluster(self) -> bool:
        return self.client is not None or self.devices is not None

    @contextmanager
    def limited(self) -> Iterator[None]:
        """Within the block, the limits on memory and threads hold."""
        with memory.limited_to(self.memory_limit), threads.limited_to(self.threads):
            yield


@dataclass(frozen=True, eq=False)
class Attempt:
    """What belongs to one solve alone, where a sweep makes several."""

    start: ArrayLike | Result | Baseline | None
    callback: Callback | None
    started: float | None = None  # a reading of time.monotonic()

    def clock_start(self) -> float:
        """When the time limit began to count: now, unless that was earlier."""
        return time.monotonic() if self.started is None else self.started

    def checked_start(self, instance: Instance) -> Baseline | None:
        """The start, with its routes if they are not simply each user's best."""
        start = self.start
        if start is None:
            return None
        if isinstance(start, Result):
            start = Baseline(start.solution, start.shipments)
        bits, routes = start if isinstance(start, Baseline) else (start, None)
        return Baseline(as_solution(instance, bits, "start"), routes)


class Arguments(NamedTuple):
    problem: Problem
    limits: Limits
    strategy: Strategy
    resources: Resources
    attempt: Attempt


def check_arguments(given: Mapping[str, Any]) -> Arguments:
    """``given`` has every parameter of ``solve``, by name.

    This starts the clock, so that a time limit counts what is built before the search. Whether
    the counts and the start suit the instance is checked by each solve, as a sweep changes them.
    """
    started = time.monotonic() if given["started"] is None else given["started"]
    instance = _instance_with_loads(given)
    limits = _limits(given)
    strategy = _strategy(given)
    resources = _resources(given)
    problem = _problem(instance, given)
    attempt = Attempt(given["start"], given["callback"], started)
    return Arguments(problem, limits, strategy, resources, attempt)


def _instance_with_loads(given: Mapping[str, Any]) -> Instance:
    """A benchmark file's demands and capacities count once they are asked for."""
    instance: Instance = given["instance"]
    check_instance(instance)
    if given["capacities"] is None and given["unserved"] is None:
        return instance
    return with_loads_active(instance, bool(given["capacities"]))


def _limits(given: Mapping[str, Any]) -> Limits:
    return Limits(
        seconds=check_number("the time limit", given["time_limit"], least=0),
        iterations=check_count("iterations", given["iterations"], least=0),
        target=check_number("target", given["target"]),
        gap=check_number("gap", given["gap"], least=0),
    )


def _strategy(given: Mapping[str, Any]) -> Strategy:
    settings = Settings(**{field.name: given[field.name] for field in fields(Settings)})
    bounded = given["bound"] or given["exact"]
    if given["gap"] is not None and not bounded:
        raise InputError("a gap to stop at needs the bound, which was switched off")
    seed = check_count("seed", given["seed"], least=0) or 0
    return Strategy(settings, seed, given["exact"], bounded)


def _resources(given: Mapping[str, Any]) -> Resources:
    is_placed = given["client"] is not None or given["device"] is not None
    if given["devices"] is not None and (is_placed or given["backend"] in ("cpu", "numpy")):
        raise InputError(
            "devices starts GPU workers, so it excludes a scheduler, a device and a CPU backend"
        )
    return Resources(given["client"], given["devices"], given["memory_limit"], given["threads"])


def _problem(instance: Instance, given: Mapping[str, Any]) -> Problem:
    status = _site_status(instance, given)
    counts = Counts(given["sites1"], given["sites2"])
    # Only level 1's count is needed before the first solve: it says how much to sort.
    site_count("sites1", counts.sites1)
    unserved = check_number("the cost of unserved demand", given["unserved"], least=0)
    if unserved == math.inf:
        raise InputError("the cost of unserved demand must be finite")
    mode = given["capacities"]
    if mode is not None:
        mode = check_choice("capacities", str(mode), MODES)
    return Problem(instance, status, counts, mode, unserved)


def _site_status(instance: Instance, given: Mapping[str, Any]) -> Indices:
    """The instance's own status, overridden by the sites to keep open or closed."""

    def on_both_levels(kind: str) -> Indices:
        by_level = [site_indices(instance, level, given[f"{kind}{level}"]) for level in (1, 2)]
        return np.concatenate(by_level)

    to_open = on_both_levels("open")
    to_close = on_both_levels("close")
    if both := set(to_open.tolist()) & set(to_close.tolist()):
        raise InputError(f"{site_name(instance, min(both))} is to be kept both open and closed")
    status = instance.status.astype(np.intp)
    status[to_open] = 1
    status[to_close] = -1
    return status
