"""Runs a controller against a plant behind Modbus, as `gridbed control` does."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

from controllers.interface import Controller
from hil.modbus.client.connection import CommunicationError, Connection
from hil.modbus.client.remote_plant import Clock, RemoteDevice, RemotePlant
from hil.modbus.endpoint import Endpoint
from plant_models.schema.params import format_duration
from plant_models.series import SECOND_NS
from sim.engine.controller_runner import ControllerRunner
from sim.engine.stop_token import RunAborted, StopToken
from sim.errors import InputError
from sim.registers.signals import FINISHED
from sim.scenario.scenario import Scenario

_ATTEMPTS_PER_DECISION = 3
_RECONNECT_DELAY_S = 0.1
# The shortest leaves some of the server's rate limit for the decision itself.
_MIN_POLL_INTERVAL_S = 0.0025
_MAX_POLL_INTERVAL_S = 0.05


@dataclass(frozen=True)
class ClientOptions:
    """How a controller runs as a Modbus client."""

    scenario_for: Callable[[int, int], Scenario] | None = None
    """Returns the scenario that the plant runs, from its `clock.case` and `clock.start_unix_s`."""
    log: Callable[[str, str, int], None] = lambda kind, message, step: None
    """Takes an event's kind, message and plant step."""
    stop: StopToken = field(default_factory=StopToken)
    controller: Controller | None = None
    """Default: the scenario's built-in controller."""
    make_controller: Callable[[], Controller] | None = None
    """Creates the controller afresh for each further case of a suite. Default: `controller` goes on."""
    timeout_s: float = 10.0
    """How long the plant may be unreachable."""
    request_timeout_s: float = 1.0
    """The longest wait for one reply."""
    use_local_clock: bool = False
    """Whether to keep time on this machine, for a device that serves only the user's map."""


def run_control_loop(scenario: Scenario, endpoint: Endpoint, options: ClientOptions) -> int:
    """Control the plant at an endpoint until its run or suite has finished. Return the number of decisions sent."""
    with closing(Connection(endpoint, options.request_timeout_s)) as connection:
        loop = ControlLoop(scenario, connection, options)
        loop.run()
    return loop.decision_count


class _Decision(NamedTuple):
    number: int
    writes: dict[str, float]


