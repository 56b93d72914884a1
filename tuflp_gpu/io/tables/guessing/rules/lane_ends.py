"""The shape of a table of lanes or routes, and which of its columns hold the ends."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.questions import Answer, Question
from tuflp_gpu.io.tables.cells.headers import plain, words
from tuflp_gpu.io.tables.cells.ids import UNKNOWN
from tuflp_gpu.io.tables.files.opening import Source
from tuflp_gpu.io.tables.files.table import Table, as_ids
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.columns import Columns
from tuflp_gpu.io.tables.guessing.contents import amount_columns, is_matrix, joins, matrix_holds
from tuflp_gpu.io.tables.guessing.meanings import kind_of, mentioned, says
from tuflp_gpu.io.tables.guessing.places import MOST_ID_COLUMNS, Places
from tuflp_gpu.io.tables.guessing.sources import sheets
from tuflp_gpu.io.tables.mapping.formulas import sum_of, to_text
from tuflp_gpu.io.tables.mapping.model import IGNORE, LANE_AMOUNTS, LANES


def take_ends(
    columns: Columns, ends: Sequence[Places], everyone: Sequence[Places], shared: bool
) -> None:
    """``shared`` says that the table holds the lanes of the other leg too."""
    table = columns.table
    if all(end.name in columns.fields for end in ends) or columns.part.is_matrix:
        return
    # A list without a header has an id of each end on its first line, and then a number.
    if len(table.header) == 3 and re.fullmatch(r"[\d.,]+", table.header[2]):
        known = np.array([end.ids.find(table.edge()) != UNKNOWN for end in ends])
        if (
            known[:, :2].any(axis=1).all()
            and known[:, :2].any(axis=0).all()
            and not known[:, 2].any()
        ):
            raise table.missing_header("customer,depot,cost")
    listed = len(ends) > 2 or any(columns.chosen.get(field) for field in LANE_AMOUNTS)
    if not listed and ("rows" in columns.chosen or is_matrix(table, ends)):
        square = table.text(0).is_in(table.header).all()
        return _take_matrix(columns, ends, everyone if shared or square else ends)
    for end in ends:
        named = [k for k in columns.free() if _named_end(table.header[k], ends) is end]
        same = [k for k in named if plain(table.header[k]) == plain(end.id_header)]
        columns.take(
            end.name, same, [k for k in named if len(named) < 2 or end.fit(table, k) == 1], named
        )
    if missing := [end for end in ends if not columns.settled(end.name)]:
        _take_by_content(columns, missing, least=1e-9 if shared else 0.5)
    for end in ends:
        columns.require(end.name)


def check_evidence(
    name: str, source: Source, ends: Sequence[Places], rest: Sequence[Places]
) -> None:
    """For a table that was found by its ids; those that count from 1 fit all sorts of tables.
    ``rest`` are the ends of the other leg."""
    table, title, rivals = source.table, f"{source.name} {source.table.header[0]}", []
    if not ends[1].ids.are_counted:
        return
    mute = not (matrix_holds(table) or says(title, v.LANE | v.SITES - {"store"}))
    if mute and ends[0].axes and ends[1].axes and is_matrix(table, ends):
        if name == "lanes1" and not ends[0].is_settled("demand"):
            summed = to_text(sum_of(*range(1, len(table.header))), table.header)
            flags = (*sheets("", ("users+", source)).args, "--column", f"users.demand=+{summed}")
            rivals.append(Answer("if its columns add up to the demand", flags))
        rivals.append(sheets("to leave it out", (IGNORE, source)))
    outbound = (
        "outbound" in words(title)
        or "users" in mentioned(title)
        or any(map(ends[0].is_named_by, table.header[:MOST_ID_COLUMNS]))
    )
    if name == "lanes1" and len(rest) == 2 and ends[0].ids.are_counted and not outbound:
        rivals += [sheets("if it holds lanes2", ("lanes2", source))] * (joins(table, rest) == 1)
    if rivals:
        answers = [sheets(f"if it holds {name}", (name, source)), *rivals]
        raise Question(table.source, f"only its numbering suggests that it holds {name}", answers)


def ask_for_rows(table: Table, name: str, why: str) -> Question:
    answers = [Answer(f"for {end}", ("--column", f"{name}.rows={end}")) for end in LANES[name]]
    return Question(table.source, f"its rows could be {' or '.join(LANES[name])}, {why}", answers)


def _named_end(header: str, ends: Sequence[Places]) -> Places | None:
    """Whose ids a header names: by the tables' own names first, and then by the usual ones."""
    matches = [end for end in ends if kind_of(header) in end.own_kinds]
    matches = matches or [end for end in ends if end.is_named_by(header)]
    return matches[0] if len(matches) == 1 else None


