"""What can become of a table's rows. A matrix's cells count as its rows."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

from tuflp_gpu.support.arrays import Indices

if TYPE_CHECKING:
    from tuflp_gpu.tables.mapping.model import TableMap


class Fate(IntEnum):
    """In lower case, these are the words of ``inspect --json`` and of a mapping's ``leave_out``."""

    USED = 0
    OTHER_LEG = 1
    WHERE = 2
    CANNOT_USE = 3
    NO_COST = 4
    DEARER_ROWS = 5
    OTHER_USERS = 6
    OTHER_PAIRS = 7
    OTHER_PRODUCTS = 8

    @property
    def word(self) -> str:
        return self.name.lower()


MEANINGS = {
    Fate.USED: "used",
    Fate.OTHER_LEG: "used by the other leg",
    Fate.WHERE: "not among the rows that are kept",
    Fate.CANNOT_USE: "marked as not to be used",
    Fate.NO_COST: "without a cost",
    Fate.DEARER_ROWS: "dearer than another row of their lane",
    Fate.OTHER_USERS: "for users that are in no table",
    Fate.OTHER_PAIRS: "between places that no leg joins",
    Fate.OTHER_PRODUCTS: "for products without demand",
}
# Rows of these kinds stop a run, unless the table's `leave_out` names the kind.
STRAY_FATES = (Fate.DEARER_ROWS, Fate.OTHER_USERS, Fate.OTHER_PAIRS)


class Strays(NamedTuple):
    """Rows of one kind that cannot be used, and that the mapping does not leave out.

    Attributes
    ----------
    rows
        In ``part.table``, once for each of a matrix's cells.
    example
        The ids of the first, and of a direct lane if there is one.
    pairs
        The tables whose ids they join, such as ``("users", "level2")``, in the order of the levels.
    """

    part: TableMap
    fate: Fate
    rows: Indices
    example: str
    pairs: frozenset[tuple[str, ...]]

    @property
    def has_direct_lanes(self) -> bool:
        return ("users", "level2") in self.pairs

    def __str__(self) -> str:
        thing = "cell" if self.part.is_matrix else "row"
        count = f"{len(self.rows):,} {thing}{'s are' if len(self.rows) > 1 else ' is'}"
        return f"{count} {MEANINGS[self.fate]}, such as {self.example}"


# Gets one chance to add the strays' kind to their table's `leave_out`, before they stop the run.
Amend = Callable[[Strays], None]
