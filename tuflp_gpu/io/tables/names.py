"""The usual names of tables and columns."""

from __future__ import annotations

import re

LOCATIONS = ("users", "level1", "level2")
LANES = {"lanes1": LOCATIONS[:2], "lanes2": LOCATIONS[1:], "routes": LOCATIONS}
TABLES = (*LOCATIONS, *LANES)
IGNORE = "ignore"  # in place of a table or a field


def word_set(text: str) -> frozenset[str]:
    return frozenset(filter(None, text.split(",")))


KINDS = {
    "users": word_set("user,customer,client,supplier,store,shop,retailer"),
    "level1": word_set("level 1,depot,warehouse,hub,dc,distribution center,distribution centre"),
    "level2": word_set("level 2,plant,factory,refinery"),
}
# These count only where none of the above is found.
VAGUE_KINDS = {
    "users": word_set("demand,market,consumer,outlet,dealer,destination,sink,city,town,zone"),
    "level1": word_set("site,facility,candidate,location,center,centre,station,source,origin"),
    "level2": word_set(""),
}
USUAL = {
    "users": "customers, clients, stores or suppliers",
    "level1": "depots, warehouses, hubs, facilities or plants",
}
ID_WORDS = ("id", "code", "no", "nr", "number", "key")

# For each field: headers that mean it outright, and words that may mean it within a longer header.
_FIELDS = {
    "demand": ("demand,supply,volume,quantity,qty", "demand,supply,volume,quantity,qty"),
    "status": ("status", "status"),
    "lat": ("lat,latitude", "lat,latitude"),
    "lon": ("lon,lng,long,longitude", "lon,lng,longitude"),
    "x": ("x,x coord,x coordinate,easting,coord x,x pos,pos x", ""),
    "y": ("y,y coord,y coordinate,northing,coord y,y pos,pos y", ""),
}
OUTRIGHT = {field: word_set(names) for field, (names, _) in _FIELDS.items()}
HINTS = {field: word_set(words) for field, (_, words) in _FIELDS.items()}

COORDINATES = ("lat", "lon", "x", "y")
_SITE_FIELDS = ("fixed_cost", "unit_cost", "capacity", "status", "must_use", "can_use")
FIELDS = {
    "users": ("id", "name", "demand", *COORDINATES),
    "level1": ("id", "name", *_SITE_FIELDS, *COORDINATES),
    "level2": ("id", "name", *_SITE_FIELDS, *COORDINATES),
    "lanes1": ("users", "level1", "cost", "distance", "rate", "rows"),
    "lanes2": ("level1", "level2", "cost", "distance", "rate", "rows"),
    "routes": ("users", "level1", "level2", "cost"),
}
# Several columns of these can be added up, as A+B.
SUMMED = ("demand", "fixed_cost", "unit_cost", "capacity", "cost", IGNORE)
FIELD_ALIASES = {"user": "users", "latitude": "lat", "longitude": "lon"}


def _singular(word: str) -> str:
    if word == "status" or len(word) < 3:
        return word
    return word[:-3] + "y" if word.endswith("ies") else word.removesuffix("s")


def all_words(header: str) -> list[str]:
    """In lower case and singular. ``FixedCosts`` and ``fixedcost`` are two, and ``/`` is per."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|ID\b)", " ", header).casefold()
    spaced = re.sub(r"(?<=[a-z]{3})(?=(costs?|kosten)(?![a-z]))", " ", spaced).replace("/", " per ")
    return list(map(_singular, re.findall(r"[^\W\d_]+|\d+", spaced)))


def words(header: str) -> list[str]:
    """The same, without a unit in brackets."""
    return all_words(re.sub(r"[(\[].*?[)\]]", " ", header))


def plain(header: str) -> str:
    return " ".join(words(header))


def kind_of(header: str) -> str:
    """``Depot ID`` and ``depot name`` are both about a depot."""
    found = words(header)
    return " ".join(found[:-1] if len(found) > 1 and found[-1] in (*ID_WORDS, "name") else found)


_KNOWN = {*ID_WORDS, "name", "from", "to", "origin", "destination", "distance", "capacity"}.union(
    word_set("fixed cost,fixed,opening cost,setup cost,cost,unit cost,cost per unit,price,rate"),
    *KINDS.values(),
    *OUTRIGHT.values(),
)


def is_known(header: str) -> bool:
    return header.strip()[:1].isalpha() and kind_of(header) in _KNOWN


def mentioned(name: str, kinds: dict[str, frozenset[str]] = KINDS) -> tuple[str, ...]:
    """The tables of users or sites for which a name has a word."""
    text = f" {plain(name)} "
    return tuple(each for each in LOCATIONS if any(f" {kind} " in text for kind in kinds[each]))


def table_named(name: str) -> str | None:
    """The table that a file or a sheet of this name is, beyond doubt."""
    text, kinds = plain(name), mentioned(name)
    if text in ("lane 1", "lane 2", "route"):
        return text.replace("lane ", "lanes").replace("route", "routes")
    if len(kinds) == 1:
        return kinds[0] if text in KINDS[kinds[0]] else None
    return next((lanes for lanes in ("lanes1", "lanes2") if LANES[lanes] == kinds), None)