def _take_by_content(columns: Columns, ends: Sequence[Places], least: float) -> None:
    """For headers such as from and to: the one way in which the columns hold known ids."""
    table, amounts = columns.table, amount_columns(columns.table)
    free = [k for k in columns.free() if k not in amounts][:MOST_ID_COLUMNS]
    fits = [{k: end.fit(table, k) for k in free} for end in ends]
    ways = {
        way: sum(own)
        for way in permutations(free, len(ends))
        if min(own := [fit[k] for fit, k in zip(fits, way, strict=True)]) >= least
    }
    best = [way for way, fit in ways.items() if fit == max(ways.values())]
    if len(best) == 1:
        columns.fields |= {end.name: sum_of(k) for end, k in zip(ends, best[0], strict=True)}
    elif best:
        pairs = (
            [
                columns.answer(f"{end.name} in {table.title(k)}", end.name, k)
                for end, k in zip(ends, way, strict=True)
            ]
            for way in best[:12]
        )
        answers = [
            Answer(
                "for " + " and ".join(each.meaning for each in own),
                sum((each.args for each in own), ()),
            )
            for own in pairs
        ]
        about = sorted({k for way in best for k in way})
        columns.ask(
            [end.name for end in ends],
            f"{ends[0].name} could be any of the columns {table.titles(about)}",
            answers,
            about,
        )


def _take_matrix(columns: Columns, ends: Sequence[Places], present: Sequence[Places]) -> None:
    table = columns.table
    known = np.any([end.ids.find(table.edge()) != UNKNOWN for end in present], axis=0)
    others = [k for k in columns.free() if not known[k]][:MOST_ID_COLUMNS] or [0]
    side = max(others, key=lambda k: max(end.ids.share_known(table.columns[k]) for end in ends))
    # A column of numbers under an unknown id is kept, to be reported as the slip that it is.
    columns.aside |= {
        k
        for k in others
        if not table.text(k).str.contains(r"^\W*\d[\d\W]*$").any() and not known[k]
    }
    if not (cells := [k for k in columns.free() if k != side]):
        raise FileError(table.source, "it has no column of costs")
    ids, top = table.columns[side], table.edge(cells)
    fits = [
        down.ids.share_known(ids) + across.ids.share_known(top)
        for down, across in (ends, ends[::-1])
    ]
    if chosen := columns.chosen.get("rows"):
        down = next((end for end in ends if end.name == chosen), _named_end(chosen, ends))
    elif fits[0] != fits[1]:
        down = ends[fits[1] > fits[0]]
    else:
        down = _named_end(re.split(r"[/\\]", table.header[side])[0], ends)
        if not down and len(ids) > 1 and as_ids(ids).equals(top, check_names=False):
            texts = np.array([table.text(k).fill_null("").to_numpy() for k in cells])
            down = ends[0] if (texts == texts.T).all() else None  # then either way is the same
    if down is None:
        raise ask_for_rows(table, columns.name, "as both have these ids")
    columns.fields[down.name], columns.part.layout["rows"] = sum_of(side), down.name
