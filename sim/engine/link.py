"""The one link between plant and controller. A transport such as Modbus only carries what passes through here."""

import struct
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np

from plant_models.plant import Plant
from plant_models.schema.params import format_duration
from plant_models.schema.signals import Signal
from plant_models.series import Array
from plant_models.stages.base import Signals
from sim.engine.plant_stepper import PlantStepper, StepBlock
from sim.engine.recorder import Action, Recorder
from sim.engine.watchdog import Watchdog
from sim.faults.link_faults import ReadChannel, WriteChannel, ceil_steps
from sim.faults.schedule import fault_events
from sim.registers.register import FLOAT32_MAX
from sim.scenario.scenario import Scenario

_REPEATS_PER_WATCHDOG_TIMEOUT = 4
_FLOAT32 = struct.Struct("=f")


def validation_error(signal: Signal, value: float) -> str | None:
    """Return why a signal's register would refuse a value, or None if it is valid."""
    if not abs(value) <= FLOAT32_MAX:
        return "is not a finite float32"
    if signal.choices and value not in signal.choices:
        return f"must be {' or '.join(map(str, signal.choices))}"
    return None


def _round_to_float32(value: float) -> float:
    clipped = min(max(value, -FLOAT32_MAX), FLOAT32_MAX)
    return _FLOAT32.unpack(_FLOAT32.pack(clipped))[0] + 0.0  # adding 0.0 turns -0.0 into 0.0


class CommandLatch:
    """Holds each command until the next write to it, by full name.

    A device follows its fallback commands until its first write. That write also gives its other commands
    their defaults.
    """

    def __init__(self, plant: Plant, rounding: Callable[[float], float] = float) -> None:
        self._rounding = rounding
        self._defaults: dict[str, dict[str, float]] = {}
        self._fallbacks: dict[str, float] = {}
        self._latched: dict[str, float] = {}
        for name, device in plant.devices.items():
            self._defaults[name] = self._by_full_name(name, device.default_commands())
            self._fallbacks |= self._by_full_name(name, device.fallback_commands())

    def _by_full_name(self, device: str, commands: Mapping[str, float]) -> dict[str, float]:
        return {f"{device}.{key}": self._rounding(value) for key, value in commands.items()}

    def write(self, commands: Mapping[str, float]) -> None:
        """Latch new values."""
        for name, value in commands.items():
            if name not in self._latched:
                device, _, _ = name.partition(".")
                self._latched |= self._defaults[device]
            self._latched[name] = self._rounding(value)

    def fall_back(self) -> None:
        """Return every device to its fallback commands."""
        self._latched = {}

    def commands(self) -> dict[str, float]:
        """Return the value of every writable signal, always in the same order."""
        return self._fallbacks | self._latched


