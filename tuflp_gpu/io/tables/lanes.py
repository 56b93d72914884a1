"""The tables of lanes and of routes: a row for each, or for lanes, a matrix."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from itertools import permutations

import numpy as np
import polars as pl

from tuflp_gpu.io.files import FileError, quoted
from tuflp_gpu.io.tables import meanings, names
from tuflp_gpu.io.tables.columns import Columns
from tuflp_gpu.io.tables.locations import UNKNOWN, Locations
from tuflp_gpu.io.tables.meanings import Sense
from tuflp_gpu.io.tables.number_formats import NumberFormats
from tuflp_gpu.io.tables.table import Table, as_ids
from tuflp_gpu.legs.first_leg import FirstLeg, Matrix
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support import memory
from tuflp_gpu.support.arrays import Floats, Indices, freeze
from tuflp_gpu.support.logging import log

_MOST_ID_CANDIDATES = 12
_SPARSE = 4  # a list with fewer than one in so many lanes stays a list
AMOUNTS = ("cost", "distance", "rate")


def named_end(header: str, ends: Sequence[Locations]) -> Locations | None:
    """Whose ids a header names: by the tables' own headers first, and then by the usual names."""
    kind = names.kind_of(header)
    own = [end for end in ends if kind == names.kind_of(end.id_header) and kind not in ("", "id")]
    matches = own or [end for end in ends if kind in names.KINDS[end.name]]
    return matches[0] if len(matches) == 1 else None


def edge(table: Table, columns: Iterable[int] | None = None) -> pl.Series:
    listed = range(len(table.header)) if columns is None else columns
    return pl.Series([table.header[k] or None for k in listed], dtype=pl.String)


def amount_columns(table: Table) -> list[int]:
    """Those whose header speaks of money, a length or a time."""
    return [
        k
        for k, header in enumerate(table.header)
        if (meanings.lane_sense(header) or meanings.measure(header))
        and (names.is_known(header) or not table.holds_text(k))
    ]


def is_matrix(table: Table, ends: Sequence[Locations]) -> bool:
    known = max(end.share_known(edge(table)) for end in ends)
    return len(table.header) > 1 and known > (0.4 if amount_columns(table) else 0)


def matrix_holds(table: Table) -> str | None:
    """What its name, or its corner, says that it holds: cost, distance or rate."""
    for text in (table.name, table.header[0]):
        if sense := meanings.lane_sense(text):
            return "rate" if sense is Sense.BY_DISTANCE else "cost"
        if meanings.measure(text):
            return "distance"
    return None


