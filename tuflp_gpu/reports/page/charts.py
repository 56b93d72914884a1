"""A sweep's curve, and what it shares with the map. Bokeh's tooltips show all text as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from bokeh import models, plotting

from tuflp_gpu.reports.sweep import Row
from tuflp_gpu.reports.wording import counted
from tuflp_gpu.support.logging import format_amount

INK = "#1f2933"
# For a source that has the columns `title` and `text`.
TOOLTIP = '<div style="max-width:260px;font-size:13px"><b>@title</b><br>@text</div>'


class _Series(NamedTuple):
    key: str  # in a sweep's rows
    label: str
    colour: str
    line_width: float = 1.5
    dot_size: int = 5


_TOTAL = _Series("objective", "Total", "#2b6cb0", line_width=3, dot_size=8)
_PARTS = (_Series("service_cost", "Service", "#2f9e5b"), _Series("fixed_cost", "Fixed", "#e08a1e"))


def new_figure(**options: Any) -> Any:
    figure: Any = plotting.figure(sizing_mode="stretch_both", outline_line_color=None, **options)
    figure.toolbar.logo = None
    return figure


def data_source(**columns: Any) -> Any:
    return models.ColumnDataSource({key: _packed(values) for key, values in columns.items()})


def _packed(values: Any) -> Any:
    """Single precision is finer than a screen, and halves the file."""
    is_doubles = isinstance(values, np.ndarray) and values.dtype == np.float64
    return values.astype(np.float32) if is_doubles else list(values)


def curve(rows: Sequence[Row]) -> Any:
    """The cost of each count, from a sweep's rows that have a solution."""
    figure = new_figure(name="curve", tools="", toolbar_location=None, x_axis_label="Open sites")
    _add_series(figure, rows, _TOTAL)
    if any(row["fixed_cost"] for row in rows):
        for part in _PARTS:
            _add_series(figure, rows, part)
    for row in rows:
        if row["cheapest"]:
            look = {"marker": "star", "size": 20, "color": INK}
            figure.scatter([row["count"]], [row["objective"]], legend_label="Cheapest", **look)
    _style_axes_and_legend(figure)
    return figure


def _add_series(figure: Any, rows: Sequence[Row], series: _Series) -> None:
    counts = [row["count"] for row in rows]
    costs = [row[series.key] for row in rows]
    source = data_source(
        x=counts,
        y=costs,
        title=[counted(count, "site") for count in counts],
        text=[f"{series.label} cost {format_amount(cost)}" for cost in costs],
    )
    shared = {"source": source, "color": series.colour}
    figure.line("x", "y", line_width=series.line_width, legend_label=series.label, **shared)
    dots = figure.scatter("x", "y", size=series.dot_size, **shared)
    figure.add_tools(models.HoverTool(renderers=[dots], tooltips=TOOLTIP))


def _style_axes_and_legend(figure: Any) -> None:
    figure.xaxis.ticker = models.AdaptiveTicker(
        min_interval=1, num_minor_ticks=0, desired_num_ticks=10
    )
    figure.xaxis.axis_label_text_font_style = "normal"
    figure.xgrid.visible = False
    figure.yaxis.update(
        formatter=models.NumeralTickFormatter(format="0,0.[00]"), minor_tick_line_color=None
    )
    figure.legend.update(
        orientation="horizontal", border_line_color=None, location="center", margin=0
    )
    figure.add_layout(figure.legend[0], "above")
