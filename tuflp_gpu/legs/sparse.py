"""A first leg that lists its lanes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.errors import InputError
from tuflp_gpu.legs.first_leg import SPARSE, Cheapest, FirstLeg, Lanes, Packed, mean_weights
from tuflp_gpu.support.arrays import Floats, Indices, freeze, is_whole, spans
from tuflp_gpu.support.memory import CHUNK, slices


@dataclass(frozen=True, eq=False)
class SparseLanes(FirstLeg):
    """Compressed rows: a user's lanes are ``starts[user]`` onwards, by ascending site."""

    n1: int
    starts: NDArray[np.int64]
    sites: NDArray[np.int32]
    costs: Floats  # finite

    @classmethod
    def listed(cls, shape: tuple[int, int], users: Any, sites: Any, costs: Floats) -> SparseLanes:
        """From lanes in any order. Of several between the same two ends, the cheapest counts."""
        slots = users.astype(np.int64) * shape[1] + sites
        if not (allowed := costs < np.inf).all():
            slots, costs = slots[allowed], costs[allowed]
        if not (slots[1:] > slots[:-1]).all():
            order = np.argsort(slots)
            firsts = np.flatnonzero(np.diff(slots := slots[order], prepend=-1))
            slots, costs = slots[firsts], np.minimum.reduceat(costs[order], firsts)
        starts = np.searchsorted(slots, np.arange(shape[0] + 1) * shape[1])
        own = (starts, (slots % shape[1]).astype(np.int32), np.array(costs, dtype=np.float64))
        return cls(shape[1], *map(freeze, own))

    @classmethod
    def joined(cls, shape: tuple[int, int], parts: Sequence[Lanes]) -> SparseLanes:
        """From finite lanes among which each user's sites ascend. That takes no sort."""
        counts = np.zeros(shape[0], dtype=np.int64)
        for part in parts:
            users, _, lengths = _runs(part.users)
            counts[users] += lengths
        starts = np.append(0, np.cumsum(counts))
        sites, costs = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
        ends = starts[:-1].copy()  # of what each user has so far
        for part in parts:
            users, firsts, lengths = _runs(part.users)
            places = np.repeat(ends[users] - firsts, lengths) + np.arange(len(part.users))
            sites[places], costs[places] = part.sites, part.costs
            ends[users] += lengths
        return cls(shape[1], freeze(starts), freeze(sites), freeze(costs))

    @classmethod
    def from_scipy(cls, name: str, array: Any) -> SparseLanes:
        """No entry is no lane, and a stored 0 is a free one."""
        if array.ndim != 2 or array.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers on two axes")
        if array.format in ("dia", "bsr"):  # these pad with zeros, which would be free lanes
            raise InputError(
                f"{name} has the format {array.format}, which cannot tell a free lane from none; "
                "use csr, csc or coo"
            )
        entries = array.tocoo()
        return cls.checked(name, array.shape, entries.row, entries.col, entries.data)

    @classmethod
    def checked(
        cls, name: str, shape: tuple[int, int], users: Any, sites: Any, costs: Any
    ) -> SparseLanes:
        costs = costs.astype(np.float64, copy=False)
        for k in np.flatnonzero(~(costs > -np.inf))[:1]:
            place = f"{name}[{users[k]}, {sites[k]}]"
            raise InputError(f"{place} is {costs[k]}; NaN and -inf are not allowed")
        lanes = cls.listed(shape, users, sites, costs)
        if len(lanes.costs) < len(costs):
            slots = np.sort(users.astype(np.int64) * lanes.n1 + sites)
            for slot in slots[1:][slots[1:] == slots[:-1]][:1].tolist():
                raise InputError(
                    f"{name}[{slot // lanes.n1}, {slot % lanes.n1}] is stored more than once; keep "
                    "one entry, or call sum_duplicates() if the lane costs their sum"
                )
        return lanes

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.n1

    @property
    def users(self) -> Indices:
        """Each lane's user."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.starts))

    @property
    def lanes(self) -> int:
        return len(self.costs)

    def at(self, users: Any, sites: Any) -> Floats:
        users, sites = np.broadcast_arrays(users, sites)
        if not len(self.costs):
            return np.full(users.shape, np.inf)
        # Bisects all rows at once, for the last lane whose site is not past the one wanted.
        found, ends, last = self.starts[users], self.starts[users + 1], len(self.costs) - 1
        for bit in reversed(range(int((ends - found).max(initial=0)).bit_length())):
            trial = found + (1 << bit)
            further = (trial < ends) & (self.sites[np.minimum(trial, last)] <= sites)
            found = np.where(further, trial, found)
        there = (found < ends) & (self.sites[found := np.minimum(found, last)] == sites)
        return np.where(there, self.costs[found], np.inf)

    def rows(self, users: slice | Indices) -> Floats:
        owners, lanes = spans(begins := self.starts[:-1][users], self.starts[1:][users])
        rows = np.full((len(begins), self.n1), np.inf)
        rows[owners, self.sites[lanes]] = self.costs[lanes]
        return rows

    def cheapest(self, offsets: Floats) -> Cheapest:
        m = self.shape[0]
        found = Cheapest(np.zeros(m, dtype=np.intp), np.full(m, np.inf))
        served = np.flatnonzero(counts := np.diff(self.starts))
        for some in slices(len(served), CHUNK * m // max(1, len(self.costs))):
            users = served[some]
            lanes = slice(self.starts[users[0]], self.starts[users[-1] + 1])
            sites, firsts = self.sites[lanes], self.starts[users] - lanes.start
            with np.errstate(over="ignore"):
                costs = self.costs[lanes] + offsets[sites]
            found.costs[users] = least = np.minimum.reduceat(costs, firsts)
            ties = np.where(costs == np.repeat(least, counts[users]), sites, self.n1)
            found.sites[users] = np.minimum.reduceat(ties, firsts)
        return found

    def dearest(self) -> tuple[Floats, bool]:
        dearest, served = np.full(self.shape[0], -np.inf), np.flatnonzero(np.diff(self.starts))
        dearest[served] = np.maximum.reduceat(self.costs, self.starts[served])
        return dearest, len(self.costs) < self.shape[0] * self.n1

    def near(self, users: Indices, most: float) -> tuple[Indices, Floats]:
        lanes = spans(self.starts[users], self.starts[users + 1])[1]
        lanes = lanes[self.costs[lanes] < most]
        sites, owners = np.unique(self.sites[lanes], return_inverse=True)
        np.minimum.at(least := np.full(len(sites), np.inf), owners, self.costs[lanes])
        return sites.astype(np.intp), least

    def lanes_below(self, limits: Floats, offsets: Floats) -> Iterator[Lanes]:
        m = self.shape[0]
        for some in slices(m, CHUNK * m // max(1, self.lanes)):
            owners, lanes = spans(self.starts[:-1][some], self.starts[1:][some])
            users, sites, costs = some.start + owners, self.sites[lanes], self.costs[lanes]
            with np.errstate(over="ignore"):
                below = costs + offsets[sites] < limits[users]
            yield Lanes(users[below], sites[below].astype(np.intp), costs[below])

    def is_whole(self) -> bool:
        return is_whole(self.costs)

    def plus(self, handling: Floats) -> FirstLeg:
        return self.listed(self.shape, self.users, self.sites, self.costs + handling[self.sites])

    def of_users(self, users: Indices) -> FirstLeg:
        owners, lanes = spans(self.starts[users], self.starts[users + 1])
        return self.listed((len(users), self.n1), owners, self.sites[lanes], self.costs[lanes])

    def of_sites(self, sites: Indices) -> FirstLeg:
        numbers = np.full(self.n1, -1)
        numbers[sites] = np.arange(len(sites))
        kept = (own := numbers[self.sites]) >= 0
        return self.listed(
            (self.shape[0], len(sites)), self.users[kept], own[kept], self.costs[kept]
        )

    def merged(self, demand: Floats, zones: int) -> tuple[Indices, FirstLeg]:
        """A zone has the lanes that most of its demand has, at their mean cost."""
        from scipy.sparse import csr_array

        owners, weights = self._alike(zones), mean_weights(demand)
        shares = weights / np.bincount(owners, weights)[owners]
        members = csr_array((shares, (owners, np.arange(len(owners)))))
        # One product sums each lane's share and its cost, and drops none that costs 0.
        lanes = csr_array((1 + 1j * self.costs, self.sites, self.starts), shape=self.shape)
        sums = (members @ lanes).sorted_indices().tocoo()
        having = sums.data.real
        means = np.where(having >= 0.5 - 1e-9, sums.data.imag / having, np.inf)
        return owners, self.listed(sums.shape, sums.row, sums.col, means)

    def packed(self, lowest: Floats) -> Packed:
        return Packed(SPARSE, int(np.diff(self.starts).max()), self.costs, self.starts, self.sites)


def _runs(users: Indices) -> tuple[Indices, Indices, Indices]:
    """Each user whose lanes stand here, where they begin, and how many they are."""
    firsts = np.flatnonzero(np.diff(users, prepend=-1))
    return users[firsts], firsts, np.diff(firsts, append=len(users))
