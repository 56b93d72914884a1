"""Finds the fields of users and sites. Money is used as its header says, or asked about."""

from __future__ import annotations

from tuflp_gpu.io.tables.cells.headers import plain, words
from tuflp_gpu.io.tables.cells.rows import TOTAL
from tuflp_gpu.io.tables.guessing import meanings
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.columns import Columns
from tuflp_gpu.io.tables.guessing.meanings import Sense, kind_of
from tuflp_gpu.io.tables.mapping.formulas import sum_of
from tuflp_gpu.io.tables.mapping.model import PAIRS


def take_fields(columns: Columns, priced_by: str | None) -> None:
    """All but the id and the name. ``priced_by`` is the quantity that costs are per, if they
    say."""
    for pair, axes in PAIRS.items():
        columns.take(pair, [k for k in columns.free() if _axes_in(columns.header[k]) == axes])
    for field in ("lat", "lon", "x", "y"):
        if not ({"lat", "lon"} <= columns.fields.keys() or PAIRS.keys() & columns.fields.keys()):
            columns.take_by_name(field)
    columns.take_switches()
    if columns.name == "users":
        return _take_demand(columns, priced_by)
    columns.take_by_name("status")
    _take_costs(columns)
    table = columns.table
    limits = columns.where(lambda header: meanings.is_capacity(header) or plain(header) == "supply")
    limits = [k for k in limits if not (table.holds_text(k) or meanings.holds_money(table, k))]
    alike = [k for k in limits if priced_by and meanings.quantity(table.header[k]) == priced_by]
    # Few runs keep to capacities, so a doubt between two gets a warning.
    columns.take("capacity", *(own for own in (limits, alike) if len(own) == 1))


def _axes_in(header: str) -> tuple[str, ...]:
    found = words(header.casefold().replace("latl", "lat l").replace("(", " "))
    return tuple(axis for word in found for axis in ("lat", "lon") if word in v.OUTRIGHT[axis])


def take_id_and_name(columns: Columns) -> None:
    """Without an id, the rows are numbered."""
    table, own = columns.table, v.KINDS[columns.name]
    others = ("users",) if columns.name == "users" else ("level1", "level2")
    kinds = v.VAGUE_KINDS[others[0]].union(*(v.KINDS[each] for each in others)) - {"demand"}
    coded = columns.where(lambda header: v.ID & {*words(header)[-1:]})
    columns.take(
        "id",
        columns.where(lambda header: plain(header) == "id"),
        [k for k in coded if kind_of(table.header[k]) in own],
        columns.where(lambda header: plain(header) in own),
        [k for k in coded if len(each := words(table.header[k])) == 1 or each[-1] == "id"],
        columns.where(lambda header: words(header)[-1:] == ["name"]),
        [0]
        * (
            columns.name != "users"
            or not table.head().text(0).str.contains(r"^-?\d+\.\d*[1-9]").any()
        ),
        columns.where(lambda header: kind_of(header) in kinds)[:1],
    )
    kinds |= {"name", "description"}
    found = columns.where(
        lambda header: words(header)[-1:] == ["name"] and kind_of(header) in kinds
    )
    found += columns.where(lambda header: plain(header) in kinds)
    columns.take("name", [k for k in found if table.holds_text(k)][:1])


def _take_demand(columns: Columns, priced_by: str | None) -> None:
    if columns.settled("demand"):
        return
    table, (outright, mentioning) = columns.table, columns.candidates("demand")
    numbers = [k for k in columns.numbers() if k]
    periods = [k for k in numbers if meanings.is_period(table.header[k])]
    about_demand = "demand" in words(f"{table.name} {table.header[0]}")
    if about_demand and meanings.says(f"{table.name} {table.header[0]}", v.PERIODS - {"year"}):
        periods = periods or [
            k for k in numbers if table.header[k].isdigit() and len(table.header[k]) < 3
        ]
    if about_demand and columns.part.transposed:
        periods = [k for k in columns.free() if k and not TOTAL.fullmatch(table.header[k])]
    if len(periods) > 1 - columns.part.transposed and not outright and {*mentioning} <= {*periods}:
        columns.fields["demand"] = sum_of(*periods)
        return
    named = outright + mentioning
    measured = {k: kind for k in numbers if (kind := meanings.quantity(table.header[k]))}
    fitting = [k for k, kind in measured.items() if kind == priced_by]
    # A volume is the demand only for want of a weight, unless the costs say which.
    vague = not any("demand" in words(table.header[k]) for k in named)
    if fitting and not {*fitting} & {*named}:
        columns.take(
            "demand",
            fitting
            + [k for k in named if k not in measured and "volume" not in words(table.header[k])],
        )
    elif fitting:
        columns.take("demand", [k for k in named if k in fitting or k not in measured])
    elif vague and named and "weight" in measured.values():
        columns.take("demand", [*named, *measured])
    columns.take_by_name("demand")
    if about_demand:
        free = [k for k in numbers if not meanings.is_known(table.header[k])]
        columns.take("demand", [k for k in free if plain(table.header[k]) not in v.BREAKDOWNS])


def _take_costs(columns: Columns) -> None:
    table = columns.table
    senses = {
        k: sense or Sense.UNCLEAR
        for k in columns.free()
        if ((sense := meanings.site_sense(table.header[k])) or meanings.holds_money(table, k))
        and not table.holds_text(k)
    }

    def having(*wanted: Sense) -> list[int]:
        return [k for k in columns.free() if senses.get(k) in wanted]

    rivals = [] if having(Sense.FIXED) else having(Sense.BARE)
    columns.take("unit_cost", having(Sense.BY_UNIT))
    columns.take("fixed_cost", having(Sense.FIXED), having(Sense.BARE))
    if columns.is_ordered("fixed_cost") or columns.is_ordered(
        "unit_cost"
    ):  # the rest gets a warning
        return
    for k in (k for k in having(Sense.BARE, Sense.UNCLEAR) if k not in rivals):
        meant = {"fixed_cost": "if an open site pays it once", "unit_cost": "if each unit does"}
        answers = [
            columns.answer(meant[own], own, *columns.fields.get(own, ()), k) for own in meant
        ]
        doubt = (
            f"{table.title(k)} looks like money, but not clearly a fixed cost or a cost per unit"
        )
        columns.ask(["fixed_cost"], doubt, [*answers, columns.leaving_out(k)], [k])
