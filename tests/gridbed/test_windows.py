"""What differs on Windows: pipes, clocks, console events and paths. Most of it is checked on every platform."""

import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path, PureWindowsPath
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest

import gridbed
from gridbed.studies.suite.loader import load_suite
from gridbed.studies.suite.runner import suite_folder
from hil.pacer import Pacer
from sim.engine.recorder import Recorder
from sim.results.journal import sqlite_uri
from tests.gridbed.studies.helpers import has_exited
from tests.gridbed.studies.suite.helpers import case, write_suite
from tests.hil.hardware.bench import (
    BATTERY_MAP,
    BATTERY_SITE,
    BATTERY_WORDS,
    FAST_TIMING,
    POLLING,
    StubDevice,
)
from tests.lab import TIMEOUT_S, listening_port, process, wait_until, write_toml
from tests.scenarios import BATTERY, LOAD, document, scenario

windows_only = pytest.mark.skipif(sys.platform != "win32", reason="it needs Windows's console or paths")
SITE = {"house": LOAD, "battery": BATTERY}
SECONDS = {"time.step": "1s", "controller.interval": "5s", "controller.type": "rule"}
HIL = ("hil", "site.toml", "--out", "run", "--port", "0", "--no-report")
SETPOINT = BATTERY_MAP[2]["address"]

STARTS_A_PROCESS = """
import os, pathlib, subprocess, sys

class Mine:
    def __init__(self):
        helper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        pathlib.Path("pids.tmp").write_text(f"{os.getpid()} {helper.pid}")
        os.rename("pids.tmp", "pids")

    def decide(self, seen):
        return {}
"""
# Delivers a console event to this process alone, as Windows does: CtrlRoutine calls the handlers in a new thread,
# and the process is ended as soon as they return from a close event.
WITH_CONSOLE_EVENT = """
import ctypes, os, sys, threading, time
from gridbed.cli import main

def deliver(event):
    while not os.path.exists("now"):
        time.sleep(0.02)
    ctypes.WinDLL("kernelbase").CtrlRoutine(event)
    if event == 2:
        os._exit(99)

threading.Thread(target=deliver, args=[int(sys.argv.pop())], daemon=True).start()
main()
"""


@pytest.mark.parametrize("killed", ["plant", pytest.param("controller", marks=pytest.mark.slow)])
def test_no_process_outlives_a_killed_plant_or_controller(tmp_path, killed):
    """On Windows, the controller also used to hang while it imported SciPy."""
    psutil = pytest.importorskip("psutil")
    write_toml(tmp_path / "site.toml", document(SITE, SECONDS))
    (tmp_path / "mine.py").write_text(STARTS_A_PROCESS, encoding="utf-8")
    with process(*HIL, "--emulate", "--controller", "mine.py:Mine", cwd=tmp_path) as plant:
        listening_port(plant)
        wait_until((tmp_path / "pids").exists)
        controller, helper = (
            psutil.Process(int(pid)) for pid in (tmp_path / "pids").read_text(encoding="utf-8").split()
        )
        (plant if killed == "plant" else controller).kill()
        plant.wait(TIMEOUT_S)
    wait_until(lambda: has_exited(controller.pid) and has_exited(helper.pid))
    assert gridbed.open_run(tmp_path / "run").status == "interrupted"


