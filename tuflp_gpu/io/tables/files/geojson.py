"""GeoJSON points: a row for each feature, with its properties and its position."""

from __future__ import annotations

import json
import re
from typing import Any

import polars as pl

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError, to_utf8
from tuflp_gpu.io.tables.files.table import Table, cell_text

_AXES = ("longitude", "latitude")


def is_json(data: bytes) -> bool:
    return bool(re.match(rb'[\xef\xbb\xbf\xfe\xff\0\s]*\{[\0\s]*"', data[:200]))


def read(source: str, data: bytes) -> Table:
    try:
        content = json.loads(to_utf8(data))
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON in UTF-8: {error}") from None
    if not isinstance(features := content.get("features"), list):
        raise InputError("it is JSON, but not a GeoJSON FeatureCollection")
    if (crs := content.get("crs")) and not re.search(r"CRS84|\b4326\b", str(crs)):
        raise InputError("its crs is not longitude and latitude; save it as WGS 84")
    rows = [_row(source, number, feature) for number, feature in enumerate(features, 1)]
    header = list(dict.fromkeys(key for row in rows for key in row))
    columns = [
        pl.Series([cell_text(row.get(key)) for row in rows], dtype=pl.String) for key in header
    ]
    return Table.tidy(source, header, columns, header_row=None)


def _row(source: str, number: int, feature: Any) -> dict[str, object]:
    try:
        kind, (lon, lat, *_) = feature["geometry"]["type"], feature["geometry"]["coordinates"]
        properties = dict(feature.get("properties") or {})
    except (TypeError, KeyError, ValueError):
        kind = None
    if kind != "Point":
        raise FileError(source, "expected a feature whose geometry is a Point", f"feature {number}")
    # The point is the position, whatever the properties repeat.
    kept = {
        key: own
        for key, own in properties.items()
        if key.lower() not in (*_AXES, "lat", "lon", "lng")
    }
    named = {"id": feature["id"]} if "id" in feature and "id" not in map(str.lower, kept) else {}
    numbering = isinstance(named.get("id"), int) and any(
        isinstance(own, str) for own in kept.values()
    )
    return kept | ({} if numbering else named) | dict(zip(_AXES, (lon, lat), strict=True))