class Lanes:
    """``others`` are tables whose ids may stand in this one too, for the lanes of another leg."""

    def __init__(
        self, columns: Columns, ends: Sequence[Locations], others: Sequence[Locations] = ()
    ) -> None:
        self.columns, self.table, self._ends, self._others = columns, columns.table, ends, others
        named = any(columns.chosen.get(field) for field in AMOUNTS)
        self.is_matrix = (
            len(ends) == 2
            and not named
            and ("rows" in columns.chosen or is_matrix(self.table, ends))
        )
        self._check_header()
        if self.is_matrix:
            self._side, self.numeric_columns = self._split_matrix()
            self._down, self._across = self._orientation()
            columns.taken[self._down.name] = [self._side]
            columns.report(f"a matrix with {self._across.name} across", self.numeric_columns)
        else:
            self._take_columns()
            self.numeric_columns = [k for f in AMOUNTS for k in columns.taken.get(f, ())]
            columns.report()
        columns.report_absent()

    @property
    def usable(self) -> bool:
        return not self.columns.in_doubt

    def read(self, formats: NumberFormats, field: str) -> Floats:
        """A value for each row, or each cell of a matrix; ``inf`` where there is none."""
        if self.is_matrix:
            return formats.read(self.table, self.numeric_columns, np.inf, lanes=True).ravel()
        first, *more = (
            self.columns.scaled(k, formats.read(self.table, [k], np.inf, lanes=True)[0])
            for k in self.columns.taken[field]
        )
        return np.asarray(sum(more, first))

    def slots(self) -> Indices:
        """Where each value belongs in a flat array with an axis for each end; or UNKNOWN."""
        table, shape = self.table, [len(end.ids) for end in self._ends]
        places: Sequence[Indices]
        if self.is_matrix:
            down = self._indices(self._down, table.columns[self._side], self._side)
            across = self._indices(self._across, edge(table, self.numeric_columns), None)[:, None]
            places = (down, across) if self._down is self._ends[0] else (across, down)
        else:
            own = [self.columns[end.name] for end in self._ends]
            places = [
                self._indices(end, table.columns[k], k)
                for end, k in zip(self._ends, own, strict=True)
            ]
        slots = np.ravel_multi_index(tuple(places), shape, mode="clip")
        for indices in (indices for indices in places if indices.min() == UNKNOWN):
            slots[np.broadcast_to(indices == UNKNOWN, slots.shape)] = UNKNOWN
        return slots.ravel()

    def _indices(self, end: Locations, ids: pl.Series, column: int | None) -> Indices:
        """``column`` is None for the ids along a matrix's top."""
        indices = end.find(ids)
        unknown: Bits = indices == UNKNOWN
        for other in self._others if unknown.any() else ():
            unknown &= other.find(ids) == UNKNOWN
        for k in np.flatnonzero(unknown)[:1].tolist():
            id = as_ids(ids[k : k + 1])[0]
            cause = "the id is empty" if id is None else f"{end.source} has no id {quoted(id)}"
            if (count := ids.filter(unknown).n_unique()) > 1:
                cause += f", nor {count - 1:,} more"
            if column is None:
                raise self.table.fault(None, self.numeric_columns[k], cause)
            raise self.table.fault(k, column, cause)
        return indices

    def _check_header(self) -> None:
        """A list without one has an id of each end on its first line, and then a number."""
        table = self.table
        known = np.array([end.find(edge(table)) != UNKNOWN for end in self._ends])
        if len(table.header) != 3 or known[:, 2].any():
            return
        ids = known[:, :2].any(axis=1).all() and known[:, :2].any(axis=0).all()
        if ids and re.fullmatch(r"[\d.,]+", table.header[2]):
            raise table.missing_header("customer,depot,cost")

    def _split_matrix(self) -> tuple[int, list[int]]:
        """The column of ids, and those of costs. A column of remarks is neither."""
        table, everything = self.table, self.columns.free()
        known = np.any(
            [end.find(edge(table)) != UNKNOWN for end in (*self._ends, *self._others)], axis=0
        )
        others = [k for k in everything if not known[k]][:_MOST_ID_CANDIDATES] or [0]
        side = max(others, key=lambda k: max(self._fit(end, k) for end in self._ends))
        # A column of numbers under an unknown id is kept, to be reported as the slip that it is.
        remarks = [k for k in others if not table.text(k).str.contains(r"^\W*\d[\d\W]*$").any()]
        costs = [k for k in everything if k != side and (known[k] or k not in remarks)]
        if not costs:
            raise FileError(table.source, "it has no column of costs")
        return side, costs

    def _orientation(self) -> tuple[Locations, Locations]:
        """The ends whose ids run down the side, and across the top."""
        (first, second), table = self._ends, self.table
        ways = [(first, second), (second, first)]
        side, top = table.columns[self._side], edge(table, self.numeric_columns)
        if chosen := self.columns.chosen.get("rows"):
            named = next(
                (end for end in self._ends if end.name == chosen), named_end(chosen, self._ends)
            )
        else:
            fits = [down.share_known(side) + across.share_known(top) for down, across in ways]
            if fits[0] != fits[1]:
                return ways[int(fits[1] > fits[0])]
            named = named_end(re.split(r"[/\\]", table.header[self._side])[0], self._ends)
            if not named and len(side) > 1 and as_ids(side).equals(top, check_names=False):
                cells = np.array(
                    [table.text(k).fill_null("").to_numpy() for k in self.numeric_columns]
                )
                named = first if (cells == cells.T).all() else None  # then either way is the same
        if named:
            return ways[named is second]
        raise ask_for_rows(table, self.columns.name, "as both have these ids")

    def _take_columns(self) -> None:
        columns, headers = self.columns, self.table.header
        for end in self._ends:
            named = [k for k, header in enumerate(headers) if named_end(header, self._ends) is end]
            same = [k for k in named if names.plain(headers[k]) == names.plain(end.id_header)]
            holding = named if len(named) < 2 else [k for k in named if self._fit(end, k) == 1]
            columns.take(end.name, same, holding, named)
        self._take_amounts()
        if missing := [end for end in self._ends if not columns.settled(end.name)]:
            self._take_by_content(missing)
        for end in self._ends:
            columns.require(end.name)
        if not set(AMOUNTS) & set(columns.taken) and not set(AMOUNTS) & set(columns.absent):
            columns.require("cost")

    def _take_amounts(self) -> None:
        columns, table = self.columns, self.table
        amounts = [k for k in amount_columns(table) if k in columns.free()]
        senses = {k: sense for k in amounts if (sense := meanings.lane_sense(table.header[k]))}
        if len(self._ends) == 3:  # a route's cost is its user's whole cost
            senses = {
                k: Sense.BY_UNIT if "total" in names.words(table.header[k]) else senses[k]
                for k in senses
            }
        if not any(columns.chosen.get(field) for field in ("cost", "rate")):
            rates = [
                k
                for k, sense in senses.items()
                if sense is Sense.BY_DISTANCE and len(self._ends) == 2
            ]
            costs = [k for k in senses if k not in rates]
            if not columns.settled("cost") and any(senses[k] is not Sense.BY_UNIT for k in costs):
                self._ask_about(costs)
            columns.take("cost", costs)
            columns.take("rate", rates)
        if len(self._ends) == 2:
            rate = table.header[columns["rate"]] if "rate" in columns.taken else ""
            kinds = (
                ["time"] if meanings.measure(rate) == "time" else ["length"] + ["time"] * (not rate)
            )
            tiers = [
                [
                    k
                    for k in amounts
                    if k not in senses and meanings.measure(table.header[k]) == kind
                ]
                for kind in kinds
            ]
            # Beside a cost, a distance is only for the report, and no reason to stop.
            if columns.settled("cost") and columns.chosen.get("cost") != "" and not rate:
                tiers = [tier for tier in tiers[:1] if len(tier) == 1]
            columns.take("distance", *tiers)

    def _ask_about(self, costs: Sequence[int]) -> None:
        columns, (column, *others) = self.columns, costs
        if others:
            return columns.ask_which("cost", costs, alike=False)
        columns.ask(
            ["cost"],
            f"{self.table.title(column)} looks like money, but not like a cost for each "
            f"unit of demand. If it is one, give {columns.flag('cost', column)}; "
            f"to leave it out, {columns.flag(names.IGNORE, column)}",
            [column],
        )

    def _fit(self, end: Locations, column: int) -> float:
        return end.share_known(self.table.columns[column])

    def _take_by_content(self, ends: Sequence[Locations]) -> None:
        """For headers such as from and to: the one way in which the columns hold known ids."""
        free, least = self.columns.free()[:_MOST_ID_CANDIDATES], 1e-9 if self._others else 0.5
        fits = [{k: self._fit(end, k) for k in free} for end in ends]
        ways = {
            way: sum(own)
            for way in permutations(free, len(ends))
            if min(own := [fit[k] for fit, k in zip(fits, way, strict=True)]) >= least
        }
        best = [way for way, fit in ways.items() if fit == max(ways.values())]
        for position, end in enumerate(ends):
            self.columns.take(end.name, [way[position] for way in best])


