"""The live page, and the state that its script polls: a status banner, a diagram, plots and tables."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridbed.report.formatting import format_seconds
from gridbed.report.kit.downsample import window_bucket_size
from gridbed.report.kit.markup import Html, badge, banner, code, join, note, section, table, tag
from gridbed.report.kit.page import read_asset, render_page
from gridbed.report.kit.time_plots import crop_panel, time_plots, utc_offsets
from gridbed.report.live.follower import Snapshot
from gridbed.report.live.one_line_diagram import one_line_diagram
from gridbed.report.live.operator_panel import interventions, operator_controls
from gridbed.report.panels import device_colours, loop_panels, signal_panels
from gridbed.report.run_sections import TIMING_LABELS, action_marks, event_log_table
from gridbed.report.summaries import (
    format_event_counts,
    format_progress,
    format_run_mode,
    run_summary,
    stale_flags,
)
from plant_models.calendar import format_local_time
from plant_models.schema.params import format_duration
from sim.registers.map_values import displayed_values
from sim.registers.native_map import list_registers, native_registers
from sim.registers.signals import WAITING
from sim.results.run import Run

_MAX_POINTS_PER_LINE = 2000
"""About two to a pixel, whatever the run's length."""
_MAX_EVENTS = 200


class TimeRange(NamedTuple):
    """A period in Unix ns."""

    start_ns: int
    end_ns: int


def live_page(folder: Path, operable: bool = False) -> Html:
    """Return the empty page, which its script fills from `page_state`. If `operable`, it has an operator's controls."""
    return render_page(
        folder.resolve().name,
        "Live, with an operator's controls" if operable else "Live and read-only",
        tag("style", read_asset("live.css", __package__)),
        tag("div", data_part="status", role="status"),
        tag("noscript", "This page needs JavaScript."),
        section("Site", tag("div", data_part="diagram"), tag("div", data_part="interventions")),
        section("Operate", operator_controls() if operable else None),
        section("Plots", tag("div", data_part="plot_note"), tag("div", id="live-plots")),
        *(section(title, tag("div", data_part=title)) for title in _TABLES),
        # Makes the page include the plot scripts, although it has no plot yet.
        tag("template", tag("div", data_plot="time")),
        tag("script", read_asset("live.js", __package__)),
        tag("script", read_asset("operate.js", __package__)) if operable else None,
    )


def page_state(
    snapshot: Snapshot, zoom: TimeRange | None = None, cached_key: str = "", operable: bool = False
) -> dict[str, Any]:
    """Return the page's content as JSON values.

    `cached_key` is the `key` of the plots that the browser already has. They are sent again only if they differ.
    """
    run = snapshot.run
    parts = {title: render(snapshot, run) if run else note("None.") for title, render in _TABLES.items()}
    parts["status"] = join(_status_banner(snapshot), _run_details(snapshot))
    operator = _operator_status(snapshot)
    parts["diagram"] = _diagram(snapshot, run) if run else note("None.")
    parts["interventions"] = interventions(operator, has_buttons=operable)
    parts["plot_note"] = note("No step yet.")
    plots = None
    if run and len(run.timeseries):
        timeline = run.scenario.timeline
        extent = TimeRange(timeline.start_ns, timeline.step_start_ns(len(run.timeseries)))
        window = _visible_range(extent, zoom)
        steps = (window.end_ns - window.start_ns) // timeline.step_ns
        bucket_size = window_bucket_size(steps, _MAX_POINTS_PER_LINE)
        key = f"{hash(snapshot.run_id)} {window.start_ns} {window.end_ns} {len(run.events)}"
        plots = {
            "key": key,
            "html": None if key == cached_key else _plots(run, window, bucket_size),
            "range": [ns / 1e6 for ns in extent],
            "clock": utc_offsets(*extent, timeline.timezone),
            "bucket": bucket_size * timeline.step_ns / 1e6 if bucket_size > 1 else 0,
        }
        parts["plot_note"] = _downsampling_note(bucket_size, timeline.step_s)
    state = {"run": snapshot.run_id, "backlog": snapshot.has_backlog, "parts": parts, "plots": plots}
    if operable and run and operator:
        plant = run.scenario.plant
        signals = [name for name, signal in plant.signals.items() if signal.offset is not None]
        return state | {"operator": operator | {"devices": list(plant.devices), "signals": signals}}
    return state


