"""The public way to evaluate solutions and their neighbours."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.backends.choice import AutoBackend, choose_backend
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.listing import with_leading_rows
from tuflp_gpu.evaluation.backends.protocol import FLIPS, PAIRS, SWAPS, BestMoves, Layout, Listing
from tuflp_gpu.instance import Instance, check_instance
from tuflp_gpu.model.solution import Bits, as_array, as_solution, check_shape, to_bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.checks import check_choice, check_count
from tuflp_gpu.support.logging import SCANNING, report_task
from tuflp_gpu.support.memory import check_fits, even_slices

if TYPE_CHECKING:
    from tuflp_gpu.evaluation.backends.cuda.backend import CudaBackend

MOVE_KINDS = {"flip": FLIPS, "swap": SWAPS, "pair": PAIRS}

_CHUNK_ROWS, _CHUNK_BYTES = 16_384, 32 << 20
_SCAN_ROWS, _SCAN_BYTES = 4096, 256 << 20
# On the host, chunks of about a second show progress, and let `auto` hand over to a GPU.
_SCANNED_USERS, _FEWEST_ROWS = 2_000_000, 64
# Up to this many sites, a row of swaps for each is cheaper than asking the device for the count.
_FEW_SITES = 256
_BOOL = np.dtype(np.bool_)
_DLPACK_CUDA = (2, 13)  # device and managed memory


def _is_on_device(batch: Any) -> bool:
    if type(batch) is np.ndarray:
        return False
    return hasattr(batch, "__dlpack_device__") and batch.__dlpack_device__()[0] in _DLPACK_CUDA


def _as_states(rows: Any, first_row: int) -> Bits:
    """A bool that is a view of other data can be any byte, and a scan reads flags in it."""
    bits: Bits = to_bits(rows, "batch", first_row).view(np.uint8) != 0
    return bits


class Evaluator:
    """Evaluates solutions of one instance. Every backend gives the same totals, to the last bit.

    A solution is ``n1 + n2`` bits, level 1 first. A total is ``inf`` if a user has no open route.
    A batch is ``(B, n1 + n2)`` bools, or 0 and 1. One that is a CuPy or DLPack array on the GPU
    gives CuPy arrays, with no copy through the host. Neighbours' totals are right to ten digits.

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
        self._instance, self._width = instance, instance.n1 + instance.n2
        self._chunk_rows = min(_CHUNK_ROWS, _CHUNK_BYTES // self._width)
        self._data = KernelData(instance)
        self._backend = choose_backend(self._data, backend, threads, device)

    @property
    def backend(self) -> str:
        """The name of the backend in use."""
        return self._backend.name

    def evaluate(self, batch: Any) -> Any:
        """The ``(B,)`` float64 totals of a batch."""
        if self._is_ready(batch):
            return self._backend.evaluate(batch)
        if _is_on_device(batch):
            array = self._cuda().adopt(batch)
            check_shape(array.shape, "batch", (2,), self._width)
            return self._cuda().evaluate(array)
        array = as_array(batch, "batch", (2,), self._width)
        totals = np.empty(len(array))
        for rows in even_slices(len(array), self._chunk_rows):
            totals[rows] = self._backend.evaluate(to_bits(array[rows], "batch", rows.start))
        return totals

    def scan(self, solution: Any) -> Any:
        """The totals after flipping each level-1 site with each level-2 site.

        ``(n1, n2)`` for one solution, and ``(B, n1, n2)`` for a batch.
        """
        return self._list(solution, PAIRS, (self._instance.n1, self._instance.n2))

    def flips(self, solution: Any) -> Any:
        """The totals after opening or closing each site alone, in the shape of ``solution``."""
        return self._list(solution, FLIPS, (self._width,))

    def swaps(self, solution: ArrayLike, level: int) -> Floats:
        """The totals after closing one site of ``level`` (1 or 2) and opening another.

        Row ``k`` closes the level's ``k``-th open site, and column ``j`` opens its site ``j``.
        The columns of sites that are open already hold ``inf``.
        """
        if level not in (1, 2):
            raise InputError(f"level is {level!r}; expected 1 or 2")
        batch = as_solution(self._instance, solution)[None]
        open1, open2 = self._most_open(batch)
        shape = (open1, self._instance.n1) if level == 1 else (open2, self._instance.n2)
        listing = self._listing(SWAPS, (open1, 0) if level == 1 else (0, open2))
        if listing.size == 0:
            return np.empty(shape)
        return self._backend.list_moves(batch, listing).reshape(shape)

    def best_moves(
        self, batch: Any, top: int = 1, kinds: Iterable[str] = tuple(MOVE_KINDS)
    ) -> tuple[Any, Any]:
        """Each solution's ``top`` cheapest moves of these ``kinds``: flip, swap or pair.

        Returns
        -------
        totals
            ``(B, top)``, ascending. Of equal moves, flips come first, then swaps, then pairs.
        sites
            ``(B, top, 2)`` positions in the solution. A flip has its site twice, and a swap the one
            that closes first. Past a solution's feasible moves, they are ``inf`` and -1.

        For one solution in place of a batch, both come without their first axis.
        """
        top, wanted = check_count("top", top, least=1) or 1, _kind_bits(kinds)
        array, leading = self._as_batch(batch)
        if _is_on_device(array):
            rows = (self._instance.n1, self._instance.n2)
            if wanted & SWAPS and max(rows) > _FEW_SITES:
                rows = self._cuda().most_open(array)
            totals, sites = self._cuda().best_moves(array, self._listing(wanted, rows, top), top)
        else:
            totals, sites = self._best_on_host(array, wanted, top)
        return totals.reshape(*leading, top), sites.reshape(*leading, top, 2)

    def _best_on_host(self, array: Any, kinds: int, top: int) -> BestMoves:
        check_fits(48 * len(array) * top, "listing the best moves")
        listing = self._listing(kinds, self._most_open(array), top)
        if 0 < len(array) <= self._most_rows(listing):
            return self._backend.best_moves(_as_states(array, 0), listing, top)
        best = BestMoves(np.empty((len(array), top)), np.empty((len(array), top, 2), np.int64))
        for some, bits in self._chunks(
            array, with_leading_rows(self._data, listing, top) or listing
        ):
            own = self._listing(kinds, self._most_open(bits), top)
            best.totals[some], best.sites[some] = self._backend.best_moves(bits, own, top)
        return best

    def _is_ready(self, batch: Any) -> bool:
        """Whether a backend can take it as it is. A small call has no time for more checks."""
        return bool(
            type(batch) is np.ndarray
            and batch.dtype is _BOOL
            and batch.shape[1:] == (self._width,)
            and 0 < len(batch) <= self._chunk_rows
            and batch.flags.c_contiguous
        )

    def _list(self, solution: Any, kind: int, shape: tuple[int, ...]) -> Any:
        (array, leading), listing = self._as_batch(solution), self._listing(kind, (0, 0))
        if _is_on_device(array):
            return self._cuda().list_moves(array, listing).reshape(*leading, *shape)
        check_fits(
            8 * len(array) * listing.size, f"listing the neighbours of {len(array):,} solutions"
        )
        totals = np.empty((len(array), listing.size))
        for some, bits in self._chunks(array, listing):
            if len(bits) == len(array):
                totals = self._backend.list_moves(bits, listing)
            else:
                totals[some] = self._backend.list_moves(bits, listing)
        return totals.reshape(*leading, *shape)

    def _as_batch(self, solutions: Any) -> tuple[Any, tuple[int, ...]]:
        """Also the axis that the caller's array has before its sites, if any."""
        if self._is_ready(solutions):
            return solutions, solutions.shape[:1]
        if _is_on_device(solutions):
            array = self._cuda().adopt(solutions)
        else:
            array = as_array(solutions, "the solution", (1, 2), self._width)
            if array.ndim == 1:
                array = as_solution(self._instance, array)
        return (array if len(array.shape) == 2 else array[None]), tuple(array.shape[:-1])

    def _most_rows(self, listing: Listing) -> int:
        most = min(_SCAN_ROWS, _SCAN_BYTES // (8 * max(listing.size, self._width)))
        if self._backend.name == "cuda":
            return most
        return min(most, max(_FEWEST_ROWS, _SCANNED_USERS // self._instance.m))

    def _chunks(self, array: Any, listing: Listing) -> Iterator[tuple[slice, Bits]]:
        most = self._most_rows(listing)
        for some in even_slices(len(array), most):
            yield some, _as_states(array[some], some.start)
            if len(array) > most:
                report_task(SCANNING, some.stop / len(array))

    def _most_open(self, batch: Any) -> tuple[int, int]:
        counts = np.add.reduceat(batch != 0, [0, self._instance.n1], axis=1, dtype=np.int32)
        first, second = np.maximum.reduce(counts, axis=0, initial=0).tolist()
        return first, second

    def _listing(self, kinds: int, rows: tuple[int, int], top: int = 0) -> Listing:
        """With ``top``, only so many of its best moves are wanted."""
        rows = rows if kinds & SWAPS else (0, 0)
        listing = Listing(Layout(self._instance.n1, self._instance.n2, *rows), kinds)
        few = with_leading_rows(self._data, listing, top) if top else None
        check_fits(64 * (few or listing).size, "listing a solution's neighbours")
        return listing

    def _cuda(self) -> CudaBackend:
        from tuflp_gpu.evaluation.backends.cuda.backend import CudaBackend

        backend = self._backend
        if isinstance(backend, AutoBackend):
            backend.wait_for_cuda()
            backend = backend.current
        if not isinstance(backend, CudaBackend):
            raise InputError(
                f"the batch is on a GPU, but this evaluator runs on backend {backend.name}; "
                'copy the batch to the host, or use backend="cuda"'
            )
        return backend


def _kind_bits(kinds: Iterable[str]) -> int:
    names = [kinds] if isinstance(kinds, str) or not isinstance(kinds, Iterable) else list(kinds)
    if not names:
        raise InputError(f"kinds is empty; expected some of {', '.join(MOVE_KINDS)}")
    return sum({MOVE_KINDS[check_choice("a kind", name, tuple(MOVE_KINDS))] for name in names})
