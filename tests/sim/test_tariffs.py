"""Demand windows, the mean of several peaks, tiers, a carbon price and a ramp cost, against hand calculations."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridbed
from gridbed.report.bill_section import bill_section
from sim.errors import InputError
from sim.results.bill import monthly_bill
from tests.controllers.cases import HOURLY, daily, from_file, load
from tests.scenarios import BATTERY, LOAD, run, scenario

CASES = Path(__file__).parents[1] / "cases" / "sites"
LOSSLESS = BATTERY | {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "soc_min": 0.0, "soc_max": 1.0}
TIERS = [{"above_kwh": 10, "surcharge": 0.05}, {"above_kwh": 30, "surcharge": 0.2}]
optimisers = pytest.mark.parametrize("controller", ["mpc", "plan"])


def test_a_quarter_hour_peak():
    result = gridbed.run(gridbed.load(CASES / "quarter-hour-peak.toml", {"grid.demand_window": "15min"}))
    assert result.kpis["demand_charge"] == pytest.approx(32)
    evening = result.timeseries.iloc[4 * 18 + 3]
    assert (evening["grid.month_peak_kw"], evening["grid.hour_import_kwh"]) == pytest.approx((8, 2.75))
    assert "Highest 15min import" in bill_section({"": result})


@optimisers
def test_optimisers_shave_the_peak_of_the_window(controller):
    # 1 kWh takes 4 kW off a quarter of an hour.
    devices = {
        "house": load({"daily": {"00:00": 1, "03:00": 8, "03:15": 1}}),
        "battery": LOSSLESS | {"capacity_kwh": 1, "soc_initial": 0.0},
    }
    keys = {
        "time.duration": "4h",
        "time.step": "5min",
        "controller.horizon": "4h",
        "controller.interval": "5min",
    }
    tariff = {"grid.demand_charge_per_kw": 100, "grid.demand_window": "15min", "controller.type": controller}
    assert run(devices, keys | tariff).kpis["demand_charge"] == pytest.approx(100 * 4 * 4 / 744, rel=1e-5)


def days_with_peaks(folder, peaks_kw):
    """A load of 1 kW in steps of 6 hours, which has each day's peak in the afternoon."""
    values = np.ravel([[1, 1, peak, 1] for peak in [*peaks_kw, 1, 1]])
    return load(from_file(folder, "load", values, "kW", start="2025-01-28", step="6h"))


MONTH_END = {"time.start": "2025-01-28", "time.duration": "6d", "time.step": "6h", "grid.demand_peaks": 3}


def test_the_highest_days_of_each_month_are_averaged(tmp_path):
    house = days_with_peaks(tmp_path, [5, 9, 2, 7, 6, 3])
    result = run({"house": house}, MONTH_END | {"grid.demand_charge_per_kw": 10})
    bill = monthly_bill(result.timeseries, result.scenario)
    # February has only two days in the run.
    assert list(bill["demand_charge"]) == pytest.approx([10 * 7 * 4 / 31, 10 * 4.5 * 2 / 28])
    assert list(result.timeseries["grid.month_peak_kw"][3::4]) == pytest.approx([5, 7, 16 / 3, 7, 6, 4.5])


@optimisers
def test_optimisers_shave_only_the_days_that_count(controller, tmp_path):
    # 1 kW less saves 0.43 in January, and costs 0.24 of wear.
    battery = LOSSLESS | {"capacity_kwh": 6, "soc_initial": 0.0, "wear_cost_per_kwh": 0.02}
    devices = {"house": days_with_peaks(tmp_path, [8, 9, 7, 4, 6, 5]), "battery": battery}
    result = run(devices, MONTH_END | {"grid.demand_charge_per_kw": 10, "controller.type": controller})
    assert list(result.timeseries["grid.power_kw"][2::4]) == pytest.approx([7, 8, 6, 4, 5, 4], abs=1e-5)


