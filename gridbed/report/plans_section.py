"""The report's plots of stored plans over what then happened, and of forecasts over the true inputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from controllers.forecasting.forecasts import is_uncertain
from gridbed.report.kit.charts import BLUE, GREEN, INK, ORANGE, PURPLE, RED
from gridbed.report.kit.markup import Html, join, note
from gridbed.report.kit.time_plots import MAX_POINTS, Line, Panel, time_plots
from gridbed.report.panels import signal_line
from plant_models.calendar import from_ns
from plant_models.schema.params import format_duration
from sim.results.run import Run

_PLAN_COLOURS = (BLUE, GREEN, ORANGE, PURPLE)
"""As many plans are drawn over any one time."""
_MAX_VISIBLE_PANELS = 4
"""Of plans, and of forecasts. The others can be selected."""


class _Track(NamedTuple):
    """Rows of the plans that follow one another in time, and are drawn as one line."""

    name: str
    colour: str
    rows: np.ndarray
    intervals: np.ndarray
    """The index of the control interval that each row is for."""


def plans_section(run: Run) -> Html:
    """Return the plots of the run's plans and forecasts, or nothing if it stored none."""
    plans = run.plans
    if plans is None or run.table.empty:
        return Html()
    scenario = run.scenario
    inputs = scenario.controller_plant.inputs
    tracks = _tracks(run, plans)
    main_plans: list[Panel] = []
    main_forecasts: list[Panel] = []
    others: list[Panel] = []
    for name in plans.columns[2:]:
        if name in inputs:
            panel = _forecast_panel(run, name, plans[name].to_numpy(), tracks)
            is_main = is_uncertain(inputs[name])
            (main_forecasts if is_main else others).append(panel)
        else:
            panel = _plan_panel(run, name, plans[name].to_numpy(), tracks)
            is_main = name.endswith((".soc", ".air_temp_c")) or name == "grid.power_kw"
            (main_plans if is_main else others).append(panel)
    visible = main_plans[:_MAX_VISIBLE_PANELS] + main_forecasts[:_MAX_VISIBLE_PANELS]
    selectable = main_plans[_MAX_VISIBLE_PANELS:] + others + main_forecasts[_MAX_VISIBLE_PANELS:]
    plots = time_plots(visible, scenario.timeline.timezone, selectable=selectable, max_points=MAX_POINTS // 2)
    return join(_explanation(run, plans), plots)


def _explanation(run: Run, plans: pd.DataFrame) -> Html:
    count = plans["decision_time"].nunique()
    if count == 1:
        return note("The run made one plan.")
    horizon = format_duration(len(plans) // count * run.scenario.timeline.interval_s)
    return note(
        f"The run made {count:,} plans. A line that is named after a time shows the plan made then, and "
        f"one every {horizon} after it. Run.plans has them all."
    )


def _tracks(run: Run, plans: pd.DataFrame) -> list[_Track]:
    """Return the first step of every plan, and a few evenly staggered sequences of whole plans."""
    timeline = run.scenario.timeline

    def interval_index(column: str) -> np.ndarray:
        return (
            pd.DatetimeIndex(plans[column]).as_unit("ns").asi8 - timeline.start_ns
        ) // timeline.interval_ns

    decided = interval_index("decision_time")
    intervals = interval_index("time")
    horizon = int((intervals - decided).max()) + 1
    within_run = intervals < _intervals_run(run)
    decisions = np.unique(decided)

    def track(name: str, colour: str, mask: np.ndarray) -> _Track:
        rows = np.flatnonzero(mask & within_run)
        return _Track(name, colour, rows, intervals[rows])

    # Without its last step, a plan is not joined to the next one.
    is_gap = (intervals - decided == horizon - 1) & (len(decisions) > 1)
    tracks = []
    in_first_horizon = decisions[decisions < decisions[0] + horizon]
    starts = in_first_horizon[:: -(-len(in_first_horizon) // len(_PLAN_COLOURS))]
    for start, colour in zip(starts.tolist(), _PLAN_COLOURS, strict=False):
        made_at = from_ns(timeline.start_ns + start * timeline.interval_ns, timeline.timezone)
        name = made_at.strftime("made at %H:%M:%S").removesuffix(":00")
        tracks.append(track(name, colour, ((decided - start) % horizon == 0) & ~is_gap))
    if len(decisions) > 1:
        tracks.append(track("first step of each", RED, decided == intervals))
    return tracks


def _intervals_run(run: Run) -> int:
    return -(-len(run.table) // run.scenario.timeline.steps_per_decision)


def _track_lines(run: Run, values: np.ndarray, tracks: list[_Track], is_state: bool) -> list[Line]:
    timeline = run.scenario.timeline
    lines = []
    for track in tracks:
        drawn = np.full(_intervals_run(run), np.nan)
        drawn[track.intervals] = values[track.rows]
        line = Line(track.name, timeline.start_ns, timeline.interval_ns, drawn, colour=track.colour)
        if is_state:
            # A planned state is that at the interval's end.
            line = replace(line, start_ns=line.start_ns + line.step_ns, shape="linear")
        lines.append(line)
    return lines


def _plan_panel(run: Run, name: str, values: np.ndarray, tracks: list[_Track]) -> Panel:
    signal = run.scenario.controller_plant.signals[name]
    lines = _track_lines(run, values, tracks, signal.kind == "state")
    # The controller's model may have signals that the plant lacks.
    if name in run.table:
        actual = signal_line(run, name.partition(".")[0], signal)
        lines.insert(0, replace(actual, name="actual", colour=INK, style="wide"))
    return Panel(f"Plans of {name}", signal.unit, lines)


def _forecast_panel(run: Run, name: str, values: np.ndarray, tracks: list[_Track]) -> Panel:
    scenario = run.scenario
    timeline = scenario.timeline
    lines = _track_lines(run, values, tracks, is_state=False)
    if name in scenario.inputs.plant:
        means = scenario.inputs.plant[name].means(timeline.interval_edges()[: _intervals_run(run) + 1])
        lines.insert(
            0, Line("actual", timeline.start_ns, timeline.interval_ns, means, colour=INK, style="wide")
        )
    unit = scenario.controller_plant.inputs[name].unit
    return Panel(f"Forecasts of {name}", {"price": "per kWh", "1": ""}.get(unit, unit), lines)