def ask_for_rows(table: Table, name: str, why: str) -> FileError:
    first, second = names.LANES[name]
    return FileError(
        table.source,
        f"its rows could be {first} or {second}, {why}; choose with "
        f"--column {name}.rows={first} or --column {name}.rows={second}",
    )


def gather(
    lanes: Lanes, slots: Indices, values: Floats, shape: Sequence[int], say: bool = True
) -> FirstLeg:
    """The least value for each slot, in a row for each of the first end; sparse if it pays."""
    if slots.min() == UNKNOWN:
        slots, values = slots[slots != UNKNOWN], values[slots != UNKNOWN]
    size, found = math.prod(shape), None
    if lanes.columns.name == "lanes1" and _SPARSE * len(slots) < size:
        found = SparseLanes.listed((shape[0], shape[1]), *np.divmod(slots, shape[1]), values)
        least = found.costs
    else:
        what = f"the {' x '.join(map(str, shape))} costs of {lanes.table.source}"
        memory.check_fits(9 * size, what)
        np.minimum.at(least := np.full(size, np.inf), slots, values)
    if say:
        allowed, kept = np.count_nonzero(values < np.inf), np.count_nonzero(least < np.inf)
        what, source = "route" if len(shape) == 3 else "lane", lanes.table.source
        if kept < allowed:
            log.warning(
                "%s: of several rows for one %s the cheapest counts (%s left out).",
                source,
                what,
                allowed - kept,
            )
        if kept < size:
            missing = f"{size - kept:,} of {size:,}"
            log.info("%s: %s %ss have no cost, and are forbidden.", source, missing, what)
    return found or Matrix(freeze(least.reshape(shape[0], -1)))
