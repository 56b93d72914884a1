"""Users and sites that have no table of their own, and are named by their lanes alone."""

from __future__ import annotations

import re
from collections.abc import Mapping

import polars as pl

from tuflp_gpu.io.questions import Question
from tuflp_gpu.io.tables.cells.headers import plain, words
from tuflp_gpu.io.tables.cells.rows import TOTAL
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.files.opening import Source
from tuflp_gpu.io.tables.guessing import contents, meanings
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.columns import Columns
from tuflp_gpu.io.tables.guessing.lanes import ask_for_rows
from tuflp_gpu.io.tables.guessing.meanings import Sense
from tuflp_gpu.io.tables.guessing.places import Places, UnusableError
from tuflp_gpu.io.tables.guessing.sources import sheets
from tuflp_gpu.io.tables.mapping.formulas import sum_of
from tuflp_gpu.io.tables.mapping.model import IGNORE, LANE_AMOUNTS, LANES, TableMap
from tuflp_gpu.support.logging import log

# For each end that is not known: its table, and the columns that may hold its fields.
Implied = dict[str, tuple[TableMap, list[int]]]


def imply(
    name: str,
    source: Source,
    known: Mapping[str, Places],
    chosen: Mapping[str, str],
    doubts: Doubts,
) -> tuple[Columns, Implied]:
    ends, table = LANES[name], source.table
    there = [known[end] for end in ends if end in known]
    if len(ends) == 2 and not any(chosen.get(field) for field in (*ends, *LANE_AMOUNTS)):
        amounts = [k for k in contents.amount_columns(table) if k and not _whose(table.header[k])]
        # A matrix has each id once down its side, and no header but the first names a kind of
        # place.
        listed = table.text(0).drop_nulls().is_duplicated().any() or any(
            _end_named(own, ends) for own in table.header[1 : contents.WIDEST]
        )
        if (
            "rows" in chosen
            or (there and contents.is_matrix(table, there))
            or not (amounts or listed)
        ):
            return _from_matrix(name, source, known, chosen, doubts)
    return _from_list(Columns(TableMap(name, source), chosen, doubts), known)


def check_narrow_matrix(name: str, source: Source) -> None:
    """Two columns of numbers beside known ids may be anything, such as coordinates."""
    table = source.table
    said = (
        contents.matrix_holds(table)
        or meanings.says(table.name, v.LANE)
        or contents.amount_columns(table)
    )
    if len(table.header) <= 3 and not (said or table.text(0).is_duplicated().any()):
        answers = [
            sheets(f"if it holds {name}", (name, source)),
            sheets("to leave it out", (IGNORE, source)),
        ]
        raise Question(
            table.source,
            f"nothing says that {table.titles(range(1, len(table.header)))} are sites",
            answers,
        )


def _whose(header: str) -> str | None:
    """Whether a row or column beside the lanes is about the users, or about the sites."""
    if plain(header) in v.DEMAND - {"supply"} or "demand" in words(header)[-1:]:
        return "users"
    fixed = (
        meanings.site_sense(header) is Sense.FIXED
        and meanings.lane_sense(header) is not Sense.WHOLE
    )
    fixed |= meanings.says(header, v.FIXED) and meanings.site_sense(header) is Sense.FIXED
    return "sites" if fixed or meanings.is_capacity(header) or plain(header) == "supply" else None


def _end_named(header: str, ends: tuple[str, ...]) -> str | None:
    kind = meanings.kind_of(header)
    for kinds in (v.KINDS, v.VAGUE_KINDS):
        for end in ends:
            if kind in kinds[end] - {"demand", "origin", "source", "destination"}:
                return end
    return "level1" if "level2" not in ends and kind in v.KINDS["level2"] else None


