"""The `Transport` for a controller that is a Modbus server: the plant is its client, as `gridbed hil --connect`.

The user's map describes the controller's registers. In each cycle the plant writes the readings to them, and reads
the commands from them. The map's own units encode and decode both, as they do when the map is served.
"""

import math
import threading
import time
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

from hil.modbus import protocol
from hil.modbus.client.connection import CommunicationError, Connection, group_registers
from hil.modbus.endpoint import Endpoint
from hil.modbus.register_bank import MapBank
from hil.modbus.requests import RequestHandler
from hil.process_image import ProcessImage
from hil.transport import ClientStats, TransportProperties, TransportStatus
from sim.errors import InputError
from sim.faults.schema import DroppedConnection, ExceptionReply
from sim.registers.map_register import MapRegister
from sim.registers.register import BIT_TABLES, IllegalValue, RegisterTable
from sim.registers.signals import CLOCK, FINISHED, servable_signals
from sim.scenario.scenario import Scenario

_MIN_CYCLE_S = 0.005
_MAX_CYCLE_S = 0.1
_CYCLES_PER_PERIOD = 4
"""Polling cycles in each plant step, or in the watchdog's timeout if that is shorter."""
_REFRESH_INTERVAL_S = 1.0
"""Unchanged readings are written again this often, for a controller that has cleared its memory."""
_RECONNECT_DELAY_S = 0.5
_READ_ONLY_TABLES = ("input", "discrete_input")
_MAP_ERRORS = (protocol.ILLEGAL_FUNCTION, protocol.ILLEGAL_ADDRESS)


class _Block(NamedTuple):
    """Adjacent registers, which one request carries."""

    unit_id: int
    table: RegisterTable
    address: int
    size: int
    registers: tuple[MapRegister, ...]

    @property
    def is_clock(self) -> bool:
        """Whether it holds `clock.*`, which has blocks of its own."""
        return self.registers[0].name in CLOCK


_Words = dict[_Block, list[int]]


class _Layout(NamedTuple):
    """The requests of one cycle, in their order."""

    readings: list[_Block]
    """The clock is last, so that a controller which sees a new decision has that decision's readings."""
    commands: list[_Block]
    """The clock is first, so that the commands are no older than the acknowledgement."""


def check_map(scenario: Scenario, lockstep: bool) -> None:
    """Raise `InputError` unless a scenario's map can describe the registers of a controller that is a server."""
    registers = scenario.user_map.registers
    if not registers:
        raise InputError("--connect needs the controller's registers. Add --map FILE, or --map plc16")
    layout = _layout(scenario)
    problems = [
        f"--connect: the map has {register.name} at {block.table.replace('_', ' ')} {register.address} of unit "
        f"{block.unit_id}, which no client can write. Move it to a holding register or a coil"
        for block in layout.readings
        if block.table in _READ_ONLY_TABLES
        for register in block.registers
    ]
    missing = sorted({"clock.decision", "clock.ack"} - {register.name for register in registers})
    if lockstep and missing:
        problems.append(
            f"--connect in lock-step needs {' and '.join(missing)} in the map; add that, or use --speed"
        )
    if not layout.commands:
        problems.append("--connect: the map has no command, so the controller could do nothing. Add one")
    if problems:
        raise InputError(*problems)


def _layout(scenario: Scenario) -> _Layout:
    writable = {name for name, signal in servable_signals(scenario.plant).items() if signal.writable}
    readings = []
    commands = []
    for register in scenario.user_map.registers:
        # A server may offer its outputs as input registers, where a served map could only show them.
        is_output = register.table in _READ_ONLY_TABLES and register.name in writable and not register.part
        if register.writable or is_output:
            commands.append(register)
        else:
            readings.append(register)
    plant_readings = _blocks(register for register in readings if register.name not in CLOCK)
    clock_readings = _blocks(register for register in readings if register.name in CLOCK)
    plant_commands = _blocks(register for register in commands if register.name not in CLOCK)
    clock_commands = _blocks(register for register in commands if register.name in CLOCK)
    return _Layout(readings=plant_readings + clock_readings, commands=clock_commands + plant_commands)


def _blocks(registers: Iterable[MapRegister]) -> list[_Block]:
    """Return blocks that span no gap, since the controller may use the addresses between, or lack them."""
    registers = list(registers)
    # Bit fields share their address.
    one_per_address = {(r.unit_id, r.table, r.address): r for r in registers}
    blocks = []
    for group in group_registers(one_per_address.values()):
        first = group[0]
        addresses = range(first.address, group[-1].end)
        members = tuple(
            r
            for r in registers
            if (r.unit_id, r.table) == (first.unit_id, first.table) and r.address in addresses
        )
        blocks.append(_Block(first.unit_id, first.table, first.address, len(addresses), members))
    return blocks


