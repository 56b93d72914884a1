"""Picks a backend; for ``auto``, hands over to a GPU when it is ready, and back if it fails."""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from tuflp_gpu.errors import BackendError
from tuflp_gpu.evaluation.backends.cpu.backend import CpuBackend, extension
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import (
    Assignments,
    Backend,
    BestMoves,
    Descent,
    Integers,
    Layout,
    Listing,
    Pricing,
    Proposals,
    Routes,
    Rules,
    States,
)
from tuflp_gpu.evaluation.backends.relaxation import Nodes, NodeValues, Relaxed, Steps
from tuflp_gpu.evaluation.backends.site_limits import SiteLimits
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.checks import check_choice, check_count
from tuflp_gpu.support.logging import log

if TYPE_CHECKING:
    from tuflp_gpu.evaluation.backends.cuda.backend import CudaBackend

BACKENDS = ("auto", "cuda", "cpu", "numpy")

# A run that keeps the CPU busy for less than this is over before CUDA could have started.
START_CUDA_AFTER_SECONDS = 0.3

_MOST_THREADS = 4096

T = TypeVar("T")


@cache
def warn_once(message: str) -> None:
    log.warning("%s", message)


def choose_backend(data: KernelData, name: str, threads: int | None, device: int | None) -> Backend:
    check_choice("backend", name, BACKENDS)
    threads = check_count("threads", threads, least=1, most=_MOST_THREADS)
    device = check_count("device", device, least=0)
    if name == "cuda":
        return cuda_backend(data, device or 0)
    if name == "cpu":
        return CpuBackend(data, threads)
    if name == "numpy":
        return _numpy_backend(data)
    return AutoBackend(data, threads, device)


def cuda_backend(data: KernelData, device: int) -> CudaBackend:
    from tuflp_gpu.evaluation.backends.cuda.backend import CudaBackend
    from tuflp_gpu.evaluation.backends.cuda.device import Device

    return CudaBackend(data, Device(device), cache(lambda: host_backend(data, None)))


def host_backend(data: KernelData, threads: int | None) -> Backend:
    return CpuBackend(data, threads) if compiled() else _numpy_backend(data)


def _numpy_backend(data: KernelData) -> Backend:
    from tuflp_gpu.evaluation.backends.numpy.backend import NumpyBackend

    return NumpyBackend(data)


def compiled() -> bool:
    """Whether the CPU extension was built, and loads."""
    try:
        extension()
    except BackendError:
        return False
    return True


class _CudaStart(threading.Thread):
    """Compiles, uploads and sorts. Not a daemon: one that is killed inside NVRTC can crash."""

    def __init__(self, data: KernelData, owner: object) -> None:
        super().__init__(name="CUDA start")
        self._data = data
        self._owner = weakref.ref(owner)
        self.outcome: CudaBackend | BackendError | None = None  # None without a GPU

    def run(self) -> None:
        from tuflp_gpu.evaluation.backends.cuda import device

        try:
            if device.has_driver():
                backend = cuda_backend(self._data, 0)
                backend.warm_up(self._is_still_wanted)
                self.outcome = backend
        except BackendError as error:
            self.outcome = error

    def _is_still_wanted(self) -> bool:
        return bool(self._owner()) and threading.main_thread().is_alive()


