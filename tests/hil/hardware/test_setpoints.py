import signal

import pytest

from hil.hardware.setpoints import requested_power_kw
from hil.modbus.endpoint import TcpEndpoint
from hil.modbus.server import open_server
from hil.operator_inbox import send_request
from hil.options import ServerOptions
from hil.session import serve
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.results.journal import read_writes
from sim.results.reader import open_run
from sim.runner import RunOptions
from tests.hil.hardware.bench import (
    BATTERY_MAP,
    BATTERY_SITE,
    BATTERY_WORDS,
    FAST_TIMING,
    POLLING,
    ROOF,
    WRITES,
    SunSpecImage,
    paced,
    startup_error,
    with_hardware,
)
from tests.lab import (
    RawModbusClient,
    listening_port,
    posix_signals,
    process,
    register_rows,
    wait_until,
    write_toml,
)
from tests.scenarios import BATTERY, LOAD, document, scenario

SETPOINT = 10


def battery_at(device, **keys):
    return {"battery": {"connect": device.connect, "map": BATTERY_MAP} | WRITES | keys}


def test_writes_are_clamped_journalled_and_end_in_the_safe_value(stub_device, tmp_path):
    device = stub_device(BATTERY_WORDS)
    with paced(BATTERY_SITE, battery_at(device, rewrite_every="1h"), out=tmp_path) as plant:
        device.wait_for_write(SETPOINT, 0)
        for requested, written in ((1.5, 1500), (4, 3000), (-1e9, -2000)):
            plant.client["battery.setpoint_kw"] = requested
            device.wait_for_write(SETPOINT, written)
    assert device.written(SETPOINT) == [0, 1500, 3000, -2000, 100]
    assert "battery.setpoint_kw = 4 lies outside -2 to 3; 3 is written" in plant.logged("clamped")[0]
    sent = [
        w.values["battery.setpoint_kw"]
        for w in read_writes(tmp_path / "journal.sqlite")
        if w.action == "sent"
    ]
    assert sent == [0, 1.5, 3, -2, 0.1]
    assert "safe_value" in set(open_run(tmp_path).events["kind"])


def test_a_pause_writes_the_safe_value_or_says_that_it_could_not(stub_device, tmp_path):
    device = stub_device(BATTERY_WORDS)
    hardware = battery_at(device, rewrite_every="1h", timeout="1s")
    with paced(BATTERY_SITE, hardware, out=tmp_path) as plant:
        plant.client["battery.setpoint_kw"] = 1.5
        device.wait_for_write(SETPOINT, 1500)
        send_request(tmp_path, "pause")
        assert device.written(SETPOINT)[-1] == 100
        plant.client["battery.setpoint_kw"] = 2
        device.wait_for_requests(5)
        assert 2000 not in device.written(SETPOINT)
        send_request(tmp_path, "resume")
        device.wait_for_write(SETPOINT, 2000)
        device.stop()
        with pytest.raises(RunAborted, match="paused, but THE SAFE VALUE WAS NOT WRITTEN"):
            send_request(tmp_path, "pause")


def test_limits_alone_send_nothing(stub_device):
    device = stub_device(BATTERY_WORDS)
    with paced(BATTERY_SITE, battery_at(device, allow_writes=False)) as plant:
        plant.client["battery.setpoint_kw"] = 1
        device.wait_for_requests(10)
    assert device.send()["writes"] == []


def test_rounding_never_passes_a_limit_and_a_value_is_repeated(stub_device):
    device = stub_device(BATTERY_WORDS)
    coarse = [*BATTERY_MAP[:2], BATTERY_MAP[2] | {"scale": 100, "sign": -1}]
    with paced(BATTERY_SITE, battery_at(device, map=coarse, max_kw=2.99, rewrite_every="30ms")) as plant:
        plant.client["battery.setpoint_kw"] = 5
        wait_until(lambda: device.written(SETPOINT).count(-29) > 2)
    assert min(device.written(SETPOINT)) == -29


def test_the_safe_value_is_written_at_the_normal_end(stub_device, tmp_path):
    device = stub_device(BATTERY_WORDS)
    with paced(BATTERY_SITE, battery_at(device), {"time.duration": "100ms"}, out=tmp_path) as plant:
        run = plant.result()
    assert (run.status, device.written(SETPOINT)[-1]) == ("complete", 100)
    assert "safe_value" in set(run.events["kind"])


