"""A result as a plot: the network where there are coordinates, and cost and bound over time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from matplotlib.transforms import Bbox

from tuflp_gpu.instance import Floats, Labels
from tuflp_gpu.result import Result
from tuflp_gpu.support.logging import printable

_PALETTE = np.array(mpl.color_sequences["tab10"])[[0, 1, 2, 3, 4, 5, 6, 8, 9]]
# Past these counts, lines and names hide more than they show.
_MOST_USER_LINES, _MOST_NAMES, _MOST_CLOSED = 1500, 60, 300
_NAME_OFFSETS = (
    *((9, 4, "left"), (-9, 4, "right"), (9, -11, "left"), (-9, -11, "right")),
    *((0, 11, "center"), (0, -17, "center")),
)


@contextmanager
def _figure(
    title: str, size: tuple[float, float], file: IO[bytes], format: str
) -> Iterator[Figure]:
    # Ids are text, never TeX or mathtext, whatever the user's matplotlibrc says.
    style = {"text.usetex": False, "text.parse_math": False, "svg.fonttype": "none"}
    with mpl.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, dpi=110, layout="constrained")
        figure.suptitle(title)
        yield figure
        figure.savefig(file, format=format)


def write_curve(table: dict[str, Any], levels: int, file: IO[bytes], format: str) -> None:
    """A sweep: the cost of each count, and its two parts."""
    rows, sites = table["rows"], "open sites" + f" on level {table['level']}" * (levels > 1)
    title = "No count has a solution"
    if table["cheapest"]:
        title = f"Cheapest with {table['cheapest']} {sites}: {_amount(table['objective'])}"
    counts = [row["count"] for row in rows]

    def series(key: str) -> Floats:
        return np.array([row[key] for row in rows], dtype=np.float64)

    with _figure(title, (9, 5.5), file, format) as figure:
        ax, costs, marker = figure.subplots(), series("objective"), "o" if len(rows) < 60 else ""
        ax.plot(counts, costs, marker=marker, lw=2, label="cost")
        if np.nan_to_num(series("fixed_cost")).any():
            for key in ("service_cost", "fixed_cost"):
                ax.plot(counts, series(key), marker=".", lw=1, ls="--", label=key.replace("_", " "))
        if any(row["status"] == "feasible" and row["gap"] for row in rows):
            ax.fill_between(
                counts, series("lower_bound"), costs, alpha=0.2, label="to the lower bound"
            )
        if table["cheapest"]:
            ax.plot(table["cheapest"], table["objective"], "*", ms=18, c="C3", label="cheapest")
        if unsolved := [row["count"] for row in rows if row["objective"] is None]:
            along = ax.get_xaxis_transform()
            ax.plot(unsolved, [0.03] * len(unsolved), "kx", transform=along, label="no solution")
        ax.xaxis.set_major_locator(MaxNLocator(nbins=20, integer=True, min_n_ticks=1))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
        ax.set(xlabel=sites, ylabel="cost")
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)


def write(result: Result, file: IO[bytes], format: str) -> None:
    labels = result.instance.labels
    mapped = labels is not None and labels.positions is not None
    with _figure(_title(result), (13, 7) if mapped else (8, 5), file, format) as figure:
        if labels and mapped:
            left, right = figure.subplots(1, 2, width_ratios=(2.1, 1))
            _draw_history(result, right)
            right.set_box_aspect(1)
            _draw_network(result, labels, left)
            figure.draw_without_rendering()
            _name_sites(result, labels, left)
        else:
            _draw_history(result, figure.subplots())


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.6g}"


def _title(result: Result) -> str:
    quality = "" if result.gap is None else f", gap {result.gap:.2%}"
    quality = ", proven optimal" if result.status == "optimal" else quality
    sites = f"{len(result.open1)} + {len(result.open2)} sites for {result.instance.m:,} users"
    return f"Cost {_amount(result.objective)}{quality}: {sites}"


def _colours(points: Floats) -> Floats:
    """Each site takes the colour whose nearest holder is furthest away."""
    points = np.nan_to_num(points)
    nearest = np.full((len(_PALETTE), len(points)), np.inf)
    chosen = []
    for index, point in enumerate(points):
        chosen.append(colour := int(nearest[:, index].argmax()))
        nearest[colour] = np.minimum(nearest[colour], np.hypot(*(points - point).T))
    return np.asarray(_PALETTE[chosen])


def _draw_network(result: Result, labels: Labels, ax: Axes) -> None:
    assert labels.positions is not None
    homes, at1, at2 = labels.positions
    m, sites1 = len(homes), result.assignment[:, 0]
    colours = np.zeros((len(at1), 3))
    colours[result.open1] = _colours(at1[result.open1])
    if m <= _MOST_USER_LINES:
        lines = list(np.stack([homes, at1[sites1]], axis=1))
        ax.add_collection(
            LineCollection(lines, colors=colours[sites1], lw=min(1, 10 / m**0.5), alpha=0.5)
        )
    dot = min(24, max(1.0, 60_000 / m) if m > 2500 else 600 / m**0.5)
    ax.scatter(
        homes[:, 0], homes[:, 1], s=dot, c=colours[sites1], lw=0, alpha=0.75, rasterized=m > 5000
    )
    trunks = np.unique(result.assignment, axis=0)
    lines = list(np.stack([at1[trunks[:, 0]], at2[trunks[:, 1]]], axis=1))
    ax.add_collection(LineCollection(lines, colors="black", lw=1.5, alpha=0.8, zorder=3))

    size = min(90, 6000 / len(result.open1))
    ax.scatter([], [], s=24, c="grey", lw=0, label="user")
    for level, points, chosen, marker in ((1, at1, result.open1, "s"), (2, at2, result.open2, "^")):
        look: dict[str, Any] = {"marker": marker, "edgecolors": "black" if level == 1 else "white"}
        fill = colours[chosen] if level == 1 else "black"
        ax.scatter(
            points[chosen, 0], points[chosen, 1], s=size * level, c=fill, zorder=3 + level, **look
        )
        ax.scatter(
            [],
            [],
            s=70 * level,
            c="grey" if level == 1 else fill,
            label=f"level {level}, open",
            **look,
        )
        if 0 < len(closed := np.delete(points, chosen, axis=0)) <= _MOST_CLOSED:
            look |= {"facecolors": "none", "edgecolors": "0.55", "linewidths": 0.8}
            ax.scatter(closed[:, 0], closed[:, 1], s=28, label=f"level {level}, closed", **look)

    latitudes = homes[np.isfinite(homes[:, 1]), 1]
    stretch = (
        max(0.1, math.cos(math.radians(latitudes.mean())))
        if labels.geographic and len(latitudes)
        else 1
    )
    ax.set_aspect(1 / stretch, adjustable="datalim")
    ax.set(
        xlabel="longitude" if labels.geographic else "x",
        ylabel="latitude" if labels.geographic else "y",
    )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=5, frameon=False)


def _name_sites(result: Result, labels: Labels, ax: Axes) -> None:
    """Each name goes on the first side where it covers no name or site, or else is left out."""
    assert labels.positions is not None
    _, at1, at2 = labels.positions
    markers = ax.transData.transform(np.vstack([at1[result.open1], at2[result.open2]]))
    placed = [Bbox([point - 7, point + 7]) for point in markers if np.isfinite(point).all()]
    for level, sites in ((2, result.open2), (1, result.open1)):
        for site in sites if len(sites) <= _MOST_NAMES else ():
            name, point = printable(labels.ids[level][site]), labels.positions[level][site]
            for across, up, side in _NAME_OFFSETS if np.isfinite(point).all() else ():
                text = ax.annotate(
                    name if len(name) <= 24 else name[:21] + "...",
                    point,
                    (across, up),
                    textcoords="offset points",
                    ha=side,
                    fontsize=9,
                    fontweight="bold" if level == 2 else "normal",
                    bbox={"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.8},
                    zorder=6,
                    in_layout=False,
                )
                if not (box := text.get_window_extent()).count_overlaps(placed):
                    placed.append(box)
                    break
                text.remove()


def _draw_history(result: Result, ax: Axes) -> None:
    seconds, _, costs, bounds = np.array(result.history, dtype=np.float64).T
    ax.step(seconds, costs, where="post", label="best cost", marker="o", markevery=[-1])
    if result.lower_bound is not None:
        ax.step(seconds, bounds, where="post", label="lower bound", marker=".", markevery=[-1])
    # The first solutions and bounds are far off, and would flatten the rest.
    gap = result.objective - (
        result.objective if result.lower_bound is None else result.lower_bound
    )
    reach = max(2.5 * gap, 0.04 * abs(result.objective)) or 1
    low, high = ax.get_ylim()
    ax.set_ylim(max(low, result.objective - reach), min(high, result.objective + reach))
    if abs(result.objective) >= 1e4:
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
    ax.set(xlabel="seconds", ylabel="cost")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
