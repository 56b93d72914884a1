"""Arguments that several commands share."""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ArgumentGroup
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from tuflp_gpu.cli import asking
from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.backends.choice import BACKENDS
from tuflp_gpu.evaluation.evaluator import Evaluator
from tuflp_gpu.formats.instances.tsplib import NO_TABLE_OPTIONS, PointOptions
from tuflp_gpu.formats.reading import load_tables, read_numbers, warn_of_assumptions
from tuflp_gpu.formats.solutions.route_table import Saving
from tuflp_gpu.instance import Instance, with_counts
from tuflp_gpu.legs.distances import ROUNDINGS
from tuflp_gpu.model.solution import Bits, broken_count, site_positions
from tuflp_gpu.support.files import FileError
from tuflp_gpu.support.logging import log

if TYPE_CHECKING:
    from tuflp_gpu.tables.mapping.model import Mapping

_TABLES = {
    "users": "id, demand, coordinates",
    "level1": "sites next to the users: id, fixed_cost, unit_cost, capacity, status, coordinates",
    "level2": "the sites that supply them, if any: the same fields",
    "lanes1": "the cost per unit, or the distance, between users and level 1",
    "lanes2": "the same between the levels",
    "routes": "instead of lanes: a cost for each user and pair of sites",
}
_TABLE_SETTINGS: tuple[str, ...] = ("rate1", "rate2", "max_lane1", "max_lane2", "fixed1", "fixed2")
_TABLE_SETTINGS += ("decimal", "encoding", "rounding")


def add_instance(parser: ArgumentParser) -> None:
    text = (
        "a text or TSPLIB file, an .npz, a workbook, a folder or a .toml; or give the tables below"
    )
    parser.add_argument("instance", metavar="INSTANCE", nargs="?", type=Path, help=text)
    text = "such as 4GB (default: the memory that is free)"
    parser.add_argument("--memory-limit", metavar="SIZE", help=text)
    add = parser.add_argument_group("tables").add_argument
    for name, fields in _TABLES.items():
        add(f"--{name}", type=Path, metavar="F", help=fields)
    text = "the column that holds a field, or a number for every row; may be repeated"
    add("--column", action="append", default=[], metavar="TABLE.FIELD=HEADER", help=text)
    text = "the sheet or file that holds a table; may be repeated"
    add("--sheet", action="append", default=[], metavar="TABLE=NAME", help=text)
    text = "keep only the rows that have this value; may be repeated"
    add("--where", action="append", default=[], metavar="TABLE.COLUMN=VALUE", help=text)
    for leg in (1, 2):
        add(f"--fixed{leg}", type=float, metavar="COST", help=f"for every site of level {leg}")
        text = f"for distances or coordinates: leg {leg}'s cost per unit and km (default: 1)"
        add(f"--rate{leg}", type=float, metavar="R", help=text)
        add(f"--max-lane{leg}", type=float, metavar="D", help="and the longest lane allowed")
    text = "make distances between coordinates whole"
    add("--round", dest="rounding", choices=ROUNDINGS, help=text)
    add("--decimal", choices=".,", metavar="MARK", help=". or , where the numbers do not show it")
    add("--encoding", metavar="NAME", help="of CSV files that are not Unicode, such as cp1250")


def saving(options: Namespace) -> Saving:
    """A table of routes is read as the network's tables are."""
    return Saving(options.decimal, options.encoding)


def load_instance(
    options: Namespace, shows_assumptions: bool = False
) -> tuple[Instance, list[Path]]:
    """The instance, and the files that it came from. Unless the command shows what was assumed
    beside its answer, that is a warning."""
    instance, inputs = _load(options)
    if not shows_assumptions:
        warn_of_assumptions(instance)
    return instance, inputs


def _load(options: Namespace) -> tuple[Instance, list[Path]]:
    settings = {name: getattr(options, name) for name in _TABLE_SETTINGS}
    points = PointOptions(*(settings[name] for name in PointOptions._fields))
    if not (options.instance and (instance := read_numbers(options.instance, points))):
        instance, mapping = load_mapped(options)
        own = [options.instance] if options.instance and options.instance.is_file() else []
        return instance, [*own, *mapping.paths()]
    others = (value for name, value in settings.items() if name not in PointOptions._fields)
    names_tables = _given(options) or options.column or options.sheet or options.where
    if names_tables or any(own is not None for own in others):
        raise FileError(options.instance, NO_TABLE_OPTIONS)
    counted = any(getattr(options, f"sites{level}", None) for level in (1, 2))
    if options.instance.suffix.lower() == ".tsp" and not (counted or points.fixed1):
        log.warning("Every site is free; to choose, give --fixed1 COST or --sites1 COUNT.")
    return instance, [options.instance]


