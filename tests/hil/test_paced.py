"""Paced runs. The tests wait for conditions, and assert nothing about the machine's speed."""

import sqlite3
import struct
import time

import numpy as np
import pytest

from hil.modbus.client.connection import CommunicationError, Connection
from hil.modbus.endpoint import TcpEndpoint
from hil.modbus.server import open_server
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.replay import replay
from sim.results.journal import read_writes
from sim.results.reader import open_run
from sim.runner import RunOptions
from tests.lab import ExceptionResponse, control, manually_paced, served, wait_until
from tests.scenarios import BATTERY, LOAD, scenario

SITE = {"house": LOAD, "battery": BATTERY}
SECONDS = {"time.step": "1s", "time.duration": "6h", "controller.interval": "10s"}


def event_kinds(plant):
    return [event.kind for event in plant.events]


def test_wait_holds_the_clock_and_a_write_acts_from_the_next_step(tmp_path):
    with served(scenario(SITE, SECONDS), speed=100, wait=True, out=tmp_path) as plant:
        client = plant.client
        time.sleep(0.1)
        assert (client["clock.state"], client["clock.step"]) == (0, 0)
        client["battery.setpoint_kw"] = 1.0
        wait_until(lambda: client["clock.step"] > 3)
        before = client["clock.step"]
        client["battery.setpoint_kw"] = 2.0
        after = client["clock.step"]
        wait_until(lambda: client["battery.power_kw"] == 2)
    run = open_run(tmp_path)
    power = run.timeseries["battery.power_kw"].to_numpy()
    first = int(np.argmax(power == 2))
    assert before < first <= after + 1
    assert (power[:first] == 1).all()
    assert [write.step for write in read_writes(tmp_path / "journal.sqlite")] == [0, first]
    assert (run.timing["lateness_s"] >= 0).all()


def test_a_write_reads_back_at_once_and_from_then_on(monkeypatch):
    with manually_paced(scenario(SITE), monkeypatch) as plant:
        plant.client["battery.setpoint_kw"] = 2.0
        for power_kw in (0, 0, 2):
            assert (plant.client["battery.setpoint_kw"], plant.client["battery.power_kw"]) == (2, power_kw)
            plant.tick()


def test_a_reader_that_holds_the_journal_costs_no_write(tmp_path):
    with served(scenario(SITE, {"time.duration": "1h"}), out=tmp_path) as plant:
        reader = sqlite3.connect(tmp_path / "journal.sqlite")
        reader.execute("SELECT * FROM signals").fetchone()
        reader.executescript("BEGIN; SELECT * FROM writes")
        for power_kw in (1.0, 2.0, 3.0, 4.0):
            plant.client["battery.setpoint_kw"] = power_kw
            plant.client.advance()
        run = plant.result()
    assert replay(run, RunOptions()).timeseries["battery.setpoint_kw"].tolist() == [1, 2, 3, 4]
    reader.close()


def test_a_read_never_mixes_two_steps(tmp_path):
    (tmp_path / "load.csv").write_text("kW\n" + "65.535\n65.536\n" * 2000, encoding="utf-8")
    load = {
        "type": "load",
        "power_kw": {"file": "load.csv", "start": "2025-01-15", "step": "1s", "decimal": "."},
    }
    registers = [
        {"unit": 2, "signal": signal, "address": address, "type": "uint32", "held_in": "W"}
        for address, signal in ((0, "house.power_kw"), (2, "grid.power_kw"))
    ]
    case = scenario({"house": load}, SECONDS | {"time.duration": "1h", "modbus.map": registers}, tmp_path)
    with served(case, speed=1000) as plant:
        seen = set()
        while plant.client["clock.step"] < 300 or (len(seen) < 2 and plant.client["clock.state"] != 2):
            seen |= {struct.unpack(">II", plant.client.read_bytes(0, 4, unit=2)) for _ in range(20)}
    assert seen == {(65535, 65535), (65536, 65536)}


def test_the_same_write_feeds_the_watchdog_and_reads_do_not(tmp_path):
    devices = {"house": LOAD, "battery": BATTERY | {"fallback": "auto"}}
    with served(scenario(devices, SECONDS | {"modbus.watchdog": "1s"}), speed=50, out=tmp_path) as plant:
        sent_at = []
        while not sent_at or sent_at[-1] - sent_at[0] < 1.5:
            sent_at.append(time.monotonic())
            plant.client["battery.setpoint_kw"] = -2.0
            time.sleep(0.02)
        if np.diff([*sent_at, time.monotonic()]).max() > 0.5:
            pytest.skip("the machine stalled, so the writes were too far apart to feed the watchdog")
        assert "watchdog" not in event_kinds(plant)
        wait_until(lambda: plant.client["battery.mode"] == 1 and plant.client["battery.power_kw"] == 1)
        assert time.monotonic() - sent_at[-1] >= 1
        assert "watchdog" in event_kinds(plant)
    run = open_run(tmp_path)
    assert replay(run, RunOptions()).timeseries.equals(run.timeseries)


def test_in_lock_step_the_watchdog_counts_simulated_time():
    case = scenario(SITE, {"time.step": "1min", "time.duration": "15min", "modbus.watchdog": "5min"})
    with served(case) as plant:
        plant.client["battery.setpoint_kw"] = 1.0
        plant.client.advance()
        assert plant.result().timeseries["battery.power_kw"].tolist() == [1] * 5 + [0] * 10


