"""Awkward times, prices and states of the kinds that have broken other tools."""

import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from controllers.mpc.controller import MPC_SOLVER_LIMITS, MpcController
from controllers.mpc.dispatch import DispatchModel
from sim.runner import run_offline
from tests.controllers.cases import HOURLY, daily, load, pv
from tests.mean_price import valued_at_mean_price
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, run, scenario

FULL = BATTERY | {"soc_initial": 0.9}
EMPTY = BATTERY | {"soc_initial": 0.1}
MPC = HOURLY | {"controller.type": "mpc"}
optimisers = pytest.mark.parametrize("controller_type", ["mpc", "plan"])


def run_with_plans(case):
    """Return the run, and the plan of each of its decisions."""
    plans = []
    events = []

    class RecordingMpc(MpcController):
        def decide(self, observation):
            writes = super().decide(observation)
            plans.append(self.plan)
            return writes

    result = run_offline(
        case, RecordingMpc(case.plant, case.timeline, case.max_abs_price, lambda *e: events.append(e))
    )
    assert events == []
    return result, plans


def flows(plan, *names):
    owners = {"battery": plan.dispatch.blocks["battery"], "grid": plan.dispatch.grid}
    return [
        plan.planned(owners[owner].block.component(flow)) for owner, flow in (n.split(".") for n in names)
    ]


@pytest.mark.parametrize("forecast", ["perfect", "persistence"])
@pytest.mark.parametrize(("day", "next_day", "hours"), [("03-29", "03-30", 23), ("10-25", "10-26", 25)])
def test_a_day_with_a_clock_change(day, next_day, hours, forecast):
    settings = MPC | {
        "time": {"start": f"2026-{day}", "end": f"2026-{next_day}", "step": "1h"},
        "site.timezone": "Europe/Berlin",
        "grid.import_price": {"daily": {"00:00": 0.1, "07:00": 0.3}},
        "controller.forecast": forecast,
    }
    result = run({"house": LOAD, "battery": EMPTY}, settings)
    table = result.timeseries
    expensive = table["time"].dt.tz_convert("Europe/Berlin").dt.hour >= 7
    assert result.kpis["demand_kwh"] == hours
    assert list(table["grid.import_price"]) == list(np.where(expensive, 0.3, 0.1))
    assert table["battery.power_kw"][expensive].sum() == pytest.approx(7.6, abs=1e-4)
    assert result.events.empty


@pytest.fixture(params=["UTC", "America/Los_Angeles"])
def machine_zone(request):
    if not hasattr(time, "tzset"):
        pytest.skip("a process cannot change its time zone on Windows")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


def test_free_hours_are_on_the_sites_clock(machine_zone):
    price = {"daily": {"00:00": 0.3, "11:00": 0.0, "14:00": 0.3}}
    settings = MPC | {"site.timezone": "Australia/Brisbane", "grid": {"import_price": price}}
    table = run({"house": LOAD, "battery": EMPTY | {"max_charge_kw": 2}}, settings).timeseries
    charging = table["time"][table["battery.power_kw"] < -1e-6]
    assert list(charging.dt.tz_convert("Australia/Brisbane").dt.hour) == [11, 12, 13]


def test_prices_that_turn_quarter_hourly_each_hold_for_their_own_interval(tmp_path):
    hours = pd.date_range("2025-01-15", periods=12, freq="1h", tz="UTC")
    times = hours.append(pd.date_range("2025-01-15 12:00", periods=48, freq="15min", tz="UTC"))
    prices = 0.1 + np.arange(60) / 100
    pd.DataFrame({"time": times, "price": prices}).to_csv(tmp_path / "spot.csv", index=False)
    result = run(
        {"house": LOAD}, {"grid.import_price": {"file": "spot.csv", "unit": "EUR/kWh"}}, folder=tmp_path
    )
    assert result.timeseries["grid.import_price"].to_numpy() == pytest.approx(
        np.append(np.repeat(prices[:12], 4), prices[12:])
    )


@optimisers
def test_pv_is_curtailed_when_export_costs_money(controller_type):
    settings = HOURLY | {"controller.type": controller_type, "grid.export_price": -0.1}
    kpis = run({"house": LOAD, "roof": pv(5.0), "battery": FULL}, settings).kpis
    assert (kpis["export_kwh"], kpis["cost"], kpis["curtailed_kwh"]) == pytest.approx((0, 0, 96), abs=1e-5)


