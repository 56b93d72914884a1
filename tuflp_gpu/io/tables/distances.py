"""Lane costs from coordinates."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.instance import Floats, freeze
from tuflp_gpu.support.memory import check_fits, row_chunks

EARTH_RADIUS_KM = 6371.0088  # the mean radius


def _great_circle(origins: Floats, ends: Floats) -> Floats:
    (lon1, lat1), (lon2, lat2) = np.radians(origins).T[:, :, None], np.radians(ends).T
    haversine = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1))))


def _planar(origins: Floats, ends: Floats) -> Floats:
    return np.asarray(np.hypot(origins[:, :1] - ends[:, 0], origins[:, 1:] - ends[:, 1]))


def lane_costs(
    origins: Floats, ends: Floats, geographic: bool, rate: float, longest: float
) -> Floats:
    check_fits(8 * len(origins) * len(ends), f"a matrix of {len(origins):,} x {len(ends):,} lanes")
    costs = np.empty((len(origins), len(ends)))
    for rows in row_chunks(costs):
        lengths = (_great_circle if geographic else _planar)(origins[rows], ends)
        costs[rows] = np.where(lengths > longest, np.inf, rate * lengths)
    return freeze(costs)
