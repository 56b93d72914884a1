"""Finds coordinates that no header names, and checks that the tables' coordinates fit together."""

from __future__ import annotations

import re

import numpy as np

from tuflp_gpu.assumptions import Answer
from tuflp_gpu.legs.geometry import distances
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.files import quoted
from tuflp_gpu.support.logging import log
from tuflp_gpu.tables.cells.headers import all_words
from tuflp_gpu.tables.cells.marks import halves
from tuflp_gpu.tables.cells.numbers import roughly
from tuflp_gpu.tables.guessing import vocabulary as v
from tuflp_gpu.tables.guessing.columns import Columns
from tuflp_gpu.tables.guessing.draft import Draft
from tuflp_gpu.tables.guessing.places import Places
from tuflp_gpu.tables.mapping.formulas import sum_of
from tuflp_gpu.tables.mapping.model import COORDINATES, LANES, PAIRS
from tuflp_gpu.tables.questions import Question

# Two tables this many km apart, but far nearer with one's coordinates swapped, are in doubt.
_FAR_KM, _NEARER = 1000, 5
_SWAPPED = "latitude and longitude look swapped"
_MOST_SEARCHED = 30


def needing_coordinates(draft: Draft) -> set[str]:
    """The places at the ends of a leg whose costs or limit need distances that no table gives."""
    needed: set[str] = set()
    for leg in range(1, 1 if "routes" in draft.lanes else len(draft.places)):
        name = f"lanes{leg}"
        amounts, is_limited = draft.amounts(name), draft.settings.of("max_lane", leg) is not None
        is_read = all(lanes.is_usable for lanes in draft.lanes.get(name, ()))
        if (
            is_read
            and "distance" not in amounts
            and (is_limited or not amounts or "rate" in amounts)
        ):
            needed.update(LANES[name])
    return needed


def take_unlabelled_pairs(draft: Draft) -> None:
    """``(61.2, -120.5)`` under ``location`` has its latitude first, as none is beyond 90. Where
    either could be, it is a question. And half a pair of coordinates is none."""
    needed = needing_coordinates(draft)
    for places in draft.places.values():
        if not places.axes and places.name in needed:
            _take_pair(places.main)
        for columns in places.parts:
            for field in {*COORDINATES} - {*places.axes}:
                columns.fields.pop(field, None)


def _take_pair(columns: Columns) -> None:
    head = columns.table.head()
    for column in columns.free()[:_MOST_SEARCHED]:
        first, second = (np.abs(half.to_numpy()) for half in halves(head, column))
        # 12,50 alone is a number with a decimal comma.
        is_a_pair = head.text(column).str.contains(r"[.(\[;]").any()
        if not (is_a_pair and (first <= 180).all() and (second <= 180).all()):
            continue
        if "point" in head.cell(0, column).lower() or (first > 90).any():
            columns.fields["lon_lat"] = sum_of(column)
        elif (second > 90).any():
            columns.fields["lat_lon"] = sum_of(column)
        else:
            answers = [
                columns.answer(f"if {axes[0]} comes first", pair, column)
                for pair, axes in PAIRS.items()
            ]
            doubt = f"{head.title(column)} holds two coordinates, in an order that it does not give"
            columns.ask(doubt, answers, about=[column])
        return


def ask_about_swapped_axes(draft: Draft) -> None:
    """A latitude of 120; or depots at (5, 52) whose customers are at (52, 5)."""
    centres = {}
    for places in draft.places.values():
        columns = places.part_with("lat")
        if not columns or columns is not places.part_with("lon") or "lat" in columns.chosen:
            continue
        if (centre := _centre(columns)) is not None:
            centres[places] = centre
    if any("lat" in places.main.chosen for places in draft.places.values()):
        return
    # Of two tables that disagree, the second is doubted; of three, the odd one out.
    for places in list(centres)[0 if len(centres) > 2 else 1 :]:
        others = [other for other in centres if other is not places]
        if all(_is_nearer_swapped(centres[places], centres[other]) for other in others):
            _doubt_swap(draft, places, others[0])


def _swap(columns: Columns) -> Answer:
    north, east = columns.part["lat"], columns.part["lon"]
    return Answer(
        "if so", columns.answer("", "lat", east).args + columns.answer("", "lon", north).args
    )


def _centre(columns: Columns) -> Floats | None:
    """The median (longitude, latitude). Latitudes that can only be longitudes get a question."""
    head, north = columns.table.head(), columns.part["lat"]
    points = np.column_stack([roughly(head, columns.part["lon"]), roughly(head, north)])
    is_beyond = np.abs(points) > 90
    if is_beyond[:, 1].any() and not is_beyond[:, 0].any():
        row = int(is_beyond[:, 1].argmax())
        doubt = f"found {quoted(head.cell(row, north))}; {_SWAPPED}"
        columns.doubts.add(Question(head.source, doubt, [_swap(columns)], head.place(row, north)))
        return None
    known = np.isfinite(points).all(axis=1)
    return np.median(points[known], axis=0) if known.any() else None


def _is_nearer_swapped(centre: Floats, other: Floats) -> bool:
    given, swapped = distances(other, np.array([centre, centre[::-1]]), True)
    return bool(given > max(_FAR_KM, _NEARER * swapped))


def _doubt_swap(draft: Draft, places: Places, other: Places) -> None:
    """Only a warning, where the coordinates serve just the map."""
    columns = places.part_with("lat")
    assert columns
    answers = [_swap(columns), columns.answer("if they are right", "lat", columns.part["lat"])]
    doubt = f"its places lie far from those of {other.source}, and {_SWAPPED}"
    question = Question(places.source, doubt, answers)
    if places.name in needing_coordinates(draft):
        draft.doubts.add(question)
    else:
        log.warning("%s.", question)


def refuse_mixed_systems(draft: Draft) -> None:
    """``x_km`` beside ``x (m)``, or two projections, give no distances."""
    needed, first = needing_coordinates(draft), None
    for columns in draft.place_tables():
        for axis in ("x", "y"):
            if columns.name not in needed or axis not in columns.fields:
                continue
            header = columns.header[columns.part[axis]]
            if not (system := _system_of(header)):
                continue
            first = first or (system, f"{header!r} of {columns.table.source}")
            if system != first[0]:
                return columns.refuse(
                    f"{header!r} is not in the units of {first[1]}; convert one of them"
                )


def _system_of(header: str) -> str | None:
    if code := re.search(r"(EPSG|ESRI):\d+", header):
        return code[0]
    return next(
        (v.PLANAR_UNITS[word] for word in all_words(header) if word in v.PLANAR_UNITS), None
    )
