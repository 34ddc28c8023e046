"""A SunSpec inverter with the habits of real ones. It shares no code with gridbed, pymodbus or pysunspec2.

It serves a table of holding registers, from a dump or from `build_registers`, in a thread.
"""

import csv
import os
import select
import socket
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

# From the SunSpec specification: each model's length, and its points' offsets from `ID`, with their struct formats.
LAYOUTS = {
    1: (66, "Mn 2 32s, Md 18 32s"),
    103: (50, "A 2 H, A_SF 6 h, W 14 h, W_SF 15 h, WH 24 I, WH_SF 26 h, St 38 H"),
    120: (
        26,
        "WRtg 3 H, WRtg_SF 4 h, MaxChaRte 23 H, MaxChaRte_SF 24 h, MaxDisChaRte 25 H, MaxDisChaRte_SF 26 h",
    ),
    121: (30, "WMax 2 H, WMax_SF 22 h"),
    123: (24, "WMaxLimPct 5 H, WMaxLimPct_RvrtTms 7 H, WMaxLim_Ena 9 H, WMaxLimPct_SF 23 h"),
    124: (
        24,
        "WChaMax 2 H, StorCtl_Mod 5 H, ChaState 8 H, OutWRte 12 h, InWRte 13 h, InOutWRte_RvrtTms 15 H, "
        "ChaGriSet 17 H, WChaMax_SF 18 h, ChaState_SF 22 h, InOutWRte_SF 25 h",
    ),
    160: (
        88,
        "DCW_SF 4 h, "
        + ", ".join(f"IDStr{n + 1} {11 + 20 * n} 16s, DCW{n + 1} {21 + 20 * n} H" for n in range(4)),
    ),
    701: (153, "InvSt 4 H, W 10 h, A 14 h, W_SF 116 h"),
    702: (50, "WMaxRtg 2 H, WChaRteMaxRtg 10 H, WDisChaRteMaxRtg 11 H, WMax 26 H, W_SF 45 h"),
    704: (
        65,
        "WMaxLimPctEna 14 H, WMaxLimPct 15 H, WMaxLimPctRvrt 16 H, WMaxLimPctEnaRvrt 17 H, WMaxLimPctRvrtTms 18 I, "
        "WSetEna 22 H, WSetMod 23 H, WSet 24 i, WSetRvrt 26 i, WSetPct 28 h, WSetPctRvrt 29 h, WSetEnaRvrt 30 H, "
        "WSetRvrtTms 31 I, WMaxLimPct_SF 54 h, WSet_SF 55 h, WSetPct_SF 56 h",
    ),
    713: (7, "WHRtg 2 H, SoC 4 H, WH_SF 7 h, Pct_SF 8 h"),
}
POINTS = {
    model: {name: (int(offset), f">{kind}") for name, offset, kind in map(str.split, points.split(","))}
    for model, (_, points) in LAYOUTS.items()
}
POINTS[101] = POINTS[103]
NO_VALUE = {">H": 0xFFFF, ">h": -0x8000, ">I": 0xFFFFFFFF, ">i": -0x80000000}


def to_words(kind, value):
    if value is None:
        value = NO_VALUE.get(kind, "")
    data = struct.pack(kind, value.encode() if isinstance(value, str) else value)
    return struct.unpack(f">{len(data) // 2}H", data)


def build_registers(models, base=40000):
    """Return the registers of a device, from raw values by model. Any other point is not implemented."""
    words = [0x5375, 0x6E53]
    for model, values in models.items():
        assert values.keys() <= POINTS[model].keys()
        length = LAYOUTS[model][0]
        block = [model, length, *[0xFFFF] * length]
        for name, (offset, kind) in POINTS[model].items():
            point = to_words(kind, values.get(name, 0 if name == "WH" else None))
            block[offset : offset + len(point)] = point
        words += block
    return dict(enumerate([*words, 0xFFFF, 0], base))


def read_dump(path):
    with path.open(encoding="utf-8") as file:
        return {int(row["address"]): int(row["value"]) for row in csv.DictReader(file)}


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = (value >> 1) ^ (0xA001 if value & 1 else 0)
    return struct.pack("<H", value)


