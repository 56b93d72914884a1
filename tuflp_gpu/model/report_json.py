"""A report as the object that ``--json`` prints."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tuflp_gpu.instance import chooses_suppliers
from tuflp_gpu.model.breakdown import Breakdown, Flow
from tuflp_gpu.model.comparison import Comparison
from tuflp_gpu.model.costs import costs_of
from tuflp_gpu.model.report import Report
from tuflp_gpu.model.solution import (
    locate,
    long_names,
    names,
    names_or_none,
    open_sites,
    site_long_name,
)

FORMAT_VERSION = 1


def finite(value: float) -> float | None:
    """Strict JSON has no infinity."""
    return value if math.isfinite(value) else None


def report_to_dict(report: Report) -> dict[str, Any]:
    result = report.result
    content: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name in ("objective", "fixed_cost", "service_cost"):
        content[name] = getattr(result, name) if report.has_solution else None
    content |= _solution(report)
    content |= {
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "status": result.status,
        "stop_reason": result.stop_reason,
        "backend": result.backend,
        "seed": result.seed,
        "iterations": result.iterations,
        "evaluations": result.evaluations,
        "seconds": result.seconds,
        "seconds_to_best": result.seconds_to_best,
        "nodes": result.nodes,
        "trace": result.trace,
        "run": result.run,
    }
    if report.has_solution:
        content |= _for_every_plan(report)
        content |= _where_they_apply(report)
    content["assumptions"] = [assumption.to_dict() for assumption in report.assumptions]
    return content


def site_entry(plan: Breakdown, site: int) -> dict[str, Any]:
    level, id = locate(plan.instance, site)
    entry: dict[str, Any] = {
        "level": level,
        "id": id,
        "name": site_long_name(plan.instance, site),
        "users": int(plan.users[site]),
        "load": float(plan.loads[site]),
        "capacity": finite(plan.capacity(site)),
        "overloaded": bool(plan.overloaded[site]),
    }
    if plan.capacities is not None:
        entry["capacity_use"] = plan.capacity_use(site)
    return entry


def baseline_entry(comparison: Comparison) -> dict[str, Any]:
    instance = comparison.plan.instance
    entry: dict[str, Any] = {
        "objective": comparison.objective,
        "saving": comparison.saving,
        "users_moved": len(comparison.moved),
    }
    for kind, bits in comparison.changes.items():
        for level, sites in enumerate(open_sites(instance, bits), 1):
            is_shown = level in instance.levels
            entry[f"{kind}{level}"] = names(instance, level, sites) if is_shown else []
    overloaded = [locate(instance, site) for site in comparison.baseline.overloaded_sites]
    return entry | {
        "saving_parts": comparison.savings,
        "unserved_users": len(comparison.left_out),
        "overloaded": [{"level": level, "id": id} for level, id in overloaded],
    }


def _solution(report: Report) -> dict[str, Any]:
    """The open sites and each user's route, by the data's own ids."""
    instance, result = report.instance, report.result
    names_level2 = 2 in report.named_levels
    sites1 = names_or_none(instance, 1, result.assignment[:, 0])
    sites2 = names_or_none(instance, 2, result.assignment[:, 1])
    routes = zip(sites1, sites2, strict=True)
    content: dict[str, Any] = {
        "open1": names(instance, 1, result.open1),
        "open2": names(instance, 2, result.open2) if names_level2 else [],
        "assignment": [[site1, site2 if names_level2 else None] for site1, site2 in routes],
    }
    if instance.labels:
        content["users"] = list(instance.labels.ids[0])
    return content


def _for_every_plan(report: Report) -> dict[str, Any]:
    plan = report.breakdown
    return {
        "cost_parts": {part: finite(cost) for part, cost in plan.cost_parts.items()},
        "sites": [site_entry(plan, site) for site in plan.open_sites.tolist()],
        "flows": [_flow_entry(plan, flow) for flow in plan.flows],
        "warnings": report.warnings,
    }


def _where_they_apply(report: Report) -> dict[str, Any]:
    """The keys that need something of the data or of the solve, such as distances."""
    instance, result, plan = report.instance, report.result, report.breakdown
    content: dict[str, Any] = dict(plan.distance_figures)
    if plan.capacities is not None:
        content["within_capacities"] = not plan.is_overloaded
    lengths = plan.distances_to(np.arange(instance.m), result.assignment[:, 0])
    if lengths is not None:
        content["distances"] = list(map(finite, lengths.tolist()))
    if result.keeps_capacities:
        content["shipments"] = _shipments(plan)
    if plan.service:
        content["service"] = [{"within": limit, "share": share} for limit, share in plan.service]
        content["distance_unit"] = plan.distance_unit.strip() or None
    if report.comparison:
        content["baseline"] = baseline_entry(report.comparison)
    if report.allows_unserved:
        content["unserved"] = _unserved(plan)
        content["share_served"] = plan.share_served
    if user_names := long_names(instance, 0):
        content["user_names"] = list(user_names)
    return content


def _flow_entry(plan: Breakdown, flow: Flow) -> dict[str, Any]:
    return {
        "level2": names(plan.instance, 2, [flow.site2])[0],
        "level1": names(plan.instance, 1, [flow.site1])[0],
        "amount": flow.amount,
    }


def _unserved(plan: Breakdown) -> list[dict[str, Any]]:
    users = np.flatnonzero(plan.unserved)
    pairs = zip(names(plan.instance, 0, users), plan.unserved[users].tolist(), strict=True)
    return [{"user": user, "amount": amount} for user, amount in pairs]


def _shipments(plan: Breakdown) -> list[dict[str, Any]]:
    """Where costs are dense, they depend on each user's level-2 site, so that is named too."""
    instance, routes = plan.instance, plan.routes
    if chooses_suppliers(instance) and not costs_of(instance).has_legs:
        users, sites1, sites2, shares = routes
        suppliers = {"level2": names(instance, 2, sites2)}
    else:
        users, sites1, shares = routes.lanes(instance.n1)
        suppliers = {}
    columns: dict[str, Any] = {
        "user": names(instance, 0, users),
        "level1": names(instance, 1, sites1),
        **suppliers,
        # The last bits of a share are noise.
        "amount": [float(f"{amount:.14g}") for amount in shares * plan.demand[users]],
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
