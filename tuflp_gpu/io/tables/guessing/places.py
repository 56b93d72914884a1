"""The draft of the users, or of a level's sites."""

from __future__ import annotations

import copy
import re
from dataclasses import replace

import numpy as np

from tuflp_gpu.io.tables.cells.headers import plain, words
from tuflp_gpu.io.tables.cells.ids import UNKNOWN, Ids
from tuflp_gpu.io.tables.cells.numbers import roughly
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.files.opening import Source
from tuflp_gpu.io.tables.files.table import Table
from tuflp_gpu.io.tables.guessing import fields, meanings
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.columns import Columns
from tuflp_gpu.io.tables.guessing.meanings import kind_of
from tuflp_gpu.io.tables.mapping.formulas import evaluate, sum_of
from tuflp_gpu.io.tables.mapping.model import COORDINATES, IGNORE, PAIRS, TableMap
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.logging import log

MOST_ID_COLUMNS = 12
_EVERY_KIND = frozenset().union(*v.KINDS.values())


class UnusableError(Exception):
    """A table cannot be read further until a doubt, which has been noted, is settled."""


class Places:
    """The ids come from one table. ``claimed`` are the names of all the tables."""

    def __init__(self, columns: Columns, claimed: set[str], priced_by: str | None) -> None:
        self.name, self.parts, self._priced_by, table = (
            columns.name,
            [columns],
            priced_by,
            columns.table,
        )
        self.main, self.source = columns, table.source
        if "id" not in columns.fields:
            _check_header(table)
        fields.take_fields(columns, priced_by)
        fields.take_id_and_name(columns)
        if "id" in columns.in_doubt or "id" in columns.absent:
            columns.close()
            raise UnusableError
        column = columns.part["id"] if "id" in columns.fields else None
        if column is None:
            log.info("%s has no id column, so its rows are numbered from 1.", self.source)
        self.ids, self.id_header = (
            Ids.of(table, column),
            "" if column is None else table.header[column],
        )
        self.own_kinds = {kind_of(self.id_header)} - {"", "id"}
        if len(called := meanings.kinds_in(table.name, _EVERY_KIND)) == 1:
            self.own_kinds |= called
        self.kinds = self.own_kinds | (v.KINDS[self.name] - claimed)
        opposite = v.KINDS["level1"] if self.name == "users" else v.KINDS["users"] - {"supplier"}
        self._foreign = ((claimed & _EVERY_KIND) | opposite | v.BREAKDOWNS) - self.kinds

    @property
    def axes(self) -> tuple[str, ...]:
        ways = (("lat", "lon"), *((pair,) for pair in PAIRS), ("x", "y"))
        return next((own for own in ways if all(map(self.part_with, own))), ())

    def part_with(self, field: str) -> Columns | None:
        return next((part for part in self.parts if field in part.fields), None)

    def is_settled(self, field: str) -> bool:
        return any(part.settled(field) for part in self.parts)

    def is_named_by(self, header: str) -> bool:
        return kind_of(header) in self.kinds

    def rules_out(self, header: str) -> bool:
        """Numbers under another thing's name are that thing's."""
        return self.ids.are_counted and kind_of(header) in self._foreign

    def fit(self, table: Table, column: int) -> float:
        return (
            0
            if self.rules_out(table.header[column])
            else self.ids.share_known(table.columns[column])
        )

    def id_column(self, table: Table) -> tuple[float, int]:
        """The share of its ids that are known, for the column of another table that has most."""

        def merit(k: int) -> tuple[float, bool]:
            header = table.header[k]
            named = self.is_named_by(re.split(r"[/\\]", header)[0])
            # Small whole numbers are ids only under a header that says so.
            plausible = named or not header or table.holds_text(k) or words(header)[-1:] == ["id"]
            return self.fit(table, k) if plausible else 0, named

        (share, _), best = max(
            (merit(k), -k) for k in range(min(len(table.header), MOST_ID_COLUMNS))
        )
        return share, -best

    def rough_demand(self) -> Floats | None:
        if (columns := self.part_with("demand")) is None:
            return None
        values = evaluate(
            columns.fields["demand"], lambda k: np.nan_to_num(roughly(columns.table, k))
        )
        owners = (
            self.ids.owners
            if columns is self.main
            else self.ids.find(columns.table.columns[columns.part["id"]])
        )
        total = np.bincount(owners + 1, values, len(self.ids) + 1)[1:]
        return np.asarray(total / (np.bincount(owners) if columns.part.repeated else 1))

    def as_sites(self) -> Places:
        sites = copy.copy(self)
        sites.name, sites.parts = "level1", []
        for columns in self.parts:
            own = {
                f: formula
                for f, formula in columns.fields.items()
                if f in ("id", "name", *COORDINATES)
            }
            part = replace(columns.part, name="level1", fields=own, repeated=True)
            sites.parts.append(Columns(part, {"fixed_cost": ""}, columns.doubts, among=()))
        sites.main = sites.parts[0]
        log.info("There is no table of sites, so each user's place is a candidate.")
        return sites

    def offer(self, source: Source, forced: bool = False) -> Columns | None:
        """The fields that another table has for these ids. Its doubts are its own until
        `attach`."""
        part, table = TableMap(self.name, source), source.table
        if self.name == "users" and "demand" in words(table.name):
            known = self.ids.find(table.edge()) != UNKNOWN
            down = self.id_column(table)[0] >= 0.5 and (
                not self.ids.are_counted or self.is_named_by(re.split(r"[/\\]", table.header[0])[0])
            )
            if known.mean() >= 0.5 and not down:
                skip = tuple(table.header[k] for k in np.flatnonzero(~known) if k)
                part = TableMap(self.name, source, transposed=True, skip=skip)
        share, column = (1, 0) if part.transposed else self.id_column(table)
        if share < 0.5 and not forced:
            return None
        part.fields["id"] = sum_of(column)
        columns = Columns(
            part, {f: own for f, own in self.main.chosen.items() if f != "id"}, Doubts()
        )
        fields.take_fields(columns, self._priced_by)
        return columns

    def news_in(self, offer: Columns) -> set[str]:
        offered = ({*offer.fields} | offer.in_doubt) - {"id"}
        return {own for own in offered if own in self.main.absent or not self.is_settled(own)}

    def attach(self, offer: Columns, overriding: bool = False) -> None:
        new = {*offer.fields} - {"id"} if overriding else self.news_in(offer)
        for columns in (*self.parts, offer):
            for field in {*columns.fields} - {"id"}:
                if (field in new) != (columns is offer):
                    columns.aside.update(term.column for term in columns.fields.pop(field))
        found = new | ({IGNORE} - {*offer.absent})
        self.main.absent = {
            field: own for field, own in self.main.absent.items() if field not in found
        }
        self.main.doubts.add(*offer.doubts)
        offer.absent, offer.doubts = {}, self.main.doubts
        self.parts.append(offer)

    def close(self) -> list[TableMap]:
        for columns in self.parts:
            for field in {*COORDINATES} - {*self.axes}:
                columns.fields.pop(field, None)
            columns.close()
        return [columns.part for columns in self.parts]


def _check_header(table: Table) -> None:
    numbers = [title for title in table.header if re.fullmatch(r"[-+]?[\d.,]+", title)]
    fractions = any(not title.lstrip("+-").isdigit() for title in numbers)
    known = any(meanings.is_known(own) or meanings.mentioned(plain(own)) for own in table.header)
    if numbers and not known and (fractions or len(numbers) >= len(table.header) - 1):
        raise table.missing_header("id,x,y")
