"""A Modbus client connection that reads and writes words, or values by their registers."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from hil.modbus import protocol
from hil.modbus.client.pending_requests import PendingRequests, Signature
from hil.modbus.endpoint import Endpoint, SerialEndpoint
from sim.formatting import format_count
from sim.registers.register import Register, RegisterTable

# Each failure is raised here, with its context.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())

_MAX_GROUP_WORDS = 120
_MAX_REPLY_DELAY_S = 60.0
_READ_FUNCTIONS: dict[RegisterTable, int] = {
    "holding": protocol.READ_HOLDING_REGISTERS,
    "input": protocol.READ_INPUT_REGISTERS,
    "coil": protocol.READ_COILS,
    "discrete_input": protocol.READ_DISCRETE_INPUTS,
}
_EXCEPTION_TEXTS = {
    protocol.ILLEGAL_FUNCTION: "function not served",
    protocol.ILLEGAL_ADDRESS: "no such address",
    protocol.ILLEGAL_VALUE: "value refused",
    protocol.DEVICE_FAILURE: "device failure",
    protocol.DEVICE_BUSY: "device busy",
    protocol.GATEWAY_PATH_UNAVAILABLE: "no path from the gateway",
    protocol.GATEWAY_TARGET_FAILED: "no answer from that unit",
}


class CommunicationError(Exception):
    """A request got no valid response."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code
        """The Modbus exception code, if the server answered with one."""


class ConnectError(CommunicationError):
    """The TCP connection or the serial port could not be opened."""


def group_registers(
    registers: Iterable[Register], across_gaps: bool = False, max_words: int = _MAX_GROUP_WORDS
) -> list[list[Register]]:
    """Return the registers in groups that one request can carry. No value is split between two."""
    groups: list[list[Register]] = []
    for register in sorted(registers, key=lambda r: (r.unit_id, r.table, r.address)):
        if groups and _can_join(groups[-1], register, across_gaps, min(max_words, _MAX_GROUP_WORDS)):
            groups[-1].append(register)
        else:
            groups.append([register])
    return groups


def _can_join(group: list[Register], register: Register, across_gaps: bool, max_words: int) -> bool:
    first = group[0]
    return (
        (first.unit_id, first.table) == (register.unit_id, register.table)
        and register.end - first.address <= max_words
        and (across_gaps or register.address == group[-1].end)
    )


def _reply_signature(response: ModbusPDU) -> Signature:
    function = response.function_code & ~protocol.EXCEPTION_FLAG
    if response.isError():
        return Signature(function, None)
    if function in protocol.WRITE_FUNCTIONS:
        return Signature(function, response.address)
    is_bits = function in protocol.BIT_FUNCTIONS
    return _read_signature(function, len(response.bits if is_bits else response.registers))


def _read_signature(function: int, count: int) -> Signature:
    """Return what the reply to a read shows of it. For bits, that is only the number of bytes."""
    return Signature(function, math.ceil(count / 8) if function in protocol.BIT_FUNCTIONS else count)


