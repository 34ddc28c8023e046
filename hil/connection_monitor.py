"""Reports a controller's absence, so that a run never hangs in silence."""

import logging
import time

from hil.options import ServerOptions
from hil.process_image import ProcessImage
from hil.transport import Transport
from plant_models.schema.params import format_duration
from sim.engine.recorder import Recorder
from sim.engine.stop_token import RunAborted

logger = logging.getLogger(__name__)


class ConnectionMonitor:
    """Watches a transport's connections during one run."""

    def __init__(self, transport: Transport, recorder: Recorder, options: ServerOptions) -> None:
        self.image: ProcessImage | None = None
        """The run's process image, once it is served."""
        self._transport = transport
        self._status = transport.status
        self._recorder = recorder
        self._options = options
        self._started_at = time.monotonic()
        self._waiting_since = self._started_at
        self._next_reminder_at = self._started_at
        self._is_absent = False
        self._logged_failure: str | None = None

    def start_waiting(self) -> None:
        """Start the timeout of a wait for the controller."""
        self._waiting_since = time.monotonic()
        # An emulated controller needs time to start, and its exit is noticed elsewhere.
        options = self._options
        delay_s = options.reminder_interval_s if options.emulator else options.grace_period_s
        self._next_reminder_at = self._waiting_since + delay_s

    def check_waiting(self, awaited: str) -> None:
        """Log now and then what the plant is waiting for, and raise `RunAborted` after the timeout."""
        self._check_transport()
        now = time.monotonic()
        timeout_s = self._options.timeout_s
        if self._options.emulator and timeout_s is None:
            self._check_emulator_start(now)
        if timeout_s and now - self._waiting_since > timeout_s:
            raise RunAborted(f"waited {format_duration(timeout_s)} for {awaited}; {self._describe()}")
        if now > self._next_reminder_at:
            self._next_reminder_at = now + self._options.reminder_interval_s
            logger.info(
                "waiting for %s; %s. Ctrl-C stops, and --timeout sets a limit", awaited, self._describe()
            )

    def poll(self) -> None:
        """Record an event when the port or the controller is lost or back. A paced run goes on regardless."""
        self._check_transport()
        status = self._status
        if status.failure != self._logged_failure:
            self._logged_failure = status.failure
            self._recorder.log("port", status.failure or f"{status.address} is open again")

        # Some clients reconnect for every poll, so having no connection is not enough.
        idle_s = time.monotonic() - max(status.last_request_at or 0.0, self._started_at)
        is_absent = not status.connected and idle_s > self._options.grace_period_s
        if is_absent and not self._is_absent:
            self._recorder.log("no_controller", f"{self._describe()}; the plant runs on")
        elif self._is_absent and not is_absent:
            self._recorder.log("controller_back", "a client has connected")
        self._is_absent = is_absent

    def finish(self) -> None:
        """Record an event if a paced run ended within the grace period, and without any request."""
        if self._status.last_request_at is None and not self._is_absent:
            self._recorder.log("no_controller", f"{self._describe()}; every device followed its fallback")

    def require_controller(self) -> None:
        """Raise `RunAborted` unless a controller took part. The fallbacks alone could pass a suite's checks."""
        if not self._has_request():
            message = f"no controller sent a request to {self._status.address} during this case"
            diagnosis = self._transport.diagnosis()
            raise RunAborted(f"{message}; {diagnosis}" if diagnosis else message)
        if self.image and self.image.last_refused_write and not self.image.has_commands:
            raise RunAborted(f"no command was accepted during this case; {self.image.last_refused_write}")

    def _has_request(self) -> bool:
        return (self._status.last_request_at or 0.0) >= self._started_at

    def _check_transport(self) -> None:
        if self._status.fatal_error:
            raise RunAborted(self._status.fatal_error)

    def _check_emulator_start(self, now: float) -> None:
        timeout_s = self._options.emulator_start_timeout_s
        if not self._has_request() and now - self._waiting_since > timeout_s:
            raise RunAborted(
                f"the emulated controller sent no request to {self._status.address} within "
                f"{format_duration(timeout_s)}. Check that no firewall blocks that port, and that the controller "
                "does not hang while it starts. If it needs longer, give --timeout"
            )

    def _describe(self) -> str:
        """Return the state of the connection as a clause of a message."""
        status = self._status
        problem = status.failure or self._transport.diagnosis()
        if problem:
            return problem
        failed_request = self.image.last_failed_request if self.image else None
        if self.image and (fault := self.image.request_fault):
            failed_request = f"a request met the fault {fault}, which lasts until the clock moves on"
        suffix = f", and {failed_request}" if failed_request else ""
        # The transport's thread may replace the list at any time.
        connected = status.connected
        if connected:
            return f"{connected[-1].name} is connected{suffix}"
        if status.last_request_at is None:
            return f"no controller has connected to {status.address}"
        return f"the controller has disconnected{suffix}"
