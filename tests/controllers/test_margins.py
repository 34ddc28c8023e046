"""The MPC under forecast errors: its meter band, its margins, and the field cases that need them."""

import tomllib
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridbed
from controllers.mpc.blocks.error_scenarios import (
    BusStorage,
    NetLoadErrors,
    error_scenarios,
    lowest_peaks_kw,
    required_energy_kwh,
)
from sim.config.overrides import apply_overrides
from sim.runner import run_offline
from sim.scenario.loader import build_scenario
from tests.controllers.cases import HOURLY, daily, from_file, load
from tests.scenarios import BATTERY, run

CASES = Path(__file__).parents[1] / "cases" / "control"
MPC = {"controller.type": "mpc", "controller.forecast": "persistence"}
CHEAP_NIGHT = {"grid.import_price": daily([0.1] * 6 + [0.3])}


def run_case(name, folder=CASES, overrides=None, controller=None):
    tables = tomllib.loads((CASES / f"{name}.toml").read_text(encoding="utf-8"))
    apply_overrides(tables, (overrides or {}).items())
    return run_offline(build_scenario(tables, name, folder), controller)


def history_then(folder, past_days, today):
    """Return an hourly load that has these days before the run."""
    values = np.concatenate([*past_days, today])
    return load(from_file(folder, "load", values, "kW", np.datetime64("2025-01-15") - len(past_days)))


def day_with(peak_kw, hour):
    return np.where(np.arange(24) == hour, peak_kw, 1.0)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.floats(-4, 3), min_size=2, max_size=10))
def test_the_required_energy_is_the_least_that_covers_the_excess(excess_kw):
    storage = BusStorage(energy_kwh=100, max_charge_kw=2, max_discharge_kw=3, round_trip_efficiency=0.8)

    def lowest_level_kwh(level_kwh):
        levels = [level_kwh]
        for power_kw in excess_kw[1:]:
            levels.append(levels[-1] - 0.5 * (power_kw if power_kw > 0 else 0.8 * max(power_kw, -2)))
        return min(levels)

    required_kwh = required_energy_kwh(np.array([excess_kw]), storage, step_h=0.5)[0]
    assert lowest_level_kwh(required_kwh) == pytest.approx(0, abs=1e-9)


def test_the_lowest_peak_is_set_by_power_or_by_energy():
    days_kw = np.array([[1, 9, 1, 1, 1, 1], [1, 8, 8, 8, 8, 1]], dtype=float)
    peaks_kw = lowest_peaks_kw(days_kw, BusStorage(6, 5, 5, 1.0), step_h=1, window_steps=1)
    np.testing.assert_allclose(peaks_kw, [9 - 5, 8 - 6 / 4])


@pytest.mark.parametrize("cap", [{"grid.import_limit_kw": 4}, {"grid.fuse_a": 4000 / 3 / 230}])
def test_charging_gives_way_to_an_unforeseen_load_within_the_interval(cap):
    spike = {"daily": {"00:00": 1.0, "05:20": 6.0, "05:25": 1.0}}
    overrides = CHEAP_NIGHT | cap | {"time.step": "5min", "time.duration": "7h", "controller.interval": "1h"}
    result = run({"house": load(spike), "battery": BATTERY}, overrides | {"controller.type": "mpc"})
    assert result.timeseries["battery.setpoint_kw"][64] < 0
    assert result.timeseries["grid.power_kw"].max() == pytest.approx(4, abs=1e-5)


def test_the_battery_keeps_a_reserve_for_a_peak_that_earlier_days_had(tmp_path):
    past = [day_with(7.0 if day % 5 == 0 else 1.0, hour=21) for day in range(14)]
    devices = {"house": history_then(tmp_path, past, day_with(6.0, hour=22)), "battery": BATTERY}
    overrides = HOURLY | MPC | CHEAP_NIGHT | {"grid.import_limit_kw": 4}
    assert run(devices, overrides).kpis["limit_excess_kwh"] < 1e-5
    assert run(devices, overrides | {"controller.correct_forecast": False}).kpis["limit_excess_kwh"] > 1.9


