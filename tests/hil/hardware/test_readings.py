import math
import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.hardware.readings import EnergyCounter, EnergyMeter, ReadingBuffer
from hil.modbus.client.connection import CommunicationError, Connection
from hil.modbus.endpoint import parse_endpoint
from sim.replay import replay
from sim.results.reader import open_run
from sim.runner import RunOptions, run_offline
from sim.scenario.hardware import HardwareParams
from tests.hil.hardware.bench import (
    BATTERY_MAP,
    BATTERY_SITE,
    BATTERY_WORDS,
    ROOF,
    SunSpecImage,
    paced,
    startup_error,
    with_hardware,
)
from tests.lab import served, wait_until
from tests.scenarios import LOAD

HOUSE_MAP = [{"signal": "house.power_kw", "address": 0, "type": "uint32", "held_in": "W"}]


def wait_for_steps(plant, count):
    target = plant.client["clock.step"] + count
    wait_until(lambda: plant.client["clock.step"] >= target)


def test_readings_replace_the_model_and_replay_twice_without_the_device(stub_device, tmp_path):
    device = stub_device(BATTERY_WORDS)
    with paced(
        BATTERY_SITE, {"battery": {"connect": device.connect, "map": BATTERY_MAP}}, out=tmp_path / "a"
    ) as plant:
        assert plant.client["battery.soc"] == pytest.approx(0.7)
        plant.client["battery.setpoint_kw"] = 2
        plant.wait_for("grid.power_kw", 0.5)
        device.put(0, -1500, 71)
        plant.wait_for("grid.power_kw", 2.5)
        plant.wait_for("battery.soc", 0.71)
    assert device.send()["writes"] == []
    device.stop()
    run = open_run(tmp_path / "a")
    assert run.kpis["balance_error_kwh"] < 1e-12
    assert run.meta["scenario"]["devices"]["battery"]["soc_initial"] == pytest.approx(0.7)
    assert not run.meta["inputs"]["warnings"]
    replay(run, RunOptions(tmp_path / "b"))
    again = replay(open_run(tmp_path / "b"), RunOptions())
    assert again.timeseries.equals(run.timeseries)


def test_a_measured_meter_s_difference_is_the_balance_error(stub_device, tmp_path):
    device = stub_device(SunSpecImage({1: {"Mn": "Acme"}, 203: {"W": -150, "W_SF": 1}}).blocks)
    hardware = {"grid": {"connect": device.connect, "sign": -1}}
    with paced({"house": LOAD}, hardware, {"time.duration": "200ms"}, out=tmp_path) as plant:
        run = plant.result()
    assert run.timeseries["grid.power_kw"].tolist() == [1.5] * 4
    assert run.kpis["balance_error_kwh"] == pytest.approx(0.5 * 0.2 / 3600)
    assert "W of model 203 on Acme" in plant.logged("device")[0]
    assert replay(replay(run, RunOptions()), RunOptions()).timeseries.equals(run.timeseries)


def module(label, watts):
    return {"IDStr": label, "DCW": watts}


HYBRID = {
    113: {"W": 9999.0},
    124: {"ChaState": 425, "ChaState_SF": -1},
    160: {
        "DCW_SF": 0,
        "N": 4,
        "module": [
            module("MPPT 1", 2000),
            module("MPPT 2", 500),
            module("StCha 3", 700),
            module("StDisCha 4", 0),
        ],
    },
}


@pytest.mark.parametrize(
    ("models", "base", "expected"),
    [
        ({1: {}, 101: {"W": 25000, "W_SF": -1}}, 0, {"roof.power_kw": 2.5, "roof.available_kw": 2.5}),
        ({113: {"W": 2500.0}}, 50000, {"roof.power_kw": 2.5}),
        ({701: {"W": 25, "W_SF": 2}}, 40000, {"roof.power_kw": 2.5}),
        ({213: {"W": 1234.0}}, 40000, {"house.power_kw": 1.234}),
        (
            {802: {"W": 800, "W_SF": 0, "SoC": 33, "SoC_SF": 0, "V": 481, "V_SF": -1}},
            40000,
            {"battery.power_kw": 0.8, "battery.soc": 0.33, "battery.voltage_v": 48.1},
        ),
        (HYBRID, 40000, {"roof.power_kw": 2.5, "battery.power_kw": -0.7, "battery.soc": 0.425}),
    ],
)
def test_sunspec_devices_are_discovered(stub_device, models, base, expected):
    device = stub_device(SunSpecImage(models, base).blocks)
    hardware = {signal.partition(".")[0]: {"connect": device.connect} for signal in expected}
    with paced(BATTERY_SITE | {"roof": ROOF}, hardware, {"time.duration": "50ms"}) as plant:
        row = plant.result().timeseries.iloc[0]
    assert {signal: row[signal] for signal in expected} == pytest.approx(expected)
    assert device.send()["connections"] == 1


