"""Answers Modbus requests from the process image, whatever carried them.

Each unit ID is a `ModbusUnit`: the native map, one unit of a user's map, a SunSpec device, or the forecasts.

pymodbus decodes and encodes the PDUs. Its own server is not used: it applies a write whose read part it refuses,
serves functions that we have no data for, and cannot tell one client from another.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu import register_message as messages

from controllers.interface import EventLog
from hil.modbus import protocol
from hil.modbus.forecast_unit import build_forecast_units
from hil.modbus.register_bank import MapBank, RegisterBank
from hil.modbus.sunspec.models import BASE_ADDRESS
from hil.modbus.sunspec.plant_devices import build_sunspec_devices
from hil.process_image import DeviceControls, ProcessImage
from sim.faults.schema import DroppedConnection, ExceptionReply, ModbusFault, NoReply
from sim.registers.native_map import layout_checksum, native_address_ranges, native_registers, native_unit_id
from sim.registers.register import IllegalAddress, IllegalValue, RegisterTable
from sim.registers.sunspec_units import sunspec_unit_ids
from sim.scenario.scenario import Scenario

_DECODER = DecodePDU(is_server=True)


class RequestError(Exception):
    """A request gets an exception response, and changes nothing."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class CloseConnection(Exception):
    """The connection is to be closed without a reply."""


class ModbusUnit(Protocol):
    """The registers of one unit ID. It is called with the process image locked.

    `read` and `write` raise `IllegalAddress` or `IllegalValue` for a request that they refuse.
    """

    @property
    def controls(self) -> DeviceControls | None:
        """The control state that it keeps between requests, if any."""

    def read(self, table: RegisterTable, address: int, count: int, values: Mapping[str, float]) -> list[int]:
        """Return `count` words from `address`, encoded from the process image's `values`."""

    def write(
        self, address: int, words: Sequence[int], values: Mapping[str, float], now_s: float
    ) -> dict[str, float]:
        """Return the writes, by signal name, that the words at `address` stand for."""

    def holds_only_clock(self, address: int, count: int) -> bool:
        """Return whether these addresses hold nothing but `clock.*`, which no fault touches."""


def build_units(scenario: Scenario, log: EventLog) -> dict[int, ModbusUnit]:
    """Return the units that serve a scenario, by unit ID: the native map, the user's map, SunSpec and the forecasts."""
    plant = scenario.plant
    user_map = scenario.user_map
    native = native_registers(plant, user_map).values()
    native_bank = RegisterBank({"holding": native, "input": native}, plant, log, native_address_ranges(plant))
    units: dict[int, ModbusUnit] = {native_unit_id(user_map): native_bank}
    units.update({unit_id: MapBank(user_map, unit_id, plant, log) for unit_id in user_map.unit_ids})
    units.update(build_sunspec_devices(scenario, log))
    units.update(build_forecast_units(scenario))
    return units


def _sole_devices(scenario: Scenario) -> dict[int, str]:
    """Return the device that each unit serves, for the units that serve only one, such as a meter's."""
    plant = scenario.plant
    devices = sunspec_unit_ids(plant) if scenario.settings.modbus.sunspec else {}
    for unit_id in scenario.user_map.unit_ids:
        names = [register.name for register in scenario.user_map.registers if register.unit_id == unit_id]
        owners = {name.partition(".")[0] for name in names} & plant.parts.keys()
        if len(owners) == 1:
            devices[unit_id] = owners.pop()
    return devices


class _Span(NamedTuple):
    address: int
    size: int


