"""The value of a run's final state: against closed forms, an independent LP, and the cost of running on."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import gridbed
from controllers.mpc.controller import plan_solver_limits
from controllers.mpc.dispatch import DispatchModel
from plant_models.series import HOUR_NS, series_within
from sim.engine.controller_runner import create_controller
from sim.results.comparison import compare_runs
from sim.results.kpis import compute_kpis, operating_cost
from sim.results.reader import open_run
from sim.results.run import with_current_kpis
from sim.results.valuation import stored_value
from sim.runner import run_offline
from tests.controllers.cases import HOURLY, daily, load, pv, sunny_day
from tests.heat import DEMAND, DISTRICT, TANK
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, run, scenario, townhouse

RELEASED_RUN = Path(__file__).parents[2] / "formats" / "run-1" / "offline"
RULE = HOURLY | {"controller.type": "rule"}
NIGHT_TARIFF = daily([0.08] * 6 + [0.25] * 16 + [0.08] * 2)
SPOT_TARIFF = daily(np.random.default_rng(1).uniform(0.03, 0.4, 24))


def test_a_drained_battery_is_charged_for_the_imports_that_it_would_have_saved():
    kpis = run({"house": LOAD, "battery": BATTERY}, RULE).kpis
    assert kpis["stored_value"] == pytest.approx(-4 * 0.95 * 0.2)
    assert kpis["adjusted_cost"] == pytest.approx(24 * 0.2)


def test_charge_that_the_morning_sun_would_replace_is_worth_only_its_export():
    devices = {
        "house": load(daily([0] * 20 + [1] * 3 + [0])),
        "roof": pv(daily(sunny_day(6))),
        "battery": BATTERY,
    }
    result = run(devices, RULE)
    gained_kwh = 10 * (result.timeseries["battery.soc"].iloc[-1] - 0.5)
    assert gained_kwh > 0.5
    assert 0.95 * 0.05 - 1e-9 <= result.kpis["stored_value"] / gained_kwh <= 0.05 / 0.95 + 1e-9


def test_stored_heat_is_worth_the_district_heat_that_it_replaces():
    tank = TANK | {"soc_min": 0, "loss_per_h": 0}
    result = run({"tank": tank, "tap": DEMAND, "city": DISTRICT}, RULE)
    assert result.kpis["stored_value"] == pytest.approx(-5 * 0.08)


def test_the_value_ignores_soc_final_and_the_runs_before_it():
    devices = {"house": LOAD, "battery": BATTERY}
    first = run(devices, RULE).kpis
    with_target = run(devices | {"battery": BATTERY | {"soc_final": 0.9}}, RULE).kpis
    run(devices, RULE | {"time.duration": "2h"})
    assert run(devices, RULE).kpis == first == with_target


class Hoard:
    """Self-consumption until 20:00; then it fills the battery and heats the townhouse to just under 23 °C."""

    def decide(self, observation):
        if observation.time.hour < 20:
            return {"battery.mode": 1, "heater.mode": 1}
        heat_kw = 1.2 * (22.85 - observation.signals["building.mass_temp_c"]) + 1.2
        return {
            "battery.mode": 0,
            "battery.setpoint_kw": -3.3,
            "heater.mode": 0,
            "heater.setpoint_kw": max(0, min(8, heat_kw)),
        }


def test_hoarding_at_the_end_of_a_run_gains_nothing():
    site = townhouse({"controller.type": "rule", "time.step": "5min"})
    assert run_offline(site, Hoard()).kpis["adjusted_cost"] > run_offline(site).kpis["adjusted_cost"]


class ChangedEvening:
    """The MPC, with other writes in the last four hours of the first day."""

    def __init__(self, site, writes):
        self._mpc = create_controller(site, lambda *_: None)
        self._writes = writes

    def decide(self, observation):
        is_changed = 20 < observation.decision <= 24
        return {**self._mpc.decide(observation), **(self._writes if is_changed else {})}


HOME = {"house": load(daily([0.5] * 7 + [1] * 10 + [2.5] * 7)), "roof": pv(daily(sunny_day(3)))}
CAR = {
    "type": "ev",
    "capacity_kwh": 40,
    "max_charge_kw": 7,
    "trips": [{"leave": "07:00", "back": "17:00", "energy_kwh": 12}],
}
SITES = {
    "battery": (HOME | {"battery": BATTERY}, "battery", (-5, 5)),
    "building": (HOME | {"building": BUILDING, "heater": HEATER}, "heater", (1.5, 6)),
    "car": (HOME | {"car": CAR}, "car", (0, 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("price", [0.2, NIGHT_TARIFF, SPOT_TARIFF], ids=["flat", "night", "spot"])
@pytest.mark.parametrize("site", SITES)
def test_a_change_in_the_last_hours_is_valued_at_what_it_costs_over_three_more_days(site, price):
    devices, device, setpoints_kw = SITES[site]
    settings = HOURLY | {"controller.type": "mpc", "grid.import_price": price, "grid.export_price": 0.02}
    one_day = scenario(devices, settings)
    four_days = scenario(devices, settings | {"time.duration": "4d"})
    changes = [{}, *({f"{device}.mode": 0, f"{device}.setpoint_kw": kw} for kw in setpoints_kw)]
    runs = [run_offline(four_days, ChangedEvening(four_days, writes)) for writes in changes]
    tables = [result.timeseries for result in runs]

    # On spot prices the car still holds 2 kWh of the change after four days, which the bill alone would miss.
    true_costs = np.array([result.kpis["adjusted_cost"] for result in runs])
    if site != "car":
        true_costs = np.array([operating_cost(table, four_days) for table in tables])
    adjusted_costs = np.array([compute_kpis(table[:24], one_day)["adjusted_cost"] for table in tables])
    tolerance = 0.02 * operating_cost(tables[0][:24], one_day)
    assert adjusted_costs - adjusted_costs[0] == pytest.approx(true_costs - true_costs[0], abs=tolerance)


@pytest.mark.slow
def test_a_filled_car_is_valued_on_the_weather_of_both_following_days():
    """The run is a Friday, and the car still holds a part of the change on Sunday, which is unlike Saturday."""
    settings = {"time.step": "30min", "controller.interval": "1h", "controller.forecast": "perfect"}
    site = gridbed.load("ev-home", settings | {"time.duration": "3d"})
    changes = [{}, {"car.mode": 0, "car.setpoint_kw": 3.3}]
    tables = [run_offline(site, ChangedEvening(site, writes)).timeseries for writes in changes]
    assert tables[0]["car.soc"].iloc[-1] == pytest.approx(tables[1]["car.soc"].iloc[-1], abs=1e-3)

    one_day = gridbed.load("ev-home", settings | {"time.duration": "1d"})
    errors = [compute_kpis(t[:48], one_day)["adjusted_cost"] - operating_cost(t, site) for t in tables]
    assert abs(errors[1] - errors[0]) < 0.02 * operating_cost(tables[0][:48], one_day)


@pytest.mark.slow
def test_a_generators_relaxed_starts_value_a_drained_battery_as_the_exact_optimum_does():
    """The reference is the MILP of the next day, since the MPC's own starts vary by more than the tolerance."""
    site = gridbed.load("off-grid", {"time.step": "1h", "controller.interval": "1h", "time.duration": "1d"})
    edges = site.timeline.end_ns + HOUR_NS * np.arange(24)
    forecast = {key: series.means(edges) for key, series in site.inputs.plant.items()}
    milp_model = DispatchModel(site.plant, 23, 3600, 1.0, plan_solver_limits(23))
    table = run_offline(site).timeseries
    savings = []
    for soc in (0.1, 0.7):
        table.loc[23, ["battery.soc", "diesel.output_kw"]] = [soc, 1.2]
        state = {key: table[key].iloc[-1] for key in site.plant.initial_signals()}
        optimum = milp_model.solve(milp_model.block_inputs(edges[0] / 1e9, state, forecast, {}))
        assert optimum.abs_gap < 1e-3
        savings.append((stored_value(table, site), -optimum.objective))
    valued, exact = np.diff(savings, axis=0)[0]
    assert exact > 4
    assert valued == pytest.approx(exact, abs=0.02 * operating_cost(table, site))


