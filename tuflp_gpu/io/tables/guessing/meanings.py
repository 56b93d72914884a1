"""What a name or a header says."""

from __future__ import annotations

import re
from enum import Enum, auto

from tuflp_gpu.io.tables.cells import units
from tuflp_gpu.io.tables.cells.headers import all_words, plain, word_set, words
from tuflp_gpu.io.tables.files.table import Table
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.mapping.model import LANES, PLACES


class Sense(Enum):
    FIXED = auto()  # once, for a site that is open
    BY_UNIT = auto()  # for each unit of demand
    BY_DISTANCE = auto()  # for each unit of demand and of a lane's length or time
    BARE = auto()  # money, and no more is said
    WHOLE = auto()  # perhaps for all of a user's demand
    UNCLEAR = auto()


def says(header: str, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(words(header))


def kind_of(header: str) -> str:
    """``Depot ID`` and ``depot name`` are both about a depot."""
    found = words(header)
    return " ".join(found[:-1] if len(found) > 1 and found[-1] in (*v.ID, "name") else found)


def is_known(header: str) -> bool:
    return header.strip()[:1].isalpha() and kind_of(header) in v.KNOWN


def kinds_in(name: str, kinds: frozenset[str]) -> set[str]:
    text = f" {plain(name)} "
    return {kind for kind in kinds if f" {kind} " in text}


def mentioned(name: str, kinds: dict[str, frozenset[str]] = v.KINDS) -> tuple[str, ...]:
    """The tables of users or sites for which a name has a word."""
    return tuple(each for each in PLACES if kinds_in(name, kinds[each]))


def table_named(name: str) -> str | None:
    """The table that a file or a sheet of this name is, beyond doubt."""
    text, kinds = plain(name), mentioned(name)
    if text in ("lane 1", "lane 2", "route"):
        return text.replace("lane ", "lanes").replace("route", "routes")
    if len(kinds) == 1:
        return kinds[0] if text in v.KINDS[kinds[0]] else None
    return next((lanes for lanes in ("lanes1", "lanes2") if LANES[lanes] == kinds), None)


def per(header: str) -> set[str]:
    found = all_words(re.sub(r"(?i)(?<![a-z])(m|ft)[3³]", " cbm ", header))
    return set(found[found.index("per") + 1 :]) - {"per", "of", "a"} if "per" in found else set()


def is_money(header: str, also: frozenset[str] = frozenset()) -> bool:
    found = set(all_words(header))
    if found & v.NO_AMOUNT or (is_capacity(header) and not found & v.MONEY):
        return False
    return bool(
        found & (v.MONEY | units.CURRENCIES | also) or re.search(units.CURRENCY_SIGN, header)
    )


def holds_money(table: Table, column: int) -> bool:
    signed = table.head().text(column).str.contains(r"\p{Sc}").any()
    return bool(signed or is_money(table.header[column])) and not table.holds_text(column)


def site_sense(header: str) -> Sense | None:
    found, each = set(all_words(header)), per(header)
    bare_hint = plain(header) in ("fixed", "variable", "handling", "setup", "opening", "var")
    priced = found & {"fixed", "rate"} and (
        found & {"handling"} or each & v.UNITS or found & v.PERIODS
    )
    if not (is_money(header) or bare_hint or priced):
        return None
    rest = each - units.CURRENCIES - v.MONEY - v.BY_UNIT - {"metric"}
    if found & v.AREAS or "capacity" in found or re.search(r"(?i)(?<![a-z])(m|ft)[2²]", header):
        return Sense.UNCLEAR
    if each & v.UNITS:
        return Sense.BY_UNIT if rest <= v.UNITS | v.SITES else Sense.UNCLEAR
    if rest - v.PERIODS - v.SITES or (found & v.FIXED and found & {"variable", "var", "unit"}):
        return Sense.UNCLEAR
    if found & v.FIXED or (found & v.PERIODS and not found & v.BY_UNIT):
        return Sense.FIXED
    if found & v.BY_UNIT:
        return Sense.UNCLEAR if found & (v.PERIODS | {"total"}) else Sense.BY_UNIT
    unknown = {word for word in words(header) if not word.isdigit()}
    return (
        Sense.UNCLEAR if unknown - v.MONEY - units.CURRENCIES - v.NEUTRAL - v.SITES else Sense.BARE
    )


def lane_sense(header: str) -> Sense | None:
    found, each = set(all_words(header)), per(header)
    by_unit = each & v.UNITS
    if not is_money(
        header, word_set("rate,freight") | (v.LANE - {"to"} if by_unit else word_set(""))
    ):
        return None
    # A truck rate, or a delivery cost, may well be for each unit; one per truck is not.
    if (each & v.VEHICLES or "fixed" in found) and not by_unit:
        return Sense.UNCLEAR
    # Short words are units only as the whole of what it is per: "s_h" is no hour.
    lengths = ((found - {"min", "h", "mi"}) | (each if len(each) == 1 else set())) & {
        *units.LENGTHS
    }
    if lengths or "distance" in each:
        return Sense.UNCLEAR if "total" in found and not by_unit else Sense.BY_DISTANCE
    if by_unit or ("unit" in found and not each):
        return Sense.BY_UNIT
    if each - v.PERIODS - v.KINDS["users"] - {"lane"}:
        return Sense.UNCLEAR
    return Sense.WHOLE if each or found & v.WHOLE else Sense.BARE


def measure(header: str) -> str | None:
    """``"length"`` or ``"time"``, for a header that speaks of one."""
    found, unit = all_words(header), units.stated(header, units.LENGTHS)
    if {"distance", "dist", "length", "mileage"} & {*found} or (unit and unit.kind == "length"):
        return "length"
    timed = {"time", "duration", "hour", "hr", "minute", "second"} & {*found} or found[-1:] == [
        "min"
    ]
    return "time" if timed else None


def quantity(header: str) -> str | None:
    """What it is measured in: weight, volume, pallet and so on."""
    unit = units.stated(header, units.QUANTITIES)
    return unit.kind if unit else "weight" if "weight" in words(header) else None


def is_capacity(header: str) -> bool:
    found = set(words(header))
    limit = found & {"max", "maximum", "limit"} and found & v.QUANTITIES
    return bool(found & {"cap", "capacity"} or limit) and not found & {"min", "minimum"}


def is_period(header: str) -> bool:
    """A month, week or quarter, perhaps with a year or a word for demand beside it."""
    text = " ".join(word for word in words(header) if word not in v.DEMAND)
    return any(map(v.MONTHS.fullmatch, (text, re.sub(r"^\d{4} | \d\d(\d\d)?$", "", text))))


def switch_of(header: str) -> str | None:
    """The field, for the header of a column of yes and no."""
    found = [field for field, own in v.SWITCHES.items() if says(header, own)]
    if says(header, word_set("not,no,close")):
        return "cannot_use" if found == ["can_use"] and "not" in words(header) else None
    return found[0] if found else None
