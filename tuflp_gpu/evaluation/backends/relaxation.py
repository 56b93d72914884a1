"""The data of the Lagrangian bound, as ``kernels/common/relaxation.h`` lays it out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.errors import BackendError
from tuflp_gpu.instance import Instance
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
        ("one_supplier", "i8"),  # only for legs on two levels; see docs/bounds.md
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


def values_per_node(instance: Instance) -> int:
    return 2 * (instance.m * multipliers_per_user(instance.n2) + instance.n1 + instance.n2)


class Parts(NamedTuple):
    """Views of a node's values."""

    centre: Floats  # (m, multipliers_per_user): the best multipliers so far
    direction: Floats  # the same shape: a running mean of subgradients
    usage: Floats  # a running mean of whether each site was chosen
    slack: NDArray[np.int64]  # at the centre: each site's fixed cost, less what users bid for it

    @classmethod
    def of(cls, instance: Instance, values: Floats) -> Parts:
        n = instance.n1 + instance.n2
        centre, direction = values[: -2 * n].reshape(2, instance.m, -1)
        return cls(centre, direction, values[-2 * n : -n], values[-n:].view(np.int64))


class Steps(NamedTuple):
    ascent: Records
    fixed: NDArray[np.int64]
    number: int


@dataclass(eq=False)
class _Origin:
    """Values on the host; or the steps that make them from others, should a device lose its own."""

    values: Floats | None
    call: tuple[_Origin, NDArray[np.uint8], Records, Steps] | None = None


class NodeValues:
    """A node's multipliers, usages and slacks. They never change, and stay where they were made."""

    def __init__(self, values: Floats | None) -> None:
        self.origin = _Origin(values)
        self.owner: object = None  # what has them on its device
        self.on_device: Any = None
        self._download: Callable[[], Floats] | None = None

    @classmethod
    def left_on_device(
        cls,
        nodes: Nodes,
        index: int,
        steps: Steps,
        owner: object,
        on_device: Any,
        download: Callable[[], Floats],
    ) -> NodeValues:
        """What these steps made of one of the nodes."""
        own, given = cls(None), slice(index, index + 1)
        own.owner, own.on_device, own._download = owner, on_device, download
        before = (
            nodes.values[index].origin,
            nodes.states[given].copy(),
            nodes.ledgers[given].copy(),
        )
        own.origin.call = (*before, steps)
        return own

    def fetch(self) -> Floats | None:
        """None if their device has failed."""
        if self.origin.values is None and self._download:
            with suppress(BackendError):
                self.origin.values, self.origin.call = self._download(), None
        return self.origin.values


class Nodes(NamedTuple):
    """Nodes of the tree. The counts must allow each some choice of sites."""

    states: NDArray[np.uint8]  # LOCKED, with or without OPEN, for the sites that are decided
    ledgers: Records
    values: list[NodeValues]


class Relaxed(NamedTuple):
    """Nodes after their steps. Usages and slacks have no columns unless they were asked for."""

    ledgers: Records
    values: list[NodeValues]
    usages: Floats
    slacks: NDArray[np.int64]

    @classmethod
    def empty(cls, nodes: Nodes, report: bool) -> Relaxed:
        shape = (len(nodes.states), nodes.states.shape[1] * report)
        return cls(nodes.ledgers.copy(), [], np.empty(shape), np.empty(shape, np.int64))

    def take_sites(self, nodes: slice, values: Floats) -> None:
        """From rows that end as a node's values do."""
        if n := self.usages.shape[1]:
            self.usages[nodes] = values[:, -2 * n : -n]
            self.slacks[nodes] = values[:, -n:].view(np.int64)


class HostRelaxation(ABC):
    """The bound's two calls, for a backend on the host."""

    @abstractmethod
    def _take_steps(
        self, states: NDArray[np.uint8], values: Floats, ledgers: Records, steps: Steps
    ) -> None:
        """In place."""

    def relax(self, nodes: Nodes, steps: Steps, report: bool) -> Relaxed:
        found, values = (
            Relaxed.empty(nodes, report),
            np.array(list(map(self.node_values, nodes.values))),
        )
        self._take_steps(nodes.states, values, found.ledgers, steps)
        found.take_sites(slice(None), values)
        # A view would keep the values of all alive.
        found.values.extend(NodeValues(own.copy() if len(values) > 1 else own) for own in values)
        return found

    def node_values(self, values: NodeValues) -> Floats:
        values.fetch()
        lost = [values.origin]
        while lost[-1].call:
            lost.append(lost[-1].call[0])
        while len(lost) > 1:
            before, origin = lost.pop().values, lost[-1]
            assert origin.call and before is not None
            _, states, ledgers, steps = origin.call
            self._take_steps(states, made := before[None].copy(), ledgers.copy(), steps)
            origin.values, origin.call = made[0], None
        assert values.origin.values is not None
        return values.origin.values
