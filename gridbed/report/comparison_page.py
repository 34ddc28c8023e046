"""The HTML page that compares two runs. Their plots are overlaid: A wide and pale, B thin on top of it."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gridbed.report.bill_section import bill_section
from gridbed.report.formatting import (
    HEADLINE_KPIS,
    format_kpi,
    format_kpi_difference,
    kpi_label,
)
from gridbed.report.kit.charts import BLUE, RED
from gridbed.report.kit.markup import (
    Html,
    Tone,
    badge,
    banner,
    bullets,
    code,
    collapsible,
    join,
    note,
    section,
    table,
    tag,
)
from gridbed.report.kit.page import render_page, write_page
from gridbed.report.kit.time_plots import LazyValues, Line, Panel, time_plots
from gridbed.report.panels import POWER, device_colours, loop_panels, signal_panels, unused_colour
from gridbed.report.run_sections import events_section, inputs_section, timing_section
from gridbed.report.summaries import (
    comparison_summary,
    diverging_powers,
    format_run_mode,
    format_signal_difference,
    format_site_time,
    run_subtitle,
)
from plant_models.calendar import to_ns
from plant_models.series import Array
from sim.formatting import format_number
from sim.results.comparison import Comparison, resample_signal
from sim.results.kpis import kpi_descriptions
from sim.results.run import Run

_MAX_LABEL_LENGTH = 40
_MAX_DIFFERENCE_LINES = 5
# Runs that differ only under these keys have the same plant and inputs, and so the same ideal cost.
_CONTROL_LOOP_KEYS = ("controller.", "faults", "modbus.")
_MAX_DECISIONS_EXPLAINED_BY_DEFAULT = 3000

logger = logging.getLogger(__name__)


def is_explained_by_default(comparison: Comparison) -> bool:
    """Return whether the page attributes the cost difference to causes without being asked to.

    That takes reruns, so it is done only for short runs of one scenario that need no external simulator.
    """
    from sim.scenario.simulators import external_devices

    runs = (comparison.a, comparison.b)
    is_one_scenario = all(key.startswith(_CONTROL_LOOP_KEYS) for key in comparison.scenario_differences)
    if not is_one_scenario and _nominal_site(comparison.a) != _nominal_site(comparison.b):
        return False
    if any(external_devices(run.scenario.plant) for run in runs):
        logger.info("These runs have an external simulator or an FMU, so their costs are not explained.")
        return False
    if max(run.scenario.timeline.decisions for run in runs) > _MAX_DECISIONS_EXPLAINED_BY_DEFAULT:
        logger.info("These runs are long, so their costs are not explained. --explain reruns them for that.")
        return False
    return True


def _nominal_site(run: Run) -> dict[str, Any]:
    """Return the tables that a run on the real plant shares with a run on the nominal one."""
    tables = run.scenario.nominal().resolved()
    return {
        key: table
        for key, table in tables.items()
        if key not in ("nominal", "controller", "faults", "modbus")
    }


def write_comparison(
    comparison: Comparison,
    path: Path | str,
    extra_sections: Sequence[Html] = (),
    headline: Html | None = None,
) -> None:
    """Write a comparison as one HTML page. `headline` opens it, and `extra_sections` follow the KPIs."""
    a = comparison.a
    b = comparison.b
    names = _distinguishing_names(comparison)
    labels = (f"A ({names[0]})", f"B ({names[1]})") if names else ("A", "B")
    document = render_page(
        _title(a, b, names or labels),
        join(_run_heading("A", a), Html("<br>"), _run_heading("B", b)),
        headline,
        banner(comparison_summary(comparison), _tone(comparison)),
        bullets(comparison.notes),
        section(
            "KPIs",
            _kpi_table(comparison, HEADLINE_KPIS, kpi_label),
            collapsible("All KPIs", _kpi_table(comparison, comparison.kpis, code)),
        ),
        *extra_sections,
        section("Checks", _checks_table(comparison)),
        section("Plots", _overlay_plots(comparison, labels)),
        section("Signals", _signal_tables(comparison)),
        section("Scenarios", _scenario_table(comparison)),
        section("Timing", _for_both_runs(comparison, timing_section)),
        section("Events", _for_both_runs(comparison, events_section)),
        bill_section({"A": a, "B": b}),
        section("Inputs", _for_both_runs(comparison, inputs_section)),
    )
    write_page(path, document)


def _tone(comparison: Comparison) -> Tone:
    if comparison.passed is not None:
        return "good" if comparison.passed else "bad"
    if not comparison.a.status == comparison.b.status == "complete":
        return "warn"
    return "good" if comparison.identical else "plain"


def _distinguishing_names(comparison: Comparison) -> tuple[str, str] | None:
    """Return a short name for each run, from the first property in which they differ."""
    a = comparison.a
    b = comparison.b
    candidates = [
        (format_run_mode(a), format_run_mode(b)),
        (a.scenario.name, b.scenario.name),
        (a.meta["controller"], b.meta["controller"]),
    ]
    if len(comparison.scenario_differences) == 1:
        [(key, values)] = comparison.scenario_differences.items()
        candidates.append((_setting_label(key, values["a"]), _setting_label(key, values["b"])))
    if a.folder and b.folder:
        candidates.append((a.folder.name, b.folder.name))
    for names in candidates:
        if names[0] != names[1] and all(0 < len(name) <= _MAX_LABEL_LENGTH for name in names):
            return names
    return None


def _setting_label(key: str, value: Any) -> str:
    return f"{key.rpartition('.')[2]} {'not set' if value is None else value}"


def _title(a: Run, b: Run, names: tuple[str, str]) -> str:
    if a.scenario.name != b.scenario.name:
        return f"{a.scenario.name} against {b.scenario.name}"
    return f"{a.scenario.name}: {' against '.join(names)}"


def _run_heading(label: str, run: Run) -> Html:
    return join(tag("b", label), " ", code(str(run.folder or run.scenario.name)), f" · {run_subtitle(run)}")


def _kpi_table(comparison: Comparison, names: Iterable[str], label: Callable[[str], str]) -> Html:
    descriptions = kpi_descriptions(comparison.a.scenario.plant) | kpi_descriptions(
        comparison.b.scenario.plant
    )
    rows = [
        [
            label(name),
            format_kpi(name, comparison.kpis[name]["a"]),
            format_kpi(name, comparison.kpis[name]["b"]),
            format_kpi_difference(name, comparison.kpis[name]["difference"]),
            tag("span", descriptions.get(name, ""), class_="note"),
        ]
        for name in names
    ]
    return table(["KPI", "A", "B", "B − A", "Meaning"], rows, numeric=(1, 2, 3))


def _checks_table(comparison: Comparison) -> Html:
    rows = [
        [
            code(check.name),
            format_number(check.difference),
            format_number(check.tolerance),
            badge("Pass", "good") if check.passed else badge("Fail", "bad"),
        ]
        for check in sorted(comparison.checks, key=lambda check: check.passed)
    ]
    return table(["Signal or KPI", "Largest difference", "Tolerance", "Result"], rows, numeric=(1, 2))


def _signal_tables(comparison: Comparison) -> Html:
    """Return the signals' differences in order of divergence, since the cause is among the earliest."""
    diverging = []
    agreeing = []
    for name, difference in sorted(comparison.signals.items(), key=lambda item: item[1].first_apart or ""):
        row = [
            code(name),
            *format_signal_difference(difference),
        ]
        if difference.first_apart:
            times = [time for time in (difference.max_at, difference.first_apart) if time]
            diverging.append([*row, *(tag("time", format_site_time(time, comparison.a)) for time in times)])
        else:
            agreeing.append(row)
    header = ["Signal", "RMS difference", "Largest difference"]
    return join(
        table([*header, "Largest at", "Diverges at"], diverging, numeric=(1, 2)),
        collapsible(
            f"Signals that agree to rounding: {len(agreeing):,}", table(header, agreeing, numeric=(1, 2))
        ),
    )


