"""Each kind of kernel bug is planted in turn, to show that the conformance check would catch it."""

import os
import subprocess
import sys

import numpy as np
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.conftest import ROOT
from tests.emulator import kernels
from tests.emulator.kernels import KernelFault
from tests.evaluation.backends.test_conformance import all_answers, make_backend, relaxed
from tuflp_gpu.evaluation.backends.cuda import evaluator


def check_all_kernels():
    for legs in (False, True):
        instance = oracle.random_instance(0, 40, 70, 6, legs)
        gpu, reference = make_backend(instance, "cuda", 40), make_backend(instance, "numpy")
        batch = oracle.random_batch(1, 40, instance)
        assert gpu.evaluate(batch).tolist() == reference.evaluate(batch).tolist()
        assert all_answers(gpu, instance, 2, 5) == all_answers(reference, instance, 2, 5)
        assert relaxed(gpu, instance, 0) == relaxed(reference, instance, 0)
        instance = oracle.local_instance(0, 40, 70, 2, legs)
        gpu, reference = (make_backend(instance, name) for name in ("cuda", "numpy"))
        assert all_answers(gpu, instance, 3, 3) == all_answers(reference, instance, 3, 3)
        gpu, reference = (tg.Evaluator(instance, name) for name in ("cuda", "numpy"))
        batch = oracle.random_batch(1, 33 if legs else 2, instance)
        np.testing.assert_equal(gpu.best_moves(batch, 3), reference.best_moves(batch, 3))


def planting(right, wrong):
    def edit(source):
        edit.planted |= right in source
        return source.replace(right, wrong)

    edit.planted = False
    return edit


@pytest.mark.parametrize(("block", "seed"), [(32, 0), (64, 1000), (96, 2000), (128, 3000)])
def test_any_block_size_and_order_of_threads_passes(emulate, block, seed):
    machine = emulate(block=block, seed=seed)
    check_all_kernels()
    assert block in {size for _, _, size, _ in machine.events("launch")}


FAULTS = {
    "off by one": (
        "for (int first = 0; first < data.prefix;",
        "for (int first = 1; first < data.prefix;",
    ),
    "no barrier after staging": ("source[site];\n        __syncthreads();", "source[site];"),
    "no barrier after listing": ("    __syncthreads();\n    for (int a =", "    for (int a ="),
    "no barrier before choosing": (
        "    __syncthreads();\n\n    Choices choices",
        "Choices choices",
    ),
    "no barrier before merging": ("choices;\n    __syncthreads();", "choices;"),
    "no barrier in the sort": ("                }\n                __syncthreads();", "}"),
    "plain add to a table": ("atomicAdd(slots + slot, (u64)amount)", "slots[slot] += amount"),
    "plain add to the count": ("atomicAdd(list.count, 1)", "(*list.count)++"),
    "corrections left behind": ("atomicExch(row + site, 0ULL)", "atomicAdd(row + site, 0ULL)"),
    "no barrier among closers": ("paid);\n    __syncthreads();", "paid);"),
    "no barrier after a block's sum": (
        "of_warp[warp];\n        __syncthreads();",
        "of_warp[warp];",
    ),
    "table not cleared": ("    zero(0, layout", "    zero(1, layout"),
}
STRICT_FAULTS = {
    "outside the kernel's arrays": (
        "site < n1 + n2; site += blockDim.x",
        "site <= n1 + n2; site += blockDim.x",
    ),
    "barrier was not reached": (
        "    __syncthreads();\n    for (int a =",
        "    if (threadIdx.x) __syncthreads();\n    for (int a =",
    ),
    "race between two blocks": ("own = blockIdx.y * threads + thread", "own = thread"),
    "intrinsic was not reached": ("threadIdx.x < kWarp; ++level", "threadIdx.x < 31; ++level"),
}
READ_PAST_END = ("total += fixed[site];", "total += fixed[site] + 0 * fixed[site + 1];")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(emulate, fault):
    machine = emulate(edit=planting(*FAULTS[fault]), mode="traced")
    with pytest.raises((AssertionError, KernelFault)) as caught:
        check_all_kernels()
    assert machine.edit.planted
    assert "error:" not in str(caught.value)  # it compiled


@pytest.mark.parametrize("message", STRICT_FAULTS)
def test_the_emulator_names_undefined_behaviour(emulate, message):
    emulate(edit=planting(*STRICT_FAULTS[message]), mode="traced")
    with pytest.raises(KernelFault, match=message):
        check_all_kernels()


def test_a_python_int_for_a_32_bit_argument_is_caught(emulate, monkeypatch):
    emulate()
    careless = type("Careless", (), {**vars(np), "int32": int})
    monkeypatch.setattr(evaluator, "np", careless)
    with pytest.raises(KernelFault, match="is int32, and got <class 'int'>"):
        check_all_kernels()


@pytest.mark.skipif("TUFLP_PLANT_OVERREAD" not in os.environ, reason="run by the test below")
def test_overread_for_the_sanitizer(emulate):
    emulate(edit=planting(*READ_PAST_END))
    check_all_kernels()


def run_sanitized(*arguments, **environment):
    if not kernels.COMPILER:
        pytest.skip("the emulator needs g++ on Linux")
    libraries = [
        subprocess.check_output([kernels.COMPILER, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not os.path.isabs(libraries[0]):  # noqa: PTH117
        pytest.skip("g++ has no AddressSanitizer here")
    environment |= {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0",
        "TUFLP_EMULATOR_MODE": "sanitized",
    }
    command = [sys.executable, "-m", "pytest", "-qxs", "-p", "no:cacheprovider", *arguments]
    return subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )


@pytest.mark.slow
def test_the_kernels_are_clean_under_address_and_undefined_behaviour_sanitizers():
    slow = "last_bit or scans_agree or any_kinds or whole_search or device_arrays or whole_proof"
    selection = f"emulated and not ({slow}) or any_block_size or outgrow"
    done = run_sanitized("tests/evaluation", "tests/solving/bounds", "-k", selection)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


@pytest.mark.slow
def test_the_address_sanitizer_sees_a_read_of_one_element_too_many():
    done = run_sanitized(__file__, "-k", "overread_for", TUFLP_PLANT_OVERREAD="1")
    assert done.returncode != 0
    assert "heap-buffer-overflow" in done.stderr
