"""Writes a result in the format that a file's ending names."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from tuflp_gpu.errors import InputError, require_extra
from tuflp_gpu.formats.solutions.baseline import read_baseline
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.presentation import Baseline, Presentation
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.reports import csv_file, geojson, workbook
from tuflp_gpu.result import Progress, Result, presented
from tuflp_gpu.support.files import FileError, PathLike, atomic_write, check_output
from tuflp_gpu.support.logging import log

DATA_ENDINGS = (".json", ".csv", ".xlsx")
OUTPUT_ENDINGS = (*DATA_ENDINGS, ".html", ".geojson")
PLOT_ENDINGS = (".png", ".svg")


def check_result_path(
    path: Path,
    endings: Sequence[str],
    inputs: Iterable[Path] = (),
    instance: Instance | None = None,
) -> str:
    """Returns the ending, if a result can be written there."""
    check_output(path, inputs)
    if (ending := path.suffix.lower()) not in endings:
        raise FileError(path, f"the ending does not name a format; use {', '.join(endings)}")
    if ending in PLOT_ENDINGS:
        require_extra("plot", "a plot", "matplotlib", "mpl_toolkits.basemap_data")
    if ending == ".html":
        require_extra(
            "plot", "a page", "bokeh", "jinja2", "matplotlib", "mpl_toolkits.basemap_data"
        )
    if ending == ".geojson" and instance and not (instance.labels and instance.labels.positions):
        raise FileError(path, "GeoJSON needs coordinates for the users and for level 1")
    if ending == ".xlsx":
        require_extra("tables", "a workbook", "xlsxwriter")
        if instance and instance.m > workbook.MOST_USERS:
            raise FileError(path, f"a sheet holds {workbook.MOST_USERS:,} users at most; use .csv")
    return ending


def write_result(
    result: Result,
    path: PathLike,
    *,
    baseline: PathLike | Result | None = None,
    bands: Sequence[float] = (),
    miles: bool = False,
) -> None:
    """Write a result atomically, as ``.json``, ``.csv``, ``.xlsx``, ``.html``, ``.geojson``,
    ``.png`` or ``.svg``.

    Parameters
    ----------
    baseline
        A solution file, or another result, to give the saving against.
    bands, miles
        The distances within which demand is counted, and whether km are given as miles.
    """
    target = Path(path)
    if result.objective == math.inf:
        raise FileError(target, "this result has no solution to write")
    ending = check_result_path(target, OUTPUT_ENDINGS + PLOT_ENDINGS, instance=result.instance)
    if baseline is not None or len(bands) or miles:
        result = presented(
            result, Presentation(_as_baseline(baseline, result.instance), bands, miles)
        )
    with atomic_write(target) as file:
        if ending == ".json":
            file.write(json.dumps(result.to_dict(), allow_nan=False).encode() + b"\n")
        elif module := {".csv": csv_file, ".xlsx": workbook, ".geojson": geojson}.get(ending):
            module.write(result, file)
        elif ending == ".html":
            from tuflp_gpu.reports.page import writing

            writing.write(result, file)
        else:
            from tuflp_gpu.reports import plot

            plot.write(result, file, ending[1:])


def _as_baseline(given: PathLike | Result | None, instance: Instance) -> Baseline | None:
    if not isinstance(given, Result):
        return None if given is None else read_baseline(Path(given), instance)
    if (given.instance.m, given.instance.n1, given.instance.n2) != (
        instance.m,
        instance.n1,
        instance.n2,
    ):
        raise InputError("the baseline is a result for other users or sites")
    routes = given.shipments or Shipments.whole(given.assignment)
    return Baseline(given.solution, routes.where(routes.costs(instance) < math.inf))


class Checkpoints:
    """Keeps a file at the best solution so far, in a small share of the run's time."""

    def __init__(self, path: Path, presentation: Presentation) -> None:
        self._path, self._presentation = path, presentation
        self._written = math.inf
        self._due = 1.0

    def update(self, progress: Progress) -> None:
        if progress.seconds < self._due or not progress.objective < self._written:
            return
        began = time.monotonic()
        try:
            write_result(presented(progress.best(), self._presentation), self._path)
            self._written = progress.objective
            pause = max(1.0, 20 * (time.monotonic() - began))
        except InputError as error:
            log.warning("%s; the search goes on.", error)
            pause = 60
        self._due = progress.seconds + pause
