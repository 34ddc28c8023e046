"""Answers Modbus requests from the process image, whatever carried them.

Each unit ID is a `ModbusUnit`: a `RegisterBank` for the native map or a user's, or a SunSpec device.

pymodbus decodes and encodes the PDUs. Its own server is not used: it applies a write whose read part it refuses,
serves functions that we have no data for, and cannot tell one client from another.
"""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu import register_message as messages

from controllers.interface import EventLog
from hil.modbus import protocol
from hil.modbus.sunspec.plant_devices import build_sunspec_devices
from hil.process_image import DeviceControls, ProcessImage
from plant_models.plant import Plant
from sim.engine.quantisation import SaturationLogger
from sim.faults.schema import DroppedConnection, ExceptionReply, ModbusFault, NoReply
from sim.registers.native_map import layout_checksum, native_address_ranges, native_registers, native_unit_id
from sim.registers.register import IllegalAddress, IllegalValue, Register, RegisterTable
from sim.registers.signals import CLOCK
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


class RegisterBank:
    """A `ModbusUnit` that serves a list of registers: the native map, or one unit of a user's map.

    Words are encoded when they are read, so a plant step costs nothing here. Gaps read as 0.
    """

    controls = None

    def __init__(
        self,
        registers: Iterable[Register],
        ratings_kw: Mapping[str, float],
        log: EventLog,
        address_ranges: Sequence[range] = (),
    ) -> None:
        """Index the registers by address.

        With `address_ranges`, all of them can be read, and the input registers mirror the holding ones.
        """
        self._ratings_kw = ratings_kw
        self._log = log
        self._saturation = SaturationLogger(log)
        self._hinted: set[Register] = set()
        self._by_address: dict[RegisterTable, dict[int, Register]] = {"holding": {}, "input": {}}
        for register in registers:
            self._by_address[register.table] |= dict.fromkeys(range(register.address, register.end), register)

        self._readable: dict[RegisterTable, Sequence[range]] = {}
        if address_ranges:
            self._by_address["input"] = self._by_address["holding"]
        for table, mapped in self._by_address.items():
            first_to_last = range(min(mapped, default=0), max(mapped, default=-1) + 1)
            self._readable[table] = address_ranges or [first_to_last]

    def read(self, table: RegisterTable, address: int, count: int, values: Mapping[str, float]) -> list[int]:
        """Return `count` words from `address`. A read may start or end inside a value."""
        last = address + count - 1
        if not any(address in readable and last in readable for readable in self._readable[table]):
            raise IllegalAddress(f"{table} registers {address} to {last} are not all mapped")
        words: list[int] = []
        while address <= last:
            register = self._by_address[table].get(address)
            if register is None:
                words.append(0)
                address += 1
            else:
                value = values[register.name] if register.constant is None else register.constant
                self._saturation.check(register, value)
                words += register.encode(value)[address - register.address :]
                address = register.end
        return words[:count]

    def write(
        self, address: int, words: Sequence[int], values: Mapping[str, float], now_s: float
    ) -> dict[str, float]:
        """Return the decoded writes. The words must cover whole, writable registers."""
        writes = {}
        for register in self._writable_registers(address, address + len(words)):
            if register.constant is None:
                register_words = words[register.address - address : register.end - address]
                writes[register.name] = register.decode(register_words)
                self._hint_if_word_swapped(register, writes[register.name], register_words)
        return writes

    def holds_only_clock(self, address: int, count: int) -> bool:
        """Return whether these addresses hold `clock.*`, and nothing else in either table."""
        names = [
            mapped[word].name
            for mapped in self._by_address.values()
            for word in range(address, address + count)
            if word in mapped
        ]
        return bool(names) and all(name in CLOCK for name in names)

    def _writable_registers(self, address: int, end: int) -> list[Register]:
        registers = []
        while address < end:
            register = self._by_address["holding"].get(address)
            if register is None:
                raise IllegalAddress(f"address {address} is not mapped")
            if not register.writable:
                raise IllegalAddress(f"{register.name} is read-only")
            if address != register.address or register.end > end:
                raise IllegalAddress(
                    f"it is only part of {register.name}; "
                    f"write all {register.size} registers from address {register.address} in one request"
                )
            registers.append(register)
            address = register.end
        return registers

    def _hint_if_word_swapped(self, register: Register, value: float, words: Sequence[int]) -> None:
        """Log a hint, once for each register, if a value is plausible only in the opposite word order."""
        if register.size == 1 or register in self._hinted:
            return
        swapped = register.word_swapped().decode(words)
        if register.name == "clock.ack":
            is_likely = value >= 65536 > swapped > 0
        else:
            is_likely = _is_swapped_power(value, swapped, self._ratings_kw.get(register.name))
        if is_likely:
            self._hinted.add(register)
            first = "low" if register.low_word_first else "high"
            self._log(
                "hint",
                f"{register.name} = {value:g} would be {swapped:g} with its words swapped. "
                f"This map has the {first} word first; change the client's word order, or state it in a map",
            )