def test_negative_prices_never_charge_and_discharge_in_one_step():
    grid = {"import_price": -0.1, "export_price": -0.2}
    result, plans = run_with_plans(scenario({"house": LOAD, "battery": FULL}, MPC | {"grid": grid}))
    for plan in plans:
        assert np.minimum(*flows(plan, "battery.charge", "battery.discharge")).max() < 1e-6
    planned_soc = [flows(plan, "battery.stored")[0][0] / 10 for plan in plans]
    np.testing.assert_allclose(result.timeseries["battery.soc"], planned_soc, atol=1e-6)
    assert valued_at_mean_price(result).kpis["adjusted_cost"] < -0.1 * 24 - 0.05


def export_above_import(hours):
    """Return a tariff whose export price exceeds the import price in the day's first hours."""
    import_prices = [0.06] * hours
    if hours < 24:
        import_prices.append(0.25)
    return {"grid": {"import_price": daily(import_prices), "export_price": 0.15}}


@pytest.mark.parametrize("hours", [6, 24])
def test_an_export_price_above_import_never_buys_and_sells_in_one_step(hours):
    result, plans = run_with_plans(
        scenario({"house": LOAD, "battery": BATTERY}, MPC | export_above_import(hours))
    )
    for plan in plans:
        assert np.minimum(*flows(plan, "grid.import_kw", "grid.export_kw")).max() < 1e-6
    planned = [np.subtract(*flows(plan, "grid.import_kw", "grid.export_kw"))[0] for plan in plans]
    np.testing.assert_allclose(result.timeseries["grid.power_kw"], planned, atol=1e-5)
    assert result.kpis["export_kwh"] > hours


@optimisers
@pytest.mark.parametrize("option", ["charge_from_grid", "discharge_to_grid"])
def test_options_keep_the_battery_from_trading_with_the_grid(controller_type, option):
    devices = {
        "house": LOAD,
        "roof": pv(daily([0] * 8 + [3] * 5 + [0])),
        "battery": BATTERY | {option: False},
    }
    table = run(devices, HOURLY | export_above_import(6) | {"controller.type": controller_type}).timeseries
    sign = -1 if option == "charge_from_grid" else 1
    moving = sign * table["battery.power_kw"] > 1e-6
    assert moving.any()
    assert (sign * table["grid.power_kw"][moving] > -1e-5).all()
    # The plant would enforce the option by itself, but the plan must know of it too.
    np.testing.assert_allclose(table["battery.power_kw"], table["battery.setpoint_kw"], atol=1e-5)


@pytest.mark.parametrize("controller_type", ["mpc", "plan", "rule"])
@pytest.mark.parametrize("model", ["ideal", "thevenin"])
@pytest.mark.parametrize("soc", [0.05, 0.97])
def test_a_soc_outside_its_limits_moves_no_further_out_and_does_not_jump(controller_type, model, soc):
    battery = BATTERY | {"model": model, "soc_initial": soc, "max_charge_kw": 1, "max_discharge_kw": 1}
    devices = {"house": LOAD, "roof": pv(daily([0, 3, 0, 3])), "battery": battery}
    result = run(
        devices,
        HOURLY | {"controller.type": controller_type, "time.duration": "5h", "controller.horizon": "5h"},
    )
    socs = np.append(soc, result.timeseries["battery.soc"])
    assert (np.diff(np.maximum(np.abs(socs - 0.5), 0.4)) < 1e-9).all()
    assert np.abs(np.diff(socs)).max() < 0.125
    assert result.events.empty


@pytest.mark.parametrize("controller_type", ["mpc", "plan", "rule"])
def test_a_cold_room_gets_full_heat_until_it_is_in_its_band(controller_type):
    devices = {"building": BUILDING | {"air_temp_initial_c": 17}, "heater": HEATER | {"max_power_kw": 5}}
    result = run(
        devices, {"controller.type": controller_type, "time.duration": "8h", "controller.horizon": "8h"}
    )
    air = result.timeseries["building.air_temp_c"]
    cold = air < 20 - 1e-5
    assert 3 < cold.sum() == np.argmin(cold)
    assert (result.timeseries["heater.power_kw"][cold] == 5).all()
    assert result.kpis["discomfort_kh"] == pytest.approx((20 - air[cold]).sum() / 4, abs=1e-4)


