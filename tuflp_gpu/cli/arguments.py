"""Arguments that several commands share."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path

from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.choice import BACKENDS
from tuflp_gpu.evaluation.evaluator import Evaluator
from tuflp_gpu.instance import Instance
from tuflp_gpu.io.reading import read
from tuflp_gpu.solution import site_positions


def add_instance(parser: ArgumentParser) -> None:
    parser.add_argument(
        "instance", metavar="INSTANCE", type=Path, help="a text file or an .npz, gzipped or not"
    )
    parser.add_argument(
        "--memory-limit", metavar="SIZE", help="such as 4GB (default: the memory that is free)"
    )


def input_paths(options: Namespace) -> list[Path]:
    return [options.instance]


def load_instance(options: Namespace) -> Instance:
    return read(options.instance)


def add_backend(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("where to run")
    group.add_argument("--backend", choices=BACKENDS, default="auto", help="default: auto")
    group.add_argument("--threads", type=int, metavar="N", help="for backend cpu (default: all)")
    group.add_argument("--device", type=int, metavar="N", help="the GPU to use (default: 0)")


def make_evaluator(instance: Instance, options: Namespace) -> Evaluator:
    return Evaluator(instance, options.backend, options.threads, device=options.device)


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def parse_sites(instance: Instance, flag: str, values: Iterable[str]) -> list[int]:
    """Positions in a solution of ``ID`` or ``LEVEL:ID``, each maybe a list with commas."""
    known = {level: site_positions(instance, level) for level in (1, 2)}

    def matches(text: str, levels: Iterable[int]) -> list[int]:
        return [known[level][text.strip()] for level in levels if text.strip() in known[level]]

    def split_level(text: str) -> tuple[list[int], str]:
        level, colon, rest = text.strip().partition(":")
        return ([int(level)], rest) if colon and level in ("1", "2") else ([], text)

    def lookup(text: str, levels: list[int]) -> list[int]:
        return matches(*split_level(text)[::-1]) or matches(text, levels)

    sites = []
    for value in values:
        levels = [1, 2]
        for text in [value] if lookup(value, levels) else value.split(","):
            levels = split_level(text)[0] or levels  # a level holds for the ids that follow it
            found = lookup(text, levels)
            if len(found) > 1:
                raise InputError(f"{flag}: {text!r} is on both levels; write 1:{text} or 2:{text}")
            if not found:
                span = f"; indices run to 1:{instance.n1 - 1} and 2:{instance.n2 - 1}"
                hint = "" if instance.labels else span
                raise InputError(f"{flag}: there is no site {text!r}{hint}")
            sites += found
    return sites
