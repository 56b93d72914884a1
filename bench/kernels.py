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
# A row's backend, threads and kernel. The first is the base method, and the baseline of the rest.
_BASELINE = "cpu, 1 thread, sorted routes"
_ROWS = {
    _BASELINE: ("cpu", 1, "sorted-routes"),
    "numpy": ("numpy", None, "auto"),
    "cpu, 1 thread": ("cpu", 1, "auto"),
    "cpu, 2 threads": ("cpu", 2, "auto"),
    "cuda, sorted routes": ("cuda", None, "sorted-routes"),
    "cuda": ("cuda", None, "auto"),
    "auto": ("auto", None, "auto"),
}
_SCANNED = 256
# The slow two are timed on a 32nd: the plain method on that share of each solution's neighbours,
# and NumPy on that share of the solutions.
_THINNED = 32


def _evaluators(instance: tg.Instance, only: str | None) -> Iterator[tuple[str, tg.Evaluator]]:
    """Those that work here; or those of one backend, and the two that all are compared with."""
    for name, (backend, threads, kernel) in _ROWS.items():
        if only in (None, backend) or threads == 1:
            try:
                yield name, tg.Evaluator(instance, backend, threads, kernel=kernel)
            except tg.BackendError:
                if only:
                    raise


def _some_neighbours(instance: tg.Instance, scanned: np.ndarray) -> tuple[tuple, np.ndarray]:
    """A run of each solution's paired neighbours, as an index into their scan and as a batch."""
    size = instance.n1 * instance.n2
    rows, offsets = np.divmod(np.arange(len(scanned) * (size // _THINNED)), size // _THINNED)
    first, second = np.divmod(rows % _THINNED * (size // _THINNED) + offsets, instance.n2)
    flips = np.eye(scanned.shape[1], dtype=bool)
    return (rows, first, second), scanned[rows] ^ flips[first] ^ flips[instance.n1 + second]


def _compare(calls: dict[str, Callable[[], np.ndarray]]) -> dict[str, float]:
    """Each call's median time.

    Bare arithmetic of the same length takes its turns too, to show what the second core is worth.
    """
    timers = {
        name: partial(event_seconds if name.startswith("cuda") else wall_seconds, call)
        for name, call in calls.items()
    }
    seconds = timers["cpu, 1 thread"]()
    for threads in (1, 2):
        timers[f"control {threads}"] = partial(wall_seconds, partial(multiply, threads, seconds))
    return median_seconds(timers, rounds=100)


def kernels(cases: Cases, seeds: int) -> Iterator[Row]:
    """evaluate: 4,096 random starts. scan: the paired neighbours of 256 of them, in one call."""
    for case in cases.named(*_CASES):
        instance = tg.read(case.path)
        densities = np.repeat([0.35, 0.25], [instance.n1, instance.n2])
        batch = np.random.default_rng(0).random((4096, len(densities))) < densities
        scanned = batch[batch[:, instance.n1 :].any(axis=1)][:_SCANNED]
        index, neighbours = _some_neighbours(instance, scanned)
        plain, evaluators = Plain(instance), dict(_evaluators(instance, cases.backend))
        for name, each in evaluators.items():
            np.testing.assert_allclose(each.evaluate(batch), plain.evaluate(batch), rtol=1e-9)
            if name != "numpy":
                expected = plain.evaluate(neighbours)
                np.testing.assert_allclose(each.scan(scanned)[index], expected, rtol=1e-9)
        evaluate = _compare(
            {"plain C++": partial(plain.evaluate, batch)}
            | {name: partial(each.evaluate, batch) for name, each in evaluators.items()}
        )
        scan = _compare(
            {"plain C++": partial(plain.evaluate, neighbours)}
            | {
                name: partial(each.scan, scanned[:: _THINNED if name == "numpy" else 1])
                for name, each in evaluators.items()
            },
        )
        scan["plain C++"] *= _SCANNED * instance.n1 * instance.n2 / len(neighbours)
        if "numpy" in scan:
            scan["numpy"] *= _THINNED
        controls = [each["control 1"] / each["control 2"] for each in (evaluate, scan)]
        for name in ("plain C++", *evaluators):
            yield {
                "case": case.name,
                "backend": name,
                "evaluations/s": len(batch) / evaluate[name],
                "evaluate, x plain": evaluate["plain C++"] / evaluate[name],
                "x sorted routes": evaluate[_BASELINE] / evaluate[name],
                "x 1 thread": evaluate["cpu, 1 thread"] / evaluate[name],
                "control": controls[0] if name == "cpu, 2 threads" else None,
                "scans/s": _SCANNED / scan[name],
                "scan, x plain": scan["plain C++"] / scan[name],
                "scan, x 1 thread": scan["cpu, 1 thread"] / scan[name],
                "scan's control": controls[1] if name == "cpu, 2 threads" else None,
            }


def best_moves(cases: Cases, seeds: int) -> Iterator[Row]:
    """`best_moves` beside `scan` on one thread, for solutions with a thousand open sites."""
    for case in cases.named("points/usa13509-p1000"):
        instance = tg.read(case.path)
        solution = tg.solve(instance, sites1=case.sites1, iterations=30, bound=False).solution
        evaluator, batch = tg.Evaluator(instance, cases.call_backend, 1), np.tile(solution, (8, 1))
        calls = {name: partial(getattr(evaluator, name), batch) for name in ("scan", "best_moves")}
        times = median_seconds({name: partial(wall_seconds, calls[name]) for name in calls}, 7)
        each = {f"{name} ms a row": 1000 * own / len(batch) for name, own in times.items()}
        yield {"case": case.name, **each, "ratio": times["best_moves"] / times["scan"]}
