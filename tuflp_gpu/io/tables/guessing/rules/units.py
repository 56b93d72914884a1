"""Checks that units agree from end to end: k$ and $, a month and a year, kg and m3."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tuflp_gpu.io.questions import Answer
from tuflp_gpu.io.tables.cells import units
from tuflp_gpu.io.tables.cells.headers import all_words
from tuflp_gpu.io.tables.cells.units import PERIODS, QUANTITIES, Unit
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.columns import Columns
from tuflp_gpu.io.tables.guessing.places import Places
from tuflp_gpu.io.tables.mapping.formulas import Formula, Term
from tuflp_gpu.io.tables.mapping.model import AMOUNTS
from tuflp_gpu.support.logging import log

_AS_IT_IS = "to use it as it is"
_YEARS = (5, 10, 20)


class _Amount(NamedTuple):
    """A column of demands, capacities or costs; or with no ``term``, a matrix."""

    columns: Columns
    field: str
    term: Term | None

    @property
    def header(self) -> str:
        """Empty once a factor has been given, which overrides all that the header says."""
        table, term = self.columns.table, self.term
        if term is None:
            return f"{table.name} {table.header[0]}".strip()
        return "" if term.factor is not None or term.others else table.header[term.column]

    @property
    def by_unit(self) -> bool:
        return self.field in ("unit_cost", "cost", "rate") and self.columns.name != "routes"

    def says(self, known: Mapping[str, Unit]) -> Unit | None:
        return units.stated(self.header, known)

    def currencies(self) -> frozenset[str]:
        """Those that it could be in, by its header or its first cell."""
        first = self.columns.table.cell(0, self.term.column) if self.term and self.header else ""
        return units.currencies(f"{self.header} {first}" if self.term else "")

    def times(self, factor: float) -> Formula:
        """Its field, with this cost's column multiplied, or all of the demand's."""
        terms = self.columns.fields[self.field]
        return tuple(
            own._replace(factor=factor) if own == self.term or self.field == "demand" else own
            for own in terms
        )

    def object_to(
        self,
        doubt: str,
        factors: Mapping[str, float],
        stop: bool = True,
        more: Sequence[Answer] = (),
    ) -> None:
        """A column that was asked for by name is used as it is."""
        columns, doubt = self.columns, f"{self.header!r} {doubt}"
        answers = [
            columns.answer(meaning, self.field, *self.times(own))
            for meaning, own in factors.items()
            if self.term
        ]
        if stop and answers and not columns.is_ordered(self.field):
            columns.ask([], doubt, [*answers, *more])
        else:
            advice = "".join(f"; {own.meaning}: give {own.typed()}" for own in answers[:1])
            log.warning(
                "%s: %s%s.",
                columns.table.source,
                doubt,
                advice.replace("=+", "=").replace("='+", "='"),
            )


def check_units(users: Places, tables: Iterable[Columns]) -> None:
    amounts = [
        _Amount(columns, field, term)
        for columns in tables
        for field in columns.part.amounts()
        if field in AMOUNTS and field != "distance"
        for term in columns.fields.get(field, (None,))
    ]
    demand = next((each for each in amounts if each.field == "demand"), None)
    costs = [each for each in amounts if each.field not in ("demand", "capacity")]
    # A sum of several months' demands is no longer a month's.
    terms = len(demand.columns.fields["demand"]) if demand else 1
    rows = (
        len(demand.columns.table.row_numbers) if demand and not demand.columns.part.repeated else 0
    )
    parts = max(terms, round(terms * rows / len(users.ids)))
    period = demand.says(PERIODS) if demand and parts == 1 else None
    period = period or next(
        filter(None, (each.says(PERIODS) for each in costs if not each.by_unit)), None
    )
    _check_scales(demand, costs, period)
    _check_currencies([each for each in costs if each.currencies()])
    for each in amounts:
        if each.field == "capacity":
            _check_capacity(each, demand, period, parts)
        elif each.field == "fixed_cost" and period and not each.says(PERIODS):
            text = " ".join(all_words(each.header))
            if v.ONCE.search(text) or (v.PERHAPS_ONCE.search(text) and period.size < 1):
                spread = {
                    f"to spread it over {years} years": period.size / years for years in _YEARS
                }
                each.object_to(
                    f"is paid once, and other amounts each {period.name}", spread | {_AS_IT_IS: 1}
                )


def _check_scales(demand: _Amount | None, costs: Sequence[_Amount], period: Unit | None) -> None:
    """Costs may all be in thousands. But unless they agree, each is to be put in plain units."""
    factors = {each: units.multiple(each.header) for each in costs}
    by_unit, once = ([each for each in costs if each.by_unit == wanted] for wanted in (True, False))
    model = next(filter(None, (each.says(QUANTITIES) for each in (demand, *by_unit) if each)), None)
    for each in costs:
        own, other = (
            (each.says(QUANTITIES), model) if each.by_unit else (each.says(PERIODS), period)
        )
        if own and other and own.kind != other.kind:
            each.object_to(
                f"is for each {own.name}, but demand is counted by the "
                f"{other.name}; multiply it by the {own.name}s in one",
                {f"or {_AS_IT_IS}": 1},
            )
        elif own and other:
            factors[each] *= other.size / own.size
    quantity = units.multiple(demand.header) if demand else 1.0
    scales = [factors[each] * (quantity if each.by_unit else 1) for each in costs]
    disagree = any(not math.isclose(scale, scales[0]) for scale in scales)
    # Flags stand in for the costs that no table gives, in units that only the user knows.
    if not disagree and ((by_unit and once) or all(math.isclose(scale, 1) for scale in scales)):
        return
    for each, factor in (factors | ({demand: quantity} if demand else {})).items():
        if not math.isclose(factor, 1):
            doubt = "is not in the units of the other costs and demands"
            doubt = doubt if disagree else "is used as it is, so flags must be in its units"
            each.object_to(doubt, {"to convert it": factor, _AS_IT_IS: 1}, stop=disagree)


def _check_currencies(priced: Sequence[_Amount]) -> None:
    for each in (each for each in priced if not each.currencies() & priced[0].currencies()):
        template = (
            each.columns.answer("", each.field, *each.times(0.123456789))
            .typed()
            .replace("0.123456789", "RATE")
        )
        doubt = (
            f"is not in the currency of {priced[0].header!r} of {priced[0].columns.table.source}"
        )
        each.object_to(f"{doubt}; to convert it: give {template}", {_AS_IT_IS: 1})


def _check_capacity(
    capacity: _Amount, demand: _Amount | None, period: Unit | None, parts: int
) -> None:
    """It is converted where both headers state their units, and no working days come into it."""
    if not capacity.header or capacity.term is None:
        return
    header, without = (
        demand.header if demand else "",
        [capacity.columns.answer("to leave it out", "capacity")],
    )
    own, other = capacity.says(QUANTITIES), units.stated(header, QUANTITIES)
    if own and other and own.kind != other.kind:
        return capacity.object_to(
            f"is not in the unit of demand ({header!r})", {_AS_IT_IS: 1}, more=without
        )
    factor = (
        units.multiple(capacity.header)
        / units.multiple(header)
        * (own.size / other.size if own and other else 1)
    )
    each = capacity.says(PERIODS)
    if each and period and each != period:
        converted = factor * period.size / each.size
        if (
            "day" in (each.name, period.name)
            or period != units.stated(header, PERIODS)
            or parts > 1
        ):
            doubt = f"is for a {each.name}, and other amounts for a {period.name}"
            return capacity.object_to(
                doubt, {"to convert it": converted, _AS_IT_IS: factor}, more=without
            )
        factor = converted
    elif each and parts > 1 and each.size < 1:
        factors = {f"if those are {each.name}s": factor * parts, _AS_IT_IS: factor}
        return capacity.object_to(
            f"is for a {each.name}, but demand is the sum of {parts} parts", factors, more=without
        )
    if not math.isclose(factor, 1):
        capacity.columns.fields["capacity"] = capacity.times(factor)
        log.info(
            "%s: %r is multiplied by %g, to be in the units of demand.",
            capacity.columns.table.source,
            capacity.header,
            factor,
        )
