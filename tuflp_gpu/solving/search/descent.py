"""The base method: best-neighbour descent on paired flips, from one random start after another."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.listing import evaluate_moves
from tuflp_gpu.evaluation.backends.protocol import PAIRS, Backend, Layout, Listing
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.solving.run import Run
from tuflp_gpu.solving.search.effort import Pace, scan_work, tabu_pace
from tuflp_gpu.solving.search.starts import Starts
from tuflp_gpu.support.memory import check_fits


class PairedDescent:
    """Looks at the whole neighbourhood, or at ``batch_size`` random neighbours, a step."""

    def __init__(
        self,
        data: KernelData,
        backend: Backend,
        run: Run,
        random: np.random.Generator,
        start: Bits | None,
        batch_size: int | None,
    ) -> None:
        constraints, n1 = run.constraints, data.instance.n1
        free = ~(constraints.must_open | constraints.must_close)
        check_fits(32 * (batch_size or 0), "the batch size")
        self._backend, self._run, self._random, self._batch_size = backend, run, random, batch_size
        self._pairs = Listing(Layout(n1, data.instance.n2, 0, 0), PAIRS)
        check_fits(64 * self._pairs.size * (batch_size is None), "listing the paired neighbours")
        self._starts = Starts(n1, free, constraints.must_open, random)
        self._free1, self._free2 = np.flatnonzero(free[:n1]), np.flatnonzero(free[n1:])
        self._n1, self.work = n1, 0
        self.pace = Pace(3 * scan_work(data.instance), 4 * tabu_pace(data.instance, 1).patience)
        self._move_to(self._starts.random() if start is None else start)

    def step(self) -> None:
        self._run.iterations += 1
        self.work += self.pace.step_work
        neighbour = self._best_neighbour()
        if neighbour is not None and (total := self._total(neighbour)) < self._current:
            self._move_to(neighbour, total)
        else:
            self._move_to(self._starts.random())

    def report(self) -> None:
        self._run.offer(self._bits, self._current, complete=False)

    def _best_neighbour(self) -> Bits | None:
        free1, free2 = self._free1, self._free2
        if not (len(free1) and len(free2)):
            return None
        if self._batch_size is None:
            totals = self._backend.list_moves(self._bits[None], self._pairs)
            totals = totals.reshape(self._n1, -1)[np.ix_(free1, free2)]
            row, column = divmod(int(totals.argmin()), len(free2))
            a, b = free1[row], free2[column]
        else:
            x, y = (self._random.choice(free, self._batch_size) for free in (free1, free2))
            totals = evaluate_moves(self._backend.evaluate, self._bits, x, self._n1 + y)
            a, b = x[totals.argmin()], y[totals.argmin()]
        self._run.evaluations += totals.size
        neighbour = self._bits.copy()
        neighbour[[a, self._n1 + b]] ^= True
        return neighbour

    def _total(self, bits: Bits) -> float:
        """A scan rounds in its own way; taking every total from here rules out cycles."""
        return float(self._backend.evaluate(bits[None])[0])

    def _move_to(self, bits: Bits, total: float | None = None) -> None:
        self._bits, self._current = bits, self._total(bits) if total is None else total
        self._run.evaluations += total is None
        self.report()
