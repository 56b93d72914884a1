"""A result as GeoJSON: sites and users as points, and both legs' flows as lines."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.comparison import Comparison
from tuflp_gpu.model.solution import long_names, names, names_or_none
from tuflp_gpu.result import Result, break_down, comparison_of, finite, site_entry
from tuflp_gpu.support.arrays import Floats

Geometry = dict[str, Any] | None  # None where a place has no coordinates


def write(result: Result, file: IO[bytes]) -> None:
    breakdown = break_down(result)
    head: dict[str, Any] = {"type": "FeatureCollection", "objective": result.objective}
    if comparison := comparison_of(result, breakdown):
        head["baseline"] = comparison.to_dict()
    file.write(json.dumps(head, allow_nan=False)[:-1].encode() + b', "features": [')
    for number, feature in enumerate(_features(result, breakdown, comparison)):
        file.write(b",\n"[not number :] + json.dumps(feature, allow_nan=False).encode())
    file.write(b"\n]}\n")


def _feature(kind: str, geometry: Geometry, properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "Feature", "geometry": geometry, "properties": {"kind": kind, **properties}}


def _point(at: Floats) -> Geometry:
    return {"type": "Point", "coordinates": at.tolist()} if np.isfinite(at).all() else None


def _line(start: Floats, end: Floats, geographic: bool) -> Geometry:
    """One that crosses the date line is cut there, as RFC 7946 asks in 3.1.9."""
    if not np.isfinite([start, end]).all():
        return None
    (x1, y1), (x2, y2) = start.tolist(), end.tolist()
    if not geographic or abs(x2 - x1) <= 180:
        return {"type": "LineString", "coordinates": [[x1, y1], [x2, y2]]}
    edge = math.copysign(180, x1)
    before, after = abs(edge - x1), abs(edge + x2)
    y = y1 + (y2 - y1) * before / ((before + after) or 1)
    halves = [[[x1, y1], [edge, y]], [[-edge, y], [x2, y2]]]
    return {"type": "MultiLineString", "coordinates": halves}


def _wrapped(positions: Floats) -> Floats:
    """With longitudes from -180 to 180, where they were counted up to 360."""
    east, north = positions.T
    return np.column_stack([np.where(np.abs(east) > 180, (east + 180) % 360 - 180, east), north])


def _features(
    result: Result, breakdown: Breakdown, comparison: Comparison | None
) -> Iterator[dict[str, Any]]:
    instance = result.instance
    geographic = bool(instance.labels and instance.labels.geographic)
    homes, at1, at2 = map(_wrapped, breakdown.positions) if geographic else breakdown.positions
    for site, at in enumerate([*at1, *at2][: instance.n1 + instance.n2 * (2 in instance.levels)]):
        own = site_entry(breakdown, site) | {"open": bool(breakdown.bits[site])}
        own |= {"in_baseline": bool(comparison.baseline.bits[site])} if comparison else {}
        yield _feature("site", _point(at), own)
    columns: dict[str, Any] = {
        "id": names(instance, 0, np.arange(instance.m)),
        "name": long_names(instance, 0),
    }
    columns |= {
        "demand": breakdown.demand.tolist(),
        "level1": names_or_none(instance, 1, breakdown.main_sites),
    }
    if result.unserved_cost is not None:
        columns["unserved"] = breakdown.unserved.tolist()
    if comparison:
        columns["baseline_level1"] = names_or_none(instance, 1, comparison.baseline.main_sites)
    for user, at in enumerate(homes):
        yield _feature("user", _point(at), {key: own[user] for key, own in columns.items() if own})
    users, sites, shares = breakdown.routes.lanes(instance.n1)
    lengths, ids = breakdown.distances_to(users, sites), names(instance, 1, sites)
    for k in np.flatnonzero(amounts := shares * breakdown.demand[users]).tolist():
        own = {"leg": 1, "from": ids[k], "to": columns["id"][users[k]], "amount": float(amounts[k])}
        own["distance"] = None if lengths is None else finite(float(lengths[k]))
        yield _feature("flow", _line(at1[sites[k]], homes[users[k]], geographic), own)
    for flow in breakdown.flows:
        ends = {
            "from": names(instance, 2, [flow.site2])[0],
            "to": names(instance, 1, [flow.site1])[0],
        }
        line = _line(at2[flow.site2], at1[flow.site1], geographic)
        yield _feature("flow", line, {"leg": 2, **ends, "amount": flow.amount})