def test_pacing_does_not_depend_on_the_tick_of_the_monotonic_clock(monkeypatch):
    """Windows's clock before Python 3.13, in simulated time."""
    now_s = 0.0

    def advance(seconds=1e-6):
        nonlocal now_s
        now_s += seconds
        return now_s

    recorder = Recorder(scenario(SITE, SECONDS), paced=True)
    started_s = []
    with monkeypatch.context() as patch:
        patch.setattr(time, "sleep", advance)
        patch.setattr(time, "perf_counter", advance)
        patch.setattr(time, "monotonic", lambda: advance() // 0.015625 * 0.015625)
        pacer = Pacer(recorder, speed=100)
        for step in range(20):
            pacer.sleep_until_near(step, lambda: None)
            pacer.busy_wait(step)
            started_s.append(now_s)
            pacer.record_lateness(step)
    assert started_s == pytest.approx(0.01 * np.arange(20), abs=1e-4)
    assert recorder.lateness_s[:20] == pytest.approx(0, abs=1e-4)


@windows_only
@pytest.mark.parametrize(
    ("event", "cause"), [(0, "Ctrl-C"), (1, "Ctrl-Break"), (2, "the closing of the console")]
)
def test_the_safe_value_is_written_on_a_console_event(tmp_path, event, cause):
    device = StubDevice(BATTERY_WORDS, "0")
    limits = {"allow_writes": True, "min_kw": -2, "max_kw": 2, "safe_kw": 0.1}
    battery = POLLING | limits | {"connect": device.connect, "map": BATTERY_MAP}
    write_toml(tmp_path / "site.toml", document(BATTERY_SITE, FAST_TIMING | {"outside.battery": battery}))
    command = [sys.executable, "-P", "-c", WITH_CONSOLE_EVENT, *HIL, str(event)]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as plant:
        try:
            listening_port(plant)
            device.wait_for_write(SETPOINT, 0)
            (tmp_path / "now").touch()
            _, stderr = plant.communicate(timeout=TIMEOUT_S)
            written = device.written(SETPOINT)
        finally:
            plant.kill()
            device.stop()
    assert (plant.returncode, written[-1]) == (3, 100), stderr
    assert gridbed.open_run(tmp_path / "run").meta["reason"] == f"interrupted by {cause}"


@pytest.mark.parametrize(
    "path",
    [r"\\server\share\run\journal.sqlite", r"\\?\UNC\server\share\a.sqlite", r"C:\my runs\100%#1\ä.sqlite"],
)
def test_a_windows_path_reaches_sqlite_whole_and_with_no_authority(path):
    uri = urlsplit(sqlite_uri(PureWindowsPath(path), "ro"))
    assert (uri.netloc, unquote(uri.path), uri.query) == ("", path, "mode=ro")


def test_sqlite_opens_an_awkward_name_and_creates_nothing(tmp_path):
    path = tmp_path / "50%20 #1 & ä.sqlite"
    with pytest.raises(sqlite3.OperationalError):
        sqlite3.connect(sqlite_uri(path, "rw"), uri=True)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 7")
    with closing(sqlite3.connect(sqlite_uri(path, "rw"), uri=True)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (7,)


@windows_only
def test_a_run_on_a_network_share_is_locked_read_and_replayed(tmp_path, cli):
    share = Path(rf"\\localhost\{tmp_path.drive[0]}$", *tmp_path.parts[1:])
    if not os.path.isdir(share):
        pytest.skip(f"{share.drive} is not shared")
    write_toml(tmp_path / "site.toml", document(SITE, SECONDS))
    folder = share / "run"
    with process(*HIL, "--out", folder, "--speed", 50, cwd=tmp_path) as plant:
        listening_port(plant)
        wait_until(lambda: len(gridbed.open_run(folder).timeseries) > 10)
        assert gridbed.open_run(folder).status == "running"
        assert "in progress" in cli("run", "site.toml", "--out", folder, "--force").err
    assert "bit for bit" in cli("replay", folder, "--out", share / "again", "--no-report").out


def test_no_case_folder_has_the_name_of_a_windows_device(tmp_path, monkeypatch):
    suite = load_suite(str(write_suite(tmp_path, case("Aux"), case("com1"), case("control"))))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        folder = suite_folder(suite, tmp_path)
    assert [path.name for path in folder.run_folders] == ["Aux-case", "com1-case", "control"]


@windows_only
def test_a_sweep_runs_on_a_worker_and_its_processes_end_with_it(tmp_path):
    psutil = pytest.importorskip("psutil")
    pytest.importorskip("distributed")
    site = document(SITE, SECONDS | {"time.duration": "10min"})
    study = {"format": 1, "scenario": site, "speed": 1, "vary": {"mode": ["lockstep", "paced"]}}
    write_toml(tmp_path / "study.toml", study)
    with process("sweep", "study.toml", "--out", "out", "--workers", 2, cwd=tmp_path) as sweep:
        wait_until(lambda: list(tmp_path.glob("out/finished/[!.]*.json")) or sweep.poll() is not None)
        assert sweep.poll() is None, sweep.stderr.read()
        descendants = psutil.Process(sweep.pid).children(recursive=True)
        sweep.kill()
    assert len(descendants) >= 2
    wait_until(lambda: all(has_exited(descendant.pid) for descendant in descendants))