def test_a_scale_factor_that_changes_at_every_request_makes_no_jump(stub_device, tmp_path):
    image = SunSpecImage({103: {"W": 2500, "W_SF": 0}})
    device = stub_device(image.blocks)
    at = image.at[103, "W"]
    device.send(rotation=[[1, at, [25000, -1]], [1, at, [250, 1]], [1, at, [2500, 0]]])
    with paced({"roof": ROOF}, {"roof": {"connect": device.connect}}, out=tmp_path) as plant:
        device.wait_for_requests(7)
        wait_for_steps(plant, 2)
    assert set(open_run(tmp_path).timeseries["roof.power_kw"].round(9)) == {2.5}


def test_0xffffffff_is_a_missing_value(stub_device, tmp_path):
    device = stub_device([[1, 0, [0, 2000]]])
    hardware = {"house": {"connect": device.connect, "map": HOUSE_MAP, "stale_after": "200ms"}}
    with paced({"house": LOAD}, hardware, out=tmp_path) as plant:
        device.put(0, 0xFFFF, 0xFFFF)
        wait_until(lambda: any("no value for power_kw" in message for message in plant.logged("stale")))
        plant.wait_for("house.stale", 1)
        device.put(0, 0, 2000)
        plant.wait_for("house.stale", 0)
    assert set(open_run(tmp_path).timeseries["house.power_kw"]) == {2}


def test_a_counter_that_reads_5000_0_5001_gives_one_unit(stub_device, tmp_path):
    device = stub_device([[1, 0, [0, 5000]]])
    counter = [HOUSE_MAP[0] | {"signal": "house.energy_kwh", "held_in": "Wh"}]
    with paced(
        {"house": LOAD}, {"house": {"connect": device.connect, "map": counter}}, out=tmp_path
    ) as plant:
        wait_for_steps(plant, 1)
        for reading in (0, 5001):
            device.put(0, 0, reading)
            device.wait_for_requests(2)
        wait_for_steps(plant, 3)
    assert open_run(tmp_path).kpis["import_kwh"] == pytest.approx(0.001)
    assert "0.001 kWh on the device; its power readings add up to 0.001 kWh" in plant.logged("device")[-1]


@pytest.mark.parametrize(
    ("readings", "counted"),
    [
        ([5000, math.nan, 0, 5001], 1),
        ([5000, 17, 17, 5001], 1),
        ([0, 5000, 5001], 1),
        ([5000, 5002, 3, 4, 6], 5),
        ([2**32 - 3, 2**32 - 2, 1, 2], 2),
    ],
)
def test_a_counter_s_dropouts_and_restarts_count_no_energy(readings, counted):
    counter = EnergyCounter()
    for reading in readings:
        counter.update(reading)
    assert counter.counted_kwh == counted


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 50)), max_size=30), st.integers(1, 8))
def test_the_powers_add_up_to_the_counted_energy(rises, steps_per_poll):
    meter = EnergyMeter(1)
    forward = reverse = 100
    reported_kwh = 0.0
    for up, down in [(0, 0), *rises]:
        forward += up
        reverse += down
        meter.update({"energy_kwh": forward, "reverse_energy_kwh": reverse})
        reported_kwh += sum(
            0.1 * meter.next_power_kw(0.1, 0.1 * steps_per_poll) for _ in range(steps_per_poll)
        )
    assert reported_kwh == pytest.approx(forward - reverse, abs=1e-9)


@pytest.mark.parametrize("where", ["0", "rtu:0", "pty"])
def test_the_read_after_a_late_reply_gets_its_own_answer(stub_device, where):
    device = stub_device([[1, 0, [111, 222]]], where)
    connection = Connection(parse_endpoint(device.connect, rtu=where != "0", baud=115200), timeout_s=0.15)
    device.send(hold_replies=True)
    with pytest.raises(CommunicationError, match="did not answer"):
        connection.read(1, "holding", 0, 1)
    device.send(hold_replies=False)
    wait_until(lambda: device.send()["replies"])

    def next_answer():
        with suppress(CommunicationError):
            return connection.read(1, "holding", 1, 1)

    assert wait_until(next_answer) == [222]
    connection.close()


@pytest.mark.parametrize(
    "reply",
    ["", "03", "0304", "030100", "0304000100", "04020001", "83", "1000", "2b0e", "1400", "18", "07", "8402"],
)
def test_a_malformed_reply_is_a_communication_error(stub_device, reply):
    device = stub_device([[1, 0, [111]]])
    connection = Connection(parse_endpoint(device.connect), timeout_s=0.05)
    device.send(garbage=[reply])
    with pytest.raises(CommunicationError):
        connection.read(1, "holding", 0, 1)
    connection.close()


