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
        self._amend(strays)  # which may add their kind to leave_out
        if strays.fate not in strays.part.leave_out:
            self._doubts.add(self._question(strays))

    def _question(self, strays: Strays) -> Question:
        """It is the same for both legs of a shared list, and so is asked once."""
        table, word = strays.part.table, strays.fate.word
        legs = self._mapping.legs_in(table)
        could_be_direct = strays.has_direct_lanes and "direct" not in self._mapping.tables
        doubt = f"{strays}: direct lanes, which are not in use" if could_be_direct else str(strays)
        if self._mapping.is_saved:
            under = " and ".join(f"[{leg}]" for leg in legs)
            advice = f'to leave them out, add "{word}" to leave_out under {under}'
            advice += "; to use them, add a table [direct]" * could_be_direct
            return Question(table.source, doubt, [], advice=advice)
        flags = sum((("--column", f"{leg}.leave_out={word}") for leg in legs), ())
        answers = [Answer("to leave them out", flags)]
        if could_be_direct:
            answers.append(Answer("to use them", ("--sheet", f"direct={strays.part.source.title}")))
        return Question(table.source, doubt, answers)