def _from_list(columns: Columns, known: Mapping[str, Places]) -> tuple[Columns, Implied]:
    ends, table = LANES[columns.name], columns.table
    for end in sorted(ends, key=lambda end: end not in known):
        if end in known and (fit := known[end].id_column(table))[0] >= 0.5:
            columns.take(end, [fit[1]])
        named = [k for k in columns.free() if _end_named(table.header[k], ends) == end]
        columns.take(end, [k for k in named if words(table.header[k])[-1] != "name"], named)
    for end, direction in zip(ends, v.DIRECTIONS, strict=False):
        others = [
            k
            for k in columns.free()
            if table.holds_text(k) or meanings.kind_of(table.header[k]) == "supplier"
        ]
        if len(columns.fields.keys() & {*ends}) == len(ends) - 1 and len(others) == 1:
            columns.take(end, others)
        if not columns.settled(end) and len(ends) == 2:
            columns.take(
                end, [k for k in columns.free() if meanings.says(table.header[k], direction)]
            )
            if end in columns.fields:
                notice = "%s: %s is taken to name %s; --column %s.%s=HEADER changes that."
                log.warning(
                    notice, table.source, table.title(columns.part[end]), end, columns.name, end
                )
    for end in ends:
        columns.require(end)
    if columns.in_doubt or not {*ends} <= {*columns.fields}:
        columns.close()
        raise UnusableError
    found: Implied = {}
    for end in (end for end in ends if end not in known):
        ids = table.text(columns.part[end])
        own = [
            k
            for k in columns.free()
            if (_whose(table.header[k]) or "") == ("users" if end == "users" else "sites")
        ]
        own = [
            k
            for k in own
            if pl.DataFrame({"id": ids, "value": table.text(k)}).n_unique() == ids.n_unique()
        ]
        columns.aside.update(own)
        found[end] = (
            TableMap(end, columns.part.source, repeated=True, fields={"id": columns.fields[end]}),
            own,
        )
    return columns, found


def _from_matrix(
    name: str,
    source: Source,
    known: Mapping[str, Places],
    chosen: Mapping[str, str],
    doubts: Doubts,
) -> tuple[Columns, Implied]:
    """As in a textbook's tableau, the margins may hold demands, fixed costs and capacities."""
    ends, table = LANES[name], source.table
    header, side = table.header, table.text(0).fill_null("").to_list()
    if header[0] and all(re.fullmatch(r"[\d.,-]*", own) for own in header):
        raise table.missing_header(",depot A,depot B")
    margin_columns, margin_rows = (
        [k for k, own in enumerate(ids, 1) if _whose(own) or TOTAL.fullmatch(own)]
        for ids in (header[1:], side)
    )
    skip = tuple(side[k - 1] for k in margin_rows)
    columns = Columns(TableMap(name, source, skip=skip), chosen, doubts)
    gaps = r"(?i)^(\W*|na|nan|n/a|inf)$"
    inner = [
        k
        for k in columns.free()
        if k
        and k not in margin_columns
        and (not table.holds_text(k) or table.text(k).str.contains(gaps).any())
    ]
    if not inner or len(skip) == len(side):
        raise table.missing_header(",depot A,depot B")

    votes = {_end_named(re.split(r"[/\\]", header[0])[0], ends)}
    for end, other in (ends, ends[::-1]):
        mine = "users" if end == "users" else "sites" if "users" in ends else ""
        if end in known:
            down, across = (
                known[end].ids.share_known(ids) for ids in (table.columns[0], table.edge(inner))
            )
            votes.add(end if down > across else other if across > down else None)
        votes.update(end for k in margin_columns if _whose(header[k]) == mine)
        votes.update(other for own in skip if _whose(own) == mine)
    if asked := chosen.get("rows"):
        votes = {asked if asked in ends else _end_named(asked, ends)}
    if len(votes := votes - {None}) != 1:
        raise ask_for_rows(table, name, "and no other table says which")
    down_end = columns.part.layout["rows"] = str(votes.pop())
    columns.fields[down_end], across_end = sum_of(0), ends[ends[0] == down_end]
    columns.aside = {*range(1, len(header))} - {*inner}
    outer = tuple(header[k] for k in sorted(columns.aside))
    found = {
        down_end: (
            TableMap(down_end, source, skip=skip),
            [k for k in margin_columns if _whose(header[k])],
        ),
        across_end: (
            TableMap(across_end, source, transposed=True, skip=outer),
            [k for k in margin_rows if _whose(side[k - 1])],
        ),
    }
    for end, (part, margins) in found.items():
        part.fields["id"] = sum_of(0)
        if end in known and margins:
            log.warning(
                "%s: the margin beside its %s is not used, as they have a table of their own.",
                table.source,
                end,
            )
    return columns, {end: own for end, own in found.items() if end not in known}
