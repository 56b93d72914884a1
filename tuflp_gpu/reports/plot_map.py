"""The network on a map."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.transforms import Bbox

from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.shipments import UNSERVED
from tuflp_gpu.model.solution import locate, site_long_name
from tuflp_gpu.reports.maps import coasts, marks
from tuflp_gpu.result import Result
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.logging import printable, shortened

# Past these counts, lines and names hide more than they show.
_MOST_USER_LINES, _MOST_NAMES, _MOST_CLOSED = 5000, 60, 150
_MOST_DOTS = 200_000
_NAME_OFFSETS = (
    *((9, 4, "left"), (-9, 4, "right"), (9, -11, "left"), (-9, -11, "right")),
    *((0, 11, "center"), (0, -17, "center")),
)


def height_share(breakdown: Breakdown) -> float:
    """The map's height as a share of its width."""
    corners, aspect = marks.extent(breakdown)
    width, height = np.ptp(corners, axis=0)
    return aspect * height / width if width else 1.0


def draw(result: Result, breakdown: Breakdown, ax: Axes) -> None:
    instance, (_, at1, at2), count = result.instance, breakdown.positions, max(1, len(result.open1))
    colours, own = marks.site_colours(breakdown), marks.user_marks(breakdown, _MOST_DOTS)
    (corners, aspect), m = marks.extent(breakdown), max(1, len(own.sites))
    if breakdown.geographic:
        _draw_coasts(coasts.around(corners), ax)
    if m <= _MOST_USER_LINES:
        drawn = (own.sites != UNSERVED) & (own.amounts > 0)
        lines, whose = marks.segments(
            own.points[drawn], at1[own.sites[drawn]], breakdown.geographic
        )
        width = min(1, max(0.5, 10 / m**0.5))
        ax.add_collection(
            LineCollection(
                list(lines), colors=colours[own.sites[drawn][whose]].tolist(), lw=width, alpha=0.5
            )
        )
    largest, fills = (
        min(11, max(3.0, 45 / m**0.25)),
        np.where(own.amounts > 0, colours[own.sites], marks.IDLE),
    )
    _scatter(
        ax,
        own.points,
        s=own.sizes(largest, largest / 4) ** 2,
        c=fills.tolist(),
        lw=0,
        alpha=0.7,
        rasterized=m > 5000,
    )
    ax.scatter([], [], s=24, c="grey", lw=0, label="user, by demand")
    if breakdown.unserved.any():
        ax.scatter([], [], s=24, c=marks.ALARM, lw=0, label="unserved")
    # The more sites there are, the lighter each is drawn.
    weight = min(1, max(0.25, (20 / count) ** 0.5))
    ends = np.array([flow[:2] for flow in breakdown.flows if flow.amount], np.intp).reshape(-1, 2)
    lines, _ = marks.segments(at2[ends[:, 0]], at1[ends[:, 1]], breakdown.geographic)
    look: dict[str, Any] = {"lw": 1.5 * weight, "alpha": 0.2 + 0.6 * weight, "zorder": 3}
    ax.add_collection(LineCollection(list(lines), colors="black", **look))

    for level, points, chosen in ((1, at1, result.open1), (2, at2, result.open2)):
        if not np.isfinite(points).any():
            continue
        kind = f"level {level}" if len(instance.levels) > 1 else "site"
        look = {"marker": "s^"[level - 1], "edgecolors": ("black", "white")[level - 1]}
        fill, size = (
            (colours[chosen].tolist(), 90 * weight) if level == 1 else ("black", 80 + 120 * weight)
        )
        _scatter(ax, points[chosen], s=size, c=fill, lw=weight, zorder=3 + level, **look)
        ax.scatter([], [], s=70 * level, c=("grey", "k")[level - 1], label=f"{kind}, open", **look)
        if 0 < len(closed := np.delete(points, chosen, axis=0)) <= _MOST_CLOSED:
            look |= {"facecolors": "none", "edgecolors": "0.55", "linewidths": 0.8}
            _scatter(ax, closed, s=28, label=f"{kind}, closed", **look)
    if breakdown.overloaded.any():
        look = {"facecolors": "none", "edgecolors": "red", "lw": 0.8 + weight, "zorder": 5}
        over = np.vstack([at1, at2])[breakdown.overloaded]
        _scatter(ax, over, s=400 * weight, label="over capacity", **look)

    ax.set_aspect(aspect, adjustable="datalim")
    ax.margins(0.03)
    ax.set_xlabel("longitude" if breakdown.geographic else "x")
    ax.set_ylabel("latitude" if breakdown.geographic else "y")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=7, frameon=False)


def name_sites(breakdown: Breakdown, ax: Axes) -> None:
    """Each name goes on the first side where it covers no name or site, or else is left out."""
    instance, sites = breakdown.instance, breakdown.open_sites
    assert instance.labels and instance.labels.positions
    points = np.vstack(instance.labels.positions[1:])
    sites = sites[np.isfinite(points[sites]).all(axis=1)]
    groups = (
        sites[sites >= instance.n1],
        sites[breakdown.overloaded[sites]],
        sites[sites < instance.n1],
    )
    named = np.concatenate([own for own in groups if len(own) <= _MOST_NAMES] or [sites[:0]])
    placed = [Bbox([point - 7, point + 7]) for point in ax.transData.transform(points[named])]
    for site in dict.fromkeys(named.tolist()):
        name = site_long_name(instance, site) or str(locate(instance, site)[1])
        for across, up, side in _NAME_OFFSETS:
            text = ax.annotate(
                shortened(printable(name), 24),
                points[site],
                (across, up),
                textcoords="offset points",
                ha=side,
                fontsize=9,
                fontweight="bold" if site >= instance.n1 else "normal",
                color="darkred" if breakdown.overloaded[site] else "black",
                bbox={"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.8},
                zorder=6,
                in_layout=False,
            )
            if not (box := text.get_window_extent()).count_overlaps(placed):
                placed.append(box)
                break
            text.remove()


def _scatter(ax: Axes, points: Floats, **look: Any) -> None:
    ax.scatter(points[:, 0], points[:, 1], **look)


def _draw_coasts(found: coasts.Coasts, ax: Axes) -> None:
    look: dict[str, Any] = {"edgecolors": coasts.BORDER, "lw": 0.5, "zorder": 0}
    ax.set_facecolor(coasts.WATER if found.land else "white")
    ax.add_collection(PolyCollection(found.land, facecolors=coasts.LAND, **look), autolim=False)
    ax.add_collection(PolyCollection(found.lakes, facecolors=coasts.WATER, **look), autolim=False)
    ax.add_collection(LineCollection(found.borders, **look), autolim=False)