def optimal_bill(demand_kw, buy, sell):
    """Return the lowest bill with BATTERY from half full, less the MPC's terminal value of what it gains."""
    hours = len(buy)
    imported, exported, charge, discharge = np.eye(4 * hours).reshape(4, hours, -1)
    gained = np.cumsum(0.95 * charge - discharge / 0.95, axis=0)
    terminal_value = (sell.mean() / 0.95 + buy.mean() * 0.95) / 2
    limits = [
        (imported - exported + discharge - charge, demand_kw, demand_kw),
        (gained, -4, 4),
        (charge, 0, 5),
        (discharge, 0, 5),
    ]
    cost = buy @ imported - sell @ exported - terminal_value * gained[-1]
    return milp(cost, constraints=[LinearConstraint(*limit) for limit in limits]).fun


@pytest.mark.parametrize(("seed", "interval"), [(0, "1h"), (1, "1h"), (2, "20min")])
def test_plan_costs_what_its_day_adds_to_an_independent_lp_of_the_next_two(seed, interval):
    rng = np.random.default_rng(seed)
    demand_kw = rng.uniform(0.2, 3, 24)
    buy = rng.uniform(0.06, 0.4, 24)
    sell = buy - 0.05
    settings = {
        "controller": {"type": "plan", "interval": interval, "horizon": "25h"},
        "time.step": interval,
        "grid": {"import_price": daily(buy), "export_price": daily(sell)},
    }
    kpis = run({"house": load(daily(demand_kw)), "battery": BATTERY}, settings).kpis
    two_days, three_days = (
        optimal_bill(*(np.tile(values, days) for values in (demand_kw, buy, sell))) for days in (2, 3)
    )
    assert kpis["adjusted_cost"] == pytest.approx(three_days - two_days, abs=1e-3)


