"""The Modbus server: receives requests over TCP or a serial port, and sends the replies."""

import asyncio
import errno
import socket
import struct
import threading
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Self

import pymodbus
import serial

from hil.modbus import protocol
from hil.modbus.cycle_monitor import CycleMonitor
from hil.modbus.endpoint import Endpoint, SerialEndpoint, TcpEndpoint
from hil.modbus.forecast_unit import build_forecast_units
from hil.modbus.framing import Frame, Framing, RtuFraming, TcpFraming
from hil.modbus.requests import CloseConnection, RequestHandler
from hil.process_image import ProcessImage
from hil.transport import ClientStats, TransportProperties, TransportStatus
from sim.errors import InputError
from sim.registers.native_map import native_unit_id
from sim.scenario.scenario import Scenario

MAX_CONNECTIONS = 64
_READ_BYTES = 512
_MAX_REQUESTS_PER_S = 500
_MAX_BURST = 40
_BIND_ADVICE = {
    errno.EADDRINUSE: "the port is in use. End what uses it, or give another with --port (0 picks a free one)",
    errno.EACCES: "this user may not open the port. Give one above 1023 with --port",
    errno.EADDRNOTAVAIL: "this machine has no such address. Give one of its own with --host",
}


def open_server(endpoint: Endpoint) -> "ModbusServer":
    """Open a port, and return its server, which is a context manager. Raise `InputError` if that fails."""
    return TcpServer(endpoint) if isinstance(endpoint, TcpEndpoint) else SerialServer(endpoint)


