"""What a table's headers and ids show it to be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
import polars as pl

from tuflp_gpu.io.tables import meanings, names
from tuflp_gpu.io.tables.lanes import amount_columns, edge, is_matrix, matrix_holds
from tuflp_gpu.io.tables.locations import UNKNOWN, Locations
from tuflp_gpu.io.tables.meanings import Sense
from tuflp_gpu.io.tables.sources import Source
from tuflp_gpu.io.tables.table import Table

_LANE_WORDS = names.word_set(
    "lane,route,arc,matrix,transport,transportation,freight,shipping,haulage,inbound,outbound,to"
)
_FIELD_WORDS = names.word_set("demand,capacity,cost,coordinate,status")


def joins(table: Table, ends: Sequence[Locations]) -> float:
    """The share of its ids that are of these two ends, if it has amounts for their lanes."""
    if is_matrix(table, ends):
        top = [k for k in range(1, len(table.header)) if not table.holds_text(k)] or [0]
        shares = [
            (down.id_column(table)[0], across.share_known(edge(table, top)))
            for down, across in permutations(ends)
        ]
        return max(min(pair) for pair in shares)
    amounts = amount_columns(table)
    ids = [k for k in range(min(12, len(table.header))) if k not in amounts]
    named = {
        end.name
        for end in ends
        for k in ids
        if names.kind_of(table.header[k])
        in {names.kind_of(end.id_header), *names.KINDS[end.name]} - {"", "id"}
    }
    if not amounts and (
        len(named) < 2 or "demand" in names.words(" ".join([table.name, *table.header]))
    ):
        return 0
    known = [{k: end.find(table.columns[k].head(200_000)) != UNKNOWN for k in ids} for end in ends]
    both = (np.logical_and(known[0][j], known[1][k]) for j, k in permutations(ids, 2))
    return max((float(rows.mean()) for rows in both), default=0)


def lanes_hold(table: Table, ends: Sequence[Locations]) -> str:
    if is_matrix(table, ends):
        return matrix_holds(table) or "cost"
    return "cost" if any(map(meanings.lane_sense, table.header)) else "distance"


def headers_suggest(table: Table) -> str | None:
    """Users or level1, if the headers are those of such a table, with a row for each."""
    if table.text(0).is_duplicated().any() or len(table.header) > 25:
        return None
    fixed = any(meanings.site_sense(header) is Sense.FIXED for header in table.header)
    demand = any(
        names.plain(header) in names.OUTRIGHT["demand"] - {"supply"} for header in table.header
    )
    amounts = sum(
        not (table.holds_text(k) or names.is_known(header) or meanings.is_money(header))
        for k, header in enumerate(table.header)
    )
    return None if amounts > 1 or fixed == demand else "users" if demand else "level1"


def may_be_locations(source: Source) -> bool:
    found = set(names.words(source.name))
    if found & _LANE_WORDS or meanings.measure(source.name) or (table := source.if_table) is None:
        return False
    kinds = {
        own
        for header in table.header
        for own in names.mentioned(names.kind_of(header))
        if names.is_known(header)
    }
    if len(kinds) > 1 and amount_columns(table) and table.text(0).is_duplicated().any():
        return False
    fields = any(
        names.is_known(h) or meanings.is_money(h) or meanings.is_capacity(h)
        for h in table.header[1:]
    )
    return (
        fields or len(table.header) < 3 or "demand" in found or not meanings.is_money(source.name)
    )


def merit_as_main(source: Source) -> tuple[bool, bool, int]:
    ids = source.table.text(0)
    return (
        not _FIELD_WORDS & set(names.words(source.name)),
        not ids.is_duplicated().any(),
        ids.n_unique(),
    )


def demand_as_list(table: Table, users: Locations) -> Table:
    """A demand table with the users across its top, as a row for each cell."""
    own = np.flatnonzero(users.find(edge(table)) != UNKNOWN).tolist()
    totals = table.text(0).str.contains("(?i)^(grand )?(totals?|sum):?$").fill_null(False)
    cells = [table.columns[k].cast(pl.String).filter(~totals) for k in own]
    ids = pl.Series(np.repeat([table.header[k] for k in own], len(cells[0])))
    rows = np.tile(table.row_numbers[~totals.to_numpy()], len(own))
    return replace(
        table,
        header=["id", "demand"],
        columns=[ids, pl.concat(cells).fill_null("0")],
        row_numbers=rows,
    )
