"""Compilation runs side by side, shows progress, and is off the solve's clock."""

import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest

import tuflp_gpu as tg
from tests.conftest import ROOT
from tests.oracle import random_instance
from tuflp_gpu.evaluation.backends.cuda import compiling
from tuflp_gpu.evaluation.backends.cuda.device import Device
from tuflp_gpu.support import clock
from tuflp_gpu.support.logging import COMPILING, watching_tasks


def test_modules_compile_side_by_side_with_progress(monkeypatch):
    monkeypatch.setattr(compiling, "usable_cores", lambda: 3)
    monkeypatch.setattr(compiling, "_SILENT_SECONDS", 0)
    reports, everyone = [], threading.Barrier(4, timeout=30)  # the modules and the first report

    def watch(task, done):
        if not reports:
            everyone.wait()
        reports.append((task, done))

    with watching_tasks(watch):
        compiling.compile_all(lambda module: everyone.wait(), "abc")
    assert (reports[0], reports[-1]) == ((COMPILING, 0), (COMPILING, 1))


def test_an_error_in_one_module_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        compiling.compile_all(lambda module: 1 / module, [1, 0, 2])


def test_a_thread_can_compile_after_the_main_thread_has_ended():
    program = """
import threading
def late():
    threading.main_thread().join()
    from tuflp_gpu.evaluation.backends.cuda.compiling import compile_all
    compile_all(print, ["compiled"])
threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("compiled\n", "")


def test_a_cache_that_cannot_be_made_is_named():
    pytest.importorskip("cupy")
    command = [sys.executable, "-m", "tuflp_gpu", "solve", ROOT / "examples" / "geometric.txt"]
    variables = os.environ | {"CUPY_CACHE_DIR": f"{__file__}/cache"}
    done = subprocess.run([*command, "--backend", "cuda"], env=variables, capture_output=True)
    assert done.returncode == 1 and b"set CUPY_CACHE_DIR" in done.stderr


def test_compiling_for_an_hour_leaves_the_time_limit_whole(emulate, monkeypatch):
    emulate()
    hours, compile_one = [], Device._compile_one
    late = SimpleNamespace(monotonic=lambda: time.monotonic() + 3600 * len(hours))

    def compile_slowly(gpu, module):
        time.sleep(0.02)
        hours.append(module)
        compile_one(gpu, module)

    monkeypatch.setattr(Device, "_compile_one", compile_slowly)
    monkeypatch.setattr(compiling, "_SILENT_SECONDS", 0)
    monkeypatch.setattr(clock, "_pauses", clock._Pauses())
    for module in (clock, compiling):
        monkeypatch.setattr(module, "time", late)
    instance = random_instance(0, 9, 4, 3, legs=True)
    result = tg.solve(instance, backend="cuda", time_limit=600, iterations=3, bound=False)
    assert len(hours) > 3 and result.iterations == 3 and result.seconds < 600
