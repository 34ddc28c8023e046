import json
import socket

import pytest

from tests.hil.hardware.bench import BATTERY_MAP, paced
from tests.hil.hardware.inverters import HYBRID, SITE, limits
from tests.hil.hardware.mock_inverter import MockInverter
from tests.lab import wait_until, write_toml
from tests.scenarios import document


def write_lab(folder, **tables):
    write_toml(folder / "lab.toml", document(SITE, {"outside": tables}))


def test_an_address_is_shown_in_each_role(cli, known_device):
    device = known_device("sma_three_phase", unit=126)
    done = cli("probe", device.connect, "--unit", 126)
    text = " ".join(done.out.split())
    assert done.status == 0
    assert f"{device.connect}: SMA" in text
    assert f"power_kw 14.47 W of model 103, at {device.address(103, 'W')}" in text
    assert f"WMaxLimPct 126 {device.address(123, 'WMaxLimPct')} uint16 - with each command" in text
    assert f"WMaxLim_Ena 126 {device.address(123, 'WMaxLim_Ena')} uint16 1 if it differs" in text
    assert "As a battery Not usable" in text
    assert device.functions == {3}


def test_it_lists_exactly_the_registers_that_a_run_writes(cli, inverter, tmp_path):
    device = inverter(HYBRID)
    line = {"connect": device.connect, "revert_after": "1min"}
    tables = {"battery": line | limits(-2, 1, 0.5), "roof": line | limits(0, 3, 1.5)}
    write_lab(tmp_path, **tables)
    reports = json.loads(cli("probe", "lab.toml", "--json").out)
    assert device.functions == {3}
    assert [report["readings"][0]["value"] for report in reports] == pytest.approx([-0.7, 2.5])
    writes = {write["address"]: write for report in reports for write in report["writes"]}
    assert writes[device.address(124, "OutWRte")]["values"] == {
        "min_kw": -4000,
        "max_kw": 2000,
        "safe_kw": 1000,
    }

    with paced(SITE, tables) as plant:
        plant.client["battery.setpoint_kw"] = -9
        wait_until(lambda: device.window_kw("common") == [-2, -2] and device.limit_kw())
    assert set(device.writes) == set(writes)
    for address, write in writes.items():
        if "safe_kw" in write["values"]:
            assert device.registers[address] == write["values"]["safe_kw"] % 65536


def test_a_read_only_map_shows_what_allow_writes_would_write(cli, tmp_path):
    with MockInverter({0: 500, 1: 70, 10: 0}) as device:
        write_lab(tmp_path, battery={"connect": device.connect, "map": BATTERY_MAP, "sign": -1})
        text = " ".join(cli("probe", "lab.toml").out.split())
    assert "power_kw -0.5 int16 at holding register 0 of unit 1" in text
    assert "Only with allow_writes" in text
    assert "battery.setpoint_kw 1 10 int16" in text
    assert device.functions == {3}


def test_a_device_that_a_run_would_refuse_fails_the_probe(cli, known_device, tmp_path):
    device = known_device("solaredge_base0")
    write_lab(tmp_path, roof={"connect": device.connect})
    done = cli("probe", "lab.toml")
    assert (done.status, "cannot be written: unit 1 has no model 123 or 704" in done.out) == (0, True)
    write_lab(tmp_path, roof={"connect": device.connect} | limits(0, 1))
    done = cli("probe", "lab.toml")
    assert (done.status, "outside.roof: unit 1 has no model 123 or 704" in done.err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["DEVICE", "--unit", 9, "--set", "timeout=20ms"], "Check the wiring, the address and --unit"),
        (["DEVICE", "--set", "buad=9600"], "baud"),
        (["DEVICE", "--set", "max_kw=1"], "add min_kw, safe_kw"),
        (["127.0.0.1"], "needs its port"),
        (["lab.toml"], "has no real device"),
    ],
)
def test_a_mistake_is_named(cli, inverter, tmp_path, arguments, message):
    write_lab(tmp_path)
    address = inverter(HYBRID).connect
    done = cli("probe", *(address if argument == "DEVICE" else argument for argument in arguments))
    assert (done.status, message in done.err) == (2, True)


def test_a_closed_port_is_not_blamed_on_the_unit(cli):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done = cli("probe", f"127.0.0.1:{closed.getsockname()[1]}")
    assert done.status == 2
    assert "Modbus TCP is enabled" in done.err
    assert "--unit" not in done.err
