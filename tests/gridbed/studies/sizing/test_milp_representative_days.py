import numpy as np
import pytest

from gridbed.studies.sizing.milp.evaluator import Evaluator
from gridbed.studies.sizing.milp.option_model import OptionModel
from gridbed.studies.sizing.milp.representative_days import representative_days, whole_run
from tests.controllers.cases import from_file, load, pv
from tests.gridbed.studies.sizing.milp_cases import BATTERY, BATTERY_SIZE, HOME, make_problem, run_search
from tests.scenarios import BUILDING, HEATER

LOSSLESS = BATTERY | {"model": "ideal", "charge_efficiency": 1, "discharge_efficiency": 1}
YEAR = {
    "time.start": "2025-01-01",
    "time.duration": "365d",
    "site": {"weather": "builtin", "timezone": "Europe/Helsinki"},
}
SUNNY_HOME = HOME | {"roof": {"type": "pv", "peak_kw": 1}}


def by_day(folder, name, values):
    return from_file(folder, name, [*values, *values[-2:]], "kW", step="24h")


def test_a_battery_carries_energy_from_sunny_days_through_dark_ones(tmp_path):
    """Three dark days in a row take 72 kWh, of which no representative day sees more than 24."""
    devices = {
        "house": load(1.0),
        "roof": pv(by_day(tmp_path, "sun", [3, 3, 0, 0, 0, 3, 0, 3])),
        "battery": LOSSLESS,
    }
    sizes = {"battery": BATTERY_SIZE | {"max": 200, "cost_per_unit": 100}}
    scenario = {"time.duration": "8d", "network.losses": "none"}
    best = run_search(
        make_problem(tmp_path, devices, sizes, scenario, {"milp.typical_days": 2}, off_grid=True)
    ).best
    assert best.design.values["battery"] == pytest.approx(72 / 0.8)
    assert best.metrics["unserved_kwh"] == pytest.approx(0, abs=1e-3)


def test_a_car_charges_at_the_weekend_for_a_week_away(tmp_path):
    away = [{"leave": "00:00", "back": "00:00", "days": "weekdays", "energy_kwh": 4}]
    car = {
        "type": "ev",
        "capacity_kwh": 50,
        "max_charge_kw": 3,
        "trips": away,
        "charge_efficiency": 1,
        "soc_target": 0.2,
    }
    scenario = {"time.duration": "14d", "network.losses": "none", "grid.import_price": 0.2}
    sizes = {"battery": BATTERY_SIZE}
    best = run_search(
        make_problem(tmp_path, {"car": car, "battery": LOSSLESS}, sizes, scenario, {"milp.typical_days": 2})
    ).best
    assert best.total_cost == pytest.approx(365 / 7 * 20 * 0.2)


def test_each_month_pays_for_its_own_peak(tmp_path):
    days = [1.0] * 45
    days[3] = 5.0
    days[30] = 2.0
    scenario = {"time.duration": "45d", "grid.demand_charge_per_kw": 10, "network.losses": "none"}
    devices = {"house": load(by_day(tmp_path, "load", days)), "battery": LOSSLESS}
    sizes = {"battery": BATTERY_SIZE | {"cost_per_unit": 1e6}}
    whole, representative = (
        run_search(
            make_problem(tmp_path, devices, sizes, scenario, {"milp.typical_days": count})
        ).best.total_cost
        for count in (0, 4)
    )
    assert representative == pytest.approx(whole)


@pytest.mark.slow
def test_representative_days_keep_the_years_hours_and_energies_across_clock_changes(tmp_path):
    (option,) = make_problem(tmp_path, SUNNY_HOME, scenario=YEAR | {"time.step": "1h"}).options
    scenario = option.largest().scenario()
    year = whole_run(scenario.timeline, scenario.inputs.plant)
    days = representative_days(scenario.plant, scenario.timeline, scenario.inputs.plant, 10)
    assert (len(days.weights), days.weights.sum()) == (240, pytest.approx(8760))
    for key in ("house.power_kw", "roof.available_kw"):
        assert days.energy_kwh(days.inputs[key]) == pytest.approx(year.energy_kwh(year.inputs[key]))
    assert np.median(days.inputs["grid.import_price"].reshape(10, 24), axis=0)[[7, 8]].tolist() == [
        0.12,
        0.25,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("heating", [{}, {"building": BUILDING, "heater": HEATER}], ids=["home", "heated"])
def test_the_design_from_representative_days_is_near_the_best_over_the_whole_year(tmp_path, heating):
    costs = {"sizes.pv.cost_per_unit": 1100, "sizes.battery.cost_per_unit": 500}
    scenario = YEAR | {"time.step": "4h"}
    year = make_problem(tmp_path, SUNNY_HOME | heating, scenario=scenario, study=costs)
    chosen = run_search(
        make_problem(
            tmp_path, SUNNY_HOME | heating, scenario=scenario, study=costs | {"milp.typical_days": 24}
        )
    ).best
    (option,) = year.options
    optimum = run_search(year).best.total_cost
    over_the_year = Evaluator(year, OptionModel(year, option)).evaluate(option.design(chosen.design.values))
    assert over_the_year.metrics["total_cost_per_year"] == pytest.approx(optimum, rel=0.01)
    assert chosen.total_cost == pytest.approx(optimum, rel=0.03)


@pytest.mark.parametrize("day_count", [0, 1])
def test_capacity_beyond_the_soc_limits_is_not_counted_on(tmp_path, day_count):
    """It carries 16 kWh through each night, in the 80 % between its limits."""
    sun = {"daily": {"00:00": 3, "08:00": 0}}
    devices = {"house": load(1.0), "roof": pv(sun), "battery": LOSSLESS | {"soc_initial": 0}}
    sizes = {"battery": BATTERY_SIZE | {"max": 50, "cost_per_unit": 100}}
    scenario = {"time.duration": "2d", "network.losses": "none"}
    study = {"milp.typical_days": day_count}
    best = run_search(make_problem(tmp_path, devices, sizes, scenario, study, off_grid=True)).best
    assert best.design.values["battery"] == pytest.approx(16 / 0.8, rel=1e-4)
