"""Forecasts over Modbus, read by foreign clients and compared with what a Python controller sees."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient

from hil.modbus.forecast_unit import list_forecast_registers
from sim.errors import InputError
from sim.runner import run_offline
from tests.lab import ExceptionResponse, manually_paced, served
from tests.scenarios import LOAD, scenario, townhouse

SETTINGS = {
    "modbus.forecasts": True,
    "time.duration": "45min",
    "time.step": "5min",
    "grid.import_limit_kw": {"daily": {"00:00": 17, "17:00": 4.2, "19:00": 17}},
}


def python_forecasts(case):
    seen = []

    class Spy:
        def decide(self, observation):
            seen.append(observation.forecast.astype(np.float32))

    run_offline(case, Spy())
    return seen


def read_array(client, row):
    words = []
    end = row["address"] + 2 * row["count"]
    for address in range(row["address"], end, 125):
        count = min(125, end - address)
        words += client.read_input_registers(address, count=count, device_id=row["unit_id"]).registers
    return client.convert_from_registers(words, client.DATATYPE.FLOAT32)


@pytest.mark.parametrize("forecast", ["persistence", "noisy"])
def test_a_client_sees_what_a_python_controller_sees(forecast):
    case = townhouse(SETTINGS | {"controller.forecast": forecast})
    rows = list_forecast_registers(case)
    with served(case) as plant, ModbusTcpClient("127.0.0.1", port=plant.port) as client:
        for expected in python_forecasts(case):
            assert {row["name"]: read_array(client, row) for row in rows} == expected.to_dict("list")
            plant.client.advance()
        with pytest.raises(ExceptionResponse, match="2"):
            plant.client.write_words(0, [0, 0], rows[0]["unit_id"])
        with pytest.raises(ExceptionResponse, match="2"):
            plant.client.read_words(rows[-1]["address"] + 2 * rows[-1]["count"], 1, rows[0]["unit_id"])
    assert {"grid.import_price", "grid.import_limit_kw", "house.power_kw"} <= set(expected.columns)


def test_a_paced_plant_moves_the_forecast_on_at_each_decision(monkeypatch):
    prices = {"daily": {"00:00": 0.25, "00:15": 0.5, "00:30": 0.75}}
    case = scenario({"house": LOAD}, SETTINGS | {"grid.import_price": prices, "controller.interval": "15min"})
    row = next(row for row in list_forecast_registers(case) if row["name"] == "grid.import_price")
    firsts = []
    with manually_paced(case, monkeypatch) as plant:
        for _ in range(4):
            firsts.append(
                np.frombuffer(plant.client.read_bytes(row["address"], 4, row["unit_id"]), ">f4").tolist()
            )
            plant.tick()
    assert firsts == [[0.25, 0.5]] * 3 + [[0.5, 0.75]]


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")
def test_mbpoll_reads_the_limits_forecast():
    case = scenario({"house": LOAD}, SETTINGS | {"controller.interval": "15min"})
    row = next(row for row in list_forecast_registers(case) if row["name"] == "grid.import_limit_kw")
    address = row["address"] + 2 * (17 * 4 - 1)
    with served(case) as plant:
        command = f"mbpoll -1 -0 -B -t 4:float -c 2 -o 10 -a {row['unit_id']} -r {address} -p {plant.port} 127.0.0.1"
        printed = subprocess.run(command.split(), capture_output=True, text=True, check=True).stdout
    assert [float(line.split()[-1]) for line in printed.splitlines() if line.startswith("[")] == [17, 4.2]


def test_registers_lists_them_on_a_free_unit(cli):
    rows = json.loads(cli("registers", "townhouse", "--forecasts", "--json", "--map=sdm630:unit=246").out)
    assert {(row["unit_id"], row["count"]) for row in rows} == {(245, 96)}
    assert [row["address"] for row in rows] == list(range(0, 192 * len(rows), 192))


def test_a_long_horizon_takes_more_units_or_is_refused():
    fine = {"modbus.forecasts": True, "time.duration": "1min", "time.step": "5s", "controller.interval": "5s"}
    rows = list_forecast_registers(scenario({"house": LOAD}, fine))
    assert [(row["unit_id"], row["address"]) for row in rows] == [(246, 0), (245, 0), (244, 0)]
    with pytest.raises(InputError, match=r"Shorten controller\.horizon"):
        scenario({"house": LOAD}, fine | {"controller.horizon": "48h"})