def _is_swapped_power(power_kw: float, swapped_kw: float, rated_kw: float | None) -> bool:
    """Return whether a power is plausible only with its two words swapped.

    A float32 in the wrong word order is usually far above the rating, or all but zero. A tiny value counts only if
    it swaps to a round number, since a controller may well ask for almost nothing.
    """
    if not rated_kw:
        return False
    is_round = math.isclose(swapped_kw, float(f"{swapped_kw:.4g}"), rel_tol=1e-7)
    is_implausible = not abs(power_kw) < 5 * rated_kw or (0 < abs(power_kw) < 1e-4 and is_round)
    return is_implausible and 0 < abs(swapped_kw) <= 2 * rated_kw and (abs(swapped_kw) > 1e-3 or is_round)


def _setpoint_ratings_kw(plant: Plant) -> dict[str, float]:
    """Return the device's rating for each writable power signal."""
    ratings_kw = {}
    for name, signal in plant.signals.items():
        port = plant.network.ports.get(name.partition(".")[0])
        if port is not None and signal.writable and signal.unit == "kW":
            ratings_kw[name] = port.rated_kw
    return ratings_kw


def build_units(scenario: Scenario, log: EventLog) -> dict[int, ModbusUnit]:
    """Return the units that serve a scenario, by unit ID: the native map, the user's map and SunSpec."""
    plant = scenario.plant
    user_map = scenario.user_map
    ratings_kw = _setpoint_ratings_kw(plant)
    native = native_registers(plant, user_map).values()
    units: dict[int, ModbusUnit] = {
        native_unit_id(user_map): RegisterBank(native, ratings_kw, log, native_address_ranges(plant))
    }
    for unit_id in user_map.unit_ids:
        registers = [register for register in user_map.registers if register.unit_id == unit_id]
        units[unit_id] = RegisterBank(registers, ratings_kw, log)
    units.update(build_sunspec_devices(scenario, log))
    return units


class _Span(NamedTuple):
    address: int
    size: int


class RequestHandler:
    """Answers the requests of one run, and applies the faults that are scheduled on the wire."""

    def __init__(self, scenario: Scenario, image: ProcessImage) -> None:
        self.units = build_units(scenario, image.log)
        self.image = image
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
            fault = self._draw_wire_fault(unit_id, _parse_spans(pdu))
            if fault:
                self.image.last_failed_request = (
                    f"a request met the fault {fault.type}, which lasts until the clock moves on"
                )
            match fault:
                case NoReply():
                    return None
                case DroppedConnection():
                    raise CloseConnection
                case ExceptionReply(code=code):
                    raise RequestError(code, "a scheduled fault")
            response = self._execute(unit_id, pdu, client)
        except RequestError as error:
            self._report_error(error, unit_id, pdu[0], client, is_scheduled=fault is not None)
            response = ExceptionResponse(pdu[0], error.code)
        return bytes([response.function_code]) + _DECODER.encode(response)

    def _execute(self, unit_id: int, pdu: bytes, client: str) -> ModbusPDU:
        try:
            request = _DECODER.decode(pdu)
            with self.image.transaction():
                return self._dispatch(self._unit(unit_id), request, client)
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

    def _draw_wire_fault(self, unit_id: int, spans: Sequence[_Span]) -> ModbusFault | None:
        """Return the scheduled fault that hits this request, if any."""
        step = self.image.step
        for fault in self.image.faults:
            if not isinstance(fault.params, ModbusFault):
                continue
            if step not in fault.steps or all(self._unit(unit_id).holds_only_clock(*span) for span in spans):
                continue
            self._fault_draws += 1
            if fault.rng(step, str(self._fault_draws)).random() < fault.params.probability:
                return fault.params
        return None

    def _report_error(
        self, error: RequestError, unit_id: int, function: int, client: str, is_scheduled: bool
    ) -> None:
        outcome = f"got exception {error.code}: {error}"
        if not is_scheduled:
            self.image.last_failed_request = f"a request to unit {unit_id} {outcome}"
        if function in protocol.WRITE_FUNCTIONS:
            message = f"{client} wrote to unit {unit_id}, and {outcome}"
            self.image.log_refused_write(client, message, {f"unit {unit_id}: {error}": error.code})
            if not is_scheduled:
                self.image.last_refused_write = f"the last write to unit {unit_id} {outcome}"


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
