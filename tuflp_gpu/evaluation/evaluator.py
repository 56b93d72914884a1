"""The public way to evaluate solutions and their neighbours."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.backends.choice import AutoBackend, choose_backend
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.neighbours import Neighbours
from tuflp_gpu.instance import Floats, Instance, check_instance
from tuflp_gpu.model.solution import as_array, as_solution, to_bits
from tuflp_gpu.support.memory import slices

_BATCH_ROWS = 16_384
_BATCH_BYTES = 16 << 20
# (user, solution) pairs that keep a CPU busy for longer than CUDA takes to start.
_LARGE_BATCH = 2_000_000_000
_DLPACK_CUDA = (2, 13)  # device and managed memory


class Evaluator:
    """Evaluates solutions of one instance. Every backend gives the same totals, to the last bit.

    A solution is ``n1 + n2`` bits, level 1 first. A total is ``inf`` if a user has no open route.

    Parameters
    ----------
    instance
        The problem.
    backend
        ``"cuda"``, ``"cpu"``, ``"numpy"``, or ``"auto"`` for the fastest that works.
    threads
        For the ``cpu`` backend; by default one per core.
    device
        The number of the GPU; by default the first.
    """

    def __init__(
        self,
        instance: Instance,
        backend: str = "auto",
        threads: int | None = None,
        *,
        device: int | None = None,
    ) -> None:
        check_instance(instance)
        data = KernelData(instance)
        self._instance = instance
        self._backend = choose_backend(data, backend, threads, device)
        self._neighbours = Neighbours(data, self._backend)

    @property
    def backend(self) -> str:
        """The name of the backend in use."""
        return self._backend.name

    def evaluate(self, batch: Any) -> Any:
        """The ``(B,)`` float64 totals of a ``(B, n1 + n2)`` batch of bools, or of 0 and 1.

        A CuPy or DLPack array on the GPU gives a CuPy array, with no copy through the host.
        """
        if hasattr(batch, "__dlpack_device__") and batch.__dlpack_device__()[0] in _DLPACK_CUDA:
            return self._evaluate_on_device(batch)
        width = self._instance.n1 + self._instance.n2
        array = as_array(batch, "batch", 2, width)
        if isinstance(self._backend, AutoBackend) and len(array) * self._instance.m > _LARGE_BATCH:
            self._backend.try_cuda()
        totals = np.empty(len(array))
        for rows in slices(len(array), min(_BATCH_ROWS, _BATCH_BYTES // width)):
            totals[rows] = self._backend.evaluate(to_bits(array[rows], "batch", rows.start))
        return totals

    def scan(self, solution: ArrayLike) -> Floats:
        """``(n1, n2)``: the totals after flipping each level-1 site with each level-2 site."""
        return self._neighbours.pairs(as_solution(self._instance, solution))

    def flips(self, solution: ArrayLike) -> Floats:
        """``(n1 + n2,)``: the totals after opening or closing each site alone."""
        return self._neighbours.flips(as_solution(self._instance, solution))

    def swaps(self, solution: ArrayLike, level: int) -> Floats:
        """The totals after closing one site of ``level`` (1 or 2) and opening another.

        Row ``k`` closes the level's ``k``-th open site, and column ``j`` opens its site ``j``.
        The columns of sites that are open already hold ``inf``.
        """
        if level not in (1, 2):
            raise InputError(f"level is {level!r}; expected 1 or 2")
        return self._neighbours.swaps(as_solution(self._instance, solution), level)

    def _evaluate_on_device(self, batch: Any) -> Any:
        from tuflp_gpu.evaluation.backends.cuda.backend import CudaBackend

        backend = self._backend
        if isinstance(backend, AutoBackend):
            backend.try_cuda()
            backend = backend.current
        if not isinstance(backend, CudaBackend):
            raise InputError(
                f"the batch is on a GPU, but this evaluator runs on backend {backend.name}; "
                'copy the batch to the host, or use backend="cuda"'
            )
        return backend.evaluate_on_device(batch)
