"""The bound for many users on two levels, with no multiplier for each user and level-2 site."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.solving.bounds.branch_and_bound import BranchAndBound
from tuflp_gpu.solving.bounds.units import Floor
from tuflp_gpu.solving.merging.cells import Cells
from tuflp_gpu.solving.merging.one_level import to_one_level
from tuflp_gpu.solving.run import Run

# The share of a limit, of steps or of time, at which the bound leaves the cells at the latest.
_CELLS_SHARE = 0.55
# It also leaves them once it has had both of these.
_ENOUGH_STEPS, _ENOUGH_WORK = 600, 30_000_000_000


class MergedBound:
    """The root on the cells finds the multipliers. A root on all users then finds their prices."""

    at_root = True

    def __init__(self, run: Run, cells: Cells) -> None:
        self._run, self._cells, self.work = run, cells, 0
        if run.price < np.inf and cells.run.iterations == 0:  # a cluster does the searching
            cells.run.offer_unpriced(run.latest().bits)
        floor = Floor(cells.data, cells.run.constraints)
        self._root = BranchAndBound(cells.run, cells.data, cells.backend, floor)
        self._relaxed: tuple[Run, float] | None = None  # and the constant to add to its bound
        self.finished = self._root.finished or not run.constraints.instance.demand.any()

    @property
    def next_work(self) -> int:
        return self._root.next_work

    def step(self) -> None:
        root, before = self._root, self._root.work
        root.step()
        self.work += root.work - before
        if self._relaxed:
            own, constant = self._relaxed
            self._run.raise_bound((own.lower_bound or -np.inf) + constant)
            self.finished = not root.at_root
            return
        enough = root.steps >= _ENOUGH_STEPS and root.work >= _ENOUGH_WORK
        if enough or not root.at_root or self._run.share_used >= _CELLS_SHARE:
            self._leave_the_cells()

    def _leave_the_cells(self) -> None:
        run, best = self._run, self._run.latest()
        instance, constant = to_one_level(run.constraints, best, self._cells, self._root.duals())
        own = Run(Constraints(instance), run.limits, run.seed, 0, None)
        own.offer_unpriced(np.append(best.bits[: instance.n1 - 1], [True, True]))
        data = KernelData(instance)
        floor = Floor(data, own.constraints)
        self._root = BranchAndBound(own, data, self._cells.make_backend(data), floor)
        self._relaxed, self.finished = (own, constant), self._root.finished
