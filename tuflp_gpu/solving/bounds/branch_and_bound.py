"""The lower bound: steps of the Lagrangian relaxation at the root, and then a tree of nodes.

Work is counted, never timed, so that a run stops at the same step on every machine and backend.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import LOCKED, OPEN, Backend, Pricing, States
from tuflp_gpu.evaluation.backends.relaxation import (
    ASCENT,
    LEDGER,
    NO_BOUND,
    Nodes,
    NodeValues,
    Parts,
    Steps,
    multipliers_per_user,
    values_per_node,
)
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.costs import weighted
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.bounds import tree
from tuflp_gpu.solving.bounds.multipliers import Duals, SharedMultipliers, set_first_multipliers
from tuflp_gpu.solving.bounds.units import Floor, Units
from tuflp_gpu.solving.run import Run
from tuflp_gpu.support import memory
from tuflp_gpu.support.logging import log

# Of the volume algorithm: how a step's rate changes, and how far past the best cost steps aim.
_RATES = {"growth": 1.1, "shrinkage": 0.66, "most_rate": 2.0}
# Failures in a row before the rate falls. The root grows more patient, or it would stall early.
_PATIENCE, _STEPS_PER_PATIENCE = 4, 100
_FIRST_RATE, _AIM, _LEAST_PACE = 0.1, 2e-4, 0.05
# The new subgradient's share of the direction. At the root it falls: first speed, then precision.
_NODE_MIX, _FIRST_MIX, _LAST_MIX, _MIX_HALF_LIFE = 0.05, 0.6, 0.004, 30
_NODE_STEPS = 40
# The root is done when a window of steps closes less than this share of the gap.
_WINDOW, _LEAST_GAIN, _FEWEST_ROOT_STEPS, _MOST_ROOT_STEPS = 50, 0.02, 150, 3000
_CALL_WORK, _MOST_NODES, _NODE_WORK = 300_000_000, 32, 150_000
_ONE_LEVEL_DEPTH = 120
_TREE_BYTES = 256 << 20
# A solution this many times nearer to the floor calls for a finer scale.
_RESCALE = 64


def step_work(data: KernelData, open_sites: int | None = None, one_supplier: bool = False) -> int:
    """Of one node. Unless few sites are expected to be open, a walk on one level is short."""
    m, n1, n2 = data.instance.m, data.instance.n1, data.instance.n2
    if open_sites:
        bids = min(n1, 100 + 2 * n1 // open_sites)
        return m * (300 + 10 * n2 + 15 * open_sites + bids * (20 + 3 * n2) // 12)
    depth = math.isqrt(n1 * n2) if n2 > 1 else min(math.isqrt(n1), _ONE_LEVEL_DEPTH)
    entry = 10 if one_supplier else 4 if data.legs else 20
    return m * (150 + 3 * multipliers_per_user(n2) + entry * depth) + one_supplier * 4 * n1 * n2


def multipliers_fit(instance: Instance) -> bool:
    return 8 * values_per_node(instance) <= max(memory.CHUNK, memory.available() // 3)


class BranchAndBound:
    """Each ``step`` is one call of the backend. The run gets the bound, and better solutions."""

    def __init__(
        self,
        run: Run,
        data: KernelData,
        backend: Backend,
        floor: Floor,
        open_sites: int | None = None,
        one_supplier: bool = True,
    ) -> None:
        """``open_sites`` is how many of level 1 are expected, if they are few. Without
        ``one_supplier``, each user of a level-1 site may go on to a level-2 site of its own."""
        self._one_supplier = one_supplier and data.legs and data.instance.n2 > 1
        self._shared: SharedMultipliers | None = None
        self._run, self._data, self._backend, self._floor = run, data, backend, floor
        instance = data.instance
        self._n1 = instance.n1
        self._counts = run.constraints.counts
        self._node_bytes = 8 * values_per_node(instance)
        self._upper = math.inf
        if run.upper_bound() == math.inf:
            self._upper = run.constraints.ceiling(data.cost_range.ceiling)
        self.work = self.nodes = self.steps = 0
        self._bounds = np.zeros(1, dtype=np.int64)
        self.at_root, self.finished = True, False
        self.root: Nodes | None = None
        self._active: Nodes
        self.step_work = step_work(data, open_sites, self._one_supplier)
        self.fits = multipliers_fit(instance)
        if not self.fits:
            self.finished = True
            size = memory.format_size(self._node_bytes)
            log.info(
                "The Lagrangian bound would take %s of memory, so a much weaker bound is given.",
                size,
            )

    @property
    def next_work(self) -> int:
        return (
            self._next_steps() * self.step_work * (1 if self.at_root else len(self._active.states))
        )

    def begin_at(self, shared: SharedMultipliers) -> None:
        """Before the first step. Else the first multipliers come from the best solution."""
        self._shared = shared

    def step(self) -> None:
        if self.root is None or not self.at_root:
            self._upper = min(self._upper, self._run.upper_bound())
        if self.root is None or _RESCALE * self._reach() < self._scaled_for:
            self._start()
        steps = self._next_steps()
        self.work += self.next_work
        last = not self.at_root and self.steps + steps >= _NODE_STEPS
        self._relax(steps, report=last)
        if self.at_root and (last := self._root_is_done()):
            self._relax(0, report=True)
        if last:
            self._split_all()
        self._report()

    def _relax(self, steps: int, report: bool) -> None:
        active = self._active
        found = self._backend.relax(active, Steps(self._ascent(), self.units.fixed, steps), report)
        self._active = Nodes(active.states, found.ledgers, found.values)
        self._usages, self._slacks = found.usages, found.slacks
        self.root = self._active if self.at_root else self.root
        self.steps += steps
        self._bounds = np.maximum(self._bounds, found.ledgers["bound"])

    def duals(self) -> Duals:
        assert self.root is not None
        state, ledger = self.root.states[0], self.root.ledgers[0]
        values = self._backend.node_values(self.root.values[0])
        centre, _, _, slack = Parts.of(self._data.instance, values)
        chosen, rises = tree.sensitivity(state, slack, self._n1, self._counts)
        instance, scale = self._data.instance, self.units.scale
        floors = weighted(instance.demand, self._data.floors)
        return Duals(
            self._floor.cost + int(ledger["bound"]) / scale,
            floors,
            floors + centre[:, 0] / scale,
            centre[:, 1:] / scale if instance.n2 > 1 else np.zeros((instance.m, 1)),
            np.where(state == LOCKED, np.inf, np.where(chosen, 0, rises / scale)),
        )

    def _next_steps(self) -> int:
        if self.root is None:
            return 1
        most = _WINDOW // 2 if self.at_root else _NODE_STEPS - self.steps
        return max(1, min(most, _CALL_WORK // (self.step_work * len(self._active.states))))

    def _reach(self) -> float:
        return max(0.0, self._upper - self._floor.cost) - self._run.constraints.grants

    def _start(self) -> None:
        constraints = self._run.constraints
        self.units = Units(self._floor, constraints, self._upper)
        self._scaled_for = self._reach()
        state = np.where(constraints.must_close, LOCKED, constraints.surely_open * (LOCKED | OPEN))
        values = np.zeros(values_per_node(self._data.instance))
        centre = Parts.of(self._data.instance, values).centre
        if self._shared:
            self._shared.write(centre, self._data, self.units)
        else:
            set_first_multipliers(centre, self._data, self.units, self._run.latest(), self._counts)
        self._open = tree.OpenNodes(room=max(2, _TREE_BYTES // (self._node_bytes + 4 * len(state))))
        root = tree.Node(
            int(np.minimum(self.units.fixed, 0).sum()),
            0,
            state.astype(np.uint8),
            NodeValues(values),
        )
        self.at_root = True
        self._activate([root])
        self.root = self._active
        self._marks = (0, NO_BOUND)

    def _activate(self, nodes: list[tree.Node]) -> None:
        ledgers = np.zeros(len(nodes), dtype=LEDGER)
        ledgers["bound"], ledgers["rate"] = NO_BOUND, _FIRST_RATE
        ledgers["steps"] = not self.at_root  # so that a child keeps its parent's direction
        states = np.array([node.state for node in nodes])
        self._active = Nodes(states, ledgers, [node.values for node in nodes])
        self._bounds, self.steps = np.array([node.bound for node in nodes]), 0

    def _ascent(self) -> np.typing.NDArray[np.void]:
        ascent, units = np.zeros(1, dtype=ASCENT), self.units
        upper = min(self._upper, self._run.price) if self.at_root else self._upper
        typical = float(self._data.instance.demand.mean())
        own = {
            "scale": units.scale,
            "cap": units.cap,
            "unit_pace": 1 / typical if typical > 1e-300 else 0,
            "least_pace": self._least_pace,
        }
        own |= {"cutoff": units.cutoff(upper)[0], "target": units.of(upper + _AIM * self._reach())}
        root_mix = _LAST_MIX + _FIRST_MIX / (1 + (self.steps / _MIX_HALF_LIFE) ** 2)
        own["mix"] = root_mix if self.at_root else _NODE_MIX
        own["patience"] = _PATIENCE + self.steps // _STEPS_PER_PATIENCE * self.at_root
        for name, value in (_RATES | own).items():
            ascent[name] = value
        ascent["fewest"], ascent["most"] = self._counts.T
        ascent["one_supplier"] = self._one_supplier
        self._cutoff = int(own["cutoff"])
        return ascent

    @cached_property
    def _least_pace(self) -> float:
        """A user's steps follow its demand. But if lanes are forbidden, a light one may need a site
        of its own. Otherwise larger steps would only have it bid for every site."""
        demand = self._data.instance.demand
        light = demand.min() <= _LEAST_PACE * demand.mean()
        return _LEAST_PACE if light and self._data.cost_range.forbidden else 0.0

    def _root_is_done(self) -> bool:
        bound, (steps_before, bound_before) = int(self._active.ledgers["bound"][0]), self._marks
        if self._active.ledgers["finished"][0] or self.steps >= _MOST_ROOT_STEPS:
            return True
        if self.steps - steps_before < max(_WINDOW, steps_before // 3):
            return False
        self._marks = (self.steps, bound)
        slow = bound - bound_before < _LEAST_GAIN * (self._cutoff - bound)
        return slow and self.steps >= _FEWEST_ROOT_STEPS

    def _split_all(self) -> None:
        active, run = self._active, self._run
        self.nodes += len(active.states)
        self.work += _NODE_WORK * len(active.states)
        self._upper = min(self._upper, run.upper_bound())
        alive = np.flatnonzero(self._bounds < self.units.cutoff(self._upper)[0]).tolist()
        found = [
            tree.sensitivity(active.states[k], self._slacks[k], self._n1, self._counts)
            for k in alive
        ]
        self._try_solutions([*(each.chosen for each in found), *map(self._rounded, alive)])
        for index, each in zip(alive, found, strict=True):
            self._split(index, each)
        self.at_root = False
        count = max(2, min(_MOST_NODES, _CALL_WORK // (_NODE_STEPS * self.step_work)))
        if nodes := self._open.take(count, self.units.cutoff(self._upper)[0]):
            self._activate(nodes)
        else:
            self.finished, self._bounds = True, np.array([tree.NEVER])

    def _rounded(self, index: int) -> Bits:
        state, usage = self._active.states[index], self._usages[index]
        return tree.sensitivity(
            state, ((0.5 - usage) * 2**40).astype(np.int64), self._n1, self._counts
        ).chosen

    def _try_solutions(self, solutions: list[Bits]) -> None:
        if not solutions:
            return
        batch, units = np.array(solutions), self.units
        prices = self._backend.assign(
            batch.view(np.uint8), Pricing(units.scale, float(int(units.cap)))
        ).prices
        scores = prices.sum(axis=1) + np.where(batch, units.fixed, 0).sum(axis=1)
        if scores.min() < units.cutoff(self._upper)[0]:
            self._offer(batch[scores.argmin()])

    def _offer(self, bits: Bits) -> None:
        self._run.offer_unpriced(bits)
        self._upper = min(self._upper, self._run.upper_bound())

    def _split(self, index: int, found: tree.Sensitivity) -> None:
        active, (chosen, rises) = self._active, found
        own, bound = int(active.ledgers["bound"][index]), int(self._bounds[index])
        room = self.units.cutoff(self._upper)[0] - own
        state: States = active.states[index]
        state = np.where((state < LOCKED) & (rises >= room), LOCKED | chosen.view(np.uint8), state)
        if state.min() >= LOCKED:
            return self._offer(chosen)
        if self.at_root:
            self._run.ruled_out |= state == LOCKED
        site = tree.branching_site(state, self._usages[index], rises, self._n1)
        assert self.root is not None
        inherited = self.root.values[0] if self._open.full else active.values[index]
        for is_open in (False, True):
            child = state.copy()
            child[site] = LOCKED | is_open
            if tree.allows(child, self._n1, self._counts):
                rise = int(rises[site]) * (is_open != bool(chosen[site]))
                self._open.add(max(bound, own + rise), child, inherited)

    def _report(self) -> None:
        lowest = min(int(self._bounds.min()), self._open.lowest())
        cutoff, proven = self.units.cutoff(self._upper)
        self._run.infeasible = lowest >= cutoff and self._run.price == math.inf
        self._run.raise_bound(proven if lowest >= cutoff else min(proven, self.units.cost(lowest)))
