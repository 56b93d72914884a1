"""Picks a backend, and for ``auto``, moves to the host when the device gives out."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from tuflp_gpu.errors import BackendError
from tuflp_gpu.evaluation.backends.cpu.backend import CpuBackend, extension
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import (
    Assignments,
    Backend,
    Integers,
    Layout,
    Pricing,
    Proposals,
    Rules,
    States,
)
from tuflp_gpu.instance import Floats
from tuflp_gpu.model.costs import user_costs
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.checks import check_choice, check_count
from tuflp_gpu.support.logging import log

if TYPE_CHECKING:
    from tuflp_gpu.evaluation.backends.cuda.backend import CudaBackend

BACKENDS = ("auto", "cuda", "cpu", "numpy")

# Below this many stored costs, the CPU ends a default search in about the second that CUDA
# is thought to take to start. An estimate: no GPU has been timed.
SMALL_INSTANCE = 250_000

T = TypeVar("T")


@cache
def say_once(message: str, warn: bool) -> None:
    (log.warning if warn else log.info)("%s", message)


def choose_backend(data: KernelData, name: str, threads: int | None, device: int | None) -> Backend:
    check_choice("backend", name, BACKENDS)
    threads = check_count("threads", threads, least=1, most=4096)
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

    return CudaBackend(data, Device(device))


def _numpy_backend(data: KernelData) -> Backend:
    from tuflp_gpu.evaluation.backends.numpy.backend import NumpyBackend

    return NumpyBackend(data)


def compiled() -> bool:
    try:
        extension()
    except BackendError:
        return False
    return True


class AutoBackend:
    """CUDA if it runs and is worth starting, else the fastest backend on the host.

    Results are the same everywhere, so a call that fails on the device is simply made again.
    """

    def __init__(self, data: KernelData, threads: int | None, device: int | None) -> None:
        self._data, self._threads, self._device = data, threads, device or 0
        self._tried_cuda = False
        small = user_costs(data.instance).size < SMALL_INSTANCE
        if small and device is None and compiled():
            self.current: Backend = CpuBackend(data, threads)
            say_once("Using backend cpu: the instance is too small to repay starting CUDA.", False)
        else:
            self.try_cuda()

    @property
    def name(self) -> str:
        return self.current.name

    def try_cuda(self) -> None:
        if self._tried_cuda:
            return
        self._tried_cuda = True
        try:
            self.current = cuda_backend(self._data, self._device)
        except BackendError as error:
            self._use_host(error)

    def _use_host(self, error: BackendError) -> None:
        if not compiled():
            self.current = _numpy_backend(self._data)
            why = f"the cpu backend was not built (see `tuflp-gpu doctor`), and {error}"
            say_once(f"Using backend numpy, which is slow: {why}", True)
            return
        if not isinstance(getattr(self, "current", None), CpuBackend):
            self.current = CpuBackend(self._data, self._threads)
        say_once(f"Using backend cpu: {error}", True)

    def _attempt(self, call: Callable[[], T]) -> T:
        try:
            return call()
        except BackendError as error:
            if self.name != "cuda":
                raise
            self._use_host(error)
        return call()

    def evaluate(self, batch: Bits) -> Floats:
        return self._attempt(lambda: self.current.evaluate(batch))

    def scan(self, batch: Bits, pricing: Pricing, layout: Layout, pairs: bool) -> Integers:
        return self._attempt(lambda: self.current.scan(batch, pricing, layout, pairs))

    def choose(self, states: States, orders: Integers, rules: Rules) -> Integers:
        return self._attempt(lambda: self.current.choose(states, orders, rules))

    def propose(self, states: States, draws: Integers, rules: Rules) -> Proposals:
        return self._attempt(lambda: self.current.propose(states, draws, rules))

    def assign(self, states: States, pricing: Pricing) -> Assignments:
        return self._attempt(lambda: self.current.assign(states, pricing))
