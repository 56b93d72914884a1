"""The tables of users and of sites."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from tuflp_gpu.instance import MAX_SITES
from tuflp_gpu.io.files import FileError, quoted
from tuflp_gpu.io.tables import fields, names
from tuflp_gpu.io.tables.columns import Columns
from tuflp_gpu.io.tables.doubts import Doubts, flag
from tuflp_gpu.io.tables.table import Table, as_ids
from tuflp_gpu.support.arrays import Indices
from tuflp_gpu.support.logging import log

UNKNOWN = -1
TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_MOST_ID_CANDIDATES, _SAMPLE = 12, 200_000


def _loosely(name: str) -> str:
    """Two programs may save one id in another case, with other spaces, or as 12.0."""
    whole = re.sub(r"^(-?\d+)\.0$", r"\1", name)
    return " ".join(unicodedata.normalize("NFC", whole).casefold().split())


class Part(NamedTuple):
    """A table that holds some of the fields, and whose each of its rows is."""

    columns: Columns
    owners: Indices


class Locations:
    """The ids come from one table. Other tables with those ids may add fields that it lacks."""

    def __init__(self, columns: Columns) -> None:
        self.name, self._columns, self._table = columns.name, columns, columns.table
        self._table.check_header()
        fields.take_fields(columns, about_demand="demand" in names.words(self._table.name))
        fields.take_id(columns)
        fields.take_name(columns)
        self.id_header = self._table.header[columns["id"]] if "id" in columns.taken else ""
        cells = pl.Series(np.arange(1, 1 + len(self._table.row_numbers))).cast(pl.String)
        if "id" in columns.in_doubt or "id" in columns.absent:
            columns.report_absent()
            raise UnusableError
        if "id" in columns.taken:
            cells = self._table.text(columns["id"])
        else:
            log.info("%s has no id column, so its rows are numbered from 1.", self.source)
        for row in cells.is_null().arg_true()[:1]:
            raise self._table.fault(row, columns["id"], "the id is empty")
        self._index: dict[str, int] = {}
        owners = np.array([self._index.setdefault(id, len(self._index)) for id in cells])
        self.ids, self.parts = tuple(self._index), [Part(columns, owners)]
        self._check_repeats(owners)

    @property
    def source(self) -> str:
        return self._table.source

    @property
    def axes(self) -> tuple[str, ...]:
        pairs = (("lon", "lat"), ("x", "y"))
        return next((pair for pair in pairs if all(map(self.part_with, pair))), ())

    def as_sites(self) -> Locations:
        sites = copy.copy(self)
        sites.name, sites.parts = "level1", []
        for columns, owners in self.parts:
            sites.parts.append(Part(own := copy.copy(columns), owners))
            own.taken = {f: k for f, k in columns.taken.items() if f != "demand"}
        log.info("There is no table of sites, so each user's place is a candidate.")
        return sites

    def part_with(self, field: str) -> Part | None:
        return next((part for part in self.parts if field in part.columns.taken), None)

    def is_settled(self, field: str) -> bool:
        return any(part.columns.settled(field) for part in self.parts)

    def find(self, cells: pl.Series) -> Indices:
        """The index of each cell's id, or UNKNOWN."""
        if cells.dtype == pl.String:
            exact = cells.cast(pl.Enum(self.ids), strict=False)
            if exact.null_count() == 0:
                return exact.to_physical().cast(pl.Int32).to_numpy()
        distinct = cells.drop_nulls().unique()
        found = [self._find_one(id) for id in as_ids(distinct)]
        indices = cells.replace_strict(distinct, found, default=UNKNOWN, return_dtype=pl.Int32)
        return indices.fill_null(UNKNOWN).to_numpy()

    def share_known(self, cells: pl.Series) -> float:
        """Of the distinct ids near the top."""
        return float((self.find(cells.head(_SAMPLE).unique()) != UNKNOWN).mean())

    def id_column(self, table: Table) -> tuple[float, int]:
        """The column of another table that holds these ids best, and the share that it knows."""

        def merit(k: int) -> tuple[float, bool]:
            header = table.header[k]
            named = names.kind_of(header) in {
                names.kind_of(self.id_header),
                *names.KINDS[self.name],
            }
            # Small whole numbers are ids only under a header that says so.
            plausible = (
                named or not header or table.holds_text(k) or names.words(header)[-1:] == ["id"]
            )
            return self.share_known(table.columns[k]) * plausible, named

        best = max(range(min(len(table.header), _MOST_ID_CANDIDATES)), key=merit)
        return merit(best)[0], best

    def attach(self, table: Table) -> bool:
        """Takes the fields that ``table`` adds, if it has these ids. Returns whether it did."""
        share, id_column = self.id_column(table)
        chosen, own = self._columns.chosen, self._columns
        if share < 0.5:
            return False
        columns = Columns(
            self.name, table, {f: h for f, h in chosen.items() if f != "id"}, trial := Doubts()
        )
        columns.taken["id"] = [id_column]
        fields.take_fields(columns, about_demand="demand" in names.words(table.name))
        offered = (set(columns.taken) | columns.in_doubt) - {"id"}
        new = {f for f in offered if f in own.absent or not (own.settled(f) or f == names.IGNORE)}
        if not new:
            return False
        for field in offered - new - {names.IGNORE}:
            columns.taken.pop(field, None)
        for field in new - {names.IGNORE}:
            if other := self.part_with(field):
                raise FileError(
                    table.source,
                    f"{other.columns.table.source} gives {self.name}.{field} too; leave one out, "
                    f"as with {flag('sheet', names.IGNORE, table.name)}",
                )
        own.absent = {field: header for field, header in own.absent.items() if field not in new}
        owners = self.find(table.columns[id_column])
        for row in np.flatnonzero(owners == UNKNOWN)[:1].tolist():
            raise table.fault(
                row, id_column, f"{self.source} has no id {quoted(table.cell(row, id_column))}"
            )
        self.parts.append(Part(columns, owners))
        own.doubts.take_over(trial)
        columns.doubts = own.doubts
        return True

    def report(self) -> None:
        self._columns.report_absent()
        unpaired = set(names.COORDINATES) - set(self.axes)
        for columns, _ in self.parts:
            columns.taken = {f: own for f, own in columns.taken.items() if f not in unpaired}
            columns.report()

    def _check_repeats(self, owners: Indices) -> None:
        if self.name != "users" and len(self.ids) > (most := MAX_SITES[int(self.name[-1])]):
            raise FileError(self.source, f"it has {len(self.ids):,} sites; the limit is {most:,}")
        if self.name != "users" and len(self.ids) < len(owners):
            first_rows = np.unique(owners, return_index=True)[1]
            row = int((first_rows[owners] != np.arange(len(owners))).argmax())
            earlier = self._table.row_numbers[first_rows[owners[row]]]
            cause = f"the site {quoted(self.ids[owners[row]])} is in row {earlier} already"
            self._columns.doubts.add(self._table.fault(row, self._columns["id"], cause))

    def _find_one(self, id: str | None) -> int:
        if id is None:
            return UNKNOWN
        return (
            self._index[id] if id in self._index else self._loose_index.get(_loosely(id), UNKNOWN)
        )

    @cached_property
    def _loose_index(self) -> dict[str, int]:
        loose = list(map(_loosely, self.ids))
        counts = Counter(loose)
        return {name: index for index, name in enumerate(loose) if counts[name] == 1}


class UnusableError(Exception):
    """A table cannot be read further until a doubt, which has been noted, is settled."""
