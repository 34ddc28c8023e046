import pytest

from gridbed.report.sizing.summary import search_notes
from gridbed.studies.sizing.metrics import TARGETS
from gridbed.studies.sizing.result import SizingResult
from sim.runner import run_offline
from tests.controllers.cases import load, pv
from tests.gridbed.studies.sizing.milp_cases import (
    BATTERY,
    BATTERY_SIZE,
    HOME,
    PV_SIZE,
    make_problem,
    run_search,
    run_under_plan,
)
from tests.scenarios import BUILDING, HEATER

FLAT = {"network.losses": "none", "grid.import_price": 0.2, "grid.export_price": 0.0}
NOON = {
    "house": load(1.0),
    "roof": pv({"daily": {"00:00": 0, "10:00": 1, "14:00": 0}}, peak_kw=1),
    "battery": BATTERY | {"model": "ideal", "charge_efficiency": 0.8, "discharge_efficiency": 1},
}
"""A kW of PV yields 4 kWh a day, and a kWh of capacity gives back 0.8 kWh, for which it takes 1."""
EXPENSIVE = {
    "pv": PV_SIZE | {"cost_per_unit": 9000, "area_m2_per_unit": 5},
    "battery": BATTERY_SIZE | {"cost_per_unit": 9000},
}


def solve(folder, study, devices=NOON, scenario=FLAT, **kwargs):
    state = run_search(make_problem(folder, devices, EXPENSIVE, scenario, study, **kwargs))
    return state, state.best


def test_a_renewable_share_is_met_at_the_lowest_cost(tmp_path):
    state, best = solve(tmp_path, {"targets.renewable_share": 0.5})
    assert best.design.values == pytest.approx({"pv": 1 + 10 / 4, "battery": 10}, rel=1e-4)
    assert not best.violations
    assert state.gap < 1e-4


def test_a_target_that_needs_a_constrained_dispatch_is_reported(tmp_path):
    """Export pays more than the battery can save, so the cost-optimal dispatch leaves it empty."""
    state, best = solve(
        tmp_path, {"targets.renewable_share": 0.5}, scenario=FLAT | {"grid.export_price": 0.18}
    )
    assert best.metrics["renewable_share"] == pytest.approx(0.5, abs=1e-5)
    reached = run_under_plan(best.design).kpis["oef"]
    assert state.dispatch_dependent_targets == {"renewable_share": pytest.approx(reached, abs=1e-5)}
    assert f"reaches {reached:.4g}" in list(search_notes(SizingResult(state)))[-1]


def test_a_design_is_large_enough_to_meet_its_target_under_its_cost_optimal_dispatch(tmp_path):
    """That dispatch fills the battery in the cheap night, and so imports more than a target-constrained one."""
    state, best = solve(tmp_path, {"targets.renewable_share": 0.55}, HOME, {})
    delivered = run_under_plan(best.design).kpis
    assert delivered["oef"] == pytest.approx(0.55, abs=0.005)
    assert delivered["oef"] > 0.55 - 1e-5
    assert best.metrics["running_cost_per_year"] == pytest.approx(365 * delivered["adjusted_cost"], rel=1e-5)
    assert min(state.candidates, key=lambda candidate: candidate.rank).design == best.design


def test_self_consumption_is_not_met_by_dissipating_energy_in_the_battery(tmp_path):
    """Of 12 kWh, the house takes 4 at once, so the battery must take 5."""
    study = {"targets.self_consumption": 0.75, "sizes.pv.min": 3, "sizes.battery.follow.max_charge_kw": 3}
    _, best = solve(tmp_path, study | {"sizes.battery.follow.max_discharge_kw": 3})
    assert best.design.values == pytest.approx({"pv": 3, "battery": 5}, rel=1e-4)
    assert run_under_plan(best.design).kpis["oem"] == pytest.approx(0.75, abs=1e-4)


