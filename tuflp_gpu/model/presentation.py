"""How a result is reported: against which baseline, and in which bands of distance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tuflp_gpu.errors import InputError
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.checks import check_number

_MOST_BANDS, _ROUND_BANDS = 50, 5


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


def round_bands(longest: float) -> list[float]:
    """Even steps of a round length, the last of which holds the longest distance."""
    if longest <= 0:
        return [0.0]
    power = 10.0 ** math.floor(math.log10(longest / _ROUND_BANDS))
    step = next(
        own * power for own in (1, 2, 2.5, 5, 10, 20) if own * power * _ROUND_BANDS >= longest
    )
    return [float(f"{step * k:.12g}") for k in range(1, 1 + math.ceil(longest / step))]
