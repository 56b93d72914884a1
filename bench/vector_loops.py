"""Builds and calls two short vector loops that sort nothing. All costs must be finite."""

from __future__ import annotations

import ctypes

import numpy as np

import tuflp_gpu as tg
from bench.plain import library
from tuflp_gpu.model.costs import fixed_costs
from tuflp_gpu.support.arrays import empty_aligned

# They may regroup and fuse their arithmetic, which the product may not.
_FLAGS = (
    "-mprefer-vector-width=512",
    "-ffinite-math-only",
    "-fno-signed-zeros",
    "-fassociative-math",
    "-fno-trapping-math",
)


def _aligned(array: np.ndarray) -> np.ndarray:
    copy = empty_aligned(array.size).reshape(array.shape)
    copy[...] = array
    return copy


def _address(array: np.ndarray | None) -> ctypes.c_void_p | None:
    return None if array is None else array.ctypes.data_as(ctypes.c_void_p)


class OpenSitesLoop:
    """A batch's totals: each user takes the least over the open sites, 64 users at a time."""

    def __init__(self, instance: tg.Instance) -> None:
        dense, spare = instance.cost is not None, -instance.m % 64
        costs = instance.cost.reshape(instance.m, -1) if dense else instance.cost1
        tiles = np.pad(costs, ((0, spare), (0, 0))).reshape(-1, 64, costs.shape[1])
        arrays = (
            _aligned(tiles.transpose(0, 2, 1)),
            None if dense else _aligned(instance.cost2),
            _aligned(np.pad(instance.demand, (0, spare))),
            _aligned(fixed_costs(instance)),
        )
        self._held = list(map(_address, arrays))
        self._sizes = (len(tiles), instance.n1, instance.n2)
        self._loop = library("open_sites", _FLAGS).open_sites

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        totals = np.empty(len(batch))
        self._loop(*self._held, _address(batch), _address(totals), *self._sizes, len(batch))
        return totals


class BestMoveLoop:
    """On one level, each row's least total after a flip or a swap, with sites in vector lanes."""

    def __init__(self, instance: tg.Instance) -> None:
        self._m, self._n1, self._spare = instance.m, instance.n1, -instance.n1 % 32
        arrays = (
            np.pad(instance.cost1, ((0, 0), (0, self._spare)), constant_values=1e290),
            np.zeros(instance.n1 + self._spare),
            instance.demand,
            np.pad(instance.fixed1, (0, self._spare), constant_values=1e290),
        )
        self._held = [_address(_aligned(array)) for array in arrays]
        self._loop = library("best_move", _FLAGS).best_move

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        bits = np.pad(batch[:, : self._n1], ((0, 0), (0, self._spare)))
        totals = np.empty(len(batch))
        sizes = (self._m, self._n1 + self._spare, len(batch))
        self._loop(*self._held, _address(bits), _address(totals), *sizes)
        return totals
