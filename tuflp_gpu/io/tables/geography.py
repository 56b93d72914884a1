"""Checks that the tables' coordinates fit together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables.locations import Locations
from tuflp_gpu.legs.geometry import distances
from tuflp_gpu.support.arrays import Floats

# Two tables this many km apart, but far nearer with one's coordinates swapped, are in doubt.
_FAR_KM, _NEARER = 1000, 5


def swapped_hint(places: Locations) -> str:
    lat, lon = (places.part_with(field) for field in ("lat", "lon"))
    assert lat and lon
    flags = (
        lon.columns.flag("lat", lon.columns["lon"]),
        lat.columns.flag("lon", lat.columns["lat"]),
    )
    return f"Latitude and longitude look swapped; if so, give {' '.join(flags)}"


def find_swapped(
    tables: Sequence[Locations], positions: Sequence[Floats | None]
) -> dict[int, FileError]:
    """The tables, by their index, that lie near the others only with their coordinates swapped."""
    if any("lat" in each.parts[0].columns.chosen for each in tables):
        return {}
    centres = {}
    for k, at in enumerate(positions):
        if at is not None and "lat" in tables[k].axes and (known := np.isfinite(at).all(1)).any():
            centres[k] = np.median(at[known], axis=0)

    def apart(j: int, k: int) -> bool:
        as_given, swapped = distances(centres[j], np.array([centres[k], centres[k][::-1]]), True)
        return bool(as_given > max(_FAR_KM, _NEARER * swapped))

    found = {}
    for k in centres:
        others, own = [j for j in centres if j != k], tables[k]
        if others and all(apart(j, k) for j in others) and (len(others) > 1 or k > others[0]):
            part = own.part_with("lat")
            assert part
            keeping = part.columns.flag("lat", part.columns["lat"])
            found[k] = FileError(
                own.source,
                f"its places lie far from those of {tables[others[0]].source}. "
                f"{swapped_hint(own)}; if they are right, give {keeping}",
            )
    return found


def check_axes(origins: Locations, ends: Locations, leg: int, has_lanes: bool) -> None:
    """For a leg whose distances are to be made from coordinates."""
    for each in (each for each in (origins, ends) if not each.axes):
        lack = f"there is no lanes{leg} table (--lanes{leg}, or --sheet lanes{leg}=NAME)"
        if has_lanes:
            lack = f"the lanes have no distances (--column lanes{leg}.distance=HEADER)"
        cause = f"{lack}, and this has no coordinates (lat and lon, or x and y) to make them from"
        raise FileError(each.source, cause)
    if origins.axes != ends.axes:
        here, there = ("/".join(each.axes) for each in (origins, ends))
        raise FileError(ends.source, f"it has {there}, but {origins.source} has {here}")
