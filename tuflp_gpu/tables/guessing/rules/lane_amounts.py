"""What the numbers of a leg's lanes are: costs per unit, totals, distances or rates."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.assumptions import Answer
from tuflp_gpu.errors import InputError
from tuflp_gpu.support.logging import log
from tuflp_gpu.tables.cells.headers import plain
from tuflp_gpu.tables.cells.marks import is_yes_or_no
from tuflp_gpu.tables.cells.numbers import roughly
from tuflp_gpu.tables.guessing import contents, meanings
from tuflp_gpu.tables.guessing import vocabulary as v
from tuflp_gpu.tables.guessing.columns import Columns
from tuflp_gpu.tables.guessing.draft import Draft
from tuflp_gpu.tables.guessing.growth import growth_of
from tuflp_gpu.tables.guessing.meanings import Sense
from tuflp_gpu.tables.guessing.rules.fields import take_switches
from tuflp_gpu.tables.guessing.sources import sheets
from tuflp_gpu.tables.mapping.formulas import Term, sum_of
from tuflp_gpu.tables.mapping.model import FIELDS, IGNORE, LANE_AMOUNTS, rate_beside_costs

_PRICES = ("cost", "total", "rate")


def take_matrix_amount(draft: Draft, lanes: Columns) -> None:
    """A matrix named ``km`` holds distances, and so does a nameless one under ``--rate1``. Any
    other holds costs."""
    if not lanes.part.is_matrix:
        return
    if holds := lanes.chosen.get("holds"):
        known = [field for field in LANE_AMOUNTS if field in FIELDS[lanes.name]]
        if holds not in known:
            raise InputError(f"--column {lanes.name}.holds={holds}: expected {', '.join(known)}")
    elif _flags_ask_for_distances(draft, lanes):
        holds = "distance"
    else:
        holds = contents.matrix_holds(lanes.table) or "cost"
        if holds == "cost" and _is_total(draft, lanes, None, contents.matrix_sense(lanes.table)):
            holds = "total"
    lanes.part.layout["holds"] = holds


def _flags_ask_for_distances(draft: Draft, lanes: Columns) -> bool:
    """Even a matrix named ``costs`` has them, if it was given for a leg with a rate."""
    has_flag = draft.settings.speaks_of(lanes.name)
    said = contents.matrix_holds(lanes.table)
    is_open = not said or (said == "cost" and lanes.name in draft.sources.chosen)
    return has_flag and is_open and len(draft.lanes[lanes.name]) == 1


def take_list_switches(draft: Draft, lanes: Columns) -> None:
    """Yes and no under ``is_available`` or ``status`` say which lanes may be used."""
    if not lanes.part.is_matrix:
        take_switches(lanes)
        named = lanes.headed(lambda header: plain(header) == "status")
        lanes.take("can_use", [k for k in named if is_yes_or_no(lanes.table, k, "can_use")])


def take_list_prices(draft: Draft, lanes: Columns) -> None:
    """``freight per tonne`` is a cost, and ``cost per km`` a rate. Two costs are a question, and so
    is ``cost per truck``."""
    if lanes.part.is_matrix or any(lanes.chosen.get(field) for field in _PRICES):
        return
    senses = {
        k: sense for k in _free_amounts(lanes) if (sense := meanings.lane_sense(lanes.header[k]))
    }
    rates = [
        k for k, sense in senses.items() if sense is Sense.BY_DISTANCE and lanes.name != "routes"
    ]
    costs = {column: sense for column, sense in senses.items() if column not in rates}
    if costs and not lanes.settled("cost"):
        _take_cost(draft, lanes, costs)
    lanes.take("rate", rates)


def _free_amounts(lanes: Columns) -> list[int]:
    return [column for column in contents.amount_columns(lanes.table) if column in lanes.free()]


def _take_cost(draft: Draft, lanes: Columns, senses: dict[int, Sense]) -> None:
    if len(senses) > 1:
        others = _other_readings(lanes, senses)
        if all(sense in (Sense.BY_UNIT, Sense.BARE) for sense in senses.values()):
            others.append(lanes.answer("cost is their sum", "cost", *senses))
        return lanes.ask_which("cost", list(senses), others)
    ((column, sense),) = senses.items()
    if sense is Sense.UNCLEAR or (sense is Sense.WHOLE and lanes.name == "lanes2"):
        answers = [lanes.answer("if it is one", "cost", column), *_other_readings(lanes, senses)]
        if lanes.quantities() or draft.users.axes:
            answers.append(lanes.leaving_out(column))
        title = lanes.table.title(column)
        doubt = f"{title} looks like money, but not like a cost for each unit of demand"
        return lanes.ask(doubt, answers, ["cost"], [column])
    field = "total" if _is_total(draft, lanes, column, sense) else "cost"
    if "cost" not in lanes.in_doubt:
        lanes.fields[field] = sum_of(column)


def _other_readings(lanes: Columns, senses: dict[int, Sense]) -> list[Answer]:
    """A cost for each truck over the truck's load; or a user's whole cost."""
    table, answers = lanes.table, []
    loads = [column for column in lanes.headed(_is_a_load) if not table.holds_text(column)]
    for column, sense in senses.items():
        for load in loads if sense is Sense.UNCLEAR else ():
            meaning = f"if a unit costs {table.title(column)} over {table.title(load)}"
            answers.append(lanes.answer(meaning, "cost", Term(column, (("/", load),))))
    for column, sense in senses.items():
        if "total" in FIELDS[lanes.name] and sense is not Sense.BY_UNIT:
            meaning = f"if {table.title(column)} is for a user's whole demand"
            answers.append(lanes.answer(meaning, "total", column))
    return answers


def _is_a_load(header: str) -> bool:
    is_size = meanings.says(header, v.VEHICLES) or meanings.is_capacity(header)
    return is_size and not meanings.is_money(header)


def _is_total(draft: Draft, lanes: Columns, column: int | None, sense: Sense) -> bool:
    """It takes a header such as ``annual cost``, and numbers that grow with demand. Either sign
    alone is a question."""
    if sense is Sense.BY_UNIT or (growth := growth_of(lanes, draft.users, column)) is None:
        return False
    what = "its matrix" if column is None else lanes.table.title(column)
    if growth.in_step and sense is Sense.WHOLE:
        notice = "%s: %s grows in step with demand, so it is each user's whole cost."
        log.info(notice, lanes.table.source, what)
        return True
    if growth.in_step or sense is Sense.WHOLE:
        why = (
            "grows in step with demand"
            if growth.in_step
            else "sounds like more than one unit's cost"
        )
        about = [] if column is None else [column]
        lanes.ask(f"{what} {why}", [growth.as_cost, growth.as_total], ["cost"], about)
    return False


def take_list_distance(draft: Draft, lanes: Columns) -> None:
    """``km`` beats ``minutes``, unless the rate is per hour. A list needs some amount."""
    if lanes.part.is_matrix:
        return
    if lanes.name != "routes":
        lanes.take("distance", *_distance_tiers(lanes))
    if not {*LANE_AMOUNTS} & {*lanes.fields, *lanes.absent, *lanes.in_doubt}:
        lanes.require("cost", *(own for own in ("total", "distance") if own in FIELDS[lanes.name]))


def _distance_tiers(lanes: Columns) -> list[list[int]]:
    header = lanes.header
    measured = [
        column for column in _free_amounts(lanes) if not meanings.lane_sense(header[column])
    ]
    lengths = [column for column in measured if meanings.measure(header[column]) == "length"]
    times = [column for column in measured if column not in lengths]
    if "rate" in lanes.fields:
        return [times if meanings.measure(header[lanes.part["rate"]]) == "time" else lengths]
    # Beside a cost, a distance is only for the report, and no reason to ask.
    if {"cost", "total"} & {*lanes.fields, *lanes.in_doubt}:
        return [lengths] if len(lengths) == 1 else []
    return [lengths, times]


def take_mark_for_no_lane(draft: Draft, lanes: Columns) -> None:
    """No road is -1 or -999 long. A cost may be below 0, so there it is a question."""
    layout = lanes.part.layout
    if "no_lane" in lanes.chosen:
        layout |= {"no_lane": mark} if (mark := lanes.chosen["no_lane"]) else {}
        return
    negative = _negative_amounts(lanes)
    marks = {f"{value:g}" for _, value in negative}
    if len(marks) != 1 or (mark := marks.pop()).strip("-19"):
        return
    if all(field == "distance" for field, _ in negative):
        layout["no_lane"] = mark
        log.warning(
            "%s: a distance of %s is taken to mean that there is no lane.", lanes.table.source, mark
        )
    else:
        answers = [
            lanes.setting("if there is no such lane", "no_lane", mark),
            lanes.setting("if it is a gain", "no_lane", ""),
        ]
        lanes.ask(f"{mark} is its only amount below 0", answers)


def _negative_amounts(lanes: Columns) -> set[tuple[str, float]]:
    """Each with its field; two of a column at most."""
    part, table, found = lanes.part, lanes.table, set()
    for field in part.amounts():
        for column in lanes.free() if part.is_matrix else [part[field]]:
            cells = table.columns[column]
            if cells.dtype.is_numeric() or cells.str.contains("-", literal=True).any():
                values = roughly(table, column)
                found |= {(field, value) for value in np.unique(values[values < 0])[:2]}
    return found


def ask_about_cost_beside_rate(draft: Draft, holders: dict[str, Columns]) -> None:
    """``lanes(km, cost_per_km, cost)`` gives two costs, unless the last is the others' product."""
    costs, rates = holders.get("cost"), holders.get("rate")
    if not (costs and rates) or (costs.chosen.get("cost") and rates.chosen.get("rate")):
        return
    doubt = "the lanes have a cost, and a cost per distance that gives another"
    if costs is not rates:
        tables = (rates.part.source, costs.part.source)
        costs.ask(doubt, [sheets(f"without {own.title!r}", (IGNORE, own)) for own in tables])
    elif _is_worked_out(costs):
        costs.aside.add(costs.fields.pop("rate")[0].column)
    else:
        one, other = (
            costs.answer(f"for the {own} alone", own, costs.part[own]) for own in ("cost", "rate")
        )
        costs.ask(doubt, [one, other, Answer("for their sum", one.args + other.args)])


def _is_worked_out(lanes: Columns) -> bool:
    """To the cent."""
    if "distance" not in lanes.fields:
        return False
    cost, rate, length = (
        roughly(lanes.table, lanes.part[own]) for own in ("cost", "rate", "distance")
    )
    return np.allclose(cost, rate * length, rtol=1e-3, atol=0.0051, equal_nan=True)


def ask_about_rate_flag(draft: Draft, holders: dict[str, Columns]) -> None:
    """``--rate1`` is for distances, so it does not go with ``lanes1(customer, depot, cost)``."""
    for field, lanes in holders.items():
        if (
            field not in _PRICES
            or lanes.name == "routes"
            or draft.settings.rate(lanes.name) is None
        ):
            continue
        lead = "leave the flag out; or"
        if lanes.part.is_matrix:
            answer = lanes.setting(f"{lead} if it holds distances", "holds", "distance")
        elif "distance" in lanes.fields:
            answer = lanes.answer(f"{lead} to use the distances", IGNORE, lanes.part[field])
        else:
            answer = lanes.answer(f"{lead} if those are distances", "distance", lanes.part[field])
        lanes.ask(rate_beside_costs(lanes.name), [answer])