def test_the_safe_value_is_written_after_an_exception(stub_device):
    device = stub_device(BATTERY_WORDS)
    options = RunOptions(progress=lambda step: 1 / (step - 2))
    with open_server(TcpEndpoint(port=0)) as server, pytest.raises(ZeroDivisionError):
        serve(with_hardware(BATTERY_SITE, battery_at(device)), server, ServerOptions(linger_s=0), options)
    assert device.written(SETPOINT)[-1] == 100


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@posix_signals
def test_the_safe_value_is_written_on_a_signal(stub_device, tmp_path, number):
    device = stub_device(BATTERY_WORDS)
    tables = document(
        BATTERY_SITE, FAST_TIMING | {"outside.battery": POLLING | battery_at(device)["battery"]}
    )
    write_toml(tmp_path / "lab.toml", tables)
    with process("hil", "lab.toml", "--out=run", "--port=0", "--no-report", cwd=tmp_path) as plant:
        listening_port(plant)
        device.wait_for_write(SETPOINT, 0)
        plant.send_signal(number)
        _, stderr = plant.communicate()
    assert (plant.returncode, device.written(SETPOINT)[-1]) == (3, 100)
    assert "was left at setpoint_kw = 0.1" in stderr


def test_a_safe_value_that_fails_is_reported_and_the_other_devices_still_get_theirs(stub_device, tmp_path):
    device = stub_device([*BATTERY_WORDS, [2, 0, [900]], [2, 10, [0]]])
    roof_map = [BATTERY_MAP[0] | {"signal": "roof.power_kw"}, BATTERY_MAP[2] | {"signal": "roof.limit_kw"}]
    missing = [*BATTERY_MAP[:2], BATTERY_MAP[2] | {"address": 11}]
    hardware = battery_at(device, map=missing, timeout="1s")
    hardware["roof"] = {"connect": device.connect, "map": roof_map, "unit": 2} | WRITES | {"min_kw": 0}
    with paced(BATTERY_SITE | {"roof": ROOF}, hardware, out=tmp_path) as plant:
        wait_until(lambda: len(device.written(11)) > 2)
        plant.stop.request("enough")
        with pytest.raises(
            RunAborted, match=r"enough\. THE SAFE VALUE WAS NOT WRITTEN to battery.*exception 2"
        ):
            plant.result()
    assert device.written(SETPOINT)[-1] == 100
    assert (
        open_run(tmp_path).meta["events"].items()
        >= {"device_write_failed": 1, "safe_value_failed": 1}.items()
    )


def test_a_failed_safe_value_fails_a_complete_run(stub_device):
    device = stub_device(BATTERY_WORDS)
    with paced(
        BATTERY_SITE, battery_at(device, timeout="200ms"), {"time.duration": "50ms"}, wait=True
    ) as plant:
        device.stop()
        plant.client["battery.setpoint_kw"] = 1
        with pytest.raises(RunAborted, match="SAFE VALUE WAS NOT WRITTEN"):
            plant.result()


def test_a_device_that_never_gave_readings_is_never_written(stub_device):
    device = stub_device([[1, 10, [0]]])
    with pytest.raises(InputError), paced(BATTERY_SITE, battery_at(device, start_timeout="100ms")):
        pass
    assert device.send()["writes"] == []


def test_in_auto_mode_it_covers_the_demand_until_the_meter_goes_stale(stub_device):
    battery = stub_device(BATTERY_WORDS)
    meter = stub_device([[1, 0, [1200]]])
    grid = {
        "connect": meter.connect,
        "map": [BATTERY_MAP[0] | {"signal": "grid.power_kw"}],
        "stale_after": "300ms",
    }
    with paced(BATTERY_SITE, battery_at(battery) | {"grid": grid}, {"devices.battery.fallback": "auto"}):
        battery.wait_for_write(SETPOINT, 1700)
        meter.put(0, 0x8000)
        battery.wait_for_write(SETPOINT, 100)
        meter.put(0, -900)
        battery.wait_for_write(SETPOINT, -400)


