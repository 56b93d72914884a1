"""Sentences that the workbook and the plot share."""

from __future__ import annotations

from tuflp_gpu.result import Result
from tuflp_gpu.support.logging import format_amount


def headline(result: Result) -> str:
    quality = "" if result.gap is None else f", gap {result.gap:.2%}"
    quality = ", proven optimal" if result.status == "optimal" else quality
    counts = [len(result.open1), len(result.open2)][: len(result.instance.levels)]
    sites = " + ".join(f"{count:,}" for count in counts) + (" site" if counts == [1] else " sites")
    users = f"{result.instance.m:,} user{'s' * (result.instance.m > 1)}"
    return f"Cost {format_amount(result.objective)}{quality}: {sites} for {users}"
