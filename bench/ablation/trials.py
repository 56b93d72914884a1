"""What the mechanisms are measured on. Each trial is a case and a task, on one thread."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import tuflp_gpu as tg
from bench.ablation.mechanisms import Mechanism
from bench.batches import KINDS, batches_around, good_solution
from bench.cases import Case, Cases
from bench.measure import median_seconds, wall_seconds

# A run ends after so many CPU seconds. The clock is no limit of the solve's, which would change it.
_SEARCH_SECONDS = 3
_PROOF_SECONDS = 8
_LONGEST_SECONDS = 25
_NEAR = 1e-4  # on large maps, the share over the reference value that counts as reached
_WARM_UP_SECONDS = 0.15
_ROWS = {"evaluate": 1024, "scan": 32}


class Trial(NamedTuple):
    """``seeds`` is a factor on the number asked for: short runs vary most, and get more."""

    group: str
    task: str
    case: Case
    seeds: float
    keywords: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.case.name}: {self.task}"


class Measure(NamedTuple):
    seconds: float
    steps: int = 0  # of the search; in a proof, nodes
    over: float = 0.0  # the reference value, in per cent
    gap: float = 0.0  # in per cent


_TABU = (
    *(
        "one-level/333GapCS.txt",
        "ufllib/1031GapBS.txt",
        "ufllib/10FPP_17S.txt",
        "one-level/gs250a-1",
    ),
    *("two-level/input_666.txt", "generated/dense-300-80-40-1", "generated/flat-250-250-50-1"),
    *("generated/sparse-100-100-50-1", "coupled/gapc-75-75-75-1", "coupled/tradeoff-300-200-100-1"),
    "coupled/uniform-500-100-50-1",
)
_NESTED = (
    *("coupled/contracts-500-1000-300-1", "coupled/galaxy-300-2000-100-1"),
    *("coupled/counted-800-400-60-1", "coupled/reach-1000-500-200-1"),
)
_ANNEALING = (
    *("points/fl1400-f100", "points/fl1400-p100", "points/pcb3038-p500"),
    "points/fnl4461-1500-60-600-10000",
)
_PROOFS = (
    *("two-level/input_666.txt", "ufllib/MP1", "ufllib/123UnifS.txt", "p-median/pmed15.txt"),
    *("coupled/gapc-50-50-50-1", "coupled/uniform-500-100-50-1", "coupled/counted-800-400-60-1"),
    "coupled/galaxy-300-2000-100-1",
)
_STOPPING = (
    *("two-level/input_181.txt", "ufllib/533GapCS.txt", "generated/geo-2000-200-30-1"),
    *("points/fl1400-f100", "coupled/uniform-500-100-50-1", "coupled/contracts-500-1000-300-1"),
)
_GALAXIES = ("coupled/galaxy-300-2000-100-1", "coupled/galaxy-300-1000-60-2")
_MAPS = ("points/pcb3038-p500", "points/fnl4461-1500-60-600-10000", "generated/geo-10000-500-50-1")
_COUPLED = (
    "coupled/contracts-2000-1000-200-1",
    "coupled/trunks-3000-3000-200-1",
    "coupled/plants-1000-1000-1000-1",
)
_KERNELS = (
    *("two-level/input_666.txt", "one-level/Kcapmq1.txt", "generated/geo-2000-200-30-1"),
    *("generated/flat-500-500-100-1", "generated/dense-1000-100-50-1", "points/pcb3038-f2000"),
)
_THINNED = (
    *("few/usa13509-p10", "few/usa13509-p50", "few/towns-100000-5000-60-1-p12-p3"),
    "coupled/sole-3000-3000-100-1",
)


def all_trials(cases: Cases) -> Iterator[Trial]:
    def of(
        group: str, task: str, names: tuple[str, ...], seeds: float, **keywords: Any
    ) -> Iterator[Trial]:
        return (Trial(group, task, case, seeds, keywords) for case in cases.named(*names))

    yield from of("tabu", "to the reference", _TABU, 4)
    yield from of("nested", "to the reference", _NESTED, 2)
    yield from of("annealing", "to 0.01 % over", _ANNEALING, 1)
    yield from of(
        "covering",
        "3 s",
        ("covering/NewYork-p50-r400", "covering/Bronx-p80-r600"),
        0.4,
        time_limit=3,
        bound=False,
    )
    yield from of("proof", "proof", _PROOFS, 0.4, exact=True)
    yield from of("unsearched", "proof, no search", _PROOFS[:3], 0.2, exact=True, iterations=0)
    yield from of("count", "20 s of a proof", _GALAXIES, 0.2, exact=True, time_limit=20)
    yield from of(
        "dives", "20 s of a proof", ("coupled/gapc-75-75-75-1",), 0.2, exact=True, time_limit=20
    )
    yield from of(
        "turns",
        "4 s of a proof",
        ("ufllib/533GapCS.txt", "coupled/gapc-75-75-75-1"),
        1,
        exact=True,
        time_limit=4,
    )
    yield from of("regions", "proof", ("points/fl1400-p100",), 0.2, exact=True)
    yield from of(
        "small", "no flags", ("generated/sparse-150-20-12-1", "generated/dense-60-20-12-1"), 1
    )
    yield from of("fixing", "2,500 steps", ("points/fl1400-p100",), 1.6, iterations=2500)
    yield from of("maps", "no flags", _MAPS, 0.4)
    yield from of("coupled", "no flags", _COUPLED, 0.4)
    yield from of("stopping", "no flags", _STOPPING, 0.6)
    yield from of(
        "capacities",
        "8 s",
        ("capacitated/region-500-50-8-1",),
        0.2,
        capacities="split",
        time_limit=8,
    )
    yield from of("thinned", "no flags", _THINNED, 0.4)
    yield from of("merged", "24 s", ("maps/world-20000-200",), 0.2, time_limit=24)
    yield from of("steps", "300 steps", _KERNELS[:-1], 0.6, iterations=300, bound=False)
    yield from of("root", "root", _KERNELS[:4], 0.4, iterations=20)
    for call in _ROWS:
        for kind in KINDS:
            yield from of(call, f"{call} on {kind}", _KERNELS, 0, rows=_ROWS[call], kind=kind)
    yield from of("evaluate", "evaluate on 8 starts", _KERNELS, 0, rows=8, kind="starts")


@lru_cache(2)
def _instance(path: Path, covering_km: float | None) -> tg.Instance:
    if covering_km:
        return tg.read_tables(users=path, fixed1=0, rate1=0, max_lane1=covering_km)
    if path.name.startswith(("towns", "world")):
        return tg.read_tables(path, rate2=0.25)
    return tg.read(path)


def measure_solve(trial: Trial, mechanism: Mechanism, seed: int) -> Measure:
    case = trial.case
    instance = _instance(case.path, case.covering_km)
    keywords = {"sites1": case.sites1, "sites2": case.sites2, **trial.keywords}
    most_seconds = _PROOF_SECONDS if trial.group == "proof" else _LONGEST_SECONDS
    if trial.task.startswith("to "):
        slack = _NEAR * case.target * ("%" in trial.task)
        keywords |= {"target": case.target + slack, "bound": False, "iterations": 10**9}
        most_seconds = _SEARCH_SECONDS
    if case.covering_km:
        keywords["unserved"] = 1
    began = time.perf_counter()
    with mechanism.switched_off() as switches:
        result = tg.solve(
            instance,
            seed=seed,
            backend="cpu",
            threads=1,
            callback=lambda progress: progress.seconds > most_seconds,
            **keywords | switches,
        )
    steps = result.nodes if "proof" in trial.task else result.iterations
    over = 100 * (result.objective / case.objective - 1) if case.objective else 0.0
    return Measure(time.perf_counter() - began, steps, over, 100 * (result.gap or 0))


@cache
def _good_solution(path: Path) -> np.ndarray:
    return good_solution(_instance(path, None))


def measure_calls(trial: Trial, mechanism: Mechanism) -> tuple[Measure, Measure]:
    """With the mechanism and without it, in turns."""
    instance = _instance(trial.case.path, None)
    made = batches_around(_good_solution(trial.case.path), instance.n1, trial.keywords["rows"])
    batch = made[trial.keywords["kind"]]

    def timer() -> Callable[[], float]:
        evaluator = tg.Evaluator(instance, "cpu", 1)
        call = evaluator.evaluate if trial.group == "evaluate" else evaluator.best_moves
        evaluator.evaluate(np.ones((_ROWS["evaluate"], batch.shape[1]), np.bool_))  # this sorts
        evaluator.flips(batch[:1])
        repeats, began = 0, time.perf_counter()
        while time.perf_counter() - began < _WARM_UP_SECONDS:  # until it has copied, if it will
            call(batch)
            repeats += 1
        repeats = 1 + repeats // 50
        return lambda: wall_seconds(lambda: [call(batch) for _ in range(repeats)]) / repeats

    timers = {"with": timer()}
    with mechanism.switched_off():
        timers["without"] = timer()
    times = median_seconds(timers, 11)
    return Measure(times["with"]), Measure(times["without"])
