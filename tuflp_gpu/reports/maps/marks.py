"""The users of a map, merged where they are many, and the colours of their sites."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.shipments import UNSERVED
from tuflp_gpu.support.arrays import Floats, Indices

# Red is kept for overloads and unserved demand.
_PALETTE = ("#2b6cb0", "#e08a1e", "#2f9e5b", "#8c5fc0", "#17a2b8", "#d766a8", "#8a9a1b", "#8d5a3b")
ALARM, IDLE = "#d1242f", "#9aa0a6"


class Marks(NamedTuple):
    """One for each user and level-1 site that serves it, or UNSERVED; or for several such users."""

    points: Floats
    sites: Indices
    amounts: Floats
    users: Indices  # the largest of them
    counts: Indices

    def sizes(self, largest: float, least: float) -> Floats:
        """Diameters, so that areas follow demand. A few giants do not shrink the rest."""
        top = np.quantile(self.amounts, 0.995) if len(self.amounts) else 0
        return np.asarray(
            np.clip(largest * np.sqrt(self.amounts / (top or 1)), least, 1.6 * largest)
        )


def user_marks(breakdown: Breakdown, most: int) -> Marks:
    """The largest come first, so that the small ones are drawn on top."""
    users, sites, shares = breakdown.routes.lanes(breakdown.instance.n1)
    left = np.flatnonzero(missing := breakdown.routes.missing(breakdown.instance.m))
    users, sites = np.append(users, left), np.append(sites, np.full(len(left), UNSERVED))
    amounts, points = (
        np.append(shares, missing[left]) * breakdown.demand[users],
        breakdown.positions[0][users],
    )
    order = np.flatnonzero(np.isfinite(points).all(axis=1))
    order = order[np.argsort(-amounts[order], kind="stable")]
    marks = Marks(
        points[order], sites[order], amounts[order], users[order], np.ones(len(order), np.intp)
    )
    cells = 4 * math.isqrt(most)
    while len(marks.sites) > most and cells:
        marks, cells = _merged(marks, cells), cells * 2 // 3
    return marks


def _merged(marks: Marks, cells: int) -> Marks:
    """Those of one site in one square of a grid."""
    places = marks.points - marks.points.min(axis=0)
    column, row = (places * (cells - 1) / (places.max() or 1)).astype(np.int64).T
    _, first, owners = np.unique(
        (marks.sites * cells + column) * cells + row, return_index=True, return_inverse=True
    )
    weights = marks.amounts + 1e-9 * (marks.amounts.mean() or 1)
    points = np.column_stack(
        [
            np.bincount(owners, own * weights) / np.bincount(owners, weights)
            for own in marks.points.T
        ]
    )
    amounts, counts = (
        np.bincount(owners, marks.amounts),
        np.bincount(owners, marks.counts).astype(np.intp),
    )
    order = np.argsort(-amounts, kind="stable")
    return Marks(
        points[order],
        marks.sites[first][order],
        amounts[order].astype(np.float64),
        marks.users[first][order],
        counts[order],
    )


def site_colours(breakdown: Breakdown) -> np.typing.NDArray[np.str_]:
    """By level-1 site, and last for UNSERVED. Each takes the colour whose nearest holder is
    furthest away."""
    sites = np.flatnonzero(breakdown.bits[: breakdown.instance.n1])
    points, colours = (
        np.nan_to_num(breakdown.positions[1][sites]),
        np.full(breakdown.instance.n1 + 1, ALARM),
    )
    nearest = np.full((len(_PALETTE), len(points)), np.inf)
    for index, point in enumerate(points):
        colours[sites[index]] = _PALETTE[own := int(nearest[:, index].argmax())]
        nearest[own, index:] = np.minimum(
            nearest[own, index:], np.hypot(*(points[index:] - point).T)
        )
    return colours


def segments(starts: Floats, ends: Floats, geographic: bool) -> tuple[Floats, Indices]:
    """``(lines, 2, 2)``, and which pair each is for. One across the date line is cut in two."""
    lines, far = np.stack([starts, ends], axis=1), np.abs(ends - starts)[:, 0] > 180
    across = np.flatnonzero(
        far & geographic & (np.abs([starts[:, 0], ends[:, 0]]) <= 180).all(axis=0)
    )
    here, there = starts[across], ends[across]
    ways = 180 - np.abs([here[:, 0], there[:, 0]]) + 1e-9
    latitude = here[:, 1] + (there[:, 1] - here[:, 1]) * ways[0] / ways.sum(axis=0)
    edges = [np.column_stack([180 * np.sign(own[:, 0]), latitude]) for own in (here, there)]
    lines[across, 1] = edges[0]
    return np.vstack([lines, np.stack([edges[1], there], axis=1)]), np.append(
        np.arange(len(starts)), across
    )


def extent(breakdown: Breakdown) -> tuple[Floats, float]:
    """The lowest and the highest corner, and the height of a unit of y in units of x."""
    points = np.vstack(breakdown.positions)
    points = points[np.isfinite(points).all(axis=1)]
    corners = np.array([points.min(axis=0), points.max(axis=0)])
    middle = math.radians(corners[:, 1].mean()) * breakdown.geographic
    return corners, 1 / max(0.1, math.cos(middle))
