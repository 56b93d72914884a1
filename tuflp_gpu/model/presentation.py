"""How a result is reported: against which baseline, and in which bands of distance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.checks import check_number

_MOST_BANDS, _ROUND_BANDS, _NEARLY_ALL = 50, 5, 0.98


class Baseline(NamedTuple):
    bits: Bits
    routes: Shipments | None = None  # None: each user is served in the best way


@dataclass(frozen=True)
class Presentation:
    baseline: Baseline | None = None
    bands: Sequence[float] = ()
    miles: bool = False

    def __post_init__(self) -> None:
        if len(self.bands) > _MOST_BANDS:
            raise InputError(f"there are {len(self.bands):,} bands; the limit is {_MOST_BANDS}")
        if math.inf in [check_number("a band", each, least=0) for each in self.bands]:
            raise InputError("a band must be finite")


def round_bands(distances: Floats, amounts: Floats) -> list[float]:
    """Even steps of a round length that hold nearly all demand, and a last that holds the rest."""
    order = np.argsort(distances[known := (amounts > 0) & (distances >= 0)])
    lengths, served = distances[known][order], np.cumsum(amounts[known][order])
    if not lengths.any():
        return [0.0]
    most = lengths[np.searchsorted(served, _NEARLY_ALL * served[-1])] or lengths[-1]
    return sorted({*_steps(most), max(_steps(most)[-1], _steps(lengths[-1])[-1])})


def _steps(longest: float) -> list[float]:
    power = 10.0 ** math.floor(math.log10(longest / _ROUND_BANDS))
    step = next(
        own * power for own in (1, 2, 2.5, 5, 10, 20) if own * power * _ROUND_BANDS >= longest
    )
    return [float(f"{step * k:.12g}") for k in range(1, 1 + math.ceil(longest / step))]
