"""``tuflp-gpu solve``."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from tuflp_gpu.cli import arguments
from tuflp_gpu.cli.live import showing_progress
from tuflp_gpu.cli.main import FAILED, INTERRUPTED
from tuflp_gpu.cli.summary import print_summary
from tuflp_gpu.cli.terminal import print_json
from tuflp_gpu.errors import InfeasibleError, InputError, SeveralErrors
from tuflp_gpu.formats.solutions.baseline import read_baseline, read_start
from tuflp_gpu.formats.solutions.reading import read_solution
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.breakdown import data_unit
from tuflp_gpu.model.presentation import Presentation
from tuflp_gpu.reports.writing import (
    DATA_ENDINGS,
    OUTPUT_ENDINGS,
    PLOT_ENDINGS,
    Checkpoints,
    check_result_path,
    write_result,
)
from tuflp_gpu.result import Progress, presented
from tuflp_gpu.solving.settings import METHODS, NEIGHBOURHOODS
from tuflp_gpu.solving.solve import solve
from tuflp_gpu.support.logging import log

EXAMPLES = """\
  tuflp-gpu solve network.txt
  tuflp-gpu solve tables/ --baseline today.csv --output plan.html --output plan.xlsx
  tuflp-gpu solve tables/ --capacities split --unserved 500 --time-limit 60
  tuflp-gpu solve --users shops.csv --level1 depots.csv --level2 plants.csv --rate1 0.4 --rate2 0.1
  tuflp-gpu solve network.npz --time-limit 60 --output best.json
  tuflp-gpu solve network.npz --start best.json --close 1:17 --open 2:3 --exact
  tuflp-gpu solve tables/ --sites1 3 --sites2 :2
  tuflp-gpu solve network.txt --method descent --neighbourhood paired --batch-size 4096
