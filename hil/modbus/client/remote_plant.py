"""A plant as a controller sees it over Modbus: its clock, its readings and its writable signals."""

import time
from collections.abc import Mapping
from typing import NamedTuple

from hil.modbus.client.connection import CommunicationError, Connection, group_registers
from hil.modbus.protocol import GATEWAY_TARGET_FAILED, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION
from plant_models.series import SECOND_NS
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.registers.native_map import layout_checksum, native_registers
from sim.registers.signals import CLOCK, FINISHED, RUNNING
from sim.scenario.scenario import Scenario

_MAX_READ_ATTEMPTS = 4


class Clock(NamedTuple):
    """What the plant's `clock.*` registers say."""

    state: int
    decision: int
    is_acknowledged: bool
    start_unix_s: int
    speed: float
    """0 in lock-step."""
    watchdog_s: float
    layout: int = 0
    repeats_writes: bool = False
    run: int = 1
    case: int = 0
    cases_left: int = 0


class Readings(NamedTuple):
    """The plant's signals for one decision."""

    decision: int
    signals: dict[str, float]
    is_consistent: bool
    """Whether all the signals belong to one plant step."""


class _MappedSignals(dict[str, float]):
    """Signals that name the fix when the controller reads one that the map lacks."""

    def __missing__(self, name: str) -> float:
        raise RunAborted(f"the controller reads {name}, which the map has no register for; add it to the map")

    def copy(self) -> "_MappedSignals":
        """Return a copy of the same type, for quantisation. `dict.copy` would return a plain dict."""
        return _MappedSignals(self)


class RemotePlant:
    """A `gridbed hil`, whose clock says when to decide.

    A signal goes through the user's map if that has it, and otherwise through the native map.
    """

    def __init__(self, connection: Connection, scenario: Scenario) -> None:
        self._connection = connection
        self._scenario = scenario
        signals = scenario.plant.signals
        native = native_registers(scenario.plant, scenario.user_map)
        mapped = scenario.user_map.read_registers()
        self._layout = layout_checksum(scenario.plant, scenario.timeline.interval_ns)
        clock = {name: native[name] for name in CLOCK}
        self._clock_groups = group_registers(clock.values(), across_gaps=True)
        self._user_groups = group_registers(mapped[name] for name in mapped if name in signals)
        unmapped = [native[name] for name in native if name in signals and name not in mapped]
        self._native_groups = group_registers(unmapped, across_gaps=True)
        self.write_registers = native | scenario.user_map.write_registers() | clock
        """The register through which each signal is written."""

    def read_clock(self) -> Clock:
        """Return the plant's clock. Raise `InputError` if it has none."""
        try:
            values = self._connection.read_values(self._clock_groups)
        except CommunicationError as error:
            if error.code in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, GATEWAY_TARGET_FAILED):
                advice = "Give the plant and the controller the same --map; for a device, add --own-clock"
                raise InputError(f"{error}, so it has no gridbed clock there. {advice}") from None
            raise
        return Clock(
            state=int(values["clock.state"]),
            decision=int(values["clock.decision"]),
            is_acknowledged=values["clock.ack"] == values["clock.decision"],
            start_unix_s=int(values["clock.start_unix_s"]),
            speed=values["clock.speed"],
            watchdog_s=values["clock.watchdog_s"],
            layout=int(values["clock.layout"]),
            repeats_writes=bool(values["clock.repeat"]),
            run=int(values["clock.run"]),
            case=int(values["clock.case"]),
            cases_left=int(values["clock.cases_left"]),
        )

    def join_run(self, clock: Clock) -> None:
        """Prepare the plant for this controller. Raise `InputError` if it runs another scenario."""
        if clock.layout != self._layout:
            raise InputError(
                f"the plant at {self._connection.endpoint} has other devices, another order of them or another "
                f"controller.interval than {self._scenario.name}. Give both the same scenario and --set"
            )
        # In lock-step a client cannot write between decisions, so the plant repeats our writes for its watchdog.
        if clock.speed == 0 and not clock.repeats_writes and clock.state != FINISHED:
            self.write({"clock.repeat": 1})

    def read(self) -> Readings:
        """Return the plant's signals. They are read again, a few times, if the plant steps meanwhile."""
        clock = self._connection.read_values(self._clock_groups)
        for _ in range(_MAX_READ_ATTEMPTS):
            step_before = clock["clock.step"]
            values = self._connection.read_values(self._user_groups + self._native_groups)
            clock = self._connection.read_values(self._clock_groups)
            is_consistent = clock["clock.step"] == step_before
            if is_consistent:
                break
        signals = {name: values[name] for name in self._scenario.plant.signals if name in values}
        return Readings(int(clock["clock.decision"]), signals, is_consistent)

    def write(self, writes: Mapping[str, float]) -> None:
        """Write signals by name."""
        self._connection.write_values(self.write_registers, writes)

    def acknowledge(self, decision: int) -> None:
        """Tell the plant that a decision's writes are complete."""
        self.write({"clock.ack": decision})


class RemoteDevice(RemotePlant):
    """Anything that serves the user's map but has no clock. Time is this machine's, from the scenario's start."""

    def __init__(self, connection: Connection, scenario: Scenario) -> None:
        super().__init__(connection, scenario)
        self.write_registers = scenario.user_map.write_registers()
        self._acknowledged_decision = 0
        self._started_at = time.monotonic()

    def read_clock(self) -> Clock:
        """Return a clock that runs in real time on this machine."""
        timeline = self._scenario.timeline
        decision = int((time.monotonic() - self._started_at) // timeline.interval_s) + 1
        return Clock(
            state=RUNNING if decision <= timeline.decisions else FINISHED,
            decision=decision,
            is_acknowledged=decision == self._acknowledged_decision,
            start_unix_s=timeline.start_ns // SECOND_NS,
            speed=1.0,
            watchdog_s=self._scenario.settings.modbus.watchdog or 0.0,
            layout=self._layout,
        )

    def read(self) -> Readings:
        """Return the signals that the map has."""
        decision = min(self.read_clock().decision, self._scenario.timeline.decisions)
        signals = _MappedSignals(self._connection.read_values(self._user_groups))
        return Readings(decision, signals, is_consistent=True)

    def acknowledge(self, decision: int) -> None:
        """Note that a decision's writes are complete."""
        self._acknowledged_decision = decision
