"""A result as GeoJSON: sites and users as points, and both legs' flows as lines."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.comparison import Comparison
from tuflp_gpu.model.solution import long_names, names, names_or_none
from tuflp_gpu.result import Result, break_down, comparison_of, finite, site_entry
from tuflp_gpu.support.arrays import Floats


def write(result: Result, file: IO[bytes]) -> None:
    breakdown = break_down(result)
    head: dict[str, Any] = {"type": "FeatureCollection", "objective": result.objective}
    if comparison := comparison_of(result, breakdown):
        head["baseline"] = comparison.to_dict()
    file.write(json.dumps(head, allow_nan=False)[:-1].encode() + b', "features": [')
    for number, feature in enumerate(_features(result, breakdown, comparison)):
        file.write(b",\n"[not number :] + json.dumps(feature, allow_nan=False).encode())
    file.write(b"\n]}\n")


def _feature(kind: str, points: list[Floats], properties: dict[str, Any]) -> dict[str, Any]:
    """Its geometry is null where a place has no coordinates."""
    shape, own = (
        ("Point", points[0].tolist())
        if len(points) == 1
        else ("LineString", [at.tolist() for at in points])
    )
    geometry = {"type": shape, "coordinates": own} if np.isfinite(points).all() else None
    return {"type": "Feature", "geometry": geometry, "properties": {"kind": kind, **properties}}


def _features(
    result: Result, breakdown: Breakdown, comparison: Comparison | None
) -> Iterator[dict[str, Any]]:
    instance = result.instance
    homes, at1, at2 = breakdown.positions
    for site, at in enumerate([*at1, *at2][: instance.n1 + instance.n2 * (2 in instance.levels)]):
        own = site_entry(breakdown, site) | {"open": bool(breakdown.bits[site])}
        own |= {"in_baseline": bool(comparison.baseline.bits[site])} if comparison else {}
        yield _feature("site", [at], own)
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
        yield _feature("user", [at], {key: own[user] for key, own in columns.items() if own})
    users, sites, shares = breakdown.routes.lanes(instance.n1)
    lengths, ids = breakdown.distances_to(users, sites), names(instance, 1, sites)
    for k in np.flatnonzero(amounts := shares * breakdown.demand[users]).tolist():
        own = {"leg": 1, "from": ids[k], "to": columns["id"][users[k]], "amount": float(amounts[k])}
        own["distance"] = None if lengths is None else finite(float(lengths[k]))
        yield _feature("flow", [at1[sites[k]], homes[users[k]]], own)
    for flow in breakdown.flows:
        ends = {
            "from": names(instance, 2, [flow.site2])[0],
            "to": names(instance, 1, [flow.site1])[0],
        }
        yield _feature(
            "flow", [at2[flow.site2], at1[flow.site1]], {"leg": 2, **ends, "amount": flow.amount}
        )