class AutoBackend:
    """Starts on the CPU, and hands over to CUDA if work remains when that is ready.

    Results are the same everywhere, so a call that fails on the device is simply made again.
    """

    def __init__(self, data: KernelData, threads: int | None, device: int | None) -> None:
        self._data = data
        self._threads = threads
        self._busy_seconds = 0.0
        self._start: _CudaStart | None = None
        self._decided = device is not None or not compiled()
        self._lock = threading.Lock()
        self._process = os.getpid()
        if not self._decided:
            self.current: Backend = CpuBackend(data, threads)
            return
        try:
            self.current = cuda_backend(data, device or 0)
        except BackendError as error:
            self._use_host(error)

    @property
    def name(self) -> str:
        return self.current.name

    @property
    def full_batch(self) -> int:
        return self.current.full_batch

    def wait_for_cuda(self) -> None:
        self._hand_over(wait=True)

    def _hand_over(self, wait: bool) -> None:
        """Starts CUDA in the background once that is due, and changes to it when it is ready."""
        with self._lock:
            if self._decided:
                return
            if self._start is None:
                if not wait and self._busy_seconds < START_CUDA_AFTER_SECONDS:
                    return
                self._start = _CudaStart(self._data, self)
                self._start.start()
            if wait:
                self._start.join()
            if not self._start.is_alive():
                self._decide(self._start.outcome)

    def _decide(self, outcome: CudaBackend | BackendError | None) -> None:
        self._start = None
        self._decided = True
        if isinstance(outcome, BackendError):
            self._use_host(outcome)
        elif outcome:
            self.current = outcome

    def _use_host(self, error: BackendError) -> None:
        if not compiled():
            self.current = _numpy_backend(self._data)
            why = f"the cpu backend was not built (see `tuflp-gpu doctor`), and {error}"
            warn_once(f"Using backend numpy, which is slow: {why}")
            return
        if not isinstance(getattr(self, "current", None), CpuBackend):
            self.current = CpuBackend(self._data, self._threads)
        warn_once(f"Using backend cpu: {error}")

    def _stay_on_host(self) -> None:
        """In a forked process, which cannot use CUDA if its parent has."""
        self._process = os.getpid()
        self._decided = True
        self._lock = threading.Lock()
        if self.name == "cuda":
            self._inherited = self.current  # freeing it would call CUDA too
            self.current = host_backend(self._data, self._threads)

    def _attempt(self, call: Callable[[], T]) -> T:
        """Makes a call on the current backend, and again on the host if a GPU fails in it."""
        if self._process != os.getpid():
            self._stay_on_host()
        if not self._decided and self._busy_seconds >= START_CUDA_AFTER_SECONDS:
            self._hand_over(wait=False)
        began = time.monotonic()
        try:
            return call()
        except BackendError as error:
            if self.name != "cuda":
                raise
            self._use_host(error)
        finally:
            self._busy_seconds += time.monotonic() - began
        return call()

    def evaluate(self, batch: Bits) -> Floats:
        return self._attempt(lambda: self.current.evaluate(batch))

    def list_moves(self, batch: Bits, listing: Listing) -> Floats:
        return self._attempt(lambda: self.current.list_moves(batch, listing))

    def best_moves(self, batch: Bits, listing: Listing, top: int) -> BestMoves:
        return self._attempt(lambda: self.current.best_moves(batch, listing, top))

    def scan(self, batch: Bits, pricing: Pricing, layout: Layout, pairs: bool) -> Integers:
        return self._attempt(lambda: self.current.scan(batch, pricing, layout, pairs))

    def choose(self, states: States, orders: Integers, rules: Rules) -> Integers:
        return self._attempt(lambda: self.current.choose(states, orders, rules))

    def propose(self, states: States, draws: Integers, rules: Rules) -> Proposals:
        return self._attempt(lambda: self.current.propose(states, draws, rules))

    def assign(self, states: States, pricing: Pricing) -> Assignments:
        return self._attempt(lambda: self.current.assign(states, pricing))

    def routes(self, batch: Bits) -> Routes:
        return self._attempt(lambda: self.current.routes(batch))

    def violations(self, batch: Bits, limits: SiteLimits) -> Integers:
        return self._attempt(lambda: self.current.violations(batch, limits))

    def descend(
        self, batch: Bits, chosen: Bits, descent: Descent, after_step: Callable[[int], None]
    ) -> Bits:
        return self._attempt(lambda: self.current.descend(batch, chosen, descent, after_step))

    def relax(self, nodes: Nodes, steps: Steps, report: bool) -> Relaxed:
        return self._attempt(lambda: self.current.relax(nodes, steps, report))

    def node_values(self, values: NodeValues) -> Floats:
        return self.current.node_values(values)
