"""How many walkers run, and for how long: from the instance's shape, never from the machine."""

from __future__ import annotations

from tuflp_gpu.instance import Instance

_WALKERS_BELOW_WORK = ((60_000, 32), (400_000, 16), (8_000_000, 8), (50_000_000, 4))
_MOST_PATIENT_WORK = 20_000_000_000


def scan_work(instance: Instance) -> int:
    """The work of one walker's step. A unit is about a nanosecond of one core."""
    return instance.m * (150 + (2 if instance.cost is None else 5) * (instance.n1 + instance.n2))


def default_walkers(instance: Instance) -> int:
    """Many spread Python's cost per step; few get a large instance somewhere soon."""
    work = scan_work(instance)
    return next((walkers for most, walkers in _WALKERS_BELOW_WORK if work < most), 2)


def patience(instance: Instance) -> int:
    """Steps without a better solution, after which a search without limits has stalled."""
    affordable = _MOST_PATIENT_WORK // (default_walkers(instance) * scan_work(instance))
    return max(20, min(60 + instance.n1 + instance.n2, affordable))
