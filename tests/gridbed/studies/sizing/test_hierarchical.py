"""The hierarchical method, checked against simulated runs of `sharing`."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridbed.studies.sizing.hierarchical.allocation import CapacityBounds
from gridbed.studies.sizing.hierarchical.community import CommunityModel
from gridbed.studies.sizing.hierarchical.evaluator import TOTAL_CAPACITY, Evaluator
from gridbed.studies.sizing.loader import load_study
from gridbed.studies.sizing.methods import get_method
from gridbed.studies.sizing.metrics import compute_metrics, duration_years
from gridbed.studies.sizing.problem import Option
from gridbed.studies.sizing.result import SizingResult
from gridbed.studies.sizing.schema import SizeParams
from gridbed.studies.sizing.search_state import BASELINE, NEIGHBOUR, SearchState
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.runner import run_offline
from tests.gridbed.studies.helpers import read_results
from tests.lab import write_toml
from tests.mean_price import valued_at_mean_price
from tests.scenarios import BATTERY, document, scenario
from tests.sites import DIESEL

SUN = {"00:00": 0, "06:00": 0.3, "09:00": 1, "12:00": 0.8, "15:00": 0.3, "18:00": 0}
HOUSES = {
    "a": (3.0, {"00:00": 0.2, "06:00": 0.5, "09:00": 0.2, "18:00": 0.9}),
    "b": (1.0, {"00:00": 0.1, "09:00": 0.6, "15:00": 0.5, "21:00": 0.2}),
    "c": (1.6, {"00:00": 0.3, "06:00": 0.2, "15:00": 0.7, "21:00": 0.4}),
}
SHARING = {"controller.type": "sharing", "network.sharing_efficiency": 0.9}
TWO_DAYS = {"time.start": "2025-01-15 06:00", "time.duration": "48h", "time.step": "3h"}
TARGET = 0.7
SIZE = {
    "key": "devices.battery_*.capacity_kwh",
    "max": 8,
    "follow": {"max_charge_kw": 0.3, "max_discharge_kw": 0.3},
    "cost_per_unit": 250,
}


def community_devices(houses):
    devices = {}
    for house in houses:
        peak_kw, load = HOUSES[house]
        bright, dull = (
            {clock: kw * share for clock, share in SUN.items()} for kw in (peak_kw, 0.45 * peak_kw)
        )
        sun = {"daily": bright, "periods": [{"days": ["thu"], "daily": dull}]}
        devices[f"load_{house}"] = {"type": "load", "house": house, "power_kw": {"daily": load}}
        devices[f"roof_{house}"] = {"type": "pv", "house": house, "peak_kw": peak_kw, "available_kw": sun}
        devices[f"battery_{house}"] = BATTERY | {"house": house, "soc_min": 0, "soc_max": 1, "soc_initial": 0}
    return devices


def write_study(folder, houses="abc", **tables):
    study = {
        "method": "hierarchical",
        "scenario": document(community_devices(houses), SHARING | TWO_DAYS),
        "sizes": {"battery": SIZE},
        "economics": {"lifetime_years": 15, "discount_rate": 0.03, "scale_to_year": True},
        "targets": {"self_consumption": TARGET},
    }
    return str(write_toml(folder / "study.toml", study | tables))


@pytest.fixture
def problem_with(tmp_path):
    def make(changes=None, houses="abc", **tables):
        return load_study(write_study(tmp_path, houses, **tables), (changes or {}).items()).problems[0]

    return make


def run_search(problem):
    state = SearchState(problem)
    get_method("hierarchical").search(problem, state)
    return state


def with_role(state, role):
    return [candidate for candidate in state.candidates if candidate.role == role]


def simulated_metrics(design, problem):
    """Return the yearly metrics and storage sharing loss of a design's run."""
    run = valued_at_mean_price(run_offline(design.scenario()))
    years = duration_years(run.scenario)
    shared = run.kpis["storage_sharing_loss_kwh"] / years
    return compute_metrics(design, run.kpis, years, problem.economics) | {"storage_sharing_loss_kwh": shared}


def payback(metrics, baseline):
    return metrics["investment"] / (baseline["running_cost_per_year"] - metrics["running_cost_per_year"])


def random_devices(rng):
    def profile(max_kw):
        return {
            "daily": {f"{hour:02}:{rng.choice([0, 30]):02}": rng.uniform(0, max_kw) for hour in range(12)}
        }

    devices = {}
    for n, house in enumerate(["a", "b", "c", None, "a"]):
        location = {"house": house} if house else {}
        devices[f"load_{n}"] = {"type": "load", "power_kw": profile(3), "dc_share": 0.3} | location
        devices[f"roof_{n}"] = {"type": "pv", "available_kw": profile(3.5)} | location
        devices[f"battery_{n}"] = location | {
            "type": "battery",
            "model": "ideal",
            "capacity_kwh": rng.uniform(0.5, 5),
            "max_charge_kw": rng.uniform(0.1, 2),
            "max_discharge_kw": rng.uniform(0.1, 2),
            "soc_initial": rng.uniform(0, 1),
            "wear_cost_per_kwh": 0.01,
            "wire_ohm": 0.2,
        }
    return devices


