"""The MPC in closed loop: solver fallback, tariffs and forecast errors."""

from pathlib import Path

import numpy as np
import pytest

from controllers.mpc.dispatch import DispatchModel
from controllers.mpc.solver.highs import SolverFailure, override_options
from sim.runner import run_offline
from sim.scenario.loader import build_scenario
from tests.controllers.cases import HOURLY, daily, from_file, load, pv, sunny_day
from tests.mean_price import valued_at_mean_price
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, document, run, townhouse

MPC = HOURLY | {"controller.type": "mpc"}
TWO_LEVELS = {"daily": {"00:00": 0.1, "12:00": 0.4}}
EMPTY = BATTERY | {"soc_initial": 0.1}


def fail_at(monkeypatch, decisions):
    """Make the solver fail at these decisions, and return a list that receives each decision's plan."""
    solve = DispatchModel.solve
    plans = []

    def flaky(dispatch, inputs):
        if len(plans) + 1 in decisions:
            plans.append(None)
            raise SolverFailure("made to fail")
        plans.append(solve(dispatch, inputs))
        return plans[-1]

    monkeypatch.setattr(DispatchModel, "solve", flaky)
    return plans


def test_a_failed_solve_continues_with_the_last_plan_and_is_logged(monkeypatch):
    plans = fail_at(monkeypatch, range(9, 16))
    result = run({"house": LOAD, "battery": EMPTY}, MPC | {"grid.import_price": TWO_LEVELS})

    block = plans[7].dispatch.blocks["battery"].block
    planned = (plans[7].planned(block.discharge) - plans[7].planned(block.charge))[1:8]
    assert planned.min() < -1 < 0.9 < planned.max()
    np.testing.assert_allclose(result.timeseries["battery.power_kw"][8:15], planned, atol=1e-5)
    assert list(result.events["kind"]) == ["solver_fallback"] * 7
    assert "continuing with the plan of decision 8" in result.events["message"].iloc[-1]


def test_devices_go_to_auto_once_the_last_plan_has_run_out(monkeypatch):
    fail_at(monkeypatch, range(2, 25))
    result = run({"house": LOAD, "battery": BATTERY}, MPC | {"controller.horizon": "3h"})
    assert ["no plan" in message for message in result.events["message"]] == [False] * 2 + [True] * 21
    assert (result.timeseries["battery.mode"][3:] == 1).all()


@pytest.mark.parametrize("kind", ["mpc", "plan"])
def test_an_iteration_limit_puts_the_devices_in_auto(kind):
    devices = {"house": LOAD, "battery": BATTERY}
    with override_options({"presolve": "off", "simplex_iteration_limit": 0}):
        result = run(devices, HOURLY | {"controller.type": kind})
    assert "Iteration limit" in result.events["message"][0]
    # The final state's LP fails too, so it is valued at the mean price.
    assert result.kpis == valued_at_mean_price(run(devices, HOURLY | {"controller.type": "rule"})).kpis


@pytest.mark.parametrize("kind", ["mpc", "plan"])
def test_a_demand_charge_is_met_by_shaving_the_peak(kind):
    # 8 kWh give 7.6 over two hours, so 10 kW falls to 6.2.
    house = load({"daily": {"00:00": 1.0, "17:00": 10.0, "19:00": 1.0}})
    settings = HOURLY | {"controller.type": kind, "grid.demand_charge_per_kw": 31, "time.step": "30min"}
    result = run({"house": house, "battery": EMPTY}, settings)
    assert result.kpis["demand_charge"] == pytest.approx(6.2, abs=1e-4)


def test_a_peak_that_is_already_paid_for_is_not_shaved_again_until_the_month_ends(tmp_path):
    power = np.ones(72)
    power[[0, 18, 42]] = 9, 5, 5
    house = load(from_file(tmp_path, "load", power, "kW", start="2025-01-31"))
    settings = {"time.start": "2025-01-31", "time.duration": "48h", "grid.demand_charge_per_kw": 30}
    grid = run({"house": house, "battery": EMPTY}, MPC | settings).timeseries["grid.power_kw"]
    assert grid[18] == pytest.approx(5)
    assert grid[24:].max() < 1.2


