"""Cuts a shorter period out of a loaded scenario, without reading its files again."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from controllers.forecasting.forecasts import is_uncertain
from controllers.timeline import Timeline
from plant_models.calendar import from_ns, wall_clock_ns
from plant_models.plant import Plant
from plant_models.series import DAY_NS, Series, series_within
from plant_models.site import Site
from plant_models.weather import Weather
from sim.scenario.scenario import Scenario


def daily_starts(timeline: Timeline, steps: int) -> dict[date, int]:
    """Return, by local date, the first plant step of each period of `steps` steps that fits in a run.

    Each starts with the control interval that holds the time of day at which the run starts.
    """
    zone = timeline.timezone
    start = from_ns(timeline.start_ns, zone)
    time_of_day_s = 3600 * start.hour + 60 * start.minute + start.second
    starts = {start.date(): 0}
    for days in range(1, (timeline.end_ns - timeline.start_ns) // DAY_NS + 2):
        day = start.date() + timedelta(days=days)
        decision = (wall_clock_ns(day, time_of_day_s, zone) - timeline.start_ns) // timeline.interval_ns
        starts[day] = decision * timeline.steps_per_decision
    return {day: first for day, first in starts.items() if first + steps <= timeline.steps}


def select_period(scenario: Scenario, first_step: int, steps: int) -> Scenario:
    """Return the scenario as if it started at one of its decisions, from its initial state, and lasted `steps` steps.

    Faults keep their dates. Defaults that depend on the inputs, such as penalties, stay those of the whole run.
    """
    timeline = replace(scenario.timeline, start_ns=scenario.timeline.step_start_ns(first_step), steps=steps)
    window = timeline.input_window
    time = scenario.settings.time.model_copy(
        update={
            "start": from_ns(timeline.start_ns, timeline.timezone),
            "duration": steps * timeline.step_s,
            "end": None,
        }
    )
    inputs = replace(
        scenario.inputs,
        plant=_plant_inputs(scenario.plant, scenario.inputs.plant, timeline),
        history=_history(scenario.plant, scenario.inputs.history, scenario.inputs.plant, timeline),
        model_history=_history(
            scenario.controller_plant, scenario.inputs.model_history, scenario.inputs.model, timeline
        ),
        forecasts=series_within(scenario.inputs.forecasts, window),
        setpoints=series_within(scenario.inputs.setpoints, window),
        model=_plant_inputs(scenario.model, scenario.inputs.model, timeline) if scenario.model else {},
    )
    faults = []
    for fault in scenario.faults:
        active = range(max(fault.steps.start - first_step, 0), min(fault.steps.stop - first_step, steps))
        if active:
            start, end = (from_ns(timeline.step_start_ns(step)) for step in (active.start, active.stop))
            span = {"start": start.isoformat(), "end": end.isoformat(), "duration": None}
            faults.append(replace(fault, params=fault.params.model_copy(update=span), steps=active))
    settings = replace(scenario.settings, time=time)
    return replace(scenario, settings=settings, timeline=timeline, inputs=inputs, faults=tuple(faults))


def _history(
    plant: Plant, earlier: Mapping[str, Series], inputs: Mapping[str, Series], timeline: Timeline
) -> dict[str, Series]:
    """Return the weeks before a period, from the whole run's history and its inputs, for those that are forecast."""
    window = timeline.history_window
    history = {}
    for name, series in inputs.items():
        if not is_uncertain(plant.inputs[name]):
            continue
        sources = [earlier[name], series] if name in earlier else [series]
        edges = np.unique(
            np.clip(np.concatenate([source.edges for source in sources]), window.start, window.end)
        )
        if len(edges) > 1:
            values = series.at(edges[:-1])
            history[name] = Series(edges, np.where(np.isnan(values), sources[0].at(edges[:-1]), values))
    return history


def _plant_inputs(plant: Plant, inputs: Mapping[str, Series], timeline: Timeline) -> dict[str, Series]:
    """Return a plant's inputs for a period. The grid's are built again, since its monthly charges are pro rata."""
    selected = series_within(inputs, timeline.input_window)
    if plant.grid:
        site = Site(timeline.input_window, timeline.timezone, Weather(), interval_s=timeline.interval_s)
        rebuilt = plant.grid.build_inputs(plant.select_inputs("grid", selected), site)
        selected |= {f"grid.{name}": series for name, series in rebuilt.items() if f"grid.{name}" in inputs}
    return selected
