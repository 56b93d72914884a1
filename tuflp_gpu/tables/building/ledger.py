"""Accounts for every row of every table, whoever wrote the mapping."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.assumptions import Answer
from tuflp_gpu.tables.doubts import Doubts
from tuflp_gpu.tables.mapping.model import Mapping, TableMap
from tuflp_gpu.tables.mapping.rows import STRAY_FATES, Amend, Fate, Strays
from tuflp_gpu.tables.questions import Question

Fates = NDArray[np.int8]  # one for each row of a part's table, or each cell of its matrix


class Ledger:
    """Each part enters the fates of its rows. A run goes on only once all of them have, and the
    mapping leaves out each kind of row that cannot be used."""

    def __init__(self, mapping: Mapping, amend: Amend, doubts: Doubts) -> None:
        self._mapping, self._amend, self._doubts = mapping, amend, doubts
        self._counts: dict[TableMap, dict[Fate, int]] = {}

    def enter(
        self, part: TableMap, fates: Fates, strays_of: Callable[[Fate], Strays] | None = None
    ) -> None:
        """The rows that ``where`` does not keep are not in ``fates``."""
        per_row = len(part.unnamed()) if part.is_matrix else 1
        kept, rows = len(part.table.row_numbers), len(part.whole_table.row_numbers)
        assert len(fates) == kept * per_row, "a fate for each row"
        counts = {fate: int(np.count_nonzero(fates == int(fate))) for fate in Fate}
        counts[Fate.WHERE] += (rows - kept) * per_row
        self._counts[part] = {fate: count for fate, count in counts.items() if count}
        for fate in STRAY_FATES:
            if counts[fate] and fate not in part.leave_out:
                assert strays_of, "only lanes have strays"
                self._settle(strays_of(fate))

    def close(self) -> None:
        """Gives the mapping its counts, or raises what stops the run."""
        self._doubts.raise_any()
        self._mapping.row_counts = {part: self._counts[part] for part in self._mapping.parts()}

    def _settle(self, strays: Strays) -> None:
        self._amend(strays)
        part, word = strays.part, strays.fate.word
        if strays.fate in part.leave_out:
            return
        doubt = str(strays) + ": the model has no direct lanes" * strays.has_direct_lanes
        answer = Answer("to leave them out", ("--column", f"{part.name}.leave_out={word}"))
        if self._mapping.is_saved:
            advice = f'to leave them out, add "{word}" to leave_out under [{part.name}]'
            self._doubts.add(Question(part.table.source, doubt, [], advice=advice))
        else:
            self._doubts.add(Question(part.table.source, doubt, [answer]))
