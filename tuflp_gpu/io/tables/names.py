"""The usual names of tables and columns."""

from __future__ import annotations

import re

LOCATIONS = ("users", "level1", "level2")
LANES = {"lanes1": LOCATIONS[:2], "lanes2": LOCATIONS[1:], "routes": LOCATIONS}
TABLES = (*LOCATIONS, *LANES)

_KINDS = {
    "users": "user,customer,client,supplier,store,shop,retailer",
    "level1": "level 1,depot,warehouse,hub,dc,distribution center,distribution centre",
    "level2": "level 2,plant,factory,factorie,refinery,refinerie",
}
KINDS = {place: set(names.split(",")) for place, names in _KINDS.items()}
ID_WORDS = ("id", "code", "no", "nr", "number", "key")

# For each field: headers that mean it outright, and words that may mean it within a longer header.
_FIELDS = {
    "demand": ("demand,supply,volume,quantity,qty", "demand,supply,volume,quantity,qty"),
    "fixed_cost": ("fixed cost,fixed,opening cost,setup cost", "cost,fixed,rent"),
    "cost": ("cost,unit cost,cost per unit,price,rate", "cost,price,rate,tariff"),
    "status": ("status", "status"),
    "lat": ("lat,latitude", "lat,latitude"),
    "lon": ("lon,lng,long,longitude", "lon,lng,longitude"),
    "x": ("x,x coord,x coordinate,easting", ""),
    "y": ("y,y coord,y coordinate,northing", ""),
}
OUTRIGHT = {field: set(names.split(",")) for field, (names, _) in _FIELDS.items()}
HINTS = {field: set(words.split(",")) - {""} for field, (_, words) in _FIELDS.items()}
CAPACITY = {"cap", "capacity", "capacitie"}

_COORDINATES = ("lat", "lon", "x", "y")
FIELDS = {
    "users": ("id", "demand", *_COORDINATES),
    "level1": ("id", "fixed_cost", "status", *_COORDINATES),
    "level2": ("id", "fixed_cost", "status", *_COORDINATES),
    "lanes1": ("users", "level1", "cost", "rows"),
    "lanes2": ("level1", "level2", "cost", "rows"),
    "routes": ("users", "level1", "level2", "cost"),
}
FIELD_ALIASES = {"user": "users", "latitude": "lat", "longitude": "lon"}


def words(header: str) -> list[str]:
    """In lower case and singular, without a unit in brackets: ``FixedCosts (EUR)`` is two."""
    bare = re.sub(r"[(\[].*?[)\]]", " ", header)
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2}|ID\b|Id\b)", " ", bare).casefold()
    found = re.findall(r"[^\W\d_]+|\d+", spaced)
    return [word if word == "status" or len(word) < 3 else word.removesuffix("s") for word in found]


def plain(header: str) -> str:
    return " ".join(words(header))


def kind_of(header: str) -> str:
    """``Depot ID`` and ``depot name`` are both about a depot."""
    found = words(header)
    return " ".join(found[:-1] if len(found) > 1 and found[-1] in (*ID_WORDS, "name") else found)


_KNOWN = {*ID_WORDS, "name", "from", "to", "origin", "destination"}.union(
    *KINDS.values(), *OUTRIGHT.values()
)


def is_known(header: str) -> bool:
    return header.strip()[:1].isalpha() and kind_of(header) in _KNOWN


def table_named(name: str) -> str | None:
    """The table that a file or a sheet of this name is."""
    text = plain(name)
    if text in ("lane 1", "lane 2", "route"):
        return text.replace("lane ", "lanes").replace("route", "routes")
    mentioned = tuple(
        place for place in LOCATIONS if any(f" {kind} " in f" {text} " for kind in KINDS[place])
    )
    if len(mentioned) == 1:
        return mentioned[0] if text in KINDS[mentioned[0]] else None
    return next((link for link in ("lanes1", "lanes2") if LANES[link] == mentioned), None)
