"""How late a paced plant's steps begin, beside a bare sleep loop in the same run.

    python -m benchmarks.lateness [SECONDS] [--step-ms MS]

The townhouse runs at 5 ms steps in real time, under its MPC, with a second client that polls. Another run adds
a client that floods. The bare loop sleeps to the same absolute deadlines in a process of its own, meanwhile.
"""

import argparse
import multiprocessing
import struct
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import gridbed
from tests.lab import RawModbusClient, listening_port, process


def bare_loop(steps, step_s):
    start = time.monotonic()
    lateness_s = []
    for step in range(1, steps):
        time.sleep(max(start + step * step_s - time.monotonic(), 0))
        lateness_s.append(time.monotonic() - start - step * step_s)
    return lateness_s


def poll(port):
    client = RawModbusClient(port)
    with suppress(OSError):
        while True:
            client.read_words(1000, 125)
            time.sleep(0.005)


def flood(port):
    client = RawModbusClient(port)
    burst = client.frame(struct.pack(">BHH", 3, 1000, 125)) * 200
    with suppress(OSError):
        while True:
            client.socket.sendall(burst)
            client.receive(200 * 259)


def measure(seconds, step_s, clients):
    overrides = [
        f"time.step={step_s * 1000:g}ms",
        f"time.duration={seconds}s",
        "controller.interval=1s",
        "controller.horizon=96s",
    ]
    arguments = ["hil", "townhouse", "--emulate", "--port=0", "--out=run", "--no-report"]
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.Pool(len(clients) + 1) as pool,
        process(*arguments, *(f"--set={override}" for override in overrides), cwd=folder) as plant,
    ):
        port = listening_port(plant)
        watcher = RawModbusClient(port)
        while watcher.read_words(0, 1) == [0]:
            time.sleep(0.05)
        for client in clients:
            pool.apply_async(client, (port,))
        bare = pool.apply(bare_loop, (round(seconds / step_s), step_s))
        plant.communicate()
        return gridbed.open_run(Path(folder) / "run").timing["lateness_s"], bare


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seconds", nargs="?", type=int, default=60, help="the length of each run")
    parser.add_argument(
        "--step-ms", type=float, default=5.0, help="the plant step, which must divide a second"
    )
    options = parser.parse_args()
    print(f"{'lateness, ms':24}{'median':>8}{'p99':>8}{'max':>8}   p99 less the bare loop's")
    for label, clients in (("a client polls", [poll]), ("another floods", [poll, flood])):
        lateness_s = measure(options.seconds, options.step_ms / 1000, clients)
        plant_ms, bare = (np.percentile(late, [50, 99, 100]) * 1000 for late in lateness_s)
        print(f"{label:24}" + "".join(f"{ms:8.2f}" for ms in plant_ms) + f"   {plant_ms[1] - bare[1]:+.2f}")
        print(f"{'  bare loop, meanwhile':24}" + "".join(f"{ms:8.2f}" for ms in bare))
