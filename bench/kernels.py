"""Evaluations and scans a second on each backend, beside the plain C++ method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import tuflp_gpu as tg
from bench.cases import Cases
from bench.measure import Row, event_seconds, median_seconds, wall_seconds
from bench.plain import Plain, multiply

_CASES = ("two-level/input_181.txt", "two-level/input_666.txt", "generated/dense-2000-100-50-1")
_BACKENDS = {
    "numpy": ("numpy", None),
    "cpu, 1 thread": ("cpu", 1),
    "cpu, 2 threads": ("cpu", 2),
    "cuda": ("cuda", None),
}
_SCANNED = 4


def _evaluators(instance: tg.Instance) -> Iterator[tuple[str, tg.Evaluator]]:
    for name, (backend, threads) in _BACKENDS.items():
        try:
            yield name, tg.Evaluator(instance, backend, threads)
        except tg.BackendError:
            continue


def _paired_neighbours(instance: tg.Instance, bits: np.ndarray) -> np.ndarray:
    first, second = np.divmod(np.arange(instance.n1 * instance.n2), instance.n2)
    flips = np.eye(len(bits), dtype=bool)
    return np.asarray(bits ^ flips[first] ^ flips[instance.n1 + second])


def _compare(calls: dict[str, Callable[[], np.ndarray]]) -> dict[str, float]:
    """Each call's median time, once its answer has been held against the plain method's.

    Bare arithmetic of the same length takes its turns too, to show what the second core is worth.
    """
    expected = calls["plain C++"]()
    for call in calls.values():
        np.testing.assert_allclose(call(), expected, rtol=1e-9)
    timers = {
        name: partial(event_seconds if name == "cuda" else wall_seconds, call)
        for name, call in calls.items()
    }
    seconds = timers["cpu, 1 thread"]()
    for threads in (1, 2):
        timers[f"control {threads}"] = partial(wall_seconds, partial(multiply, threads, seconds))
    return median_seconds(timers, rounds=100)


def _scan_all(evaluator: tg.Evaluator, solutions: np.ndarray) -> np.ndarray:
    return np.concatenate([evaluator.scan(bits).ravel() for bits in solutions])


def kernels(cases: Cases, seeds: int) -> Iterator[Row]:
    """evaluate: 4,096 random starts. scan: the paired neighbours of four of them."""
    for case in cases.named(*_CASES):
        instance = tg.read(case.path)
        densities = np.repeat([0.35, 0.25], [instance.n1, instance.n2])
        batch = np.random.default_rng(0).random((4096, len(densities))) < densities
        scanned = batch[batch[:, instance.n1 :].any(axis=1)][:_SCANNED]
        neighbours = np.vstack([_paired_neighbours(instance, bits) for bits in scanned])
        plain, evaluators = Plain(instance), dict(_evaluators(instance))
        evaluate = _compare(
            {"plain C++": partial(plain.evaluate, batch)}
            | {name: partial(each.evaluate, batch) for name, each in evaluators.items()}
        )
        scan = _compare(
            {"plain C++": partial(plain.evaluate, neighbours)}
            | {name: partial(_scan_all, each, scanned) for name, each in evaluators.items()}
        )
        control = evaluate["control 1"] / evaluate["control 2"]
        for name in ("plain C++", *evaluators):
            yield {
                "case": case.name,
                "backend": name,
                "evaluations/s": len(batch) / evaluate[name],
                "evaluate, x plain": evaluate["plain C++"] / evaluate[name],
                "x 1 thread": evaluate["cpu, 1 thread"] / evaluate[name],
                "control": control if name == "cpu, 2 threads" else None,
                "scans/s": _SCANNED / scan[name],
                "scan, x plain": scan["plain C++"] / scan[name],
            }