def test_a_released_run_opens_with_its_own_kpis_and_is_compared_on_the_present_ones():
    released = open_run(RELEASED_RUN)
    assert released.kpis == json.loads((RELEASED_RUN / "kpis.json").read_text(encoding="utf-8"))
    current = with_current_kpis(released)
    assert current.kpis["stored_value"] != pytest.approx(released.kpis["stored_value"])
    assert current.kpis["cost"] == pytest.approx(released.kpis["cost"])
    assert with_current_kpis(current) is current
    assert compare_runs(released, current, {"adjusted_cost": 0}).passed


def test_the_value_is_the_same_at_any_horizon_and_two_runs_are_compared_on_the_inputs_that_both_hold(
    tmp_path,
):
    rows = [f"2025-01-{15 + hour // 24} {hour % 24:02}:00,{0.1 if hour < 26 else 0.5}" for hour in range(72)]
    (tmp_path / "prices.csv").write_text("\n".join(["time,price", *rows]), encoding="utf-8")
    settings = RULE | {"grid.import_price": {"file": "prices.csv", "unit": "EUR/kWh"}}
    short, long = (
        run({"house": LOAD, "battery": BATTERY}, settings | {"controller.horizon": horizon}, folder=tmp_path)
        for horizon in ("2h", "48h")
    )
    assert short.kpis["adjusted_cost"] == long.kpis["adjusted_cost"]

    # As release 0.1.0 stored them.
    inputs = short.scenario.inputs
    cut = replace(inputs, plant=series_within(inputs.plant, short.scenario.timeline.window))
    stored = replace(short.scenario, inputs=cut)
    short = replace(short, scenario=stored, kpis=compute_kpis(short.timeseries, stored))
    assert short.kpis["adjusted_cost"] != pytest.approx(long.kpis["adjusted_cost"])
    comparison = compare_runs(short, long)
    assert comparison.kpis["adjusted_cost"]["difference"] == 0
    assert comparison.notes[0].startswith("B's own adjusted_cost is")


def test_the_days_after_the_last_horizon_change_no_default_and_stop_no_run(tmp_path):
    rows = [
        f"2025-01-{15 + hour // 24} {hour % 24:02}:00,{0.1 if hour < 60 else 5},{1 if hour < 60 else 1e12}"
        for hour in range(72)
    ]
    (tmp_path / "data.csv").write_text("\n".join(["time,price,load", *rows]))
    house = load({"file": "data.csv", "column": "load", "unit": "kW"})
    price = {"file": "data.csv", "column": "price", "unit": "EUR/kWh"}
    site = scenario({"house": house, "car": CAR}, RULE | {"grid.import_price": price}, folder=tmp_path)
    assert site.max_abs_price == 0.1
    assert site.plant.devices["car"].params.shortfall_cost_per_kwh == 1
    assert site.inputs.plant["grid.import_price"].values[-1] == 5
    assert site.inputs.plant["house.power_kw"].values.max() == 1


def test_a_short_finely_sampled_input_is_repeated_past_the_horizon_by_its_mean(tmp_path):
    (tmp_path / "load.csv").write_text("kW\n" + "1\n3\n" * 500)
    house = load({"file": "load.csv", "start": "2025-01-15", "step": "10ms"})
    settings = {
        "time": {"start": "2025-01-15", "duration": "10s", "step": "1s"},
        "controller": {"type": "rule", "interval": "1s", "horizon": "21s"},
    }
    site = scenario({"house": house}, settings, folder=tmp_path)
    series = site.inputs.plant["house.power_kw"]
    assert series.end == site.timeline.end_ns + 48 * HOUR_NS
    assert series.values[:3000].tolist() == [1, 3] * 1500
    assert series.values[3000:] == pytest.approx(2)
    assert len(series.values) < 25_000


def test_energy_beyond_a_limit_has_its_price_in_adjusted_cost_but_not_in_the_bill():
    devices = {"house": load(daily([7] * 12 + [0] * 12)), "roof": pv(daily([0] * 12 + [4] * 12))}
    limits = {"grid.import_limit_kw": 5, "grid.export_limit_kw": 3}
    unpriced = run(devices, limits).kpis
    priced = run(devices, limits | {"grid.excess_cost_per_kwh": 2}).kpis
    assert (unpriced["excess_cost"], priced["excess_cost"]) == pytest.approx((0, 2 * (24 + 12)))
    assert priced["cost"] == unpriced["cost"]
    assert priced["adjusted_cost"] == pytest.approx(unpriced["adjusted_cost"] + 72)
