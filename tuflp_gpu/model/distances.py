"""Distances from coordinates: great-circle km, or planar."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.instance import Floats
from tuflp_gpu.support.memory import check_fits, row_chunks

EARTH_RADIUS_KM = 6371.0088  # the mean radius


def distances(origins: Floats, ends: Floats, geographic: bool) -> Floats:
    """Between points that broadcast together, with their two coordinates along the last axis."""
    if not geographic:
        return np.asarray(np.hypot(origins[..., 0] - ends[..., 0], origins[..., 1] - ends[..., 1]))
    (lon1, lat1), (lon2, lat2) = (np.moveaxis(np.radians(own), -1, 0) for own in (origins, ends))
    haversine = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1))))


def all_distances(origins: Floats, ends: Floats, geographic: bool) -> Floats:
    check_fits(8 * len(origins) * len(ends), f"a matrix of {len(origins):,} x {len(ends):,} lanes")
    lengths = np.empty((len(origins), len(ends)))
    for rows in row_chunks(lengths):
        lengths[rows] = distances(origins[rows, None], ends, geographic)
    return lengths