@optimisers
def test_a_soc_final_out_of_reach_gets_full_power_and_a_warning(controller_type):
    battery = EMPTY | {"soc_final": 0.9, "max_charge_kw": 1}
    result = run(
        {"battery": battery},
        {"controller.type": controller_type, "time.duration": "1h", "controller.horizon": "1h"},
    )
    assert list(result.timeseries["battery.power_kw"]) == [-1] * 4
    assert list(result.events["kind"]) == ["target_missed"]
    assert "soc_final" in result.scenario.provenance.warnings[0]


@optimisers
def test_a_load_beyond_the_connection_is_served_and_counted(controller_type):
    result = run(
        {"house": load(15.0)}, HOURLY | {"controller.type": controller_type, "grid.import_limit_kw": 14}
    )
    assert result.kpis["limit_excess_kwh"] == pytest.approx(24)
    assert result.events.empty


@pytest.mark.parametrize("decisions", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_the_compiled_model_has_the_objective_of_a_fresh_one(decisions):
    devices = {"house": LOAD, "roof": pv(1.0), "building": BUILDING, "heater": HEATER}
    devices["battery"] = BATTERY | {"wear_cost_per_kwh": 0.01}
    grid = {"import_limit_kw": 5, "export_limit_kw": 2, "demand_charge_per_kw": 2}
    case = scenario(devices, HOURLY | {"grid": grid, "network": {"topology": "dc"}})
    rng = np.random.default_rng(0)
    steps = 12
    edges = case.timeline.interval_edges()
    compiled = DispatchModel(case.plant, steps, 3600, 0.5, MPC_SOLVER_LIMITS)
    for _ in range(decisions):
        forecast = {key: series.means(edges[: steps + 1]) for key, series in case.inputs.plant.items()}
        ranges = {"house.power_kw": (0, 7), "roof.available_kw": (0, 6), "site.outdoor_temp_c": (-20, 15)}
        ranges |= {"grid.import_price": (0.1, 0.5), "grid.export_price": (-0.05, 0.09)}
        ranges |= {"building.comfort_min_c": (17, 21), "building.comfort_max_c": (22, 26)}
        forecast |= {key: rng.uniform(*limits, steps) for key, limits in ranges.items()}
        signals = dict.fromkeys(case.plant.signals, 0.0) | {"battery.soc": rng.uniform(0, 1)}
        signals |= {"grid.month_peak_kw": rng.uniform(0, 6)}
        signals |= {f"building.{node}_temp_c": rng.uniform(18, 24) for node in ("air", "mass")}
        inputs = compiled.block_inputs(edges[0] / 1e9, signals, forecast, {})

        fresh = DispatchModel(case.plant, steps, 3600, 0.5, MPC_SOLVER_LIMITS)
        pyo.SolverFactory("highs").solve(fresh.filled_model(inputs))
        expected = pyo.value(fresh.model.cost) * fresh.objective_scale
        assert compiled.solve(inputs).objective == pytest.approx(expected, rel=1e-7, abs=1e-6)


def test_the_same_setpoints_end_alike_at_any_plant_step():
    devices = {
        "house": LOAD,
        "battery": BATTERY | {"model": "thevenin"},
        "building": BUILDING,
        "heater": HEATER,
    }
    setpoints = {"battery.setpoint_kw": daily([-3, 4]), "heater.setpoint_kw": daily([5, 1])}
    settings = {"controller.type": "schedule", "controller.setpoints": setpoints, "time.duration": "2h"}
    fine, *coarser = (run(devices, settings | {"time.step": step}) for step in ("1s", "1min", "15min"))
    for result in coarser:
        for kpi in ("import_kwh", "export_kwh", "throughput_kwh"):
            assert result.kpis[kpi] == pytest.approx(fine.kpis[kpi], abs=1e-6)
        ends = result.timeseries.iloc[-1]
        fine_ends = fine.timeseries.iloc[-1]
        assert ends["battery.soc"] == pytest.approx(fine_ends["battery.soc"], abs=1e-3)
        assert ends["building.air_temp_c"] == pytest.approx(fine_ends["building.air_temp_c"], abs=1e-8)
