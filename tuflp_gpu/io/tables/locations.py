"""The tables of users and of sites."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from functools import cached_property

import numpy as np
import polars as pl

from tuflp_gpu.instance import MAX_SITES, Floats
from tuflp_gpu.io.files import FileError, quoted
from tuflp_gpu.io.tables import names
from tuflp_gpu.io.tables.columns import Columns
from tuflp_gpu.io.tables.number_formats import NumberFormats
from tuflp_gpu.io.tables.table import as_ids
from tuflp_gpu.model.costs import Indices
from tuflp_gpu.support.logging import log

UNKNOWN = -1
_STATUS = {"open": 1, "closed": -1, "": 0, "-": 0}
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def _loosely(name: str) -> str:
    """Two programs may save one id in another case, with other spaces, or as 12.0."""
    whole = re.sub(r"^(-?\d+)\.0$", r"\1", name)
    return " ".join(unicodedata.normalize("NFC", whole).casefold().split())


class Locations:
    def __init__(self, columns: Columns) -> None:
        self.name, self._columns, self._table = columns.name, columns, columns.table
        for field in names.FIELDS[self.name][1:]:
            if field not in ("x", "y") or not {"lat", "lon"} <= set(columns.taken):
                columns.take_by_name(field)
        self._take_id()
        if self.name != "users":
            columns.require("fixed_cost")
        self.axes = self._take_axes()
        columns.report()

        self.id_header = self._table.header[columns.taken["id"]]
        cells = self._table.text(columns.taken["id"])
        for row in cells.is_null().arg_true()[:1]:
            raise self._table.fault(row, columns.taken["id"], "the id is empty")
        self._index: dict[str, int] = {}
        self._owners = np.array([self._index.setdefault(id, len(self._index)) for id in cells])
        self._first_rows = np.unique(self._owners, return_index=True)[1]
        self.ids = tuple(self._index)
        self._check_repeats()

    @property
    def source(self) -> str:
        return self._table.source

    @property
    def numeric_columns(self) -> list[int]:
        return [k for field, k in self._columns.taken.items() if field not in ("id", "status")]

    @property
    def has_demand(self) -> bool:
        return "demand" in self._columns.taken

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

    def demand(self, formats: NumberFormats) -> Floats:
        if not self.has_demand:
            say = log.warning if self._columns.free() else log.info
            say("%s has no demand column, so each row counts 1.", self.source)
            return np.bincount(self._owners).astype(np.float64)
        values = self._numbers(formats, "demand")
        self._check("demand", (values >= 0) & (values < np.inf), "a finite demand of 0 or more")
        return np.bincount(self._owners, values).astype(np.float64)

    def fixed_costs(self, formats: NumberFormats) -> Floats:
        return self._numbers(formats, "fixed_cost")

    def status(self) -> list[int]:
        if "status" not in self._columns.taken:
            return [0] * len(self.ids)
        cells = self._table.text(self._columns.taken["status"]).fill_null("").str.to_lowercase()
        self._check(
            "status", cells.is_in(list(_STATUS)).to_numpy(), "open, closed or an empty cell"
        )
        return [_STATUS[cell] for cell in cells]

    def positions(self, formats: NumberFormats, needed: bool) -> Floats:
        """(x, y) or (longitude, latitude). Unless costs are made from them, they may have gaps."""
        coordinates = []
        for field in self.axes:
            values = self._numbers(formats, field, blank=None if needed else np.nan)
            most = {"lat": 90, "lon": 360}.get(field, 1e150)
            self._check(field, ~(np.abs(values) > most), f"a number from -{most} to {most}")
            own = values[self._first_rows]
            if needed:
                self._check(
                    field, values == own[self._owners], "the same as in this id's first row"
                )
            coordinates.append(own)
        return np.column_stack(coordinates)

    def _take_id(self) -> None:
        columns = self._columns
        words = [names.words(header) for header in self._table.header]
        kinds = [names.kind_of(header) in names.KINDS[self.name] for header in self._table.header]
        coded = [bool(own) and own[-1] in names.ID_WORDS for own in words]
        columns.take(
            "id",
            [k for k, own in enumerate(words) if own == ["id"]],
            [k for k, is_coded in enumerate(coded) if is_coded and kinds[k]],
            [k for k, own in enumerate(words) if " ".join(own) in names.KINDS[self.name]],
            [k for k, own in enumerate(words) if coded[k] and (len(own) == 1 or own[-1] == "id")],
            [k for k, own in enumerate(words) if own[-1:] == ["name"]],
            [0],
        )
        columns.require("id")

    def _take_axes(self) -> tuple[str, ...]:
        taken = self._columns.taken
        axes = next((pair for pair in (("lon", "lat"), ("x", "y")) if set(pair) <= set(taken)), ())
        for field in {"lon", "lat", "x", "y"} - set(axes):
            taken.pop(field, None)
        return axes

    def _check_repeats(self) -> None:
        if self.name != "users" and len(self.ids) > MAX_SITES:
            raise FileError(
                self.source, f"it has {len(self.ids):,} sites; the limit is {MAX_SITES:,}"
            )
        repeats = np.flatnonzero(self._first_rows[self._owners] != np.arange(len(self._owners)))
        if len(repeats) == 0:
            return
        row = int(repeats[0])
        example = quoted(self.ids[self._owners[row]])
        if self.name != "users":
            earlier = self._table.row_numbers[self._first_rows[self._owners[row]]]
            cause = f"the site {example} is in row {earlier} already"
            raise self._table.fault(row, self._columns.taken["id"], cause)
        count = len(set(self._owners[repeats].tolist()))
        log.warning(
            "%s: users with several rows have their demands summed (%s of them, such as %s).",
            self.source,
            count,
            example,
        )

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

    def _numbers(self, formats: NumberFormats, field: str, blank: float | None = None) -> Floats:
        values: Floats = formats.read(self._table, [self._columns.taken[field]], blank)[0]
        # The sum tells a row of totals from a customer that is really called Total.
        if _TOTAL.fullmatch(self.ids[-1]) and np.isclose(values[-1], values[:-1].sum()):
            cause = "this row is the total of those above it; remove it"
            raise self._table.fault(len(values) - 1, self._columns.taken[field], cause)
        return values

    def _check(self, field: str, valid: np.typing.NDArray[np.bool_], expected: str) -> None:
        column = self._columns.taken[field]
        for row in np.flatnonzero(~valid)[:1].tolist():
            found = quoted(self._table.cell(row, column))
            raise self._table.fault(row, column, f"found {found}; expected {expected}")
