"""Users whose entries lie past 2 ** 31 elements, in arrays that are reserved but barely touched."""

import mmap

import numpy as np
import pytest

from tests import oracle
from tests.emulator.standin import ndarray
from tests.evaluation.backends.test_conformance import random_step, shapes
from tuflp_gpu.evaluation.backends.choice import choose_backend, cuda_backend
from tuflp_gpu.evaluation.backends.cuda.device import Device
from tuflp_gpu.evaluation.backends.kernel_data import KernelData

# 32 times a whole number, so that tiles of users begin where they did.
SHIFT = 2**27
MAP_NORESERVE = 0x4000


def shifted(machine, array, skipped):
    """A copy of a device array, after ``skipped`` elements that cost no memory."""
    data = array._data
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_NORESERVE
    try:
        reserved = mmap.mmap(-1, (skipped + len(data)) * data.itemsize, flags)
    except OSError:
        pytest.skip("this system does not reserve address space without memory")
    longer = np.frombuffer(reserved, data.dtype)
    longer[skipped:] = data
    return ndarray(machine, longer, 0, array._allocation)


@shapes
@pytest.mark.parametrize("prefix", [0, 34])
def test_offsets_past_32_bits(emulate, monkeypatch, legs, prefix):
    machine = emulate(mode="traced")
    instance = oracle.random_instance(0, 20, 36, 2, legs)
    launch, far, touched = Device.launch, {}, set()

    def launch_far_away(device, kernel, grid, arguments, **options):
        arguments = list(arguments)
        if kernel.endswith(("_dense", "_legs", "sort_prefixes")):
            touched.add(kernel.split(".")[0])
            length = int(arguments[6])
            sizes = {3: 36 if legs else 72, 4: 1, 5: 1, 7: length, 8: length}
            if kernel.startswith("sort"):
                sizes |= {22: length, 23: length}
            for index, size in sizes.items():
                array = arguments[index]
                if id(array) not in far:
                    far[id(array)] = (array, shifted(machine, array, SHIFT * size))
                arguments[index] = far[id(array)][1]
            for index in (20,) if kernel.startswith("sort") else (23, 24):
                arguments[index] += np.int32(SHIFT)
            if kernel.startswith("evaluate"):
                sums = arguments[26]
                arguments[26] = shifted(machine, sums, SHIFT // 32 * int(arguments[18]))
                launch(device, kernel, grid, tuple(arguments), **options)
                sums._data[:] = arguments[26]._data[-len(sums) :]
                return
        launch(device, kernel, grid, tuple(arguments), **options)

    monkeypatch.setattr(Device, "launch", launch_far_away)
    gpu = cuda_backend(KernelData(instance, prefix), 0)
    reference = choose_backend(KernelData(instance), "numpy", None, None)
    batch = oracle.random_batch(1, 33, instance)
    assert gpu.evaluate(batch).tolist() == reference.evaluate(batch).tolist()
    step = random_step(instance, 2, 3)
    assert gpu.choose(*step).tolist() == reference.choose(*step).tolist()
    assert touched == {"evaluate", "scan", *["sort"] * bool(prefix)}
