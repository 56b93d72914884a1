"""The page's map and a sweep's curve, in Bokeh, whose tooltips show all text as text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bokeh import models, plotting

from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.shipments import UNSERVED
from tuflp_gpu.model.solution import long_names, names, site_title
from tuflp_gpu.reports.maps import coasts, marks
from tuflp_gpu.reports.wording import counted
from tuflp_gpu.support.arrays import Floats, Indices
from tuflp_gpu.support.logging import format_amount, format_quantity, shortened

# For all the maps of one page together.
_MOST_MARKS, _FEWEST_MARKS, _MOST_CLOSED = 36_000, 500, 6000
_MOST_LINES, _MOST_LABELS = 3000, 25
_INK = "#1f2933"
_TIP = '<div style="max-width:260px;font-size:13px"><b>@title</b><br>@text</div>'


def _figure(**options: Any) -> Any:
    figure: Any = plotting.figure(sizing_mode="stretch_both", outline_line_color=None, **options)
    figure.toolbar.logo = None
    return figure


def _source(**columns: Any) -> Any:
    """Single precision is finer than a screen, and halves the file."""
    return models.ColumnDataSource(
        {
            key: own.astype(np.float32) if getattr(own, "dtype", None) == np.float64 else list(own)
            for key, own in columns.items()
        }
    )


class Map:
    """Each plan's layers are tagged with its key, by which the page shows one at a time."""

    def __init__(self, plans: Mapping[str, Breakdown], shown: str) -> None:
        first = plans[shown]
        (corners, self._aspect), self._geographic = marks.extent(first), first.geographic
        self.figure = figure = _figure(
            name="map",
            match_aspect=True,
            tools="pan,wheel_zoom,zoom_in,zoom_out,reset",
            active_scroll="wheel_zoom",
            min_border=0,
            toolbar_inner=True,
        )
        figure.axis.visible = figure.grid.visible = False
        self.has_coasts = first.geographic and self._add_coasts(coasts.around(corners))
        frame = figure.scatter(*self._xy(corners).values(), alpha=0)
        for own in (figure.x_range, figure.y_range):
            own.update(renderers=[frame], range_padding=0.12)
        self.shape = float(
            np.clip(self._aspect * np.ptp(corners[:, 1]) / (np.ptp(corners[:, 0]) or 1), 0.45, 0.8)
        )
        self.merged, self._hovered = False, list[Any]()
        for key, plan in plans.items():
            before = len(figure.renderers)
            self._add_plan(plan, len(plans))
            for layer in figure.renderers[before:]:
                layer.update(tags=[key], visible=key == shown)
        figure.add_tools(
            models.HoverTool(renderers=self._hovered[::-1], tooltips=_TIP, limit=1, visible=False)
        )

    def _xy(self, points: Floats, suffix: str = "") -> dict[str, Floats]:
        return {f"x{suffix}": points[:, 0], f"y{suffix}": points[:, 1] * self._aspect}

    def _add_coasts(self, found: coasts.Coasts) -> bool:
        """A map that has no land at all stays plain."""
        looks: tuple[dict[str, str], ...] = (
            {"fill_color": coasts.LAND},
            {"fill_color": coasts.WATER},
            {},
        )
        for outlines, look in zip(found, looks, strict=True):
            if outlines:
                joined = np.vstack([own for each in outlines for own in (each, [[np.nan] * 2])])
                draw = self.figure.patch if look else self.figure.line
                draw(
                    source=_source(**self._xy(joined[:-1])),
                    x="x",
                    y="y",
                    line_color=coasts.BORDER,
                    line_width=0.6,
                    **look,
                )
        self.figure.background_fill_color = coasts.WATER if found.land else "#fafbfc"
        return bool(found.land)

    def _lines(
        self, starts: Floats, ends: Floats, colour: Any, width: Floats, alpha: float
    ) -> None:
        lines, whose = marks.segments(starts, ends, self._geographic)
        xy = self._xy(lines[:, 0], "0") | self._xy(lines[:, 1], "1")
        source = _source(**xy, colour=np.array(colour)[whose], width=width[whose])
        self.figure.segment(
            "x0", "y0", "x1", "y1", source=source, color="colour", line_width="width", alpha=alpha
        )

    def _points(self, points: Floats, columns: dict[str, Any], **look: Any) -> None:
        self._hovered.append(
            self.figure.scatter("x", "y", source=_source(**self._xy(points), **columns), **look)
        )

    def _add_plan(self, plan: Breakdown, plans: int) -> None:
        instance, (_, at1, at2), colours = plan.instance, plan.positions, marks.site_colours(plan)
        own = marks.user_marks(plan, max(_FEWEST_MARKS, _MOST_MARKS // plans))
        self.merged |= bool((own.counts > 1).any())
        crowd = min(1.0, (60 / max(1, len(own.sites))) ** 0.16)
        sizes = own.sizes(20 * crowd, 5 * crowd)
        drawn = np.flatnonzero((own.sites != UNSERVED) & (own.amounts > 0))[:_MOST_LINES]
        self._lines(
            own.points[drawn],
            at1[own.sites[drawn]],
            colours[own.sites[drawn]],
            0.4 + sizes[drawn] / 14,
            0.45 * crowd,
        )
        columns = {
            "size": sizes,
            "colour": np.where(own.amounts > 0, colours[own.sites], marks.IDLE),
            **_user_texts(plan, own),
        }
        columns["shape"] = np.where(
            (own.sites == UNSERVED) & (own.amounts > 0), "circle_x", "circle"
        )
        self._points(
            own.points,
            columns,
            size="size",
            marker="shape",
            fill_color="colour",
            fill_alpha=0.65,
            line_color="white",
            line_width=0.6 * (crowd > 0.6),
        )
        weight = min(1.0, max(0.28, (20 / max(1, len(plan.open_sites))) ** 0.3))
        if flows := [flow for flow in plan.flows if flow.amount]:
            sites2, sites1, amounts, _ = map(np.array, zip(*flows, strict=True))
            self._lines(
                at2[sites2],
                at1[sites1],
                [_INK] * len(flows),
                weight * (1 + 4 * amounts / amounts.max()),
                0.65 * weight,
            )
        everywhere, n1 = np.vstack([at1, at2]), instance.n1
        placed = np.flatnonzero(np.isfinite(everywhere).all(axis=1))
        closed, opened = (placed[plan.bits[placed] == state] for state in (False, True))
        closed = closed[:: 1 + len(closed) * plans // _MOST_CLOSED]
        shapes = np.where(np.arange(len(everywhere)) < n1, "square", "triangle")
        faint = min(1.0, (100 / max(1, len(closed))) ** 0.4)
        self._points(
            everywhere[closed],
            {"shape": shapes[closed], **_site_texts(plan, closed)},
            marker="shape",
            size=4 + 5 * faint,
            fill_color="white",
            line_color="#6b7280",
            alpha=faint,
        )
        columns = {
            "shape": shapes[opened],
            "colour": np.append(colours[:-1], [_INK] * len(at2))[opened],
            "size": np.where(opened < n1, 16 * weight, 10 + 12 * weight),
        }
        self._points(
            everywhere[opened],
            columns | _site_texts(plan, opened),
            marker="shape",
            size="size",
            fill_color="colour",
            line_color=_INK,
            line_width=1.5 * weight,
        )
        self.figure.scatter(
            *self._xy(everywhere[plan.overloaded]).values(),
            size=34 * weight,
            fill_color=None,
            line_color=marks.ALARM,
            line_width=2.5,
        )
        if len(opened) <= _MOST_LABELS:
            titles = [shortened(site_title(instance, site), 22) for site in opened.tolist()]
            source = _source(
                **self._xy(everywhere[opened]),
                title=titles,
                down=np.where(opened < n1, -19.0, 21.0),
            )
            look: dict[str, Any] = {
                "background_fill_color": "white",
                "background_fill_alpha": 0.75,
                "padding": 1,
                "border_radius": 3,
            }
            self.figure.text(
                "x",
                "y",
                "title",
                source=source,
                y_offset="down",
                anchor="center",
                text_font_size="11px",
                text_color=_INK,
                **look,
            )


def _user_texts(plan: Breakdown, own: marks.Marks) -> dict[str, list[str]]:
    instance, long = plan.instance, long_names(plan.instance, 0)
    sites = {
        site: shortened(site_title(instance, site), 40)
        for site in np.unique(own.sites).tolist()
        if site != UNSERVED
    }
    titles = [
        counted(count, "user")
        if count > 1
        else shortened(f"{id} ({long[user]})" if long and long[user] else str(id), 60)
        for id, user, count in zip(
            names(instance, 0, own.users), own.users.tolist(), own.counts.tolist(), strict=True
        )
    ]
    texts = [
        "no demand"
        if not amount
        else format_quantity(amount) + (f" from {sites[site]}" if site in sites else " unserved")
        for amount, site in zip(own.amounts.tolist(), own.sites.tolist(), strict=True)
    ]
    return {"title": titles, "text": texts}


def _site_texts(plan: Breakdown, sites: Indices) -> dict[str, list[str]]:
    def text(site: int) -> str:
        if not plan.bits[site]:
            return "not used"
        limited = plan.capacities is not None and plan.capacities[site] < np.inf
        limit = (
            f" of {format_quantity(plan.capacities[site])}"
            if plan.capacities is not None and limited
            else ""
        )
        return (
            f"carries {format_quantity(plan.loads[site])}{limit}, "
            f"for {counted(int(plan.users[site]), 'user')}"
        )

    return {
        "title": [shortened(site_title(plan.instance, site), 80) for site in sites.tolist()],
        "text": list(map(text, sites.tolist())),
    }


def curve(rows: Sequence[dict[str, Any]]) -> Any:
    """Of a sweep's rows that have a solution."""
    figure, counts = (
        _figure(name="curve", tools="", toolbar_location=None, x_axis_label="Open sites"),
        [row["count"] for row in rows],
    )
    series = {
        "objective": ("Total", "#2b6cb0"),
        "service_cost": ("Service", "#2f9e5b"),
        "fixed_cost": ("Fixed", "#e08a1e"),
    }
    for key, (label, colour) in list(series.items())[
        : 3 if any(row["fixed_cost"] for row in rows) else 1
    ]:
        costs = [row[key] for row in rows]
        source = _source(
            x=counts,
            y=costs,
            title=[counted(own, "site") for own in counts],
            text=[f"{label} cost {format_amount(own)}" for own in costs],
        )
        figure.line(
            "x",
            "y",
            source=source,
            color=colour,
            line_width=3 if key == "objective" else 1.5,
            legend_label=label,
        )
        dots = figure.scatter(
            "x", "y", source=source, color=colour, size=8 if key == "objective" else 5
        )
        figure.add_tools(models.HoverTool(renderers=[dots], tooltips=_TIP))
    for row in (row for row in rows if row["cheapest"]):
        figure.scatter(
            [row["count"]],
            [row["objective"]],
            marker="star",
            size=20,
            color=_INK,
            legend_label="Cheapest",
        )
    figure.xaxis.ticker = models.AdaptiveTicker(
        min_interval=1, num_minor_ticks=0, desired_num_ticks=10
    )
    figure.yaxis.update(
        formatter=models.NumeralTickFormatter(format="0,0.[00]"), minor_tick_line_color=None
    )
    figure.xaxis.axis_label_text_font_style, figure.xgrid.visible = "normal", False
    figure.legend.update(
        orientation="horizontal", border_line_color=None, location="center", margin=0
    )
    figure.add_layout(figure.legend[0], "above")
    return figure
