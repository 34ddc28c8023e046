"""A long paced run with 20 clients: torn reads, drift and memory. Linux only.

    python -m benchmarks.soak [MINUTES]

The load alternates between 65,535 W and 65,536 W at every 20 ms step. Each client reads the step's number, the
load and the meter in one request, 20 times a second; a read is torn unless the three agree. One of them also
writes at that rate, and one connects anew for every read.
"""

import struct
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

import gridbed
from tests.lab import RawModbusClient, listening_port, process, write_toml

CLIENTS = 20
STEPS_PER_S = 50


def write_scenario(folder, minutes):
    (folder / "load.csv").write_text(
        "W\n" + "65535\n65536\n" * (minutes * 30 * STEPS_PER_S), encoding="utf-8"
    )
    load = {"file": "load.csv", "start": "2025-01-15", "step": "20ms"}
    registers = [{"unit": 2, "signal": "clock.step", "address": 0, "type": "uint32"}] + [
        {"unit": 2, "signal": f"{part}.power_kw", "address": address, "type": "uint32", "held_in": "W"}
        for address, part in ((2, "house"), (4, "grid"))
    ]
    tables = {
        "time": {"start": "2025-01-15", "duration": f"{minutes}min", "step": "20ms"},
        "grid": {},
        "network": {"losses": "none"},
        "devices": {
            "house": {"type": "load", "power_kw": load, "rated_kw": 70},
            "battery": {"type": "battery", "capacity_kwh": 7, "max_charge_kw": 3, "max_discharge_kw": 3},
        },
        "controller": {"type": "none"},
        "modbus": {"map": registers},
    }
    write_toml(folder / "soak.toml", tables)


def poll(port, number, counts):
    with suppress(OSError):
        client = RawModbusClient(port)
        while True:
            step, house, grid = struct.unpack(">3I", client.read_bytes(0, 6, unit=2))
            counts["reads"] += 1
            counts["torn"] += not house == grid == 65535 + max(step - 1, 0) % 2
            if number == 0:
                client.write_bytes(1150, struct.pack(">f", 0.0))
            if number == 1:
                client.socket.close()
                client = RawModbusClient(port)
            time.sleep(0.05)


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6


def main(minutes):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_scenario(folder, minutes)
        with process("hil", "soak.toml", "--port=0", "--out=run", "--no-report", cwd=folder) as plant:
            port = listening_port(plant)
            started_at = time.monotonic()
            counts = [Counter() for _ in range(CLIENTS)]
            memory = []
            for number, client_counts in enumerate(counts):
                threading.Thread(target=poll, args=(port, number, client_counts), daemon=True).start()
            clock = RawModbusClient(port)
            lag_s = []
            for share in np.linspace(0.1, 0.98, 45):
                time.sleep(max(started_at + share * minutes * 60 - time.monotonic(), 0))
                memory.append(resident_mb(plant.pid))
                step = int.from_bytes(clock.read_bytes(8, 2), "big")
                lag_s.append(time.monotonic() - started_at - step / STEPS_PER_S)
            plant.communicate()
        run = gridbed.open_run(folder / "run")
    total = sum(counts, Counter())
    late_ms = run.timing["lateness_s"].to_numpy() * 1000
    tenth = len(late_ms) // 10
    print(f"{run.status}: {len(late_ms):,} steps, {total['reads']:,} reads, {total['torn']} torn")
    first_ms = np.median(late_ms[:tenth])
    last_ms = np.median(late_ms[-tenth:])
    print(f"median lateness: {first_ms:.2f} ms in the first tenth, {last_ms:.2f} ms in the last")
    drift_ms = 1000 * (min(lag_s[-15:]) - min(lag_s[:15]))
    print(f"drift against the client's clock: {drift_ms:+.0f} ms, to within a step")
    print(
        f"memory: {memory[0]:.1f} MB after the first tenth, and {memory[-1] / memory[0]:.3f} times that at the end"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
