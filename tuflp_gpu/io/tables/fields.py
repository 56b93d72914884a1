"""Finds the fields of users and sites among a table's columns. Money is used as its header says,
or asked about."""

from __future__ import annotations

from tuflp_gpu.io.tables import meanings, names
from tuflp_gpu.io.tables.columns import Columns
from tuflp_gpu.io.tables.meanings import Sense

YES = ("1", "1.0", "yes", "y", "true", "x")
NO = ("0", "0.0", "no", "n", "false")


def take_fields(columns: Columns, about_demand: bool = False) -> None:
    """All but the id and the name. ``about_demand`` says that the table's own name speaks of it."""
    for field in names.COORDINATES:
        if field not in ("x", "y") or not {"lat", "lon"} <= set(columns.taken):
            columns.take_by_name(field)
    if columns.name == "users":
        return _take_demand(columns, about_demand)
    table = columns.table
    columns.take_by_name("status")
    for field in ("must_use", "can_use"):
        found = [k for k in columns.free() if meanings.switch_of(table.header[k]) == field]
        cells = {k: table.text(k).drop_nulls().str.to_lowercase() for k in found}
        columns.take(field, [k for k in found if cells[k].is_in([*YES, *NO]).all()])
    _take_costs(columns)
    limits = columns.where(
        lambda header: meanings.is_capacity(header) or names.plain(header) == "supply"
    )
    # Capacities change no cost, so a doubt about them does not stop the run.
    if len(limits := [k for k in limits if not (table.holds_text(k) or table.holds_money(k))]) == 1:
        columns.take("capacity", limits)


def take_id(columns: Columns) -> None:
    """Without one, the rows are numbered."""
    table, kinds = columns.table, _kinds_for(columns.name)
    words = [names.words(header) for header in table.header]
    own = [names.kind_of(header) in names.KINDS[columns.name] for header in table.header]
    coded = [bool(each) and each[-1] in names.ID_WORDS for each in words]
    related = [k for k, header in enumerate(table.header) if names.kind_of(header) in kinds]
    columns.take(
        "id",
        [k for k, each in enumerate(words) if each == ["id"]],
        [k for k, is_coded in enumerate(coded) if is_coded and own[k]],
        [k for k, each in enumerate(words) if " ".join(each) in names.KINDS[columns.name]],
        [k for k, each in enumerate(words) if coded[k] and (len(each) == 1 or each[-1] == "id")],
        [k for k, each in enumerate(words) if each[-1:] == ["name"]],
        [0]
        * (columns.name != "users" or not table.text(0).str.contains(r"^-?\d+\.\d*[1-9]").any()),
        related[:1],
    )


def take_name(columns: Columns) -> None:
    kinds = _kinds_for(columns.name) | {"name", "description"}
    found = columns.where(lambda h: names.words(h)[-1:] == ["name"] and names.kind_of(h) in kinds)
    found += columns.where(lambda header: names.plain(header) in kinds)
    columns.take("name", [k for k in found if columns.table.holds_text(k)][:1])


def _kinds_for(name: str) -> frozenset[str]:
    others = ("users",) if name == "users" else ("level1", "level2")
    return names.VAGUE_KINDS[others[0]].union(*(names.KINDS[each] for each in others)) - {"demand"}


def _take_demand(columns: Columns, about_demand: bool) -> None:
    if columns.settled("demand"):
        return
    table, (outright, mentioning) = columns.table, columns.candidates("demand")
    periods = [k for k in columns.where(meanings.is_period) if not table.holds_text(k)]
    if len(periods) > 1 and not outright and set(mentioning) <= set(periods):
        columns.taken["demand"] = periods
        return
    columns.take_by_name("demand")
    if about_demand:
        amounts = columns.where(
            lambda header: not names.is_known(header) and names.words(header)[-1:] != ["id"]
        )
        columns.take(
            "demand",
            [k for k in amounts if k and not (table.holds_text(k) or table.holds_money(k))],
        )


def _take_costs(columns: Columns) -> None:
    table = columns.table
    senses = {
        k: meanings.site_sense(table.header[k]) for k in columns.free() if not table.holds_text(k)
    }
    senses = {
        k: sense or Sense.UNCLEAR for k, sense in senses.items() if sense or table.holds_money(k)
    }

    def having(sense: Sense) -> list[int]:
        return [k for k, own in senses.items() if own is sense]

    columns.take("unit_cost", having(Sense.BY_UNIT))
    columns.take("fixed_cost", having(Sense.FIXED), having(Sense.BARE))
    if {"fixed_cost", "unit_cost"} & set(columns.chosen):  # then the rest gets a warning
        return
    for k in (k for k in having(Sense.BARE) + having(Sense.UNCLEAR) if k in columns.free()):
        once, each = (
            columns.flag(f, *columns.taken.get(f, ()), k) for f in ("fixed_cost", "unit_cost")
        )
        columns.ask(
            ["fixed_cost"],
            f"{table.title(k)} looks like money, but not clearly a fixed cost or a cost per unit. "
            f"If an open site pays it once, give {once}; if each unit does, {each}; "
            f"to leave it out, {columns.flag(names.IGNORE, k)}",
            [k],
        )
