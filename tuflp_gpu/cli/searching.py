"""The flags of a search, which ``solve`` and ``sweep`` share."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tuflp_gpu.cli import arguments, loading
from tuflp_gpu.errors import InfeasibleError
from tuflp_gpu.formats.solutions.baseline import read_start
from tuflp_gpu.formats.solutions.reading import read_solution
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.provenance import origin_of, with_inputs
from tuflp_gpu.solving.parameters import Parameters
from tuflp_gpu.solving.settings import METHODS, NEIGHBOURHOODS
from tuflp_gpu.solving.solve import request_for

# The options that `solve` takes just as they are parsed.
_PASSED_ON = (
    *("time_limit", "iterations", "target", "gap", "seed", "exact", "bound", "started"),
    *("backend", "kernel", "threads", "device", "client", "devices"),
    *("method", "neighbourhood", "batch_size", "walkers", "capacities", "unserved"),
)


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a share such as 0.01 or 1%") from None


def _devices(text: str) -> str | list[int]:
    try:
        return text if text == "all" else [int(number) for number in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not all, or numbers such as 0,1") from None


def add_arguments(parser: ArgumentParser, stopping: str) -> None:
    """``stopping`` is the title of the flags that end a search."""
    add = parser.add_argument_group(f"{stopping} (default: when the search stalls)").add_argument
    add(
        "--time-limit",
        type=float,
        metavar="S",
        help="seconds, with set-up; solve and sweep count reading too",
    )
    add("--iterations", type=int, metavar="N", help="steps; with --seed, this repeats exactly")
    add("--target", type=float, metavar="COST", help="a cost that is good enough")
    add("--gap", type=_share, metavar="G", help="a proven gap that is good enough: 0.01 or 1%%")
    add("--exact", action="store_true", help="go on until the answer is proven optimal")

    group = parser.add_argument_group("the search")
    arguments.add_counts(group, "how many sites may be open")
    arguments.add_capacities(group)
    add = group.add_argument
    for flag, state in (("--open", "open"), ("--close", "closed")):
        text = f"keep sites {state}: ID, NAME or LEVEL:ID, repeated or with commas"
        add(flag, action="append", default=[], metavar="SITE", help=text)
    add("--start", type=Path, metavar="FILE", help="a solution to start from, and never do worse")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    text = "auto lets the instance choose tabu search or annealing; tabu is its older name"
    add("--method", choices=METHODS, default="auto", help=text)
    text = 'settings of the search and the bound, such as: search = "tabu"'
    add("--parameters", type=Path, metavar="FILE.toml", help=text)
    add("--neighbourhood", choices=NEIGHBOURHOODS, default="full", help="default: full")
    add("--batch-size", type=int, metavar="N", help="paired descent: random neighbours a step")
    add("--walkers", type=int, metavar="N", help="solutions a step (default: by the instance)")
    add("--no-bound", dest="bound", action="store_false", help="skip the lower bound")

    add = arguments.add_backend(parser).add_argument
    add("--devices", type=_devices, metavar="all|N,N", help="a local worker for each of these GPUs")
    add("--scheduler", dest="client", metavar="ADDRESS", help="a dask cluster to search on")


def keywords(instance: Instance, options: Namespace) -> dict[str, Any]:
    """For ``solve``, but for the counts and the callback."""
    read = read_start if options.capacities else read_solution
    start = read(options.start, instance, loading.saving(options)) if options.start else None
    return {"start": start, **_fixed_sites(instance, options), **_common_keywords(options)}


def read_parameters(options: Namespace) -> None:
    """Once, as the file may be a pipe; and before the instance, which may take long."""
    path = options.parameters
    options.parameter_values = Parameters.from_toml(path) if path else None


def check(options: Namespace) -> None:
    """Raises if a flag is wrong whatever the instance."""
    smallest = Instance([0], [0], [[[0]]])
    request_for(smallest, **_common_keywords(options)).checked()


def _common_keywords(options: Namespace) -> dict[str, Any]:
    passed_on = {name: getattr(options, name) for name in _PASSED_ON}
    return passed_on | {"parameters": options.parameter_values}


def load(options: Namespace, shows_assumptions: bool) -> loading.Loaded:
    """The instance, which also knows the other files that the results will depend on."""
    instance, inputs = loading.load_instance(options, shows_assumptions)
    others = (options.start, options.baseline, options.parameters)
    instance = with_inputs(instance, filter(None, others))
    if options.json or options.output:
        for file in origin_of(instance).files:
            file.hash_in_background()
    return loading.Loaded(instance, inputs)


@contextmanager
def naming_infeasibility(inputs: list[Path]) -> Iterator[None]:
    """Puts the name of the data before an InfeasibleError of the block."""
    try:
        yield
    except InfeasibleError as error:
        raise InfeasibleError(f"{inputs[0]}: {error}") from None


def _fixed_sites(instance: Instance, options: Namespace) -> dict[str, list[int]]:
    """``open1``, ``open2``, ``close1`` and ``close2``."""
    n1 = instance.n1
    fixed = {}
    for flag in ("open", "close"):
        sites = arguments.parse_sites(instance, f"--{flag}", getattr(options, flag))
        fixed[f"{flag}1"] = [site for site in sites if site < n1]
        fixed[f"{flag}2"] = [site - n1 for site in sites if site >= n1]
    return fixed
