"""The controller ports of a served run, which connect the engine's link to the process image."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Protocol

from hil.connection_monitor import ConnectionMonitor
from hil.operator_console import OperatorConsole
from hil.options import ServerOptions
from hil.pacer import Pacer
from hil.process_image import ProcessImage
from hil.transport import Transport
from plant_models.series import SECOND_NS
from sim.engine.link import Link
from sim.engine.recorder import Recorder
from sim.engine.stop_token import StopToken
from sim.errors import InputError
from sim.registers.signals import FINISHED, RUNNING, WAITING, EnergyCounters
from sim.scenario.scenario import Scenario

_POLL_INTERVAL_S = 0.05
_NOTICEABLE_LAG_S = 2.0
_MAX_START_LAG_S = 1.0


class Hardware(Protocol):
    """The real devices of a paced run."""

    def exchange(self, step: int, link: Link) -> None:
        """Exchange readings and setpoints as a step starts, once the link has the writes. It must not block."""

    def pause(self) -> list[str]:
        """Write the safe values and keep them. Return a message for each device that could not be written."""

    def resume(self) -> None:
        """Discard what was measured during the pause."""


class Bridge(ABC):
    """A `ControllerPort` whose controller is a client of a transport."""

    _image: ProcessImage
    _link: Link

    def __init__(
        self,
        scenario: Scenario,
        recorder: Recorder,
        transport: Transport,
        options: ServerOptions,
        stop: StopToken,
    ) -> None:
        self.monitor = ConnectionMonitor(transport, recorder, options)
        self.finished_at: float | None = None
        """When the finished state was published, on the monotonic clock."""
        self._scenario = scenario
        self._timeline = scenario.timeline
        self._recorder = recorder
        self._transport = transport
        self._properties = transport.properties(scenario)
        self._options = options
        self._stop = stop
        self._is_serving = False
        self._counters: EnergyCounters | None = None
        if self._properties.serves_energy_counters:
            self._counters = EnergyCounters(scenario.plant, scenario.timeline.step_s)

    @property
    @abstractmethod
    def block_starts(self) -> range:
        """The plant steps at which `exchange` is called."""

    @abstractmethod
    def exchange(self, step: int, link: Link) -> None:
        """Publish the readings at `step`, and pass the controller's writes to the link."""

    def finish(self, link: Link) -> None:
        """Publish the final readings, with `clock.state` at finished."""
        if self._is_serving:
            self._publish(self._recorder.steps, FINISHED)
        else:
            # A resumed run may have no step left.
            self._start_serving(link, FINISHED)
        self.finished_at = time.monotonic()

    def _start_serving(self, link: Link, state: int) -> None:
        status = self._transport.status
        status.runs += 1
        self._image = ProcessImage(self._scenario, self._recorder, link, self._options.speed, status.runs)
        position = self._options.suite_position
        self._image.values |= {"clock.case": position.case, "clock.cases_left": position.cases_left}
        self._link = link
        self._is_serving = True
        self._publish(self._recorder.steps, state)
        self._transport.attach(self._scenario, self._image)
        self.monitor.image = self._image
        self._recorder.live_status = self._live_status
        self._options.on_ready()

    def _publish(self, step: int, state: int) -> None:
        counters = self._counters.read(self._recorder.table, self._recorder.steps) if self._counters else {}
        self._image.publish(step, state, counters)

    def _wait_until(self, condition: Callable[[], bool], awaited: str) -> None:
        self.monitor.start_waiting()
        while not self._image.wait_for(condition, _POLL_INTERVAL_S):
            self._check_while_waiting()
            self.monitor.check_waiting(awaited)

    def _check_while_waiting(self) -> None:
        self._stop.check()

    def _live_status(self) -> dict[str, Any]:
        with self._image.lock:
            values = dict(self._image.values)
        status = self._transport.status
        clients = [*status.connected, *reversed(status.disconnected.copy())]
        return {
            "listening": status.address,
            "values": values,
            "clients": [asdict(client) for client in clients],
        }


class LockStepBridge(Bridge):
    """Waits at every decision until the controller writes `clock.ack`."""

    @property
    def block_starts(self) -> range:
        """Each decision's first step, or every step if the transport's timers can expire between decisions."""
        block_steps = 1 if self._properties.has_timers else self._timeline.steps_per_decision
        return range(0, self._timeline.steps, block_steps)

    def exchange(self, step: int, link: Link) -> None:
        """At a decision, publish the readings, wait for the acknowledgement, and commit the writes."""
        steps_per_decision = self._timeline.steps_per_decision
        if step % steps_per_decision:
            self._image.commit_timer_writes(step)
            return
        if not self._is_serving:
            link.arm_watchdog()
            self._start_serving(link, RUNNING)
        else:
            self._publish(step, RUNNING)

        decision = step // steps_per_decision + 1
        awaited = f"clock.ack = {decision} {self._properties.clock_location}".rstrip()
        self._wait_until(lambda: self._image.acknowledged_decision >= decision, awaited)
        self._image.commit_writes(next_step=step + steps_per_decision)


