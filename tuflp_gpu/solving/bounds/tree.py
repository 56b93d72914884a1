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

NEVER = 2**61
# Closing a site changes the bound less than opening it does, unless it is mostly open.
_OPEN_WEIGHT, _LEVEL2_WEIGHT = 0.2, 3.0


class Node(NamedTuple):
    bound: int
    number: int  # later nodes have lower ones
    state: States
    values: NodeValues  # its parent's, and shared with its sibling


class OpenNodes:
    """The lowest bound comes first, so that it rises. Past ``room`` nodes, the newest do, which
    finishes subtrees and adds only a few for each level of depth."""

    def __init__(self, room: int) -> None:
        self._room, self._numbers = room, itertools.count(0, -1)
        self._heap: list[Node] = []
        self._stack: list[Node] = []

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    @property
    def full(self) -> bool:
        """Whether new nodes must do without multipliers of their own."""
        return len(self) >= 2 * self._room

    def add(self, bound: int, state: States, values: NodeValues) -> None:
        node = Node(bound, next(self._numbers), state, values)
        if len(self._heap) < self._room and not self._stack:
            heapq.heappush(self._heap, node)
        else:
            self._stack.append(node)

    def take(self, count: int, cutoff: int) -> list[Node]:
        taken: list[Node] = []
        while len(taken) < count and (self._stack or self._heap):
            node = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            if node.bound < cutoff:
                taken.append(node)
        return taken

    def lowest(self) -> int:
        return min((node.bound for node in (*self._heap[:1], *self._stack)), default=NEVER)


class Sensitivity(NamedTuple):
    chosen: Bits  # the sites that the relaxation opens
    rises: Integers  # what deciding each free site the other way would add to the bound


def sensitivity(state: States, slack: Integers, n1: int, counts: Integers) -> Sensitivity:
    """``counts`` has a row for each level: its fewest and its most open sites."""
    chosen, rises = (state & OPEN).astype(np.bool_), np.zeros(len(state), dtype=np.int64)
    for sites, (fewest, most) in zip((slice(0, n1), slice(n1, None)), counts.tolist(), strict=True):
        free = sites.start + np.flatnonzero(state[sites] < LOCKED)
        free = free[np.argsort(slack[free], kind="stable")]
        own, already = slack[free], int(np.count_nonzero(chosen[sites]))
        taken = min(max(int(np.count_nonzero(own < 0)), fewest - already), most - already)
        chosen[free[:taken]] = True
        # One more site may push the worst out, and one fewer may let the next best in.
        saved = max([-NEVER, *own[:taken][-1:].tolist(), *[0] * (already + taken < most)])
        added = min([NEVER, *own[taken:][:1].tolist(), *[0] * (already + taken > fewest)])
        rises[free] = np.append(added - own[:taken], own[taken:] - saved)
    return Sensitivity(chosen, rises)


def allows(state: States, n1: int, counts: Integers) -> bool:
    return all(
        np.count_nonzero(level & OPEN) <= most and np.count_nonzero(level != LOCKED) >= fewest
        for level, (fewest, most) in zip((state[:n1], state[n1:]), counts.tolist(), strict=True)
    )


def branching_site(state: States, usage: Floats, rises: Integers, n1: int) -> int:
    """The site that the relaxation is least sure of. Level 2 decides more, and so counts more."""
    doubt = np.minimum(usage * _OPEN_WEIGHT, 1 - usage)
    doubt[n1:] *= _LEVEL2_WEIGHT
    return int(np.where(state < LOCKED, doubt - 1e-9 * np.log1p(rises), -np.inf).argmax())
