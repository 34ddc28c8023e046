"""Probes real devices without writing to them: what they are, what a run would read, and what it would write."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hil.hardware.driver import Driver, RegisterWrite, UnsupportedDevice
from hil.hardware.polling import group_by_endpoint, make_connection, make_driver
from hil.hardware.readings import ReadingBuffer
from hil.hardware.sunspec_discovery import find_base_address, find_models
from hil.hardware.sunspec_driver import BatteryDriver, PvDriver, SunSpecDriver
from hil.modbus.client.connection import CommunicationError, ConnectError, Connection
from hil.modbus.endpoint import SerialEndpoint, parse_endpoint
from hil.modbus.protocol import WRITE_MULTIPLE_REGISTERS
from sim.errors import InputError
from sim.registers.register import Register
from sim.registers.user_map import UserMap
from sim.scenario.hardware import HARDWARE_TYPES, HardwareParams, HardwareSpec
from sim.scenario.scenario import Scenario

_UNLIMITED_KW = 1e6
_TCP_ADVICE = "Check the wiring, the address and the port, and that Modbus TCP is enabled on the device"
_SERIAL_ADVICE = "Check the port's name, your permission to use it, and that no other program has it open"


class Reading(NamedTuple):
    """One value that a run would read."""

    quantity: str
    value: float | None
    source: str


@dataclass
class PlannedWrite:
    """One register that a run may write."""

    name: str
    unit_id: int
    address: int
    type: str
    only_if_different: bool
    now: float | None
    """The raw number that it holds, if that has been read."""
    values: dict[str, float | None] = field(default_factory=dict)
    """The raw number that it would get, by the key of the power: `min_kw`, `max_kw` and `safe_kw`."""


@dataclass
class DeviceReport:
    """What a probe found for one device in one role."""

    name: str
    connect: str
    identity: str = ""
    models: dict[int, int] = field(default_factory=dict)
    """The address of each SunSpec model."""
    readings: list[Reading] = field(default_factory=list)
    allow_writes: bool = False
    write_function: int = WRITE_MULTIPLE_REGISTERS
    writes: list[PlannedWrite] = field(default_factory=list)
    """Without `allow_writes`, those that it would enable."""
    not_writable: str | None = None
    """Why a device that is only read could not be written."""
    hints: list[str] = field(default_factory=list)
    error: str | None = None
    """Why a run would not start."""


class _ReadOnlyConnection(Connection):
    def write(
        self, unit_id: int, address: int, words: Sequence[int], function: int = WRITE_MULTIPLE_REGISTERS
    ) -> None:
        """Refuse to write."""
        raise RuntimeError("a probe must not write")


def probe_scenario(scenario: Scenario) -> Iterator[DeviceReport]:
    """Yield a report on each of a scenario's real devices."""
    plant = scenario.plant
    for endpoint, line in group_by_endpoint(scenario.hardware).items():
        with closing(make_connection(endpoint, [s.params for s in line], _ReadOnlyConnection)) as connection:
            for spec in line:
                report = DeviceReport(spec.name, str(endpoint), allow_writes=bool(spec.command))
                _add_readings(report, make_driver(spec, plant, connection, line), spec.params)
                hardware_type = HARDWARE_TYPES[type(plant.parts[spec.name])]
                if hardware_type.command and not report.error:
                    writable = _as_writable(spec, hardware_type.command, hardware_type.is_unidirectional)
                    driver = make_driver(writable, plant, connection, line)
                    _add_writes(report, driver, writable, spec.params)
                yield report