def _scenario_table(comparison: Comparison) -> Html:
    def cell(value: Any) -> Html:
        return tag("i", "not set") if value is None else code(json.dumps(value, ensure_ascii=False))

    rows = [
        [code(key), cell(values["a"]), cell(values["b"])]
        for key, values in comparison.scenario_differences.items()
    ]
    return table(["Key", "A", "B"], rows) or note("The two scenarios are the same.")


def _for_both_runs(comparison: Comparison, render: Callable[[Run], Html]) -> Html:
    """Render something for each run under its label, or once if the results are equal."""
    html_a = render(comparison.a)
    html_b = render(comparison.b)
    by_label = {"A and B": html_a} if html_a == html_b else {"A": html_a, "B": html_b}
    return join(*(join(tag("h3", label), html) for label, html in by_label.items() if html))


def _overlay_plots(comparison: Comparison, labels: tuple[str, str]) -> Html:
    a = comparison.a
    b = comparison.b
    colours = device_colours(a, b)
    panels_a = signal_panels(a, colours)
    panels_b = signal_panels(b, colours)
    overlay = _Overlay(labels, merge_equal=bool(comparison.first_apart))

    # Each device's power gets a panel to itself, and those that differ come first.
    powers = overlay.panels(_power_panels(panels_a.grouped), _power_panels(panels_b.grouped))
    powers.sort(key=lambda panel: -len(panel.lines))
    others = overlay.panels(
        (panel for panel in panels_a.grouped if panel.title != POWER),
        (panel for panel in panels_b.grouped if panel.title != POWER),
    )
    loop = overlay.panels(loop_panels(a), loop_panels(b))

    marks = {}
    if comparison.first_apart:
        marks["first divergence"] = to_ns(datetime.fromisoformat(comparison.first_apart))
    plots = time_plots(
        [*powers, _difference_panel(comparison, colours), *others, *loop],
        a.scenario.timeline.timezone,
        marks,
        selectable=overlay.panels(panels_a.individual, panels_b.individual),
    )
    if not plots:
        return Html()
    return join(note(f"{labels[0]} is the wide, pale line; {labels[1]} is the thin one."), plots)


