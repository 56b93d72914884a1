"""What the numbers of a leg's lanes are: costs per unit, totals, distances or rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.questions import Answer
from tuflp_gpu.io.tables.cells import units
from tuflp_gpu.io.tables.cells.headers import plain
from tuflp_gpu.io.tables.cells.marks import is_yes_or_no
from tuflp_gpu.io.tables.cells.numbers import roughly
from tuflp_gpu.io.tables.guessing import contents, meanings
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.columns import Columns
from tuflp_gpu.io.tables.guessing.meanings import Sense
from tuflp_gpu.io.tables.guessing.places import Places
from tuflp_gpu.io.tables.guessing.sources import sheets
from tuflp_gpu.io.tables.mapping.formulas import Term, sum_of
from tuflp_gpu.io.tables.mapping.model import FIELDS, IGNORE, LANE_AMOUNTS, Settings
from tuflp_gpu.support.logging import log

_PRICES = ("cost", "total", "rate")
_SAMPLE, _MATRIX_SAMPLE = 200_000, 300
# Costs grow in step with demand if the line through their logarithms has about the slope 1, and
# that slope is so many standard errors from 0.
_SLOPES, _STANDARD_ERRORS, _FEWEST_USERS = (0.6, 1.4), 3.2, 4


class _Growth(NamedTuple):
    in_step: bool
    as_cost: Answer
    as_total: Answer


def take_amounts(tables: Sequence[Columns], users: Places, settings: Settings, named: bool) -> None:
    """``named`` says that the table was given for this leg, whatever its own name suggests."""
    leg = 1 + (tables[0].name == "lanes2")
    measured = len(tables) == 1 and (settings.of("rate", leg), settings.of("max_lane", leg)) != (
        None,
        None,
    )
    for columns in tables:
        if columns.part.is_matrix:
            _take_matrix(columns, users, measured, named)
        else:
            _take_list(columns, users)
        _take_mark_for_none(columns)
    holders = {field: columns for columns in tables for field in columns.part.amounts()}
    if "rate" in holders:
        _check_rate(holders)
    if settings.of("rate", leg) is not None and tables[0].name != "routes":
        for field in (field for field in _PRICES if field in holders):
            _refuse_rate(holders[field], field, leg)


def _layout(columns: Columns, meaning: str, key: str, value: str) -> Answer:
    return Answer(meaning, ("--column", f"{columns.name}.{key}={value}"))


def _take_matrix(columns: Columns, users: Places, measured: bool, named: bool) -> None:
    table, layout, said = columns.table, columns.part.layout, contents.matrix_holds(columns.table)
    if holds := columns.chosen.get("holds"):
        if holds not in (known := [own for own in LANE_AMOUNTS if own in FIELDS[columns.name]]):
            raise InputError(f"--column {columns.name}.holds={holds}: expected {', '.join(known)}")
        layout["holds"] = holds
        return
    layout["holds"] = (
        "distance" if measured and (not said or (named and said == "cost")) else said or "cost"
    )
    sense = meanings.lane_sense(table.name) or meanings.lane_sense(table.header[0]) or Sense.BARE
    if (
        layout["holds"] == "cost"
        and sense is not Sense.BY_UNIT
        and _is_total(columns, users, None, sense)
    ):
        layout["holds"] = "total"


def _take_list(columns: Columns, users: Places) -> None:
    table, header, routes = columns.table, columns.header, columns.name == "routes"
    columns.take_switches()
    columns.take(
        "can_use",
        [
            k
            for k in columns.where(lambda own: plain(own) == "status")
            if is_yes_or_no(table, k, "can_use")
        ],
    )
    amounts = [k for k in contents.amount_columns(table) if k in columns.free()]
    senses = {k: sense for k in amounts if (sense := meanings.lane_sense(header[k]))}
    if not any(columns.chosen.get(field) for field in _PRICES):
        rates = [k for k in senses if senses[k] is Sense.BY_DISTANCE and not routes]
        if (costs := [k for k in senses if k not in rates]) and not columns.settled("cost"):
            _take_cost(columns, users, costs, senses)
        columns.take("rate", rates)
    rate = header[columns.part["rate"]] if "rate" in columns.fields else ""
    kinds = ["time"] if meanings.measure(rate) == "time" else ["length"] + ["time"] * (not rate)
    tiers = [
        [k for k in amounts if k not in senses and meanings.measure(header[k]) == kind]
        for kind in kinds
    ]
    # Beside a cost, a distance is only for the report, and no reason to stop.
    if ({"cost", "total"} & ({*columns.fields} | columns.in_doubt)) and not rate:
        tiers = [tier for tier in tiers[:1] if len(tier) == 1]
    columns.take("distance", *tiers * (not routes))
    if not {*LANE_AMOUNTS} & {*columns.fields, *columns.absent, *columns.in_doubt}:
        columns.require(
            "cost", *(own for own in ("total", "distance") if own in FIELDS[columns.name])
        )


def _take_cost(columns: Columns, users: Places, costs: list[int], senses: dict[int, Sense]) -> None:
    table, (first, *others), whole = columns.table, costs, "total" in FIELDS[columns.name]
    loads = columns.where(
        lambda own: (
            not meanings.is_money(own)
            and (meanings.says(own, v.VEHICLES) or meanings.is_capacity(own))
        )
    )
    offers = [
        columns.answer(
            f"if a unit costs {table.title(k)} over {table.title(load)}",
            "cost",
            Term(k, (("/", load),)),
        )
        for k in costs
        for load in loads
        if senses[k] is Sense.UNCLEAR and not table.holds_text(load)
    ]
    offers += [
        columns.answer(f"if {table.title(k)} is for a user's whole demand", "total", k)
        for k in costs
        if whole and senses[k] is not Sense.BY_UNIT
    ]
    if others:
        addable = all(senses[k] in (Sense.BY_UNIT, Sense.BARE) for k in costs)
        return columns.ask_which(
            "cost", costs, offers + [columns.answer("cost is their sum", "cost", *costs)] * addable
        )
    if senses[first] is Sense.UNCLEAR or (
        senses[first] is Sense.WHOLE and columns.name == "lanes2"
    ):
        doubt = (
            f"{table.title(first)} looks like money, but not like a cost for each unit of demand"
        )
        answers = [columns.answer("if it is one", "cost", first), *offers]
        if columns.numbers() or users.axes:
            answers.append(columns.leaving_out(first))
        return columns.ask(["cost"], doubt, answers, costs)
    total = senses[first] is not Sense.BY_UNIT and _is_total(columns, users, first, senses[first])
    if "cost" not in columns.in_doubt:
        columns.fields["total" if total else "cost"] = sum_of(first)


def _is_total(columns: Columns, users: Places, column: int | None, sense: Sense) -> bool:
    """It takes both the header and the numbers; one of them alone is a question."""
    if columns.name != "lanes1" or (growth := _growth(columns, users, column)) is None:
        return False
    what = "its matrix" if column is None else columns.table.title(column)
    if growth.in_step and sense is Sense.WHOLE:
        log.info(
            "%s: %s grows in step with demand, so it is each user's whole cost.",
            columns.table.source,
            what,
        )
        return True
    if growth.in_step or sense is Sense.WHOLE:
        why = (
            "grows in step with demand"
            if growth.in_step
            else "sounds like more than one unit's cost"
        )
        columns.ask(
            ["cost"],
            f"{what} {why}",
            [growth.as_cost, growth.as_total],
            [] if column is None else [column],
        )
    return False


def _growth(columns: Columns, users: Places, column: int | None) -> _Growth | None:
    """None where it makes no difference, or cannot be told."""
    part, demand = columns.part, users.rough_demand()
    if demand is None or (demand == 1).all() or not (part.is_matrix or "users" in part.fields):
        return None
    table, cells = (
        columns.table.head(_SAMPLE if column is not None else _MATRIX_SAMPLE),
        columns.free()[:_MATRIX_SAMPLE],
    )
    costs = np.array([roughly(table, k) for k in (cells if column is None else [column])])
    owners = (
        users.ids.find(table.columns[part["users"]])
        if "users" in part.fields
        else users.ids.find(table.edge(cells))[:, None]
    )
    owners = np.broadcast_to(owners, costs.shape)[
        valid := (costs > 0) & (costs < np.inf) & (owners >= 0)
    ]
    counts, least = np.bincount(owners, minlength=len(demand)), np.full(len(demand), np.inf)
    np.minimum.at(least, owners, costs[valid])
    seen, in_step = (counts > 0) & (demand > 0), False
    if seen.sum() >= _FEWEST_USERS and np.ptp(x := np.log(demand[seen])) > 0:
        y = np.log(np.bincount(owners, costs[valid], len(demand))[seen] / counts[seen])
        x, y = x - x.mean(), y - y.mean()
        slope = x @ y / (x @ x)
        error = np.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))
        in_step = _SLOPES[0] < slope < _SLOPES[1] and slope > _STANDARD_ERRORS * error

    def answer(field: str, meaning: str, total: float) -> Answer:
        meaning += f" (the cheapest lanes of {seen.sum():,} users then add up to {total:,.0f})"
        return (
            _layout(columns, meaning, "holds", field)
            if column is None
            else columns.answer(meaning, field, column)
        )

    return _Growth(
        in_step,
        answer("cost", "if it is for each unit", least[seen] @ demand[seen]),
        answer("total", "if it is for the user's whole demand", least[seen].sum()),
    )


def _take_mark_for_none(columns: Columns) -> None:
    """No road is -1 long. A cost may be below 0, so there it is a question."""
    part, table = columns.part, columns.table
    if "no_lane" in columns.chosen:
        part.layout |= {"no_lane": mark} if (mark := columns.chosen["no_lane"]) else {}
        return
    used = {k: f for f in part.amounts() for k in (columns.free() if part.is_matrix else [part[f]])}
    below: set[tuple[str, float]] = set()
    for k in used:
        if (
            table.columns[k].dtype.is_numeric()
            or table.columns[k].str.contains("-", literal=True).any()
        ):
            values = roughly(table, k)
            below |= {(used[k], own) for own in np.unique(values[values < 0])[:2]}
    marks = {f"{own:g}" for _, own in below}
    if len(marks) != 1 or (mark := marks.pop()).strip("-19"):
        return
    if all(field == "distance" for field, _ in below):
        part.layout["no_lane"] = mark
        log.warning(
            "%s: a distance of %s is taken to mean that there is no lane.", table.source, mark
        )
    else:
        answers = [
            _layout(columns, "if there is no such lane", "no_lane", mark),
            _layout(columns, "if it is a gain", "no_lane", ""),
        ]
        columns.ask([], f"{mark} is its only amount below 0", answers)


def _check_rate(holders: dict[str, Columns]) -> None:
    rates, lengths, costs = holders["rate"], holders.get("distance"), holders.get("cost")
    if costs and not (costs.chosen.get("cost") and rates.chosen.get("rate")):
        doubt = "the lanes have a cost, and a cost per distance that gives another"
        if costs is not rates:
            return costs.ask(
                [],
                doubt,
                [
                    sheets(f"without {own.part.source.title!r}", (IGNORE, own.part.source))
                    for own in (rates, costs)
                ],
            )
        cost, rate, *length = (
            roughly(costs.table, costs.part[own])
            for own in ("cost", "rate", "distance")
            if own in costs.fields
        )
        if length and np.allclose(cost, rate * length[0], rtol=1e-3, atol=0.0051, equal_nan=True):
            costs.aside.add(costs.fields.pop("rate")[0].column)  # the table has worked it out
            return
        one, two = (
            costs.answer(f"for the {own} alone", own, costs.part[own]) for own in ("cost", "rate")
        )
        costs.ask([], doubt, [one, two, Answer("for their sum", one.args + two.args)])
    if rates.part.is_matrix or rates.is_ordered("rate") or (term := rates.fields["rate"][0]).factor:
        return
    header, other = rates.header[term.column], "km"
    if lengths:
        other = (
            f"{lengths.table.name} {lengths.header[0]}"
            if lengths.part.is_matrix
            else lengths.header[lengths.part["distance"]]
        )
    per, unit = units.stated(header, units.LENGTHS), units.stated(other, units.LENGTHS)
    if per and unit and per != unit:
        factors = {"to convert it": unit.size / per.size} if per.kind == unit.kind else {}
        answers = [
            rates.answer(meaning, "rate", term._replace(factor=own))
            for meaning, own in (factors | {"to multiply them as they are": 1}).items()
        ]
        rates.ask([], f"{header!r} is not in the unit of the distances ({other!r})", answers)


def _refuse_rate(columns: Columns, field: str, leg: int) -> None:
    if columns.part.is_matrix:
        answer = _layout(
            columns, "leave the flag out; or if it holds distances", "holds", "distance"
        )
    elif "distance" in columns.fields:
        answer = columns.answer(
            "leave the flag out; or to use the distances", IGNORE, columns.part[field]
        )
    else:
        answer = columns.answer(
            "leave the flag out; or if those are distances", "distance", columns.part[field]
        )
    columns.ask(
        [], f"--rate{leg} is for distances, but a table gives the costs of leg {leg}", [answer]
    )
