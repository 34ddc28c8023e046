"""`controller.store_plans`: the plans in `Run.plans`, in the run folder and in the report."""

import numpy as np
import pandas as pd
import pytest

import gridbed
from gridbed.report.plans_section import plans_section
from gridbed.report.run_page import write_report
from tests.controllers.cases import daily, from_file, load, pv, sunny_day
from tests.scenarios import BATTERY, BUILDING, HEATER, scenario

STORED = {
    "time.step": "1h",
    "time.duration": "12h",
    "controller.type": "mpc",
    "controller.horizon": "4h",
    "controller.store_plans": True,
    "grid.import_price": daily([0.1] * 5 + [0.4]),
}
HOUSE = {"house": load(1.0), "battery": BATTERY}


@pytest.mark.parametrize("controller", ["mpc", "plan"])
def test_with_perfect_forecasts_the_plans_come_true(controller):
    devices = HOUSE | {
        "roof": pv(daily(sunny_day(4))),
        "building": BUILDING,
        "heater": HEATER,
        "tank": {"type": "heat_store", "capacity_kwh": 8, "soc_initial": 0},
        "network_heat": {"type": "district_heat", "heats": "tank", "max_heat_kw": 3, "price": 0.05},
        "taps": {"type": "heat_demand", "heat_kw": 1, "store": "tank"},
        "car": {"type": "ev", "capacity_kwh": 40, "max_charge_kw": 7, "soc_initial": 0.3},
    }
    run = gridbed.run(scenario(devices, STORED | {"controller.type": controller}))
    plans = run.plans
    assert plans.groupby("decision_time").size().tolist() == ([4] * 12 if controller == "mpc" else [12])
    applied = plans[plans["time"] == plans["decision_time"]] if controller == "mpc" else plans
    assert applied["time"].tolist() == run.timeseries["time"].tolist()
    powers = [f"{name}.power_kw" for name in ("grid", "battery", "roof", "heater", "car", "house")]
    for name in [
        *powers,
        "network_heat.heat_kw",
        "battery.soc",
        "car.soc",
        "tank.soc",
        "building.air_temp_c",
    ]:
        assert run.timeseries[name].abs().max() > 0, name
        assert applied[name].tolist() == pytest.approx(run.timeseries[name].tolist(), abs=1e-3), name


def test_the_forecasts_are_those_that_were_planned_on(tmp_path):
    load_kw = np.arange(48.0) / 10
    devices = HOUSE | {"house": load(from_file(tmp_path, "load", load_kw, "kW", start="2025-01-14"))}
    settings = {"controller.forecast": "persistence", "controller.correct_forecast": False}
    plans = gridbed.run(scenario(devices, STORED | settings)).plans
    assert plans["house.power_kw"].tolist() == pytest.approx(load_kw[plans["time"].dt.hour])


def test_the_folder_keeps_them_until_a_run_without_plans_replaces_it(tmp_path):
    run = gridbed.run(scenario(HOUSE, STORED), out=tmp_path)
    pd.testing.assert_frame_equal(gridbed.open_run(tmp_path).plans, run.plans)
    write_report(run, tmp_path / "report.html")
    assert "Plans of battery.soc" in (tmp_path / "report.html").read_text(encoding="utf-8")

    plain = gridbed.run(scenario(HOUSE, STORED | {"controller.store_plans": False}), out=tmp_path, force=True)
    assert plain.timeseries.equals(run.timeseries)
    assert gridbed.open_run(tmp_path).plans is None
    assert not (tmp_path / "plans.parquet").exists()
    assert not plans_section(plain)


def test_a_stepped_or_extended_mpc_stores_the_same_plans():
    site = scenario(HOUSE, STORED)
    simulation = gridbed.Simulation(site)
    controller = gridbed.make_controller(site)
    observation = simulation.reset()
    while not simulation.done:
        observation = simulation.step(controller.decide(observation))
    pd.testing.assert_frame_equal(simulation.finish().plans, gridbed.run(site, gridbed.Mpc()).plans)


def test_a_controller_that_gives_no_plans_is_warned_of(caplog, tmp_path):
    assert gridbed.run(scenario(HOUSE, STORED | {"controller.type": "rule"}), out=tmp_path).plans is None
    assert "controller.store_plans" in caplog.text
