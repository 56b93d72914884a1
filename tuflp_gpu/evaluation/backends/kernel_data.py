"""What the kernels read beside the sorted routes, and how long those are kept."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.evaluation.backends.protocol import ANY_WAY, BAND_TILES, DIRECT, tile_users
from tuflp_gpu.instance import Instance, SiteCount, first_leg
from tuflp_gpu.legs.first_leg import MATRIX, SPARSE, Packed
from tuflp_gpu.model.costs import costs_of, fixed_costs
from tuflp_gpu.model.solution import Bits, exact_sum
from tuflp_gpu.sorted_routes import ENTRY_BYTES, MAX_PREFIX
from tuflp_gpu.support import memory
from tuflp_gpu.support.arrays import Floats

# Where there is no matrix to size the prefixes by: the entries of each, or bytes of all if more.
_UNSTORED_ENTRIES, _UNSTORED_BYTES = 96, 512 << 20
# A larger copy of the costs by column is not made: columns are then gathered as they are needed.
_MOST_COPY_BYTES = 256 << 20
# Few walks pass so many times the sites that there are for each open one.
_DEPTH_A_SITE, _SPARE_DEPTH, _SAMPLED_USERS = 7, 16, 300
# A longer prefix takes more time to sort than the few steps on all users that would walk it.
_LONG_PREFIX = 340


class Trunk(NamedTuple):
    """The second legs; all empty for a dense instance."""

    costs: Floats
    ascending: Floats
    order: NDArray[np.int32]
    lowest: Floats


class CostRange(NamedTuple):
    floor: float  # the service cost with every site open
    floor_size: float  # the same, of absolute values
    reach: float  # no feasible solution's service cost is further above the floor
    rounded_users: float  # how many prices lose something by being rounded down, at most
    least_total: float  # no solution costs less
    forbidden: bool

    @property
    def ceiling(self) -> float:
        return self.floor + self.reach


class KernelData:
    """An instance with the small derived arrays that all backends share.

    ``longest_prefix`` changes speed and memory, never a result: a walk that runs past its prefix
    is finished from the costs. Nor does ``way``, with which tests force one of the ways.
    """

    def __init__(
        self, instance: Instance, longest_prefix: int = MAX_PREFIX, way: int = ANY_WAY
    ) -> None:
        self.instance, self.way = instance, way
        self.legs = costs_of(instance).has_legs
        self.fixed = fixed_costs(instance)
        self.longest_prefix = longest_prefix
        self.held_level2: Bits | None = None

    @classmethod
    def for_count(cls, instance: Instance, sites1: SiteCount | None) -> KernelData:
        """On one level, the fewest sites that will be open say how deep walks go."""
        if instance.n2 > 1 or not (sites1 and sites1[0]):
            return cls(instance)
        return cls(
            instance, min(MAX_PREFIX, _SPARE_DEPTH + _DEPTH_A_SITE * instance.n1 // sites1[0])
        )

    def is_too_shallow_for(self, depth: int | None) -> bool:
        """Whether walks are too deep to repay a prefix, with so many sites for each open one."""
        return depth is not None and 2 * depth > min(self.wanted_prefix(by_site=True), _LONG_PREFIX)

    def unsorted(self) -> KernelData:
        """The same with no prefix, which then costs no time to sort."""
        other = copy.copy(self)
        other.longest_prefix = 0
        return other

    def with_level2_held(self, bits: Bits) -> KernelData:
        """For solutions that have the level 2 of this one. A site's cheapest route is then its own,
        so a walk meets only the sites that matter."""
        instance, (open1, open2) = self.instance, np.split(bits, [self.instance.n1])
        assert instance.cost2 is not None
        supply, depths = instance.cost2[:, open2].min(axis=1), []
        for user in np.linspace(0, instance.m - 1, _SAMPLED_USERS).astype(np.intp)[:, None]:
            costs = first_leg(instance).rows(user)[0] + supply
            depths.append(np.count_nonzero(costs < np.sort(costs[open1])[:2].max()))
        depth = _SPARE_DEPTH + int(np.quantile(depths, 0.99))
        held = KernelData(instance, min(self.longest_prefix, depth))
        held.held_level2, held.floors = open2, self.floors
        return held

    @cached_property
    def floors(self) -> Floats:
        return costs_of(self.instance).cheapest()

    @cached_property
    def cost_range(self) -> CostRange:
        instance, (dearest, forbidden) = self.instance, costs_of(self.instance).dearest()
        with np.errstate(invalid="ignore", over="ignore"):
            lowest = instance.demand * self.floors
            reach = 1.001 * float((instance.demand * (dearest - self.floors)).sum())
            floor, size = exact_sum(lowest), float(np.abs(lowest).sum())
            fixed = np.minimum(self.fixed, 0).sum() + sum(
                max(0, level.min()) for level in (instance.fixed1, instance.fixed2)
            )
            return CostRange(floor, size, reach, instance.m * bool(reach), floor + fixed, forbidden)

    @cached_property
    def trunk(self) -> Trunk:
        costs = self.instance.cost2
        if costs is None:
            return Trunk(np.empty(0), np.empty(0), np.empty(0, dtype=np.int32), np.empty(0))
        memory.check_fits(20 * costs.size, "sorting the second legs")
        if self.held_level2 is not None:
            costs = np.where(self.held_level2, costs, np.inf)
        order = np.argsort(costs, axis=1, kind="stable")
        ascending = np.take_along_axis(costs, order, axis=1)
        return Trunk(costs, ascending, order.astype(np.int32), ascending[:, 0].copy())

    @cached_property
    def packed(self) -> Packed:
        if not self.legs:
            return Packed(MATRIX, self.instance.n1, costs_of(self.instance).stored)
        return first_leg(self.instance).packed(self.trunk.lowest)

    def wanted_prefix(self, by_site: bool) -> int:
        """Entries a user: of routes, or for a scan of legs, of level-1 sites."""
        instance = self.instance
        entries = self.packed.widest * (1 if by_site else instance.n2)
        # Walks of good solutions are a few times the square root of the entries deep. The routes
        # of legs come in runs through one level-1 site, which makes their walks deeper.
        depth = 64 + math.isqrt(entries) * (16 if self.legs and not by_site else 7)
        stored = costs_of(instance).stored.nbytes
        if self.packed.shape == SPARSE and by_site:  # a few long lists need no room
            depth = min(depth, 8 + 2 * len(self.packed.sites) // instance.m)
        unstored = max(_UNSTORED_BYTES, _UNSTORED_ENTRIES * ENTRY_BYTES * instance.m)
        budget = max(128 << 20, stored // 2) if stored else unstored
        return min(entries, depth, self.longest_prefix, budget // (ENTRY_BYTES * instance.m))

    def host_prefix(self, by_site: bool) -> int:
        """As wanted, but within half of the free memory."""
        row_bytes = ENTRY_BYTES * self.instance.m
        wanted = self.wanted_prefix(by_site)
        if wanted * row_bytes < memory.CHUNK:
            return wanted
        return min(wanted, memory.available() // (2 * row_bytes))

    def wanted_column_copy(self) -> int:
        """The numbers in a copy of the costs by column, or 0 if that would be too large."""
        m, band_users = self.instance.m, BAND_TILES * tile_users(self.instance.m)
        size = memory.ceil_div(m, band_users) * band_users * (costs_of(self.instance).row_size + 1)
        return size if 8 * size <= _MOST_COPY_BYTES else 0


class SortWhenWorthIt:
    """Counts evaluated solutions: a few are cheaper to evaluate directly than to sort for."""

    ROWS = 32

    def __init__(self, way: int) -> None:
        self._way, self._rows = way, 0

    def __call__(self, rows: int) -> bool:
        self._rows += rows
        return self._rows >= self.ROWS if self._way == ANY_WAY else self._way != DIRECT