@pytest.mark.parametrize(
    ("keys", "changes", "expected"),
    [
        ({}, {}, 1.5),
        ({}, {"a.discharge_limit_kw": -1}, -1),
        ({}, {"a.soc": 0.1}, 0),
        ({}, {"grid.connected": 1, "a.meter_max_kw": 2}, 0.5),
        ({}, {"grid.connected": 1, "a.meter_max_kw": 5, "a.setpoint_kw": -1}, -1),
        ({}, {"grid.connected": 0, "a.meter_max_kw": 5}, 1.5),
        ({}, {"grid.power_kw": 0, "network.unserved_kw": 4}, 2.5),
        ({}, {"a.mode": 0, "a.setpoint_kw": -9}, -5),
        ({}, {"a.mode": 0, "a.setpoint_kw": -1, "a.soc": 0.9}, 0),
        ({"charge_from_grid": False}, {"a.mode": 0, "a.setpoint_kw": -1}, 0),
        ({"discharge_to_grid": False}, {"a.mode": 0, "a.setpoint_kw": 5}, 3),
    ],
)
def test_two_real_batteries_share_the_demand_and_keep_their_model_s_limits(keys, changes, expected):
    plant = scenario({"a": BATTERY | keys, "b": BATTERY}).plant
    signals = dict.fromkeys(plant.signals, 0.0) | {
        "grid.power_kw": 2,
        "a.power_kw": 1,
        "a.soc": 0.5,
        "a.mode": 1,
    }
    signals |= {"a.charge_limit_kw": 5, "a.discharge_limit_kw": 5}
    assert requested_power_kw("a", plant, signals | changes, ["a", "b"]) == expected


def test_a_sunspec_limit_is_a_share_of_the_device_s_own_rating(stub_device):
    controls = {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "WMaxLim_Ena": 0, "WMaxLimPct_RvrtTms": 0}
    image = SunSpecImage({103: {"W": 900, "W_SF": 0}, 120: {"WRtg": 1000, "WRtg_SF": 1}, 123: controls})
    device = stub_device(image.blocks)
    percent = image.at[123, "WMaxLimPct"]
    keys = WRITES | {"connect": device.connect, "min_kw": 0, "revert_after": "1min"}
    with paced({"roof": ROOF}, {"roof": keys}) as plant:
        plant.client["roof.limit_kw"] = 2.5
        device.wait_for_write(percent, 250)
        device.put(image.at[123, "WMaxLimPct_SF"], -2)
    reverts = device.written(image.at[123, "WMaxLimPct_RvrtTms"])
    assert (device.written(percent)[-1], reverts[0], reverts[-1]) == (100, 60, 0)
    assert set(device.written(image.at[123, "WMaxLim_Ena"])) == {1}


def test_writes_that_cannot_work_are_refused_before_the_run(stub_device):
    device = stub_device(SunSpecImage({103: {"W": 900, "W_SF": 0}}).blocks)
    table = WRITES | {"connect": device.connect, "min_kw": 0}
    for speed, message in ((1, "no model 123"), (60, "cannot keep speed 60")):
        assert message in startup_error({"roof": ROOF}, "roof", table, speed=speed)
    assert device.send()["writes"] == []


@pytest.mark.slow
def test_a_second_gridbed_is_driven_as_a_sunspec_battery_and_inverter(tmp_path):
    devices = {"house": LOAD, "roof": ROOF, "battery": BATTERY | {"max_charge_kw": 4, "soc_initial": 0.8}}
    remote_tables = document(devices, FAST_TIMING | {"modbus.sunspec": True})
    write_toml(tmp_path / "far.toml", remote_tables)
    with process("hil", "far.toml", "--out=far", "--port=0", "--no-report", cwd=tmp_path) as remote:
        port = listening_port(remote)
        line = WRITES | {"connect": f"127.0.0.1:{port}"}
        hardware = {"roof": line | {"unit": 3, "min_kw": 0}, "battery": line | {"unit": 4}}
        with paced(BATTERY_SITE | {"roof": ROOF}, hardware) as plant:
            for signal_name, value in (
                ("battery.setpoint_kw", -1.2),
                ("battery.setpoint_kw", 2),
                ("roof.limit_kw", 1.5),
            ):
                plant.client[signal_name] = value
                plant.wait_for(signal_name.partition(".")[0] + ".power_kw", value)
            assert plant.client["battery.soc"] == pytest.approx(0.8, abs=0.01)
        client = RawModbusClient(port, register_rows(scenario(devices)))
        wait_until(lambda: client["battery.power_kw"] == pytest.approx(0.1))
        client.socket.close()
