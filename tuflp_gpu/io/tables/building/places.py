"""The numbers and marks of users or of a level's sites, from whichever table holds each field."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import MAX_SITES
from tuflp_gpu.io.files import FileError, quoted
from tuflp_gpu.io.tables.cells import marks
from tuflp_gpu.io.tables.cells.ids import UNKNOWN, Ids
from tuflp_gpu.io.tables.cells.numbers import NumberFormats
from tuflp_gpu.io.tables.mapping import formulas
from tuflp_gpu.io.tables.mapping.model import PAIRS, STATES, TableMap
from tuflp_gpu.legs.distances import LARGEST_COORDINATE
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import log


def check(part: TableMap, field: str, valid: Bits, expected: str) -> None:
    for row in np.flatnonzero(~valid)[:1].tolist():
        found = quoted(part.table.cell(row, part[field]))
        raise part.table.fault(row, part[field], f"found {found}; expected {expected}")


def read_marks(part: TableMap, field: str) -> Indices:
    cells, known = marks.lowered(part.table, part[field]), marks.MARKS[field]
    expected = (
        f"{'open, closed, required, candidate, existing, ' * (field == 'status')}yes, no, 1, 0"
    )
    expected += f" or an empty cell; to leave the column out, give --column {part.name}.{field}="
    check(part, field, cells.is_in(list(known)).to_numpy(), expected)
    return cells.replace_strict(known).to_numpy()


class Places:
    def __init__(self, parts: list[TableMap], formats: NumberFormats) -> None:
        self._parts, self._formats, main = parts, formats, parts[0]
        self.name, self.source = main.name, main.table.source
        self.ids = Ids.of(main.table, main["id"] if "id" in main.fields else None)
        self._owners, self._count = {main: self.ids.owners}, len(self.ids)
        for part in parts[1:]:
            if "id" not in part.fields:
                raise FileError(part.table.source, f"a further table of {self.name} needs an id")
            self._owners[part] = owners = self.ids.find(part.table.columns[part["id"]])
            check(part, "id", owners != UNKNOWN, f"an id of {self.source}")
        if self.name != "users" and self._count > (most := MAX_SITES[int(self.name[-1])]):
            raise FileError(self.source, f"it has {self._count:,} sites; the limit is {most:,}")
        if (
            self.name != "users"
            and self._count < len(owners := self.ids.owners)
            and not main.repeated
        ):
            firsts = np.unique(owners, return_index=True)[1][owners]
            row = int((firsts != np.arange(len(owners))).argmax())
            cause = (
                f"the site {quoted(self.ids.names[owners[row]])} is in row "
                f"{main.table.row_numbers[firsts[row]]} already"
            )
            raise main.table.fault(row, main["id"], cause)

    def part_with(self, field: str) -> TableMap | None:
        having = [part for part in self._parts if field in part.fields]
        if len(having) > 1:
            raise FileError(
                having[1].table.source, f"{having[0].table.source} gives {self.name}.{field} too"
            )
        return having[0] if having else None

    @cached_property
    def axes(self) -> tuple[str, ...]:
        if any(map(self.part_with, PAIRS)):
            return ("lon", "lat")
        return next(
            (pair for pair in (("lon", "lat"), ("x", "y")) if all(map(self.part_with, pair))), ()
        )

    def demand(self) -> Floats:
        if (part := self.part_with("demand")) is None:
            return self._summed(self._parts[0], "demand", np.ones(len(self.ids.owners)))
        values = self._numbers(part, "demand", 0.0 if len(part.fields["demand"]) > 1 else None)
        check(part, "demand", (values >= 0) & (values < np.inf), "a finite demand of 0 or more")
        if absent := self._absent(part):
            log.warning("%s has no row for %s, whose demand is then 0.", part.table.source, absent)
        return self._summed(part, "demand", values)

    def costs(self, field: str, if_absent: float) -> Floats:
        """``fixed_cost`` or ``unit_cost``. Each site needs one value."""
        if (part := self.part_with(field)) is None:
            return np.full(self._count, if_absent)
        return self._one_each(part, field, self._numbers(part, field), needed=True)

    def capacities(self, needed: bool) -> Floats:
        """``inf`` for a site that has none. Unless they are needed, a fault only gets a warning."""
        capacities = np.full(self._count, np.inf)
        if part := self.part_with("capacity"):
            try:
                values = self._numbers(part, "capacity", blank=np.inf)
                check(part, "capacity", values >= 0, "a capacity of 0 or more")
            except InputError as error:
                if needed:
                    raise
                log.warning("%s. No load is held against this column.", error)
                return capacities
            capacities[self._owners[part]] = self._summed(part, "capacity", values)[
                self._owners[part]
            ]
        return capacities

    def states(self) -> tuple[Floats, Bits]:
        """1 for those that must be used and -1 for those that cannot be; and which exist today."""
        found = np.zeros((len(STATES), self._count))
        for own, field in zip(found, STATES, strict=True):
            if part := self.part_with(field):
                own[self._owners[part]] = read_marks(part, field)
        kept, barred = (found == marks.OPEN).any(axis=0), (found == marks.CLOSED).any(axis=0)
        for site in np.flatnonzero(kept & barred)[:1].tolist():
            raise FileError(
                self.source, f"the site {quoted(self.ids.names[site])} must be used, and cannot be"
            )
        return kept - barred.astype(np.float64), (found == marks.EXISTING).any(axis=0)

    def names(self) -> tuple[str, ...] | None:
        if (part := self.part_with("name")) is None:
            return None
        texts = part.table.text(part["name"]).fill_null("").to_list()
        by_owner = dict(zip(self._owners[part].tolist()[::-1], texts[::-1], strict=True))
        return tuple(by_owner.get(owner, "") for owner in range(self._count))

    def positions(self, needed: bool) -> Floats | None:
        """(x, y) or (longitude, latitude). Unless costs are made from them, they may have gaps."""
        coordinates, pair = [], next(filter(self.part_with, PAIRS), None)
        for axis in self.axes:
            part = self.part_with(field := pair or axis)
            assert part
            if pair:
                values = marks.halves(part.table, part[pair])[PAIRS[pair].index(axis)].to_numpy()
                empty = part.table.text(part[pair]).is_null().to_numpy() & (not needed)
                check(part, pair, ~np.isnan(values) | empty, "two numbers, such as 54.12, -2.83")
            else:
                values = self._numbers(part, axis, blank=None if needed else np.nan)
            most = {"lat": 90, "lon": 360}.get(axis, LARGEST_COORDINATE)
            check(part, field, ~(np.abs(values) > most), f"a {axis} from -{most} to {most}")
            coordinates.append(self._one_each(part, field, values, needed))
        return np.column_stack(coordinates) if coordinates else None

    def _summed(self, part: TableMap, field: str, values: Floats) -> Floats:
        if part.repeated:
            return self._one_each(part, field, values, needed=field in part.fields)
        if len(several := np.flatnonzero(np.bincount(owners := self._owners[part]) > 1)):
            notice = "%s: ids with several rows have their %s summed (%s of them, such as %s)."
            what = "demands" if field == "demand" else "capacities"
            log.warning(
                notice, part.table.source, what, len(several), quoted(self.ids.names[several[0]])
            )
        return np.bincount(owners, values, self._count).astype(np.float64)

    def _one_each(self, part: TableMap, field: str, values: Floats, needed: bool) -> Floats:
        own, owners = np.full(self._count, np.nan), self._owners[part]
        own[owners[::-1]] = values[::-1]
        if needed:
            check(part, field, values == own[owners], "the same as in this id's first row")
            if absent := self._absent(part):
                raise FileError(part.table.source, f"it has no {field} for {absent}")
        return own

    def _absent(self, part: TableMap) -> str:
        absent = np.flatnonzero(np.bincount(self._owners[part], minlength=self._count) == 0)
        more = f" and {len(absent) - 1:,} more" * (len(absent) > 1)
        return quoted(self.ids.names[absent[0]]) + more if len(absent) else ""

    def _numbers(self, part: TableMap, field: str, blank: float | None = None) -> Floats:
        values = formulas.evaluate(
            part.fields[field], lambda k: self._formats.read(part.table, [k], blank)[0]
        )
        if any(term.others for term in part.fields[field]):
            check(part, field, ~np.isnan(values), "a row that does not divide by zero")
        return values