@settings(max_examples=10)
@given(
    st.lists(st.floats(-3, 9), min_size=24, max_size=24),
    st.sampled_from(["10min", "30min", "1h"]),
    st.integers(1, 4),
    st.sampled_from(["UTC", "Asia/Kathmandu", "Europe/Oslo"]),
)
def test_the_meter_agrees_with_the_bill(powers_kw, window, peaks, zone):
    keys = {
        "time.start": "2025-03-29 12:00",
        "time.duration": "4d",
        "time.step": "30min",
        "site.timezone": zone,
    }
    tariff = {"grid.demand_window": window, "grid.demand_peaks": peaks, "grid.import_tiers": TIERS}
    result = run({"house": load(daily(powers_kw))}, keys | tariff)
    bill = monthly_bill(result.timeseries, result.scenario)
    last = result.timeseries.iloc[-1]
    assert last["grid.month_peak_kw"] == pytest.approx(bill["peak_hour_kw"].iloc[-1])
    month_kwh = last["grid.month_import_kwh"]
    surcharge = 0.05 * max(min(month_kwh, 30) - 10, 0) + 0.2 * max(month_kwh - 30, 0)
    assert bill["import_cost"].iloc[-1] == pytest.approx(0.2 * month_kwh + surcharge)


def test_tiers_start_again_each_month():
    keys = {"time.start": "2025-01-30", "time.duration": "3d", "grid.import_tiers": TIERS}
    cost = run({"house": LOAD}, HOURLY | keys).kpis["cost"]
    assert cost == pytest.approx(0.2 * 72 + (20 * 0.05 + 18 * 0.2) + 14 * 0.05)


@optimisers
def test_optimisers_import_up_to_the_tier_that_makes_a_generator_cheaper(controller):
    generator = {"type": "generator", "rated_kw": 5, "fuel_price": 1.0}
    keys = {"time.duration": "2d", "grid.import_tiers": [{"above_kwh": 30, "surcharge": 5}]}
    kpis = run(
        {"house": LOAD, "backup": generator | {"rated_kw": 1}},
        HOURLY | keys | {"controller.type": controller},
    ).kpis
    assert 29 <= kpis["import_kwh"] <= 30 + 1e-4


@pytest.mark.parametrize(
    "tariff",
    [{"grid.import_tiers": TIERS[:1]}, {"grid.carbon_kg_per_kwh": 0.5, "grid.carbon_price_per_kg": 0.1}],
)
def test_draining_a_battery_gains_nothing_from_a_surcharge(tariff):
    devices = {"house": LOAD, "battery": LOSSLESS}
    idle, drained = (run(devices, HOURLY | tariff | {"controller.type": c}).kpis for c in ("none", "rule"))
    assert drained["stored_value"] == pytest.approx(-5 * 0.25)
    assert drained["adjusted_cost"] == pytest.approx(idle["adjusted_cost"])


@pytest.mark.parametrize("above_kwh", [18.9, 19.1, 22, 24, 26, 30])
@pytest.mark.parametrize("setpoint_kw", [1, -1], ids=["drained", "filled"])
def test_stored_energy_gains_nothing_on_either_side_of_a_tiers_threshold(above_kwh, setpoint_kw):
    """The house takes 24 kWh, and the battery changes the day's import by 5 kWh."""
    keys = {
        "grid.import_tiers": [{"above_kwh": above_kwh, "surcharge": 0.05}],
        "controller.type": "schedule",
        "controller.setpoints": {"battery.setpoint_kw": setpoint_kw},
    }
    kpis = run({"house": LOAD, "battery": LOSSLESS}, HOURLY | keys).kpis
    assert kpis["import_kwh"] == pytest.approx(24 - 5 * setpoint_kw)
    assert kpis["adjusted_cost"] == pytest.approx(24 * 0.2 + 0.05 * max(24 - above_kwh, 0))


@pytest.mark.parametrize("above_kwh", [17, 22])
def test_a_plan_does_not_drain_a_battery_to_end_below_a_threshold(above_kwh):
    devices = {"house": LOAD, "battery": LOSSLESS | {"charge_efficiency": 0.9}}
    keys = {"grid.import_tiers": [{"above_kwh": above_kwh, "surcharge": 0.05}]}
    planned, idle = (run(devices, HOURLY | keys | {"controller.type": c}).kpis for c in ("plan", "none"))
    assert planned["adjusted_cost"] <= idle["adjusted_cost"] + 1e-6


