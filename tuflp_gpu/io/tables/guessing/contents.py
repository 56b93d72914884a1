"""What a table's headers and ids show it to be."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import permutations

import numpy as np

from tuflp_gpu.io.tables.cells import units
from tuflp_gpu.io.tables.cells.headers import plain, words
from tuflp_gpu.io.tables.cells.ids import UNKNOWN
from tuflp_gpu.io.tables.files.opening import Source
from tuflp_gpu.io.tables.files.table import Table
from tuflp_gpu.io.tables.guessing import meanings
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.meanings import Sense, is_known, is_money
from tuflp_gpu.io.tables.guessing.places import MOST_ID_COLUMNS, Places
from tuflp_gpu.io.tables.guessing.sources import if_table

WIDEST = 60  # a table with more columns is a matrix, whose headers are ids


def amount_columns(table: Table) -> list[int]:
    """Those whose header speaks of money, a length or a time."""
    return [
        k
        for k, header in enumerate(table.header[:WIDEST])
        if (meanings.lane_sense(header) or meanings.measure(header))
        and (is_known(header) or not table.holds_text(k))
    ]


def priced_by(tables: Iterable[Table]) -> str | None:
    """The one quantity that costs are per, such as weight."""
    texts = (text for table in tables for text in (table.name, *table.header[:WIDEST]))
    found = (
        units.stated(" ".join(meanings.per(own)), units.QUANTITIES)
        for own in texts
        if meanings.lane_sense(own)
    )
    kinds = {unit.kind for unit in found if unit}
    return kinds.pop() if len(kinds) == 1 else None


def has_coordinates(table: Table) -> bool:
    found = {plain(header) for header in table.header[:WIDEST]}
    return any(all(found & v.OUTRIGHT[axis] for axis in pair) for pair in (("lat", "lon"), "xy"))


def is_matrix(table: Table, ends: Sequence[Places]) -> bool:
    known = max(end.ids.share_known(table.edge()) for end in ends)
    return len(table.header) > 1 and known > (0.4 if amount_columns(table) else 0)


def matrix_holds(table: Table) -> str | None:
    """What its name, or its corner, says that it holds: cost, distance or rate."""
    for text in (table.name, table.header[0]):
        if sense := meanings.lane_sense(text):
            return "rate" if sense is Sense.BY_DISTANCE else "cost"
        if meanings.measure(text):
            return "distance"
    return None


def is_about_demand(table: Table) -> bool:
    title = f"{table.name} {table.header[0]}"
    return not matrix_holds(table) and (
        "demand" in words(title) or meanings.says(table.header[0], v.BREAKDOWNS)
    )


def joins(table: Table, ends: Sequence[Places]) -> float:
    """The share of its ids that are of these two ends, if it has amounts for their lanes."""
    if (key := ("joins", *ends)) not in table.derived:
        table.derived[key] = _joins(table, ends)
    return float(table.derived[key])


def _joins(table: Table, ends: Sequence[Places]) -> float:
    if is_matrix(table, ends):
        top = table.edge(
            [k for k in range(1, min(2000, len(table.header))) if not table.holds_text(k)] or [0]
        )
        shares = (
            min(down.id_column(table)[0], across.ids.share_known(top))
            for down, across in permutations(ends)
        )
        return 0 if is_about_demand(table) else max(shares)
    amounts = amount_columns(table)
    ids = [k for k in range(min(MOST_ID_COLUMNS, len(table.header))) if k not in amounts]
    named = all(any(end.is_named_by(table.header[k]) for k in ids) for end in ends)
    if not amounts and (not named or "demand" in words(" ".join([table.name, *table.header]))):
        return 0
    head = table.head(200_000)
    known = [
        {
            k: end.ids.find(head.columns[k]) != UNKNOWN
            for k in ids
            if not end.rules_out(table.header[k])
        }
        for end in ends
    ]
    both = (np.logical_and(known[0][j], known[1][k]) for j in known[0] for k in known[1] if j != k)
    return max((float(rows.mean()) for rows in both), default=0)


def lanes_hold(table: Table, ends: Sequence[Places]) -> str:
    if is_matrix(table, ends):
        return matrix_holds(table) or "cost"
    return "cost" if any(map(meanings.lane_sense, table.header)) else "distance"


def headers_suggest(source: Source) -> str | None:
    """Users or level1, if the headers are those of such a table, with a row for each."""
    if (
        (table := if_table(source)) is None
        or len(table.header) > 25
        or table.text(0).is_duplicated().any()
    ):
        return None
    fixed = any(meanings.site_sense(header) is Sense.FIXED for header in table.header)
    demand = [
        own
        for own in table.header
        if plain(own) in v.DEMAND - {"supply"} or ("demand" in words(own) and not is_money(own))
    ]
    amounts = sum(
        not (table.holds_text(k) or is_known(own) or is_money(own) or own in demand)
        for k, own in enumerate(table.header)
    )
    return None if amounts > 1 or fixed == bool(demand) else "users" if demand else "level1"


def may_be_places(source: Source) -> bool:
    name = source.name
    if meanings.says(name, v.LANE) or meanings.measure(name) or (table := if_table(source)) is None:
        return False
    headers = table.header[:WIDEST]
    kinds = {own for header in filter(is_known, headers) for own in meanings.mentioned(header)}
    if len(kinds) > 1 and amount_columns(table) and table.text(0).is_duplicated().any():
        return False
    fields = any(is_known(own) or is_money(own) or meanings.is_capacity(own) for own in headers[1:])
    return fields or len(headers) < 3 or "demand" in words(name) or not is_money(name)


def merit_as_main(source: Source) -> tuple[bool, bool, int]:
    ids = source.table.text(0)
    return (
        not meanings.says(source.name, v.FIELD_TABLES),
        not ids.is_duplicated().any(),
        ids.n_unique(),
    )