@pytest.mark.parametrize(
    ("seed", "changes"),
    [
        (0, {}),
        (1, {"network.topology": "dc", "grid.demand_charge_per_kw": 5}),
        (2, {"time.step": "30min", "controller.interval": "90min", "time.duration": "11h"}),
        (
            3,
            {"network.sharing_efficiency": 0.5, "grid.import_price": {"daily": {"00:00": 0.1, "06:00": 0.4}}},
        ),
        (4, {"network.sharing_efficiency": 1}),
    ],
)
def test_the_model_gives_every_kpi_of_a_real_run(seed, changes):
    devices = random_devices(np.random.default_rng(seed))
    changes = SHARING | {"network.losses": "linear", "time.step": "1h", "time.duration": "12h"} | changes
    whole = scenario(devices, changes)
    community = CommunityModel(whole, whole.plant.devices)
    del devices["battery_2"]
    designs = [{}, {"battery_2": None}]
    runs = [valued_at_mean_price(run_offline(site)) for site in (whole, scenario(devices, changes))]
    for modelled, run in zip(community.kpis_under_sharing(designs), runs, strict=True):
        assert run.kpis["throughput_kwh"] > 5
        defined = {name: value for name, value in run.kpis.items() if value is not None}
        assert {name: modelled[name] for name in defined} == pytest.approx(defined, rel=1e-5, abs=1e-5)
    if whole.timeline.steps_per_decision == 1:
        lost = (1 - changes["network.sharing_efficiency"]) * community.storage_shared_kwh(designs)
        assert lost == pytest.approx([run.kpis["storage_sharing_loss_kwh"] for run in runs], abs=1e-5)


@pytest.mark.slow
def test_every_named_design_is_predicted_as_it_runs(problem_with):
    problem = problem_with({"network.losses": "linear", "sizes.battery.fixed_cost": 1})
    state = run_search(problem)
    named = [
        state.chosen,
        *(with_role(state, role)[0] for role in (BASELINE, "central", "house by house", NEIGHBOUR)),
    ]
    for candidate in named:
        predicted = candidate.metrics | {
            "storage_sharing_loss_kwh": candidate.extra["storage_sharing_loss_kwh"]
        }
        assert simulated_metrics(candidate.design, problem) == pytest.approx(predicted, rel=1e-5, abs=1e-3)
    chosen, _, central, house_by_house, _ = named
    assert chosen.metrics["self_consumption"] == pytest.approx(TARGET, abs=1e-3)
    assert not chosen.violations
    assert central.extra[TOTAL_CAPACITY] == chosen.extra[TOTAL_CAPACITY]
    assert central.metrics["investment"] == pytest.approx(1 + 250 * chosen.extra[TOTAL_CAPACITY])
    assert house_by_house.design.scenario().settings.controller.type == "rule"
    assert {candidate.changed_size for candidate in with_role(state, NEIGHBOUR)} == {TOTAL_CAPACITY}


@pytest.mark.slow
def test_house_by_house_brings_each_house_alone_to_the_target(problem_with):
    (house_by_house,) = with_role(run_search(problem_with({"sizes.battery.max": 12})), "house by house")

    def alone(house):
        devices = {
            name: table
            for name, table in house_by_house.design.document()["devices"].items()
            if table["house"] == house
        }
        return run_offline(scenario(devices, TWO_DAYS | {"controller.type": "rule"})).kpis["oem"]

    assert [alone("a"), alone("c")] == pytest.approx([TARGET, TARGET], abs=2e-3)
    assert alone("b") > TARGET
    assert house_by_house.design.values["battery_b"] == 0


