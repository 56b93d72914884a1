"""The parts that measure."""

from __future__ import annotations

from bench.card.processes import Context, Outcome

_CALLS = (
    "Median milliseconds a call, until the device is idle; every answer equals the CPU's. `cpu` "
    "has all cores. `cuda` has its batch on the host, and the rest on the device. `routes` is "
    "the kernel `sorted-routes`, and `plain` the faster kernel of `bench/plain.cu`."
)
_SOLVES = (
    "Seconds of whole solves. Unless a time limit ends them, all backends gave one answer. "
    "`cold` is a whole process with an empty kernel cache, and `warm` the next one."
)


def calls(context: Context, seconds: float) -> Outcome:
    return _measure(context, "calls", seconds, _CALLS)


def solves(context: Context, seconds: float) -> Outcome:
    return _measure(context, "solves", seconds, _SOLVES)


def _measure(context: Context, name: str, seconds: float, legend: str) -> Outcome:
    outcome = context.collect_rows(f"bench.card.{name}", context.folder / f"{name}.log", seconds)
    return outcome._replace(legend=legend)
