"""What the page says of one plan: its figures, its notes and its tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.assumptions import AS_READ
from tuflp_gpu.instance import assumptions_of
from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.comparison import Comparison
from tuflp_gpu.model.never import never_note
from tuflp_gpu.model.solution import names, names_or_none, site_title
from tuflp_gpu.reports import wording
from tuflp_gpu.result import Result, comparison_of
from tuflp_gpu.support.logging import format_amount, format_quantity

ROLES = {1: "Serves users", 2: "Supplies sites"}


class Cell(NamedTuple):
    text: str
    value: float | None = None  # what it is sorted by, if not its text
    bar: float | None = None  # from 0 to 1
    alarm: bool = False


class Table(NamedTuple):
    name: str
    title: str
    header: Sequence[str]
    rows: list[list[Cell]]
    more: int = 0  # rows that are left to the workbook
    wide: bool = True


def money(value: float | None, like: float) -> Cell:
    """Whole, where the total is so large that cents are noise."""
    if value is None:
        return Cell("")
    return Cell(
        f"{round(value):,}" if 1e4 <= abs(like) < 1e15 else format_amount(value, like or None),
        value,
    )


def _quantity(value: float) -> Cell:
    return (
        Cell(f"{round(value):,}" if 1e3 <= value < 1e15 else format_quantity(value), float(value))
        if value < math.inf
        else Cell("")
    )


def _share(value: float, alarm: bool = False) -> Cell:
    """What is nearly all or none is not rounded to that."""
    text = f"{value:.0%}"
    if value not in (0, 1):
        text = {"0%": "<1%", "100%": ">99%" if value < 1 else ">100%"}.get(text, text)
    return Cell(text, value, min(1, abs(value)), alarm)


def section(result: Result, plan: Breakdown, most_rows: int) -> dict[str, Any]:
    comparison, tables = comparison_of(result, plan), []
    for name, title, header, rows, count, wide in _tables(result, plan, comparison):
        if count:
            own = [row for row, _ in zip(rows, range(most_rows), strict=False)]
            tables.append(Table(name, title, header, own, count - len(own), wide))
    return {
        "figures": list(_figures(result, plan, comparison)),
        "alerts": list(_alerts(result, plan, comparison)),
        "changes": wording.changes(comparison) if comparison else [],
        "tables": tables,
    }


def _figures(
    result: Result, plan: Breakdown, comparison: Comparison | None
) -> Iterator[tuple[str, str, Cell, str]]:
    total, instance = result.objective, result.instance
    quality = (
        "the best that was found"
        if result.gap is None
        else f"no plan is more than {max(result.gap, 1e-4):.2%} cheaper"
    )
    if result.status == "optimal":
        quality = f"optimal {AS_READ}" if assumptions_of(instance) else "no plan is cheaper"
    yield (
        "total",
        "Total cost",
        money(total, total),
        "ignoring capacities" if plan.overloaded.any() else quality,
    )
    if (
        comparison
        and comparison.saving is not None
        and (before := comparison.objective) is not None
    ):
        label = "Saving" if comparison.saving >= 0 else "Extra cost"
        share = f"{abs(comparison.saving / before):.1%} of" if before else "against"
        yield (
            "saving",
            label,
            money(abs(comparison.saving), total),
            f"{share} the baseline's {money(before, total).text}",
        )
    counts, sizes = (
        [*own][: len(instance.levels)]
        for own in ((len(result.open1), len(result.open2)), (instance.n1, instance.n2))
    )
    note = (
        f"of {sizes[0]:,} candidates"
        if len(counts) == 1
        else (
            f"{counts[0]:,} serve users, and {counts[1]:,} "
            f"suppl{'ies' if counts[1] == 1 else 'y'} those"
        )
    )
    yield "sites", "Open sites", Cell(f"{sum(counts):,}"), note
    if result.unserved_cost is not None:
        yield (
            "served",
            "Demand served",
            Cell(f"{plan.share_served:.1%}"),
            f"{wording.counted(int(np.count_nonzero(plan.unserved)), 'user')} "
            "left out, wholly or in part",
        )
    else:
        yield (
            "users",
            "Users served",
            Cell(f"{instance.m:,}"),
            f"with a demand of {_quantity(plan.demand.sum()).text}",
        )
    if lengths := plan.distance_figures:
        mean, longest = (
            (f"{own:,.0f}" if own >= 10 else f"{own:.3g}") + plan.distance_unit
            for own in lengths.values()
        )
        yield "distance", "Average distance", Cell(mean), f"weighted by demand; {longest} at most"


def _alerts(result: Result, plan: Breakdown, comparison: Comparison | None) -> Iterator[str]:
    if plan.overloaded.any():
        yield (
            f"This plan ignores capacities, and overloads {wording.sites(plan, plan.overloaded)}. "
            "One that keeps to them may cost more."
        )
    if note := never_note(plan):
        yield note
    if comparison and comparison.saving is None:
        yield f"{wording.saving(comparison)}."
    if result.stop_reason in ("interrupted", "running", "backend_error"):
        yield "The search did not run to its end, so a cheaper plan may exist."


def _tables(
    result: Result, plan: Breakdown, comparison: Comparison | None
) -> Iterator[tuple[str, str, list[str], Any, int, bool]]:
    """Each with its rows still to be made, and their count."""
    instance, total, savings = (
        result.instance,
        result.objective,
        comparison.savings if comparison else {},
    )
    parts = {part: cost for part, cost in plan.cost_parts.items() if cost or savings.get(part)}
    rows = [
        [
            Cell(wording.PARTS[part]),
            money(cost, total),
            _share(cost / (total or 1)),
            *[money(savings.get(part), total)] * bool(savings),
        ]
        for part, cost in parts.items()
    ]
    yield (
        "parts",
        "Where the money goes",
        ["Part", "Cost", "Share", *["Saving"] * bool(savings)],
        rows,
        len(rows),
        False,
    )
    before = (
        comparison.baseline.shares_within([limit for limit, _ in plan.service])
        if comparison
        else []
    )
    rows = [
        [
            Cell(f"{format_quantity(limit)}{plan.distance_unit}", limit),
            _share(share),
            *(_share(own)._replace(bar=None) for own in before[k : k + 1]),
        ]
        for k, (limit, share) in enumerate(plan.service)
    ]
    yield (
        "service",
        "How near demand is to its site",
        ["Within", "Share of demand", *["Baseline"] * bool(before)],
        rows,
        len(rows),
        False,
    )
    yield "sites", "Open sites", *_sites(plan, comparison, total), len(plan.open_sites), True
    flows = sorted(plan.flows, key=lambda flow: -flow.amount)
    supplies = (
        [
            Cell(site_title(instance, instance.n1 + own.site2)),
            Cell(site_title(instance, own.site1)),
            _quantity(own.amount),
        ]
        for own in flows
    )
    yield "flows", "Supply between sites", ["From", "To", "Amount"], supplies, len(flows), False
    if comparison:
        users = comparison.moved[np.argsort(-plan.demand[comparison.moved], kind="stable")]
        ends = (
            names_or_none(instance, 1, own.main_sites[users]) for own in (comparison.baseline, plan)
        )
        moves = (
            [*(Cell("unserved" if own is None else str(own)) for own in row), _quantity(demand)]
            for *row, demand in zip(
                names(instance, 0, users), *ends, plan.demand[users], strict=True
            )
        )
        yield "moves", "Users who move", ["User", "From", "To", "Demand"], moves, len(users), False
    users = np.argsort(-plan.unserved, kind="stable")[: np.count_nonzero(plan.unserved)]
    left = (
        [Cell(str(id)), _quantity(amount)]
        for id, amount in zip(names(instance, 0, users), plan.unserved[users], strict=True)
    )
    yield "unserved", "Unserved demand", ["User", "Amount"], left, len(users), False


def _sites(
    plan: Breakdown, comparison: Comparison | None, total: float
) -> tuple[list[str], Iterator[list[Cell]]]:
    instance, sites, limits = plan.instance, plan.open_sites, plan.capacities
    two, costs = 2 in instance.levels, np.sum(list(plan.site_costs.values()), axis=0)
    header = [
        "Site",
        *["Role"] * two,
        "Users",
        "Load",
        *(["Share of demand"] if limits is None else ["Capacity", "Capacity used"]),
        "Cost",
    ]

    def row(site: int) -> list[Cell]:
        title, load = site_title(instance, site), float(plan.loads[site])
        cells = [
            Cell(title),
            *[Cell(ROLES[1 + (site >= instance.n1)])] * two,
            _quantity(plan.users[site]),
            _quantity(load),
        ]
        if limits is None:
            cells.append(_share(load / (plan.demand.sum() or 1)))
        else:
            use = plan.capacity_use(site)
            cells += [
                _quantity(limits[site]),
                Cell("") if use is None else _share(round(use, 9), bool(plan.overloaded[site])),
            ]
        cells.append(money(float(costs[site]), total))
        return cells + (
            [Cell("kept" if comparison.baseline.bits[site] else "new")] if comparison else []
        )

    order = sites[np.lexsort((-plan.loads[sites], sites < instance.n1))]
    return header + ["Change"] * bool(comparison), map(row, order.tolist())
