"""A sweep as a table: each count's cost, and the sites that came and went."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tuflp_gpu.assumptions import AS_READ
from tuflp_gpu.instance import Instance, assumptions_of
from tuflp_gpu.model.solution import names
from tuflp_gpu.reports import csv_file, sheets
from tuflp_gpu.reports.writing import (
    OUTPUT_ENDINGS,
    PLOT_ENDINGS,
    check_result_path,
    write_result,
)
from tuflp_gpu.result import FORMAT_VERSION, Result
from tuflp_gpu.support.files import atomic_write

_LEFT_OUT = (
    "format_version",
    "assignment",
    "users",
    "user_names",
    "distances",
    "shipments",
    "unserved",
)
_WHERE_KNOWN: tuple[str, ...] = ("inbound_cost", "handling_cost", "outbound_cost", "transport_cost")
_WHERE_KNOWN += (
    "mean_distance",
    "longest_distance",
    "over_capacity",
    "unserved_cost",
    "share_served",
    "saving_on_baseline",
)


def sweep_table(level: int, counts: Sequence[int], results: Sequence[Result]) -> dict[str, Any]:
    """The object that ``--json`` prints. Changes are from the last row that has a solution."""
    solved = [result for result in results if result.objective < math.inf]
    cheapest, before, rows = min(solved, key=lambda each: each.objective, default=None), None, []
    for count, result in zip(counts, results, strict=False):
        row = {key: value for key, value in result.to_dict().items() if key not in _LEFT_OUT}
        row = {"count": count, **row, "cheapest": result is cheapest, "saving": None}
        for own in (1, 2):
            row[f"came{own}"], row[f"went{own}"] = [], []
        if result.objective < math.inf:
            row["saving"] = before.objective - result.objective if before else None
            for own in result.instance.levels:
                now, then = (getattr(each, f"open{own}", []) for each in (result, before))
                row[f"came{own}"] = names(result.instance, own, np.setdiff1d(now, then).astype(int))
                row[f"went{own}"] = names(result.instance, own, np.setdiff1d(then, now).astype(int))
            before = result
        rows.append(row)
    best = next((row for row in rows if row["cheapest"]), {})
    return {
        "format_version": FORMAT_VERSION,
        "level": level,
        "cheapest": best.get("count"),
        "objective": best.get("objective"),
        "complete": len(results) == len(counts),
        "assumptions": rows[0]["assumptions"] if rows else [],
        "rows": rows,
    }


def overloaded(row: dict[str, Any]) -> list[object]:
    return [site["id"] for site in row.get("sites", ()) if site["overloaded"]]


def _flat(table: dict[str, Any], levels: Sequence[int]) -> tuple[list[str], list[list[object]]]:
    header = ["count", "objective", "fixed_cost", "service_cost", "saving", "lower_bound", "gap"]
    header += ["status", "cheapest"]
    rows = [
        row | {f"{part}_cost": cost for part, cost in row.get("cost_parts", {}).items()}
        for row in table["rows"]
    ]
    for row in (row for row in rows if "within_capacities" in row):
        row["over_capacity"] = overloaded(row)
    for row in (row for row in rows if "baseline" in row):
        row["saving_on_baseline"] = row["baseline"]["saving"]
    header += [key for key in _WHERE_KNOWN if any(key in row for row in rows)]
    header += [f"{kind}{level}" for kind in ("came", "went", "open") for level in levels]

    def cell(value: object) -> object:
        if isinstance(value, list):
            return ", ".join(map(str, value))
        return ("yes" if value else "") if isinstance(value, bool) else value

    return header, [[cell(row.get(name)) for name in header] for row in rows]


def check_sweep_path(path: Path, instance: Instance) -> None:
    """Only GeoJSON holds a plan, and so asks something of the instance."""
    if path.suffix.lower() == ".geojson":
        check_result_path(path, OUTPUT_ENDINGS, instance=instance)


def write_sweep(table: dict[str, Any], results: Sequence[Result], path: Path) -> None:
    """GeoJSON has the plan of the cheapest count."""
    ending, levels = (
        check_result_path(path, OUTPUT_ENDINGS + PLOT_ENDINGS),
        results[0].instance.levels,
    )
    if ending == ".geojson":
        return write_result(min(results, key=lambda each: each.objective), path)
    header, rows = _flat(table, levels)
    with atomic_write(path) as file:
        if ending == ".json":
            file.write(json.dumps(table, allow_nan=False).encode() + b"\n")
        elif ending == ".csv":
            csv_file.write_rows(header, rows, file)
        elif ending == ".xlsx":
            with sheets.new_book(file) as book:
                sheets.add_table(book, "Sweep", header, rows)
                if assumed := assumptions_of(results[0].instance):
                    texts = [[assumption.sentence()] for assumption in assumed]
                    sheets.add_table(book, "Assumptions", [f"costs are {AS_READ}"], texts)
        elif ending == ".html":
            from tuflp_gpu.reports.page import writing

            writing.write_sweep(table, results, file)
        else:
            from tuflp_gpu.reports import plot

            plot.write_curve(table, len(levels), file, ending[1:])
