"""The data of the Lagrangian bound, as ``kernels/common/relaxation.h`` lays it out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.support.arrays import Floats

NO_BOUND = -(2**62)
NORM_UNIT, ROUNDING_UNITS = 2.0**20, 3

# What is the same for all nodes of a call. Costs above each user's cheapest route are multiplied
# by `scale`, and no multiplier exceeds `cap`. A node stops at `cutoff`, and steps aim at `target`.
ASCENT = np.dtype(
    [
        *((name, "f8") for name in ("scale", "cap", "unit_pace", "least_pace")),
        *((name, "f8") for name in ("mix", "growth", "shrinkage", "most_rate")),
        *((name, "i8") for name in ("patience", "target", "cutoff")),
        *((name, "i8", 2) for name in ("fewest", "most")),
    ]
)
# A node's own figures. Its bound is that of its centre; a new node has 0 steps.
LEDGER = np.dtype(
    [
        *((name, "i8") for name in ("bound", "steps", "misses", "accepted", "finished")),
        *((name, "i8") for name in ("prices", "norm")),
        *((name, "f8") for name in ("rate", "length")),
    ]
)
Records = NDArray[np.void]


def multipliers_per_user(n2: int) -> int:
    """Its price, and one for each level-2 site. A lone level-2 site is open, and needs none."""
    return 1 + n2 * (n2 > 1)


class Nodes(NamedTuple):
    """Nodes of the tree, along axis 0. The counts must allow each some choice of sites."""

    states: NDArray[np.uint8]  # LOCKED, with or without OPEN, for the sites that are decided
    centres: Floats  # (m, multipliers_per_user): the best multipliers so far
    directions: Floats  # the same shape: a running mean of subgradients
    ledgers: Records
    slacks: NDArray[np.int64]  # at the centre: each site's fixed cost, less what users bid for it
    usages: Floats  # a running mean of whether each site was chosen