@pytest.mark.slow
def test_both_steps_match_exhaustive_search_over_real_runs(problem_with):
    changes = {"sizes.battery.step": 2, "sizes.battery.cost_per_unit": 400, "hierarchical.compare": False}
    problem = problem_with(changes)
    (option,) = problem.options
    runs = {
        values: simulated_metrics(option.design(dict(zip(option.sizes, values, strict=True))), problem)
        for values in product(range(0, 9, 2), repeat=3)
    }
    best_allocations = [
        min(
            (f for values, f in runs.items() if sum(values) == total),
            key=lambda f: f["storage_sharing_loss_kwh"],
        )
        for total in range(2, 25, 2)
    ]
    scores = {
        "payback": lambda metrics: payback(metrics, runs[0, 0, 0]),
        "total_cost": lambda metrics: metrics["total_cost_per_year"],
    }
    for objective, score in scores.items():
        best = min(
            (metrics for metrics in best_allocations if metrics["self_consumption"] >= TARGET), key=score
        )
        chosen = run_search(problem_with(changes | {"hierarchical.objective": objective})).chosen
        found = runs[tuple(chosen.design.values.values())]
        assert found["self_consumption"] >= TARGET
        assert found["investment"] == best["investment"]
        assert score(found) <= 1.01 * score(best)
        assert found["storage_sharing_loss_kwh"] <= 1.01 * best["storage_sharing_loss_kwh"]


@pytest.mark.slow
def test_with_no_steps_no_real_run_on_a_fine_grid_is_a_percent_better(problem_with):
    problem = problem_with({"sizes.battery.max": 12}, houses="ab")
    chosen = run_search(problem).chosen
    (option,) = problem.options
    total = chosen.extra[TOTAL_CAPACITY]

    def run(total, share):
        return simulated_metrics(
            option.design({"battery_a": share * total, "battery_b": (1 - share) * total}), problem
        )

    found = simulated_metrics(chosen.design, problem)
    share = chosen.design.values["battery_a"] / total
    losses = [run(total, other)["storage_sharing_loss_kwh"] for other in np.linspace(0, 1, 51)]
    assert 0 < found["storage_sharing_loss_kwh"] <= 1.01 * min(losses) < max(losses) / 2
    others = [run(other, share) for other in np.linspace(0.25, 12, 48)]
    baseline = run(0, 0)
    assert found["self_consumption"] >= TARGET - 1e-6
    assert payback(found, baseline) <= 1.01 * min(
        payback(f, baseline) for f in others if f["self_consumption"] >= TARGET
    )
    assert run(0.99 * total, share)["self_consumption"] < TARGET


@pytest.mark.parametrize(
    ("capacity_kwh", "saving", "investment", "years"),
    [(322.1, 4129, 80_525, 19.5), (204, 3912, 51_000, 13.0)],
)
def test_the_papers_paybacks(problem_with, capacity_kwh, saving, investment, years):
    problem = problem_with({"sizes.battery.max": 400}, houses="a")
    (option,) = problem.options
    state = SearchState(problem)
    site = option.largest().scenario()
    evaluator = Evaluator(CommunityModel(site, site.plant.devices), option, state)
    cost = evaluator.baseline.metrics["running_cost_per_year"] - saving
    candidate = state.add_candidate(option.design({"battery_a": capacity_kwh}), {"adjusted_cost": cost}, 1.0)
    assert candidate.metrics["investment"] == pytest.approx(investment)
    assert round(evaluator.payback_years(candidate), 1) == years
    assert round(SizingResult(state).predicted_payback(candidate)["simple_payback_years"], 1) == years


def test_with_no_target_the_default_is_lowest_cost_and_payback_takes_a_battery(problem_with):
    alone = {"hierarchical.compare": False, "sizes.battery.step": 1}
    cheapest = run_search(problem_with(alone, targets={}))
    assert cheapest.chosen.rank == min(candidate.rank for candidate in cheapest.candidates)
    soonest = run_search(problem_with(alone | {"hierarchical.objective": "payback"}, targets={}))
    assert 0 < soonest.chosen.extra[TOTAL_CAPACITY] < cheapest.chosen.extra[TOTAL_CAPACITY]
    assert "No target asks for storage" in soonest.notes[-1]
    assert not with_role(soonest, "central")


def test_a_target_that_is_met_already_builds_nothing(problem_with):
    state = run_search(problem_with({"targets.self_consumption": 0.1}))
    assert state.chosen.extra[TOTAL_CAPACITY] == 0
    assert "met with none of these batteries" in state.notes[-1]


@pytest.mark.parametrize(
    ("changes", "total_kwh"), [({"sizes.battery.max": 1}, 3), ({"targets.budget": 500}, 2)]
)
def test_an_infeasible_target_has_its_nearest_value(problem_with, changes, total_kwh):
    problem = problem_with(changes | {"hierarchical.compare": False})
    state = run_search(problem)
    assert state.chosen.extra[TOTAL_CAPACITY] == pytest.approx(total_kwh, abs=0.02)
    reached = simulated_metrics(state.chosen.design, problem)["self_consumption"]
    assert state.chosen.metrics["self_consumption"] == pytest.approx(reached)
    assert reached < TARGET


