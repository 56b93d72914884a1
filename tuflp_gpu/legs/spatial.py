"""The first leg of a ``Distances``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tuflp_gpu.legs import geometry
from tuflp_gpu.legs.distances import ROUNDINGS, Distances
from tuflp_gpu.legs.filtering import cheapest_by_filtering
from tuflp_gpu.legs.first_leg import (
    PLANE,
    SPHERE,
    Cheapest,
    FirstLeg,
    Lanes,
    Packed,
    lanes_among,
    mean_weights,
)
from tuflp_gpu.legs.tree import Tree
from tuflp_gpu.support import threads
from tuflp_gpu.support.arrays import Floats, Indices, freeze, is_whole
from tuflp_gpu.support.logging import PLACING, report_task
from tuflp_gpu.support.memory import CHUNK, slices

# Up to these, looking at every lane is quicker than building a tree.
_FEW_LANES, _FEW_SITES = 1 << 22, 8
_MERGING_ROUNDS = 2
_USERS_TOGETHER = 64  # neighbours, who have about the same sites near them


@dataclass(frozen=True, eq=False)
class SpatialLeg(FirstLeg):
    distances: Distances
    handling: Floats  # of each site

    @classmethod
    def of(cls, distances: Distances) -> SpatialLeg:
        return cls(distances, freeze(np.zeros(len(distances.sites))))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.distances.users), len(self.distances.sites)

    @property
    def has_gaps(self) -> bool:
        return self.distances.longest is not None or bool((self.handling == np.inf).any())

    def at(self, users: Any, sites: Any) -> Floats:
        axes = zip(self._users, self._sites, strict=True)
        return self._priced([here[users] - there[sites] for here, there in axes], sites)

    def cheapest(self, offsets: Floats) -> Cheapest:
        sites = np.flatnonzero((offsets < np.inf) & (self.handling < np.inf))
        if len(sites) <= _FEW_SITES or self.shape[0] * len(sites) <= _FEW_LANES:
            return super().cheapest(offsets)
        return cheapest_by_filtering(
            self._user_tree,
            self._users,
            self._sites,
            self._distinct(sites, offsets),
            lambda differences, own, side: self._priced(differences, own, side) + offsets[own],
        )

    def dearest(self) -> tuple[Floats, bool]:
        if math.prod(self.shape) <= _FEW_LANES:
            return super().dearest()
        furthest = [
            np.maximum(here - there.min(), there.max() - here)
            for here, there in zip(self._users, self._sites, strict=True)
        ]
        lengths, longest = self._lengths(furthest, side=1), self._longest
        usable = self.handling < np.inf
        with np.errstate(over="ignore"):
            costs = np.minimum(lengths, longest) * self.distances.rate
        forbidden = bool(lengths.max() > longest or not usable.all())
        return costs + self.handling.max(where=usable, initial=-np.inf), forbidden

    def near(self, users: Indices, most: float) -> tuple[Indices, Floats]:
        points, own = self._users[:, users], self.distances
        lows, highs = points.min(axis=1), points.max(axis=1)
        affordable = (most - self._least_handling) / own.rate if own.rate else math.inf
        # Rounding takes less than 1 off a distance, and a chord is shorter than its arc.
        reach = max(0, min(affordable, self._longest)) + bool(own.rounding)
        reach /= geometry.EARTH_RADIUS_KM if own.geographic else 1
        radius = 1.001 * (reach + math.dist(lows, highs) / 2) + 1e-12 * np.abs(points).max()
        sites = np.sort(
            np.array(self._site_index.query_ball_point((lows + highs) / 2, radius), int)
        )
        there = self._sites[:, sites]
        gaps = np.maximum(np.maximum(lows[:, None] - there, there - highs[:, None]), 0)
        return sites, self._priced(list(gaps), sites, side=-1)

    def lanes_below(self, limits: Floats, offsets: Floats) -> Iterator[Lanes]:
        if self.lanes <= _FEW_LANES:
            yield from super().lanes_below(limits, offsets)
            return
        order, least_offset = self._user_tree.order, float(offsets.min())
        for together in slices(len(order), _USERS_TOGETHER):
            users = order[together]
            most = float(limits[users].max())
            room = most - least_offset + 1e-12 * (abs(most) + abs(least_offset))
            sites = self.near(users, room)[0] if least_offset < np.inf else order[:0]
            for some in slices(len(users), CHUNK // max(1, len(sites))):
                costs = self.at(users[some, None], sites)
                yield lanes_among(costs, users[some], sites, limits, offsets)

    def neighbours(self, sites: Indices, ranks: Indices) -> Indices:
        ranks = np.minimum(ranks, self.shape[1] - 1)
        found = self._site_index.query(self._sites[:, sites].T, 1 + ranks)[1]
        return np.asarray(found, dtype=np.intp)

    def is_whole(self) -> bool:
        own = self.distances
        if (own.rounding or own.rate == 0) and own.rate.is_integer() and is_whole(self.handling):
            return True
        return math.prod(self.shape) <= _FEW_LANES and super().is_whole()

    def plus(self, handling: Floats) -> FirstLeg:
        return replace(self, handling=freeze(self.handling + handling))

    def of_users(self, users: Indices) -> FirstLeg:
        return self._from(self.distances.users[users])

    def of_sites(self, sites: Indices) -> FirstLeg:
        own = Distances(**{**vars(self.distances), "sites": self.distances.sites[sites]})
        return SpatialLeg(own, freeze(self.handling[sites]))

    def merged(self, demand: Floats, zones: int) -> tuple[Indices, FirstLeg]:
        """Rounds of k-means, from seeds that are spread by the root of the demand."""
        from scipy.spatial import cKDTree

        order, weights, own = self._user_tree.order, mean_weights(demand), self.distances
        marks = np.cumsum(np.sqrt(weights[order]))
        seeds = order[np.searchsorted(marks, (np.arange(zones) + 0.5) / zones * marks[-1])]
        centres, owners = self._users[:, np.unique(seeds)], np.empty(len(order), dtype=np.intp)
        for turn in range(_MERGING_ROUNDS):
            index = cKDTree(centres.T)
            for some in slices(len(order), CHUNK):
                points = self._users[:, order[some]].T
                owners[order[some]] = index.query(points, workers=threads.allowed())[1]
                report_task(PLACING, (turn + some.stop / len(order)) / _MERGING_ROUNDS)
            owners = np.cumsum(np.bincount(owners) > 0)[owners] - 1
            sums = np.array([np.bincount(owners, weights * axis) for axis in self._users])
            centres = sums / np.bincount(owners, weights)
        if own.geographic:
            x, y, z = centres
            centres = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return owners, self._from(centres.T)

    def packed(self, lowest: Floats) -> Packed:
        own, tree, (m, n1), axes = self.distances, self._site_tree, self.shape, len(self._users)
        users, sites, nodes = np.zeros((m, 3)), np.zeros((n1, 4)), np.zeros((2 * tree.leaves, 8))
        users[:, :axes], sites[:, :axes], sites[:, 3] = self._users.T, self._sites.T, self.handling
        nodes[:, :axes], nodes[:, 3 : 3 + axes] = tree.lows.T, tree.highs.T
        nodes[:, 6], nodes[:, 7] = (tree.over_nodes(np.minimum, x) for x in (self.handling, lowest))
        nodes[0, :4] = own.rate, self._longest, (None, *ROUNDINGS).index(own.rounding), tree.depth
        return Packed(
            SPHERE if own.geographic else PLANE,
            n1,
            users,
            tree.starts.astype(np.int64),
            tree.order.astype(np.int32),
            np.append(nodes, sites),
        )

    @property
    def _longest(self) -> float:
        return math.inf if self.distances.longest is None else self.distances.longest

    @cached_property
    def _users(self) -> Floats:
        return geometry.in_space(self.distances.users, self.distances.geographic)

    @cached_property
    def _sites(self) -> Floats:
        return geometry.in_space(self.distances.sites, self.distances.geographic)

    @cached_property
    def _user_tree(self) -> Tree:
        return Tree(self._users)

    @cached_property
    def _site_tree(self) -> Tree:
        same = self.distances.sites is self.distances.users
        return self._user_tree if same else Tree(self._sites)

    @cached_property
    def _site_index(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self._sites.T)

    @cached_property
    def _least_handling(self) -> float:
        return float(self.handling.min())

    def _from(self, users: Floats) -> FirstLeg:
        other = SpatialLeg(Distances(**{**vars(self.distances), "users": users}), self.handling)
        vars(other)["_sites"] = self._sites  # the same, and slow to work out on the sphere
        return other

    def _lengths(self, differences: list[Floats], side: int) -> Floats:
        """``side`` is 0 for a lane, -1 for a bound below those to a box, and 1 for one above."""
        own = self.distances
        lengths = geometry.length(differences, own.geographic, side)
        if own.rounding:
            return np.floor(lengths + 0.5 if own.rounding == "nearest" else lengths)
        return lengths

    def _priced(self, differences: list[Floats], sites: Any, side: int = 0) -> Floats:
        lengths = self._lengths(differences, side)
        with np.errstate(over="ignore"):
            costs = lengths * self.distances.rate + self.handling[sites]
        if self.distances.longest is None:
            return np.asarray(costs)
        return np.where(lengths > self._longest, np.inf, costs)

    def _distinct(self, sites: Indices, offsets: Floats) -> Indices:
        """Of sites on one spot, only the cheapest: no box could tell the others from it."""
        points = self._sites[:, sites]
        spots = points[0] + 0.618 * points[1] + 0.271 * points[-1]
        order = np.lexsort((self.handling[sites] + offsets[sites], spots))
        again = (points[:, order[1:]] == points[:, order[:-1]]).all(axis=0)
        return np.delete(sites, order[1:][again])
