"""Plots that share one zoomable time axis.

The axis is elapsed time, labelled in the site's time zone, so lines stay continuous through a DST change.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from gridbed.report.kit import downsample
from gridbed.report.kit.charts import BLUE, caption
from gridbed.report.kit.markup import Html, collapsible, json_script, note, tag
from plant_models.calendar import from_ns
from plant_models.schema.params import format_duration
from plant_models.series import DAY_NS, SECOND_NS, Array
from sim.readers import utc_offset_at, utc_offset_changes

MAX_POINTS = 1_300_000
"""The budget of one group of plots. Pure noise takes about 6.5 bytes a point."""
_VISIBLE_LINE_WEIGHT = 4
"""A line that is visible when the page opens gets this many times the points of a hidden one."""


@dataclass(frozen=True)
class LazyValues:
    """A line's values, computed each time they are used, so that a page holds few long lines in memory at once."""

    length: int
    compute: Callable[[], Array]

    def __len__(self) -> int:
        return self.length


@dataclass(frozen=True, eq=False)
class Line:
    """An evenly spaced series and its appearance.

    Value `n` is at `start_ns + n * step_ns`, and a `held` one lasts a step from then. NaN is not drawn.
    """

    name: str
    start_ns: int
    step_ns: int
    data: Array | LazyValues
    shape: Literal["held", "linear", "dots"] = "held"
    colour: str = BLUE
    style: Literal["solid", "wide", "band_low", "band_high"] = "solid"
    """A `wide` line is pale, to lie under another. A `band_high` is filled down to the line before it."""

    @property
    def values(self) -> Array:
        """Return the values, computing them if they are lazy."""
        return self.data.compute() if isinstance(self.data, LazyValues) else self.data

    def transformed(self, transform: Callable[[Array], Array]) -> "Line":
        """Return the line with a function applied lazily to its values. It must keep their number."""
        return replace(self, data=LazyValues(len(self.data), lambda: transform(self.values)))

    @property
    def end_ns(self) -> int:
        """Return the time at which the drawn line ends."""
        steps = len(self.data) if self.shape == "held" else len(self.data) - 1
        return self.start_ns + steps * self.step_ns


@dataclass(frozen=True)
class Panel:
    """One plot: lines that share a unit and a y axis."""

    title: str
    unit: str
    lines: Sequence[Line]
    subtitle: str = ""
    """Shown beside the title."""
    collapsed: bool = False
    """Whether it starts hidden, under "More signals"."""
    height: int = 200
    ticks: Sequence[float] = ()
    """The possible values of a discrete signal."""
    logarithmic: bool = False


class UtcOffset(NamedTuple):
    """A time zone's offset from UTC, and the Unix time from which it applies."""

    start_ms: float
    offset_ms: float
    name: str


def utc_offsets(start_ns: int, end_ns: int, timezone: str) -> list[UtcOffset]:
    """Return a time zone's offset at the start of a period, and after each change within it."""
    zone = ZoneInfo(timezone)
    first_ns = start_ns - start_ns % SECOND_NS - DAY_NS
    changes, _ = utc_offset_changes(first_ns, end_ns + DAY_NS, zone)
    return [
        UtcOffset(ns / 1e6, utc_offset_at(ns, zone) / 1e6, from_ns(ns, timezone).tzname() or "")
        for ns in (first_ns, *changes.tolist())
    ]


