"""How to read the tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tuflp_gpu.errors import InputError
from tuflp_gpu.support.checks import check_choice, check_number


class LevelOptions(NamedTuple):
    rate: float | None
    max_lane: float | None
    fixed: float | None


@dataclass(frozen=True)
class TableOptions:
    """The keywords of ``read_tables`` that are not tables."""

    columns: Mapping[str, str] | None = None
    sheets: Mapping[str, str] | None = None
    rate1: float | None = None
    rate2: float | None = None
    max_lane1: float | None = None
    max_lane2: float | None = None
    fixed1: float | None = None
    fixed2: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    rounding: str | None = None
    counted: bool = False  # the caller limits the number of sites, so they may well be free

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        for name in ("rate1", "rate2", "max_lane1", "max_lane2", "fixed1", "fixed2"):
            if check_number(name, getattr(self, name), least=0) == math.inf and "max" not in name:
                raise InputError(f"{name} must be finite")

    def of_level(self, level: int) -> LevelOptions:
        return LevelOptions(*(getattr(self, f"{name}{level}") for name in LevelOptions._fields))
