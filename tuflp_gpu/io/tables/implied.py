"""Users and sites that have no table of their own, and are named by their lanes alone."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from tuflp_gpu.io.tables import meanings, names
from tuflp_gpu.io.tables.columns import Columns
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.lanes import amount_columns, ask_for_rows, edge, is_matrix
from tuflp_gpu.io.tables.locations import TOTAL, Locations, UnusableError
from tuflp_gpu.io.tables.meanings import Sense
from tuflp_gpu.io.tables.table import Table, as_ids
from tuflp_gpu.support.logging import log

# Goods go from the second end of a leg to its first.
_DIRECTIONS = (names.word_set("to,destination,dest,target"), names.word_set("from,origin,source"))


def imply(
    name: str, table: Table, known: Mapping[str, Locations], chosen: dict[str, str], doubts: Doubts
) -> tuple[Table, dict[str, Table]]:
    """The lanes without what belongs to their ends, and a table for each end that is not known.

    What is found out about the lanes' shape goes into ``chosen``.
    """
    ends = names.LANES[name]
    there = [known[end] for end in ends if end in known]
    listed = any(chosen.get(field) for field in (*ends, "cost", "distance", "rate"))
    if not listed and len(ends) == 2:
        amounts = [k for k in amount_columns(table) if not _whose(table.header[k])]
        if "rows" in chosen or (there and is_matrix(table, there)) or not amounts or amounts == [0]:
            return _from_matrix(name, table, known, chosen)
    return _from_list(name, table, known, chosen, doubts)


def _whose(header: str) -> str | None:
    """Whether a row or column beside the lanes is about the users, or about the sites."""
    if (
        names.plain(header) in ("demand", "quantity", "qty", "volume")
        or "demand" in names.words(header)[-1:]
    ):
        return "users"
    fixed = meanings.site_sense(header) is Sense.FIXED
    return (
        "sites"
        if fixed or meanings.is_capacity(header) or names.plain(header) == "supply"
        else None
    )


def _end_named(header: str, ends: tuple[str, ...]) -> str | None:
    kind = names.kind_of(header)
    for kinds in (names.KINDS, names.VAGUE_KINDS):
        if found := [
            end
            for end in ends
            if kind in kinds[end] - {"demand", "origin", "source", "destination"}
        ]:
            return found[0]
    return "level1" if "level2" not in ends and kind in names.KINDS["level2"] else None


def _from_list(
    name: str, table: Table, known: Mapping[str, Locations], chosen: dict[str, str], doubts: Doubts
) -> tuple[Table, dict[str, Table]]:
    ends, columns = names.LANES[name], Columns(name, table, chosen, doubts)
    for end in ends:
        if end in known and (fit := known[end].id_column(table))[0] >= 0.5:
            columns.take(end, [fit[1]])
        named = [k for k in columns.free() if _end_named(table.header[k], ends) == end]
        columns.take(end, [k for k in named if names.words(table.header[k])[-1] != "name"], named)
    for end, direction in zip(ends, _DIRECTIONS, strict=False):
        others = [k for k in columns.free() if table.holds_text(k)]
        if not columns.settled(end) and len(columns.taken.keys() & set(ends)) == len(ends) - 1:
            columns.take(end, others if len(others) == 1 else [])
        if not columns.settled(end) and len(ends) == 2:
            columns.take(
                end, [k for k, h in enumerate(table.header) if direction & set(names.words(h))]
            )
            if end in columns.taken:
                log.warning(
                    "%s: %s is taken to name %s; --column %s.%s=HEADER changes that.",
                    table.source,
                    table.title(columns[end]),
                    end,
                    name,
                    end,
                )
    for end in ends:
        columns.require(end)
    if columns.in_doubt:
        raise UnusableError
    tables, moved = {}, set()
    for end in ends:
        chosen[end] = table.header[columns[end]]
        if end not in known:
            ids = table.text(columns[end])
            first = np.flatnonzero(ids.is_first_distinct().to_numpy())
            own = [
                k
                for k in columns.free()
                if _whose(table.header[k]) == ("users" if end == "users" else "sites")
                and k not in moved
                and pl.DataFrame({"id": ids, "value": table.text(k)}).n_unique() == len(first)
            ]
            moved.update(own)
            tables[end] = table.part(
                ["id", *(table.header[k] for k in own)], [columns[end], *own], first
            )
    kept = [k for k in range(len(table.header)) if k not in moved]
    return replace(
        table, header=[table.header[k] for k in kept], columns=[table.columns[k] for k in kept]
    ), tables


def _from_matrix(
    name: str, table: Table, known: Mapping[str, Locations], chosen: dict[str, str]
) -> tuple[Table, dict[str, Table]]:
    """As in a textbook's tableau, the margins may hold demands, fixed costs and capacities."""
    ends, side = names.LANES[name], table.text(0).fill_null("").to_list()
    if all(re.fullmatch(r"[\d.,-]*", header) for header in table.header) and table.header[0]:
        raise table.missing_header(",depot A,depot B")
    margin_columns = [
        k
        for k, header in enumerate(table.header)
        if k and (_whose(header) or TOTAL.fullmatch(header))
    ]
    margin_rows = [row for row, id in enumerate(side) if _whose(id) or TOTAL.fullmatch(id)]
    ignored = Columns(
        name, table, {names.IGNORE: chosen.get(names.IGNORE, "")}, Doubts()
    ).taken.get(names.IGNORE, [])
    inner = [k for k in range(1, len(table.header)) if k not in margin_columns + ignored]
    inner = [
        k
        for k in inner
        if not table.holds_text(k)
        or table.text(k).str.contains(r"(?i)^(\W*|na|nan|n/a|inf)$").any()
    ]
    rows = np.setdiff1d(np.arange(len(side)), margin_rows)
    if not (inner and len(rows)):
        raise table.missing_header(",depot A,depot B")

    votes = {_end_named(re.split(r"[/\\]", table.header[0])[0], ends)}
    for end, other in (ends, ends[::-1]):
        mine = "users" if end == "users" else "sites" if "users" in ends else None
        if end in known:
            down, across = (
                known[end].share_known(ids) for ids in (table.columns[0], edge(table, inner))
            )
            votes.add(end if down > across else other if across > down else None)
        votes.update(end for k in margin_columns if mine and _whose(table.header[k]) == mine)
        votes.update(other for row in margin_rows if mine and _whose(side[row]) == mine)
    if asked := chosen.get("rows"):
        votes = {asked if asked in ends else _end_named(asked, ends)}
    if len(votes := votes - {None}) != 1:
        raise ask_for_rows(table, name, "and no other table says which")
    chosen["rows"] = down_end = str(votes.pop())
    across_end = ends[ends[0] == down_end]

    margin_columns = [k for k in margin_columns if _whose(table.header[k])]
    margin_rows = [row for row in margin_rows if _whose(side[row])]
    cells = [
        pl.Series([table.columns[k].cast(pl.String)[row] for k in inner], dtype=pl.String)
        for row in margin_rows
    ]
    top = [as_ids(edge(table, inner)), *cells]
    tables = {
        down_end: table.part(
            ["id", *(table.header[k] for k in margin_columns)], [0, *margin_columns], rows
        ),
        across_end: replace(
            table,
            header=["id", *(side[row] for row in margin_rows)],
            columns=top,
            row_numbers=np.full(len(inner), table.header_row or 1),
            name="",
        ),
    }
    for end, margins in ((down_end, margin_columns), (across_end, margin_rows)):
        if end in known and margins:
            log.warning(
                "%s: the margin beside its %s is not used, as they have a table of their own.",
                table.source,
                end,
            )
    chosen.pop(names.IGNORE, None)
    lanes = replace(
        table.part([table.header[k] for k in (0, *inner)], [0, *inner], rows), name=table.name
    )
    return lanes, {end: own for end, own in tables.items() if end not in known}
