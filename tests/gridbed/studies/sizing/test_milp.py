import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridbed.studies.sizing.loader import load_study
from gridbed.studies.sizing.methods import get_method
from gridbed.studies.sizing.milp.evaluator import Evaluator
from gridbed.studies.sizing.milp.option_model import OptionModel
from gridbed.studies.sizing.search_state import BASELINE, NEIGHBOUR, SearchState
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from tests.gridbed.studies.sizing.milp_cases import (
    BATTERY,
    BATTERY_SIZE,
    DIESEL,
    DIESEL_SIZE,
    HOME,
    HOUSE,
    PV_SIZE,
    ROOF,
    SIZES,
    TARIFF,
    exhaustive_minimum,
    make_problem,
    run_search,
    run_under_plan,
)
from tests.scenarios import BUILDING

CAR = {
    "type": "ev",
    "count": 2,
    "capacity_kwh": 10,
    "max_charge_kw": 2,
    "v2h": True,
    "trips": [{"leave": "08:00", "back": "16:00", "energy_kwh": 4}],
    "discharge_price": 0.02,
    "discharge_tiers": [{"below_soc": 0.4, "factor": 3}],
}
TANK = {
    "tank": {"type": "heat_store", "capacity_kwh": 5},
    "boiler": {"type": "heater", "heats": "tank", "max_power_kw": 4},
    "taps": {"type": "heat_demand", "store": "tank", "heat_kw": 1.5},
}
TANK_SIZE = {"key": "devices.tank.capacity_kwh", "max": 30, "cost_per_unit": 300}
POWERS = {name: {"key": f"devices.battery.max_{name}_kw", "max": 5} for name in ("charge", "discharge")}
SITES = {
    "a home with charges and limits": {
        "scenario": {
            "grid.demand_charge_per_kw": 9,
            "grid.fixed_charge_per_day": 0.3,
            "grid.export_limit_kw": 1,
        }
    },
    "a battery's powers as separate sizes": {
        "devices": HOME | {"battery": BATTERY | {"soc_initial": 0.7, "wear_cost_per_kwh": 0.02}},
        "sizes": {"battery": BATTERY_SIZE | {"follow": {}}} | POWERS,
        "scenario": {"network.topology": "dc"},
    },
    "a hybrid network with cars": {
        "devices": HOME | {"house": HOUSE | {"dc_share": 0.4}, "cars": CAR},
        "sizes": SIZES | {"link": {"key": "network.interlink_kw", "max": 5}},
        "scenario": {"network.topology": "hybrid"},
    },
    "off the grid": {
        "devices": HOME | {"diesel": DIESEL | {"ramp_kw_per_h": 0.2}},
        "sizes": {"battery": BATTERY_SIZE, "diesel": DIESEL_SIZE | {"min": 1}},
        "off_grid": True,
    },
    "wind, a building and a tank": {
        "devices": TANK
        | {
            "building": BUILDING,
            "pump": {"type": "heat_pump", "source": "air", "heats": "building", "max_power_kw": 3},
        }
        | {"turbine": {"type": "wind", "peak_kw": 1, "wind_m_per_s": 9}},
        "sizes": {"tank": TANK_SIZE, "wind": {"key": "devices.turbine.peak_kw", "max": 9}},
    },
    "a community": {
        "devices": {name: table | {"house": "a" if name == "house" else "b"} for name, table in HOME.items()},
        "scenario": {"network.sharing_efficiency": 0.9},
    },
    "export price above import price": {"scenario": {"grid.export_price": 0.2}},
}


def predicted_at(problem, share):
    """Return the design with each size at a share of its range, and its KPIs by the whole option's model."""
    (option,) = problem.options
    option_model = OptionModel(problem, option)
    evaluator = Evaluator(problem, option_model)
    design = option.design(
        {name: size.min + share * (size.max - size.min) for name, size in option.sizes.items()}
    )
    evaluator.refine(design)
    return design, option_model.kpis(evaluator.evaluations[design].solution)


@pytest.mark.parametrize("name", SITES)
def test_with_fixed_sizes_the_model_predicts_what_plan_delivers(tmp_path, name):
    design, predicted = predicted_at(make_problem(tmp_path, **SITES[name]), 0.4)
    delivered = run_under_plan(design).kpis
    assert predicted["adjusted_cost"] == pytest.approx(delivered["adjusted_cost"], rel=1e-5, abs=1e-5)
    for kpi in ("demand", "generation", "curtailed", "import", "export", "unserved", "generator"):
        assert predicted.get(f"{kpi}_kwh", 0) == pytest.approx(delivered.get(f"{kpi}_kwh", 0), abs=1e-3), kpi