class PollingTransport:
    """Polls a controller from one thread, from the first `attach` on, and reconnects whenever it is lost."""

    def __init__(self, endpoint: Endpoint, timeout_s: float = 1.0) -> None:
        """`timeout_s` is the longest wait for one reply."""
        self.endpoint = endpoint
        self.status = TransportStatus(str(endpoint))
        self._connection = Connection(endpoint, timeout_s)
        self._stats = ClientStats(str(endpoint), connected=False)
        self._image: ProcessImage | None = None
        self._exchange: _ImageExchange | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="modbus client", daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._connection.close()

    def properties(self, scenario: Scenario) -> TransportProperties:
        """Return what a user's map needs of the plant."""
        return TransportProperties(serves_energy_counters=True, clock_location=f"at {self.endpoint}")

    def attach(self, scenario: Scenario, image: ProcessImage) -> None:
        """Exchange this image with the controller from now on. The connection stays open."""
        if image is self._image:
            # Only the run's start has moved, on which no register's address depends.
            return
        is_first_run = self._image is None
        self._image = image
        self._exchange = _ImageExchange(scenario, image, self._connection, self._stats)
        if is_first_run:
            self._thread.start()

    def diagnosis(self) -> str | None:
        """Return nothing: `status.failure` has the cause whenever the controller cannot be reached."""
        return None

    def _run(self) -> None:
        try:
            while not self._closing.wait(self._cycle()):
                pass
            assert self._exchange
            if self._exchange.is_finished and not self.status.failure:
                self._cycle()
        except Exception as error:
            self.status.fatal_error = f"the Modbus client failed ({type(error).__name__}: {error})"

    def _cycle(self) -> float:
        """Exchange the image once, and return how long to wait until the next cycle."""
        exchange = self._exchange
        assert exchange
        status = self.status
        try:
            exchange.run_cycle()
        except CommunicationError as error:
            exchange.forget_controller_state()
            if error.code in _MAP_ERRORS and status.last_request_at is None:
                status.fatal_error = (
                    f"{error}. Check the map's unit, table and addresses, which are 0-based here"
                )
            # The first cause is kept, so that one loss is one event.
            status.failure = status.failure or f"{error}; trying again"
            self._set_connected(False)
            return _RECONNECT_DELAY_S
        status.last_request_at = time.monotonic()
        status.failure = None
        self._set_connected(True)
        return exchange.cycle_s

    def _set_connected(self, is_connected: bool) -> None:
        self._stats.connected = is_connected
        self.status.disconnected.clear()
        self.status.connected = [self._stats] if is_connected else []
        if not is_connected:
            self.status.disconnected.append(self._stats)


