"""Sentences that the terminal, the workbook, the plot and the page share."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.comparison import Comparison
from tuflp_gpu.model.solution import Bits, names, site_title
from tuflp_gpu.result import Result, status_of
from tuflp_gpu.support.logging import format_amount, format_list, format_quantity

PARTS = {
    "fixed": "Fixed costs of sites",
    "inbound": "Inbound transport",
    "handling": "Handling",
    "outbound": "Delivery",
    "transport": "Transport",
    "unserved": "Unserved demand",
}
_MOST_NAMED = 8


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def headline(result: Result, breakdown: Breakdown) -> str:
    quality = "" if result.gap is None else f", gap {result.gap:.2%}"
    quality = f", proven {status_of(result)}" if result.status == "optimal" else quality
    quality += " if capacities are ignored" * bool(breakdown.overloaded.any())
    counts = [len(result.open1), len(result.open2)][: len(result.instance.levels)]
    sites = " + ".join(f"{count:,}" for count in counts) + (" site" if counts == [1] else " sites")
    return (
        f"Cost {format_amount(result.objective)}{quality}: {sites} "
        f"for {counted(result.instance.m, 'user')}"
    )


def sites(breakdown: Breakdown, bits: Bits) -> str:
    return format_list(
        [site_title(breakdown.instance, site) for site in np.flatnonzero(bits).tolist()],
        _MOST_NAMED,
    )


def served(breakdown: Breakdown) -> str:
    users = np.flatnonzero(breakdown.unserved)
    text = f"{breakdown.share_served:.2%} of demand is served"
    listed = format_list(names(breakdown.instance, 0, users), _MOST_NAMED)
    return text + f"; {format_quantity(breakdown.unserved.sum())} is left out, of {listed}" * bool(
        len(users)
    )


def bands(breakdown: Breakdown) -> str:
    unit = breakdown.distance_unit
    return ", ".join(
        f"{share:.0%} within {format_quantity(limit)}{unit}" for limit, share in breakdown.service
    )


def saving(comparison: Comparison) -> str:
    before, saved = comparison.objective, comparison.saving
    if before is None or saved is None:
        why = (
            f"leaves {counted(len(comparison.left_out), 'user')} unserved"
            if len(comparison.left_out)
            else "has a site that cannot be opened"
        )
        return f"The baseline {why}, so its cost cannot be compared"
    share = f" ({abs(saved / before):.1%})" if before else ""
    amount, whole = (format_amount(own, before) for own in (abs(saved), before))
    return (
        f"Saves {amount}{share} on the baseline's {whole}"
        if saved >= 0
        else f"Costs {amount}{share} more than the baseline's {whole}"
    )


def changes(comparison: Comparison) -> list[tuple[str, str]]:
    baseline = comparison.baseline
    rows = [
        (f"Sites that {verb}", sites(baseline, bits) or "none")
        for verb, bits in zip(("open", "close"), comparison.changes.values(), strict=True)
    ]
    rows.append(("Users who move", f"{len(comparison.moved):,} of {baseline.instance.m:,}"))
    if len(comparison.left_out):
        rows.append(
            (
                "Unserved in the baseline",
                format_list(names(baseline.instance, 0, comparison.left_out), _MOST_NAMED),
            )
        )
    if baseline.overloaded.any():
        rows.append(("Over capacity in the baseline", sites(baseline, baseline.overloaded)))
    return rows
