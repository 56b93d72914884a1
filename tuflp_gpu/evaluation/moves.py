"""What single changes would do to a solution's cost, as a list that people can read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tuflp_gpu.evaluation.evaluator import Evaluator
from tuflp_gpu.instance import Floats, Instance
from tuflp_gpu.model.costs import Indices
from tuflp_gpu.model.solution import Bits

KINDS = ("flip", "swap", "pair")


class Move(NamedTuple):
    total: float
    kind: str
    sites: tuple[int, ...]  # positions in the solution


def _blocks(
    instance: Instance, evaluator: Evaluator, bits: Bits, kinds: Iterable[str]
) -> Iterator[tuple[str, Floats, Indices, Indices]]:
    sites = np.arange(len(bits))
    level1, level2 = sites[: instance.n1], sites[instance.n1 :]
    if "flip" in kinds:
        yield "flip", evaluator.flips(bits), sites, sites
    if "swap" in kinds:
        for level, own in ((1, level1), (2, level2)):
            totals = evaluator.swaps(bits, level)[:, ~bits[own]]
            yield "swap", totals, own[bits[own], None], own[~bits[own]]
    if "pair" in kinds:
        yield "pair", evaluator.scan(bits), level1[:, None], level2


def best_moves(
    instance: Instance,
    evaluator: Evaluator,
    bits: Bits,
    count: int,
    kinds: Iterable[str] = KINDS,
    involving: Iterable[int] = (),
) -> list[Move]:
    """The cheapest moves, of those that change one of the sites ``involving`` if any is given."""
    chosen, moves = list(involving), []
    for kind, totals, first, second in _blocks(instance, evaluator, bits, kinds):
        x, y = (np.broadcast_to(sites, totals.shape).ravel() for sites in (first, second))
        order = np.argsort(totals.ravel(), kind="stable")
        if chosen:
            order = order[(np.isin(x, chosen) | np.isin(y, chosen))[order]]
        for index in order[:count]:
            sites = tuple(dict.fromkeys((int(x[index]), int(y[index]))))
            moves.append(Move(float(totals.flat[index]), kind, sites))
    return sorted(moves, key=lambda move: move.total)[:count]
