"""The Python interface."""

import asyncio
import math
import shutil

import numpy as np
import pytest

import gridbed
from tests.lab import write_toml
from tests.scenarios import BATTERY, LOAD, document, scenario

SITE = {"house": LOAD, "battery": BATTERY}


def test_a_run_folder_opens_the_same_elsewhere(tmp_path):
    (tmp_path / "load.csv").write_text("time,power (kW)\n2025-01-15 00:00,1\n2025-01-15 12:00,3\n")
    tables = document(SITE, {"devices.house.power_kw": {"file": "load.csv"}, "controller.type": "rule"})
    run = gridbed.run(gridbed.load(write_toml(tmp_path / "site.toml", tables)), out=tmp_path / "a")
    (tmp_path / "load.csv").unlink()
    opened = gridbed.open_run(shutil.move(tmp_path / "a", tmp_path / "b"))
    assert opened.status == "complete"
    assert opened.kpis == run.kpis and opened.kpis["demand_kwh"] == 48
    assert gridbed.compare(run, opened).identical
    assert gridbed.run(opened.scenario).timeseries.equals(run.timeseries)


def test_what_a_controller_leaves_out_stays_and_what_is_not_finite_is_refused():
    class Sparse:
        def decide(self, observation):
            assert observation.time.isoformat().endswith("+02:00")
            return {
                1: {"battery.setpoint_kw": np.where(True, 0.5, 0)},
                3: {"battery.setpoint_kw": math.nan},
            }.get(observation.decision, {})

    run = gridbed.run(scenario(SITE, {"time.duration": "1h", "site.timezone": "Europe/Helsinki"}), Sparse())
    assert run.timeseries["battery.power_kw"].tolist() == [0.5] * 4
    assert run.events["kind"].tolist() == ["refused_write"]


def test_a_controllers_exception_comes_back_as_itself_and_the_folder_is_whole(tmp_path):
    class Failing:
        def decide(self, observation):
            return {"battery.setpoint_kw": 1 / (3 - observation.decision)}

    with pytest.raises(ZeroDivisionError):
        gridbed.run(scenario(SITE), Failing(), out=tmp_path)
    run = gridbed.open_run(tmp_path)
    assert (run.status, len(run.timeseries)) == ("interrupted", 2)


def test_it_runs_inside_a_notebooks_event_loop():
    async def cell():
        return gridbed.run(scenario(SITE))

    assert asyncio.run(cell()).kpis["import_kwh"] == 24


def test_bad_input_and_warnings_reach_the_caller(tmp_path):
    path = write_toml(tmp_path / "site.toml", document(SITE))
    with pytest.raises(gridbed.InputError, match="capacity_kwh"):
        gridbed.load(path, {"devices.battery.capacity_kwh": -1})
    with pytest.warns(UserWarning, match="Is its unit W"):
        gridbed.load(path, {"devices.house.power_kw": 4000})


def test_a_forecast_written_in_place_of_a_number_is_refused_in_one_line():
    class Whole:
        def decide(self, observation):
            return {"battery.setpoint_kw": observation.forecast["house.power_kw"]}

    (message,) = gridbed.run(scenario(SITE, {"time.duration": "15min"}), Whole()).events["message"]
    assert message == "battery.setpoint_kw got a Series, not a number; the old value stands"


def test_a_table_in_place_of_a_scenario_is_refused_with_the_fix():
    for function in (gridbed.run, gridbed.serve, gridbed.Simulation):
        with pytest.raises(gridbed.InputError, match="scenario is a dict; give a file"):
            function(document(SITE, {}))


def test_the_type_that_explain_returns_is_public():
    run = gridbed.run(scenario({"house": LOAD}, {"controller.type": "none", "time.duration": "1h"}))
    assert isinstance(gridbed.explain(run), gridbed.Explanation)
