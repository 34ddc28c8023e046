"""A run whose clock is held for its controller still starts at the present."""

import struct
import time
from contextlib import closing
from datetime import UTC, datetime
from sqlite3 import connect

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

import gridbed
from tests.hil.modbus.sunspec.ems import read_points, write_points
from tests.lab import TIMEOUT_S, listening_port, process, served, wait_until, write_toml
from tests.scenarios import BATTERY, document, scenario

HOUSE = {"type": "load", "power_kw": {"elapsed": {"0s": 1, "2s": 3}}}
DEVICES = {"house": HOUSE, "battery": BATTERY | {"fallback": "idle"}}
SHORT = {"time.duration": "4s", "time.step": "1s", "controller.interval": "1s"}


def load_at(unix_s, **settings):
    start = datetime.fromtimestamp(unix_s, UTC).isoformat()
    return scenario(DEVICES, SHORT | {"time.start": start} | settings)


def test_the_run_starts_at_the_first_write_and_keeps_that_write(tmp_path, cli):
    def load_with_sunspec(unix_s):
        return load_at(unix_s, **{"modbus.sunspec": True})

    held_for_an_hour = load_with_sunspec(int(time.time()) - 3600)
    options = {"wait": True, "starts_now": True, "load_at": load_with_sunspec}
    with served(held_for_an_hour, speed=10, out=tmp_path / "run", **options) as plant:
        wait_until(lambda: plant.client["clock.unix_s"] > time.time() - 5)
        assert plant.client["clock.state"] == 0
        assert cli("operate", "run", "set", "grid.import_price=0.75").status == 0
        battery = SunSpecModbusClientDeviceTCP(3, "127.0.0.1", plant.port, timeout=TIMEOUT_S)
        battery.scan()
        written_at = time.time()
        write_points(battery, 124, WChaMax=2000)
        run = plant.result()
        assert read_points(battery, 124, "WChaMax") == 2000
        start_unix_s = plant.client["clock.start_unix_s"]
        battery.disconnect()

    assert written_at - 1 <= start_unix_s <= time.time() + 1
    stored = gridbed.open_run(tmp_path / "run")
    assert stored.timeseries.equals(run.timeseries)
    assert stored.timeseries["time"][0].timestamp() == start_unix_s
    assert stored.timeseries["battery.power_kw"].tolist() == [1, 1, 3, 3]
    assert stored.timeseries["grid.import_price"].tolist() == [0.75] * 4
    assert stored.events["time"].min().timestamp() == start_unix_s
    with closing(connect(tmp_path / "run" / "journal.sqlite")) as journal:
        for table in ("events", "writes"):
            assert journal.execute(f"SELECT min(time_ns) FROM {table}").fetchone() == (start_unix_s * 10**9,)
    assert cli("replay", "run", "--out", "replayed", "--no-report").status == 0


@pytest.mark.slow
def test_an_emulated_controller_does_not_leave_the_clock_behind(tmp_path):
    write_toml(tmp_path / "site.toml", document(DEVICES, SHORT | {"controller.type": "rule"}))
    (tmp_path / "ems.py").write_text(
        "import time\n"
        "class Ems:\n"
        "    def __init__(self):\n"
        "        time.sleep(3)\n"
        "    def decide(self, observation):\n"
        "        return {'battery.setpoint_kw': 2}\n"
    )
    arguments = "hil site.toml --out run --port 0 --start now --emulate --controller ems.py:Ems --no-report"
    with process(*arguments.split(), cwd=tmp_path) as plant:
        listening_port(plant)
        assert plant.wait(TIMEOUT_S) == 0, plant.stderr.read()
    table = gridbed.open_run(tmp_path / "run").timeseries
    with closing(connect(tmp_path / "run" / "journal.sqlite")) as journal:
        (first_write_unix_s,) = journal.execute("SELECT min(received_unix_s) FROM writes").fetchone()
    assert table["time"][0].timestamp() >= first_write_unix_s - 1
    assert table["battery.power_kw"].tolist() == [2] * 4


def test_the_served_forecasts_move_with_the_start():
    def load_with_forecasts(unix_s):
        price = 0.25 if unix_s < time.time() - 600 else 0.5
        return load_at(
            unix_s, **{"modbus.forecasts": True, "controller.horizon": "2s", "grid.import_price": price}
        )

    held = load_with_forecasts(int(time.time()) - 3600)
    (array,) = [array for array in held.forecast_registers() if array.name == "grid.import_price"]
    with served(held, speed=50, wait=True, load_at=load_with_forecasts) as plant:
        assert plant.client.read_bytes(array.address, 2, array.unit_id) == struct.pack(">f", 0.25)
        plant.client["battery.setpoint_kw"] = 1
        plant.result()
        assert plant.client.read_bytes(array.address, 2, array.unit_id) == struct.pack(">f", 0.5)