class PacedBridge(Bridge):
    """Starts each step on its deadline. Once the clock runs, it never waits for the controller."""

    def __init__(
        self,
        scenario: Scenario,
        recorder: Recorder,
        transport: Transport,
        options: ServerOptions,
        stop: StopToken,
        hardware: Hardware | None = None,
        *,
        starts_under_control: bool = False,
    ) -> None:
        """With `starts_under_control`, as in a resumed run, the watchdog starts with the clock, not at a write."""
        super().__init__(scenario, recorder, transport, options, stop)
        self._pacer = Pacer(recorder, options.speed or 1.0)
        self.console = OperatorConsole(scenario, recorder, stop)
        self._hardware = hardware
        self._starts_under_control = starts_under_control
        self._clock_has_started = False

    @property
    def block_starts(self) -> range:
        """Every step."""
        return range(self._timeline.steps)

    def exchange(self, step: int, link: Link) -> None:
        """Wait for the step's deadline, commit the writes so far, and publish the readings."""
        if not self._is_serving:
            self._start_clock(link)
        self._pacer.sleep_until_near(step, self._poll)
        self._attend_to_operator()
        # Locked before the deadline, so that no request is being served when it comes.
        with self._image.lock:
            self._pacer.busy_wait(step)
            self._image.commit_writes(next_step=step + 1)
            self._log_missed_decision(step)
            self._publish(step, RUNNING)
        self._pacer.record_lateness(step)
        if self._hardware:
            self._hardware.exchange(step, link)
        self.monitor.poll()

    def finish(self, link: Link) -> None:
        """Wait out the last step, then publish the final readings."""
        if self._is_serving:
            self._pacer.end_overrun(self._recorder.steps)
            self._pacer.sleep_until_near(self._recorder.steps, self._poll)
            self._pacer.busy_wait(self._recorder.steps)
            self.monitor.finish()
        super().finish(link)

    def pause(self) -> list[str]:
        """Hold the clock, and write the real devices' safe values. Return a message for each that failed."""
        self._image.pause()
        return self._hardware.pause() if self._hardware else []

    def resume(self) -> None:
        """Let the clock run on from where it was paused."""
        if self._hardware:
            self._hardware.resume()
        self._pacer.postpone(self._image.resume(RUNNING if self._clock_has_started else WAITING))
        self.monitor.start_waiting()
        if self._clock_has_started:
            self._hint_if_behind_the_present()

    def revise(self, scenario: Scenario) -> None:
        """Follow this scenario's inputs and faults from the step that is starting."""
        self._link.revise(scenario)
        if not self._clock_has_started:
            self._publish(self._recorder.steps, WAITING)

    def _start_clock(self, link: Link) -> None:
        options = self._options
        self._start_serving(link, WAITING if options.wait or options.emulator else RUNNING)
        if options.emulator:
            awaited = "the emulated controller's first decision"
            self._wait_until(lambda: self._image.acknowledged_decision > 0, awaited)
        elif options.wait:
            self._wait_until(lambda: self._image.has_writes, "the first write")
        if options.load_at and (options.wait or options.emulator):
            self._move_start_to_present(options.load_at)
        if self._starts_under_control:
            self._image.start_watchdog()
        self._pacer.start(self._recorder.steps)
        self._clock_has_started = True
        self._hint_if_behind_the_present()

    def _move_start_to_present(self, load_at: Callable[[int], Scenario]) -> None:
        """Start the run at the present, with the writes and the operator's actions from while the clock was held."""
        lead_s = 0.0
        # A second attempt allows for the time that the first took.
        for _ in range(2):
            began_at = time.time()
            if began_at - self._timeline.start_ns / SECOND_NS < _MAX_START_LAG_S:
                break
            try:
                moved = load_at(round(began_at + lead_s))
            except InputError as error:
                self._recorder.log("hint", f"the run cannot be moved to the present: {error}")
                return
            self._scenario = _with_times_of(moved, self._scenario)
            self._timeline = moved.timeline
            self._recorder.move_start(self._scenario)
            with self._image.lock:
                self._image.move_start(moved.timeline)
                self.console.move_start(self._scenario, self)
            self._transport.attach(self._scenario, self._image)
            lead_s = time.time() - began_at

    def _hint_if_behind_the_present(self) -> None:
        lag_s = time.time() - self._timeline.step_start_ns(self._recorder.steps) / SECOND_NS
        if self._options.starts_now and lag_s > _NOTICEABLE_LAG_S:
            self._recorder.log("hint", f"the clock was held, so it runs {lag_s:.0f} s behind the present")

    def _poll(self) -> None:
        self._attend_to_operator()
        self.monitor.poll()

    def _check_while_waiting(self) -> None:
        self._attend_to_operator()
        if self._options.load_at:
            with self._image.lock:
                self._image.values["clock.unix_s"] = max(
                    int(time.time()), self._timeline.start_ns // SECOND_NS
                )

    def _attend_to_operator(self) -> None:
        """Carry out the operator's requests, and wait out a pause. Raise `RunAborted` if the run is to stop."""
        while True:
            self.console.execute_pending(self)
            self._stop.check()
            if not self.console.is_paused:
                return
            time.sleep(_POLL_INTERVAL_S)
            if self._clock_has_started:
                self.monitor.poll()

    def _live_status(self) -> dict[str, Any]:
        return super()._live_status() | {"operator": self.console.status()}

    def _log_missed_decision(self, step: int) -> None:
        ended_decision, steps_into_interval = divmod(step, self._timeline.steps_per_decision)
        # Only a controller that acknowledges at all can miss a decision.
        if steps_into_interval == 0 and 0 < self._image.acknowledged_decision < ended_decision:
            message = f"decision {ended_decision} was not acknowledged within its interval"
            self._recorder.log("missed_decision", message)


def _with_times_of(moved: Scenario, served: Scenario) -> Scenario:
    """Return the served scenario with another's timeline, inputs and faults. Its plant is running, and stays."""
    return replace(
        served,
        settings=replace(served.settings, time=moved.settings.time),
        timeline=moved.timeline,
        inputs=replace(moved.inputs, fmus=served.inputs.fmus),
        faults=moved.faults,
        provenance=replace(moved.provenance, warnings=served.provenance.warnings),
    )