def test_a_paced_run_with_faults_replays_bit_for_bit(tmp_path):
    class SineController:
        def decide(self, observation):
            return {"battery.setpoint_kw": np.sin(observation.decision) + observation.signals["battery.soc"]}

    faults = [{"type": "jitter", "delay": "4s"}, {"type": "lost_writes", "probability": 0.3}]
    case = scenario(SITE, SECONDS | {"time.duration": "200s", "faults": faults, "modbus.watchdog": "200ms"})
    with served(case, speed=150, wait=True, out=tmp_path / "paced") as plant:
        control(case, plant.server.endpoint, SineController())
        run = plant.result()
    assert run.timeseries["battery.setpoint_kw"].nunique() > 1
    assert run.timing["response_s"].notna().any()
    assert replay(open_run(tmp_path / "paced"), RunOptions(tmp_path / "again")).timeseries.equals(
        run.timeseries
    )
    assert open_run(tmp_path / "again").timeseries.equals(run.timeseries)


def test_a_speed_that_cannot_be_kept_is_reported_and_no_step_is_skipped():
    with served(scenario(SITE, SECONDS), speed=1e9) as plant:
        wait_until(lambda: "too_slow" in event_kinds(plant))
    assert "Lower --speed" in plant.events[event_kinds(plant).index("too_slow")].message
    with served(scenario(SITE, SECONDS | {"time.duration": "20s"}), speed=1e9) as plant:
        assert len(plant.result().timeseries) == 20
        assert "missed_deadline" in event_kinds(plant)


def test_a_controller_that_never_comes_or_goes_away_is_reported():
    with served(scenario(SITE), endpoint=TcpEndpoint(port=0, rtu=True), grace_period_s=0.05) as plant:
        assert "no controller has connected" in wait_until(lambda: plant.messages)[0]
    with served(scenario(SITE), grace_period_s=0.05) as plant:
        plant.client.advance()
        plant.client.socket.close()
        wait_until(lambda: any("clock.ack = 2" in message for message in plant.messages))
    with served(scenario(SITE, SECONDS), speed=100, grace_period_s=0.05) as plant:
        assert plant.client["clock.state"] == 1
        plant.client.socket.close()
        wait_until(lambda: any("the controller has disconnected" in event.message for event in plant.events))


def test_a_timeout_aborts_the_run(tmp_path):
    with (
        served(scenario(SITE), out=tmp_path, timeout_s=0.1) as plant,
        pytest.raises(RunAborted, match="waited 100ms"),
    ):
        plant.result()
    assert open_run(tmp_path).status == "interrupted"


def test_a_port_in_use_is_reported():
    with open_server(TcpEndpoint(port=0)) as server, pytest.raises(InputError, match=r"in use.*--port"):
        open_server(server.endpoint)


def test_control_refuses_another_scenario_and_gives_up_on_a_plant_that_is_gone():
    with served(scenario(SITE)) as plant, pytest.raises(InputError, match="other devices"):
        control(scenario(dict(reversed(SITE.items()))), plant.server.endpoint)
    with pytest.raises(RunAborted, match="cannot connect"):
        control(scenario(SITE), plant.server.endpoint, timeout_s=0.2)


def test_faults_on_the_wire_spare_the_clock():
    faults = [
        {"type": kind, "start": f"{15 * n}min", "duration": "15min"} | keys
        for n, (kind, keys) in enumerate(
            [("exception_reply", {"code": 6}), ("no_reply", {}), ("dropped_connection", {})]
        )
    ]
    with served(scenario(SITE, {"faults": faults})) as plant:
        client = plant.client
        with pytest.raises(ExceptionResponse, match="6"):
            client["battery.setpoint_kw"] = 1.0
        client.advance()
        client.socket.sendall(client.frame(struct.pack(">BHH", 3, 1000, 2)))
        client.advance()  # Its replies would be out of turn if that read had been answered.
        with pytest.raises(ConnectionResetError):
            client["house.power_kw"]
        client = plant.connect()
        client.advance()
        assert (client["house.power_kw"], client["battery.setpoint_kw"]) == (1, 0)


def test_control_gives_up_a_decision_that_the_wire_refuses_and_goes_on():
    faults = [{"type": "exception_reply", "start": "15min", "duration": "15min"}]
    setpoints = {"battery.setpoint_kw": {"daily": {"00:00": 1, "00:15": 2, "00:30": 3}}}
    settings = {
        "faults": faults,
        "time.duration": "45min",
        "controller": {"type": "schedule", "setpoints": setpoints},
    }
    with served(case := scenario(SITE, settings)) as plant:
        events = control(case, plant.server.endpoint)
        assert plant.result().timeseries["battery.power_kw"].tolist() == [1, 1, 3]
    assert ["decision 2 is given up" in message for _, message, _ in events] == [True]


def test_our_client_raises_on_an_exception_and_sends_an_unanswered_write_once():
    with served(scenario(SITE, {"faults": [{"type": "no_reply", "start": "15min"}]})) as plant:
        connection = Connection(plant.server.endpoint, timeout_s=60)
        with pytest.raises(CommunicationError) as error:
            connection.read(1, "holding", 60_000, 1)
        connection.close()
        assert error.value.code == 2
        plant.client.advance()
        with pytest.raises(CommunicationError, match="did not answer"):
            Connection(plant.server.endpoint, timeout_s=0.3).write(1, 1152, [1])
        wait_until(lambda: len(plant.server.status.disconnected) == 2)
        assert plant.server.status.disconnected[-1].writes == 1
