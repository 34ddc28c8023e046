"""The HTML report of one run."""

from pathlib import Path

import tomli_w

from gridbed.report.bill_section import bill_section
from gridbed.report.formatting import HEADLINE_KPIS, format_kpi, kpi_label
from gridbed.report.kit.markup import (
    Html,
    Tone,
    banner,
    cards,
    code,
    collapsible,
    join,
    note,
    section,
    table,
    tag,
)
from gridbed.report.kit.page import render_page, write_page
from gridbed.report.kit.time_plots import time_plots
from gridbed.report.panels import device_colours, loop_panels, signal_panels
from gridbed.report.plans_section import plans_section
from gridbed.report.run_sections import action_marks, events_section, inputs_section, timing_section
from gridbed.report.summaries import run_caveats, run_subtitle, run_summary
from sim.formatting import format_number
from sim.results.kpis import KPIS, kpi_descriptions
from sim.results.run import Run

# Off grid, these replace the headline KPIs that would be zero.
_OFF_GRID_KPIS = {
    "cost": "unserved_kwh",
    "import_kwh": "demand_kwh",
    "export_kwh": "generation_kwh",
    "peak_import_kw": "spilled_kwh",
}


def write_report(run: Run, path: Path | str) -> None:
    """Write a run as one self-contained HTML page."""
    document = render_page(
        run.scenario.name,
        run_subtitle(run),
        banner(run_summary(run), _tone(run)),
        _kpi_section(run),
        section("Plots", _plots(run)),
        section("Plans", plans_section(run)),
        section("Timing", timing_section(run)),
        section("Events", events_section(run)),
        bill_section({"": run}),
        section("Inputs", inputs_section(run), _reproduction_details(run)),
    )
    write_page(path, document)


def _tone(run: Run) -> Tone:
    if run.status == "interrupted":
        return "bad"
    return "warn" if run_caveats(run) else "plain"


def _kpi_section(run: Run) -> Html:
    if run.table.empty:
        return Html()
    headline = list(HEADLINE_KPIS)
    if not run.scenario.plant.grid:
        headline = [_OFF_GRID_KPIS.get(name, name) for name in headline]
    descriptions = kpi_descriptions(run.scenario.plant)
    rows = [
        [code(name), format_kpi(name, value), descriptions.get(name, "")] for name, value in run.kpis.items()
    ]
    return section(
        "KPIs",
        cards((kpi_label(name), format_kpi(name, run.kpis.get(name)), KPIS[name]) for name in headline),
        _house_table(run),
        collapsible("All KPIs", table(["KPI", "Value", "Meaning"], rows, numeric=(1,))),
    )


def _house_table(run: Run) -> Html:
    """Return the KPIs of each house in a community."""
    houses = run.scenario.plant.network.houses
    if not houses:
        return Html()
    names = [name.partition(".")[2] for name in run.kpis if name.startswith(f"{houses[0]}.")]
    rows = [[house, *(format_kpi(name, run.kpis[f"{house}.{name}"]) for name in names)] for house in houses]
    header = ["House", *(kpi_label(name).replace("on site", "in the community") for name in names)]
    return table(header, rows, numeric=range(1, len(header)))


def _plots(run: Run) -> Html:
    panels = signal_panels(run, device_colours(run))
    return time_plots(
        [*panels.grouped, *loop_panels(run)],
        run.scenario.timeline.timezone,
        action_marks(run),
        selectable=panels.individual,
    )


def _reproduction_details(run: Run) -> Html:
    """Return the resolved scenario and the package versions, which are needed to repeat the run."""
    scenario = tag("pre", code(tomli_w.dumps(run.meta["scenario"])))
    versions = ", ".join(f"{name} {version}" for name, version in run.meta["versions"].items() if version)
    footer = f"Run with {versions}."
    wall_s = run.meta.get("timing", {}).get("wall_s")
    if wall_s:
        footer += f" It took {format_number(round(wall_s, 1))} s."
    return join(collapsible("The scenario, with every default filled in", scenario), note(footer))