class RequestHandler:
    """Answers the requests of one run, and applies the faults that are scheduled on the wire."""

    def __init__(self, scenario: Scenario, image: ProcessImage) -> None:
        self.units = build_units(scenario, image.log)
        self.image = image
        self._sole_devices = _sole_devices(scenario)
        self._sunspec_units = sunspec_unit_ids(scenario.plant) if scenario.settings.modbus.sunspec else {}
        self._fault_draws = 0
        image.values["clock.layout"] = layout_checksum(scenario.plant, scenario.timeline.interval_ns)
        for unit_id, unit in self.units.items():
            if unit.controls is not None:
                image.add_controls(f"unit {unit_id}", unit.controls)

    def format_unit_ids(self) -> str:
        """Return the served unit IDs as a list for a message."""
        return ", ".join(map(str, sorted(self.units)))

    def answer(self, unit_id: int, pdu: bytes, client: str) -> bytes | None:
        """Return the response PDU for a request PDU, or None for no reply. May raise `CloseConnection`."""
        fault = None
        try:
            unit = self.units.get(unit_id)
            is_bit_request = pdu[0] in protocol.BIT_FUNCTIONS and isinstance(unit, MapBank) and unit.has_bits
            spans = _parse_bit_spans(pdu) if is_bit_request else _parse_spans(pdu)
            fault = self._draw_wire_fault(unit_id, spans)
            if fault:
                self.image.request_fault = fault.type
            match fault:
                case NoReply():
                    return None
                case DroppedConnection():
                    raise CloseConnection
                case ExceptionReply(code=code):
                    raise RequestError(code, "a scheduled fault")
            return self._execute(unit_id, pdu, client)
        except RequestError as error:
            self._report_error(error, unit_id, pdu, client, is_scheduled=fault is not None)
            return _encode(ExceptionResponse(pdu[0], error.code))

    def _execute(self, unit_id: int, pdu: bytes, client: str) -> bytes:
        try:
            with self.image.transaction():
                unit = self._unit(unit_id)
                if pdu[0] in protocol.BIT_FUNCTIONS and isinstance(unit, MapBank):
                    return self._dispatch_bits(unit, pdu, client)
                return _encode(self._dispatch(unit, _DECODER.decode(pdu), client))
        except IllegalAddress as error:
            raise RequestError(protocol.ILLEGAL_ADDRESS, str(error)) from None
        except IllegalValue as error:
            raise RequestError(protocol.ILLEGAL_VALUE, str(error)) from None
        except ModbusException:
            raise RequestError(protocol.ILLEGAL_VALUE, "it cannot be decoded") from None

    def _dispatch(self, unit: ModbusUnit, request: ModbusPDU, client: str) -> ModbusPDU:
        if isinstance(request, messages.ReadWriteMultipleRegistersRequest):
            # Read first as well, so that a bad read part leaves the write undone.
            self._read(unit, "holding", request.read_address, request.read_count, client)
            self._write(unit, request.write_address, request.write_registers, client)
            words = self._read(unit, "holding", request.read_address, request.read_count, client)
            return messages.ReadWriteMultipleRegistersResponse(registers=words)
        if request.function_code == protocol.READ_HOLDING_REGISTERS:
            words = self._read(unit, "holding", request.address, request.count, client)
            return messages.ReadHoldingRegistersResponse(registers=words)
        if request.function_code == protocol.READ_INPUT_REGISTERS:
            words = self._read(unit, "input", request.address, request.count, client)
            return messages.ReadInputRegistersResponse(registers=words)

        self._write(unit, request.address, request.registers, client)
        if request.function_code == protocol.WRITE_SINGLE_REGISTER:
            return messages.WriteSingleRegisterResponse(address=request.address, registers=request.registers)
        return messages.WriteMultipleRegistersResponse(address=request.address, count=request.count)

    def _dispatch_bits(self, unit: MapBank, pdu: bytes, client: str) -> bytes:
        """Answer a request for coils or discrete inputs, which are packed with the lowest address in bit 0."""
        function, address, count_or_value = struct.unpack_from(">BHH", pdu)
        if function in (protocol.READ_COILS, protocol.READ_DISCRETE_INPUTS):
            table: RegisterTable = "coil" if function == protocol.READ_COILS else "discrete_input"
            bits = self._read(unit, table, address, count_or_value, client)
            data = np.packbits(bits, bitorder="little").tobytes()
            return bytes([function, len(data)]) + data
        if function == protocol.WRITE_SINGLE_COIL:
            bits = [int(count_or_value == protocol.COIL_ON)]
        else:
            packed = np.frombuffer(pdu[6:], np.uint8)
            bits = np.unpackbits(packed, count=count_or_value, bitorder="little").tolist()
        self.image.write(client, unit.write(address, bits, self.image.values, self.image.now_s(), "coil"))
        return pdu[:5]

    def _read(
        self, unit: ModbusUnit, table: RegisterTable, address: int, count: int, client: str
    ) -> list[int]:
        values = self.image.values if unit.holds_only_clock(address, count) else self.image.read(client)
        return unit.read(table, address, count, values)

    def _write(self, unit: ModbusUnit, address: int, words: Sequence[int], client: str) -> None:
        writes = unit.write(address, words, self.image.values, self.image.now_s())
        self.image.write(client, writes, origin=unit.controls)

    def _unit(self, unit_id: int) -> ModbusUnit:
        if unit_id not in self.units:
            raise RequestError(protocol.GATEWAY_TARGET_FAILED, f"the units here are {self.format_unit_ids()}")
        return self.units[unit_id]

    def wire_fault(self, unit_id: int, address: int, count: int) -> ModbusFault | None:
        """Return the fault, if any, that hits a request for these addresses which the plant sends as a client."""
        return self._draw_wire_fault(unit_id, [_Span(address, count)])

    def _draw_wire_fault(self, unit_id: int, spans: Sequence[_Span]) -> ModbusFault | None:
        """Return the scheduled fault that hits this request, if any."""
        step = self.image.step
        for fault in self.image.faults:
            if not isinstance(fault.params, ModbusFault):
                continue
            if fault.params.device not in (None, self._sole_devices.get(unit_id)):
                continue
            if step not in fault.steps or all(self._unit(unit_id).holds_only_clock(*span) for span in spans):
                continue
            self._fault_draws += 1
            if fault.rng(step, str(self._fault_draws)).random() < fault.params.probability:
                return fault.params
        return None

    def _report_error(
        self, error: RequestError, unit_id: int, pdu: bytes, client: str, is_scheduled: bool
    ) -> None:
        outcome = f"got exception {error.code}: {error}"
        if not is_scheduled:
            advice = self._sunspec_advice(unit_id, pdu)
            self.image.last_failed_request = f"a request to unit {unit_id} {outcome}{advice}"
        if pdu[0] in protocol.WRITE_FUNCTIONS:
            message = f"{client} wrote to unit {unit_id}, and {outcome}"
            self.image.log_refused_write(client, message, {f"unit {unit_id}: {error}": error.code})
            if not is_scheduled:
                self.image.last_refused_write = f"the last write to unit {unit_id} {outcome}"

    def _sunspec_advice(self, unit_id: int, pdu: bytes) -> str:
        """Return where SunSpec is served, if a failed request looked for its marker on another unit."""
        is_discovery = pdu.startswith(struct.pack(">BH", protocol.READ_HOLDING_REGISTERS, BASE_ADDRESS))
        if not is_discovery or unit_id in self._sunspec_units:
            return ""
        if not self._sunspec_units:
            return "; for a SunSpec client, add --set modbus.sunspec=true"
        units = ", ".join(f"{number} ({device})" for number, device in self._sunspec_units.items())
        return f"; the SunSpec units are {units}"


