"""Prints the times of whole solves on the card, on the CPU, and on backend auto."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tuflp_gpu as tg
from bench.card.instances import IS_SMALL, instances, is_large
from bench.card.processes import print_row
from bench.measure import Row

_BACKENDS = ("cpu", "cuda", "auto")
_BASE_METHOD = {"method": "descent", "neighbourhood": "paired", "kernel": "sorted-routes"}


def _runs(instance: tg.Instance) -> dict[str, dict[str, Any]]:
    if IS_SMALL:
        return {
            "2 steps": {"iterations": 2, "walkers": 2, "bound": False},
            "base method, 2 steps": _BASE_METHOD | {"iterations": 2, "bound": False},
            "to a gap of 1 %": {"gap": 0.01, "walkers": 2},
        }
    if is_large(instance):
        return {"50 steps": {"iterations": 50, "bound": False}, "3 s": {"time_limit": 3}}
    return {
        "base method, 50 steps": _BASE_METHOD | {"iterations": 50, "bound": False},
        **({"2 s": {"time_limit": 2}} if instance.cost2 is None else {"no flags": {}}),
    }


def _row(run: str, seconds: dict[str, float], answers: list[dict], is_timed: bool = False) -> Row:
    """The answers are in the order of the backends."""
    cpu, cuda, _ = answers
    if cuda["backend"] != "cuda":
        raise SystemExit(f"{run} did not run on the card.")
    if not is_timed and any(own["objective"] != cpu["objective"] for own in answers):
        raise SystemExit(f"The backends' answers differ at {run}.")
    return {
        "run": run,
        **seconds,
        "cuda, x cpu": None if is_timed else seconds["cpu"] / seconds["cuda"],
        "auto, x cpu": None if is_timed else seconds["cpu"] / seconds["auto"],
        "cuda's cost, % over cpu's": 100 * (cuda["objective"] / cpu["objective"] - 1),
        "% gap, cpu": cpu["gap"] and 100 * cpu["gap"],
        "% gap, cuda": cuda["gap"] and 100 * cuda["gap"],
    }


def _in_process(instance: tg.Instance) -> Iterator[Row]:
    for run, options in _runs(instance).items():
        results = {name: tg.solve(instance, backend=name, **options) for name in _BACKENDS}
        seconds = {name: result.seconds for name, result in results.items()}
        keys = ("backend", "objective", "gap")
        answers = [{key: getattr(result, key) for key in keys} for result in results.values()]
        yield _row(run, seconds, answers, "time_limit" in options)


def _whole_processes(instance: tg.Instance) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        tg.write(instance, path := Path(folder, "instance.npz"))
        command = [sys.executable, "-m", "tuflp_gpu", "solve", path, "--json"]
        command += ["--iterations", "2", "--walkers", "2"] * IS_SMALL
        for run in ("cold", "warm"):
            seconds, answers = {}, []
            for name in _BACKENDS:
                variables = os.environ | {"CUPY_CACHE_DIR": str(Path(folder, name))}
                began = time.perf_counter()
                printed = subprocess.check_output([*command, "--backend", name], env=variables)
                seconds[name] = time.perf_counter() - began
                answers.append(json.loads(printed))
            yield _row(run, seconds, answers)


def _rows() -> Iterator[Row]:
    # First, as a card may allow only one process, and this one will keep its context.
    name, instance = next(instances())
    yield from ({"instance": name} | row for row in _whole_processes(instance))
    for name, instance in instances():
        # Loads the kernels, which is timed in the whole processes.
        tg.solve(instance, backend="cuda", iterations=1, bound=False, walkers=1)
        yield from ({"instance": name} | row for row in _in_process(instance))


if __name__ == "__main__":
    for row in _rows():
        print_row(row)
