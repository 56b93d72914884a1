"""``tuflp-gpu evaluate``."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from tuflp_gpu.cli import arguments, loading
from tuflp_gpu.cli.live import showing_progress
from tuflp_gpu.cli.terminal import print_json
from tuflp_gpu.formats.solutions.reading import read_solutions
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.report_json import FORMAT_VERSION, finite
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.capacities.given import serve_from
from tuflp_gpu.support.logging import log

EXAMPLES = """\
  tuflp-gpu evaluate network.npz best.json
  tuflp-gpu evaluate network.npz batch.npy > totals.txt
"""


def add_arguments(parser: ArgumentParser) -> None:
    loading.add_instance(parser)
    text = "a result as .json, a row of n1 + n2 bits a line, or a batch as .npy"
    parser.add_argument("solutions", metavar="SOLUTIONS", type=Path, help=text)
    arguments.add_counts(parser, "say which solutions break this count")
    arguments.add_capacities(parser)
    arguments.add_backend(parser)
    arguments.add_json(parser)


def _totals(instance: Instance, batch: Bits, options: Namespace) -> tuple[list[float], str]:
    """The cost of each solution, and the backend that found them."""
    if options.capacities is not None or options.unserved is not None:
        return _totals_by_solving(instance, batch, options)
    evaluator = arguments.make_evaluator(instance, options)
    return evaluator.evaluate(batch).tolist(), evaluator.backend


def _totals_by_solving(
    instance: Instance, batch: Bits, options: Namespace
) -> tuple[list[float], str]:
    """With capacities or unserved demand, the best way to serve the users takes a solve."""
    passed_on = ("capacities", "unserved", "backend", "threads", "device")
    keywords = {name: getattr(options, name) for name in passed_on}
    results = [serve_from(instance, bits, **keywords) for bits in batch]
    for number, result in enumerate(results, 1):
        if result and result.status != "optimal":
            notice = "Solution %d: a better way to serve its users may save up to %.3g %%."
            log.warning(notice, number, 100 * (result.gap or 0))
    backend = next((result.backend for result in filter(None, results)), "numpy")
    return [result.objective if result else math.inf for result in results], backend


def execute(options: Namespace) -> int:
    with showing_progress():
        instance, _ = loading.load_with_counts(options)
        batch = read_solutions(options.solutions, instance, loading.saving(options))
        totals, backend = _totals(instance, batch, options)
    breaks_limit = arguments.warn_of_broken_counts(instance, batch)
    if options.json:
        print_json(
            {
                "format_version": FORMAT_VERSION,
                "backend": backend,
                "objective": finite(min(totals)),
                "totals": list(map(finite, totals)),
                "breaks_limit": breaks_limit,
            }
        )
    else:
        print("\n".join(f"{total:.15g}" for total in totals))
    return 0