class ControlLoop:
    """Polls the plant's clock. At each decision it reads, decides, writes and acknowledges."""

    def __init__(self, scenario: Scenario, connection: Connection, options: ClientOptions) -> None:
        self.decision_count = 0
        self._scenario = scenario
        self._connection = connection
        self._options = options
        self._controller = options.controller
        self._run_number: int | None = None
        self._decision_number = 1
        self._plant = self._make_plant()
        self._runner = self._make_runner()
        self._unacknowledged: _Decision | None = None
        self._latest_writes: dict[str, float] = {}
        """The latest value of every signal written so far, which is repeated for the watchdog."""
        self._all_written_at = time.monotonic()
        self._acknowledged_at = time.monotonic()
        self._unmapped: set[str] = set()

    def run(self) -> None:
        """Run until the plant has finished. Raise `RunAborted` if it stays unreachable."""
        options = self._options
        last_success_at = time.monotonic()
        is_lost = False
        was_reached = False
        while True:
            options.stop.check()
            try:
                clock = self._plant.read_clock()
                if is_lost and was_reached:
                    self._log("link", "the plant answers again")
                is_lost = False
                was_reached = True
                self._follow_run(clock)
                self._plant.join_run(clock)
                if clock.state != FINISHED:
                    self._follow_clock(clock)
                elif clock.cases_left:
                    time.sleep(_MAX_POLL_INTERVAL_S)
                else:
                    return
                last_success_at = time.monotonic()
            except CommunicationError as error:
                timeout = format_duration(options.timeout_s)
                if time.monotonic() - last_success_at > options.timeout_s:
                    advice = "The plant went away" if was_reached else "Is `gridbed hil` listening there?"
                    raise RunAborted(f"{error}; tried for {timeout}. {advice}") from None
                if not is_lost:
                    self._log("link", f"{error}; trying for {timeout}")
                is_lost = True
                time.sleep(_RECONNECT_DELAY_S)

    def _make_plant(self) -> RemotePlant:
        plant_type = RemoteDevice if self._options.use_local_clock else RemotePlant
        return plant_type(self._connection, self._scenario)

    def _make_runner(self) -> ControllerRunner:
        return ControllerRunner(self._scenario, self._controller, self._log, self._options.stop)

    def _log(self, kind: str, message: str) -> None:
        step = (self._decision_number - 1) * self._scenario.timeline.steps_per_decision
        self._options.log(kind, message, step)

    def _follow_run(self, clock: Clock) -> None:
        """Change the scenario and restart the controller when another case begins, or the run's start moves."""
        options = self._options
        is_next_case = self._run_number not in (None, clock.run)
        has_moved = clock.start_unix_s != self._scenario.timeline.start_ns // SECOND_NS
        scenario = self._scenario
        if options.scenario_for and (clock.run != self._run_number or has_moved):
            scenario = options.scenario_for(clock.case, clock.start_unix_s)
        self._run_number = clock.run
        if is_next_case:
            self._latest_writes = {}
            self._decision_number = 1
            if options.make_controller:
                self._controller = options.make_controller()
        if is_next_case or scenario is not self._scenario:
            self._scenario = scenario
            self._unacknowledged = None
            self._plant = self._make_plant()
            self._runner = self._make_runner()

    def _follow_clock(self, clock: Clock) -> None:
        if not clock.is_acknowledged:
            self._decision_number = clock.decision
            self._decide_and_write()
            self._plant.acknowledge(self._decision_number)
            self._unacknowledged = None
            self._acknowledged_at = time.monotonic()
        elif self._is_watchdog_due(clock):
            self._feed_watchdog()
        else:
            time.sleep(self._poll_interval_s(clock))

    def _poll_interval_s(self, clock: Clock) -> float:
        """Return a wait that is short after a decision, when a lock-step plant is about to answer.

        It grows to a fraction of a plant step and of the watchdog's time.
        """
        step_s = self._scenario.timeline.step_s / clock.speed if clock.speed else _MAX_POLL_INTERVAL_S
        max_interval_s = min(step_s / 8, _MAX_POLL_INTERVAL_S)
        if clock.watchdog_s:
            max_interval_s = min(max_interval_s, clock.watchdog_s / 8)
        idle_s = time.monotonic() - self._acknowledged_at
        return max(min(idle_s / 4, max_interval_s), _MIN_POLL_INTERVAL_S)

    def _decide_and_write(self) -> None:
        """Make the current decision once, however often its reads and writes must be retried."""
        for attempt in range(1, _ATTEMPTS_PER_DECISION + 1):
            try:
                if not self._unacknowledged or self._unacknowledged.number != self._decision_number:
                    self._unacknowledged = self._decide()
                writes = self._unacknowledged.writes
                self._latest_writes |= writes
                self._plant.write(writes)
            except CommunicationError as error:
                if attempt == _ATTEMPTS_PER_DECISION:
                    self._log("link", f"{error}; decision {self._decision_number} is given up")
            else:
                self.decision_count += 1
                if self._latest_writes.keys() == writes.keys():
                    self._all_written_at = time.monotonic()
                return

    def _decide(self) -> _Decision:
        readings = self._plant.read()
        number = self._decision_number = readings.decision
        if not readings.is_consistent:
            self._log("mixed_reading", f"decision {number} has readings of several steps; lower --speed")
        if number > self._scenario.timeline.decisions:
            raise InputError(
                f"the plant runs for longer than {self._scenario.name}. Give both one time.duration"
            )
        writes = self._runner.decide(number, readings.signals)
        for name in writes.keys() - self._plant.write_registers.keys() - self._unmapped:
            self._unmapped.add(name)
            self._log("refused_write", f"the map has no writable register for {name}, so it is never sent")
        return _Decision(
            number, {name: value for name, value in writes.items() if name not in self._unmapped}
        )

    def _is_watchdog_due(self, clock: Clock) -> bool:
        if not clock.speed or not clock.watchdog_s:
            return False
        return time.monotonic() - self._all_written_at > clock.watchdog_s / 4

    def _feed_watchdog(self) -> None:
        self._all_written_at = time.monotonic()
        try:
            self._plant.write(self._latest_writes)
        except CommunicationError as error:
            self._log("link", f"{error}; the repeat for the watchdog is given up")