class Link:
    """Rounds readings and commands to float32, applies faults to them, runs the watchdog, and records the plant.

    For each block of plant steps, the loop calls `log_fault_events`, lets the controller's end use `readings` and
    `apply`, gives the plant `next_block`, and passes the plant's signals to `record_block`.
    """

    def __init__(self, scenario: Scenario, stepper: PlantStepper, recorder: Recorder) -> None:
        plant = scenario.plant
        self._step_s = scenario.timeline.step_s
        self._recorder = recorder
        self._stepper = stepper
        self.faults = scenario.faults
        """The scenario's faults, and those that have been injected since."""
        self._table_rows = {name: row for row, name in enumerate(recorder.names)}
        self._owners_and_keys = {name: name.split(".", 1) for name in recorder.names}
        self._fault_events = deque(fault_events(scenario.faults, scenario.timeline.steps))

        # From the plant to the controller.
        self._initial_row = stepper.initial_row()
        self._input_signals = {
            name: stepper.inputs[name] for name, signal in plant.signals.items() if signal.is_input
        }
        """Signals such as prices, which are read for the step that is starting and not the one before."""
        served = [name for name, signal in plant.signals.items() if signal.offset is not None]
        self._served_index = {name: index for index, name in enumerate(served)}
        self._served_rows = np.array([self._table_rows[name] for name in served])
        self._served_inputs = [name for name in served if name in self._input_signals]
        self._unmeasured = dict.fromkeys(scenario.settings.controller.unmeasured, np.nan)
        self._read_channel = ReadChannel(scenario.faults, self._step_s, self.true_value)

        # From the controller to the plant.
        self._write_channel = WriteChannel(scenario.faults, self._step_s)
        self._latch = CommandLatch(plant, _round_to_float32)
        self._scheduled: dict[int, list[tuple[str, Mapping[str, float]]]] = {}
        self._latest_writes: dict[str, float] = {}
        self._repeats_writes = False
        self._measurements: dict[str, dict[str, float]] = {}
        self._block_commands: dict[str, Array] = {}

        self._step = 0
        """The step whose writes are being processed. Within a block it runs ahead of the recorder."""
        self._watchdog_s = scenario.settings.modbus.watchdog or 0.0
        self._watchdog_steps = 0
        self._watchdog = Watchdog(None, lambda: self._step)
        self.watchdog_trips = 0
        """How often the watchdog has tripped."""

    def revise(self, scenario: Scenario) -> None:
        """Follow another scenario's inputs and faults from the step that is starting, whose faults are logged already.

        The two scenarios must not differ before that step.
        """
        step = self._recorder.steps
        self._stepper.revise(scenario, step)
        self._input_signals = {name: self._stepper.inputs[name] for name in self._input_signals}
        if step == 0:
            self._initial_row = self._stepper.initial_row()
        self._read_channel = ReadChannel(scenario.faults, self._step_s, self.true_value)
        self._write_channel.set_faults(scenario.faults)

        known = fault_events(self.faults, scenario.timeline.steps)
        self.faults = scenario.faults
        self._fault_events = deque(
            event
            for event in fault_events(self.faults, scenario.timeline.steps)
            if event.step > step or (event.step == step and event not in known)
        )
        self.log_fault_events(1)

    def true_value(self, name: str, step: int) -> float:
        """Return a signal as read at the start of the present or an earlier step, with no rounding and no fault."""
        if name in self._input_signals:
            series = self._input_signals[name]
            return float(series[min(step, len(series) - 1)])
        if step == 0:
            return self._initial_row[name]
        return float(self._recorder.table[self._table_rows[name], step - 1])

    def readings(self) -> dict[str, float]:
        """Return every signal that has a register, as the controller reads it at the step that is starting."""
        step = self._recorder.steps
        if step == 0:
            values = np.array([self._initial_row[name] for name in self._served_index])
        else:
            values = self._recorder.table[self._served_rows, step - 1]
        for name in self._served_inputs:
            values[self._served_index[name]] = self.true_value(name, step)
        for name in self._read_channel.affected_signals(step):
            values[self._served_index[name]] = self._read_channel.read(name, step)
        rounded = np.minimum(np.maximum(values, -FLOAT32_MAX), FLOAT32_MAX).astype(np.float32).tolist()
        return dict(zip(self._served_index, rounded, strict=True)) | self._unmeasured | self.active_commands()

    def active_commands(self) -> dict[str, float]:
        """Return every writable signal, as the devices have it."""
        return self._latch.commands()

    def apply(self, action: str, values: Mapping[str, float]) -> None:
        """Carry out an `Action` at the step that is starting, after any that were scheduled for that step."""
        self._step = self._recorder.steps
        for scheduled in self._scheduled.pop(self._step, ()):
            self._apply(*scheduled)
        self._apply(action, values)

    def apply_at(self, step: int, action: str, values: Mapping[str, float]) -> None:
        """Carry out an `Action` once a step is reached. A reading must fall on the start of a block."""
        self._scheduled.setdefault(step, []).append((action, values))

    def would_arrive(self, name: str, step: int) -> bool:
        """Return whether a write that is sent at a step escapes the faults that lose writes."""
        return self._write_channel.delay_s(name, step) is not None

    def arm_watchdog(self) -> None:
        """Run the watchdog on simulated time. A paced run times it in real time, and applies `Action.WATCHDOG`."""
        self._watchdog_steps = ceil_steps(self._watchdog_s, self._step_s)
        self._watchdog.timeout = self._watchdog_steps

    def log_fault_events(self, steps: int) -> None:
        """Log the faults that begin or end within the next `steps` steps."""
        end = self._recorder.steps + steps
        while self._fault_events and self._fault_events[0].step < end:
            event = self._fault_events.popleft()
            self._recorder.log("fault", event.message, event.step)

    def next_block(self, steps: int) -> StepBlock:
        """Process the writes of the next `steps` steps, and return the commands that the plant gets in each."""
        first_step = self._recorder.steps
        self._process_step(first_step)
        initial = self.active_commands()
        change_offsets = [0]
        rows = [list(initial.values())]
        if self._scheduled or self._watchdog_steps or not self._write_channel.is_empty:
            for offset in range(1, steps):
                if self._process_step(first_step + offset):
                    change_offsets.append(offset)
                    rows.append(list(self.active_commands().values()))
        durations = [end - start for start, end in pairwise([*change_offsets, steps])]
        self._block_commands = dict(zip(initial, np.array(rows).T.repeat(durations, axis=1), strict=True))

        commands: Signals = {}
        for name, column in self._block_commands.items():
            device, key = self._owners_and_keys[name]
            commands.setdefault(device, {})[key] = column
        return StepBlock(first_step, steps, commands, self._measurements)

    def record_block(self, signals: Signals, steps: int) -> None:
        """Record the plant's signals for the latest block, together with its commands."""
        columns = {name: signals[owner][key] for name, (owner, key) in self._owners_and_keys.items()}
        self._recorder.append(columns | self._block_commands, steps)

    def _process_step(self, step: int) -> bool:
        """Process what is due at one step, and return whether any command may have changed."""
        self._step = step
        scheduled = self._scheduled.pop(step, ())
        for action, values in scheduled:
            self._apply(action, values)
        may_have_changed = bool(scheduled)
        if self._repeats_writes and self._watchdog_steps:
            repeat_steps = max(self._watchdog_steps // _REPEATS_PER_WATCHDOG_TIMEOUT, 1)
            if step % repeat_steps == 0:
                self._send(self._latest_writes)
                may_have_changed = True
        arrived = self._write_channel.receive(step)
        self._latch.write(arrived)
        if self._watchdog.poll():
            self._trip_watchdog()
            return True
        return may_have_changed or bool(arrived)

    def _apply(self, action: str, values: Mapping[str, float]) -> None:
        match action:
            case Action.WRITE:
                self._latest_writes |= values
                self._send(values)
            case Action.DIRECT_WRITE:
                self._latch.write(values)
            case Action.MEASUREMENT:
                for name, value in values.items():
                    part, _, key = name.partition(".")
                    self._measurements.setdefault(part, {})[key] = value
            case Action.REPEAT:
                self._repeats_writes = bool(values["clock.repeat"])
            case Action.WATCHDOG:
                self._trip_watchdog()

    def _send(self, commands: Mapping[str, float]) -> None:
        """Latch a controller's commands, or those of them that no fault delays or drops, and feed the watchdog."""
        if self._write_channel.has_faults:
            will_arrive = [
                self._write_channel.send(name, value, self._step) for name, value in commands.items()
            ]
            self._latch.write(self._write_channel.receive(self._step))
            is_alive = any(will_arrive)
        else:
            self._latch.write(commands)
            is_alive = bool(commands)
        if is_alive:
            self._watchdog.feed()

    def _trip_watchdog(self) -> None:
        self._latch.fall_back()
        self._write_channel.clear()
        self._watchdog.reset()
        self.watchdog_trips += 1
        message = f"no write for {format_duration(self._watchdog_s)}; devices fall back"
        self._recorder.log("watchdog", message, self._step)


class ControllerPort(Protocol):
    """The controller's end of the link: a controller in this process, a bridge to one elsewhere, or a replay."""

    @property
    def block_starts(self) -> Sequence[int]:
        """The plant steps at which `exchange` is called, ascending from 0."""

    def exchange(self, step: int, link: Link) -> None:
        """Read from the link and write to it, before the block that starts at `step`."""

    def finish(self, link: Link) -> None:
        """Take the last readings, once the last step is recorded."""
