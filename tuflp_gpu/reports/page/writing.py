"""Puts the page together. Its scripts and data are all inside it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import IO, Any

import jinja2
from bokeh.embed import json_item
from bokeh.resources import Resources

from tuflp_gpu.reports.maps import coasts
from tuflp_gpu.reports.page import charts, content
from tuflp_gpu.reports.page.content import Cell, Table, money
from tuflp_gpu.result import Result, break_down
from tuflp_gpu.support.logging import format_list

_MOST_ROWS, _FEWEST_ROWS, _MOST_PLANS = 3000, 50, 60


def write(result: Result, file: IO[bytes]) -> None:
    _write({"plan": result}, "plan", {"title": "Network plan", "charts": []}, file)


def write_sweep(table: dict[str, Any], results: Sequence[Result], file: IO[bytes]) -> None:
    """Of many counts, those nearest the cheapest get a map."""
    rows = [row for row in table["rows"] if row["objective"] is not None]
    solved = [
        (row["count"], own) for row, own in zip(table["rows"], results, strict=True) if row in rows
    ]
    nearest = sorted(solved, key=lambda pair: abs(pair[0] - table["cheapest"]))[:_MOST_PLANS]
    plans = {str(count): own for count, own in sorted(nearest, key=lambda pair: pair[0])}
    header, like = (
        ["Sites", "Total cost", "Saved by this step", "Sites that open", "Sites that close"],
        table["objective"] or 0,
    )

    def cells(row: dict[str, Any]) -> list[Cell]:
        cost = (
            Cell("no plan", math.inf) if row["objective"] is None else money(row["objective"], like)
        )
        if row["saving"] is None:  # the first has nothing to differ from
            return [Cell(str(row["count"]), row["count"]), cost, *[Cell("")] * 3]
        changes = (
            Cell(format_list([*row[f"{kind}1"], *row[f"{kind}2"]], 6)) for kind in ("came", "went")
        )
        return [Cell(str(row["count"]), row["count"]), cost, money(row["saving"], like), *changes]

    sweep = Table("sweep", "Each number of sites", header, list(map(cells, table["rows"])))
    more = {
        "title": "How many sites?",
        "sweep": sweep,
        "level": table["level"],
        "charts": [charts.curve(rows)] if rows else [],
    }
    _write(plans, str(table["cheapest"]), more, file)


def _write(
    results: Mapping[str, Result], shown: str, page: dict[str, Any], file: IO[bytes]
) -> None:
    plans = {key: break_down(result) for key, result in results.items()}
    most = max(_FEWEST_ROWS, _MOST_ROWS // max(1, len(plans)))
    page |= {
        "shown": shown,
        "sections": {key: content.section(results[key], plan, most) for key, plan in plans.items()},
    }
    if first := plans.get(shown):
        labels = first.instance.labels
        page |= {
            "notes": labels.warnings if labels else (),
            "assumptions": labels.assumptions if labels else (),
            "two_levels": 2 in first.instance.levels,
        }
        if first.is_mapped:
            page["map"] = own = charts.Map(plans, shown)
            page["charts"].append(own.figure)
            page["overloads"] = any(plan.overloaded.any() for plan in plans.values())
            page["unserved"] = any(plan.unserved.any() for plan in plans.values())
    page["charts"] = [json_item(figure, figure.name) for figure in page["charts"]]
    page["library"] = (
        Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw
        if page["charts"]
        else []
    )
    folder = files(__package__)
    page |= {name: (folder / f"page.{name}").read_text("utf-8") for name in ("css", "js")}
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    # Bokeh defines each object where it first occurs, so the keys must not be sorted.
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.from_string((folder / "page.html").read_text("utf-8"))
    file.write(template.render(page, credit=coasts.CREDIT).encode(errors="replace"))
