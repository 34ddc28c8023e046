"""Polls real devices in background threads, sends them their setpoints, and leaves them at their safe values."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from hil.hardware.driver import Driver, MapDriver, UnsupportedDevice
from hil.hardware.readings import ReadingBuffer
from hil.hardware.sunspec_driver import make_sunspec_driver
from hil.modbus.client.connection import CommunicationError, Connection
from hil.modbus.endpoint import Endpoint, SerialEndpoint, parse_endpoint
from hil.modbus.protocol import ILLEGAL_ADDRESS
from plant_models.plant import Plant
from sim.engine.recorder import Action, JournalEntry, Recorder
from sim.errors import Diagnostic, InputError
from sim.scenario.hardware import HardwareParams, HardwareSpec

UNMAPPED_ADDRESS = "unmapped_address"
"""The code of a `ReadingBuffer.last_error` about an address of the user's map that the device lacks."""

_SAFE_VALUE_ATTEMPTS = 3


class _Sent(NamedTuple):
    power_kw: float
    at: float
    """On the monotonic clock."""


class HardwareDevice:
    """One real device. The plant's thread takes its `readings` and sets its `target_kw`; its poller does the rest."""

    def __init__(self, spec: HardwareSpec, driver: Driver, endpoint: Endpoint, recorder: Recorder) -> None:
        self.name = spec.name
        self.params = spec.params
        self.command = spec.command
        self.label = f"{spec.name} at {endpoint}"
        self.driver = driver
        self.readings = ReadingBuffer(spec.params)
        self.target_kw: float | None = None
        """The power to send with the next poll, already within the limits."""
        self.safe_value_error: str | None = None
        """Why it was left without its safe value."""
        self._recorder = recorder
        self._last_sent: _Sent | None = None
        self._write_failed = False

    def poll(self) -> None:
        """Read the device, then send `target_kw` if that has changed or is due to be repeated."""
        previous_description = self.driver.description if self.readings.is_ready else None
        try:
            self.readings.add(self.driver.read())
        except (CommunicationError, UnsupportedDevice) as error:
            self.readings.last_error = self._diagnose(error)
            # It may have restarted, and lost its setpoint.
            self._last_sent = None
            # A known device that answers with an exception can still take a write.
            has_answered = isinstance(error, CommunicationError) and error.code
            if not (self.readings.is_ready and has_answered):
                return
        if previous_description not in (None, self.driver.description):
            self._recorder.log("device", f"{self.label} has changed: {self.driver.description}")
        # Read once, since the plant's thread may change it.
        target_kw = self.target_kw
        if target_kw is not None and self._is_write_due(target_kw):
            self._send_target(target_kw)

    def write_safe_value(self, is_final: bool) -> None:
        """Write `safe_kw`, with retries, and set `safe_value_error` if that fails. `is_final` is false for a pause.

        A device that never gave valid readings may not be the one that was meant, and is left alone.
        """
        safe_kw = self.params.safe_kw
        if not self.command or not self.readings.is_ready or safe_kw is None:
            return
        self.safe_value_error = None
        # Whatever comes of this, the next target must be sent.
        self._last_sent = None
        for attempt in range(_SAFE_VALUE_ATTEMPTS):
            try:
                if attempt:
                    time.sleep(self.params.timeout / 2)
                    # A read rediscovers a SunSpec device that has restarted. Its failure must not stop the write.
                    with suppress(CommunicationError, UnsupportedDevice):
                        self.driver.read()
                sent_kw = self._write(safe_kw, is_final)
            except Exception as error:  # Whatever it is, the next device must get its turn.
                cause = str(error) or type(error).__name__
            else:
                self._recorder.log("safe_value", f"{self.label} was left at {self.command} = {sent_kw:g}")
                return
        self.safe_value_error = (
            f"THE SAFE VALUE WAS NOT WRITTEN to {self.label} ({cause}). "
            "It may still follow its last command: make it safe by hand"
        )
        self._recorder.log("safe_value_failed", self.safe_value_error)

    def _diagnose(self, error: CommunicationError | UnsupportedDevice) -> Diagnostic:
        if isinstance(error, UnsupportedDevice):
            return error.diagnostic
        is_map_error = self.params.map is not None and error.code == ILLEGAL_ADDRESS
        return Diagnostic(str(error), code=UNMAPPED_ADDRESS if is_map_error else "")

    def _is_write_due(self, target_kw: float) -> bool:
        sent = self._last_sent
        if sent is None or target_kw != sent.power_kw:
            return True
        return time.monotonic() - sent.at >= self.params.rewrite_every

    def _send_target(self, target_kw: float) -> None:
        try:
            self._write(target_kw, is_final=False)
        except (CommunicationError, UnsupportedDevice) as error:
            if not self._write_failed:
                message = f"{self.name}: {error}. It is tried again at each poll"
                self._recorder.log("device_write_failed", message)
            self._last_sent = None
            self._write_failed = True
        else:
            self._last_sent = _Sent(target_kw, time.monotonic())
            self._write_failed = False

    def _write(self, power_kw: float, is_final: bool) -> float:
        sent_kw = self.driver.write(power_kw, is_final)
        values = {f"{self.name}.{self.command}": sent_kw}
        self._recorder.add_journal_entry(
            JournalEntry(self._recorder.steps, time.time(), self.label, Action.SENT, values)
        )
        return sent_kw


