"""The MPC on devices whose limits the linear plant omits: cars, the charge taper, generators and heat."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.quality.inverted_prices import SITES, share_of_saving
from controllers.mpc.controller import WholeRunPlanner
from plant_models.series import true_runs
from sim.runner import run_offline
from sim.scenario.loader import load_scenario
from sim.scenario.operator_actions import OperatorAction, with_operator_actions
from tests.controllers.cases import daily, load
from tests.scenarios import BATTERY, BUILDING, HEATER, run, scenario
from tests.sites import CAR, DIESEL

CASES = Path(__file__).parents[1] / "cases" / "control"
MPC = {"controller.type": "mpc", "controller.horizon": "8h"}
HOURLY_MPC = MPC | {"controller.interval": "1h", "time.duration": "8h"}
PUMP = {"type": "heat_pump", "heats": "building", "source": "air", "max_power_kw": 3, "min_power_kw": 1.5}


def run_case(name, settings=None):
    return run_offline(load_scenario(CASES / f"{name}.toml", (settings or {}).items()))


def on_periods(result, device):
    return true_runs(result.timeseries[f"{device}.power_kw"].to_numpy() > 1e-6)


def test_two_cars_share_the_import_limit_and_charge_in_turn():
    result = run_case("two-cars")
    assert result.kpis["peak_import_kw"] == pytest.approx(11, abs=1e-4)
    assert result.kpis["ev_shortfall_kwh"] == 0
    assert [len(on_periods(result, car)) for car in "ab"] == [1, 1]


@pytest.mark.parametrize(
    ("name", "controller"), [("slow-car", "mpc"), ("short-stay", "mpc"), ("short-stay", "plan")]
)
def test_a_car_leaves_with_its_target(name, controller):
    result = run_case(name, {"controller.type": controller})
    assert result.kpis["ev_shortfall_kwh"] == 0
    assert "target_missed" not in set(result.events["kind"])


def test_a_slow_car_is_found_out_in_time_when_the_last_hours_are_cheapest():
    prices = daily([0.3, 0.29, 0.28, 0.27, 0.1, 0.09, 0.08, 0.3])
    result = run_case(
        "slow-car",
        {"grid.import_price": prices, "controller.forecast": "persistence"} | {"devices.house": load(0.3)},
    )
    assert result.kpis["ev_shortfall_kwh"] == 0
    assert result.timeseries["car.power_kw"][:120].max() == 0


def test_a_car_on_a_flat_price_charges_at_once_and_in_one_go():
    ((start, _),) = on_periods(run_case("car-flat-price"), "car")
    assert start == 0


@settings(max_examples=8)
@given(
    arrive=st.integers(0, 11),
    leave=st.integers(0, 11),
    share=st.floats(0.3, 1),
    limit_kw=st.sampled_from([3, 9]),
)
def test_a_car_uses_the_ends_of_its_stay_within_the_import_limit(arrive, leave, share, limit_kw):
    chargeable_kwh = min(limit_kw - 1, 4) * (3 + (leave - arrive) / 12)
    stay = {"arrive": f"01:{5 * arrive:02}", "leave": f"04:{5 * leave:02}"}
    car = CAR | {"stays": [stay], "soc_arrival": 0.2, "soc_target": 0.2 + share * chargeable_kwh / 20}
    result = run(
        {"house": load(1.0), "car": car | {"min_charge_kw": 1.4}},
        HOURLY_MPC | {"time.step": "5min", "time.duration": "6h", "grid.import_limit_kw": limit_kw},
    )
    assert result.kpis["ev_shortfall_kwh"] < 1e-4
    assert result.kpis["peak_import_kw"] < limit_kw + 1e-4
    assert len(on_periods(result, "car")) == 1


def test_plan_does_not_count_on_charging_after_a_trip_to_finish_the_trip():
    """In the 90 minutes before its trip, the car can get only 6 of the 8 kWh."""
    car = CAR | {"soc_initial": 0.2, "soc_min": 0.2, "soc_target": 0.2}
    car["trips"] = [{"leave": "01:30", "back": "03:30", "energy_kwh": 8}]
    prices = {"grid.import_price": daily([0.3, 0.3, 0.3, 0.1])}
    case = scenario({"car": car}, HOURLY_MPC | prices | {"time.duration": "4h"})
    planner = WholeRunPlanner(
        case.plant, case.timeline, case.max_abs_price, case.inputs.plant, lambda *_: None
    )
    assert run_offline(case, planner).kpis["ev_shortfall_kwh"] == pytest.approx(2, abs=1e-4)
    assert planner.plan.dispatch.blocks["car"].missing_kwh(planner.plan.planned) == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("device", [BATTERY, CAR | {"stays": [{"arrive": "00:00", "leave": "07:00"}]}])
def test_plan_keeps_the_import_limit_when_the_load_peaks_within_an_interval(device):
    house = load({"daily": {"00:00": 1.0, "00:30": 3.0, "00:45": 1.0, "02:00": 3.0}})
    grid = {"grid.import_limit_kw": 4, "grid.import_price": daily([0.1, 0.1, 0.4])}
    kpis = run({"house": house, "store": device}, HOURLY_MPC | grid | {"controller.type": "plan"}).kpis
    assert kpis["peak_import_kw"] == pytest.approx(4, abs=1e-4)


def run_with_imposed_limit(devices, overrides, limit_kw):
    action = OperatorAction(0, 0.0, "set", {"input": "grid.import_limit_kw", "value": limit_kw})
    return run_offline(with_operator_actions(scenario(devices, HOURLY_MPC | overrides), [action]))


def test_an_operators_limit_is_expected_to_last():
    """At 2 kW the car needs six of its seven hours, so it cannot wait for the cheap ones."""
    car = CAR | {"stays": [{"arrive": "00:00", "leave": "07:00"}], "soc_arrival": 0.2, "soc_target": 0.8}
    prices = {"grid.import_price": daily([0.3] * 4 + [0.1])}
    kpis = run_with_imposed_limit({"car": car}, prices, limit_kw=2).kpis
    assert kpis["ev_shortfall_kwh"] < 1e-4
    assert kpis["peak_import_kw"] == pytest.approx(2, abs=1e-4)


def test_an_operators_limit_is_kept_now_even_if_it_cannot_be_kept_later():
    prices = {"grid.import_price": daily([0.1] * 4 + [0.3])}
    table = run_with_imposed_limit({"house": load(3.0), "battery": BATTERY}, prices, limit_kw=2).timeseries
    assert table["grid.power_kw"][:12].tolist() == pytest.approx([2] * 12, abs=1e-4)


def test_the_end_of_a_scheduled_limit_is_not_taken_for_an_operators_limit():
    car = CAR | {"stays": [{"arrive": "00:00", "leave": "07:00"}], "soc_arrival": 0.2, "soc_target": 0.8}
    grid = {"grid.import_price": daily([0.3] * 4 + [0.1]), "grid.import_limit_kw": daily([1, 1, 9])}
    assert run({"car": car}, HOURLY_MPC | grid).kpis["cost"] == pytest.approx(12 * 0.1, abs=1e-3)


def test_a_negative_import_price_is_met_with_an_empty_battery():
    assert run_case("negative-import").kpis["adjusted_cost"] == pytest.approx(-0.15 * 2 * 5.5, abs=1e-3)


def test_inverted_prices_earn_what_dynamic_programming_does():
    assert 0.95 < share_of_saving(SITES[2], days=2) < 1.01


@pytest.mark.parametrize(("controller", "tolerance"), [("mpc", 0.001), ("plan", 0.002)])
def test_the_charge_taper_is_planned_for(controller, tolerance):
    full_power = {"battery.setpoint_kw": {"daily": {"00:00": 0, "01:00": -8, "04:00": 3}}}
    schedule = run_case("charge-taper", {"controller.type": "schedule", "controller.setpoints": full_power})
    planned = run_case("charge-taper", {"controller.type": controller})
    assert planned.kpis["cost"] < (1 + tolerance) * schedule.kpis["cost"]


def test_a_ramping_generator_starts_ahead_of_a_step_in_the_load():
    """The load needs 8 kW from 04:00, and the unit gains 2 kW in a plant step, so it must be at 6 kW by then."""
    gas = DIESEL | {"min_load": 0, "idle_fuel_per_kwh": 0, "ramp_kw_per_h": 8}
    devices = {"house": load(daily([10, 10, 10, 10, 18])), "gas": gas}
    result = run(devices, HOURLY_MPC | {"grid.import_limit_kw": 10})
    assert result.timeseries["gas.power_kw"][15:17].tolist() == pytest.approx([6, 8], abs=1e-4)
    assert result.kpis["limit_excess_kwh"] < 1e-4


def test_a_thermostat_does_not_take_a_heater_past_the_import_limit():
    """The comfort band rises at 00:30, within an interval."""
    building = BUILDING | {"comfort_min_c": {"daily": {"00:00": 18, "00:30": 20}}, "air_temp_initial_c": 19}
    devices = {"building": building | {"mass_temp_initial_c": 19}, "heater": HEATER}
    result = run(devices, HOURLY_MPC | {"time.step": "5min", "grid.import_limit_kw": 5})
    assert 1 < result.kpis["peak_import_kw"] < 5 + 1e-4


@pytest.mark.parametrize("controller", ["mpc", "plan"])
@pytest.mark.parametrize("min_power_kw", [0, 1.5])
def test_a_heat_pump_is_planned_to_run_for_its_minimum_on_time(controller, min_power_kw):
    pump = PUMP | {"min_on_time": "1h", "min_power_kw": min_power_kw}
    prices = {
        "daily": {
            f"{hour:02}:{minute}": price for hour in range(24) for minute, price in (("00", 0.1), ("15", 0.3))
        }
    }
    result = run(
        {"building": BUILDING, "pump": pump},
        MPC | {"controller.type": controller, "time.duration": "6h", "grid.import_price": prices},
    )
    table = result.timeseries
    assert len(on_periods(result, "pump"))
    # The plant never has to overrule a setpoint to finish a period.
    np.testing.assert_allclose(table["pump.power_kw"], table["pump.setpoint_kw"], atol=1e-3)
    assert result.kpis["discomfort_kh"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["mpc", "plan"])
def test_a_campus_keeps_its_import_limit_with_perfect_forecasts(controller):
    result = run_case("campus-limit", {"controller.type": controller, "controller.forecast": "perfect"})
    assert result.kpis["limit_excess_kwh"] < 1e-3


@pytest.mark.slow
def test_an_off_grid_week_costs_no_more_than_under_soc_bands():
    mpc, bands = (
        run_case("off-grid-spring", {"controller.type": kind}).kpis for kind in ("mpc", "soc-bands")
    )
    assert mpc["adjusted_cost"] <= bands["adjusted_cost"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["townhouse-july", "heat-pump-july"])
def test_a_july_week_is_not_preheated(name):
    """`rule` is all but optimal here, so the MPC can gain very little."""
    mpc, rule = (
        run_case(name, {"controller.type": kind, "time.step": "5min"}).kpis for kind in ("mpc", "rule")
    )
    assert mpc["discomfort_kh"] < rule["discomfort_kh"] + 0.01
    assert mpc["adjusted_cost"] <= rule["adjusted_cost"]
