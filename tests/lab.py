"""A served plant in a thread, a Modbus client that shares no code with it, and gridbed as a process."""

import logging
import os
import select
import socket
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest
import tomli_w

from hil.modbus.client.control_loop import ClientOptions, run_control_loop
from hil.modbus.endpoint import TcpEndpoint
from hil.modbus.server import open_server
from hil.options import ServerOptions
from hil.pacer import Pacer
from hil.session import serve
from sim.engine.stop_token import RunAborted
from sim.registers.native_map import list_registers
from sim.runner import RunOptions

TIMEOUT_S = 120
STRUCT_FORMATS = {"float32": ">f", "uint32": ">I", "uint16": ">H"}
posix_signals = pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal to another process")


class ExceptionResponse(Exception):
    """The server answered with this exception code."""

    @property
    def code(self):
        return self.args[0]


class RawModbusClient:
    """Modbus TCP from the specification, on a socket. `rows` is what `registers --json` prints."""

    def __init__(self, port, rows=()):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=TIMEOUT_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.rows = {row["name"]: row for row in reversed(rows)}
        self.transaction = 0

    def frame(self, pdu, unit=1):
        self.transaction = (self.transaction + 1) % 65536
        return struct.pack(">HHHB", self.transaction, 0, len(pdu) + 1, unit) + pdu

    def receive(self, size):
        data = b""
        while len(data) < size:
            if not (part := self.socket.recv(size - len(data))):
                raise ConnectionResetError
            data += part
        return data

    def reply(self):
        transaction, _, length, unit = struct.unpack(">HHHB", self.receive(7))
        return transaction, unit, self.receive(length - 1)

    def request(self, pdu, unit=1):
        self.socket.sendall(self.frame(pdu, unit))
        transaction, reply_unit, reply = self.reply()
        assert (transaction, reply_unit, reply[0] & 0x7F) == (self.transaction, unit, pdu[0] & 0x7F)
        if reply[0] & 0x80:
            raise ExceptionResponse(reply[1])
        return reply

    def read_bytes(self, address, count, unit=1, function=3):
        return self.request(struct.pack(">BHH", function, address, count), unit)[2:]

    def read_words(self, address, count, unit=1, function=3):
        return list(struct.unpack(f">{count}H", self.read_bytes(address, count, unit, function)))

    def write_bytes(self, address, data, unit=1):
        self.request(struct.pack(">BHHB", 16, address, len(data) // 2, len(data)) + data, unit)

    def write_words(self, address, words, unit=1):
        self.write_bytes(address, struct.pack(f">{len(words)}H", *(word & 0xFFFF for word in words)), unit)

    def __getitem__(self, name):
        row = self.rows[name]
        struct_format = STRUCT_FORMATS[row["type"]]
        return struct.unpack(
            struct_format,
            self.read_bytes(row["address"], struct.calcsize(struct_format) // 2, row["unit_id"]),
        )[0]

    def __setitem__(self, name, value):
        row = self.rows[name]
        number = value if row["type"] == "float32" else int(value)
        self.write_bytes(row["address"], struct.pack(STRUCT_FORMATS[row["type"]], number), row["unit_id"])

    def advance(self):
        """In lock-step, acknowledge the decision and wait for the next. Return False once the run has finished."""
        self["clock.ack"] = decision = self["clock.decision"]
        wait_until(lambda: self["clock.decision"] != decision or self["clock.state"] == 2)
        return self["clock.state"] != 2


def rtu_frame(unit, request):
    """Return an RTU frame, with its CRC computed bit by bit as in the specification."""
    body = bytes([unit]) + request
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return body + struct.pack("<H", crc)


@contextmanager
def pty_pair():
    """Yield the names of two serial ports that are wired to each other."""
    tty = pytest.importorskip("tty", reason="this system has no ptys")

    one, one_port = os.openpty()
    other, other_port = os.openpty()
    tty.setraw(one_port)
    tty.setraw(other_port)
    done = threading.Event()

    def relay():
        while not done.is_set():
            for end in select.select([one, other], [], [], 0.02)[0]:
                os.write(other if end == one else one, os.read(end, 1024))

    wire = threading.Thread(target=relay)
    wire.start()
    try:
        yield os.ttyname(one_port), os.ttyname(other_port)
    finally:
        done.set()
        wire.join()
        for end in (one, one_port, other, other_port):
            os.close(end)


def wait_until(condition):
    """Poll a condition until it is true, and return its value."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "the condition never became true"
        time.sleep(0.002)
    return outcome


def register_rows(scenario):
    """Return what `gridbed registers --json` prints."""
    return list_registers(scenario.plant, scenario.user_map)


@contextmanager
def captured_log(name):
    """Yield a list that collects the messages which a package logs, in any thread."""
    messages = []
    handler = logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def served(scenario, speed=None, endpoint=None, out=None, resume=False, **server_options):
    """Serve a scenario in a thread, in lock-step unless it has a speed.

    Yields `server`, `port`, `client`, `connect()`, `events`, `messages`, `stop` and `result()`.
    """
    ready = threading.Event()
    events = []
    clients = []
    run_options = RunOptions(out, on_event=events.append, resume=resume)
    with (
        captured_log("hil") as messages,
        open_server(endpoint or TcpEndpoint(port=0)) as server,
        ThreadPoolExecutor(1) as pool,
    ):
        options = ServerOptions(speed, on_ready=ready.set, linger_s=0, **server_options)
        running = pool.submit(serve, scenario, server, options, run_options)
        wait_until(lambda: ready.is_set() or (running.done() and running.result()))
        port = getattr(server.endpoint, "port", None)

        def connect():
            clients.append(RawModbusClient(port, register_rows(scenario)))
            return clients[-1]

        try:
            yield SimpleNamespace(
                server=server,
                port=port,
                client=connect() if port and not server.endpoint.rtu else None,
                connect=connect,
                events=events,
                messages=messages,
                stop=run_options.stop,
                result=lambda: running.result(TIMEOUT_S),
            )
        finally:
            run_options.stop.request("the test is over")
            for client in clients:
                client.socket.close()
            with suppress(RunAborted):
                running.result(TIMEOUT_S)


@contextmanager
def manually_paced(scenario, monkeypatch, out=None):
    """Serve a paced plant whose deadlines come at each `tick()`, so that a test's delays are exact."""
    allowed = threading.Semaphore(0)

    def wait_for_tick(pacer, step, poll):
        while step and not allowed.acquire(timeout=0.01):
            poll()

    monkeypatch.setattr(Pacer, "sleep_until_near", wait_for_tick)
    monkeypatch.setattr(Pacer, "busy_wait", lambda pacer, step: None)
    with served(scenario, speed=1, out=out) as plant:

        def tick(steps=1):
            reached = plant.client["clock.step"] + steps
            allowed.release(steps)
            wait_until(lambda: plant.client["clock.step"] == reached)

        wait_until(lambda: plant.server.handler.image.next_step == 1)
        plant.tick = tick
        yield plant


def control(scenario, endpoint, controller=None, request_timeout_s=TIMEOUT_S, timeout_s=TIMEOUT_S):
    """Do what `gridbed control` does, and return its events."""
    events = []
    options = ClientOptions(
        log=lambda *event: events.append(event),
        controller=controller,
        timeout_s=timeout_s,
        request_timeout_s=request_timeout_s,
    )
    run_control_loop(scenario, endpoint, options)
    return events


def write_toml(path, tables):
    path.write_text(tomli_w.dumps(tables), encoding="utf-8")
    return path


@contextmanager
def process(*arguments, cwd):
    """Start `gridbed ARGUMENTS`, and kill it on the way out if it still runs."""
    command = [sys.executable, "-P", "-m", "gridbed", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=cwd, env=os.environ | {"OMP_NUM_THREADS": "1"}, **pipes) as started:
        try:
            yield started
        finally:
            started.kill()


def listening_port(started):
    """Return the port that a started process announces on its first line."""
    line = started.stdout.readline()
    assert line.startswith("listening on 127.0.0.1:"), line + started.stderr.read()
    return int(line.rpartition(":")[2])