class Poller:
    """One connection and its thread. Devices on the same serial port or gateway share it, and take turns."""

    def __init__(
        self,
        endpoint: Endpoint,
        specs: list[HardwareSpec],
        plant: Plant,
        recorder: Recorder,
        on_failure: Callable[[str], None],
    ) -> None:
        self._connection = make_connection(endpoint, [spec.params for spec in specs])
        self.devices = [
            HardwareDevice(spec, make_driver(spec, plant, self._connection, specs), endpoint, recorder)
            for spec in specs
        ]
        self._on_failure = on_failure
        self._is_stopping = False
        self._wakeup = threading.Event()
        self._safe_values_written = threading.Event()
        self._safe_values_written.set()
        self._thread = threading.Thread(target=self._run, name=f"poller of {endpoint}", daemon=True)

    def start(self) -> None:
        """Start polling."""
        self._thread.start()

    def request_stop(self) -> None:
        """Ask the thread to stop polling and write the safe values."""
        self._is_stopping = True
        self._wakeup.set()

    def request_safe_values(self) -> None:
        """Ask the thread to write the safe values at once, and then to poll on."""
        self._safe_values_written.clear()
        self._wakeup.set()

    def wait_for_safe_values(self) -> None:
        """Wait until the requested safe values are written, or have failed."""
        while self._thread.is_alive() and not self._safe_values_written.wait(0.05):
            pass

    def join(self) -> None:
        """Wait until the safe values are written, or have failed."""
        self._thread.join()

    def _run(self) -> None:
        try:
            self._poll_until_stopped()
        except Exception as error:
            self._on_failure(f"polling {self._connection.endpoint} failed ({type(error).__name__}: {error})")
        finally:
            for device in self.devices:
                device.write_safe_value(is_final=True)
            self._connection.close()

    def _poll_until_stopped(self) -> None:
        due_at = dict.fromkeys(self.devices, time.monotonic())
        while True:
            device = min(due_at, key=due_at.__getitem__)
            if self._wakeup.wait(max(due_at[device] - time.monotonic(), 0)):
                self._wakeup.clear()
                if self._is_stopping:
                    return
                for device in self.devices:
                    device.write_safe_value(is_final=False)
                self._safe_values_written.set()
                continue
            device.poll()
            due_at[device] = max(due_at[device] + device.params.poll, time.monotonic())


def make_connection(
    endpoint: Endpoint, devices: Sequence[HardwareParams], connection_type: type[Connection] = Connection
) -> Connection:
    """Return a connection that suits the slowest of the devices that share it."""
    return connection_type(
        endpoint,
        timeout_s=max(params.timeout for params in devices),
        request_gap_s=max(params.request_gap or 0.0 for params in devices),
        connect_delay_s=max(params.connect_delay or 0.0 for params in devices),
        max_read_count=min(params.max_read_count for params in devices),
    )


def make_driver(
    spec: HardwareSpec, plant: Plant, connection: Connection, line: Sequence[HardwareSpec]
) -> Driver:
    """Return a device's driver. `line` holds all the devices that share its connection."""
    if spec.params.map is None:
        return make_sunspec_driver(spec, plant.parts, connection, line)
    return MapDriver(spec, connection)


def group_by_endpoint(specs: Iterable[HardwareSpec]) -> dict[Endpoint, list[HardwareSpec]]:
    """Return the devices that share each endpoint. Raise `InputError` if their line settings differ."""
    groups: dict[Endpoint, list[HardwareSpec]] = {}
    endpoints: dict[str, Endpoint] = {}
    for spec in specs:
        params = spec.params
        try:
            endpoint = parse_endpoint(
                params.connect, params.rtu, params.baud, params.parity, params.stop_bits
            )
        except InputError as error:
            raise InputError(f"outside.{spec.name}.connect: {error}") from None
        shared = endpoints.setdefault(str(_resolve_symlinks(endpoint)), endpoint)
        if _resolve_symlinks(shared) != _resolve_symlinks(endpoint):
            raise InputError(
                f"outside.{spec.name} and outside.{groups[shared][0].name} share {endpoint}, "
                "so give both the same rtu, baud, parity and stop_bits"
            )
        groups.setdefault(shared, []).append(spec)
    return groups


def _resolve_symlinks(endpoint: Endpoint) -> Endpoint:
    """Return a serial endpoint under its port's real path, since one port may have several names."""
    if isinstance(endpoint, SerialEndpoint):
        return replace(endpoint, device=os.path.realpath(endpoint.device))
    return endpoint
