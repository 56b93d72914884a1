"""A result as CSV: each user's route and its cost."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np

from tuflp_gpu.formats.solutions.layout import as_text
from tuflp_gpu.model.shipments import UNSERVED, Shipments, cost_shipments
from tuflp_gpu.model.solution import long_names, names_or_none, site_title
from tuflp_gpu.result import Result, break_down, comparison_of, finite


def assignments(result: Result, levels: Sequence[int]) -> dict[str, Sequence[object]]:
    """By header, the columns of a row for each route, and for each user's unserved part."""
    instance, breakdown = result.instance, break_down(result)
    routes, missing = breakdown.routes, breakdown.routes.missing(instance.m)
    none = np.full(len(left := np.flatnonzero(missing)), UNSERVED)
    users, *sites, shares = rows = Shipments.joined(
        routes, Shipments(left, none, none, missing[left])
    )
    amounts, served = shares * breakdown.demand[users], sites[0] != UNSERVED
    costs = amounts * (result.unserved_cost or 0)
    costs[served] = rows.where(served).costs(instance)
    indices = {
        "user": (0, users),
        **{f"level{level}": (level, sites[level - 1]) for level in levels},
    }
    columns: dict[str, Sequence[object]] = {
        header: names_or_none(instance, *own) for header, own in indices.items()
    }
    columns |= {"demand": amounts.tolist(), "cost": costs.tolist()}
    for header, (level, own) in indices.items():
        if texts := long_names(instance, level):
            columns[f"{header}_name"] = [
                texts[index] if index >= 0 else None for index in own.tolist()
            ]
    if (lengths := breakdown.distances_to(users, sites[0])) is not None:
        columns["distance"] = list(map(finite, lengths.tolist()))
    if breakdown.capacities is not None:
        over = {s: site_title(instance, s) for s in np.flatnonzero(breakdown.overloaded).tolist()}
        ends = np.where(served, [sites[0], instance.n1 + sites[1]], UNSERVED).T.tolist()
        columns["over_capacity"] = [", ".join(over[s] for s in own if s in over) for own in ends]
    if comparison := comparison_of(result, breakdown):
        before = comparison.baseline
        columns["baseline_level1"] = names_or_none(instance, 1, before.main_sites[users])
        spent = cost_shipments(
            instance, before.bits, before.routes, result.unserved_cost
        ).route_costs
        if result.unserved_cost is None:
            spent[comparison.left_out] = np.nan
        columns["saving"] = list(map(finite, (spent[users] * shares - costs).tolist()))
    return columns


def write(result: Result, file: IO[bytes]) -> None:
    columns = assignments(result, result.instance.named_levels)
    write_rows(list(columns), zip(*columns.values(), strict=True), file)


def write_rows(header: Sequence[str], rows: Iterable[Sequence[object]], file: IO[bytes]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows([as_text(c) if isinstance(c, str) else c for c in row] for row in rows)
    content = text.getvalue()
    # Without the mark, Excel takes UTF-8 for the local code page.
    file.write(content.encode("ascii" if content.isascii() else "utf-8-sig"))