@pytest.mark.parametrize(
    "flexible_loads",
    [
        {"building": BUILDING | {"discomfort_cost_per_kh": 0.5}, "heater": HEATER},
        {
            "car": {
                "type": "ev",
                "capacity_kwh": 20,
                "max_charge_kw": 3,
                "trips": [{"leave": "08:00", "back": "22:00"}],
            }
        },
    ],
    ids=["room", "car"],
)
def test_a_renewable_share_is_not_met_by_curtailing_service(tmp_path, flexible_loads):
    # At a flat price, discharging the battery ties with its terminal value, and `plan` may leave it full.
    prices = FLAT | {"grid.import_price": {"daily": {"00:00": 0.2, "14:00": 0.21}}}
    study = {"targets.renewable_share": 0.2, "sizes.pv.cost_per_unit": 90_000}
    state, best = solve(tmp_path, study, NOON | flexible_loads, prices)
    assert not best.violations
    delivered = run_under_plan(best.design).kpis
    assert best.metrics["demand_kwh"] >= 0.999 * 365 * delivered["demand_kwh"]
    assert best.metrics["renewable_share"] > 0.2 - 1e-6
    assert state.dispatch_dependent_targets == {}
    assert delivered["oef"] > 0.2 - 1e-3


@pytest.mark.parametrize("controller", ["mpc", "plan"])
def test_a_design_with_a_car_meets_its_renewable_share_on_a_flat_price(tmp_path, controller):
    """Every hour of charging and discharging costs the same, and the tie must not cost the target."""
    trips = [{"leave": "08:00", "back": "22:00"}]
    car = {"type": "ev", "capacity_kwh": 20, "max_charge_kw": 3, "trips": trips}
    study = {"targets.renewable_share": 0.2, "sizes.pv.cost_per_unit": 90_000}
    _, best = solve(tmp_path, study, NOON | {"car": car}, FLAT | {"controller.type": controller})
    assert not best.violations
    delivered = run_offline(best.design.scenario()).kpis
    assert delivered["ev_shortfall_kwh"] == 0
    assert delivered["oef"] == pytest.approx(0.2, abs=1e-3)


def test_unserved_energy_is_held_to_its_target(tmp_path):
    scenario = FLAT | {"network.unserved_cost_per_kwh": 0.2}
    _, best = solve(tmp_path, {"targets.unserved_kwh": 365 * 16}, scenario=scenario, off_grid=True)
    assert best.design.values == pytest.approx({"pv": 1 + 5 / 4, "battery": 5}, rel=1e-4)
    assert not best.violations


@pytest.mark.parametrize(
    ("study", "nearest"),
    [
        # The roof holds 2 kW, of whose 8 kWh 4 go through the battery.
        ({"targets.renewable_share": 0.9, "targets.roof_area_m2": 10}, {"renewable_share": (4 + 3.2) / 24}),
        ({"targets.renewable_share": 0.9, "targets.budget": 4500}, {"renewable_share": 2 / 24}),
        (
            {"targets.self_consumption": 0.9, "sizes.pv.min": 3, "sizes.battery.max": 2},
            {"self_consumption": (4 + 2) / 12},
        ),
        ({"targets.budget": 100, "sizes.pv.min": 1}, {"budget": 9000}),
    ],
)
def test_an_infeasible_target_gives_the_nearest_value(tmp_path, study, nearest):
    state, best = solve(tmp_path, study)
    assert best.violations.keys() == nearest.keys()
    assert {name: best.metrics[TARGETS[name].metric] for name in nearest} == pytest.approx(nearest, rel=1e-4)
    assert state.gap is None


def test_whole_panels_may_fill_the_roof_exactly(tmp_path):
    study = {"targets.roof_area_m2": 6, "sizes.pv.step": 0.4, "sizes.pv.cost_per_unit": 10}
    _, best = solve(tmp_path, study, HOME, {})
    assert best.design.values["pv"] == 1.2
    assert not best.violations
