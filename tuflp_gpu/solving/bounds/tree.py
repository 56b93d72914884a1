"""The open nodes of the branch and bound, and how a node that has had its steps is split."""

from __future__ import annotations

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from tuflp_gpu.evaluation.backends.protocol import LOCKED, OPEN, Integers, States
from tuflp_gpu.evaluation.backends.relaxation import NodeValues
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats

NEVER = 2**61  # a bound above all others
# Closing a site changes the bound less than opening it does, unless it is mostly open.
_OPEN_WEIGHT = 0.2
_LEVEL2_WEIGHT = 3.0
_TIE_BREAK = 1e-9


class Node(NamedTuple):
    bound: int
    number: int  # later nodes have lower ones
    state: States
    values: NodeValues  # its parent's, and shared with its sibling


class OpenNodes:
    """The nodes that wait for their steps.

    The one of lowest bound comes first, so that the tree's bound rises. Past ``room`` nodes it goes
    depth first, which finishes subtrees and adds only a few nodes for each level of depth.
    """

    def __init__(self, room: int) -> None:
        self.room = room
        self._numbers = itertools.count(0, -1)
        self._heap: list[Node] = []
        self._stack: list[Node] = []

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    @property
    def full(self) -> bool:
        """Whether new nodes must do without multipliers of their own."""
        return len(self) >= 2 * self.room

    def add(self, bound: int, state: States, values: NodeValues) -> None:
        node = Node(bound, next(self._numbers), state, values)
        if len(self._heap) < self.room and not self._stack:
            heapq.heappush(self._heap, node)
        else:
            self._stack.append(node)

    def take(self, count: int, cutoff: int) -> list[Node]:
        """The next so many nodes. Those that the cutoff rules out are dropped on the way."""
        taken: list[Node] = []
        while len(taken) < count and (self._stack or self._heap):
            node = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            if node.bound < cutoff:
                taken.append(node)
        return taken

    def lowest(self) -> int:
        """The lowest bound of any, or NEVER if there is none."""
        return min((node.bound for node in (*self._heap[:1], *self._stack)), default=NEVER)


class Sensitivity(NamedTuple):
    chosen: Bits  # the sites that the relaxation opens
    rises: Integers  # what deciding each free site the other way would add to the bound


def sensitivity(state: States, slack: Integers, n1: int, counts: Integers) -> Sensitivity:
    """Solves the sites' part of the relaxation: on each level, the free sites of negative slack
    open, or those of least slack if the count needs more or fewer.

    ``counts`` has a row for each level: its fewest and its most open sites.
    """
    chosen = (state & OPEN).astype(np.bool_)
    rises = np.zeros(len(state), dtype=np.int64)
    for sites, (fewest, most) in zip((slice(0, n1), slice(n1, None)), counts.tolist(), strict=True):
        free = sites.start + np.flatnonzero(state[sites] < LOCKED)
        free = free[np.argsort(slack[free], kind="stable")]
        already_open = int(np.count_nonzero(chosen[sites]))
        taken, rises[free] = _choose(slack[free], fewest - already_open, most - already_open)
        chosen[free[:taken]] = True
    return Sensitivity(chosen, rises)


def _choose(slacks: Integers, fewest: int, most: int) -> tuple[int, Integers]:
    """How many of these ascending slacks are taken, and the rise for each."""
    taken = min(max(int(np.count_nonzero(slacks < 0)), fewest), most)
    inside, outside = slacks[:taken], slacks[taken:]
    # Opening one more pushes the worst out, unless the count has room and that one gains.
    pushed_out = max(-NEVER, int(inside[-1])) if len(inside) else -NEVER
    if taken < most:
        pushed_out = max(pushed_out, 0)
    # Closing one lets the next best in, unless the count allows fewer and that one costs.
    let_in = min(NEVER, int(outside[0])) if len(outside) else NEVER
    if taken > fewest:
        let_in = min(let_in, 0)
    return taken, np.append(let_in - inside, outside - pushed_out)


def allows(state: States, n1: int, counts: Integers) -> bool:
    """Whether the counts leave a node with these decided sites any solution."""
    return all(
        np.count_nonzero(level & OPEN) <= most and np.count_nonzero(level != LOCKED) >= fewest
        for level, (fewest, most) in zip((state[:n1], state[n1:]), counts.tolist(), strict=True)
    )


def branching_site(state: States, usage: Floats, rises: Integers, n1: int) -> int:
    """The site that the relaxation is least sure of. Level 2 decides more, and so counts more."""
    doubt = np.minimum(usage * _OPEN_WEIGHT, 1 - usage)
    doubt[n1:] *= _LEVEL2_WEIGHT
    return int(np.where(state < LOCKED, doubt - _TIE_BREAK * np.log1p(rises), -np.inf).argmax())
