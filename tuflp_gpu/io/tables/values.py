"""The numbers and marks of users and sites, from whichever table holds each field."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError, quoted
from tuflp_gpu.io.tables import meanings
from tuflp_gpu.io.tables.fields import NO, YES
from tuflp_gpu.io.tables.geography import swapped_hint
from tuflp_gpu.io.tables.locations import TOTAL, Locations, Part
from tuflp_gpu.io.tables.number_formats import NumberFormats
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.logging import log

_BLANK = dict.fromkeys(("", "-"), 0)
_MUST_USE = dict.fromkeys(YES, 1) | dict.fromkeys(NO, 0) | _BLANK
_CAN_USE = dict.fromkeys(YES, 0) | dict.fromkeys(NO, -1) | _BLANK
_STATUS_WORDS = {"open": 1, "closed": -1} | dict.fromkeys(("free", "optional", "candidate"), 0)


class Values:
    def __init__(self, locations: Locations, formats: NumberFormats) -> None:
        self._locations, self._formats, self._count = locations, formats, len(locations.ids)

    def demand(self) -> Floats:
        users, main = self._locations, self._locations.parts[0]
        if (part := users.part_with("demand")) is None:
            if not users.is_settled("demand"):
                table, free = main.columns.table, main.columns.free()
                hint = " If one of its columns is, name it with --column users.demand=HEADER."
                numeric = any(not table.holds_text(k) for k in free)
                say = log.warning if free else log.info
                say(
                    "%s has no demand column, so each row counts 1.%s", users.source, hint * numeric
                )
            self._say_summed(main, "demands")
            return np.bincount(main.owners).astype(np.float64)
        several = len(part.columns.taken["demand"]) > 1
        values = self._numbers(part, "demand", blank=0.0 if several else None)
        self._check(
            part, "demand", (values >= 0) & (values < np.inf), "a finite demand of 0 or more"
        )
        self._say_summed(part, "demands")
        if absent := self._absent(part):
            log.warning(
                "%s has no row for %s, whose demand is then 0.", part.columns.table.source, absent
            )
        return np.bincount(part.owners, values, self._count).astype(np.float64)

    def costs(self, field: str, if_absent: float) -> Floats:
        """``fixed_cost`` or ``unit_cost``. Each site needs one value."""
        if (part := self._locations.part_with(field)) is None:
            return np.full(self._count, if_absent)
        return self._one_each(part, field, self._numbers(part, field), needed=True)

    def capacities(self) -> Floats:
        """``inf`` for a site that has none. They change no cost, so a fault only gets a warning."""
        capacities = np.full(self._count, np.inf)
        if part := self._locations.part_with("capacity"):
            try:
                values = self._numbers(part, "capacity", blank=np.inf)
            except InputError as error:
                if "capacity" in part.columns.chosen:
                    raise
                log.warning("%s. No load is held against this column.", error)
                return capacities
            self._say_summed(part, "capacities")
            capacities[part.owners] = np.bincount(part.owners, values)[part.owners]
        return capacities

    def status(self) -> Floats:
        marks = np.zeros((3, self._count))
        for own, field in zip(marks, ("status", "must_use", "can_use"), strict=True):
            if part := self._locations.part_with(field):
                own[part.owners] = self._marks(part, field)
        for site in np.flatnonzero((marks.max(axis=0) > 0) & (marks.min(axis=0) < 0))[:1].tolist():
            cause = f"the site {quoted(self._locations.ids[site])} must be used, and cannot be"
            raise FileError(self._locations.source, cause)
        return np.asarray(np.sign(marks.sum(axis=0)))

    def names(self) -> tuple[str, ...] | None:
        if (part := self._locations.part_with("name")) is None:
            return None
        texts = part.columns.table.text(part.columns["name"]).fill_null("").to_list()
        by_owner = dict(zip(part.owners.tolist()[::-1], texts[::-1], strict=True))
        return tuple(by_owner.get(owner, "") for owner in range(self._count))

    def positions(self, needed: bool) -> Floats | None:
        """(x, y) or (longitude, latitude). Unless costs are made from them, they may have gaps."""
        coordinates: list[Floats] = []
        for field in self._locations.axes:
            part = self._locations.part_with(field)
            assert part
            values = self._numbers(part, field, blank=None if needed else np.nan)
            most = {"lat": 90, "lon": 360}.get(field, 1e150)
            expected = f"a number from -{most} to {most}"
            if field == "lat" and not (np.abs(coordinates[0]) > 90).any():
                expected += f". {swapped_hint(self._locations)}"
            self._check(part, field, ~(np.abs(values) > most), expected)
            coordinates.append(self._one_each(part, field, values, needed))
        return np.column_stack(coordinates) if coordinates else None

    def _marks(self, part: Part, field: str) -> list[int]:
        table, column = part.columns.table, part.columns[field]
        cells = table.text(column).fill_null("").str.to_lowercase()
        permits = (
            meanings.switch_of(table.header[column]) if field == "status" else field
        ) == "can_use"
        known = (_CAN_USE if permits else _MUST_USE) | (_STATUS_WORDS if field == "status" else {})
        expected = f"{'open, closed, ' * (field == 'status')}yes, no, 1, 0 or an empty cell"
        expected += f"; to leave the column out, give {part.columns.flag(field)}"
        self._check(part, field, cells.is_in(list(known)).to_numpy(), expected)
        if field == "status" and not permits and cells.is_in(NO).any():
            log.info(
                "%s: in %s, yes or 1 keeps a site open, and no or 0 leaves it free. "
                "If those forbid it, give %s.",
                table.source,
                table.title(column),
                part.columns.flag("can_use", column),
            )
        return [known[cell] for cell in cells]

    def _one_each(self, part: Part, field: str, values: Floats, needed: bool) -> Floats:
        own = np.full(self._count, np.nan)
        own[part.owners[::-1]] = values[::-1]
        if needed:
            self._check(
                part, field, values == own[part.owners], "the same as in this id's first row"
            )
            if absent := self._absent(part):
                raise FileError(part.columns.table.source, f"it has no {field} for {absent}")
        return own

    def _absent(self, part: Part) -> str:
        absent = np.flatnonzero(np.bincount(part.owners, minlength=self._count) == 0)
        more = f" and {len(absent) - 1:,} more" * (len(absent) > 1)
        return quoted(self._locations.ids[absent[0]]) + more if len(absent) else ""

    def _say_summed(self, part: Part, what: str) -> None:
        if len(repeated := np.flatnonzero(np.bincount(part.owners) > 1)):
            log.warning(
                "%s: ids with several rows have their %s summed (%s of them, such as %s).",
                part.columns.table.source,
                what,
                len(repeated),
                quoted(self._locations.ids[repeated[0]]),
            )

    def _numbers(self, part: Part, field: str, blank: float | None = None) -> Floats:
        table, columns = part.columns.table, part.columns.taken[field]
        each = [part.columns.scaled(k, self._formats.read(table, [k], blank)[0]) for k in columns]
        values: Floats = np.sum(each, axis=0)
        # The sum tells a row of totals from a customer that is really called Total.
        last = self._locations.ids[part.owners[-1]]
        if TOTAL.fullmatch(last) and np.isclose(values[-1], values[:-1].sum()):
            cause = "this row is the total of those above it; remove it"
            raise table.fault(len(values) - 1, columns[0], cause)
        return values

    def _check(self, part: Part, field: str, valid: Bits, expected: str) -> None:
        table, column = part.columns.table, part.columns[field]
        for row in np.flatnonzero(~valid)[:1].tolist():
            raise table.fault(
                row, column, f"found {quoted(table.cell(row, column))}; expected {expected}"
            )