"""

_PASSED_ON = (
    *("time_limit", "iterations", "target", "gap", "seed", "exact", "bound", "started"),
    *("backend", "threads", "device", "client", "devices"),
    *("method", "neighbourhood", "batch_size", "walkers", "capacities", "unserved"),
)
_STATUS = {"interrupted": INTERRUPTED, "backend_error": FAILED}


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a share such as 0.01 or 1%") from None


def _bands(text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not distances such as 50,100,250") from None


def _devices(text: str) -> str | list[int]:
    try:
        return text if text == "all" else [int(number) for number in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not all, or numbers such as 0,1") from None


def add_arguments(parser: ArgumentParser) -> None:
    add_search_arguments(parser, "when to stop")
    text = (
        "the answer as .html, .geojson, or .json, .csv or .xlsx,"
        " which are kept up to date during a long run"
    )
    add_outputs(parser, text, "the answer")


def add_search_arguments(parser: ArgumentParser, stopping: str) -> None:
    arguments.add_instance(parser)
    add = parser.add_argument_group(f"{stopping} (default: when the search stalls)").add_argument
    add("--time-limit", type=float, metavar="S", help="seconds, counting reading and set-up")
    add("--iterations", type=int, metavar="N", help="steps; with --seed, this repeats exactly")
    add("--target", type=float, metavar="COST", help="a cost that is good enough")
    add("--gap", type=_share, metavar="G", help="a proven gap that is good enough: 0.01 or 1%%")
    add("--exact", action="store_true", help="go on until the answer is proven optimal")

    group = parser.add_argument_group("the search")
    arguments.add_counts(group, "how many sites may be open")
    arguments.add_capacities(group)
    add = group.add_argument
    for flag, state in (("--open", "open"), ("--close", "closed")):
        text = f"keep sites {state}: ID or LEVEL:ID, repeated or with commas"
        add(flag, action="append", default=[], metavar="SITE", help=text)
    add("--start", type=Path, metavar="FILE", help="a solution to start from, and never do worse")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--method", choices=METHODS, default="tabu", help="default: tabu")
    add("--neighbourhood", choices=NEIGHBOURHOODS, default="full", help="default: full")
    add("--batch-size", type=int, metavar="N", help="paired descent: random neighbours a step")
    add("--walkers", type=int, metavar="N", help="solutions a step (default: by the instance)")
    add("--no-bound", dest="bound", action="store_false", help="skip the lower bound")
    add = arguments.add_backend(parser).add_argument
    add("--devices", type=_devices, metavar="all|N,N", help="a local worker for each of these GPUs")
    add("--scheduler", dest="client", metavar="ADDRESS", help="a dask cluster to search on")


def add_outputs(parser: ArgumentParser, written: str, drawn: str) -> None:
    arguments.add_json(parser)
    text = f"write {written}; may be repeated"
    parser.add_argument(
        "--output", action="append", default=[], type=Path, metavar="FILE", help=text
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"draw {drawn}, as .png or .svg")
    add = parser.add_argument_group("the report").add_argument
    text = "a solution to give the saving against (default: the sites marked as existing)"
    add("--baseline", type=Path, metavar="FILE", help=text)
    text = "give the share of demand within these distances (default: round ones)"
    add("--bands", type=_bands, default=(), metavar="D,D", help=text)
    add("--miles", action="store_true", help="report km as miles; --bands is then in miles")


def presentation(instance: Instance, options: Namespace) -> Presentation:
    baseline = None
    if options.baseline:
        baseline = read_baseline(options.baseline, instance, arguments.saving(options))
    if options.miles and data_unit(instance) not in ("km", "miles"):
        log.warning("The distances are not known to be in km, so --miles changes nothing.")
    return Presentation(baseline, options.bands, options.miles)


def keywords(instance: Instance, options: Namespace) -> dict[str, Any]:
    """For ``solve``, but for the counts and the callback."""
    read = read_start if options.capacities else read_solution
    start = read(options.start, instance, arguments.saving(options)) if options.start else None
    passed_on = {name: getattr(options, name) for name in _PASSED_ON}
    return {"start": start, **_fixed_sites(instance, options), **passed_on}


@contextmanager
def naming_infeasibility(inputs: list[Path]) -> Iterator[None]:
    try:
        yield
    except InfeasibleError as error:
        raise InfeasibleError(f"{inputs[0]}: {error}") from None


def check_outputs(options: Namespace, inputs: list[Path], instance: Instance | None = None) -> None:
    """The output may replace the start: that is how a run is taken up again."""
    inputs = [*inputs, *filter(None, [options.baseline])]
    for path in options.output:
        check_result_path(path, OUTPUT_ENDINGS, inputs, instance)
    if options.plot:
        check_result_path(options.plot, PLOT_ENDINGS, inputs)


@contextmanager
def writing_outputs(
    write_one: Callable[[Path], None],
) -> Iterator[Callable[[Iterable[Path | None]], None]]:
    """An output that fails must lose neither the answer nor the other outputs, so its error waits
    for the end of the block."""
    errors: list[InputError] = []

    def write(paths: Iterable[Path | None]) -> None:
        for path in filter(None, paths):
            sys.stdout.flush()
            try:
                write_one(path)
            except InputError as error:
                errors.append(error)

    yield write
    if errors:
        raise errors[0] if len(errors) == 1 else SeveralErrors.of(errors)


def execute(options: Namespace) -> int:
    check_outputs(options, [options.instance] if options.instance else [])
    with showing_progress(options.time_limit) as display:
        instance, inputs = arguments.load_instance(options, shows_assumptions=not options.json)
        check_outputs(options, inputs, instance)
        shown = presentation(instance, options)
        early = [path for path in options.output if path.suffix.lower() in DATA_ENDINGS]
        checkpoints = [Checkpoints(path, shown) for path in early]

        def watch(progress: Progress) -> None:
            display.search(progress)
            for each in checkpoints:
                each.update(progress)

        with naming_infeasibility(inputs):
            counts = {"sites1": options.sites1, "sites2": options.sites2}
            result = solve(instance, callback=watch, **counts, **keywords(instance, options))
    result = presented(result, shown)
    with writing_outputs(partial(write_result, result)) as write:
        write(early)  # before the slow ones, and before a closed pipe can end the run
        if options.json:
            print_json(result.to_dict())
        else:
            print_summary(result)
        write([*(path for path in options.output if path not in early), options.plot])
    return _STATUS.get(result.stop_reason, 0)


def _fixed_sites(instance: Instance, options: Namespace) -> dict[str, Any]:
    fixed, n1 = {}, instance.n1
    for flag in ("open", "close"):
        sites = arguments.parse_sites(instance, f"--{flag}", getattr(options, flag))
        fixed[f"{flag}1"] = [site for site in sites if site < n1]
        fixed[f"{flag}2"] = [site - n1 for site in sites if site >= n1]
    return fixed
