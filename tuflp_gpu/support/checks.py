"""Checks of numeric arguments, with one wording for the library and the command line."""

from __future__ import annotations

import math
from numbers import Integral, Real

from tuflp_gpu.errors import InputError


def check_count(name: str, value: object, least: int, most: float = math.inf) -> int | None:
    if value is None:
        return None
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} is {value!r}; expected a whole number, {span}")
    return int(value)


def check_number(name: str, value: object, least: float = -math.inf) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= least:
        span = "" if least == -math.inf else f", {least:g} or more"
        raise InputError(f"{name} is {value!r}; expected a number{span}")
    return float(value)


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; expected one of {', '.join(choices)}")
    return value
