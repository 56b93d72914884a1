"""What every backend computes, and the data that goes in and out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.instance import Floats
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.memory import ceil_div

Integers = NDArray[np.int64]
States = NDArray[np.uint8]
Orders = NDArray[np.uint64]

# Bits of a site's state byte, and kinds of move; kernels/common/base.h has the same values.
OPEN, TABU, LOCKED = 1, 2, 4
FLIPS_AND_SWAPS, PAIRS = 1, 2

# Columns of a step's result: a solution's score, its best move without a tabu site, its best move
# of all, and how many were priced. A move of sites x and y is x * (n1 + n2) + y; a flip has x == y.
SCORE, FREE_CHANGE, FREE_MOVE, ANY_CHANGE, ANY_MOVE, PRICED = range(6)
CHOICE_COLUMNS = 6
NO_MOVE = -1
NO_CHANGE = np.iinfo(np.int64).max


def tile_users(m: int) -> int:
    """Totals add users in tiles of this size, in order, so all backends round alike."""
    return max(32, ceil_div(m, 256))


def sum_in_order(values: Floats) -> Floats:
    """Sum along axis 0 strictly in order; ``sum`` may regroup the terms."""
    if values[0].size == 1:
        return np.asarray(np.cumsum(values, axis=0)[-1] + 0.0)
    return np.asarray(np.add.reduce(np.ascontiguousarray(values), axis=0, initial=0.0))


def swap_rows(sites: int) -> int:
    """How many open sites of a level the search prices swaps for: all, up to 2,048 sites."""
    return min(sites, (1 << 22) // sites)


def scale_for(reach: float, bits: int) -> float:
    """The largest power of two that keeps ``reach`` under ``2 ** bits``."""
    return math.ldexp(1.0, min(900, bits - math.frexp(reach)[1]))


class Pricing(NamedTuple):
    """A user's price is its cost above its cheapest route, times ``scale``, rounded down.

    It is at most ``penalty``, which is also the price of having no route.
    """

    scale: float
    penalty: float


class Layout(NamedTuple):
    """The parts of a solution's table, as kernels/common/price_user.h lays them out.

    Moving sites x and y changes the service price by ``flip[x] + flip[y] + correction[x, y]``.
    Swap corrections have a row for each of the first ``rows`` open sites of their level.
    """

    n1: int
    n2: int
    rows1: int
    rows2: int

    def size(self, pairs: bool) -> int:
        n1, n2, rows1, rows2 = self
        return 1 + (rows1 + 2) * n1 + (rows2 + 2) * n2 + pairs * n1 * n2

    def flips(self, table: Integers) -> Integers:
        return table[1 : 1 + self.n1 + self.n2]

    def swaps(self, table: Integers, level: int) -> Integers:
        n1, n2, rows1, rows2 = self
        start = 1 + n1 + n2 + (level - 1) * (rows1 + 1) * n1
        rows, columns = (rows1, n1) if level == 1 else (rows2, n2)
        return table[start : start + rows * columns].reshape(rows, columns)

    def pairs(self, table: Integers) -> Integers:
        return table[self.size(pairs=False) :].reshape(self.n1, self.n2)


@dataclass(frozen=True, eq=False)
class Rules:
    """What stays the same through a search."""

    pricing: Pricing
    fixed: Integers
    layout: Layout


# Takes states (walkers, n1 + n2) and orders (walkers, 2: kinds of move, salt for ties).
# Returns (walkers, CHOICE_COLUMNS), valid until the next call.
Stepper = Callable[[States, Orders], Integers]


class Backend(Protocol):
    """All backends give the same numbers, to the last bit."""

    @property
    def name(self) -> str: ...

    def evaluate(self, batch: Bits) -> Floats:
        """The totals of a C-ordered batch that is not empty. Any nonzero byte is true."""

    def scan(self, solution: Bits, pricing: Pricing, layout: Layout, pairs: bool) -> Integers:
        """A solution's table. Sums wrap around; slots of impossible swaps hold anything."""

    def stepper(self, rules: Rules, walkers: int) -> Stepper:
        """A function that scans many solutions, and keeps only their best moves."""
