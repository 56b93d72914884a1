"""What the card is measured on: small and large, few and many open sites, both forms of costs."""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np

import tuflp_gpu as tg

IS_SMALL = "--small" in sys.argv
_SUPPLIERS = 3
_SIZES = (
    ("geometric", (666, 66, 66), (30, 8, 4)),
    ("dense", (1000, 100, 50), (20, 6, 3)),
    ("restricted", (5000, 200, 30), (30, 10, 5)),
    ("geometric", (50_000, 1000, 100), None),
)


def instances() -> Iterator[tuple[str, tg.Instance]]:
    for family, full, small in _SIZES:
        if size := small if IS_SMALL else full:
            made = _restricted(*size) if family == "restricted" else tg.generate(family, *size)
            yield f"{family} {' x '.join(map(str, size))}", made


def is_large(instance: tg.Instance) -> bool:
    """Its whole sorted arrays would take gigabytes, and some calls minutes on the CPU."""
    return instance.m * instance.n1 * instance.n2 > 10**8


def _restricted(m: int, n1: int, n2: int) -> tg.Instance:
    """Each level-1 site has only its nearest suppliers, and is so cheap that many are open."""
    free = tg.generate("geometric", m, n1, n2)
    farthest = np.sort(free.cost2, axis=1)[:, _SUPPLIERS - 1, None]
    second = np.where(free.cost2 <= farthest, free.cost2, np.inf)
    return tg.Instance.from_legs(free.fixed1 / 30, free.fixed2, free.cost1, second, free.demand)
