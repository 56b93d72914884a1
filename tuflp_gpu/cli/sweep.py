"""``tuflp-gpu sweep``."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from tuflp_gpu.assumptions import AS_READ
from tuflp_gpu.cli import arguments, solve
from tuflp_gpu.cli.live import showing_progress
from tuflp_gpu.cli.main import FAILED, INFEASIBLE, INTERRUPTED
from tuflp_gpu.cli.summary import assumption_rows
from tuflp_gpu.cli.terminal import print_json, print_table, say
from tuflp_gpu.reports import wording
from tuflp_gpu.reports.sweep import check_sweep_path, overloaded, sweep_table, write_sweep
from tuflp_gpu.result import Result, break_down, comparison_of, presented
from tuflp_gpu.solving.solve import warn_of_plan
from tuflp_gpu.solving.sweep import sweep_results, swept_counts
from tuflp_gpu.support.logging import format_amount, format_list, report_task

EXAMPLES = """\
  tuflp-gpu sweep tables/ --sites1 1:10 --plot curve.png
  tuflp-gpu sweep network.npz --sites2 1:4 --sites1 :20 --time-limit 10 --output counts.xlsx
"""
_NO_SOLUTION = {"infeasible": "infeasible", "unknown": "none found"}


def add_arguments(parser: ArgumentParser) -> None:
    solve.add_search_arguments(parser, "when to stop, for each count")
    solve.add_outputs(
        parser,
        "the table as .html, .json, .csv or .xlsx, or the cheapest plan as .geojson",
        "the cost of each count",
    )


def execute(options: Namespace) -> int:
    results: list[Result] = []
    solve.check_outputs(options, [options.instance] if options.instance else [])
    with showing_progress(options.time_limit) as display:
        instance, inputs = arguments.load_instance(options, shows_assumptions=not options.json)
        solve.check_outputs(options, inputs)
        for path in options.output:
            check_sweep_path(path, instance)
        shown = solve.presentation(instance, options)
        level, counts, other = swept_counts(instance, options.sites1, options.sites2)
        keywords = {**solve.keywords(instance, options), "callback": display.search}
        with suppress(KeyboardInterrupt), solve.naming_infeasibility(inputs):
            for result in sweep_results(instance, level, counts, other, keywords):
                results.append(presented(result, shown))
                report_task("Counts", len(results) / len(counts))
    table = sweep_table(level, counts, results)
    if count := table["cheapest"]:
        warn_of_plan(results[counts.index(count)], f"With {count} open, the cheapest. ")
    with solve.writing_outputs(partial(write_sweep, table, results)) as write:
        write(options.output if results else ())
        if options.json:
            print_json(table)
        elif results:
            _print(table, instance.levels)
            best = results[counts.index(count)] if count else None
            if best and (comparison := comparison_of(best, break_down(best))):
                say(f"  {wording.saving(comparison)}")
            if assumed := assumption_rows(instance):
                say(f"These costs, and any proof, are {AS_READ}:")
                print_table(assumed)
        write([options.plot] if results else ())
    if results and results[-1].stop_reason == "backend_error":
        return FAILED
    return INTERRUPTED if not table["complete"] else 0 if table["cheapest"] else INFEASIBLE


def _print(table: dict[str, Any], levels: Sequence[int]) -> None:
    like = table["objective"]

    def cells(row: dict[str, Any]) -> list[str]:
        count = f"{row['count']}{' *' * row['cheapest']}"
        if row["objective"] is None:
            return [count, _NO_SOLUTION[row["status"]], *[""] * 5]
        amounts = (row[key] for key in ("objective", "fixed_cost", "service_cost", "saving"))
        changes = [
            f"{sign}{f'{level}:' * (level != table['level'])}{name}"
            for sign, kind in (("+", "came"), ("-", "went"))
            for level in levels
            for name in row[f"{kind}{level}"]
        ]
        over = overloaded(row)
        gap = "" if row["gap"] is None else f"{row['gap']:.2%}"
        return [
            count,
            *("" if amount is None else format_amount(amount, like) for amount in amounts),
            "optimal" if row["status"] == "optimal" else gap,
            format_list(changes, 12) + f"; over capacity: {format_list(over, 5)}" * bool(over),
        ]

    header = ("Sites", "Cost", "Fixed", "Service", "Saving", "Gap", "Came (+) and went (-)")
    print_table(list(map(cells, table["rows"])), header, right=range(1, 6))
    if table["cheapest"]:
        where = f" on level {table['level']}" * (len(levels) > 1)
        print(f"* the cheapest: {table['cheapest']} open{where}")