def test_without_a_battery_a_car_backs_off_from_the_import_limit(tmp_path):
    days = np.random.default_rng(0).uniform(0.5, 1.5, (15, 24))
    car = {"type": "ev", "capacity_kwh": 40, "max_charge_kw": 7, "soc_arrival": 0.4, "soc_target": 0.8}
    car["stays"] = [{"arrive": "01:00", "leave": "12:00"}]
    devices = {"house": history_then(tmp_path, days[:-1], days[-1]), "car": car}
    overrides = HOURLY | MPC | CHEAP_NIGHT | {"grid.import_limit_kw": 4, "time.duration": "13h"}
    kpis = run(devices, overrides).kpis
    assert kpis["limit_excess_kwh"] < 1e-5
    assert kpis["ev_shortfall_kwh"] < 1e-3
    assert run(devices, overrides | {"controller.correct_forecast": False}).kpis["limit_excess_kwh"] > 0.3


def test_a_battery_on_setpoints_discharges_the_newsvendor_quantile_of_its_load(tmp_path):
    class FollowsSetpoints(gridbed.Mpc):
        def extend(self, model, variables):
            model.no_charging = pyo.Constraint(
                model.steps, rule=lambda _, t: variables["battery.charge_kw"][t] <= 0
            )

    days = np.random.default_rng(0).uniform(1, 3, (43, 24))
    battery = BATTERY | {
        "capacity_kwh": 1000,
        "charge_efficiency": 1,
        "discharge_efficiency": 1,
        "wear_cost_per_kwh": 0.09,
    }
    devices = {"house": history_then(tmp_path, days[:-1], days[-1]), "battery": battery}
    # A kWh costs its wear of 0.09 and its terminal value of 0.1, and saves 0.2 unless it is exported for nothing.
    # So it pays only in the lowest 5 % of the load's distribution, which four quantiles resolve to the lowest eighth.
    table = run(
        devices, HOURLY | MPC | {"grid.export_price": 0, "time.duration": "12h"}, FollowsSetpoints()
    ).timeseries
    assert table["battery.power_kw"].mean() == pytest.approx(1 + 2 / 8, abs=0.2)


@pytest.mark.parametrize("overrides", [{}, {"devices.battery.soc_final": 0.3}])
def test_zero_export_fills_the_battery_before_it_curtails(overrides):
    result = run_case("zero-export", overrides=overrides | {"time.step": "1h"})
    table = result.timeseries
    is_curtailed = table["roof.power_kw"] < table["roof.available_kw"] - 1e-3
    assert table["battery.soc"][is_curtailed].min() > 0.89
    assert result.kpis["import_kwh"] == pytest.approx(13.9, abs=0.1)
    assert result.kpis["limit_excess_kwh"] < 0.01


@pytest.mark.slow
def test_the_solar_home_costs_within_half_a_per_cent_of_haessigs_tuned_rule(real_data):
    assert run_case("solar-home", real_data).kpis["cost"] / 30 <= 1.005 * 0.5121


@pytest.mark.slow
def test_the_demand_month_costs_no_more_than_a_peak_shaving_rule(real_data):
    class PeakShaving:
        def decide(self, observation):
            cap_kw = max(5.0, 0.97 * observation.signals["grid.month_peak_kw"])
            return {"battery.setpoint_kw": 1.06 * (observation.signals["house.power_kw"] - cap_kw) + 0.1}

    mpc = run_case("demand-month", real_data)
    assert (
        mpc.kpis["adjusted_cost"]
        <= run_case("demand-month", real_data, controller=PeakShaving()).kpis["adjusted_cost"]
    )
    assert mpc.timeseries["grid.month_peak_kw"].max() < 14


@pytest.mark.slow
def test_the_import_limit_is_kept_as_well_as_by_a_rule_that_acts_every_minute(real_data):
    assert run_case("import-limit", real_data).kpis["limit_excess_kwh"] <= 2.2


@settings(max_examples=30, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), load_days=st.integers(0, 4), sun_kw=st.floats(0, 5))
def test_no_error_scenario_exceeds_the_bound(seed, load_days, sun_kw):
    random = np.random.default_rng(seed)
    load_errors = random.normal(size=(load_days, 6))
    total = random.normal(0, sun_kw, (4, 6))
    total[:load_days] += load_errors
    errors = NetLoadErrors(load_errors, total)
    assert error_scenarios(errors, step_h=1.0).max() <= errors.scenario_bound_kw() + 1e-12
