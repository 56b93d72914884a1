"""Checks that costs whose headers state a unit can be added up: k$ and $, a month and a year."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from tuflp_gpu.io.tables import meanings, names
from tuflp_gpu.io.tables.columns import Columns
from tuflp_gpu.io.tables.doubts import flag
from tuflp_gpu.io.tables.lanes import Lanes, matrix_holds
from tuflp_gpu.io.tables.locations import Locations
from tuflp_gpu.support.logging import log

_SIGNS = {"$": "usd,cad,aud,mxn,brl", "€": "eur", "£": "gbp", "¥": "jpy,cny", "₹": "inr"}
_SIGNS |= {"dollar": _SIGNS["$"], "euro": "eur"}
_CURRENCY = f"(?:{meanings.CURRENCY_SIGN}|{'|'.join(sorted(meanings.CURRENCIES))})"


def _multiple(letters: str, words: str) -> re.Pattern[str]:
    """A lone letter is more often an index, so it counts only beside a currency."""
    forms = f"(?:{letters})[ _]?{_CURRENCY}|{_CURRENCY}[ _]?(?:{letters})|{words}"
    return re.compile(rf"(?<![^\W_])(?:{forms})s?(?![^\W_])")


_MULTIPLES = {
    1e9: _multiple("b", "bn|billion"),
    1e7: _multiple("cr", "crore"),
    1e6: _multiple("mm?", "mio|mln|million"),
    1e5: _multiple("lac", "lakh"),
    1e3: _multiple("k", r"thousand|(?:x ?)?1?[,']?000'?|(?<=\()k(?=\))"),
    1e-2: _multiple("ct", "cent|pence"),
}
_COUNTS = {"hundred": 1e2, "thousand": 1e3, "million": 1e6}
_KILOGRAMS = dict.fromkeys(("kg", "kilo", "kilogram"), 1.0) | {"lb": 0.45359237, "cwt": 45.359237}
_KILOGRAMS |= dict.fromkeys(("t", "mt", "ton", "tonne"), 1000.0)
_A_YEAR = {"year,yr,annum,annual,yearly": 1, "quarter,quarterly": 4, "month,mo,monthly": 12}
_A_YEAR |= {"week,weekly": 52, "day,daily": 365}
_TIMES_A_YEAR = {word: times for words, times in _A_YEAR.items() for word in words.split(",")}


class _Amount(NamedTuple):
    """A column of demands or costs; or with no ``column``, a matrix."""

    columns: Columns
    field: str
    column: int | None

    @property
    def header(self) -> str:
        """Empty once a factor has been given, which overrides all that the header says."""
        table = self.columns.table
        if self.column is None:
            return f"{table.name} {table.header[0]}"
        return "" if self.column in self.columns.factors else table.header[self.column]

    @property
    def by_unit(self) -> bool:
        return self.field not in ("demand", "fixed_cost") and self.columns.name != "routes"

    def says(self, units: Mapping[str, float]) -> float | None:
        return next((units[word] for word in names.all_words(self.header) if word in units), None)

    def multiple(self) -> float:
        text = self.header.casefold()
        amount, *per = re.split(r"/|(?<![a-z])per(?![a-z])", text, maxsplit=1)
        multiple = next((size for size, form in _MULTIPLES.items() if form.search(amount)), 1.0)
        count = re.match(rf"[ _]*(1(?:,?0)+(?!\d)|{'|'.join(_COUNTS)})", "".join(per))
        return multiple / (_COUNTS.get(count[1]) or int(count[1].replace(",", "")) if count else 1)

    def currencies(self) -> frozenset[str]:
        """Those that it could be in, by its header or its first cell."""
        if self.column is None or not self.header:
            return frozenset()
        text = f"{self.header} {self.columns.table.cell(0, self.column)}"
        said = [word for word in names.all_words(text) if word in meanings.CURRENCIES]
        said += [sign for sign in text if sign in _SIGNS]
        return names.word_set(_SIGNS.get(said[0], said[0]) if said else "")

    def advice(self, factor: str) -> str:
        """The flag that multiplies this cost's column, or all of the demand's."""
        columns = self.columns
        own = columns.taken[self.field]
        factors: dict[int, object] = {k: f"{size:.12g}" for k, size in columns.factors.items()}
        factors |= {k: factor for k in own if k == self.column or self.field == "demand"}
        terms = (columns.table.header[k] + (f"*{factors[k]}" if k in factors else "") for k in own)
        return flag("column", f"{columns.name}.{self.field}", "+".join(terms))

    def object_to(self, doubt: str, stop: bool) -> None:
        """A column that was asked for by name is used as it is."""
        if stop and self.column is not None and not self.columns.chosen.get(self.field):
            self.columns.ask([], doubt)
        else:
            log.warning("%s: %s.", self.columns.table.source, doubt)


def check_units(locations: Sequence[Locations], lanes: Sequence[Lanes]) -> None:
    amounts = list(_amounts(locations, lanes))
    demand = next((each for each in amounts if each.field == "demand"), None)
    costs = [each for each in amounts if each.field != "demand"]
    part = locations[0].part_with("demand")
    # A sum of several months' demands is no longer a month's.
    summed = part and len(part.owners) * len(part.columns.taken["demand"]) > len(locations[0].ids)
    _check_scales(demand, costs, bool(summed))
    priced = [each for each in costs if each.currencies()]
    for each in (each for each in priced if not each.currencies() & priced[0].currencies()):
        other = f"{priced[0].header!r} of {priced[0].columns.table.source}"
        each.object_to(
            f"{each.header!r} is not in the currency of {other}. To convert it, give "
            f"{each.advice('RATE')}; to use it as it is, {each.advice('1')}",
            stop=True,
        )


def _amounts(locations: Sequence[Locations], lanes: Sequence[Lanes]) -> Iterator[_Amount]:
    tables = [part.columns for each in locations for part in each.parts]
    for columns in tables + [each.columns for each in lanes]:
        for field in ("demand", "fixed_cost", "unit_cost", "cost", "rate"):
            yield from (_Amount(columns, field, k) for k in columns.taken.get(field, ()))
    for each in lanes:
        if each.is_matrix and matrix_holds(each.table) != "distance":
            yield _Amount(each.columns, "cost", None)


def _check_scales(demand: _Amount | None, costs: Sequence[_Amount], summed: bool) -> None:
    """Costs may all be in thousands. But unless they agree, each is to be put in plain units."""
    factors = {each: each.multiple() for each in costs}
    by_unit = [each for each in costs if each.by_unit]
    once = [each for each in costs if not each.by_unit]
    for group, units, model in (
        (by_unit, _KILOGRAMS, demand),
        (once, _TIMES_A_YEAR, None if summed else demand),
    ):
        stated = [(each, own) for each in (model, *group) if each and (own := each.says(units))]
        for each, own in (pair for pair in stated if pair[0] is not demand):
            factors[each] *= stated[0][1] / own if each.by_unit else own / stated[0][1]
    quantity = demand.multiple() if demand else 1.0
    scales = [factors[each] * (quantity if each.by_unit else 1) for each in costs]
    disagree = any(not math.isclose(scale, scales[0]) for scale in scales)
    # Flags stand in for the costs that no table gives, in units that only the user knows.
    if not disagree and ((by_unit and once) or all(math.isclose(scale, 1) for scale in scales)):
        return
    for each, factor in (factors | ({demand: quantity} if demand else {})).items():
        if math.isclose(factor, 1):
            continue
        doubt = f"{each.header.strip()!r} is not in the units of the other costs and demands"
        if not disagree:
            doubt = f"{each.header.strip()!r} is used as it is, so flags must be in its units"
        if each.column is not None:
            doubt += f". To convert it, give {each.advice(f'{factor:.12g}')}"
            doubt += f"; to use it as it is, {each.advice('1')}" * disagree
        each.object_to(doubt, stop=disagree)