class ModbusServer(ABC):
    """The Modbus `Transport`. It takes its port when it is made, and answers from the first `attach` on."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.status = TransportStatus(str(endpoint))
        self.handler: RequestHandler | None = None
        """Answers the current run's requests."""
        self._cycle_monitor: CycleMonitor | None = None
        self._has_received_bytes = False
        self._unserved_unit_id: int | None = None
        self._thread = threading.Thread(target=self._run_thread, name="modbus", daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def properties(self, scenario: Scenario) -> TransportProperties:
        """Return what the scenario's maps need of the plant."""
        has_sunspec = scenario.settings.modbus.sunspec
        unit_id = native_unit_id(scenario.user_map)
        return TransportProperties(
            has_timers=has_sunspec,
            serves_energy_counters=has_sunspec or bool(scenario.user_map.registers),
            clock_location="" if unit_id == 1 else f"on unit {unit_id}",
        )

    def attach(self, scenario: Scenario, image: ProcessImage) -> None:
        """Answer requests from this image from now on. Open connections stay open."""
        if self.handler and self.handler.image is image:
            # Only the run's start has moved, which changes the forecasts and nothing else.
            self.handler.units = self.handler.units | build_forecast_units(scenario)
            return
        is_first_run = self.handler is None
        speed = image.values["clock.speed"]
        self._cycle_monitor = CycleMonitor(scenario.timeline.step_s, speed, image.log) if speed else None
        self.handler = RequestHandler(scenario, image)
        if is_first_run:
            self._thread.start()

    def diagnosis(self) -> str | None:
        """Return the likely cause if bytes have arrived, but never a request to one of our units."""
        if self.status.last_request_at is not None or not self._has_received_bytes or not self.handler:
            return None
        if self._unserved_unit_id is not None:
            unit_ids = self.handler.format_unit_ids()
            return f"requests arrive for unit {self._unserved_unit_id}, but the units here are {unit_ids}"
        if isinstance(self.endpoint, SerialEndpoint):
            return "bytes arrive, but no RTU request; check --baud, --parity, --stop-bits and the wiring"
        if self.endpoint.rtu:
            return "bytes arrive, but no RTU request; for a Modbus TCP client, leave out --rtu"
        return "bytes arrive, but no Modbus TCP request; for a client that sends RTU frames, add --rtu"

    @abstractmethod
    def close(self) -> None:
        """Stop answering, and release the port."""

    @abstractmethod
    def _run(self) -> None:
        """Answer requests until `close`, in the server's thread."""

    def _run_thread(self) -> None:
        try:
            self._run()
        except Exception as error:
            self._report_fatal_error(error)

    def _report_fatal_error(self, error: Exception) -> None:
        """End the run, which would otherwise wait for a controller that can get no reply."""
        self.status.fatal_error = self.status.fatal_error or (
            f"the Modbus server failed ({type(error).__name__}: {error}), with pymodbus {pymodbus.__version__}. "
            "Check the installed versions with `pip check`"
        )

    def _respond(self, frame: Frame, framing: Framing, client: ClientStats) -> bytes | None:
        """Return the bytes that answer a frame, or None for no reply."""
        handler = self.handler
        assert handler
        unit_id = frame.unit_id
        function = frame.pdu[0]
        if not framing.is_rtu:
            # Over TCP, 0 and 255 address the server itself.
            if unit_id in (0, 255):
                unit_id = 1
        elif unit_id not in handler.units:
            # On a shared line, a broadcast is executed without a reply, and other units' requests are ignored.
            if unit_id == 0 and function in protocol.BROADCAST_FUNCTIONS:
                for served_unit_id in handler.units:
                    handler.answer(served_unit_id, frame.pdu, f"{client.name} (broadcast)")
            self._unserved_unit_id = unit_id
            return None

        self.status.last_request_at = time.monotonic()
        client.last_unix_s = time.time()
        client.requests += 1
        if function in protocol.WRITE_FUNCTIONS:
            client.writes += 1
        response = handler.answer(unit_id, frame.pdu, client.name)
        if response is None:
            return None
        if response[0] & protocol.EXCEPTION_FLAG:
            client.exceptions += 1
        else:
            self._monitor_cycle(handler, unit_id, frame.pdu, client)
        return framing.frame_response(frame, response)

    def _monitor_cycle(self, handler: RequestHandler, unit_id: int, pdu: bytes, client: ClientStats) -> None:
        """Time a request that was served, unless the controller follows the plant's clock."""
        monitor = self._cycle_monitor
        if not monitor or handler.image.acknowledged_decision:
            return
        function, address, count = struct.unpack_from(">BHH", pdu)
        is_read = function not in protocol.WRITE_FUNCTIONS
        if not handler.units[unit_id].holds_only_clock(address, count if is_read else 1):
            monitor.note_request((unit_id, function, address), client.name, time.perf_counter())


class RateLimiter:
    """A token bucket for one connection.

    Clients that exceed their rate queue for one shared lock, which leaves the GIL free for the plant.
    """

    def __init__(self, throttle_lock: asyncio.Lock) -> None:
        self._throttle_lock = throttle_lock
        self._tokens = float(_MAX_BURST)
        self._refilled_at = time.monotonic()

    async def acquire(self) -> None:
        """Take a token or wait for one. Either way, other connections get a turn."""
        elapsed_s = time.monotonic() - self._refilled_at
        self._tokens = min(self._tokens + elapsed_s * _MAX_REQUESTS_PER_S, _MAX_BURST)
        if self._tokens >= 1:
            self._tokens -= 1
            self._refilled_at = time.monotonic()
            await asyncio.sleep(0)
            return
        async with self._throttle_lock:
            await asyncio.sleep(1 / _MAX_REQUESTS_PER_S)
        self._refilled_at = time.monotonic()


class TcpServer(ModbusServer):
    """Serves Modbus TCP, or RTU framing over TCP, from one thread.

    Clients take turns, a request each. One that does not read its replies is not read from either.
    """

    endpoint: TcpEndpoint

    def __init__(self, endpoint: TcpEndpoint) -> None:
        try:
            family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
            self._socket = socket.create_server((endpoint.host, endpoint.port), family=family, backlog=128)
        except (OSError, UnicodeError, TypeError) as error:
            advice = _BIND_ADVICE.get(getattr(error, "errno", 0), f"{error}. Check --host and --port")
            raise InputError(f"cannot listen on {endpoint}: {advice}") from None
        host, port = self._socket.getsockname()[:2]
        super().__init__(TcpEndpoint(host, port, endpoint.rtu))
        # Windows's default loop stops listening for good when a client resets its connection during the accept.
        self._loop = asyncio.SelectorEventLoop()
        self._closing = asyncio.Event()
        self._throttle_lock = asyncio.Lock()
        self._writers: dict[ClientStats, asyncio.StreamWriter] = {}

    def close(self) -> None:
        """Close every connection, and release the port."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()
        self._loop.close()
        self._socket.close()

    def _run(self) -> None:
        self._loop.run_until_complete(self._listen())

    async def _listen(self) -> None:
        server = await asyncio.start_server(self._serve_client, sock=self._socket, limit=_READ_BYTES)
        await self._closing.wait()
        server.close()
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for writer in self._writers.values():
                writer.transport.abort()
            await asyncio.wait(tasks, timeout=0.05)

    async def _serve_client(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        host, port, *_ = writer.get_extra_info("peername") or ("unknown", 0)
        client = ClientStats(str(TcpEndpoint(host, port)))
        self._add_client(client, writer)
        framing = RtuFraming() if self.endpoint.rtu else TcpFraming()
        limiter = RateLimiter(self._throttle_lock)
        try:
            with suppress(OSError, CloseConnection):
                writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while not writer.is_closing() and (data := await reader.read(_READ_BYTES)):
                    self._has_received_bytes = True
                    framing.feed(data)
                    frame = framing.next_frame()
                    if frame is None:
                        await limiter.acquire()
                    while frame and not writer.is_closing():
                        response = self._respond(frame, framing, client)
                        if response:
                            writer.write(response)
                            await writer.drain()
                        await limiter.acquire()
                        frame = framing.next_frame()
        except Exception as error:
            self._report_fatal_error(error)
        finally:
            self._remove_client(client)
            writer.close()

    def _add_client(self, client: ClientStats, writer: asyncio.StreamWriter) -> None:
        if len(self._writers) >= MAX_CONNECTIONS:
            # Evict the one that is least likely to be the controller.
            evicted = min(self._writers, key=lambda c: (c.writes > 0, c.requests > 0, c.last_unix_s))
            self._writers[evicted].transport.abort()
            self._remove_client(evicted)
        self._writers[client] = writer
        self.status.connected = list(self._writers)

    def _remove_client(self, client: ClientStats) -> None:
        if self._writers.pop(client, None):
            client.connected = False
            self.status.connected = list(self._writers)
            self.status.disconnected.append(client)


class SerialServer(ModbusServer):
    """Serves Modbus RTU on a serial port, and reopens the port if it is unplugged."""

    endpoint: SerialEndpoint

    def __init__(self, endpoint: SerialEndpoint) -> None:
        super().__init__(endpoint)
        self._client = ClientStats(endpoint.device)
        self._closing = threading.Event()
        try:
            self._port = self._open_port()
        # pyserial lets termios's own error through.
        except Exception as error:
            advice = "Check its name and settings, that nothing else has it, and that this user may open it"
            raise InputError(f"cannot open {endpoint}: {error}. {advice}") from None

    def close(self) -> None:
        """Stop answering, and release the port."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._port.close()

    def _open_port(self) -> serial.Serial:
        return serial.Serial(
            self.endpoint.device,
            self.endpoint.baud,
            parity=self.endpoint.parity_letter,
            stopbits=self.endpoint.stop_bits,
            timeout=0.05,
            write_timeout=0.5 + self.endpoint.max_frame_s,
            exclusive=True,
        )

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                if not self._port.is_open:
                    self._port = self._open_port()
                self.status.failure = None
                self._serve_port()
            except Exception as error:
                self.status.failure = f"{self.endpoint} failed ({error}); trying to open it again"
                self._port.close()
                self._closing.wait(0.5)

    def _serve_port(self) -> None:
        framing = RtuFraming()
        while not self._closing.is_set():
            first_byte = self._port.read(1)
            if not first_byte:
                continue
            self._has_received_bytes = True
            framing.feed(first_byte + self._port.read(self._port.in_waiting))
            while frame := framing.next_frame():
                try:
                    response = self._respond(frame, framing, self._client)
                except CloseConnection:
                    continue
                # Opening the port again would not help.
                except Exception as error:
                    self._report_fatal_error(error)
                    continue
                if response:
                    self.status.connected = [self._client]
                    self._closing.wait(self.endpoint.frame_gap_s)
                    with suppress(serial.SerialTimeoutException):
                        self._port.write(response)