def test_a_restart_is_marked_and_the_link_comes_back_with_other_models(stub_device, tmp_path):
    device = stub_device(SunSpecImage({103: {"W": 2500, "W_SF": 0}}).blocks)
    hardware = {"roof": {"connect": device.connect, "stale_after": "200ms", "timeout": "1s"}}
    with paced({"roof": ROOF}, hardware, out=tmp_path) as plant:
        device.stop()
        plant.wait_for("roof.stale", 1)
        assert plant.client["roof.power_kw"] == 2.5
        stub_device(SunSpecImage({1: {}, 113: {"W": 1000.0}}).blocks, device.connect.rpartition(":")[2])
        plant.wait_for("roof.power_kw", 1)
        plant.wait_for("roof.stale", 0)
    assert plant.logged("stale") and plant.logged("fresh")
    assert "has changed: power_kw from W of model 113" in plant.logged("device")[-1]
    run = open_run(tmp_path)
    assert replay(run, RunOptions()).timeseries.equals(run.timeseries)


def test_a_value_that_comes_late_after_a_restart_is_found(stub_device):
    image = SunSpecImage({802: {"W": 800, "W_SF": 0, "SoC": 33, "SoC_SF": 0}})
    device = stub_device(image.blocks)
    soc = image.at[802, "SoC"]
    with paced(BATTERY_SITE, {"battery": {"connect": device.connect}}) as plant:
        device.send(garbage=["8304"], put=[[1, soc, [0xFFFF]], [1, image.at[802, "W"], [100]]])
        plant.wait_for("battery.power_kw", 0.1)
        device.put(soc, 40)
        plant.wait_for("battery.soc", 0.4)


def test_a_long_step_gets_the_mean_of_its_polls():
    samples = ReadingBuffer(HardwareParams(connect="127.0.0.1:1"))
    for power_kw, soc in ((1, 0.1), (math.inf, 0.2), (2, 0.3), (6, 0.4)):
        samples.add({"power_kw": power_kw, "soc": soc})
    assert samples.next_step(1) == {"power_kw": 3, "soc": 0.4, "stale": 0}
    samples.add({"power_kw": 5, "soc": 0.5})
    assert samples.next_step(1)["power_kw"] == samples.next_step(1)["power_kw"] == 5


def test_steps_go_on_while_one_request_hangs(stub_device):
    device = stub_device([[1, 0, [0, 2000]]])
    with paced({"house": LOAD}, {"house": {"connect": device.connect, "map": HOUSE_MAP}}) as plant:
        device.send(hold_replies=True)
        wait_until(lambda: (state := device.send())["requests"] > state["replies"])
        wait_for_steps(plant, 5)
        state = device.send()
        device.send(hold_replies=False)
    assert state["requests"] == state["replies"] + 1


def test_devices_share_a_serial_port_and_outlive_its_loss(stub_device, tmp_path):
    inverter = SunSpecImage({103: {"W": 500, "W_SF": 0}}, unit=9).blocks
    device = stub_device([[7, 0, [0, 2000]], *inverter], "pty")
    (port := tmp_path / "adapter").symlink_to(device.connect)
    line = {"connect": str(port), "baud": 115200, "stale_after": "300ms", "timeout": "1s"}
    hardware = {"house": line | {"map": HOUSE_MAP, "unit": 7}, "roof": line | {"unit": 9}}
    with paced({"house": LOAD, "roof": ROOF}, hardware) as plant:
        plant.wait_for("grid.power_kw", 1.5)
        port.unlink()
        device.stop()
        plant.wait_for("house.stale", 1)
        port.symlink_to(stub_device([[7, 0, [0, 3000]], *inverter], "pty").connect)
        plant.wait_for("grid.power_kw", 2.5)


@pytest.mark.parametrize(
    ("blocks", "keys", "message"),
    [
        ([], {"timeout": "20ms"}, "no readings within .*: 127.0.0.1:.* did not answer"),
        ([[1, 0, [0, 0]]], {}, "no SunSpec marker at 40000, 0, 50000"),
        (SunSpecImage({1: {}, 203: {}}).blocks, {}, r"no power for a battery \(its models: 1, 203\)"),
        ([[1, 0, [0, 700]]], {"map": BATTERY_MAP}, "soc = 7, which is impossible.*word_order$"),
        ([[1, 5, [0]]], {"map": BATTERY_MAP}, r"2 holding registers.*2 \(no such address\). Check the map"),
    ],
)
def test_a_device_that_gives_no_readings_is_a_clear_error(stub_device, tmp_path, blocks, keys, message):
    table = {"connect": stub_device(blocks).connect} | keys
    assert re.search(message, startup_error(BATTERY_SITE, "battery", table, out=tmp_path / "run"))
    assert not (tmp_path / "run").exists()


def test_offline_and_lock_step_runs_simulate_it_and_say_so(stub_device):
    device = stub_device([[1, 0, [0, 2000]]])
    hardware = {"house": {"connect": device.connect, "map": HOUSE_MAP}}
    case = with_hardware({"house": LOAD}, hardware, {"time.duration": "1s"})
    with served(case) as plant:
        plant.client.advance()
        runs = [plant.result(), run_offline(case)]
    for run in runs:
        assert (set(run.timeseries["house.power_kw"]), set(run.timeseries["house.stale"])) == ({1}, {0})
        assert "outside.house: is simulated" in run.meta["inputs"]["warnings"][0]
    assert device.send()["connections"] == 0
