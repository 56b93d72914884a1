"""Plots: a result as a map or as bars, with the story of a long run; and a sweep's curve."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.solution import site_title
from tuflp_gpu.reports import plot_map, wording
from tuflp_gpu.result import Result, break_down, comparison_of
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.logging import format_amount, printable, shortened

_MOST_BARS = 30
# A run has a story if it took this many seconds, and improved this often.
_STORY_SECONDS, _STORY_MILESTONES = 5, 10
_THOUSANDS = "{x:,.12g}"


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
        title = f"Cheapest with {table['cheapest']} {sites}: {format_amount(table['objective'])}"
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
        if over := [k for k, row in enumerate(rows) if row.get("within_capacities") is False]:
            look: dict[str, Any] = {"ms": 13, "mfc": "none", "label": "a site is over capacity"}
            ax.plot(np.array(counts)[over], costs[over], "ro", **look)
        if unsolved := [row["count"] for row in rows if row["objective"] is None]:
            along = ax.get_xaxis_transform()
            ax.plot(unsolved, [0.03] * len(unsolved), "kx", transform=along, label="no solution")
        ax.xaxis.set_major_locator(MaxNLocator(nbins=20, integer=True, min_n_ticks=1))
        ax.yaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))
        ax.set(xlabel=sites, ylabel="cost")
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)


def write(result: Result, file: IO[bytes], format: str) -> None:
    title = wording.headline(result, breakdown := break_down(result))
    if comparison := comparison_of(result, breakdown):
        title += f"\n{wording.saving(comparison)}"
    if result.unserved_cost is not None:
        title += f"\n{breakdown.share_served:.1%} of demand is served"
    if mapped := breakdown.is_mapped:
        heights = [1.2 + 10 * min(max(plot_map.height_share(breakdown), 0.45), 0.95)]
    else:
        heights = [2 + 0.27 * min(len(breakdown.open_sites), _MOST_BARS + len(result.open2[:10]))]
    if result.seconds >= _STORY_SECONDS and len(result.history) >= _STORY_MILESTONES:
        heights.append(2)
    with _figure(title, (11, sum(heights)), file, format) as figure:
        if note := breakdown.capacity_note(result.lower_bound):
            colour = "darkred" if breakdown.overloaded.any() else "black"
            figure.supxlabel(textwrap.fill(printable(note), 140), fontsize=9, color=colour)
        grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
        if len(heights) > 1:
            _draw_history(result, figure.add_subplot(grid[1, :]))
        if mapped:
            plot_map.draw(result, breakdown, ax := figure.add_subplot(grid[0, :]))
            figure.draw_without_rendering()
            plot_map.name_sites(breakdown, ax)
        else:
            _draw_bars(breakdown, figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[0, 1]))


def _draw_bars(breakdown: Breakdown, loads: Axes, costs: Axes) -> None:
    """The open sites with the largest loads, level 2 first."""
    instance, every = breakdown.instance, breakdown.open_sites
    every = every[np.lexsort((-breakdown.loads[every], ~breakdown.overloaded[every]))]
    sites = np.concatenate(
        [every[every >= instance.n1][:10], every[every < instance.n1][:_MOST_BARS]]
    )
    rows, over = np.arange(len(sites)), breakdown.overloaded[sites]
    titles = [
        f"{1 + (site >= instance.n1)}: " * (len(instance.levels) > 1)
        + shortened(printable(site_title(instance, site)), 32)
        for site in sites.tolist()
    ]
    for own, colour, label in ((~over, "0.6", "load"), (over, "C3", "over capacity")):
        if own.any():
            loads.barh(rows[own], breakdown.loads[sites[own]], color=colour, label=label)
    if breakdown.capacities is not None:
        # One that is far beyond every load would flatten the bars.
        near = breakdown.capacities[sites] <= 3 * breakdown.loads.max()
        loads.plot(
            breakdown.capacities[sites[near]], rows[near], "k|", ms=14, mew=2, label="capacity"
        )
    loads.set_yticks(rows, titles)
    if len(sites) < len(every):
        loads.set_ylabel(f"{len(sites)} of the {len(every):,} open sites")
    ends = np.zeros((2, len(sites)))  # of the costs below zero, and above
    for part, own in ((part, own[sites]) for part, own in breakdown.site_costs.items()):
        if own.any():
            side = (own >= 0).astype(np.intp)
            costs.barh(rows, own, left=ends[side, rows], label=part)
            ends[side, rows] += own
    costs.set_yticks([])
    for ax, label in ((loads, "load"), (costs, "cost")):
        ax.set(xlabel=label, ylim=(len(sites) - 0.4, -0.6), axisbelow=True)
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.xaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))
        ax.grid(axis="x", alpha=0.3)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)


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
        ax.yaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))
    ax.set(xlabel="seconds", ylabel="cost")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