def load_mapped(options: Namespace, quiet: bool = False) -> tuple[Instance, Mapping]:
    """From tables. In a terminal, doubts are put to the user."""
    if options.instance is None and not _given(options):
        raise InputError("give an INSTANCE, or tables with --users and --level1, or --lanes1")

    def load() -> tuple[Instance, Mapping]:
        names = (*_TABLE_SETTINGS, "sites1", "sites2", "capacities")
        settings = {name: getattr(options, name, None) for name in names}
        settings["columns"] = _pairs("--column", "TABLE.FIELD=HEADER", options.column)
        settings["sheets"] = _pairs("--sheet", "TABLE=NAME", options.sheet)
        settings["where"] = _values_by_column(options.where)
        return load_tables(options.instance, _given(options), settings, quiet)

    return asking.until_settled(load, options)


def _given(options: Namespace) -> dict[str, Path]:
    return {name: path for name in _TABLES if (path := getattr(options, name))}


def _pairs(flag: str, form: str, choices: Iterable[str]) -> dict[str, str]:
    """A key's last value counts, but for those that make lists or sums."""
    pairs: dict[str, str] = {}
    for choice in choices:
        key, equals, value = choice.partition("=")
        if not equals:
            raise InputError(f"{flag} {choice}: expected {form}")
        before = pairs.get(key, "")
        if before and key.endswith(("ignore", "leave_out", "+")):
            value = f"{before}+{value}"
        elif before and value.startswith("+"):
            value = f"+{before.removeprefix('+')}{value}"
        pairs[key] = value
    return pairs


def _values_by_column(choices: Iterable[str]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for choice in choices:
        key, equals, value = choice.partition("=")
        if not equals:
            raise InputError(f"--where {choice}: expected TABLE.COLUMN=VALUE")
        values.setdefault(key, []).append(value)
    return values


def _count(text: str) -> int | tuple[int | None, int | None]:
    if not (match := re.fullmatch(r"\s*(\d{1,18})?\s*(:)?\s*(\d{1,18})?\s*", text)) or not (
        match[2] or (match[1] and not match[3])
    ):
        raise ArgumentTypeError(f"{text!r} is not a count such as 3, 2:5 or :5")
    fewest, most = (None if end is None else int(end) for end in (match[1], match[3]))
    return (fewest, most) if match[2] else fewest or 0


def add_counts(parser: ArgumentParser | _ArgumentGroup, purpose: str) -> None:
    for level in (1, 2):
        text = f"{purpose} on level {level}; either end may be left out"
        parser.add_argument(f"--sites{level}", type=_count, metavar="N|MIN:MAX", help=text)


def add_capacities(parser: ArgumentParser | _ArgumentGroup) -> None:
    text = "keep to capacities: a user may draw on several sites, or has a single one on level 1"
    parser.add_argument("--capacities", choices=("split", "single"), help=text)
    text = "let demand go unserved, at this cost for each unit"
    parser.add_argument("--unserved", type=float, metavar="COST", help=text)


def load_with_counts(options: Namespace) -> tuple[Instance, list[Path]]:
    instance, inputs = load_instance(options)
    return with_counts(instance, options.sites1, options.sites2), inputs


def broken_counts(instance: Instance, batch: Bits) -> list[str | None]:
    """Says so, too."""
    counted = instance.sites1 or instance.sites2
    broken = [broken_count(instance, bits) if counted else None for bits in batch]
    if numbers := [number for number, how in enumerate(broken, 1) if how]:
        which = f"Solution {numbers[0]:,}" if len(batch) > 1 else "The solution"
        more = f"; so do {len(numbers) - 1:,} more" * (len(numbers) > 1)
        log.warning("%s breaks a limit: it has %s%s.", which, broken[numbers[0] - 1], more)
    return broken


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