@pytest.mark.parametrize(
    ("start", "cycles"), [("2025-01-17", True), ("2025-01-18", False), ("2025-07-18", False)]
)
def test_the_battery_cycles_only_on_days_that_have_a_peak_price(start, cycles):
    winter_weekdays = TWO_LEVELS | {"days": "weekdays", "first_day": "11-01", "last_day": "03-31"}
    price = {"daily": {"00:00": 0.1}, "periods": [winter_weekdays]}
    result = run({"house": LOAD, "battery": EMPTY}, MPC | {"time.start": start, "grid.import_price": price})
    expected = 12 * 0.1 + 8 / 0.95 * 0.1 + (12 - 7.6) * 0.4 if cycles else 24 * 0.1
    assert result.kpis["cost"] == pytest.approx(expected, abs=1e-5)


def test_on_a_flat_tariff_a_wrong_forecast_costs_no_more_than_the_rule(tmp_path):
    rng = np.random.default_rng(1)
    sun = np.concatenate([sunny_day(peak) for peak in (1, 5, 0.5, 6)])
    devices = {
        "house": load(from_file(tmp_path, "load", rng.uniform(0.2, 2, 96), "kW", start="2025-01-14")),
        "roof": pv(from_file(tmp_path, "sun", sun, "kW", start="2025-01-14")),
        "battery": BATTERY,
    }
    settings = {"time.duration": "72h", "time.step": "1h", "controller.forecast": "persistence"}
    mpc, rule = (run(devices, settings | {"controller.type": kind}).kpis for kind in ("mpc", "rule"))
    assert mpc["adjusted_cost"] < 1.02 * rule["adjusted_cost"]


def test_an_empty_battery_absorbs_pv_above_the_forecast(tmp_path):
    sun = from_file(tmp_path, "sun", [0.0] * 30 + [3.0] * 18, "kW", start="2025-01-14")
    settings = MPC | {"controller.forecast": "persistence", "time.duration": "7h"}
    table = run({"house": LOAD, "roof": pv(sun), "battery": EMPTY}, settings).timeseries
    assert table["battery.power_kw"][6] == pytest.approx(-2)


def test_pv_above_the_forecast_respects_the_export_limit(tmp_path):
    sun = from_file(tmp_path, "sun", [*sunny_day(0.5), *sunny_day(6)], "kW", start="2025-01-14")
    settings = MPC | {"controller.forecast": "persistence", "grid.export_limit_kw": 1}
    kpis = run({"house": LOAD, "roof": pv(sun), "battery": EMPTY}, settings).kpis
    assert kpis["limit_excess_kwh"] < 1e-5
    assert kpis["peak_export_kw"] == pytest.approx(1, abs=1e-5)


def test_preheating_saves_money_within_the_comfort_band():
    devices = {"building": BUILDING, "heater": HEATER}
    settings = HOURLY | {"grid.import_price": TWO_LEVELS}
    mpc, rule = (run(devices, settings | {"controller.type": kind}).kpis for kind in ("mpc", "rule"))
    assert mpc["discomfort_kh"] < 1e-4
    assert mpc["adjusted_cost"] < 0.8 * rule["adjusted_cost"]


def test_with_no_grid_pv_is_stored_for_the_night():
    devices = {"house": load(0.25), "roof": pv(daily(sunny_day(3))), "battery": BATTERY}
    tables = document(devices, MPC)
    del tables["grid"]
    result = run_offline(build_scenario(tables, "island", Path()))
    assert result.kpis["unserved_kwh"] < 1e-5
    assert result.timeseries["battery.soc"].iloc[-1] > 0.5


@pytest.mark.slow
def test_without_binaries_the_mpc_stays_near_the_optimum_on_inverted_prices():
    def gain(kind, grid):
        devices = {"house": LOAD, "battery": BATTERY}
        idle, used = (run(devices, HOURLY | {"grid": grid, "controller.type": k}) for k in ("none", kind))
        return idle.kpis["adjusted_cost"] - used.kpis["adjusted_cost"]

    negative = {"import_price": daily([0.1] * 8 + [-0.1] * 6 + [0.2]), "export_price": -0.2}
    for grid in (negative, {"import_price": 0.06, "export_price": 0.15}):
        assert gain("mpc", grid) > 0.8 * gain("plan", grid) > 0


@pytest.mark.slow
def test_the_townhouse_gains_from_the_mpc_although_the_day_before_was_overcast():
    costs = {
        name: run_offline(townhouse({"time.step": "15min"} | settings)).kpis["adjusted_cost"]
        for name, settings in {"rule": {"controller.type": "rule"}, "persistence": {}}.items()
    }
    assert costs["persistence"] < 0.9 * costs["rule"]
