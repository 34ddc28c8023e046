"""Tariffs, fuses, inverter limits and reserves in sizing and in the attribution of cost."""

import pytest

import gridbed
from sim.errors import InputError
from tests.controllers.cases import HOURLY, daily, load
from tests.gridbed.studies.sizing.milp_cases import BATTERY, HOME, ROOF, make_problem, run_under_plan
from tests.gridbed.studies.sizing.test_milp import predicted_at
from tests.scenarios import run

pytestmark = pytest.mark.slow

TARIFF = {
    "grid.demand_charge_per_kw": 8,
    "grid.demand_window": "30min",
    "grid.demand_peaks": 3,
    "grid.import_tiers": [{"above_kwh": 0, "surcharge": 0.01}, {"above_kwh": 10, "surcharge": 0.05}],
    "grid.carbon_kg_per_kwh": daily([0.2] * 12 + [0.5]),
    "grid.carbon_price_per_kg": 0.1,
    "grid.ramp_cost_per_kw": 0.01,
    "grid.fuse_a": 10,
}
DRYER = {
    "type": "appliance",
    "power_kw": 2,
    "duration": "2h",
    "windows": [{"earliest": "08:00", "finish_by": "20:00"}],
}


def test_the_milp_predicts_what_a_plan_costs(tmp_path):
    devices = HOME | {
        "roof": ROOF | {"ac_limit_kw": 1.5},
        "battery": BATTERY | {"soc_reserve": 0.3, "soc_initial": 0.3, "phases": ["L1"]},
    }
    keys = TARIFF | {"time.duration": "4d", "network.losses": "none"}
    design, predicted = predicted_at(make_problem(tmp_path, devices, scenario=keys), 0.4)
    simulated = run_under_plan(design)
    assert simulated.timeseries["roof.power_kw"].max() == pytest.approx(1.5)
    assert (
        min(simulated.kpis["carbon_cost"], simulated.kpis["ramp_cost"], simulated.kpis["throughput_kwh"]) > 0
    )
    assert predicted["adjusted_cost"] == pytest.approx(simulated.kpis["adjusted_cost"], rel=1e-5)


def test_representative_days_are_billed_as_the_days_that_they_stand_for(tmp_path):
    weekend = {"days": "weekend", "daily": {"00:00": 1.0, "12:00": 3.0, "14:00": 1.0}}
    house = load({"daily": {"00:00": 1.0, "12:00": 2.0, "14:00": 1.0}, "periods": [weekend]})
    sizes = {"pv": {"key": "devices.roof.peak_kw", "max": 1, "cost_per_unit": 1e6}}
    keys = TARIFF | {"time.duration": "7d", "network.losses": "none"}
    problem = make_problem(tmp_path, {"house": house, "roof": ROOF}, sizes, keys, {"milp.typical_days": 2})
    design, predicted = predicted_at(problem, 0.0)
    assert predicted["adjusted_cost"] == pytest.approx(run_under_plan(design).kpis["adjusted_cost"], rel=1e-4)


def test_the_milp_refuses_an_appliance(tmp_path):
    with pytest.raises(InputError, match=r"cannot schedule the appliance dryer.*swarm"):
        make_problem(tmp_path, HOME | {"dryer": DRYER})


def test_the_ideal_of_an_explanation_is_no_worse_than_the_run():
    devices = HOME | {"dryer": DRYER | {"phases": ["L2"]}, "roof": ROOF | {"holds_export_limit": True}}
    keys = (
        HOURLY
        | TARIFF
        | {"controller.type": "rule", "controller.interval": "2h", "grid.export_limit_kw": 0.2}
    )
    result = run(devices, keys)
    explanation = gridbed.explain(result)
    ideal = explanation.causes[0].before
    assert ideal.cost < result.kpis["adjusted_cost"]
    assert ideal.components["carbon"] > 0 and ideal.components["shortfalls"] == pytest.approx(0, abs=1e-9)
