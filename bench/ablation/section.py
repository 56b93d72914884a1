"""Runs the trials on all cores, and compares each mechanism's with those of the whole solver."""

from __future__ import annotations

import math
import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from statistics import fmean, stdev

from bench.ablation.mechanisms import MECHANISMS, NOTHING, Mechanism
from bench.ablation.trials import Measure, Trial, all_trials, measure_calls, measure_solve
from bench.cases import Cases
from bench.measure import Row
from tuflp_gpu.support.threads import usable_cores

_BY_NAME = {mechanism.name: mechanism for mechanism in (NOTHING, *MECHANISMS)}


def _solves(trial: Trial, name: str, seeds: int) -> list[Measure]:
    count = max(1, round(trial.seeds * seeds))
    return [measure_solve(trial, _BY_NAME[name], seed) for seed in range(count)]


def _calls(trial: Trial, name: str) -> tuple[Measure, Measure]:
    return measure_calls(trial, _BY_NAME[name])


def ablation(cases: Cases, seeds: int) -> Iterator[Row]:
    """Each trial without a mechanism, over the same with it. `--only` names mechanisms."""
    chosen = [mechanism for mechanism in MECHANISMS if cases.wanted(mechanism.name)]
    trials = list(all_trials(cases.unfiltered())) if cases.folder.is_dir() else []
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("fork")) as pool:
        for mechanism, trial, measures in _submitted(pool, chosen, trials, seeds):
            if len(measures) == 1:
                yield _row(mechanism, trial, *([own] for own in measures[0].result()))
            else:
                yield _row(mechanism, trial, *(own.result() for own in measures))


def _submitted(
    pool: Executor, mechanisms: Sequence[Mechanism], trials: Sequence[Trial], seeds: int
) -> list[tuple[Mechanism, Trial, list[Future]]]:
    """Trial by trial, so that the runs that are compared are near in time."""
    jobs = []
    for trial in trials:
        involved = [own for own in mechanisms if trial.group in own.groups.split()]
        if not trial.seeds:
            jobs += [(own, trial, [pool.submit(_calls, trial, own.name)]) for own in involved]
        elif involved:
            whole = pool.submit(_solves, trial, NOTHING.name, seeds)
            jobs += [
                (own, trial, [whole, pool.submit(_solves, trial, own.name, seeds)])
                for own in involved
            ]
    return sorted(jobs, key=lambda job: mechanisms.index(job[0]))


def _row(mechanism: Mechanism, trial: Trial, kept: list[Measure], without: list[Measure]) -> Row:
    before, after = (Measure(*map(fmean, zip(*own, strict=True))) for own in (kept, without))
    return {
        "without": mechanism.name,
        "trial": trial.name,
        "runs": len(kept),
        "s with": before.seconds,
        "x time": after.seconds / before.seconds,
        "% error": 100 * math.hypot(_relative_error(kept), _relative_error(without)),
        "x steps": after.steps / before.steps if before.steps else None,
        "% more over": after.over - before.over,
        "% more gap": after.gap - before.gap,
    }


def _relative_error(measures: list[Measure]) -> float:
    """The standard error of their mean time, as a share of it."""
    seconds = [own.seconds for own in measures]
    return stdev(seconds) / math.sqrt(len(seconds)) / fmean(seconds) if len(seconds) > 1 else 0.0
