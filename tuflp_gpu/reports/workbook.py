"""A result as a workbook: the plan, its routes and flows, every site, and the solver's figures."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from tuflp_gpu.evaluation.backends.choice import compiled
from tuflp_gpu.evaluation.evaluator import Evaluator
from tuflp_gpu.formats.solutions.layout import ROUTES_SHEET, SITES_HEADER, SITES_SHEET
from tuflp_gpu.instance import assumptions_of
from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.comparison import Comparison
from tuflp_gpu.model.costs import fixed_costs
from tuflp_gpu.model.solution import broken_count, locate, long_names, names, site_long_name
from tuflp_gpu.reports import csv_file, wording
from tuflp_gpu.reports.sheets import Sheet, add_table, new_book
from tuflp_gpu.result import FORMAT_VERSION, Result, break_down, comparison_of, warnings_of
from tuflp_gpu.support.arrays import Indices

MOST_USERS = 1_048_575

Columns = dict[str, Sequence[object]]


def write(result: Result, file: IO[bytes]) -> None:
    breakdown = break_down(result)
    with new_book(file) as book:
        _add_plan(book, result, breakdown)
        for name, columns in (
            (ROUTES_SHEET, csv_file.assignments(result, result.instance.named_levels)),
            ("Flows", _flows(breakdown)),
            (SITES_SHEET, _all_sites(result, breakdown)),
        ):
            if columns:
                add_table(book, name, list(columns), zip(*columns.values(), strict=True))
        add_table(book, "Summary", ("item", "value"), _summary(result))
        if breakdown.service:
            add_table(
                book,
                "Service",
                (f"within{breakdown.distance_unit}", "share_of_demand"),
                breakdown.service,
            )
        if comparison := comparison_of(result, breakdown):
            _add_baseline(book, comparison)


def _add_baseline(book: Any, comparison: Comparison) -> None:
    sheet, instance = Sheet(book, "Baseline", 4), comparison.plan.instance
    sheet.paragraph(wording.saving(comparison), bold=True, font_size=13)
    for label, text in wording.changes(comparison)[2:]:
        sheet.paragraph(f"{label}: {text}")
    sheet.skip()
    before, after = comparison.baseline.cost_parts, comparison.plan.cost_parts
    rows = [
        (wording.PARTS[part], before[part], after[part], comparison.savings.get(part))
        for part in after
    ]
    sheet.table(("part", "baseline", "plan", "saving"), rows, filtered=False)
    sheet.skip()
    changed = [
        (kind, *locate(instance, site), site_long_name(instance, site))
        for kind, bits in comparison.changes.items()
        for site in np.flatnonzero(bits).tolist()
    ]
    sheet.table(("change", "level", "site", "name"), changed)


def _add_plan(book: Any, result: Result, breakdown: Breakdown) -> None:
    sites = breakdown.open_sites
    details = _details(breakdown, sites)
    located = [locate(result.instance, site) for site in sites.tolist()]
    levels, ids = ([own[k] for own in located] for k in (0, 1))
    columns: Columns = {"level": levels} if 2 in result.instance.levels else {}
    columns |= {"open site": ids, **{key: details.pop(key) for key in {"name"} & set(details)}}
    columns |= {"users": breakdown.users[sites].tolist(), "load": breakdown.loads[sites].tolist()}
    columns |= details
    costs = {f"{part} cost": own[sites] for part, own in breakdown.site_costs.items()}
    costs["total cost"] = np.sum(list(costs.values()), axis=0)
    columns |= {header: own.tolist() for header, own in costs.items()}

    sheet = Sheet(book, "Plan", len(columns))
    sheet.paragraph(wording.headline(result, breakdown), bold=True, font_size=13)
    if comparison := comparison_of(result, breakdown):
        sheet.paragraph(f"{wording.saving(comparison)}.")
    if result.unserved_cost is not None:
        sheet.paragraph(f"{wording.served(breakdown)}.")
    if not breakdown.overloaded.any() and (note := breakdown.capacity_note(result.lower_bound)):
        sheet.paragraph(note)
    for warning in warnings_of(result, breakdown):
        sheet.paragraph(f"Warning: {warning}", font_color="#9C0006")
    for assumption in assumptions_of(result.instance):
        sheet.paragraph(f"Assumed: {assumption.sentence()}.")
    sheet.skip()
    sheet.rows([("total cost", result.objective)], bold=True)
    sheet.rows((f"{part} cost", cost) for part, cost in breakdown.cost_parts.items())
    unit = breakdown.distance_unit.strip()
    sheet.rows((k.replace("_", " "), own, unit) for k, own in breakdown.distance_figures.items())
    sheet.skip()
    header = [key.replace("_", " ") for key in columns]
    sheet.table(header, zip(*columns.values(), strict=True))


def _details(breakdown: Breakdown, sites: Indices) -> Columns:
    """The columns that only some tables give cause for."""
    columns: Columns = {}
    if any(named := [site_long_name(breakdown.instance, site) for site in sites.tolist()]):
        columns["name"] = named
    if breakdown.capacities is not None:
        columns["capacity"] = breakdown.capacities[sites].tolist()
        columns["over_capacity"] = ["yes" if over else None for over in breakdown.overloaded[sites]]
        columns["capacity_used"] = list(map(breakdown.capacity_use, sites.tolist()))
    return columns


def _flows(breakdown: Breakdown) -> Columns:
    if not breakdown.flows:
        return {}
    sites2, sites1, amounts, costs = zip(*breakdown.flows, strict=True)
    columns: Columns = {}
    for header, level, sites in (("from_level2", 2, sites2), ("to_level1", 1, sites1)):
        columns[header] = names(breakdown.instance, level, sites)
        if texts := long_names(breakdown.instance, level):
            columns[f"level{level}_name"] = [texts[site] for site in sites]
    columns["amount"] = amounts
    return columns if costs[0] is None else {**columns, "cost": costs}


def _all_sites(result: Result, breakdown: Breakdown) -> Columns:
    instance = result.instance
    sites = np.arange(instance.n1 + instance.n2 * (2 in instance.named_levels))
    rows = _flipped(result, breakdown, sites)
    columns: Columns = dict(zip(SITES_HEADER, zip(*rows, strict=True), strict=True))
    return columns | _details(breakdown, sites)


def _flipped(result: Result, breakdown: Breakdown, sites: Indices) -> Iterator[tuple[object, ...]]:
    instance, bits = result.instance, result.solution
    flips = np.full(len(bits), np.nan)
    # A second sort would hold the search up; and a flip knows no capacities, nor unserved demand.
    if result.stop_reason != "running" and result.shipments is None:
        # On the host, as the result may have come from a device that has since failed.
        flips = Evaluator(instance, "cpu" if compiled() else "numpy").flips(bits)
    fixed, users, loads = (
        own.tolist() for own in (fixed_costs(instance), breakdown.users, breakdown.loads)
    )
    for site in sites.tolist():
        change = float(flips[site]) - result.objective
        note = {1: "kept open", -1: "kept closed"}.get(int(result.site_status[site]))
        if note is None and broken_count(instance, bits ^ (np.arange(len(bits)) == site)):
            note = "flipping it alone would break the count of sites"
        if math.isinf(change):
            note = "closing it leaves a user without a route" if bits[site] else "cannot be opened"
        state = "yes" if bits[site] else "no"
        yield *locate(instance, site), state, fixed[site], users[site], loads[site], change, note


def _summary(result: Result) -> list[tuple[str, object]]:
    fields = "objective fixed_cost service_cost lower_bound gap status stop_reason backend seconds"
    counts = (len(result.open1), len(result.open2))
    return [
        *((name, getattr(result, name)) for name in fields.split()),
        ("users", result.instance.m),
        *((f"open on level {level}", counts[level - 1]) for level in result.instance.named_levels),
        ("seed", str(result.seed)),
        ("iterations", result.iterations),
        ("format_version", FORMAT_VERSION),
    ]