class Connection:
    """Raises `CommunicationError` on every failure, never sends a request twice, and reconnects by itself.

    `request_gap_s` is the silence after each reply, and `connect_delay_s` that after connecting.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        timeout_s: float = 1.0,
        request_gap_s: float = 0.0,
        connect_delay_s: float = 0.0,
        max_read_count: int = protocol.MAX_READ_COUNT,
    ) -> None:
        self.endpoint = endpoint
        self.max_read_count = max_read_count
        """The most registers that one request asks for."""
        self._timeout_s = timeout_s
        self._request_gap_s = request_gap_s
        self._connect_delay_s = connect_delay_s
        self._is_rtu = isinstance(endpoint, SerialEndpoint) or endpoint.rtu
        self._pending: dict[int, PendingRequests] = defaultdict(
            lambda: PendingRequests(max(_MAX_REPLY_DELAY_S, 10 * timeout_s))
        )
        """By unit ID, on RTU only."""
        self._silent_until = 0.0
        self._client: ModbusSerialClient | ModbusTcpClient
        if isinstance(endpoint, SerialEndpoint):
            self._request_gap_s = max(request_gap_s, endpoint.frame_gap_s)
            self._client = ModbusSerialClient(
                endpoint.device,
                baudrate=endpoint.baud,
                parity=endpoint.parity_letter,
                stopbits=endpoint.stop_bits,
                timeout=timeout_s + endpoint.max_frame_s,
                retries=0,
            )
        else:
            framer = FramerType.RTU if endpoint.rtu else FramerType.SOCKET
            self._client = ModbusTcpClient(
                endpoint.host, port=endpoint.port, framer=framer, timeout=timeout_s, retries=0
            )

    def close(self) -> None:
        """Close the socket or the serial port."""
        self._client.close()

    def read(self, unit_id: int, table: RegisterTable, address: int, count: int) -> list[int]:
        """Return `count` words, or bits, from a 0-based address, in several requests if above `max_read_count`."""
        function = _READ_FUNCTIONS[table]
        words: list[int] = []
        for start in range(address, address + count, self.max_read_count):
            block_count = min(self.max_read_count, address + count - start)
            if self._is_rtu:
                self._resynchronise(unit_id, start, _read_signature(function, block_count))
            words += self._read_block(unit_id, function, start, block_count)
        return words

    def write(
        self,
        unit_id: int,
        address: int,
        words: Sequence[int],
        function: int = protocol.WRITE_MULTIPLE_REGISTERS,
    ) -> None:
        """Write words to the holding registers from a 0-based address. Function 6 sends a request for each.

        Function 15 writes coils, from words that are 0 or 1.
        """
        requests: dict[int, Callable[[], ModbusPDU]]
        if function == protocol.WRITE_SINGLE_REGISTER:
            requests = {
                start: partial(self._client.write_register, start, word, device_id=unit_id)
                for start, word in enumerate(words, address)
            }
        elif function == protocol.WRITE_MULTIPLE_COILS:
            bits = [bool(word) for word in words]
            requests = {address: partial(self._client.write_coils, address, bits, device_id=unit_id)}
        else:
            requests = {
                address: partial(self._client.write_registers, address, list(words), device_id=unit_id)
            }
        for start, send in requests.items():
            self._request(unit_id, Signature(function, start), send, f"a write at {start} on unit {unit_id}")

    def read_values(self, groups: Iterable[list[Register]]) -> dict[str, float]:
        """Return the registers' values by name, with one request for each group of `group_registers`."""
        values = {}
        for group in groups:
            first = group[0]
            words = self.read(first.unit_id, first.table, first.address, group[-1].end - first.address)
            for register in group:
                offset = register.address - first.address
                values[register.name] = register.decode(words[offset : offset + register.size])
        return values

    def write_values(self, registers: Mapping[str, Register], values: Mapping[str, float]) -> None:
        """Write values by name, with one request for each run of adjacent registers."""
        for group in group_registers(registers[name] for name in values):
            words = [word for register in group for word in register.encode(values[register.name])]
            self.write(group[0].unit_id, group[0].address, words)

    def _read_block(self, unit_id: int, function: int, address: int, count: int) -> list[int]:
        noun, read = {
            protocol.READ_HOLDING_REGISTERS: ("holding register", self._client.read_holding_registers),
            protocol.READ_INPUT_REGISTERS: ("input register", self._client.read_input_registers),
            protocol.READ_COILS: ("coil", self._client.read_coils),
            protocol.READ_DISCRETE_INPUTS: ("discrete input", self._client.read_discrete_inputs),
        }[function]
        description = f"a read of {format_count(count, noun)} at {address} on unit {unit_id}"
        send = partial(read, address, count=count, device_id=unit_id)
        response = self._request(unit_id, _read_signature(function, count), send, description)
        if function in protocol.BIT_FUNCTIONS:
            return [int(bit) for bit in response.bits[:count]]
        return list(response.registers)

    def _resynchronise(self, unit_id: int, address: int, read: Signature) -> None:
        """Read other lengths, and discard them, until no late reply can be mistaken for this read's."""
        while count := self._pending[unit_id].resynchronising_count(read):
            if read.function in protocol.BIT_FUNCTIONS:
                count *= 8
            try:
                self._read_block(unit_id, read.function, address, count)
            except CommunicationError as error:
                # An exception response is a reply too.
                if error.code is None:
                    raise

    def _request(
        self, unit_id: int, signature: Signature, send: Callable[[], ModbusPDU], description: str
    ) -> ModbusPDU:
        time.sleep(max(self._silent_until - time.perf_counter(), 0))
        try:
            self._connect()
            if self._is_rtu:
                self._pending[unit_id].add(signature)
            response = send()
        except (ModbusException, OSError, UnicodeError):
            raise self._disconnect(f"did not answer {description}") from None
        self._silent_until = time.perf_counter() + self._request_gap_s

        reply = _reply_signature(response)
        if self._is_rtu:
            self._pending[unit_id].acknowledge(reply)
        if reply == Signature(signature.function, None):
            code = response.exception_code
            message = f"{self.endpoint} answered {description} with exception {code}"
            if code in _EXCEPTION_TEXTS:
                message += f" ({_EXCEPTION_TEXTS[code]})"
            raise CommunicationError(message, code)
        if reply != signature:
            raise self._disconnect(f"answered {description} with another request's reply")
        return response

    def _connect(self) -> None:
        if self._client.connected:
            return
        if not self._client.connect():
            raise ConnectError(f"cannot connect to {self.endpoint}")
        time.sleep(self._connect_delay_s)

    def _disconnect(self, problem: str) -> CommunicationError:
        """Close the connection, which discards a late reply, and return the error."""
        self._client.close()
        # A request would collide with a late reply on a serial line, so that is given time to pass.
        silence_s = max(self._request_gap_s, self._timeout_s if self._is_rtu else 0.0)
        self._silent_until = time.perf_counter() + silence_s
        return CommunicationError(f"{self.endpoint} {problem}")
