"""Validates a scenario's faults against its plant, and places them on its timeline."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from controllers.timeline import Timeline
from plant_models.calendar import format_local_time
from plant_models.device import Device
from plant_models.plant import Plant
from plant_models.schema.spelling import nearest_or_all, suggestion
from plant_models.simulator import ExternalDevice
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.config.spans import overlapping_steps, resolve_span
from sim.faults.schema import (
    FAULT_TYPES,
    ActuatorLag,
    Delay,
    DeviceFault,
    FaultParams,
    GridOutage,
    LinkOutage,
    ModbusFault,
    SensorFault,
    WriteFault,
)

_MAX_LISTED_SIGNALS = 40


@dataclass(frozen=True)
class Fault:
    """One scheduled fault."""

    params: FaultParams
    steps: range
    """The plant steps in which it is active."""
    signals: frozenset[str]
    """The signals that it acts on, if it is on the link."""
    seed: int
    """The scenario's."""
    index: int
    """Its position among the scenario's faults, which gives each its own random numbers."""

    @property
    def label(self) -> str:
        """Its type and parameters, for events and reports."""
        values = self.params.model_dump(
            mode="json", exclude_defaults=True, exclude={"type", "start", "end", "duration", "injected"}
        )
        label = self.params.type
        if values:
            label += " (" + ", ".join(f"{key} = {value}" for key, value in values.items()) + ")"
        if isinstance(self.params, ModbusFault):
            label += ", over Modbus only,"
        return label

    def rng(self, step: int, signal: str = "") -> np.random.Generator:
        """Return a generator seeded for one step and signal, so that the order and number of draws do not matter."""
        return np.random.default_rng([self.seed, self.index, step, zlib.crc32(signal.encode())])


class FaultEvent(NamedTuple):
    """The start or the end of a fault, for the event log."""

    step: int
    message: str


def schedule_faults(
    tables: Any, plant: Plant, timeline: Timeline, seed: int, diagnostics: Diagnostics
) -> tuple[Fault, ...]:
    """Return the faults that a scenario's `[[faults]]` tables describe, and record their errors."""
    if not isinstance(tables, list):
        diagnostics.add(["faults"], "head each fault [[faults]], with double brackets")
        return ()
    faults = (
        schedule_fault(table, ["faults", index], index, plant, timeline, seed, diagnostics)
        for index, table in enumerate(tables)
    )
    return tuple(filter(None, faults))


def schedule_fault(
    table: Any, key: Key, index: int, plant: Plant, timeline: Timeline, seed: int, diagnostics: Diagnostics
) -> Fault | None:
    """Return the fault that one table describes, or None if it fits no schema. Errors are recorded under `key`."""
    params = diagnostics.validate_typed(FAULT_TYPES, table, key)
    if not params:
        return None
    _check_target(params, plant, key, diagnostics)
    steps = _active_steps(params, timeline, key, diagnostics)
    signals = _affected_signals(params, plant, key, diagnostics)
    return Fault(params, steps, signals, seed, index)


def can_lag(device: Device[Any]) -> bool:
    """Return whether a simulated device has an actuator that can lag its setpoint."""
    return not isinstance(device, ExternalDevice) and bool(device.default_commands())


def fault_events(faults: Iterable[Fault], steps: int) -> list[FaultEvent]:
    """Return each fault's start and end within a run of `steps` steps. At one step, ends come first."""
    active = [fault for fault in faults if fault.steps]
    ends = [
        FaultEvent(fault.steps.stop, f"{fault.label} ends") for fault in active if fault.steps.stop < steps
    ]
    starts = [FaultEvent(fault.steps.start, f"{fault.label} begins") for fault in active]
    return sorted(ends + starts, key=lambda event: event.step)


def _active_steps(params: FaultParams, timeline: Timeline, key: Key, diagnostics: Diagnostics) -> range:
    start_ns, end_ns = resolve_span(params, timeline, key, diagnostics)
    if params.end and end_ns <= start_ns:
        diagnostics.add([*key, "end"], "must be after the fault's start", params.end)
    steps = overlapping_steps(start_ns, end_ns, timeline)
    if not steps:
        start = format_local_time(start_ns, timeline.timezone)
        diagnostics.warn(key, f"starts at {start}, and lies outside the run")
    return steps


def _affected_signals(
    params: FaultParams, plant: Plant, key: Key, diagnostics: Diagnostics
) -> frozenset[str]:
    commands = [name for name, signal in plant.signals.items() if signal.writable]
    readings = [
        name for name, signal in plant.signals.items() if signal.offset is not None and not signal.writable
    ]
    if isinstance(params, LinkOutage):
        return frozenset(commands + readings)
    if not isinstance(params, WriteFault | SensorFault):
        return frozenset()
    if params.signal is None:
        return frozenset(commands)

    if isinstance(params, Delay):
        candidates = commands + readings
        noun = "signal"
    elif isinstance(params, SensorFault):
        candidates = readings
        noun = "reading"
    else:
        candidates = commands
        noun = "writable signal"
    pattern = params.signal
    matches = frozenset(name for name in candidates if name == pattern or fnmatchcase(name, pattern))
    if not matches:
        listing = ", ".join(candidates[:_MAX_LISTED_SIGNALS]) or "none"
        hint = suggestion(pattern, candidates) or f" There are: {listing}."
        diagnostics.add([*key, "signal"], f"names no {noun}.{hint}", pattern)
    return matches


def _check_target(params: FaultParams, plant: Plant, key: Key, diagnostics: Diagnostics) -> None:
    if isinstance(params, GridOutage) and plant.grid is None:
        diagnostics.add([*key, "type"], "the site has no [grid]; add one, or remove the fault", params.type)
    if isinstance(params, ModbusFault) and params.device is not None and params.device not in plant.parts:
        hint = nearest_or_all(params.device, plant.parts)
        diagnostics.add([*key, "device"], f"names no device of the site.{hint}", params.device)
    if not isinstance(params, DeviceFault):
        return
    candidates = [
        name
        for name, device in plant.devices.items()
        if name not in plant.hardware and _applies_to(params, device)
    ]
    if params.device not in candidates:
        hint = (
            suggestion(params.device, candidates)
            or f" It can act on: {', '.join(candidates) or 'none here'}."
        )
        diagnostics.add(
            [*key, "device"], f"names no simulated device that this fault fits.{hint}", params.device
        )


def _applies_to(params: DeviceFault, device: Device[Any]) -> bool:
    """Return whether a device can have this fault. One that takes no commands can trip or derate, but not lag."""
    if can_lag(device):
        return True
    if isinstance(device, ExternalDevice) or isinstance(params, ActuatorLag):
        return False
    return device.port is not None
