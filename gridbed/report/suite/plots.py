"""The plots of a suite's checks, each with its bounds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridbed.report.kit.charts import BLUE, GREY, RED, caption
from gridbed.report.kit.downsample import window_bucket_size
from gridbed.report.kit.markup import Html, join, tag
from gridbed.report.kit.time_plots import Line, Panel, crop_panel, time_plots
from gridbed.report.panels import POWER, device_colours, signal_line, signal_panels
from gridbed.studies.suite.checks.base import BoundsPlot, Finding, KpiPlot, ReferencePlot, format_quantity
from gridbed.studies.suite.verdicts import CaseVerdict
from sim.results.run import Run

_STEPS_AROUND_MARKS = 360
_MAX_POINTS = 4000
_SIGNAL_PANEL_HEIGHT = 240
_CASE_PANELS = (POWER, "State of charge", "Grid limits")


class _CheckPlot(NamedTuple):
    kpis: list[KpiPlot]
    panels: list[Panel]


class CheckPlots:
    """Collects the plots of a suite's checks while each case's run is still in memory."""

    def __init__(self) -> None:
        self._plots: dict[tuple[str, int], _CheckPlot] = {}
        self._case_panels: dict[str, list[Panel]] = {}

    def add_case(self, verdict: CaseVerdict, run: Run) -> None:
        """Plot each finding of a case. Pass this to `run_suite` as `on_run`."""
        run_panels, _ = signal_panels(run, device_colours(run))
        main_panels = [panel for panel in run_panels if panel.title in _CASE_PANELS]
        timeline = run.scenario.timeline
        bucket_size = window_bucket_size(len(run.timeseries), _MAX_POINTS)
        self._case_panels[verdict.case.name] = [
            _cropped_copy(panel, timeline.start_ns, timeline.end_ns, bucket_size) for panel in main_panels
        ]
        # The findings of an aborted case are all the same.
        findings = verdict.findings[:1] if verdict.is_aborted else verdict.findings
        for index, finding in enumerate(findings):
            kpis = [plot for plot in finding.plots if isinstance(plot, KpiPlot)]
            panels = _finding_panels(finding, run, run_panels)
            self._plots[verdict.case.name, index] = _CheckPlot(kpis, panels)

    def case_figure(self, verdict: CaseVerdict) -> Html:
        """Return the site's powers and SOC over a whole case."""
        return time_plots(
            self._case_panels.get(verdict.case.name, []), verdict.case.scenario.timeline.timezone
        )

    def figure(self, verdict: CaseVerdict, check_index: int) -> Html:
        """Return the plots of one check of a case, or nothing if it has none."""
        plot = self._plots.get((verdict.case.name, check_index))
        if plot is None:
            return Html()
        timezone = verdict.case.scenario.timeline.timezone
        marks = verdict.findings[check_index].marks
        return join(*map(_bullet_graph, plot.kpis), time_plots(plot.panels, timezone, marks))