@pytest.mark.parametrize(
    "name", ["a home with charges and limits", "off the grid", "wind, a building and a tank"]
)
def test_a_size_of_zero_is_the_site_without_that_device(tmp_path, name):
    study = {"sizes.diesel.min": 0} if name == "off the grid" else {}
    design, predicted = predicted_at(make_problem(tmp_path, **SITES[name], study=study), 0.0)
    assert predicted["adjusted_cost"] == pytest.approx(run_under_plan(design).kpis["adjusted_cost"], rel=1e-5)


@pytest.mark.slow
def test_a_long_plan_with_a_generator_serves_all_demand_near_its_bound(tmp_path):
    devices = HOME | {"roof": {"type": "pv", "peak_kw": 8}, "diesel": DIESEL | {"rated_kw": 1.5}}
    sizes = {"battery": BATTERY_SIZE | {"min": 18}}
    weeks = {"time.duration": "45d", "time.step": "1h", "site": {"weather": "builtin"}}
    state = run_search(make_problem(tmp_path, devices, sizes, weeks, off_grid=True))
    delivered = run_under_plan(state.best.design).kpis
    assert state.gap < 0.1
    assert delivered["unserved_kwh"] < 0.01
    predicted = state.best.metrics["running_cost_per_year"] * 45 / 365
    assert predicted == pytest.approx(delivered["adjusted_cost"], rel=0.01)


STEPS = {"sizes.pv.step": 3, "sizes.battery.step": 6}
TOPOLOGIES = {
    f"choices.bus.{name}": {"set": {"network.topology": name}, "costs": {"wires": {"fixed_cost": cost}}}
    for name, cost in (("ac", 0), ("dc", 100), ("hybrid", 250))
}
DC_HOME = HOME | {"house": HOUSE | {"dc_share": 0.6}}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "case",
    [
        {"study": STEPS | {"sizes.battery.fixed_cost": 900}},
        pytest.param({"devices": DC_HOME, "study": STEPS | TOPOLOGIES}, marks=SLOW),
        pytest.param(
            {"study": STEPS | {"targets.renewable_share": 0.6, "sizes.pv.cost_per_unit": 6000}}, marks=SLOW
        ),
        pytest.param({"study": STEPS | {"targets.budget": 9000, "sizes.battery.follow": {}}}, marks=SLOW),
        pytest.param({"study": STEPS, "scenario": {"grid.export_price": 0.14}}, marks=SLOW),
        pytest.param({"devices": TANK, "sizes": {"tank": TANK_SIZE | {"step": 5}}}, marks=SLOW),
        pytest.param(
            {
                "devices": HOME | {"diesel": DIESEL},
                "sizes": {
                    "battery": BATTERY_SIZE | {"step": 6},
                    "diesel": DIESEL_SIZE | {"min": 1, "step": 1},
                },
                "off_grid": True,
            },
            marks=SLOW,
        ),
    ],
    ids=["fixed cost", "topology", "target", "budget", "high export price", "tank", "generator"],
)
def test_it_finds_what_exhaustive_search_finds_and_its_gap_holds(tmp_path, case):
    problem = make_problem(tmp_path, **case)
    state = run_search(problem)
    found = state.best.total_cost
    minimum = exhaustive_minimum(problem)
    assert not state.best.violations
    assert found == pytest.approx(minimum, rel=0.01)
    assert found - state.gap * abs(found) <= minimum + 1e-4 * abs(minimum)


def test_pv_grows_until_its_last_kw_earns_less_than_it_costs(tmp_path):
    """A kW costs 200 a year. It saves 365 a year until it covers the load, and then earns 73."""
    roof = ROOF | {"available_kw": {"daily": {"00:00": 0, "10:00": 1, "14:00": 0}}}
    sizes = {"pv": PV_SIZE | {"cost_per_unit": 2000}}
    scenario = {"network.losses": "none"}
    state = run_search(make_problem(tmp_path, {"house": HOUSE, "roof": roof}, sizes, scenario))
    assert state.best.design.values == {"pv": pytest.approx(0.6)}
    (baseline,) = (c for c in state.candidates if c.role == BASELINE)
    assert baseline.total_cost - state.best.total_cost == pytest.approx(0.6 * (365 - 200))
    neighbours = [c for c in state.candidates if c.role == NEIGHBOUR]
    assert {c.design.values["pv"] > 0.6 for c in neighbours} == {True, False}
    assert all(c.changed_size == "pv" and c.total_cost > state.best.total_cost for c in neighbours)


@settings(
    max_examples=6,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.integers(500, 6000), st.integers(100, 1500), st.integers(0, 3000), st.booleans())
