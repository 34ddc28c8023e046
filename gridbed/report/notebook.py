"""A run or a comparison in a notebook: a short summary, and a Plotly figure of the report's panels."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from gridbed.report.formatting import HEADLINE_KPIS, format_kpi, format_kpi_difference
from gridbed.report.kit.charts import BLUE, ORANGE, escape_plot_text
from gridbed.report.kit.downsample import window_bucket_size
from gridbed.report.kit.markup import code, table, tag
from gridbed.report.kit.time_plots import Line, Panel, crop_panel
from gridbed.report.panels import device_colours, signal_line, signal_panels, unused_colour
from gridbed.report.summaries import comparison_summary, diverging_powers, run_subtitle, run_summary
from plant_models.schema.spelling import nearest_or_all
from sim.errors import InputError
from sim.results.comparison import Comparison
from sim.results.run import Run

_MAX_POINTS_PER_LINE = 20_000
_MAX_COMPARED = 4
_PANEL_HEIGHT_PX = 200
_PANEL_GAP_PX = 50
_MARGINS_PX = 100


def summary_html(result: Run | Comparison) -> str:
    """Return a few sentences on a result, and a table of its headline KPIs."""
    if isinstance(result, Run):
        heading = tag("p", tag("b", result.scenario.name), f" · {run_subtitle(result)}")
        rows = [[code(name), format_kpi(name, result.kpis.get(name))] for name in HEADLINE_KPIS]
        return tag("div", heading, tag("p", run_summary(result)), table(["KPI", "Value"], rows))
    rows = []
    for name in HEADLINE_KPIS:
        kpi = result.kpis[name]
        difference = format_kpi_difference(name, kpi["difference"])
        rows.append([code(name), format_kpi(name, kpi["a"]), format_kpi(name, kpi["b"]), difference])
    return tag(
        "div",
        tag("p", tag("b", "A"), f": {result.a.scenario.name} · {run_subtitle(result.a)}"),
        tag("p", tag("b", "B"), f": {result.b.scenario.name} · {run_subtitle(result.b)}"),
        tag("p", " ".join([comparison_summary(result), *result.notes])),
        table(["KPI", "A", "B", "B − A"], rows),
    )


def plot(result: Run | Comparison, signals: Sequence[str]) -> Figure:
    """Return a figure of the signals that match some names or patterns, or else of the main ones."""
    if isinstance(result, Run):
        return _figure(_run_panels(result, signals), result.scenario.timeline.timezone)
    return _figure(_comparison_panels(result, signals), result.a.scenario.timeline.timezone)


def _matching(patterns: Sequence[str], available: Collection[str]) -> list[str]:
    names = []
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise InputError(
                'give each signal as an argument of its own, as in plot("grid.power_kw", "*.soc")'
            )
        matches = [name for name in available if name == pattern or fnmatchcase(name, pattern)]
        if not matches:
            raise InputError(f'"{pattern}" names no signal.{nearest_or_all(pattern, available)}')
        names += matches
    return list(dict.fromkeys(names))


def _line(run: Run, name: str) -> Line:
    return signal_line(run, name.partition(".")[0], run.scenario.plant.signals[name])


def _run_panels(run: Run, patterns: Sequence[str]) -> list[Panel]:
    """Return the panels that the report opens with, or a panel for each unit among the named signals."""
    colours = device_colours(run)
    if not patterns:
        return [panel for panel in signal_panels(run, colours).grouped if not panel.collapsed]
    signals = run.scenario.plant.signals
    by_unit: dict[str, list[Line]] = {}
    for name in _matching(patterns, signals):
        lines = by_unit.setdefault(signals[name].unit, [])
        lines.append(replace(_line(run, name), colour=unused_colour(colours[name.partition(".")[0]], lines)))
    return [Panel("", unit, lines) for unit, lines in by_unit.items()]


def _comparison_panels(comparison: Comparison, patterns: Sequence[str]) -> list[Panel]:
    """Return a panel for each signal, with both runs. By default: the powers that differ most, and the states."""
    runs = {"A": comparison.a, "B": comparison.b}
    signals = comparison.a.scenario.plant.signals
    shared = [name for name in signals if name in comparison.b.scenario.plant.signals]
    if patterns:
        names = _matching(patterns, shared)
    else:
        powers = diverging_powers(comparison) or [name for name in shared if name.endswith(".power_kw")]
        states = [name for name in shared if name.endswith((".soc", ".air_temp_c"))]
        names = powers[:_MAX_COMPARED] + states[:_MAX_COMPARED]
    panels = []
    for name in names:
        lines = [
            replace(_line(run, name), name=f"{label}: {run.meta['controller']}", colour=colour)
            for (label, run), colour in zip(runs.items(), (ORANGE, BLUE), strict=True)
        ]
        panels.append(Panel(name, signals[name].unit, [replace(lines[0], style="wide"), lines[1]]))
    return panels


def _figure(panels: Sequence[Panel], timezone: str) -> Figure:
    """Return the panels one below another, each with its legend, on a shared time axis."""
    if not panels:
        return Figure()
    height_px = len(panels) * (_PANEL_HEIGHT_PX + _PANEL_GAP_PX) - _PANEL_GAP_PX
    figure = make_subplots(
        rows=len(panels),
        shared_xaxes=True,
        vertical_spacing=_PANEL_GAP_PX / height_px,
        subplot_titles=[escape_plot_text(panel.title) for panel in panels],
    )
    for row, panel in enumerate(panels, 1):
        legend = "legend" if row == 1 else f"legend{row}"
        for line in _downsampled(panel).lines:
            figure.add_trace(_trace(line, timezone).update(legend=legend), row=row, col=1)
        figure.update_yaxes(title_text=escape_plot_text(panel.unit), row=row)
        top = figure.get_subplot(row, 1).yaxis.domain[1]
        figure.update_layout({legend: {"y": top, "yanchor": "top", "tracegroupgap": 0}})
    figure.update_xaxes(title_text=f"Time in {timezone}", row=len(panels))
    return figure.update_layout(
        height=height_px + _MARGINS_PX,
        margin={"t": _MARGINS_PX / 2, "b": _MARGINS_PX / 2},
        template="plotly_white",
        hovermode="x unified",
        showlegend=True,
    )


def _downsampled(panel: Panel) -> Panel:
    """Return a panel whose long lines keep only the minimum and maximum of each bucket of steps."""
    lines: list[Line] = []
    for line in panel.lines:
        bucket_size = window_bucket_size(len(line.data), _MAX_POINTS_PER_LINE)
        lines += crop_panel(replace(panel, lines=[line]), line.start_ns, line.end_ns, bucket_size).lines
    return replace(panel, lines=lines)


def _trace(line: Line, timezone: str) -> Scatter:
    values = line.values
    if line.shape == "held":
        # The last value needs a point at the end of its step.
        values = np.append(values, values[-1:])
    times = pd.to_datetime(line.start_ns + line.step_ns * np.arange(len(values)), unit="ns", utc=True)
    trace = Scatter(
        x=times.tz_convert(timezone).tz_localize(None),
        y=values,
        name=escape_plot_text(line.name),
        mode="lines",
        line={"color": line.colour, "width": 1.5, "shape": "hv" if line.shape == "held" else "linear"},
    )
    if line.style == "wide":
        trace.update(line_width=4, opacity=0.6)
    elif line.style == "band_low":
        trace.update(line_width=0, showlegend=False, legendgroup=line.name)
    elif line.style == "band_high":
        red, green, blue = bytes.fromhex(line.colour.removeprefix("#"))
        fill = f"rgba({red}, {green}, {blue}, 0.15)"
        trace.update(line_width=0, fill="tonexty", fillcolor=fill, legendgroup=line.name)
    return trace
