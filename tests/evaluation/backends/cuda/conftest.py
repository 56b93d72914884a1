import gc

import pytest

from tests.conftest import CUDA_VARIANTS
from tuflp_gpu.evaluation.backends.cuda import device


class Card:
    """The emulated or the real GPU, with its limits narrowed. It notes every launch."""

    def __init__(self, monkeypatch, emulate):
        self.launches = []  # (kernel, grid, shared bytes)
        self._monkeypatch, self._emulate = monkeypatch, emulate
        self._properties = {}
        self.machine = emulate() if emulate else None
        prepare, read_properties = device.Device.prepare, device.Device._read_properties

        def prepare_and_note(gpu, kernel, grid, arguments, shared=0, block=None):
            launch = prepare(gpu, kernel, grid, arguments, shared, block)
            return lambda: (self.launches.append((kernel.split(".")[1], grid, shared)), launch())

        def read_and_narrow(gpu):
            read_properties(gpu)
            vars(gpu).update(self._properties)

        monkeypatch.setattr(device.Device, "prepare", prepare_and_note)
        monkeypatch.setattr(device.Device, "_read_properties", read_and_narrow)

    def count(self, kernel):
        return [name for name, *_ in self.launches].count(kernel)

    def narrow(self, **properties):
        """Attributes of every `Device` that is made from now on."""
        self._properties |= properties

    def limit_memory(self, size):
        """Allocations fail beyond so many bytes more."""
        if self._emulate:
            self.machine = self._emulate(memory=size)
            return
        gc.collect()
        pool = device.load_cupy().get_default_memory_pool()
        pool.free_all_blocks()
        pool.set_limit(size=pool.total_bytes() + size)

    def add_watchdog(self, reads):
        """A launch may then make so many reads in all."""
        self.narrow(watchdog=True, multiprocessors=1)
        self._monkeypatch.setattr(device, "READS_PER_LAUNCH", reads)


@pytest.fixture(params=CUDA_VARIANTS)
def card(request, monkeypatch):
    is_real = request.param == "cuda-device"
    yield Card(monkeypatch, None if is_real else request.getfixturevalue("emulate"))
    if is_real:
        device.load_cupy().get_default_memory_pool().set_limit(size=0)