def _power_panels(panels: Iterable[Panel]) -> list[Panel]:
    """Split the power panel into one panel for each line."""
    return [
        Panel(f"{POWER}: {line.name.removesuffix('.power_kw')}", panel.unit, [line])
        for panel in panels
        if panel.title == POWER
        for line in panel.lines
    ]


def _difference_panel(comparison: Comparison, colours: dict[str, str]) -> Panel:
    """Return a panel of B − A for the powers that differ the most."""
    edges = comparison.edges
    names = diverging_powers(comparison)
    lines: list[Line] = []
    for name in names[:_MAX_DIFFERENCE_LINES]:
        values = LazyValues(len(edges) - 1, partial(_difference, comparison, name))
        colour = unused_colour(colours[name.removesuffix(".power_kw")], lines)
        lines.append(Line(name, int(edges[0]), int(edges[1] - edges[0]), values, colour=colour))
    subtitle = f"The {len(lines)} largest of {len(names):,}" if len(names) > len(lines) else ""
    return Panel("Difference in power, B − A", "kW", lines, subtitle)


def _difference(comparison: Comparison, name: str) -> Array:
    edges = comparison.edges
    return resample_signal(comparison.b, name, edges) - resample_signal(comparison.a, name, edges)


@dataclass(frozen=True)
class _Overlay:
    """Merges the panels of two runs."""

    labels: tuple[str, str]
    merge_equal: bool
    """Whether a line that is equal in both runs is drawn once, so that those which differ stand out."""

    def panels(self, panels_a: Iterable[Panel], panels_b: Iterable[Panel]) -> list[Panel]:
        """Return one panel for each title and unit, with the lines of both runs."""
        a = {(panel.title, panel.unit): panel for panel in panels_a}
        b = {(panel.title, panel.unit): panel for panel in panels_b}
        merged = []
        for key, panel in (a | b).items():
            lines_a = a[key].lines if key in a else ()
            lines_b = b[key].lines if key in b else ()
            lines = [*_overlay_bands(lines_a, lines_b), *self._solid_lines(lines_a, lines_b)]
            merged.append(replace(panel, lines=lines))
        return merged

    def _solid_lines(self, lines_a: Sequence[Line], lines_b: Sequence[Line]) -> Iterator[Line]:
        a = {line.name: line for line in lines_a if line.style == "solid"}
        b = {line.name: line for line in lines_b if line.style == "solid"}
        names = list(a | b)
        # With one signal in the panel, colour is free to tell the runs apart.
        single = len(names) == 1
        label_a, label_b = self.labels if single else ("A", "B")
        for name in names:
            if self.merge_equal and name in a and name in b and _equal_lines(a[name], b[name]):
                yield replace(a[name], name=f"{name} A and B")
                continue
            colour = (a.get(name) or b[name]).colour
            if name in a:
                yield replace(
                    a[name], name=f"{name} {label_a}", colour=BLUE if single else colour, style="wide"
                )
            if name in b:
                yield replace(b[name], name=f"{name} {label_b}", colour=RED if single else colour)


def _overlay_bands(lines_a: Sequence[Line], lines_b: Sequence[Line]) -> list[Line]:
    """Return the filled bands of both runs, once if they are equal."""
    a = [line for line in lines_a if line.style in ("band_low", "band_high")]
    b = [line for line in lines_b if line.style in ("band_low", "band_high")]
    if len(a) == len(b) and all(map(_equal_lines, a, b)):
        return a
    return [
        *(replace(line, name=f"{line.name} A", colour=BLUE) for line in a),
        *(replace(line, name=f"{line.name} B", colour=RED) for line in b),
    ]


def _equal_lines(a: Line, b: Line) -> bool:
    same_times = a.start_ns == b.start_ns and a.step_ns == b.step_ns
    return same_times and np.array_equal(a.values, b.values, equal_nan=True)
