"""Builds the CPU extension with CMake alone, for a checkout that is not installed."""

from __future__ import annotations

import importlib.util
import sys
import time

from bench.card.processes import CHECKOUT, FAILED, PASSED, Context, Outcome
from tuflp_gpu.evaluation.backends.choice import compiled
from tuflp_gpu.support.threads import usable_cores


def build_if_missing(context: Context, seconds: float) -> Outcome:
    if compiled():
        return Outcome(PASSED, "already installed")
    if not importlib.util.find_spec("nanobind"):
        return Outcome(FAILED, "it is not built, and nanobind is missing: pip install nanobind")
    import nanobind

    deadline, folder = time.monotonic() + seconds, context.extension_folder
    cmake = [sys.executable, "-m", "cmake"] if importlib.util.find_spec("cmake") else ["cmake"]
    settings = {
        "CMAKE_BUILD_TYPE": "Release",
        "Python_EXECUTABLE": sys.executable,
        "nanobind_DIR": nanobind.cmake_dir(),
    }
    steps = {
        "configure.log": [
            "-S",
            CHECKOUT,
            "-B",
            folder,
            *(f"-D{name}={own}" for name, own in settings.items()),
        ],
        "build.log": ["--build", folder, "--parallel", usable_cores()],
    }
    for log, step in steps.items():
        ended = context.run([*cmake, *step], context.folder / log, deadline - time.monotonic())
        if ended.status != 0:
            return ended.outcome()
    return Outcome(PASSED, "built for this run")