def test_the_budget_comes_before_a_share(problem_with):
    """Each kWh gains more of the share than it takes of the budget, which a fixed cost item has nearly spent."""
    overrides = {"choices.site.only.costs.roofs.fixed_cost": 1e6, "targets.budget": 1e6 + 250}
    state = run_search(problem_with(overrides | {"hierarchical.compare": False}))
    assert state.chosen.violations.keys() == {"self_consumption"}
    assert state.chosen.extra[TOTAL_CAPACITY] == pytest.approx(1, abs=0.02)


def test_bounds_and_steps_hold_but_the_baseline_has_no_batteries(problem_with):
    sizes = {
        f"battery_{house}": SIZE | {"key": f"devices.battery_{house}.capacity_kwh"} | bounds
        for house, bounds in (("a", {"max": 3}), ("b", {"min": 2.5, "step": 2}), ("c", {"max": 0}))
    }
    state = run_search(problem_with(sizes=sizes))
    a, b, c = state.chosen.design.values.values()
    assert (a <= 3, b in (2.5, 4.5, 6.5), c) == (True, True, 0)
    assert not state.chosen.violations
    assert with_role(state, BASELINE)[0].metrics["investment"] == 0


@given(
    st.lists(
        st.tuples(*map(st.sampled_from, ([0, 1.5], [0, 3, 7.3], [None, 0.1, 2.5], [0, 0.01, 1, 3]))),
        min_size=1,
    ),
    st.floats(0, 1),
)
def test_any_total_is_distributed_within_bounds_and_steps(houses, share):
    sizes = {
        str(n): SizeParams(key="k", min=lower, max=lower + span, step=step)
        for n, (lower, span, step, _) in enumerate(houses)
    }
    option = Option({}, sizes, [], {}, None)
    bounds = CapacityBounds(option)
    total = bounds.lower.sum() + share * (bounds.upper - bounds.lower).sum()
    distributed = bounds.distribute(total, np.array([float(house[3]) for house in houses]))
    assert distributed.sum() == pytest.approx(total)
    rounded = bounds.round_to_steps(distributed)
    assert list(option.design(dict(zip(sizes, rounded, strict=True))).values.values()) == pytest.approx(
        rounded, abs=1e-6
    )
    assert abs(rounded.sum() - total) <= bounds.steps.max() / 2 + 1e-6


def test_an_interruption_keeps_a_design_that_meets_the_target(problem_with):
    def interrupt(activity):
        if activity.startswith("allocating"):
            raise RunAborted("interrupted")

    state = SearchState(problem_with(), on_progress=interrupt)
    with pytest.raises(RunAborted):
        get_method("hierarchical").search(state.problem, state)
    assert state.best.metrics["self_consumption"] == pytest.approx(TARGET, abs=1e-3)
    assert "not for the least sharing" in state.notes[-1]


NO_HOUSES = {
    name: {k: v for k, v in table.items() if k != "house"} for name, table in community_devices("a").items()
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"devices": NO_HOUSES}, "no device has a house"),
        ({"devices.diesel": DIESEL}, "but not diesel"),
        ({"devices.roof_a.holds_export_limit": True}, "does not model devices.roof_a.holds_export_limit"),
        ({"sizes.roof": {"key": "devices.roof_a.peak_kw", "max": 5}}, "only the capacity_kwh of batteries"),
        ({"sizes.limit": {"key": "grid.import_limit_kw", "max": 5}}, "only the capacity_kwh of batteries"),
        ({"devices.battery_x": BATTERY}, "this battery is in no house"),
        ({"sizes.battery.follow.wire_ohm": 0.01}, "Remove wire_ohm"),
        ({"choices.kind": {"one": {}, "other": {}}}, "makes no choices"),
        ({"devices.battery_x": BATTERY | {"house": "a"}}, "one battery in each house"),
    ],
)
def test_what_it_cannot_size_is_rejected_with_another_method(problem_with, changes, message):
    with pytest.raises(InputError, match=f'{message}.*method = "swarm"'):
        problem_with(changes)


@pytest.mark.slow
def test_the_example_on_a_fortnight_delivers_what_was_predicted(cli, tmp_path):
    shorter = ("time.start=2025-04-01", "time.duration=14d", "economics.scale_to_year=true")
    assert cli("size", "community-batteries", "--out=out", *(f"--set={s}" for s in shorter)).status == 0
    rows = {row["design"]: row for row in read_results(tmp_path / "out")}
    chosen = rows["chosen"]
    for name in ("self_consumption", "storage_sharing_loss_kwh", "simple_payback_years"):
        assert float(chosen[f"delivered.{name}"]) == pytest.approx(float(chosen[name]), rel=1e-4)
    assert float(chosen["storage_sharing_loss_kwh"]) < float(rows["central"]["storage_sharing_loss_kwh"])
    assert float(chosen[TOTAL_CAPACITY]) < float(rows["house by house"][TOTAL_CAPACITY])
