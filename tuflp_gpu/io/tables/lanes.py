"""The tables of lanes and of routes: a row for each, or for lanes, a matrix."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from itertools import permutations

import numpy as np
import polars as pl

from tuflp_gpu.instance import Floats, freeze
from tuflp_gpu.io.files import FileError, quoted
from tuflp_gpu.io.tables import names
from tuflp_gpu.io.tables.columns import Columns
from tuflp_gpu.io.tables.locations import UNKNOWN, Locations
from tuflp_gpu.io.tables.number_formats import NumberFormats
from tuflp_gpu.io.tables.table import as_ids
from tuflp_gpu.model.costs import Indices
from tuflp_gpu.support import memory
from tuflp_gpu.support.logging import log

_MOST_ID_CANDIDATES, _SAMPLE = 12, 200_000


def named_end(header: str, ends: Sequence[Locations]) -> Locations | None:
    """Whose ids a header names: by the tables' own headers first, and then by the usual names."""
    kind = names.kind_of(header)
    own = [end for end in ends if kind == names.kind_of(end.id_header) and kind not in ("", "id")]
    matches = own or [end for end in ends if kind in names.KINDS[end.name]]
    return matches[0] if len(matches) == 1 else None


def _share_known(end: Locations, ids: pl.Series) -> float:
    return float((end.find(ids) != UNKNOWN).mean())


class Lanes:
    def __init__(self, columns: Columns, ends: Sequence[Locations]) -> None:
        self._columns, self._table, self._ends = columns, columns.table, ends
        self._matrix = self._is_matrix()
        if self._matrix:
            self._side, self.numeric_columns = self._split_matrix()
            self._down, self._across = self._orientation()
            columns.taken = {self._down.name: self._side}
            columns.report(f"a matrix with {self._across.name} across", self.numeric_columns)
        else:
            self._take_columns()
            self.numeric_columns = [columns.taken["cost"]]
            columns.report()

    def costs(self, formats: NumberFormats) -> Floats:
        """An axis for each end, with ``inf`` where the table has no cost."""
        table, shape = self._table, [len(end.ids) for end in self._ends]
        memory.check_fits(
            9 * math.prod(shape), f"the {' x '.join(map(str, shape))} costs of {table.source}"
        )
        if self._matrix:
            down = self._indices(self._down, table.columns[self._side], self._side)
            across = self._indices(self._across, self._edge(self.numeric_columns), None)[:, None]
            places = (down, across) if self._down is self._ends[0] else (across, down)
        else:
            own = [self._columns.taken[end.name] for end in self._ends]
            places = tuple(  # type: ignore[assignment]
                self._indices(end, table.columns[k], k)
                for end, k in zip(self._ends, own, strict=True)
            )
        values = formats.read(table, self.numeric_columns, blank=np.inf).ravel()
        slots = np.ravel_multi_index(places, shape).ravel()
        costs = np.full(shape, np.inf)
        np.minimum.at(costs.reshape(-1), slots, values)

        allowed, kept = np.count_nonzero(values < np.inf), np.count_nonzero(costs < np.inf)
        what = "route" if len(shape) == 3 else "lane"
        if kept < allowed:
            log.warning(
                "%s: of several rows for one %s the cheapest counts (%s left out).",
                table.source,
                what,
                allowed - kept,
            )
        if kept < costs.size:
            missing = f"{costs.size - kept:,} of {costs.size:,}"
            log.info("%s: %s %ss have no cost, and are forbidden.", table.source, missing, what)
        return freeze(costs)

    def _indices(self, end: Locations, ids: pl.Series, column: int | None) -> Indices:
        """``column`` is None for the ids along a matrix's top."""
        indices = end.find(ids)
        for k in np.flatnonzero(indices == UNKNOWN)[:1].tolist():
            id = as_ids(ids[k : k + 1])[0]
            cause = "the id is empty" if id is None else f"{end.source} has no id {quoted(id)}"
            if column is None:
                raise self._table.fault(None, self.numeric_columns[k], cause)
            raise self._table.fault(k, column, cause)
        return indices

    def _edge(self, columns: Iterable[int]) -> pl.Series:
        return pl.Series([self._table.header[k] or None for k in columns], dtype=pl.String)

    def _is_matrix(self) -> bool:
        columns, width = self._columns, len(self._table.header)
        if len(self._ends) == 3 or "cost" in columns.taken or width == 1:
            return False
        known = max(_share_known(end, self._edge(range(width))) for end in self._ends)
        return "rows" in columns.chosen or known > (0.4 if any(columns.candidates("cost")) else 0)

    def _split_matrix(self) -> tuple[int, list[int]]:
        """The column of ids, and those of costs. A column of remarks is neither."""
        table, everything = self._table, range(len(self._table.header))
        known = np.any([end.find(self._edge(everything)) != UNKNOWN for end in self._ends], axis=0)
        others = np.flatnonzero(~known).tolist()[:_MOST_ID_CANDIDATES] or [0]
        side = max(others, key=lambda k: max(self._fit(end, k) for end in self._ends))
        # A column of numbers under an unknown id is kept, to be reported as the slip that it is.
        remarks = [k for k in others if not table.text(k).str.contains(r"^\W*\d[\d\W]*$").any()]
        costs = [k for k in everything if k != side and (known[k] or k not in remarks)]
        if not costs:
            raise FileError(table.source, "it has no column of costs")
        return side, costs

    def _orientation(self) -> tuple[Locations, Locations]:
        """The ends whose ids run down the side, and across the top."""
        first, second = self._ends
        ways = [(first, second), (second, first)]
        side, top = self._table.columns[self._side], self._edge(self.numeric_columns)
        if chosen := self._columns.chosen.get("rows"):
            named = named_end(chosen, self._ends)
        else:
            fits = [_share_known(down, side) + _share_known(across, top) for down, across in ways]
            if fits[0] != fits[1]:
                return ways[int(fits[1] > fits[0])]
            named = named_end(re.split(r"[/\\]", self._table.header[self._side])[0], self._ends)
        if named:
            return ways[named is second]
        raise FileError(
            self._table.source,
            f"its rows could be {first.name} or {second.name}, as both have these ids; choose with "
            f"--column {self._columns.name}.rows={first.name} or ={second.name}",
        )

    def _take_columns(self) -> None:
        columns, headers = self._columns, self._table.header
        for end in self._ends:
            named = [k for k, header in enumerate(headers) if named_end(header, self._ends) is end]
            same = [k for k in named if names.plain(headers[k]) == names.plain(end.id_header)]
            holding = named if len(named) < 2 else [k for k in named if self._fit(end, k) == 1]
            columns.take(end.name, same, holding, named)
        columns.take_by_name("cost")
        if missing := [end for end in self._ends if not columns.settled(end.name)]:
            self._take_by_content(missing)
        for field in (*(end.name for end in self._ends), "cost"):
            columns.require(field)

    def _fit(self, end: Locations, column: int) -> float:
        return _share_known(end, self._table.columns[column].head(_SAMPLE).unique())

    def _take_by_content(self, ends: Sequence[Locations]) -> None:
        """For headers such as from and to: the one way in which the columns hold known ids."""
        free = self._columns.free()[:_MOST_ID_CANDIDATES]
        fits = [{k: self._fit(end, k) for k in free} for end in ends]
        ways = {
            way: sum(own)
            for way in permutations(free, len(ends))
            if min(own := [fit[k] for fit, k in zip(fits, way, strict=True)]) >= 0.5
        }
        best = [way for way, fit in ways.items() if fit == max(ways.values())]
        for position, end in enumerate(ends):
            self._columns.take(end.name, [way[position] for way in best])
