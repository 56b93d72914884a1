"""Clocks and memory gauges."""

from __future__ import annotations

import json
import math
import re
import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

Row = dict[str, Any]


def cell(value: object) -> str:
    """A value of a row, as a table shows it."""
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if math.isinf(value):
        return "not reached"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def wall_seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def event_seconds(call: Callable[[], object]) -> float:
    """Between two CUDA events, so that the device's queue is part of the time."""
    import cupy

    began, ended = cupy.cuda.Event(), cupy.cuda.Event()
    began.record()
    call()
    ended.record()
    ended.synchronize()
    return float(cupy.cuda.get_elapsed_time(began, ended)) / 1000


def median_seconds(timers: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Takes turns, so that a noisy spell hits all alike. Slow timers get fewer turns.

    Not the least time: on shared cores, one thread meets a quiet moment far more often than two.
    """
    times: dict[str, list[float]] = {name: [] for name in timers}
    for turn in range(rounds):
        for name, timer in timers.items():
            if turn < 3 or sum(times[name]) < 3:
                times[name].append(timer())
    return {name: median(own) for name, own in times.items()}


class Finished(NamedTuple):
    output: Any
    seconds: float
    peak_bytes: int


# A child inherits its parent's peak memory in the accounts, so a small go-between starts it.
_GO_BETWEEN = """
import os, subprocess, sys, time
began = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - began, usage.ru_maxrss * 1024)
sys.exit(status != 0)
"""

_IS_JSON = re.compile(r"\{.*\}|\d+")  # HiGHS may print other lines


def run_python(*arguments: object) -> Finished:
    """A whole process that prints one line of JSON."""
    command = [sys.executable, "-c", _GO_BETWEEN, sys.executable, "-P", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    *printed, accounts = done.stdout.splitlines()
    (output,) = filter(_IS_JSON.fullmatch, printed)
    seconds, peak = accounts.split()
    return Finished(json.loads(output), float(seconds), int(peak))
