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
from tuflp_gpu.cli.terminal import format_cost, print_json, print_table, say
from tuflp_gpu.evaluation.evaluator import MOVE_KINDS
from tuflp_gpu.evaluation.moves import Move, moves_of_many, moves_of_one
from tuflp_gpu.formats.solutions.reading import read_solutions
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.solution import Bits, broken_count, locate
from tuflp_gpu.result import FORMAT_VERSION, finite
from tuflp_gpu.support.checks import check_count
from tuflp_gpu.support.logging import SCANNING, format_amount, report_task

EXAMPLES = """\
  tuflp-gpu scan network.npz best.json
  tuflp-gpu scan network.npz best.json --site 1:17 --kind swap --top 5
  tuflp-gpu scan network.npz batch.npy --top 1 --json
"""


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_instance(parser)
    add = parser.add_argument
    text = "a result, or one solution or many: a row of bits a line, or a batch as .npy"
    add("solution", metavar="SOLUTIONS", type=Path, help=text)
    add("--top", type=int, default=10, metavar="N", help="how many moves to list (default: 10)")
    add("--kind", choices=MOVE_KINDS, action="append", help="only such moves; may be repeated")
    add("--site", action="append", default=[], help="only moves of this site: ID or LEVEL:ID")
    arguments.add_counts(parser, "say which solutions and moves break this count")
    arguments.add_backend(parser)
    arguments.add_json(parser)


@dataclass(frozen=True)
class _Report:
    instance: Instance
    bits: Bits
    total: float

    def to_dict(self, moves: list[Move]) -> dict[str, Any]:
        moved = list(map(self.entry, moves))
        return {"objective": finite(self.total), "breaks_limit": self.breaks(()), "moves": moved}

    def breaks(self, sites: tuple[int, ...]) -> bool:
        after = self.bits.copy()
        after[list(sites)] ^= True
        return broken_count(self.instance, after) is not None

    def entry(self, move: Move) -> dict[str, Any]:
        sites: dict[str, list[object]] = {"close1": [], "close2": [], "open1": [], "open2": []}
        for site in move.sites:
            level, name = locate(self.instance, site)
            sites[f"{'close' if self.bits[site] else 'open'}{level}"].append(name)
        change = finite(move.total - self.total)
        return {
            "kind": move.kind,
            **sites,
            "objective": finite(move.total),
            "change": change,
            "breaks_limit": self.breaks(move.sites),
        }

    def row(self, move: Move) -> tuple[str, str, str]:
        actions = ", ".join(
            "{} {}:{}".format("close" if self.bits[site] else "open", *locate(self.instance, site))
            for site in move.sites
        )
        actions += " (breaks a limit)" * self.breaks(move.sites)
        change = move.total - self.total
        shown = "+" * (change >= 0) + format_amount(change)
        return actions, format_cost(move.total), shown if math.isfinite(change) else ""


def execute(options: Namespace) -> int:
    check_count("--top", options.top, least=1)
    with showing_progress():
        instance, _ = arguments.load_with_counts(options)
        batch = read_solutions(options.solution, instance, arguments.saving(options))
        sites = arguments.parse_sites(instance, "--site", options.site)
        evaluator, kinds = arguments.make_evaluator(instance, options), options.kind or MOVE_KINDS
        totals = evaluator.evaluate(batch).tolist()
        reports = [_Report(instance, *each) for each in zip(batch, totals, strict=True)]
        if len(batch) > 1 and not sites:
            listed = moves_of_many(instance, evaluator, batch, options.top, kinds)
        else:
            listed = []
            for bits in batch:
                listed.append(moves_of_one(instance, evaluator, bits, options.top, kinds, sites))
                report_task(SCANNING, len(listed) / len(batch))
        closings = []
        if len(batch) == 1:
            closing = [
                site for site in sites or np.flatnonzero(batch[0]).tolist() if batch[0, site]
            ]
            closings = moves_of_one(instance, evaluator, batch[0], len(closing), ["flip"], closing)
    arguments.broken_counts(instance, batch)
    if 2 not in (instance.named_levels if options.json else instance.levels):
        closings, *listed = (
            [move for move in own if instance.n1 not in move.sites] for own in (closings, *listed)
        )

    if options.json:
        each = [report.to_dict(moves) for report, moves in zip(reports, listed, strict=True)]
        content = {"objective": finite(min(totals)), "solutions": each}
        if len(batch) == 1:
            content = {**each[0], "closings": list(map(reports[0].entry, closings))}
        print_json({"format_version": FORMAT_VERSION, "backend": evaluator.backend, **content})
    elif len(batch) == 1:
        _print_one(reports[0], listed[0], closings)
    else:
        _print_many(reports, listed)
    return 0


def _print_one(report: _Report, moves: list[Move], closings: list[Move]) -> None:
    say(f"Cost now: {format_cost(report.total)}")
    for title, listed in (("Best moves", moves), ("Closing one site", closings)):
        if listed:
            say()
            print_table(list(map(report.row, listed)), (title, "Cost", "Change"), right=(1, 2))


def _print_many(reports: list[_Report], listed: list[list[Move]]) -> None:
    rows = [
        (str(number), format_cost(report.total), *row)
        for number, (report, moves) in enumerate(zip(reports, listed, strict=True), 1)
        for row in list(map(report.row, moves)) or [("no feasible move", "", "")]
    ]
    print_table(rows, ("Solution", "Cost now", "Best moves", "Cost", "Change"), right=(1, 3, 4))
