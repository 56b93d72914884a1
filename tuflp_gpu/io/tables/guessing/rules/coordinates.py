"""Checks that the tables' coordinates fit together."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from tuflp_gpu.io.files import quoted
from tuflp_gpu.io.questions import Answer, Question
from tuflp_gpu.io.tables.cells.marks import halves
from tuflp_gpu.io.tables.cells.numbers import roughly
from tuflp_gpu.io.tables.guessing.columns import Columns
from tuflp_gpu.io.tables.guessing.places import Places
from tuflp_gpu.io.tables.mapping.formulas import sum_of
from tuflp_gpu.io.tables.mapping.model import PAIRS
from tuflp_gpu.legs.geometry import distances
from tuflp_gpu.support.logging import log

# Two tables this many km apart, but far nearer with one's coordinates swapped, are in doubt.
_FAR_KM, _NEARER = 1000, 5
_SWAPPED = "latitude and longitude look swapped"


def check_coordinates(everyone: Sequence[Places], needed: Container[str]) -> None:
    centres, swaps = {}, {}
    for own in everyone:
        if not own.axes and own.name in needed:
            _take_pair(own.main)
        lat, lon = own.part_with("lat"), own.part_with("lon")
        if not (lat and lon) or lat is not lon or "lat" in lat.chosen:
            continue
        north, east, head = lat.part["lat"], lat.part["lon"], lat.table.head()
        swaps[own] = Answer(
            "if so", lat.answer("", "lat", east).args + lat.answer("", "lon", north).args
        )
        at = np.column_stack([roughly(head, east), roughly(head, north)])
        if (beyond := np.abs(at) > 90)[:, 1].any() and not beyond[:, 0].any():
            row = int(beyond[:, 1].argmax())
            doubt = f"found {quoted(head.cell(row, north))}; {_SWAPPED}"
            lat.doubts.add(Question(head.source, doubt, [swaps[own]], head.place(row, north)))
        elif (known := np.isfinite(at).all(1)).any():
            centres[own] = np.median(at[known], axis=0)
    for number, (own, centre) in enumerate(centres.items()):
        others = [each for each in centres if each is not own]
        apart = (
            distances(centres[each], np.array([centre, centre[::-1]]), True) for each in others
        )
        if (
            others
            and all(given > max(_FAR_KM, _NEARER * swapped) for given, swapped in apart)
            and (len(others) > 1 or number)
        ):
            part = own.part_with("lat")
            assert part
            if any("lat" in each.main.chosen for each in everyone):
                return
            answers = [swaps[own], part.answer("if they are right", "lat", part.part["lat"])]
            question = Question(
                own.source,
                f"its places lie far from those of {others[0].source}, and {_SWAPPED}",
                answers,
            )
            if own.name in needed:
                part.doubts.add(question)
            else:
                log.warning("%s.", question)


def _take_pair(columns: Columns) -> None:
    """Two numbers in a cell, under a header that does not give their order."""
    head = columns.table.head()
    for k in columns.free()[:30]:
        first, second = (np.abs(own.to_numpy()) for own in halves(head, k))
        if (first <= 180).all() and (second <= 180).all() and "." in head.cell(0, k):
            if "point" in head.cell(0, k).lower() or (first > 90).any():
                columns.fields["lon_lat"] = sum_of(k)
            elif (second > 90).any():
                columns.fields["lat_lon"] = sum_of(k)
            else:
                answers = [
                    columns.answer(f"if {axes[0]} comes first", pair, k)
                    for pair, axes in PAIRS.items()
                ]
                columns.ask(
                    [],
                    f"{head.title(k)} holds two coordinates, in an order that it does not give",
                    answers,
                    [k],
                )
            return
