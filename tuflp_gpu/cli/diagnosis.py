"""Finds out what works on this machine, and why the rest does not."""

from __future__ import annotations

import itertools
import platform
import time
from dataclasses import dataclass
from importlib import metadata

import numpy as np

from tuflp_gpu import __version__
from tuflp_gpu.errors import BackendError
from tuflp_gpu.evaluation.backends.cpu.backend import instruction_set
from tuflp_gpu.evaluation.backends.cuda import device as gpu
from tuflp_gpu.evaluation.evaluator import Evaluator
from tuflp_gpu.model.generation import FAMILIES, generate
from tuflp_gpu.solving.solve import solve
from tuflp_gpu.support.memory import format_size
from tuflp_gpu.support.threads import usable_cores

_CUPY_BUILDS = ("cupy-cuda13x", "cupy-cuda12x", "cupy")
_PACKAGES = ("numpy", "rich", "highspy", "polars", "matplotlib", "distributed", *_CUPY_BUILDS)
CHECK_SIZE = (200, 24, 8)  # users, level 1 and level 2
CHECK_ROWS = 1024  # solutions in a batch


@dataclass(frozen=True)
class Check:
    backend: str
    state: str  # "ok", "unavailable" or "wrong"
    detail: str
    evaluations_per_second: float | None = None


def versions() -> dict[str, str]:
    found = {"tuflp-gpu": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def hardware() -> dict[str, str]:
    facts = {"processor": f"{platform.machine()}, {usable_cores()} cores"}
    try:
        facts["instruction set"] = instruction_set()
    except BackendError:
        facts["instruction set"] = "unknown without the cpu backend"
    installed = versions()
    builds = [name for name in _CUPY_BUILDS if name in installed]
    if len(builds) > 1:
        facts["conflict"] = f"CuPy twice; run: pip uninstall {' '.join(builds)}, and install one"
    return facts | _gpu_facts()


def _gpu_facts() -> dict[str, str]:
    facts = {"NVIDIA driver": "unknown without CuPy"}
    try:
        driver = gpu.load_cupy().cuda.runtime.driverGetVersion()
        major, minor = driver // 1000, driver % 1000 // 10
        facts["NVIDIA driver"] = f"for CUDA {major}.{minor}" if driver else "none"
        if mismatch := gpu.compiler_mismatch():
            facts["NVRTC"] = mismatch
        for number in range(gpu.count_devices()):
            facts[f"GPU {number}"] = _describe_gpu(number)
    except RuntimeError:  # the check of backend cuda gives the cause
        facts["GPUs"] = "none usable"
    return facts


def _describe_gpu(number: int) -> str:
    try:
        device = gpu.Device(number)
    except BackendError as error:
        return str(error)
    return (
        f"{device.name}, compute capability {device.capability}, "
        f"{device.multiprocessors} multiprocessors, {format_size(device.total_bytes)}"
    )


def _answers(backend: str, device: int | None) -> tuple[list[object], float]:
    """What every kernel gives on small instances, and the best rate of evaluations."""
    answers: list[object] = []
    rate = 0.0
    for family in FAMILIES:
        instance = generate(family, *CHECK_SIZE)
        batch = np.random.default_rng(0).random((CHECK_ROWS, instance.n1 + instance.n2)) < 0.4
        evaluator = Evaluator(instance, backend, device=device)
        answers += [evaluator.evaluate(batch).tolist(), evaluator.scan(batch[:2]).tolist()]
        answers += [part.tolist() for part in evaluator.best_moves(batch[:2], top=3)]
        began = time.perf_counter()
        evaluator.evaluate(batch)
        rate = max(rate, len(batch) / (time.perf_counter() - began))
        result = solve(
            instance, backend=backend, device=device, iterations=3, walkers=4, bound=False
        )
        answers += [result.objective, result.stop_reason]
    return answers + _annealing_answers(backend, device), rate


def _annealing_answers(backend: str, device: int | None) -> list[object]:
    """On enough sites for annealing. The callback ends it after a few calls of the bound."""
    calls = itertools.count()
    result = solve(
        generate("geometric", 20, 120, 2),
        backend=backend,
        device=device,
        iterations=3,
        walkers=2,
        callback=lambda now: now.iterations == 3 and next(calls) == 3,
    )
    return [result.objective, result.lower_bound]


def check_backends(device: int | None = None) -> list[Check]:
    """Holds each backend's answers against NumPy's."""
    expected, rate = _answers("numpy", None)
    checks = [Check("numpy", "ok", "the reference", rate)]
    for backend in ("cpu", "cuda"):
        try:
            answers, rate = _answers(backend, device)
        except BackendError as error:
            checks.append(Check(backend, "unavailable", str(error)))
            continue
        if answers == expected:
            checks.append(Check(backend, "ok", "agrees with numpy", rate))
        else:
            checks.append(Check(backend, "wrong", "differs from numpy; choose another --backend"))
    return checks