def _operator_status(snapshot: Snapshot) -> dict[str, Any]:
    """Return the `OperatorConsole.status` of a paced run in progress, and else nothing."""
    if not snapshot.run or snapshot.run.status != "running":
        return {}
    return dict(snapshot.live.get("operator", {}))


def _diagram(snapshot: Snapshot, run: Run) -> Html:
    """Return the one-line diagram at the latest step, with the plant's true values once there is one."""
    values = snapshot.live.get("values", {})
    if len(run.timeseries):
        values = run.timeseries.iloc[-1].to_dict()
    # An unmeasured signal is served as NaN.
    known = {name: value for name, value in values.items() if not pd.isna(value)}
    overridden = _operator_status(snapshot).get("overrides", {})
    return one_line_diagram(run.scenario.plant, known, device_colours(run), overridden)


def _visible_range(extent: TimeRange, zoom: TimeRange | None) -> TimeRange:
    """Return the part of the run that the zoom covers, or all of it if they do not overlap."""
    if not zoom or zoom.start_ns >= extent.end_ns or zoom.end_ns <= extent.start_ns:
        return extent
    return TimeRange(max(zoom.start_ns, extent.start_ns), min(zoom.end_ns, extent.end_ns))


def _plots(run: Run, window: TimeRange, bucket_size: int) -> Html:
    panels = signal_panels(run, device_colours(run))
    return time_plots(
        [crop_panel(panel, *window, bucket_size) for panel in (*panels.grouped, *loop_panels(run))],
        run.scenario.timeline.timezone,
        action_marks(run),
        selectable=[crop_panel(panel, *window, bucket_size) for panel in panels.individual],
    )


def _downsampling_note(bucket_size: int, step_s: float) -> Html:
    if bucket_size == 1:
        return Html()
    duration = format_duration(round(bucket_size * step_s, 3))
    return note(f"Lines show their minimum and maximum in each {duration}. Zoom in to see every step.")


def _status_banner(snapshot: Snapshot) -> Html:
    run = snapshot.run
    if snapshot.error:
        return banner(snapshot.error, "bad")
    if not run:
        return banner(f"Waiting for a run in {snapshot.folder}.", "plain")

    progress = format_progress(run)
    if run.status == "complete":
        return banner(f"Finished. {run_summary(run)}", "good")
    if snapshot.has_backlog and not run.kpis:
        return banner(f"Reading the journal, at {progress}.", "plain")
    if run.status == "interrupted":
        reason = str(run.meta.get("reason", "cause unknown")).rstrip(".")
        return banner(f"Interrupted after {progress}: {reason}.", "bad")
    if run.meta["mode"] == "offline":
        return banner("Running offline. Its results appear when it ends.", "plain")

    timeline = run.scenario.timeline
    now = format_local_time(timeline.step_start_ns(len(run.timeseries)), timeline.timezone)
    if _operator_status(snapshot).get("paused"):
        return banner(f"Paused by the operator after {progress}, at {now}.", "warn")
    if snapshot.live.get("values", {}).get("clock.state", WAITING) == WAITING:
        return banner("Waiting for the controller; the clock has not started.", "warn")
    running = f"Running: {progress}, at {now}."
    stale = ", ".join(name for name, flags in stale_flags(run).items() if flags[-1:].any())
    if stale:
        return banner(f"{running} No fresh readings from {stale}: the plots hold the last ones.", "warn")
    return banner(running, "plain")