def test_no_design_is_cheaper_than_the_gap_allows(tmp_path, pv_cost, battery_cost, fixed_cost, is_tied):
    battery = (
        BATTERY_SIZE
        | {"cost_per_unit": battery_cost, "fixed_cost": fixed_cost}
        | ({} if is_tied else {"follow": {}})
    )
    problem = make_problem(tmp_path, sizes={"pv": PV_SIZE | {"cost_per_unit": pv_cost}, "battery": battery})
    (option,) = problem.options
    state = run_search(problem)
    assert state.gap < 0.005
    evaluator = Evaluator(problem, OptionModel(problem, option))
    bound = state.best.total_cost * (1 - state.gap)
    for pv, kwh in ((pv, kwh) for pv in (0, 1, 3, 6, 9) for kwh in (0, 2, 8, 13, 18)):
        assert (
            evaluator.evaluate(option.design({"pv": pv, "battery": kwh})).metrics["total_cost_per_year"]
            > bound - 0.1
        )


def test_a_grid_limit_is_kept_although_exceeding_it_costs_nothing(tmp_path):
    sizes = {"battery": BATTERY_SIZE | {"cost_per_unit": 9000}}
    best = run_search(make_problem(tmp_path, sizes=sizes, scenario={"grid.import_limit_kw": 1.8})).best
    assert 2 < best.design.values["battery"] < 5
    assert run_under_plan(best.design).kpis["limit_excess_kwh"] < 1e-4


def test_an_interrupted_search_has_a_design(tmp_path):
    def interrupt(activity):
        if "solve 2" in activity:
            raise RunAborted("stopped")

    state = SearchState(make_problem(tmp_path), on_progress=interrupt)
    with pytest.raises(RunAborted):
        get_method("milp").search(state.problem, state)
    assert state.gap is None
    assert state.best.metrics["running_cost_per_year"] == pytest.approx(
        365 * run_under_plan(state.best.design).kpis["adjusted_cost"], rel=1e-5
    )


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (
            {"study": {"sizes.tilt": {"key": "devices.roof.tilt_deg", "max": 90}}},
            "It can size peak_kw there.*swarm",
        ),
        (
            {"study": {"sizes.m0": {"key": "controller.bands.m0", "max": 0.5}}},
            "cannot decide controller.bands.m0",
        ),
        ({"study": {"sizes.battery.follow.wear_cost_per_kwh": 0.001}}, "cannot follow a size.*swarm"),
        ({"study": {"sizes.charge": POWERS["charge"]}}, "keep one"),
        ({"scenario": {"devices.roof.wire_ohm": 0.2}}, "losses of devices.roof change with this size"),
        (
            {"scenario": {"time.duration": "5d", "time.step": "5h"}, "study": {"milp.typical_days": 2}},
            "divides a day",
        ),
    ],
)
def test_what_the_milp_cannot_model_is_rejected(tmp_path, case, message):
    with pytest.raises(InputError, match=message):
        make_problem(tmp_path, **case)


def test_any_key_may_be_priced_if_it_has_one_value(tmp_path):
    sizes = {"tilt": {"key": "devices.roof.tilt_deg", "min": 30, "max": 30, "cost_per_unit": 10}}
    best = run_search(make_problem(tmp_path, sizes=sizes, scenario={"grid.import_price": TARIFF})).best
    assert best.total_cost == pytest.approx(
        30 + 365 * run_under_plan(best.design).kpis["adjusted_cost"], rel=1e-5
    )


@pytest.mark.slow
def test_the_nanogrid_is_ac_for_an_ac_load_and_dc_for_a_dc_load():
    shares = {"vary.devices.flats.dc_share": [0, 1], "lead.devices.flats.dc_share": 0, "milp.typical_days": 8}
    problems = load_study("nanogrid-planning", shares.items()).problems
    assert [run_search(problem).best.design.option.choices["topology"] for problem in problems] == [
        "ac",
        "dc",
    ]


@pytest.mark.slow
def test_the_hybrid_network_has_the_papers_annuities_and_is_cheaper_to_run():
    (problem,) = load_study("hybrid-network").problems
    state = run_search(problem)
    ac, hybrid = (
        min((c for c in state.candidates if c.design.option is o), key=lambda c: c.total_cost).metrics
        for o in problem.options
    )
    # The paper rounds each annuity before it multiplies.
    assert (ac["parts_cost_per_year"], hybrid["parts_cost_per_year"]) == pytest.approx(
        (5674.5, 4713.2), rel=1e-3
    )
    assert hybrid["running_cost_per_year"] < ac["running_cost_per_year"]