@dataclass
class Habits:
    unit: int = 1
    write_functions: tuple = (6, 16)
    max_read_count: int = 125
    request_gap_s: float = 0
    """It answers "busy" to a request that comes sooner after its last reply, or after `connect_delay_s`."""
    connect_delay_s: float = 0
    refuses_crossed_window: bool = False
    write_only: tuple = ()
    """The points, as (model, name), that always read as not implemented."""
    needs_enable_again: bool = False
    """A new `WMaxLimPct` acts only once `WMaxLim_Ena` is written."""


class MockInverter:
    """`framing` is `tcp`, `rtu` over TCP, or `pty`. A block write is applied register by register."""

    def __init__(self, registers, framing="tcp", **habits):
        self.registers = dict(registers)
        self.habits = Habits(**habits)
        self.on_change = lambda: None
        self.writes = []
        """The address of each register written."""
        self.functions = set()
        self.refusals = []
        self.gaps_s = []
        self.replies_to_hold = 0
        """So many replies are held back, and are then sent one request late each."""
        self.requests_to_lose = 0
        self.latched_limit = None
        self._held = []
        self._is_rtu = framing != "tcp"
        self._is_stopped = False
        self.models = self._find_models()
        if framing == "pty":
            import tty

            self._pty = os.openpty()
            tty.setraw(self._pty[1])
            self.connect = os.ttyname(self._pty[1])
            target = self._serve_pty
        else:
            self._server = socket.create_server(("127.0.0.1", 0))
            self.connect = f"127.0.0.1:{self._server.getsockname()[1]}"
            target = self._serve_sockets
        self._thread = threading.Thread(target=target, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._is_stopped = True
        self._thread.join()

    def _find_models(self):
        models = {}
        for base in (40000, 0, 50000):
            address = base + 2
            while self.registers.get(base) == 0x5375 and self.registers.get(address, 0xFFFF) != 0xFFFF:
                models.setdefault(self.registers[address], address)
                address += 2 + self.registers[address + 1]
        return models

    def address(self, model, name):
        return self.models[model] + POINTS[model][name][0]

    def get(self, model, name):
        """Return a point's raw value, or None."""
        if model not in self.models:
            return None
        kind = POINTS[model][name][1]
        words = [self.registers[self.address(model, name) + n] for n in range(struct.calcsize(kind) // 2)]
        (value,) = struct.unpack(kind, struct.pack(f">{len(words)}H", *words))
        return None if value == NO_VALUE[kind] else value

    def scaled(self, model, name, scale_point=None):
        value = self.get(model, name)
        return None if value is None else value * 10.0 ** self.get(model, scale_point or f"{name}_SF")

    def put(self, model, **values):
        for name, value in values.items():
            self.registers.update(
                enumerate(to_words(POINTS[model][name][1], value), self.address(model, name))
            )

    def write_count(self, model, name):
        return self.writes.count(self.address(model, name))

    def limit_kw(self):
        """Return the power limit in force, or None."""
        if self.get(123, "WMaxLim_Ena") == 1:
            percent = self.scaled(123, "WMaxLimPct")
            if self.habits.needs_enable_again:
                percent = self.latched_limit
            return percent * (self.scaled(121, "WMax") or self.scaled(120, "WRtg")) / 1e5
        if self.get(704, "WMaxLimPctEna") == 1:
            return self.scaled(704, "WMaxLimPct") * self._der_w_max() / 1e5
        return None

    def window_kw(self, base):
        """Return the lowest and the highest battery power that is asked for, or None if it runs by itself.

        A percentage refers to one `common` rating, or to the rating in the `direction` of flow.
        """
        if self.get(124, "StorCtl_Mod") == 3:
            percents = [
                -self.scaled(124, "InWRte", "InOutWRte_SF"),
                self.scaled(124, "OutWRte", "InOutWRte_SF"),
            ]
            common_w = self.scaled(124, "WChaMax")
            ratings_w = [self.scaled(120, "MaxChaRte"), self.scaled(120, "MaxDisChaRte")]
        elif self.get(704, "WSetEna") != 1:
            return None
        elif self.get(704, "WSetMod") == 1:
            return [self.scaled(704, "WSet") / 1000] * 2
        else:
            percents = [self.scaled(704, "WSetPct")] * 2
            common_w = self._der_w_max()
            ratings_w = [self.scaled(702, name, "W_SF") for name in ("WChaRteMaxRtg", "WDisChaRteMaxRtg")]
        return [
            percent * (common_w if base == "common" else ratings_w[percent > 0]) / 1e5 for percent in percents
        ]

    def _der_w_max(self):
        return self.scaled(702, "WMax", "W_SF") or self.scaled(702, "WMaxRtg", "W_SF")

    def _serve_sockets(self):
        with self._server:
            while self._wait(self._server):
                connection, _ = self._server.accept()
                with connection, suppress(OSError):
                    self._serve(connection, connection.recv, connection.sendall)

    def _serve_pty(self):
        end = self._pty[0]
        self._serve(end, lambda count: os.read(end, count), lambda data: os.write(end, data))
        for descriptor in self._pty:
            os.close(descriptor)

    def _wait(self, source):
        while not self._is_stopped:
            if select.select([source], [], [], 0.01)[0]:
                return True
        return False

    def _serve(self, source, receive, send):
        connected_at = time.perf_counter()
        replied_at = None
        while self._wait(source) and (frame := receive(300)):
            now = time.perf_counter()
            is_early = now - connected_at < self.habits.connect_delay_s
            if replied_at is not None:
                self.gaps_s.append(now - replied_at)
                is_early |= now - replied_at < self.habits.request_gap_s
            body = frame[:-2] if self._is_rtu else frame[6:]
            if self.requests_to_lose or body[0] != self.habits.unit:
                self.requests_to_lose = max(self.requests_to_lose - 1, 0)
                continue
            reply = body[:1] + (self._refuse(body[1], 6) if is_early else self._answer(body[1:]))
            self._held.append(
                reply + crc(reply) if self._is_rtu else frame[:4] + bytes([0, len(reply)]) + reply
            )
            if self.replies_to_hold:
                self.replies_to_hold -= 1
                continue
            replied_at = time.perf_counter()
            send(self._held.pop(0))
            # It catches up by one reply at a time, unless the next request is there first.
            while self._held and not select.select([source], [], [], 0.02)[0]:
                send(self._held.pop(0))
        # A gateway drops what a device sends while no client is connected.
        if replied_at is not None:
            self._held.clear()

    def _refuse(self, function, code):
        self.refusals.append(code)
        return bytes([function | 0x80, code])

    def _answer(self, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        self.functions.add(function)
        if function not in (3, *self.habits.write_functions):
            return self._refuse(function, 1)
        addresses = range(address, address + (1 if function == 6 else count))
        if any(at not in self.registers for at in addresses):
            return self._refuse(function, 2)
        if function == 3:
            if count > self.habits.max_read_count:
                return self._refuse(function, 3)
            hidden = {}
            for model, name in self.habits.write_only:
                hidden.update(enumerate(to_words(POINTS[model][name][1], None), self.address(model, name)))
            words = [hidden.get(at, self.registers[at]) for at in addresses]
            return struct.pack(f">BB{count}H", 3, 2 * count, *words)

        words = [count] if function == 6 else struct.unpack(f">{count}H", request[6:])
        for at, word in zip(addresses, words, strict=True):
            previous = self.registers[at]
            self.registers[at] = word
            if self.habits.refuses_crossed_window and -self.get(124, "InWRte") > self.get(124, "OutWRte"):
                self.registers[at] = previous
                return self._refuse(function, 3)
            self.writes.append(at)
            if 123 in self.models and at == self.address(123, "WMaxLim_Ena"):
                self.latched_limit = self.scaled(123, "WMaxLimPct")
            # The two words of one point count as one register.
            if not (704 in self.models and at == self.address(704, "WSet") and function == 16):
                self.on_change()
        return request[:5]
