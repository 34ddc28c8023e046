"""`gridbed hil --resume`: an interrupted run goes on from its journal as if nothing had happened."""

import random
import sqlite3
import time
from contextlib import closing

import pandas as pd
import pytest

from hil.operator_inbox import send_request
from sim.errors import InputError
from sim.replay import replay
from sim.results.journal import read_writes
from sim.results.reader import open_run
from sim.resume import open_interrupted
from sim.runner import RunOptions, run_offline
from tests.lab import (
    TIMEOUT_S,
    RawModbusClient,
    control,
    listening_port,
    process,
    register_rows,
    served,
    wait_until,
    write_toml,
)
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, document, scenario

SITE = {
    "house": LOAD,
    "battery": BATTERY,
    "building": BUILDING | {"thermostat": "pi"},
    "heater": HEATER | {"fallback": "auto"},
}
FAULTS = [
    {"type": "delay", "delay": "7min", "start": "20min", "duration": "1h"},
    {"type": "sensor_noise", "signal": "building.air_temp_c", "std": 0.2},
]
SHORT = {"time.step": "1min", "time.duration": "2h", "faults": FAULTS}


def assert_replays(run):
    replayed = replay(run, RunOptions())
    pd.testing.assert_frame_equal(replayed.timeseries, run.timeseries, check_exact=True)
    assert replayed.kpis == run.kpis


def interrupt_in_lock_step(case, out):
    """Run three decisions of a lock-step run as the schedule would, and stop it after the fourth one's write."""
    with served(case, out=out) as plant:
        for _ in range(3):
            plant.client["battery.setpoint_kw"] = 1
            plant.client.advance()
        plant.client["battery.setpoint_kw"] = 1


def test_a_resumed_lock_step_run_equals_the_offline_run(tmp_path):
    schedule = {"controller.type": "schedule", "controller.setpoints": {"battery.setpoint_kw": 1}}
    case = scenario(SITE, SHORT | schedule)
    interrupt_in_lock_step(case, tmp_path)
    with served(open_interrupted(tmp_path)[1], out=tmp_path, resume=True) as plant:
        assert plant.client["clock.decision"] == 4
        control(case, plant.server.endpoint)
        plant.result()

    run, offline = open_run(tmp_path), run_offline(case)
    pd.testing.assert_frame_equal(run.timeseries, offline.timeseries, check_exact=True)
    assert (run.status, run.kpis, run.meta["resumed_at_steps"]) == ("complete", offline.kpis, [45])
    assert run.meta["events"] == {"fault": offline.meta["events"]["fault"], "interrupted": 1, "resumed": 1}
    assert_replays(run)


def test_devices_fall_back_if_the_controller_does_not_return(tmp_path):
    case = scenario(SITE, {"time.step": "1s", "modbus.watchdog": "1s"})
    with served(case, speed=20, out=tmp_path) as plant:
        send_request(tmp_path, "pause")
        plant.client["battery.setpoint_kw"] = 2
    with served(case, speed=20, out=tmp_path, resume=True) as plant:
        wait_until(lambda: any(event.kind == "watchdog" for event in plant.events))
        wait_until(lambda: plant.client["battery.power_kw"] == 0)
    run = open_run(tmp_path)
    assert run.timeseries["battery.power_kw"][run.meta["resumed_at_steps"][0]] == 2
    assert_replays(run)


def test_a_journal_that_does_not_give_the_record_is_refused_and_nothing_is_lost(tmp_path):
    case = scenario(SITE, SHORT)
    interrupt_in_lock_step(case, tmp_path)
    before = open_run(tmp_path)
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as journal, journal:
        journal.execute("UPDATE writes SET value = 2 WHERE action = 'write' AND step = 15")
    with pytest.raises(InputError, match="at step 15 than"), served(case, out=tmp_path, resume=True):
        pass
    after = open_run(tmp_path)
    pd.testing.assert_frame_equal(after.timeseries, before.timeseries, check_exact=True)
    assert after.meta["events"] == before.meta["events"] | {"interrupted": 2, "resumed": 1}


def test_only_the_same_scenario_can_resume_an_unfinished_run(cli, tmp_path):
    write_toml(tmp_path / "site.toml", document(SITE, SHORT))
    interrupt_in_lock_step(scenario(SITE, SHORT), tmp_path / "run")
    cli("run", "site.toml", "--out=complete", "--no-report")
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    for arguments, complaint in [
        (["--out=run", "--set=devices.house.power_kw=2"], "devices.house.power_kw is 2.0 here, but was 1.0"),
        (["--out=run", "--speed=5"], "leave out --speed"),
        (["--out=run", "--force"], "keep one"),
        (["--out=complete"], "nothing to resume"),
        (["--out=absent"], "not a run folder"),
    ]:
        refused = cli("hil", "site.toml", "--resume", "--port=0", *arguments)
        assert refused.status == 2 and complaint in refused.err
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before


@pytest.mark.slow
def test_a_run_survives_being_killed_at_random_moments(tmp_path):
    rng = random.Random(16)
    settings = SHORT | {"time.duration": "12h", "modbus.watchdog": "150ms"}
    write_toml(tmp_path / "site.toml", document(SITE, settings))
    rows = register_rows(scenario(SITE, settings))
    out = tmp_path / "run"
    hil = ("hil", "site.toml", "--out=run", "--port=0", "--no-report")
    actions = [
        ("set", "house.power_kw=3"),
        ("fault", "type=actuator_lag device=battery time_constant=5min"),
        ("release", "house.power_kw"),
    ]
    survivors = []
    for life, action in enumerate(actions):
        with process(*hil, "--speed=1200", *["--resume"][:life], cwd=tmp_path) as plant:
            client = RawModbusClient(listening_port(plant), rows)
            send_request(out, *action)
            killed_at = time.monotonic() + rng.uniform(0, 1)
            while time.monotonic() < killed_at:
                client["battery.setpoint_kw"] = rng.uniform(-3, 3)
                time.sleep(rng.uniform(0, 0.2))
            plant.kill()
            client.socket.close()
        survivors.append((open_run(out), read_writes(out / "journal.sqlite")))
        assert survivors[-1][0].status == "interrupted"

    with process(*hil, "--speed=100000", "--resume", cwd=tmp_path) as plant:
        assert plant.wait(TIMEOUT_S) == 0, plant.stderr.read()
    run = open_run(out)
    assert (run.status, len(run.timeseries)) == ("complete", 720)
    assert run.meta["resumed_at_steps"] == [len(survivor.timeseries) for survivor, _ in survivors]
    assert [action["action"] for action in run.meta["operator_actions"]] == ["set", "fault", "release"]
    assert run.timeseries["house.power_kw"].unique().tolist() in ([1, 3], [3, 1])
    assert not run.events[run.events["kind"].isin(["fault", "watchdog"])].duplicated().any()
    values = [entry.values for entry in read_writes(out / "journal.sqlite")]
    for survivor, writes in survivors:
        assert run.timeseries[: len(survivor.timeseries)].equals(survivor.timeseries)
        assert values[: len(writes)] == [entry.values for entry in writes]
    assert_replays(run)
