"""The process image: one plant step's values, and the writes that wait for the next step.

The transport's thread and the plant's loop share it. It knows signals by name, and no wire protocol.
"""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Protocol

from controllers.timeline import Timeline
from plant_models.series import SECOND_NS
from sim.engine.link import Link, validation_error
from sim.engine.recorder import Action, JournalEntry, Recorder
from sim.engine.watchdog import Watchdog
from sim.faults.schedule import Fault
from sim.registers.register import IllegalValue
from sim.registers.signals import CLOCK, WAITING, servable_signals
from sim.scenario.scenario import Scenario

_MAX_UNACKNOWLEDGED_DECISIONS = 1000
_MAX_TRACKED_CLIENTS = 1000


class DeviceControls(Protocol):
    """Control state that a protocol keeps for a device, such as SunSpec's ramps and revert times."""

    def run_timers(self, now_s: float) -> dict[str, float]:
        """Return the writes that its timers have produced by `ProcessImage.now_s`."""

    def release_control(self, writes: Mapping[str, float]) -> dict[str, float]:
        """Give up the device if `writes` from elsewhere concern it. Return the further writes that this takes."""

    def reset(self) -> None:
        """Return to the defaults, because the watchdog has tripped."""


class ProcessImage:
    """A thread-safe snapshot of one plant step's signals, with the writes that are pending since then.

    The plant calls `publish` and `commit_writes`. A transport calls `read` and `write` inside a `transaction`.
    """

    def __init__(
        self, scenario: Scenario, recorder: Recorder, link: Link, speed: float | None, run_number: int
    ) -> None:
        """Create the image of one run. `speed` is None in lock-step."""
        self._recorder = recorder
        self._link = link
        self._timeline = scenario.timeline
        self._signals = servable_signals(scenario.plant)
        self._is_paced = speed is not None
        watchdog_s = scenario.settings.modbus.watchdog
        # In lock-step the link runs the watchdog instead, on simulated time.
        self._watchdog = Watchdog(watchdog_s if self._is_paced else None, self.now_s)
        self._paused_at: float | None = None
        self._paused_for_s = 0.0
        self._controls: dict[str, DeviceControls] = {}

        self.lock = threading.Condition()
        self.values: dict[str, float] = {
            "clock.ack": 0,
            "clock.repeat": 0,
            "clock.run": run_number,
            "clock.case": 0,
            "clock.cases_left": 0,
            "clock.speed": speed or 0,
            "clock.watchdog_s": watchdog_s or 0,
            "clock.start_unix_s": self._timeline.start_ns // SECOND_NS,
        }
        """The plant's signals, the energy counters, the clock and a register map's settings, by name."""
        self.values |= recorder.restored_settings
        self.step = recorder.steps
        """The step that `values` belong to."""
        self.next_step = recorder.steps
        """The step from which a write that arrives now takes effect."""
        self.acknowledged_decision = 0
        """The latest decision that was acknowledged after it was published."""
        self.has_writes = False
        """Whether anything but `clock.repeat` has been written."""
        self.has_commands = False
        """Whether a device's signal has been written."""
        self.last_failed_request: str | None = None
        """The transport's account of the latest failed request since the last acknowledged decision."""
        self.request_fault: str | None = None
        """The type of the fault that a request has met in this step."""
        self.last_refused_write: str | None = None
        """The transport's account of the latest refused write, scheduled faults aside."""

        self._pending: list[JournalEntry] = []
        self._decision_published_at: dict[int, float] = {}
        self._last_read_step: dict[str, int] = {}
        self._first_decision = recorder.steps // self._timeline.steps_per_decision + 1
        self._clock_was_held = False
        self._seen_watchdog_trips = link.watchdog_trips

    # The plant's side

    def publish(self, step: int, state: int, counters: Mapping[str, float]) -> None:
        """Replace the values with the link's readings and the clock at `step`."""
        timeline = self._timeline
        decision = min(step // timeline.steps_per_decision + 1, timeline.decisions)
        with self.lock:
            if decision != self.values.get("clock.decision"):
                self._decision_published_at[decision] = time.perf_counter()
                self._decision_published_at.pop(decision - _MAX_UNACKNOWLEDGED_DECISIONS, None)
            if not self._is_paced and self._seen_watchdog_trips != self._link.watchdog_trips:
                self._seen_watchdog_trips = self._link.watchdog_trips
                self._reset_controls()
            if state == WAITING:
                self._clock_was_held = True
            if step != self.step:
                self.request_fault = None

            self.step = step
            self.values.update(self._link.readings())
            self.values.update(counters)
            self.values["clock.state"] = state
            self.values["clock.step"] = step
            self.values["clock.decision"] = decision
            self.values["clock.unix_s"] = timeline.step_start_ns(step) // SECOND_NS
            for entry in self._pending:
                self.values.update(entry.values)

    def move_start(self, timeline: Timeline) -> None:
        """Follow a timeline that starts later. The pending writes stay, and take effect at its first step."""
        with self.lock:
            self._timeline = timeline
            self.values["clock.start_unix_s"] = timeline.start_ns // SECOND_NS

    def commit_writes(self, next_step: int) -> None:
        """Pass the pending writes to the link. Those that arrive later take effect from `next_step`."""
        with self.lock:
            self._run_timers()
            for entry in self._pending:
                self._link.apply(entry.action, entry.values)
            self._pending = []
            self.next_step = next_step

    def commit_timer_writes(self, step: int) -> None:
        """Run the timers at a step between two lock-step decisions, and pass only their writes to the link."""
        with self.lock:
            next_decision_step = self.next_step
            self.step = self.next_step = step
            self._run_timers()
            for entry in self._pending:
                if entry.action == Action.DIRECT_WRITE:
                    self._link.apply(entry.action, entry.values)
            self._pending = [entry for entry in self._pending if entry.action != Action.DIRECT_WRITE]
            self.next_step = next_decision_step

    def pause(self) -> None:
        """Show the clock as waiting, and stop the watchdog and the devices' timers until `resume`."""
        with self.lock:
            self._paused_at = time.perf_counter()
            self.values["clock.state"] = WAITING

    def resume(self, state: int) -> float:
        """Let the timers run on, show this `clock.state`, and return how many seconds the pause lasted."""
        with self.lock:
            assert self._paused_at is not None
            paused_s = time.perf_counter() - self._paused_at
            self._paused_for_s += paused_s
            self._paused_at = None
            self.values["clock.state"] = state
        return paused_s

    def start_watchdog(self) -> None:
        """Start the watchdog's timer without a write, as for the commands that a resumed run starts with."""
        with self.lock:
            self._watchdog.feed()

    def wait_for(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        """Wait until a write makes `condition` true. Return False on a timeout."""
        with self.lock:
            return self.lock.wait_for(condition, timeout_s)

    # The transport's side

    @property
    def faults(self) -> Sequence[Fault]:
        """The run's faults, with those that an operator has injected so far."""
        return self._link.faults

    def add_controls(self, name: str, controls: DeviceControls) -> None:
        """Run a device's timers from now on. `name` identifies them in the journal."""
        with self.lock:
            self._controls[name] = controls

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Lock the image for one request, with all timers brought up to date."""
        with self.lock:
            self._run_timers()
            yield

    def now_s(self) -> float:
        """Return the time that timers count: real time without pauses in a paced run, and else simulated time."""
        if not self._is_paced:
            return self.step * self._timeline.step_s
        return (self._paused_at or time.perf_counter()) - self._paused_for_s

    def read(self, client: str) -> Mapping[str, float]:
        """Return the values, and note which step the client saw, for the journal.

        A request for nothing but the clock uses `values` instead.
        """
        if self._last_read_step.get(client) != self.step:
            # Reinserted, so that the first key is always the client that has been quiet for longest.
            self._last_read_step.pop(client, None)
            self._last_read_step[client] = self.step
            if len(self._last_read_step) > _MAX_TRACKED_CLIENTS:
                del self._last_read_step[next(iter(self._last_read_step))]
        return self.values

    def write(self, client: str, writes: Mapping[str, float], origin: DeviceControls | None = None) -> None:
        """Queue a client's writes to writable signals, or raise `IllegalValue` and queue none.

        Any other name is a register map's setting, which is journalled and kept in `values`.
        `origin` is the controls that produced the writes, if any.
        """
        settings = {name: value for name, value in writes.items() if name not in self._signals}
        signal_writes = {name: value for name, value in writes.items() if name in self._signals}
        for name, value in signal_writes.items():
            error = validation_error(self._signals[name], value)
            if error:
                raise IllegalValue(f"{name} = {value:g} {error}")

        if settings:
            self._journal(client, Action.SETTING, settings)
            self.values.update(settings)
        device_writes = {name: value for name, value in signal_writes.items() if name not in CLOCK}
        if device_writes:
            self._queue_device_writes(client, device_writes, origin)
        if "clock.repeat" in writes:
            self._queue(client, Action.REPEAT, {"clock.repeat": writes["clock.repeat"]})
        if "clock.ack" in writes:
            self._acknowledge(client, int(writes["clock.ack"]))
        if set(writes) != {"clock.repeat"}:
            self.has_writes = True
        self.lock.notify_all()

    def log(self, kind: str, message: str) -> None:
        """Record an event of the run."""
        self._recorder.log(kind, message)

    def log_refused_write(self, client: str, message: str, details: dict[str, float]) -> None:
        """Record a refused write as an event, and with its `details` in the journal."""
        with self.lock:
            self._recorder.log("refused_write", message, self.step)
            self._journal(client, Action.REFUSED, details)

    def _queue_device_writes(
        self, client: str, writes: dict[str, float], origin: DeviceControls | None
    ) -> None:
        # The last write wins, so all other controls release these devices.
        for controls in self._controls.values():
            if controls is not origin:
                writes = controls.release_control(writes) | writes
        self._queue(client, Action.WRITE, writes)
        self.has_commands = True
        if any(self._link.would_arrive(name, self.next_step) for name in writes):
            self._watchdog.feed()

    def _acknowledge(self, client: str, decision: int) -> None:
        self.values["clock.ack"] = decision
        if client in self._last_read_step:
            self._journal(client, Action.CLIENT_READ, {"clock.step": self._last_read_step[client]})
        self._journal(client, Action.ACK, {"clock.ack": decision})
        published_at = self._decision_published_at.pop(decision, None)
        if published_at is None:
            return
        # While the clock is held for it, a controller may still be starting up.
        if decision > self._first_decision or (self._is_paced and not self._clock_was_held):
            first_step = (decision - 1) * self._timeline.steps_per_decision
            self._recorder.responses.append((first_step, time.perf_counter() - published_at))
        self.acknowledged_decision = max(self.acknowledged_decision, decision)
        self.last_failed_request = None
        self.request_fault = None

    def _run_timers(self) -> None:
        now_s = self.now_s()
        if self._watchdog.poll():
            self._queue("watchdog", Action.WATCHDOG, {})
            self._reset_controls()
        for name, controls in self._controls.items():
            writes = controls.run_timers(now_s)
            if writes:
                self._queue(f"timer of {name}", Action.DIRECT_WRITE, writes)

    def _reset_controls(self) -> None:
        for controls in self._controls.values():
            controls.reset()

    def _journal(self, client: str, action: Action, values: dict[str, float]) -> JournalEntry:
        entry = JournalEntry(self.next_step, time.time(), client, action, values)
        self._recorder.add_journal_entry(entry)
        return entry

    def _queue(self, client: str, action: Action, writes: dict[str, float]) -> None:
        entry = self._journal(client, action, writes)
        self.values.update(writes)
        # Consecutive writes are merged, so that a flood of them leaves the next step no more to do.
        if self._pending and self._pending[-1].action == action and action != Action.WATCHDOG:
            entry = entry._replace(values=self._pending.pop().values | writes)
        self._pending.append(entry)