def _finding_panels(finding: Finding, run: Run, run_panels: list[Panel]) -> list[Panel]:
    """Return a check's time plots.

    A failure or an error is shown around its marked times, with the site's powers or else the run's main plots.
    """
    panels = []
    for plot in finding.plots:
        if isinstance(plot, BoundsPlot):
            panels.append(_bounds_panel(plot, run))
        elif isinstance(plot, ReferencePlot):
            panels += _reference_panels(plot, run)
    needs_diagnosis = finding.status in ("fail", "error")
    if needs_diagnosis and panels:
        panels += [panel for panel in run_panels if panel.title == POWER]
    elif needs_diagnosis:
        panels = [panel for panel in run_panels if not panel.collapsed]

    timeline = run.scenario.timeline
    start_ns = timeline.start_ns
    end_ns = timeline.step_start_ns(len(run.timeseries))
    if finding.marks and needs_diagnosis:
        margin_ns = _STEPS_AROUND_MARKS * timeline.step_ns
        start_ns = max(start_ns, min(finding.marks.values()) - margin_ns)
        end_ns = min(end_ns, max(finding.marks.values()) + margin_ns)
    bucket_size = window_bucket_size((end_ns - start_ns) // timeline.step_ns, _MAX_POINTS)
    return [_cropped_copy(panel, start_ns, end_ns, bucket_size) for panel in panels]


def _cropped_copy(panel: Panel, start_ns: int, end_ns: int, bucket_size: int) -> Panel:
    """Return part of a panel with its own arrays, so that a long suite does not keep every run's table alive."""
    panel = crop_panel(panel, start_ns, end_ns, bucket_size)
    if bucket_size > 1:
        panel = replace(panel, subtitle=f"The lowest and highest value of every {bucket_size:,} steps")
    return replace(panel, lines=[replace(line, data=line.values.copy()) for line in panel.lines])


def _line(run: Run, name: str) -> Line:
    return signal_line(run, name.partition(".")[0], run.scenario.plant.signals[name])


def _bounds_panel(plot: BoundsPlot, run: Run) -> Panel:
    """Return a plot of a signal with its bounds, and a dot on each marked step."""
    timeline = run.scenario.timeline
    signal = run.scenario.plant.signals[plot.signal]
    start_ns = timeline.step_start_ns(plot.steps.start)
    lines = [
        Line(
            name, start_ns, timeline.step_ns, values[plot.steps.start : plot.steps.stop], "held", GREY, "wide"
        )
        for name, values in plot.bounds.items()
    ]
    lines.append(_line(run, plot.signal))
    if plot.markers is not None and plot.markers.any():
        dots = np.where(plot.markers, run.timeseries[plot.signal].to_numpy(), np.nan)
        # A state belongs to the end of its step.
        first_ns = timeline.step_start_ns(1 if signal.kind == "state" else 0)
        lines.append(Line(plot.marker_name, first_ns, timeline.step_ns, dots, "dots", RED))
    return Panel(plot.signal, signal.unit, lines, height=_SIGNAL_PANEL_HEIGHT)


def _reference_panels(plot: ReferencePlot, run: Run) -> list[Panel]:
    """Return a plot of a signal in both runs, and one of their difference."""
    unit = run.scenario.plant.signals[plot.signal].unit
    reference = replace(_line(plot.reference, plot.signal), name="reference", colour=GREY, style="wide")
    difference = Line("this run − reference", plot.start_ns, plot.step_ns, plot.difference, colour=RED)
    span_ns = plot.step_ns * len(plot.difference)
    bounds = [
        Line(name, plot.start_ns, span_ns, np.array([bound]), "held", GREY, "wide")
        for name, bound in plot.bounds.items()
    ]
    return [
        Panel(plot.signal, unit, [reference, _line(run, plot.signal)], height=_SIGNAL_PANEL_HEIGHT),
        Panel("Difference", unit, [*bounds, difference]),
    ]


def _bullet_graph(plot: KpiPlot) -> Html:
    """Return a KPI as a bar from zero, over a grey band of the values that pass."""
    bounds = {name: bound for name, bound in (("min", plot.lower), ("max", plot.upper)) if bound is not None}
    extremes = [0.0, plot.value, *bounds.values()]
    padding = (max(extremes) - min(extremes)) * 0.15 or 1.0
    left = min(extremes) - padding
    right = max(extremes) + padding

    def percent(value: float) -> float:
        return 100 * (value - left) / (right - left)

    def bar(start: float, end: float, y: int, height: int, colour: str) -> Html:
        x = f"{percent(start):.2f}%"
        width = f"{max(percent(end) - percent(start), 0.3):.2f}%"
        return tag("rect", x=x, y=str(y), width=width, height=str(height), fill=colour)

    def label(text: str, value: float, y: int, anchor: str = "middle") -> Html:
        return tag("text", text, x=f"{percent(value):.2f}%", y=str(y), text_anchor=anchor, font_size="12")

    lower = bounds.get("min", left)
    upper = bounds.get("max", right)
    colour = BLUE if lower <= plot.value <= upper else RED
    graph = tag(
        "svg",
        bar(lower, upper, 16, 24, f"{GREY}55"),
        bar(min(plot.value, 0.0), max(plot.value, 0.0), 23, 10, colour),
        label(format_quantity(plot.value), plot.value, 12),
        *(
            label(f"{name} {format_quantity(bound)}", bound, 54, "end" if name == "min" else "start")
            for name, bound in bounds.items()
        ),
        width="100%",
        height="58",
        role="img",
        aria_label=f"{plot.kpi} against its bounds",
    )
    return tag("figure", caption(plot.kpi, "The grey band passes"), graph, data_kpi=plot.kpi)