def probe_unit(params: HardwareParams) -> list[DeviceReport]:
    """Return a report on a SunSpec unit in each role. Raise `InputError` if it is not one, or does not answer."""
    endpoint = parse_endpoint(params.connect, params.rtu, params.baud, params.parity, params.stop_bits)
    roles = ((SunSpecDriver, None), (PvDriver, "limit_kw"), (BatteryDriver, "setpoint_kw"))
    reports = []
    with closing(make_connection(endpoint, [params], _ReadOnlyConnection)) as connection:
        unit_id = params.sunspec_unit_id
        try:
            find_models(connection, unit_id, find_base_address(connection, unit_id))
        except ConnectError as error:
            advice = _SERIAL_ADVICE if isinstance(endpoint, SerialEndpoint) else _TCP_ADVICE
            raise InputError(f"{error}. {advice}") from None
        except CommunicationError as error:
            raise InputError(f"{error}. Check the wiring, the address and --unit") from None
        except UnsupportedDevice as error:
            raise InputError(f"{endpoint}: {error}") from None
        for driver_type, command in roles:
            spec = HardwareSpec(driver_type.role, params, None, UserMap(), {})
            report = DeviceReport(spec.name, str(endpoint))
            _add_readings(report, driver_type(spec, connection), params)
            if command and not report.error:
                writable = _as_writable(spec, command, is_unidirectional=driver_type is PvDriver)
                _add_writes(report, driver_type(writable, connection), writable, params)
            reports.append(report)
    return reports


def _as_writable(spec: HardwareSpec, command: str, is_unidirectional: bool) -> HardwareSpec:
    """Return a device as it would be with `allow_writes`, and with the widest limits if it lacks its own."""
    params = spec.params
    if not params.has_limits:
        limits = {
            "min_kw": 0.0 if is_unidirectional else -_UNLIMITED_KW,
            "max_kw": _UNLIMITED_KW,
            "safe_kw": 0.0,
        }
        params = params.model_copy(update=limits)
    return replace(spec, params=params, command=command)


def _add_readings(report: DeviceReport, driver: Driver, params: HardwareParams) -> None:
    try:
        values = _read_with_retry(driver, params)
    except (CommunicationError, UnsupportedDevice) as error:
        report.error = str(error)
    else:
        buffer = ReadingBuffer(params)
        buffer.add(values)
        if not buffer.is_ready:
            report.error = str(buffer.last_error)
        for quantity, source in driver.describe_sources().items():
            value = values[quantity] * (params.sign if quantity == "power_kw" else 1) + 0.0
            report.readings.append(Reading(quantity, value if math.isfinite(value) else None, source))
    report.hints = list(driver.hints)
    if isinstance(driver, SunSpecDriver):
        report.identity = driver.identity
        report.models = {model_id: model.address for model_id, model in driver.models.items()}


def _read_with_retry(driver: Driver, params: HardwareParams) -> dict[str, float]:
    """Read a device, with a second attempt, since a run does not give up at one lost request either."""
    try:
        return driver.read()
    except CommunicationError:
        time.sleep(min(params.poll, params.timeout))
        return driver.read()


def _add_writes(report: DeviceReport, driver: Driver, spec: HardwareSpec, configured: HardwareParams) -> None:
    """Plan the commands at both limits and the safe value, which between them use every register of a run.

    `spec` is the device as `_as_writable` returns it, and `configured` holds the user's unchanged keys.
    """
    report.write_function = configured.write_function
    if configured.map is not None and spec.command not in spec.writes:
        report.not_writable = f"its map has no writable register for {spec.name}.{spec.command}"
        return
    # By unit ID and address.
    rows: dict[tuple[int, int], PlannedWrite] = {}
    try:
        _read_with_retry(driver, configured)
        for key in ("min_kw", "max_kw", "safe_kw"):
            for write in driver.plan(getattr(spec.params, key), is_final=key == "safe_kw").writes:
                register = write.register
                row = rows.setdefault((register.unit_id, register.address), _planned_write(write))
                if configured.has_limits:
                    row.values[key] = _raw_number(register, write.value)
    except (CommunicationError, UnsupportedDevice) as error:
        if report.allow_writes:
            report.error = str(error)
        else:
            report.not_writable = str(error)
    else:
        report.writes = [row for _, row in sorted(rows.items())]
        report.hints = list(driver.hints)


def _planned_write(write: RegisterWrite) -> PlannedWrite:
    register = write.register
    now = _raw_number(register, write.read_back)
    return PlannedWrite(
        register.name, register.unit_id, register.address, register.type, write.is_setting, now
    )


def _raw_number(register: Register, value: float) -> float | None:
    """Return a value as the device's manual and a Modbus tool show it: unscaled."""
    if math.isnan(value):
        return None
    raw = replace(register, scale=1.0, offset=0.0).decode(register.encode(value))
    return raw if register.is_float else int(raw)