def _run_details(snapshot: Snapshot) -> Html:
    run = snapshot.run
    if not run:
        return Html()
    details = [run.scenario.name, format_run_mode(run), f"controller {run.meta['controller']}"]
    address = snapshot.live.get("listening")
    if address:
        details.append(f"Modbus on {address}")
    details.append(str(snapshot.folder))
    return note(" · ".join(details))


def _format_wall_time(unix_s: float, run: Run) -> str:
    """Return a wall-clock time as an age while the run goes on, and in the site's time zone afterwards."""
    if run.status != "running":
        return format_local_time(int(unix_s) * 10**9, run.scenario.timeline.timezone)
    age_s = time.time() - unix_s
    return "just now" if age_s < 2 else f"{format_seconds(round(age_s))} ago"


def _format_register_value(value: float | str | None) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:.0f}" if float(value).is_integer() else f"{value:.6g}"


def _registers_table(snapshot: Snapshot, run: Run) -> Html:
    values = snapshot.live.get("values")
    explanation = "As a client would read them, with any sensor fault."
    if values is None:
        values = run.timeseries.iloc[-1].to_dict() if len(run.timeseries) else {}
        explanation = "Nothing has been served; these are the values of the last step, if there is one."
    rows = []
    plant = run.scenario.plant
    user_map = run.scenario.user_map
    shown = [*map(values.get, native_registers(plant, user_map)), *displayed_values(user_map, plant, values)]
    for register, value in zip(list_registers(plant, user_map), shown, strict=True):
        name = register["name"]
        write = snapshot.last_writes.get(name)
        writer = ""
        if write and register["access"] == "rw":
            writer = f"{write.client}, {_format_wall_time(write.unix_s, run)}"
        rows.append(
            [
                code(name or register["description"] or "constant"),
                _format_register_value(value),
                register["unit"],
                str(register["unit_id"]),
                str(register["address"]),
                register["type"],
                register["access"],
                writer,
            ]
        )
    header = ["Register", "Value", "Unit", "Unit id", "Address", "Type", "Access", "Last written by"]
    return join(note(explanation), table(header, rows, numeric=(1, 3, 4)))


def _clients_table(snapshot: Snapshot, run: Run) -> Html:
    rows = []
    for client in snapshot.live.get("clients", []):
        is_connected = client["connected"] and run.status == "running"
        state = badge("connected", "good") if is_connected else badge("disconnected", "plain")
        counts = [f"{client[counter]:,}" for counter in ("requests", "writes", "exceptions")]
        rows.append([client["name"], state, *counts, _format_wall_time(client["last_unix_s"], run)])
    header = ["Client", "State", "Requests", "Writes", "Exception replies", "Last seen"]
    return table(header, rows, numeric=(2, 3, 4)) or note("None.")


def _lateness_table(snapshot: Snapshot, run: Run) -> Html:
    if run.timing is None:
        return note("Only a paced run has deadlines.")
    rows = []
    for name, label in TIMING_LABELS.items():
        seconds = run.timing[f"{name}_s"].to_numpy()
        seconds = seconds[np.isfinite(seconds)]
        if len(seconds):
            statistics = [seconds[-1], *np.percentile(seconds, (50, 99, 100))]
            rows.append([label, *map(format_seconds, statistics)])
    header = ["Real time", "Latest", "Median", "99th percentile", "Largest"]
    return table(header, rows, numeric=(1, 2, 3, 4)) or note("No step yet.")


def _latest_events_table(snapshot: Snapshot, run: Run) -> Html:
    if run.events.empty:
        return note("None.")
    order = f"The latest {_MAX_EVENTS} are shown" if len(run.events) > _MAX_EVENTS else "The latest is first"
    latest = run.events.tail(_MAX_EVENTS).iloc[::-1]
    return join(
        note(f"{format_event_counts(run.meta['events'])}. {order}."),
        event_log_table(latest, run.scenario.timeline.timezone),
    )


_TABLES = {
    "Clients": _clients_table,
    "Lateness": _lateness_table,
    "Registers": _registers_table,
    "Events": _latest_events_table,
}