def test_a_communitys_houses_share_each_months_surcharge_by_their_import():
    devices = {"a_load": load(1) | {"house": "a"}, "b_load": load(3) | {"house": "b"}}
    keys = {"time.start": "2025-01-30", "time.duration": "3d", "grid.import_tiers": TIERS}
    kpis = run(devices, HOURLY | keys).kpis
    bill = 0.2 * 288 + 2 * 20 * 0.05 + (192 - 30) * 0.2 + (96 - 30) * 0.2
    assert (kpis["cost"], kpis["a.cost"], kpis["b.cost"]) == pytest.approx((bill, bill / 4, 3 * bill / 4))


def test_a_plan_knows_the_tier_that_it_ends_in():
    # Each kWh that it drained would cost 0.25 to replace, and so gain nothing for the wear of 0.01.
    devices = {"house": LOAD, "battery": LOSSLESS | {"wear_cost_per_kwh": 0.01}}
    keys = {"grid.import_tiers": TIERS[:1], "grid.import_price": daily([0.18] * 23 + [0.18])}
    planned, idle = (run(devices, HOURLY | keys | {"controller.type": c}).kpis for c in ("plan", "none"))
    assert planned["adjusted_cost"] <= idle["adjusted_cost"] + 1e-6


@optimisers
def test_a_carbon_price_moves_import_to_clean_hours_and_is_not_billed(controller):
    tariff = {"grid.carbon_kg_per_kwh": daily([0.1] * 12 + [0.6]), "grid.carbon_price_per_kg": 0.1}
    devices = {"house": LOAD, "battery": LOSSLESS | {"soc_initial": 0.0, "wear_cost_per_kwh": 0.01}}
    kpis = run(devices, HOURLY | tariff | {"controller.type": controller}).kpis
    assert kpis["emissions_kg"] == pytest.approx(22 * 0.1 + 2 * 0.6)
    assert (kpis["cost"], kpis["carbon_cost"]) == pytest.approx((24 * 0.2, 0.34))
    assert kpis["adjusted_cost"] == pytest.approx(4.8 + 0.34 + 0.2, abs=1e-5)


def test_ramps_are_between_the_means_of_control_intervals():
    house = load({"daily": {"00:00": 2, "06:00": 6, "06:30": 2, "12:00": -1}})
    result = run({"house": house}, {"grid.ramp_cost_per_kw": 0.1, "controller.interval": "1h"})
    assert result.kpis["ramp_cost"] == pytest.approx(0.1 * (2 + 2 + 3))
    assert result.kpis["adjusted_cost"] - result.kpis["cost"] == pytest.approx(0.7)
    assert list(result.timeseries["grid.interval_power_kw"][24:28]) == pytest.approx([6, 6, 14 / 3, 4])


@optimisers
def test_optimisers_flatten_the_grid_power(controller):
    devices = {"house": load(daily([1, 3] * 12)), "battery": LOSSLESS | {"wear_cost_per_kwh": 0.001}}
    kpis = run(devices, HOURLY | {"grid.ramp_cost_per_kw": 1, "controller.type": controller}).kpis
    assert kpis["ramp_cost"] < (1e-4 if controller == "plan" else 0.5)
    assert run(devices, HOURLY | {"grid.ramp_cost_per_kw": 1}).kpis["ramp_cost"] == pytest.approx(23 * 2)


@pytest.mark.parametrize(
    ("key", "value", "fix"),
    [
        ("demand_window", "25min", "must divide an hour"),
        ("demand_peaks", 0, "1"),
        ("import_tiers", TIERS[::-1], "rising above_kwh"),
        ("import_tiers", [TIERS[0], {"above_kwh": 50, "surcharge": 0.01}], "only rising tiers"),
        ("carbon_price_per_kg", 0.1, "add carbon_kg_per_kwh"),
    ],
)
def test_a_wrong_tariff_is_refused(key, value, fix):
    with pytest.raises(InputError, match=f"{key}.*{fix}"):
        scenario({"house": LOAD}, {f"grid.{key}": value})


@pytest.mark.parametrize(
    ("keys", "is_aligned"),
    [({}, True), ({"time.step": "10min"}, False), ({"time.start": "2025-01-15 00:05"}, False)],
)
def test_steps_that_straddle_the_demand_window_draw_a_warning(keys, is_aligned):
    site = scenario({"house": LOAD}, keys | {"grid.demand_window": "15min"})
    assert any("does not line up" in warning for warning in site.provenance.warnings) != is_aligned
