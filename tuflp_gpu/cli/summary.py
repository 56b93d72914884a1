"""A result in the terminal. The cost comes after the sites, so that it stays on the screen."""

from __future__ import annotations

import math

import numpy as np

from tuflp_gpu.cli.terminal import print_table, say
from tuflp_gpu.instance import Instance, assumptions_of
from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.solution import site_title
from tuflp_gpu.reports import wording
from tuflp_gpu.result import Result, break_down, comparison_of, status_of
from tuflp_gpu.support.logging import format_amount, format_list, format_quantity

_MOST_ROWS, _MOST_INDICES, _MOST_NAMED = 10, 30, 5
_REASONS = {
    "optimal": "the gap closed",
    "gap": "the gap is within --gap",
    "target": "the target was reached",
    "stalled": "no better solution for many steps",
    "iterations": "the iteration limit",
    "time_limit": "the time limit",
    "interrupted": "interrupted",
    "memory_limit": "the proof does not fit in memory",
    "backend_error": "the backend failed",
}


def print_summary(result: Result) -> None:
    breakdown = break_down(result)
    if result.instance.labels:
        for level in result.instance.levels[::-1]:
            _print_sites(breakdown, level)
    work = f"{result.iterations:,} steps, {result.evaluations:,} neighbours"
    print_table(
        [
            *_cost_rows(result, breakdown),
            *_plan_rows(result, breakdown),
            ("Backend", result.backend),
            ("Time", f"{result.seconds:.2f} s (best at {result.seconds_to_best:.2f} s), {work}"),
            ("Stopped", _REASONS[result.stop_reason]),
        ]
    )


def _of_level(breakdown: Breakdown, level: int) -> list[int]:
    n1 = breakdown.instance.n1
    return [site for site in breakdown.open_sites.tolist() if (site < n1) == (level == 1)]


def _print_sites(breakdown: Breakdown, level: int) -> None:
    instance, every = breakdown.instance, _of_level(breakdown, level)
    if not every:
        return
    sites = sorted(every, key=lambda s: (not breakdown.overloaded[s], -breakdown.loads[s]))
    sites, totals = sites[:_MOST_ROWS], np.sum(list(breakdown.site_costs.values()), axis=0)
    first = f"Open on level {level}" if len(instance.levels) > 1 else "Open sites"
    columns = {first: [site_title(instance, site) for site in sites]}
    if level == 1 and breakdown.flows:
        suppliers = ([f.site2 for f in breakdown.flows if f.site1 == site] for site in sites)
        columns["Supplied by"] = [
            format_list([site_title(instance, instance.n1 + each) for each in own], 2)
            for own in suppliers
        ]
    texts = len(columns)
    columns["Users"] = [f"{breakdown.users[site]:,}" for site in sites]
    columns["Load"] = [format_quantity(breakdown.loads[site]) for site in sites]
    if (limits := breakdown.capacities) is not None and np.isfinite(limits[sites]).any():
        columns["Capacity"] = [
            "over " * bool(breakdown.overloaded[site]) + format_quantity(limits[site])
            if limits[site] < math.inf
            else ""
            for site in sites
        ]
    columns["Its costs"] = [format_amount(totals[site], totals[sites].max()) for site in sites]
    rows = list(zip(*columns.values(), strict=True))
    print_table(rows, list(columns), right=range(texts, len(columns)))
    if len(every) > len(sites):
        say(f"and {len(every) - len(sites):,} more; --output and --json have them all")
    say()


def _cost_rows(result: Result, breakdown: Breakdown) -> list[tuple[str, str]]:
    amounts = {"Cost": result.objective}
    for part, cost in breakdown.cost_parts.items():
        if cost or part != "handling" or result.instance.labels:
            amounts[f"  {part}"] = cost
    if result.lower_bound is not None:
        amounts["Lower bound"] = result.lower_bound
    texts = {name: format_amount(own, result.objective or None) for name, own in amounts.items()}
    texts = {name: text.rjust(max(map(len, texts.values()))) for name, text in texts.items()}
    if result.gap is not None:
        texts["Lower bound"] += f" (gap {result.gap:.4%})"
    ignoring = ", but it ignores capacities" * bool(breakdown.overloaded.any())
    status = ("Status", status_of(result) + ignoring)
    return [*texts.items(), status, *assumption_rows(result.instance)]


def assumption_rows(instance: Instance) -> list[tuple[str, str]]:
    """Each, and below it the other readings."""
    rows = []
    for assumption in assumptions_of(instance):
        rows.append(("Assumed", assumption.text))
        rows += [("", f"  {own.meaning}: give {own.typed()}") for own in assumption.answers]
    return rows


def _plan_rows(result: Result, breakdown: Breakdown) -> list[tuple[str, str]]:
    instance, rows = result.instance, []
    for level in instance.levels:
        sites = [site_title(instance, site) for site in _of_level(breakdown, level)]
        text = f"{len(sites):,} of {(instance.n1, instance.n2)[level - 1]:,}"
        if not instance.labels:
            text += f": {format_list(sites, _MOST_INDICES)}"
        rows.append((f"Open on level {level}" if len(instance.levels) > 1 else "Open sites", text))
    if figures := breakdown.distance_figures:
        mean, longest = (format_quantity(own) + breakdown.distance_unit for own in figures.values())
        rows.append(("Distance to users", f"{mean} on average by demand, {longest} at most"))
        rows.append(("Demand", wording.bands(breakdown)))
    if result.unserved_cost is not None:
        rows.append(("Served", wording.served(breakdown)))
    if result.keeps_capacities:
        rows.append(("Capacities", "kept to"))
    elif breakdown.capacities is not None:
        over = [
            site_title(instance, site) for site in np.flatnonzero(breakdown.overloaded).tolist()
        ]
        text = "none is exceeded, so the answer holds with them too"
        if over:
            text = f"exceeded at {format_list(over, _MOST_NAMED)}"
            if result.lower_bound is not None:
                text += "; no plan that respects them costs less than the lower bound"
        rows.append(("Capacities", text))
    if comparison := comparison_of(result, breakdown):
        parts = (
            (f"  {part}", format_amount(own, result.objective))
            for part, own in comparison.savings.items()
            if own
        )
        rows += [("Baseline", wording.saving(comparison)), *parts, *wording.changes(comparison)]
    return rows
