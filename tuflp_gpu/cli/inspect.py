"""``tuflp-gpu inspect``."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from tuflp_gpu.cli import arguments
from tuflp_gpu.cli.live import showing_progress
from tuflp_gpu.cli.summary import assumption_rows
from tuflp_gpu.cli.terminal import print_json, print_table, say
from tuflp_gpu.formats.instances.tsplib import PointOptions
from tuflp_gpu.formats.reading import read_numbers
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.costs import costs_of, fixed_costs, weighted
from tuflp_gpu.model.solution import exact_sum
from tuflp_gpu.result import FORMAT_VERSION, finite
from tuflp_gpu.support.files import FileError, check_output
from tuflp_gpu.support.logging import format_list, format_quantity

EXAMPLES = """\
  tuflp-gpu inspect tables/
  tuflp-gpu inspect network.xlsx --rate1 0.4 --column users.demand=pallets --output network.toml
"""


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_instance(parser)
    arguments.add_counts(parser, "keep this count of open sites")
    text = "read the capacities as a solve that keeps to them would"
    parser.add_argument("--capacities", choices=("split", "single"), help=text)
    text = "save this reading as a .toml, which every command takes in place of the tables"
    parser.add_argument("--output", type=Path, metavar="FILE", help=text)
    arguments.add_json(parser)


def execute(options: Namespace) -> int:
    if options.output and options.output.suffix.lower() != ".toml":
        raise FileError(options.output, "a mapping's name ends in .toml")
    with showing_progress():
        if options.instance and read_numbers(options.instance, PointOptions()):
            raise FileError(options.instance, "it is an instance already, and not tables")
        instance, mapping = arguments.load_mapped(options, quiet=True)
    from tuflp_gpu.tables.mapping import description, toml_file

    if options.output:
        check_output(options.output, mapping.paths())
        toml_file.write(mapping, options.output)
    tables = [
        description.describe(part) | description.accounting(part, mapping.row_counts[part])
        for part in mapping.parts()
    ]
    totals = _totals(instance)
    if options.json:
        assert instance.labels
        print_json(
            {
                "format_version": FORMAT_VERSION,
                "tables": tables,
                "unused": mapping.unused,
                "totals": totals,
                "warnings": instance.labels.warnings,
                "assumptions": [own.to_dict() for own in instance.labels.assumptions],
            }
        )
        return 0
    for table in tables:
        _print(table)
    rows = [
        (key.replace("_", " ").capitalize(), format_quantity(own))
        for key, own in totals.items()
        if own is not None
    ]
    rows += [("Not used", format_list(mapping.unused, 12))] * bool(mapping.unused)
    print_table(rows + (assumed := assumption_rows(instance)))
    if options.output:
        say(f"Wrote {options.output}" + ", which states what was assumed" * bool(assumed))
    return 0


def _totals(instance: Instance) -> dict[str, float | None]:
    assert instance.labels
    labels, fixed = instance.labels, fixed_costs(instance)
    demand = instance.demand if labels.demand is None else labels.demand
    totals: dict[str, float] = {"users": instance.m, "demand": exact_sum(demand)}
    for level in instance.levels:
        sites = slice(instance.n1) if level == 1 else slice(instance.n1, None)
        totals[f"sites_on_level_{level}"] = len(fixed[sites])
        totals[f"fixed_costs_of_level_{level}"] = exact_sum(fixed[sites])
        if labels.capacities is not None:
            totals[f"capacity_of_level_{level}"] = exact_sum(labels.capacities[sites])
    costs = weighted(instance.demand, costs_of(instance).cheapest())
    totals["cheapest_routes_in_all"] = exact_sum(costs[costs < np.inf])
    totals["users_without_a_route"] = int(np.count_nonzero(costs == np.inf))
    return {key: finite(own) for key, own in totals.items()}


def _print(table: dict[str, Any]) -> None:
    shape = f", {table['matrix']}" if table["matrix"] else ""
    say(f"{table['role']}: {table['source']}, {table['rows']:,} rows{shape}")
    say(f"  {table['accounting']}")
    rows = [(own["field"], own["column"][:200], own["unit"]) for own in table["fields"]]
    rows += [("(left out)", format_list(table["left_out"], 12), "")] * bool(table["left_out"])
    print_table(rows, ("Field", "Column", "Unit"))
    say()
