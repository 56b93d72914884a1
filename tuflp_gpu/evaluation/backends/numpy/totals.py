"""Turns a solution's table into its neighbours' totals, as ``kernels/common/totals.h`` does."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.listing import (
    COUNT_UNSERVED,
    FINER_SCALE,
    ROUNDING,
    SETTLED,
    TOLERANCE,
)
from tuflp_gpu.evaluation.backends.protocol import (
    FLIPS,
    PAIRS,
    SITE_TILE,
    Integers,
    Listing,
    States,
    listed_sites,
)
from tuflp_gpu.model.solution import Bits
from tuflp_gpu.support.arrays import Floats


def finish_totals(
    data: KernelData,
    listing: Listing,
    state: States,
    table: Integers,
    scale: float,
    stage: int,
    totals: Floats,
) -> int:
    span = data.cost_range
    with np.errstate(over="ignore", invalid="ignore"):
        blocks = list(_blocks(data, listing, state, table))
        fixed = np.concatenate([own.ravel() for own, _ in blocks])
        service = np.concatenate([change.ravel() for _, change in blocks]) + table[0]
        if stage == COUNT_UNSERVED:
            totals[:] = np.where((fixed < np.inf) & (service == 0), np.nan, np.inf)
            return SETTLED
        pending = np.isnan(totals) if stage == FINER_SCALE else fixed < np.inf
        above = service * (1 / scale)
        total = fixed + span.floor + above
        error = span.rounded_users * (1 / scale) + ROUNDING * (span.floor_size + above)
        coarse = pending & (error > TOLERANCE * np.abs(total))
    kept = totals if stage == FINER_SCALE else np.inf
    totals[:] = np.where(coarse, np.nan, np.where(pending, total, kept))
    return int(service.max(where=coarse, initial=SETTLED))


def _blocks(
    data: KernelData, listing: Listing, state: States, table: Integers
) -> Iterator[tuple[Floats, Integers]]:
    """Each part's fixed costs, which are inf for an impossible move, and its changes of price."""
    layout, n1, bits = listing.layout, listing.layout.n1, state != 0
    flips, after = layout.flips(table), _after_flips(data.fixed, bits)
    levels = (slice(0, n1), slice(n1, len(bits)))
    counts = np.repeat([bits[level].sum() for level in levels], layout[:2])
    staffed = counts + np.where(bits, -1, 1) > 0  # the site's level, once the site has flipped
    others = np.repeat([bits[level].any() for level in levels[::-1]], layout[:2])
    if listing.kinds & FLIPS:
        yield np.where(staffed & others, after, np.inf), flips
    for number, level in enumerate(levels, 1):
        change = layout.swaps(table, number) + flips[level]
        x = level.start + listed_sites(state[level])[: len(change), None]
        fixed = np.full(change.shape, np.inf)
        fixed[: len(x)] = np.where(others[x] & ~bits[level], after[x] + data.fixed[level], np.inf)
        change[: len(x)] += flips[x]
        yield fixed, change
    if listing.kinds & PAIRS:
        first, second = (
            np.where(staffed[level], _after_flips(data.fixed[level], bits[level]), np.inf)
            for level in levels
        )
        yield first[:, None] + second, flips[:n1, None] + flips[n1:] + layout.pairs(table)


def _after_flips(fixed: Floats, bits: Bits) -> Floats:
    """The fixed costs after each flip. Nothing is subtracted: 1e30 would swallow the rest."""
    paid = np.pad(np.where(bits, fixed, 0), (0, -len(bits) % SITE_TILE)).reshape(-1, SITE_TILE)
    tiles = paid.cumsum(axis=1)[:, -1]

    def up_to_each(own: Floats, tiles: Floats) -> Floats:
        earlier = np.append(0, tiles[:-1]).cumsum()
        return np.column_stack([earlier, own[:, :-1]]).cumsum(axis=1).ravel()

    others = (up_to_each(paid, tiles) + up_to_each(paid[::-1, ::-1], tiles[::-1])[::-1])[
        : len(bits)
    ]
    return np.asarray(np.where(bits, others, others + fixed))
