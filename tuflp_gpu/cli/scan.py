"""``tuflp-gpu scan``."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tuflp_gpu.cli import arguments
from tuflp_gpu.cli.live import showing_progress
from tuflp_gpu.cli.terminal import finite, format_cost, print_json, print_table, say
from tuflp_gpu.evaluation.moves import KINDS, Move, best_moves
from tuflp_gpu.instance import Instance
from tuflp_gpu.io.results.reading import read_solution
from tuflp_gpu.model.solution import Bits, locate
from tuflp_gpu.result import FORMAT_VERSION
from tuflp_gpu.support.checks import check_count

EXAMPLES = """\
  tuflp-gpu scan network.npz best.json
  tuflp-gpu scan network.npz best.json --site 1:17 --kind swap --top 5
"""


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_instance(parser)
    add = parser.add_argument
    add("solution", metavar="SOLUTION", type=Path, help="a result as .json, or a row of bits")
    add("--top", type=int, default=10, metavar="N", help="how many moves to list (default: 10)")
    add("--kind", choices=KINDS, action="append", help="only such moves; may be repeated")
    add("--site", action="append", default=[], help="only moves of this site: ID or LEVEL:ID")
    arguments.add_backend(parser)
    arguments.add_json(parser)


@dataclass(frozen=True)
class _Report:
    instance: Instance
    bits: Bits
    total: float

    def entry(self, move: Move) -> dict[str, Any]:
        sites: dict[str, list[object]] = {"close1": [], "close2": [], "open1": [], "open2": []}
        for site in move.sites:
            level, name = locate(self.instance, site)
            sites[f"{'close' if self.bits[site] else 'open'}{level}"].append(name)
        change = finite(move.total - self.total)
        return {"kind": move.kind, **sites, "objective": finite(move.total), "change": change}

    def row(self, move: Move) -> tuple[str, str, str]:
        actions = ", ".join(
            "{} {}:{}".format("close" if self.bits[site] else "open", *locate(self.instance, site))
            for site in move.sites
        )
        change = move.total - self.total
        return actions, format_cost(move.total), f"{change:+.8g}" if math.isfinite(change) else ""


def execute(options: Namespace) -> int:
    check_count("--top", options.top, least=1)
    with showing_progress():
        instance, _ = arguments.load_instance(options)
        bits = read_solution(options.solution, instance)
        sites = arguments.parse_sites(instance, "--site", options.site)
        evaluator = arguments.make_evaluator(instance, options)
        report = _Report(instance, bits, float(evaluator.evaluate(bits[None])[0]))
        moves = best_moves(instance, evaluator, bits, options.top, options.kind or KINDS, sites)
        closing = [site for site in sites or np.flatnonzero(bits).tolist() if bits[site]]
        closings = best_moves(instance, evaluator, bits, len(closing), ["flip"], closing)
    if options.json:
        print_json(
            {
                "format_version": FORMAT_VERSION,
                "backend": evaluator.backend,
                "objective": finite(report.total),
                "moves": list(map(report.entry, moves)),
                "closings": list(map(report.entry, closings)),
            }
        )
        return 0
    say(f"Cost now: {format_cost(report.total)}")
    for title, listed in (("Best moves", moves), ("Closing one site", closings)):
        if listed:
            say()
            print_table(list(map(report.row, listed)), (title, "Cost", "Change"))
    return 0
