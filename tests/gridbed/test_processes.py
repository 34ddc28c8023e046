"""`gridbed hil` as a real process: how it ends, and what it leaves."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import gridbed
from tests.lab import TIMEOUT_S, RawModbusClient, listening_port, process, wait_until, write_toml
from tests.scenarios import BATTERY, LOAD, document

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc or resource limits")
SECONDS = {"time.step": "1s", "controller.interval": "5s", "controller.type": "rule"}
HIL = ("hil", "site.toml", "--out", "run", "--port", "0", "--no-report")
DYING = """
import subprocess

class Mine:
    def __init__(self):
        with open("made", "a") as made:
            print(subprocess.Popen(["sleep", "600"]).pid, file=made)

    def decide(self, seen):
        return {"battery.mode": 1 // (3 - seen.decision)}
"""


@pytest.fixture
def folder(tmp_path):
    write_toml(tmp_path / "site.toml", document({"house": LOAD, "battery": BATTERY}, SECONDS))
    return tmp_path


def children_of(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    # From Python 3.14, mosaik's progress bars start multiprocessing's tracker, which ends with its parent.
    return [
        int(child)
        for child in children
        if "resource_tracker" not in Path(f"/proc/{child}/cmdline").read_text()
    ]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def steps_done(client):
    return int.from_bytes(client.read_bytes(8, 2), "big")


@pytest.mark.slow
def test_the_townhouse_in_lock_step_equals_the_offline_run(tmp_path):
    (tmp_path / "sim.py").write_text("raise SystemExit('a user file that must not be imported')")
    arguments = ("hil", "townhouse", "--lockstep", "--emulate", "--port", 0, "--out", "run")
    with process(*arguments, cwd=tmp_path) as plant:
        offline = gridbed.run("townhouse")
        out, err = plant.communicate(timeout=TIMEOUT_S)
    assert plant.returncode == 0, err
    assert out.startswith("listening on 127.0.0.1:")
    assert gridbed.compare(offline, tmp_path / "run").identical
    assert (tmp_path / "run" / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
@linux_only
def test_a_signal_leaves_an_interrupted_folder_and_no_child(folder, number):
    with process(*HIL, "--speed", 50, "--emulate", cwd=folder) as plant:
        client = RawModbusClient(listening_port(plant))
        wait_until(lambda: steps_done(client) > 10)
        (child,) = children_of(plant.pid)
        plant.send_signal(number)
        _, err = plant.communicate(timeout=TIMEOUT_S)
    assert plant.returncode == 3
    assert "interrupted by" in err and "Traceback" not in err
    assert not is_alive(child)
    assert json.loads((folder / "run" / "run.json").read_text(encoding="utf-8"))["status"] == "interrupted"
    assert len(gridbed.open_run(folder / "run").timeseries) > 10


@pytest.mark.slow
@linux_only
def test_after_kill_9_every_command_opens_the_folder(folder, cli):
    with process(*HIL, "--speed", 50, "--emulate", cwd=folder) as plant:
        listening_port(plant)
        (child,) = wait_until(lambda: children_of(plant.pid))
        live = wait_until(lambda: len((run := gridbed.open_run(folder / "run")).timeseries) > 20 and run)
        assert live.status == "running"
        assert cli("run", "site.toml", "--out", "run", "--force").status == 2
        plant.kill()
    wait_until(lambda: not is_alive(child))
    run = gridbed.open_run(folder / "run")
    assert run.status == "interrupted"
    assert run.timeseries[: len(live.timeseries)].equals(live.timeseries)
    assert "bit for bit" in cli("replay", "run", "--out", "again", "--no-report").out
    for command in (("export", "run", "run.csv"), ("report", "run"), ("compare", "run", "again")):
        assert cli(*command).status == 0


@pytest.mark.slow
@linux_only
def test_an_emulated_controller_that_dies_ends_the_run(folder):
    """It is made only in its own process, and what it started ends with it."""
    (folder / "mine.py").write_text(DYING, encoding="utf-8")
    with process(*HIL, "--lockstep", "--emulate", "--controller", "mine.py:Mine", cwd=folder) as plant:
        _, err = plant.communicate(timeout=TIMEOUT_S)
    assert plant.returncode == 3
    assert "ZeroDivisionError" in err and "mine.py, line 10" in err and "ended early" in err
    (helper,) = (folder / "made").read_text(encoding="utf-8").split()
    wait_until(lambda: not is_alive(int(helper)))
    assert len(gridbed.open_run(folder / "run").timeseries) == 10


@pytest.mark.slow
def test_control_follows_a_plant_that_starts_now(folder):
    before = time.time()
    short = ("--set", "time.duration=20s")
    with process(*HIL, *short, "--lockstep", "--start", "now", cwd=folder) as plant:
        port = listening_port(plant)
        with process(
            "control", "site.toml", *short, "--connect", f"127.0.0.1:{port}", cwd=folder
        ) as controller:
            assert "after 4 decisions" in controller.communicate(timeout=TIMEOUT_S)[0]
        assert plant.wait(TIMEOUT_S) == 0
    table = gridbed.open_run(folder / "run").timeseries
    assert before - 1 <= table["time"][0].timestamp() <= time.time()
    assert table["battery.power_kw"].tolist() == [1] * 20


@pytest.mark.slow
@linux_only
def test_a_full_disk_ends_the_run_and_keeps_what_was_written(folder):
    """A limit on file size gives the same failed writes as a full disk."""
    limited = (
        "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000)); from gridbed.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-P", "-c", limited, *HIL, "--speed", "500"],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=TIMEOUT_S,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert done.returncode == 3
    assert "cannot be written" in done.stderr and "Traceback" not in done.stderr
    run = gridbed.open_run(folder / "run")
    assert run.status == "interrupted" and len(run.timeseries) > 0


def test_import_names_a_file_that_is_in_its_way(tmp_path):
    (tmp_path / "controllers.py").write_text("")
    done = subprocess.run(
        [sys.executable, "-c", "import gridbed"], cwd=tmp_path, capture_output=True, text=True
    )
    assert f"{tmp_path / 'controllers.py'} is in the way" in done.stderr


def test_help_imports_nothing_heavy():
    probe = "import sys, gridbed.cli; print(sorted({'numpy', 'pandas', 'pydantic', 'pymodbus'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "[]\n"


@pytest.mark.slow
def test_the_demo_replaces_an_earlier_demo_and_nothing_else(cli, tmp_path):
    for _ in range(2):
        done = cli("demo", "--set", "time.duration=2h")
        assert done.status == 0, done.err
    modes = [
        gridbed.open_run(tmp_path / "gridbed-demo" / name).meta["mode"] for name in ("offline", "realtime")
    ]
    assert modes == ["offline", "paced"]
    assert (tmp_path / "gridbed-demo" / "report.html").exists()
    gridbed.run(gridbed.load("townhouse", {"time.duration": "1h"}), out=tmp_path / "mine" / "offline")
    assert "already holds a run" in cli("demo", "--out", "mine").err
