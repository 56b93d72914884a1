"""Measures speed and memory, and prints tables; ``--json`` saves the same rows."""

from __future__ import annotations

import argparse
import json
import logging
import math
import platform
import tempfile
from pathlib import Path

from rich.console import Console
from rich.table import Table

from bench import (
    batches,
    capacities,
    coupled,
    device_work,
    emulated,
    few,
    kernels,
    large,
    networks,
    own_search,
    points,
    scaling,
    search,
)
from bench.ablation.section import ablation
from bench.cases import Cases
from bench.measure import Row, cell
from tuflp_gpu.evaluation.backends.choice import BACKENDS
from tuflp_gpu.evaluation.backends.cpu.backend import instruction_set
from tuflp_gpu.support.threads import usable_cores

SECTIONS = {
    section.__name__: section
    for section in (
        *(kernels.kernels, kernels.best_moves, search.search, search.defaults, search.exact),
        *(batches.batches, batches.moves),
        *(search.limits, search.host_share, search.rivals, search.plateaus, search.medians),
        *(points.points, points.unlimited, points.first_answer, points.counted),
        *(scaling.users, scaling.tables, scaling.cluster, capacities.capacities),
        *(emulated.registers, emulated.counts, emulated.entries, emulated.launches),
        *(device_work.device_work, own_search.descents, own_search.memetic),
        *(coupled.coupled, coupled.coupled_exact),
        *(networks.products, networks.direct),
        ablation,
        *(few.few, few.few_unlimited, few.covering),
        *(large.maps, large.tsplib, large.sparse, large.growth),
    )
}

_ALIKE_ON_ALL_BACKENDS = ("tables", "registers", "counts", "entries", "launches", "device_work")
_CARD = "`python -m bench card --out FOLDER` checks and measures a GPU."


def _table(title: str, rows: list[Row]) -> Table:
    table = Table(title=title, title_justify="left")
    for index, name in enumerate(rows[0]):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(cell, row.values()))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__, epilog=_CARD)
    add = parser.add_argument
    add("sections", nargs="*", help=f"of {', '.join(SECTIONS)} (default: kernels search)")
    add("--cases", type=Path, default=Path("../shared/cases"), help="the reference cases' folder")
    add("--only", action="append", default=[], help="only cases with this in their name")
    add("--backend", choices=BACKENDS, help="default: auto for solves, and cpu for single calls")
    add("--seeds", type=int, default=5)
    add("--json", type=Path, default=Path("build/bench.json"), help="default: build/bench.json")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}")
    logging.disable()

    machine = f"{platform.machine()}, {usable_cores()} cores, {instruction_set()}"
    if options.backend:
        machine += f", backend {options.backend}"
    console, report = Console(), {"machine": machine}
    console.print(machine)
    with tempfile.TemporaryDirectory() as scratch:
        cases = Cases(options.cases, Path(scratch), options.only, options.backend)
        for name in options.sections or ("kernels", "search"):
            if options.backend and name in _ALIKE_ON_ALL_BACKENDS:
                console.print(f"{name} runs on no backend, so --backend changes nothing in it.")
            with console.status(name):
                rows = list(SECTIONS[name](cases, options.seeds))
            if rows:
                console.print(_table(f"{name}: {SECTIONS[name].__doc__}", rows))
            report[name] = [
                {key: "not reached" if value == math.inf else value for key, value in row.items()}
                for row in rows
            ]
            options.json.parent.mkdir(parents=True, exist_ok=True)
            options.json.write_text(json.dumps(report, indent=1, allow_nan=False))
    console.print(f"The rows are in {options.json}")