class _ImageExchange:
    """The exchange of one run's process image with the controller's registers."""

    def __init__(
        self, scenario: Scenario, image: ProcessImage, connection: Connection, stats: ClientStats
    ) -> None:
        self._image = image
        self._connection = connection
        self._stats = stats
        self._plant = scenario.plant
        self._layout = _layout(scenario)
        self._handler = RequestHandler(scenario, image)
        self._has_heartbeat = any(register.is_heartbeat for register in scenario.user_map.registers)
        self._written: _Words = {}
        self._refreshed_at = 0.0
        self._accepted: _Words = {}
        self._accepted_step = -1
        self._accepted_at = 0.0
        self._refused: _Words = {}

        speed = image.values["clock.speed"]
        self._is_lockstep = not speed
        self._watchdog_s = image.values["clock.watchdog_s"] or math.inf
        period_s = min(scenario.timeline.step_s / speed, self._watchdog_s) if speed else 0.0
        self.cycle_s = min(max(period_s / _CYCLES_PER_PERIOD, _MIN_CYCLE_S), _MAX_CYCLE_S)
        if self._is_lockstep:
            # A server's commands can be read at any time, as if it repeated them.
            with image.transaction():
                image.write(stats.name, {"clock.repeat": 1})

    @property
    def is_finished(self) -> bool:
        """Whether the run has ended, which the controller has still to be told."""
        return self._image.values["clock.state"] == FINISHED

    def forget_controller_state(self) -> None:
        """Write every reading again in the next cycle, since the controller may have restarted."""
        self._written = {}

    def run_cycle(self) -> None:
        """Write the readings that have changed, then read the commands. Raises `CommunicationError`."""
        if time.perf_counter() - self._refreshed_at > _REFRESH_INTERVAL_S:
            self._refreshed_at = time.perf_counter()
            self.forget_controller_state()
        with self._image.transaction():
            values = self._image.values
            readings = {
                block: self._bank(block).read(block.table, block.address, block.size, values)
                for block in self._layout.readings
            }
            is_finished = self.is_finished
        for block, words in readings.items():
            if words != self._written.get(block) and self._admit_request(block):
                self._stats.writes += 1
                self._write(block, words)
                self._written[block] = words
        if is_finished:
            return
        polled = {block: self._read(block) for block in self._layout.commands if self._admit_request(block)}
        with self._image.transaction():
            self._accept(polled)

    def _bank(self, block: _Block) -> MapBank:
        bank = self._handler.units[block.unit_id]
        assert isinstance(bank, MapBank)
        return bank

    def _admit_request(self, block: _Block) -> bool:
        """Count a request and apply any scheduled Modbus fault to it. Return whether it is still to be sent."""
        self._stats.requests += 1
        fault = None if block.is_clock else self._handler.wire_fault(block.unit_id, block.address, block.size)
        if isinstance(fault, DroppedConnection):
            self._connection.close()
        elif isinstance(fault, ExceptionReply):
            self._stats.exceptions += 1
        return fault is None

    def _write(self, block: _Block, words: Sequence[int]) -> None:
        function = (
            protocol.WRITE_MULTIPLE_COILS if block.table in BIT_TABLES else protocol.WRITE_MULTIPLE_REGISTERS
        )
        self._connection.write(block.unit_id, block.address, words, function)
        self._stats.last_unix_s = time.time()

    def _read(self, block: _Block) -> list[int]:
        words = self._connection.read(block.unit_id, block.table, block.address, block.size)
        self._stats.last_unix_s = time.time()
        return words

    def _accept(self, polled: _Words) -> None:
        """Pass the commands to the process image if they are due, and then a new acknowledgement."""
        image = self._image
        ack = _acknowledgement(polled)
        commands = {block: words for block, words in polled.items() if not block.is_clock}
        if self._is_lockstep:
            is_new_ack = image.acknowledged_decision < ack == image.values["clock.decision"]
            commands_are_due = is_new_ack
        else:
            is_new_ack = 0 < ack <= image.values["clock.decision"] and ack != image.values["clock.ack"]
            commands_are_due = self._commands_are_due(commands)
        # A command that is made from several registers needs them all.
        if commands_are_due and len(polled) == len(self._layout.commands):
            self._submit_commands(commands)
        if is_new_ack:
            image.write(self._stats.name, {"clock.ack": ack})

    def _commands_are_due(self, commands: _Words) -> bool:
        """Return whether a paced run takes these commands as a write: new ones, or a repeat for the watchdog.

        If the map has a heartbeat, unchanged registers do not feed the watchdog.
        """
        if commands != self._accepted:
            return True
        is_watchdog_due = time.perf_counter() - self._accepted_at > self._watchdog_s / _CYCLES_PER_PERIOD
        return not self._has_heartbeat and (self._image.next_step != self._accepted_step or is_watchdog_due)

    def _submit_commands(self, commands: _Words) -> None:
        image = self._image
        client = self._stats.name
        try:
            writes = self._decode(commands)
            if writes:
                image.write(client, writes)
        except IllegalValue as error:
            image.last_refused_write = image.last_failed_request = f"its commands were refused: {error}"
            if commands != self._refused:
                message = f"{client} holds a command that is refused, so none is taken: {error}"
                image.log_refused_write(client, message, {str(error): protocol.ILLEGAL_VALUE})
            self._refused = commands
            return
        if not self._accepted:
            self._hint_if_commands_are_zero(writes)
        self._accepted = commands
        self._accepted_step = image.next_step
        self._accepted_at = time.perf_counter()
        self._refused = {}

    def _decode(self, commands: _Words) -> dict[str, float]:
        """Return the writes that the words stand for. A register that holds "no value" commands nothing."""
        writes: dict[str, float] = {}
        values: Mapping[str, float] = ChainMap(writes, self._image.values)
        for block, block_words in commands.items():
            for register, words in _words_by_register(block, block_words):
                if register.is_plain and math.isnan(register.decode(words)):
                    continue
                if register.writable:
                    writes |= self._bank(block).write(register.address, words, values, 0.0, block.table)
                else:
                    writes[register.name] = register.decode(words)
        return writes

    def _hint_if_commands_are_zero(self, writes: Mapping[str, float]) -> None:
        """Log a hint for commands that are 0 although their default is not: a PLC may never have set them."""
        zeros = [
            f"{name}.{key}"
            for name, device in self._plant.devices.items()
            for key, default in device.default_commands().items()
            if default and writes.get(f"{name}.{key}") == 0
        ]
        if zeros:
            self._image.log(
                "hint",
                f"{self._stats.name} holds 0 for {', '.join(zeros)}, and the plant follows that. To leave a command "
                'at its default, take it out of the map, or hold the type\'s "no value" (-32768 in an int16)',
            )


def _words_by_register(block: _Block, words: Sequence[int]) -> list[tuple[MapRegister, Sequence[int]]]:
    return [(r, words[r.address - block.address : r.end - block.address]) for r in block.registers]


def _acknowledgement(polled: _Words) -> float:
    """Return the controller's `clock.ack`, or 0 if its map has none."""
    for block, block_words in polled.items():
        for register, words in _words_by_register(block, block_words):
            if register.name == "clock.ack":
                return register.decode(words)
    return 0.0
