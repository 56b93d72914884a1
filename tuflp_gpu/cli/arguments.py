"""Arguments that several commands share."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace, _ArgumentGroup
from collections.abc import Iterable
from pathlib import Path

from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.backends.choice import BACKENDS
from tuflp_gpu.evaluation.evaluator import Evaluator
from tuflp_gpu.instance import Instance
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.reading import load_tables, read_numbers
from tuflp_gpu.model.solution import site_positions

_TABLES = {
    "users": "id, demand, coordinates",
    "level1": "the sites next to the users: id, fixed_cost, status, coordinates",
    "level2": "the sites that supply them: the same fields",
    "lanes1": "the cost per unit between users and level 1",
    "lanes2": "the cost per unit between the levels",
    "routes": "instead of lanes: a cost for each user and pair of sites",
}
_TABLE_SETTINGS = ("rate1", "rate2", "max_lane1", "max_lane2", "decimal", "encoding")


def add_instance(parser: ArgumentParser) -> None:
    text = "a text file, an .npz, a workbook, or a folder of tables; or give the tables below"
    parser.add_argument("instance", metavar="INSTANCE", nargs="?", type=Path, help=text)
    text = "such as 4GB (default: the memory that is free)"
    parser.add_argument("--memory-limit", metavar="SIZE", help=text)
    add = parser.add_argument_group("tables").add_argument
    for name, fields in _TABLES.items():
        add(f"--{name}", type=Path, metavar="F", help=fields)
    text = "the column that holds a field; may be repeated"
    add("--column", action="append", default=[], metavar="TABLE.FIELD=HEADER", help=text)
    for leg in (1, 2):
        text = f"without lanes{leg}: the cost per unit and km, or planar distance (default: 1)"
        add(f"--rate{leg}", type=float, metavar="R", help=text)
        add(f"--max-lane{leg}", type=float, metavar="D", help="and the longest lane allowed")
    add("--decimal", choices=".,", metavar="MARK", help=". or , where the numbers do not show it")
    add("--encoding", metavar="NAME", help="of CSV files that are not Unicode, such as cp1250")


def load_instance(options: Namespace) -> tuple[Instance, list[Path]]:
    """The instance, and the files that it came from."""
    given = {name: path for name in _TABLES if (path := getattr(options, name))}
    settings = {name: getattr(options, name) for name in _TABLE_SETTINGS}
    if options.instance is None and not given:
        raise InputError("give an INSTANCE, or tables with --users, --level1 and --level2")
    if options.instance and (instance := read_numbers(options.instance)):
        if given or options.column or any(value is not None for value in settings.values()):
            raise FileError(
                options.instance, "it is not a folder or workbook, so table options do not apply"
            )
        return instance, [options.instance]
    columns = {}
    for choice in options.column:
        field, equals, columns[field] = choice.partition("=")
        if not equals:
            raise InputError(f"--column {choice}: expected TABLE.FIELD=HEADER")
    return load_tables(options.instance, given, settings | {"columns": columns})


def add_backend(parser: ArgumentParser) -> _ArgumentGroup:
    group = parser.add_argument_group("where to run")
    group.add_argument("--backend", choices=BACKENDS, default="auto", help="default: auto")
    group.add_argument("--threads", type=int, metavar="N", help="for backend cpu (default: all)")
    group.add_argument("--device", type=int, metavar="N", help="the GPU to use (default: 0)")
    return group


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
