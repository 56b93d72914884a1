"""Prints the times of an Evaluator's calls on the card, on the CPU, and by the plain kernels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import tuflp_gpu as tg
from bench.batches import batches_around
from bench.card.instances import IS_SMALL, instances, is_large
from bench.card.processes import print_row
from bench.measure import Row, median_seconds, wall_seconds
from bench.plain_cuda import PlainCuda
from tuflp_gpu.evaluation.backends.cpu.backend import instruction_set
from tuflp_gpu.evaluation.backends.cuda.device import load_cupy

# A call, its kind of batch, and its rows: at full size, on a large instance, and with --small.
_CALLS = (
    ("evaluate", "paired", 16_384, 4096, 64),
    ("evaluate", "starts", 16_384, 4096, 64),
    ("evaluate", "mutants", 100, 100, 0),
    ("evaluate", "mutants", 1, 1, 1),
    ("scan", "mutants", 256, 32, 2),
    ("scan", "starts", 256, 32, 0),
    ("best_moves", "mutants", 256, 32, 2),
    ("best_moves", "starts", 256, 32, 0),
    ("descend", "mutants", 256, 8, 1),
    ("descend", "starts", 64, 0, 0),
)
_COLUMNS = ("cpu routes", "cpu", "cuda", "cuda device", "cuda routes", "plain")
_TIMED_SECONDS = 0.4  # about so long for a row of the table


class _Contenders:
    def __init__(self, instance: tg.Instance) -> None:
        self._cpu, self._cuda = (tg.Evaluator(instance, name) for name in ("cpu", "cuda"))
        self._has_routes = not is_large(instance)
        if self._has_routes:
            self._cpu_routes, self._cuda_routes = (
                tg.Evaluator(instance, name, kernel="sorted-routes") for name in ("cpu", "cuda")
            )
            self._plain = PlainCuda(instance)

    def calls(self, method: str, batch: np.ndarray) -> dict[str, Callable[[], Any]]:
        cupy = load_cupy()
        on_device = cupy.asarray(batch)
        calls = {
            "cpu": partial(getattr(self._cpu, method), batch),
            "cuda": partial(getattr(self._cuda, method), batch),
            "cuda device": partial(getattr(self._cuda, method), on_device),
        }
        if method == "evaluate" and self._has_routes:
            transposed = cupy.asarray(np.ascontiguousarray(batch.T))
            calls["cpu routes"] = partial(self._cpu_routes.evaluate, batch)
            calls["cuda routes"] = partial(self._cuda_routes.evaluate, on_device)
            calls["plain by user"] = partial(self._plain.by_user, on_device)
            calls["plain by solution"] = partial(self._plain.by_solution, on_device, transposed)
        return calls


def _on_host(answer: Any) -> list[np.ndarray]:
    parts = answer if isinstance(answer, tuple) else (answer,)
    return [part if isinstance(part, np.ndarray) else part.get() for part in parts]


def _check(calls: dict[str, Callable[[], Any]]) -> None:
    answers = {name: _on_host(call()) for name, call in calls.items()}
    for name, answer in answers.items():
        tolerance = 1e-9 if name.startswith("plain") else 0  # they add in another order
        for found, wanted in zip(answer, answers["cpu"], strict=True):
            if not np.allclose(found, wanted, rtol=tolerance, atol=0):
                raise SystemExit(f"The answer of `{name}` differs from the CPU's.")


def _until_idle(call: Callable[[], Any]) -> None:
    call()
    load_cupy().cuda.get_current_stream().synchronize()


def _milliseconds(calls: dict[str, Callable[[], Any]]) -> dict[str, float]:
    timers = {
        name: partial(wall_seconds, call if name.startswith("cpu") else partial(_until_idle, call))
        for name, call in calls.items()
    }
    seconds = median_seconds(timers, rounds=1)
    if rounds := min(51, int(_TIMED_SECONDS / sum(seconds.values()))):
        seconds = median_seconds(timers, rounds)
    found = {name: 1000 * own for name, own in seconds.items()}
    if "plain by user" in found:
        found["plain"] = min(found["plain by user"], found["plain by solution"])
    return found


def _rows(instance: tg.Instance) -> Iterator[Row]:
    good = tg.solve(instance, iterations=40, bound=False, backend="cpu").solution
    batches, contenders = batches_around(good, instance.n1, 16_384), _Contenders(instance)
    for method, kind, full, large, small in _CALLS:
        if not (count := small if IS_SMALL else large if is_large(instance) else full):
            continue
        calls = contenders.calls(method, batch := batches[kind][:count])
        _check(calls)
        found = _milliseconds(calls)
        yield {
            "call": method,
            "batch": f"{count:,} {kind}",
            "open": round(float(batch.sum(axis=1).mean())),
            **{name: found.get(name) for name in _COLUMNS},
            "cuda, x cpu": found["cpu"] / found["cuda"],
            "cuda device, x plain": found.get("plain") and found["plain"] / found["cuda device"],
        }


if __name__ == "__main__":
    for name, instance in instances():
        for row in _rows(instance):
            print_row({"instance": name, "cpu code": instruction_set()} | row)
