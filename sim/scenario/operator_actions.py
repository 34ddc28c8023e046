"""An operator's actions, and the scenario that results from them.

An override becomes part of an input series, and an injected fault one of the scenario's faults. So the plant, the
KPIs, a replay and an explanation all work on an ordinary scenario, and need not know that an operator took part.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from controllers.timeline import Timeline
from plant_models.calendar import format_local_time
from plant_models.schema.params import format_duration
from plant_models.schema.signals import Input
from plant_models.schema.spelling import nearest_or_all
from plant_models.series import SECOND_NS, Series
from sim.config.diagnostics import Diagnostics
from sim.config.spans import overlapping_steps, resolve_time, to_whole_ns
from sim.errors import InputError
from sim.faults.schedule import Fault, schedule_fault
from sim.faults.schema import FAULT_TYPES, FaultParams
from sim.scenario.scenario import Scenario

OPERATOR_EVENT = "operator"
"""The kind of the event that each action logs."""

_MAX_MAGNITUDE = 1e9
_RANGES_BY_UNIT = {"1": (0.0, 1.0), "°C": (-100.0, 200.0), "W/m²": (0.0, 2000.0), "kW": (0.0, _MAX_MAGNITUDE)}
_SIGNED_POWERS = ("power_kw", "internal_gain_kw")


class Verb(StrEnum):
    """What an operator can do. The values are stored in run folders, and must not change."""

    PAUSE = "pause"
    RESUME = "resume"
    STOP = "stop"
    SET = "set"
    RELEASE = "release"
    FAULT = "fault"
    CLEAR = "clear"
    NOTE = "note"


class OperatorAction(NamedTuple):
    """One action that was carried out, as the journal and `run.json` store it."""

    step: int
    """The plant step from which it applies."""
    unix_s: float
    action: str
    """A `Verb`, or its value as read from a folder."""
    arguments: dict[str, Any]
    """`input` and `value` for an override, `text` for a note, and the table of a fault."""


def overridable_inputs(scenario: Scenario) -> dict[str, Input]:
    """Return the inputs that an operator may override: those that drive the plant, and that a controller sees."""
    plant = scenario.plant
    return {
        name: declared
        for name, declared in plant.inputs.items()
        if name in scenario.inputs.plant
        and not declared.mirrors
        and (not declared.internal or name in plant.signals)
    }


def check_override(scenario: Scenario, name: str, value: float) -> None:
    """Raise `InputError` unless an input can be overridden with this value."""
    inputs = overridable_inputs(scenario)
    if name not in inputs:
        signal = scenario.plant.signals.get(name)
        if signal and signal.writable:
            raise InputError(f"{name} is a command, which only the controller writes. Override an input")
        if name in scenario.plant.inputs and (key := scenario.plant.inputs[name].mirrors):
            raise InputError(
                f"{name} only reports the device's timetable, so it cannot be overridden. "
                f"Change devices.{name.partition('.')[0]}.{key} in the scenario"
            )
        raise InputError(f"{name} is not an input of this run.{nearest_or_all(name, inputs)}")
    declared = inputs[name]
    if name.partition(".")[0] in scenario.plant.hardware and declared.name in ("power_kw", "available_kw"):
        raise InputError(f"{name} is measured on a real device, so it cannot be overridden")
    min_value, max_value = -_MAX_MAGNITUDE, _MAX_MAGNITUDE
    if declared.name not in _SIGNED_POWERS:
        min_value, max_value = _RANGES_BY_UNIT.get(declared.unit, (min_value, max_value))
    if not min_value <= value <= max_value:
        raise InputError(f"{name} = {value:g} must be between {min_value:g} and {max_value:g}")


def resolve_fault(scenario: Scenario, table: Mapping[str, Any], step: int) -> dict[str, Any]:
    """Return the table of a fault that is injected at a step, with its span resolved. Raise `InputError` if invalid.

    Its `start` defaults to that step, and a time of day is its next occurrence from there.
    """
    timeline = scenario.timeline
    diagnostics = Diagnostics("fault")
    params = diagnostics.validate_typed(FAULT_TYPES, table, [])
    if params is None:
        raise diagnostics.as_error()
    now_ns = timeline.step_start_ns(step)
    start_ns = (
        resolve_time(params.start, now_ns, timeline, ["start"], diagnostics) if params.start else now_ns
    )
    end_ns = timeline.end_ns
    if params.end:
        end_ns = resolve_time(params.end, start_ns + 1, timeline, ["end"], diagnostics)
    elif params.duration:
        end_ns = start_ns + to_whole_ns(params.duration)

    if not now_ns <= start_ns < timeline.end_ns:
        now, end = (format_local_time(ns, timeline.timezone) for ns in (now_ns, timeline.end_ns))
        fix = f"must lie between the present, {now}, and the run's end, {end}. Leave it out to start at once"
        diagnostics.add(["start"], fix, params.start)
    elif end_ns <= start_ns:
        diagnostics.add(["end"], "must be after the fault's start", params.end)
    steps = overlapping_steps(start_ns, end_ns, timeline) or range(step, step + 1)
    resolved = _with_steps(params, steps, timeline).model_dump(mode="json", exclude_none=True)
    schedule_fault(resolved, [], 0, scenario.plant, timeline, 0, diagnostics)
    diagnostics.raise_errors()
    return resolved


def active_overrides(actions: Iterable[OperatorAction]) -> dict[str, float]:
    """Return the value of each input that is overridden after these actions."""
    overrides = {}
    for action in actions:
        if action.action == Verb.SET:
            overrides[action.arguments["input"]] = action.arguments["value"]
        elif action.action == Verb.RELEASE:
            del overrides[action.arguments["input"]]
    return overrides


def with_operator_actions(
    scenario: Scenario, actions: Iterable[OperatorAction], steps: int | None = None
) -> Scenario:
    """Return the scenario with an operator's overrides in its inputs, and the injected faults among its own.

    An override that was not released lasts for the run's `steps`, by default all, and no longer: the inputs that
    follow the run value its final state.
    """
    timeline = scenario.timeline
    faults = list(scenario.faults)
    changes: dict[str, dict[int, float]] = defaultdict(dict)
    for action in actions:
        arguments = action.arguments
        if action.action in (Verb.SET, Verb.RELEASE):
            time_ns = timeline.step_start_ns(action.step)
            changes[arguments["input"]][time_ns] = arguments.get("value", math.nan)
        elif action.action == Verb.FAULT:
            faults.append(_injected_fault(scenario, arguments, index=len(faults)))
        elif action.action == Verb.CLEAR:
            faults = [_cleared(fault, action.step, timeline) for fault in faults]
    if not changes and len(faults) == len(scenario.faults):
        return scenario

    end_ns = timeline.step_start_ns(timeline.steps if steps is None else steps)
    inputs = scenario.inputs

    def overridden(series: Mapping[str, Series]) -> dict[str, Series]:
        return {
            name: _splice(values, changes[name], end_ns) if name in changes else values
            for name, values in series.items()
        }

    scheduled = {name: inputs.model.get(name) or inputs.plant[name] for name in changes}
    inputs = replace(
        inputs,
        plant=overridden(inputs.plant),
        model=overridden(inputs.model),
        scheduled=scheduled | inputs.scheduled,
    )
    return replace(scenario, inputs=inputs, faults=tuple(faults))


def _splice(series: Series, changes: Mapping[int, float], end_ns: int) -> Series:
    """Return a series in which each change holds from its time until the next or `end_ns`. NaN restores the series."""
    times = sorted(ns for ns in changes if ns < end_ns)
    if not times:
        return series
    override = Series(np.array([*times, end_ns]), np.array([changes[ns] for ns in times]))
    edges = np.union1d(series.edges, override.edges)
    values = override.at(edges[:-1])
    return Series(edges, np.where(np.isnan(values), series.at(edges[:-1]), values))


def _injected_fault(scenario: Scenario, table: Mapping[str, Any], index: int) -> Fault:
    diagnostics = Diagnostics(f"a fault that was injected into {scenario.name}")
    seed = scenario.settings.top.seed
    fault = schedule_fault(table, [], index, scenario.plant, scenario.timeline, seed, diagnostics)
    if fault is None or diagnostics.errors:
        raise diagnostics.as_error()
    return fault


def _cleared(fault: Fault, step: int, timeline: Timeline) -> Fault:
    """Return an injected fault so that it ends by a step, and any other as it is."""
    if not fault.params.injected or not fault.steps or fault.steps.stop <= step:
        return fault
    # One that has not begun moves beyond the run. Removing it would change the later ones' random numbers.
    steps = range(fault.steps.start, step) or range(timeline.steps, timeline.steps + 1)
    active = range(steps.start, min(steps.stop, timeline.steps))
    return replace(fault, params=_with_steps(fault.params, steps, timeline), steps=active)


def _with_steps(params: FaultParams, steps: range, timeline: Timeline) -> FaultParams:
    """Return the parameters of an injected fault that is active in exactly these steps."""
    start = format_duration(steps.start * timeline.step_ns / SECOND_NS) if steps.start else None
    duration_s = len(steps) * timeline.step_ns / SECOND_NS
    return params.model_copy(update={"start": start, "duration": duration_s, "end": None, "injected": True})