def crop_panel(panel: Panel, start_ns: int, end_ns: int, bucket_size: int = 1) -> Panel:
    """Return the part of a panel between two times.

    With a `bucket_size` above 1, only the minimum and maximum of each bucket of that many steps are kept.
    """
    lines = []
    for line in panel.lines:
        line = _crop_line(line, start_ns, end_ns)
        if bucket_size > 1 and len(line.data):
            values = downsample.minmax_pairs(line.values, bucket_size)
            line = replace(line, step_ns=line.step_ns * bucket_size // 2, data=values)
        lines.append(line)
    return replace(panel, lines=lines)


def _crop_line(line: Line, start_ns: int, end_ns: int) -> Line:
    """Crop a line, keeping a point beyond each end so that it reaches the plot's edges."""
    last_index = max(len(line.data) - 1, 0)
    first = min(max((start_ns - line.start_ns) // line.step_ns - 1, 0), last_index)
    stop = max((end_ns - line.start_ns) // line.step_ns + 2, first + 1)
    return replace(line, start_ns=line.start_ns + first * line.step_ns, data=line.values[first:stop])


def time_plots(
    panels: Sequence[Panel],
    timezone: str,
    marks: Mapping[str, int] | Sequence[tuple[str, int]] = (),
    selectable: Sequence[Panel] = (),
    max_points: int = MAX_POINTS,
) -> Html:
    """Return a group of plots with a shared time axis, or nothing if no line has a value.

    `marks` are labels with times in ns, each drawn as a vertical line. The `selectable` panels share one
    figure, with a drop-down list. Lines are downsampled if together they exceed `max_points`.
    """
    panels = [panel for panel in panels if _nonempty_lines([panel])]
    selectable = [panel for panel in selectable if _nonempty_lines([panel])]
    all_panels = [*panels, *selectable]
    lines = _nonempty_lines(all_panels)
    if not lines:
        return Html()

    visible = set(_nonempty_lines(panel for panel in panels if not panel.collapsed))
    weights = [_VISIBLE_LINE_WEIGHT if line in visible else 1 for line in lines]
    required = [len(_exact_points(line).indices) for line in lines]
    budgets = downsample.allocate_points(required, weights, max_points)
    line_specs = [_line_spec(line, budget) for line, budget in zip(lines, budgets, strict=True)]

    line_indices = {line: index for index, line in enumerate(lines)}
    start_ns = min(line.start_ns for line in lines)
    end_ns = max(line.end_ns for line in lines)
    spec = {
        "range": [start_ns / 1e6, max(end_ns, start_ns + SECOND_NS // 1000) / 1e6],
        "clock": utc_offsets(start_ns, end_ns, timezone),
        "marks": [
            [label, ns / 1e6] for label, ns in (marks.items() if isinstance(marks, Mapping) else marks)
        ],
        "lines": line_specs,
        "panels": [_panel_spec(panel, line_indices) for panel in all_panels],
    }

    visible_figures = []
    collapsed_figures = []
    for index, panel in enumerate(panels):
        figure = tag("figure", caption(panel.title, panel.subtitle), tag("div"), data_panel=str(index))
        if panel.collapsed:
            collapsed_figures.append(figure)
        else:
            visible_figures.append(figure)
    return tag(
        "div",
        note(f"Times are in {timezone}. Drag across a plot to zoom them all; double-click to reset."),
        _downsampling_note(line_specs),
        tag("noscript", "The plots need JavaScript."),
        *visible_figures,
        _selector_figure(selectable, first_index=len(panels)),
        collapsible("More signals", *collapsed_figures),
        json_script(spec),
        data_plot="time",
    )


def _nonempty_lines(panels: Iterable[Panel]) -> list[Line]:
    """Return the lines that have values, each once even if several panels show it."""
    return list(dict.fromkeys(line for panel in panels for line in panel.lines if len(line.data)))


class _Points(NamedTuple):
    values: downsample.Values
    indices: downsample.Indices
    """The values that are needed to draw the line exactly."""


def _exact_points(line: Line) -> _Points:
    values = np.asarray(line.values, dtype=np.float32)
    if line.shape == "dots":
        return _Points(values, np.flatnonzero(np.isfinite(values)))
    held = line.shape == "held"
    if held:
        # The last value needs a point at the end of its step.
        values = np.append(values, values[-1:])
    return _Points(values, downsample.breakpoints(values, held))


def _line_spec(line: Line, max_points: int) -> dict[str, Any]:
    """Return a line as the page's script reads it, with times in Unix ms."""
    values, indices = _exact_points(line)
    bucket_ns = 0
    if len(indices) > max_points:
        indices = downsample.minmax_indices(values, max_points)
        bucket_ns = downsample.minmax_bucket_size(len(values), max_points) * line.step_ns
    return {
        "name": line.name,
        "shape": line.shape,
        "colour": line.colour,
        "style": line.style,
        "start": line.start_ns / 1e6,
        "step": line.step_ns / 1e6,
        "bucket": bucket_ns / 1e6,
        "points": downsample.encode_points(indices, values[indices]),
    }


def _panel_spec(panel: Panel, line_indices: Mapping[Line, int]) -> dict[str, Any]:
    return {
        "title": panel.title,
        "unit": panel.unit,
        "height": panel.height,
        "ticks": panel.ticks,
        "logarithmic": panel.logarithmic,
        "lines": [line_indices[line] for line in panel.lines if line in line_indices],
    }


def _downsampling_note(line_specs: Sequence[Mapping[str, Any]]) -> Html:
    bucket_ms = max(line["bucket"] for line in line_specs)
    if not bucket_ms:
        return Html()
    return note(
        "To keep this page small, dense lines are downsampled to their minimum and maximum in each span of up to "
        f"{format_duration(bucket_ms / 1000)}; their values are shown with a ≈. "
        "A peak keeps its height and time, but may look longer than it was. ",
        tag("code", "gridbed export"),
        " gives every step.",
    )


def _selector_figure(panels: Sequence[Panel], first_index: int) -> Html:
    """Return one figure that shows whichever of the panels the reader selects."""
    if not panels:
        return Html()
    options = [tag("option", panel.title, value=str(n)) for n, panel in enumerate(panels, first_index)]
    heading = tag("figcaption", tag("label", tag("b", "Single signal"), tag("select", *options)))
    return tag("figure", heading, tag("div"), data_panel=str(first_index))