def _encode(response: ModbusPDU) -> bytes:
    return bytes([response.function_code]) + _DECODER.encode(response)


def _parse_bit_spans(pdu: bytes) -> list[_Span]:
    """Return the coils or discrete inputs that a request covers. Raise `RequestError` if it is malformed."""
    address, count = struct.unpack(">2H", pdu[1:5].ljust(4, b"\0"))
    if pdu[0] == protocol.WRITE_SINGLE_COIL:
        is_valid = len(pdu) == 5 and count in (0, protocol.COIL_ON)
        count = 1
    elif pdu[0] == protocol.WRITE_MULTIPLE_COILS:
        size = math.ceil(count / 8)
        is_valid = 1 <= count <= protocol.MAX_WRITE_BITS and len(pdu) == 6 + size and pdu[5] == size
    else:
        is_valid = len(pdu) == 5 and 1 <= count <= protocol.MAX_READ_BITS
    if not is_valid:
        raise RequestError(protocol.ILLEGAL_VALUE, "its count, its value or its length is wrong")
    return [_Span(address, count)]


def _parse_spans(pdu: bytes) -> list[_Span]:
    """Return the addresses that a request covers. Raise `RequestError` if its counts and length disagree."""
    function = pdu[0]
    address, count, write_address, write_count = struct.unpack(">4H", pdu[1:9].ljust(8, b"\0"))
    if function in (protocol.READ_HOLDING_REGISTERS, protocol.READ_INPUT_REGISTERS):
        spans = [_Span(address, count)]
        is_valid = len(pdu) == 5 and 1 <= count <= protocol.MAX_READ_COUNT
    elif function == protocol.WRITE_SINGLE_REGISTER:
        spans = [_Span(address, 1)]
        is_valid = len(pdu) == 5
    elif function == protocol.WRITE_MULTIPLE_REGISTERS:
        spans = [_Span(address, count)]
        is_valid = (
            1 <= count <= protocol.MAX_WRITE_COUNT and len(pdu) == 6 + 2 * count and pdu[5] == 2 * count
        )
    elif function == protocol.READ_WRITE_REGISTERS:
        spans = [_Span(address, count), _Span(write_address, write_count)]
        is_valid = (
            1 <= count <= protocol.MAX_READ_COUNT
            and 1 <= write_count <= protocol.MAX_READ_WRITE_COUNT
            and len(pdu) == 10 + 2 * write_count
            and pdu[9] == 2 * write_count
        )
    else:
        reason = f"function {function} is not served; write with 6, 16 or 23"
        raise RequestError(protocol.ILLEGAL_FUNCTION, reason)
    if not is_valid:
        raise RequestError(protocol.ILLEGAL_VALUE, "its count or length is wrong")
    return spans
