"""The amounts of a table of lanes or routes: a row for each, or for lanes, a matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError, quoted
from tuflp_gpu.io.tables.building.places import Places, check, read_marks
from tuflp_gpu.io.tables.cells.ids import UNKNOWN
from tuflp_gpu.io.tables.cells.marks import CLOSED
from tuflp_gpu.io.tables.cells.numbers import NumberFormats
from tuflp_gpu.io.tables.files.table import as_ids
from tuflp_gpu.io.tables.mapping import formulas
from tuflp_gpu.io.tables.mapping.model import SWITCHES, TableMap
from tuflp_gpu.legs.first_leg import FirstLeg, Matrix
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support import memory
from tuflp_gpu.support.arrays import Floats, Indices, freeze
from tuflp_gpu.support.logging import format_list, log

_SPARSE = 4  # a list with fewer than one in so many lanes stays a list
_MOST_COMPARED = 2000


class Lanes:
    """``others`` are places whose ids may stand in this table too, for the lanes of another leg."""

    def __init__(
        self,
        part: TableMap,
        ends: Sequence[Places],
        others: Sequence[Places],
        formats: NumberFormats,
    ) -> None:
        self.part, self._table, self._ends, self._others = part, part.table, ends, others
        self._formats, self._shape = formats, [len(end.ids) for end in ends]

    def read(self, field: str) -> Floats:
        """A value for each row, or each cell of a matrix; ``inf`` where there is no lane."""
        part = self.part
        if part.is_matrix:
            values = self._numbers(part.unnamed(), field)
        else:
            values = formulas.evaluate(part.fields[field], lambda k: self._numbers([k], field))
            check(part, field, ~np.isnan(values), "a row that does not divide by zero")
        for switch in (own for own in SWITCHES if own in part.fields):
            values[np.resize(read_marks(part, switch) == CLOSED, len(values))] = np.inf
        return values

    def per_unit(self, totals: Floats, demand: Floats) -> Floats:
        """From costs that are for their user's whole demand."""
        users = self._slots // self._shape[1]
        idle = (demand[users] == 0) & (totals < np.inf)
        for k in np.flatnonzero(idle & (totals != 0) & (users >= 0))[:1].tolist():
            cause = (
                f"{quoted(self._ends[0].ids.names[users[k]])} has "
                f"no demand, but a total of {totals[k]:g}"
            )
            raise FileError(self._table.source, f"{cause}; give it a demand, or totals of 0")
        return totals / np.where(demand[users] == 0, 1, demand[users])

    def gather(self, values: Floats, say: bool = True) -> FirstLeg:
        """The least value of each lane, in a row for each of the first end; sparse if that pays."""
        slots, shape, source = self._slots, self._shape, self._table.source
        if slots.min() == UNKNOWN:
            slots, values = slots[slots != UNKNOWN], values[slots != UNKNOWN]
        size, found = math.prod(shape), None
        if self.part.name == "lanes1" and _SPARSE * len(slots) < size:
            found = SparseLanes.listed(
                (shape[0], shape[1]), slots // shape[1], slots % shape[1], values
            )
            least = found.costs
        else:
            memory.check_fits(9 * size, f"the {' x '.join(map(str, shape))} costs of {source}")
            np.minimum.at(least := np.full(size, np.inf), slots, values)
        allowed, kept = (np.count_nonzero(own < np.inf) if say else size for own in (values, least))
        what = "route" if len(shape) == 3 else "lane"
        if kept < allowed:
            log.warning(
                "%s: of several rows for one %s the cheapest counts (%s left out).",
                source,
                what,
                allowed - kept,
            )
        if kept < size:
            log.info(
                "%s: %s %ss have no cost, and are forbidden.",
                source,
                f"{size - kept:,} of {size:,}",
                what,
            )
        return found or Matrix(freeze(least.reshape(shape[0], -1)))

    def _numbers(self, columns: Sequence[int], field: str) -> Floats:
        values = self._formats.read(self._table, columns, np.inf, lanes=True).ravel()
        if mark := self.part.layout.get("no_lane"):
            try:
                values[values == float(mark)] = np.inf
            except ValueError:
                raise InputError(
                    f"{self.part.name}.no_lane is {mark!r}; expected a number"
                ) from None
        for k in np.flatnonzero(values < 0)[:1].tolist() if field == "distance" else ():
            column, row = divmod(k, len(self._table.row_numbers))
            raise self._table.fault(
                row, columns[column], f"found {values[k]:g}; no distance is below 0"
            )
        return values

    @cached_property
    def _slots(self) -> Indices:
        """Where each value belongs in a flat array with an axis for each end; or UNKNOWN."""
        places = [
            self._indices(end, self._table.columns[self.part[end.name]], self.part[end.name])
            if self.part.layout.get("rows", end.name) == end.name
            else self._indices(end, self._table.edge(self.part.unnamed()), None)[:, None]
            for end in self._ends
        ]
        slots = np.ravel_multi_index(tuple(places), self._shape, mode="clip")
        for indices in (indices for indices in places if indices.min() == UNKNOWN):
            slots[np.broadcast_to(indices == UNKNOWN, slots.shape)] = UNKNOWN
        return slots.ravel()

    def _indices(self, end: Places, ids: pl.Series, column: int | None) -> Indices:
        """``column`` is None for the ids along a matrix's top."""
        indices = end.ids.find(ids)
        unknown: Bits = indices == UNKNOWN
        for other in self._others if unknown.any() else ():
            unknown &= other.ids.find(ids) == UNKNOWN
        if not unknown.any():
            return indices
        names = as_ids(ids.filter(unknown)).unique(maintain_order=True).to_list()
        id, hint = names[0], f", nor {len(names) - 1:,} more" * (len(names) > 1)
        # Users who need nothing this time may be in a tariff, as long as all the others are too.
        if end.name == "users" and None not in names:
            counts = np.bincount(indices[indices != UNKNOWN], minlength=len(end.ids))
            near = ((own, end.ids.nearly(own)) for own in names[:_MOST_COMPARED])
            slip = next((pair for pair in near if pair[1]), None)
            # One whose rows are just those that another lacks may be that one, however it is spelt.
            rows, gap = as_ids(ids.filter(unknown)).unique_counts(), counts.max() - counts.min()
            if (
                not slip
                and np.median(counts) == counts.max()
                and counts.all()
                and (rows <= gap).any()
            ):
                slip = names[rows.arg_min() or 0], end.ids.names[counts.argmin()]
            if slip:
                id = slip[0]
                hint = f"; is it {quoted(str(slip[1]))}? If not, list it there with a demand of 0"
            elif counts.all():
                notice = "%s: the lanes of %s are not used, as %s has no such user."
                log.warning(
                    notice, self._table.source, format_list(list(map(quoted, names)), 3), end.source
                )
                return indices
        k = int(as_ids(ids).eq_missing(id).arg_true()[0])
        cause = "the id is empty" if id is None else f"{end.source} has no id {quoted(id)}{hint}"
        if column is None:
            raise self._table.fault(None, self.part.unnamed()[k], cause)
        raise self._table.fault(k, column, cause)
