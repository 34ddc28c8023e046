import copy
import random
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridbed.studies.executor import Failure, make_executor
from gridbed.studies.sizing.loader import load_study
from gridbed.studies.sizing.methods import get_method
from gridbed.studies.sizing.search_state import BASELINE, NEIGHBOUR, SearchState
from gridbed.studies.sizing.swarm.evaluator import Evaluator, RunResult
from gridbed.studies.sizing.swarm.pso import run_pso
from sim.config.overrides import apply_overrides
from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.runner import run_offline
from sim.scenario.loader import build_scenario
from tests.gridbed.studies.helpers import ReversingExecutor, read_results
from tests.lab import write_toml
from tests.scenarios import BATTERY, LOAD, document

pytest.importorskip("pymoo")
pytest.importorskip("distributed")

SUN = {"type": "pv", "peak_kw": 1, "available_kw": {"daily": {"00:00": 0, "08:00": 1, "12:00": 0}}}
DEVICES = {"house": LOAD, "roof": SUN, "battery": BATTERY | {"soc_initial": 0.1}}
DAY = {"time.step": "4h", "controller.type": "rule"}
STUDY = {
    "method": "swarm",
    "scenario": document(DEVICES, DAY),
    "economics": {"lifetime_years": 10, "discount_rate": 0, "scale_to_year": True},
    "sizes": {
        "pv": {"key": "devices.roof.peak_kw", "max": 10, "cost_per_unit": 1000},
        "battery": {"key": "devices.battery.capacity_kwh", "max": 10, "cost_per_unit": 5000},
    },
    "swarm": {"runs": 24, "particles": 4, "rounds": 2},
}
"""A kW of PV costs 100 a year. It saves 292 until it covers the load, and earns 73 after that."""
BANDS = {
    "sizes.m0": {"key": "controller.bands.m0", "max": 1},
    "sizes.m1": {"key": "controller.bands.m1", "max": 1},
}


def write_study(folder, changes=None):
    tables = copy.deepcopy(STUDY)
    apply_overrides(tables, copy.deepcopy(changes or {}).items())
    return str(write_toml(folder / "study.toml", tables))


def new_search(folder, changes, executor):
    return SearchState(load_study(write_study(folder, changes)).problems[0], lambda: executor)


def run_search(folder, changes=None, executor=None):
    state = new_search(folder, changes, executor or ReversingExecutor())
    get_method("swarm").search(state.problem, state)
    return state


def sizes_in(job):
    devices = job.tables["devices"]
    return devices.get("roof", {}).get("peak_kw", 0), devices.get("battery", {}).get("capacity_kwh", 0)


def formula_executor(cost=lambda pv, battery: 100 * (pv - 6) ** 2 + 300 * (battery - 4) ** 2):
    """Return an executor that computes a yearly running cost in place of each run, to test the search alone."""

    def stub(job):
        value = cost(*sizes_in(job))
        return value if isinstance(value, Failure) else RunResult({"adjusted_cost": value}, 1.0)

    return ReversingExecutor(stub)


def history(state):
    tried = [(dict(c.design.values), c.metrics, c.role) for c in state.candidates]
    return tried, state.convergence, state.notes


OFF_GRID = {
    "house": {"type": "load", "power_kw": {"daily": {"00:00": 0.5, "06:00": 1, "18:00": 2}}},
    "roof": SUN | {"available_kw": {"daily": {"00:00": 0, "09:00": 0.6, "15:00": 0}}},
    "battery": BATTERY | {"soc_initial": 0.1, "fallback": "auto"},
    "diesel": {"type": "generator", "rated_kw": 3, "fuel_price": 0.8, "fallback": "auto"},
}


def off_grid(pv=1, battery=1, m1=0.5):
    changes = {"time.step": "3h", "controller": {"type": "soc-bands", "bands": {"m0": 0.2, "m1": m1}}}
    tables = document(OFF_GRID, changes | {"devices.battery.capacity_kwh": battery})
    del tables["grid"]
    tables["devices"]["roof"]["peak_kw"] = pv
    tables["devices"]["roof"]["available_kw"]["daily"]["09:00"] *= pv
    return tables


@pytest.fixture(scope="module")
def every_run():
    designs = product(range(1, 13), range(2, 25, 2), (0.2, 0.4, 0.6, 0.8))
    return {design: run_offline(build_scenario(off_grid(*design), "case", Path())).kpis for design in designs}


@pytest.fixture(scope="module")
def cached_executor(every_run):
    """Answers with the run that the exhaustive search made, which halves the test's time."""
    return ReversingExecutor(
        lambda job: RunResult(every_run[*sizes_in(job), job.tables["controller"]["bands"]["m1"]], 1 / 365)
    )


@pytest.fixture(scope="module")
def exhaustive(every_run):
    """Each design's yearly cost and renewable share, with nothing of the sizing's code."""
    found = {}
    for (pv, battery, m1), kpis in every_run.items():
        share = 1 - (kpis["generator_kwh"] + kpis["unserved_kwh"]) / kpis["demand_kwh"]
        found[pv, battery, m1] = 365 * kpis["adjusted_cost"] + 150 * pv + 50 * battery, share
    return found


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["rpso", "pso"])
@pytest.mark.parametrize("target", [0.0, 0.6])
def test_it_is_within_one_percent_of_exhaustive_search(
    tmp_path, exhaustive, cached_executor, algorithm, target
):
    """The case has several local optima: with no target, the second best costs 3 % more."""
    minimum = min(cost for cost, share in exhaustive.values() if share >= target)
    close = [cost for cost, share in exhaustive.values() if share >= target and cost <= 1.01 * minimum]
    assert len(close) < 0.02 * len(exhaustive)
    study = {
        "scenario": off_grid(),
        "sizes.pv": {"key": "devices.roof.peak_kw", "min": 1, "max": 12, "step": 1, "cost_per_unit": 1500},
        "sizes.battery": STUDY["sizes"]["battery"] | {"min": 2, "max": 24, "step": 2, "cost_per_unit": 500},
        "sizes.m1": {"key": "controller.bands.m1", "min": 0.2, "max": 0.8, "step": 0.2},
        "targets.renewable_share": target,
    }
    for seed in range(3):
        swarm = {"swarm": {"algorithm": algorithm, "seed": seed, "runs": 120}}
        best = run_search(tmp_path, study | swarm, cached_executor).best
        cost, share = exhaustive[tuple(best.design.values.values())]

        assert share >= target and cost <= 1.01 * minimum, seed
        assert best.metrics["total_cost_per_year"] == pytest.approx(cost)
        run = run_offline(best.design.scenario())
        assert 365 * run.kpis["adjusted_cost"] == pytest.approx(best.metrics["running_cost_per_year"])
        assert best.extra["runs"] < 0.25 * len(exhaustive)


@pytest.mark.slow
def test_the_result_is_the_same_however_it_ran(tmp_path):
    study = BANDS | {"targets.renewable_share": 0.3, "swarm.runs": 16}
    expected = history(run_search(tmp_path, study))
    for workers in (1, 2):
        with make_executor(workers) as executor:
            assert history(run_search(tmp_path, study, executor)) == expected


def test_another_seed_tries_other_designs(tmp_path):
    first, second = (run_search(tmp_path, {"swarm.seed": seed}, formula_executor()) for seed in (0, 1))
    assert history(first)[0][1:4] != history(second)[0][1:4]


def test_a_design_that_has_not_converged_is_reported(tmp_path):
    """Each run is better than the last."""
    executor = formula_executor(lambda *_: -1e5 * len(executor.items))
    state = run_search(tmp_path, BANDS | {"sizes.m1.min": 0.9}, executor)

    assert "still improving" in " ".join(state.notes)
    assert state.best.rank == min(candidate.rank for candidate in state.candidates)


def test_the_command_finds_the_closed_form_and_leaves_the_battery_out(cli, tmp_path):
    done = cli("size", write_study(tmp_path), "--out", "out", "--no-report", "--workers", 0)
    chosen, *others = read_results(tmp_path / "out")

    assert done.status == 0 and "rPSO made 24 runs, with 4 particles, 2 rounds" in done.out
    assert float(chosen["sizes.pv"]) == pytest.approx(1, abs=0.1) and float(chosen["sizes.battery"]) == 0
    assert float(chosen["delivered.total_cost_per_year"]) == pytest.approx(100 + 365 * 20 * 0.2, rel=0.01)
    assert others[0]["design"] == BASELINE and {row["design"] for row in others[1:]} == {NEIGHBOUR}
    assert float(chosen["delivered.simple_payback_years"]) == pytest.approx(1000 / 292, rel=0.1)


@pytest.mark.slow
def test_an_infeasible_target_gets_the_nearest_value(tmp_path):
    """At the most, the sun covers 4 hours, and the battery gives 95 % of 8 kWh."""
    state = run_search(tmp_path, {"targets.renewable_share": 0.9})

    assert state.best.metrics["renewable_share"] == pytest.approx((4 + 0.95 * 8) / 24)
    assert state.best.design.values["battery"] == 10 and not state.convergence


def test_an_interruption_keeps_the_best(tmp_path):
    costs = []

    def cost(pv, battery):
        if len(costs) == 10:
            raise RunAborted("interrupted")
        costs.append(-1e6 if len(costs) == 9 else 0.0)
        return costs[-1]

    executor = formula_executor(cost)
    state = new_search(tmp_path, {}, executor)
    with pytest.raises(RunAborted):
        get_method("swarm").search(state.problem, state)

    assert tuple(state.best.design.values.values()) == sizes_in(executor.items[9])
    assert state.convergence[-1] == (10, state.best.metrics["total_cost_per_year"])


@pytest.mark.slow
@settings(max_examples=12)
@given(
    seed=st.integers(0, 99),
    algorithm=st.sampled_from(["rpso", "pso"]),
    slopes=st.tuples(*[st.sampled_from([-2000, 2000])] * 2),
    step=st.sampled_from([{}, {"sizes.pv.step": 0.5}]),
)
def test_a_size_that_is_best_on_its_bound_lands_there(tmp_path_factory, seed, algorithm, slopes, step):
    executor = formula_executor(lambda *sizes: float(np.dot(slopes, sizes)))
    changes = step | {"swarm.seed": seed, "swarm.algorithm": algorithm}
    state = run_search(tmp_path_factory.mktemp("study"), changes, executor)

    assert list(state.best.design.values.values()) == [10 * (slope < 0) for slope in slopes]
    assert len(set(map(sizes_in, executor.items))) == len(executor.items) == state.best.extra["runs"]
    runs, costs = zip(*state.convergence, strict=True)
    assert list(runs) == sorted(set(runs)) and list(costs) == sorted(costs, reverse=True)


def test_a_part_that_cannot_repay_its_fixed_cost_is_left_out(tmp_path):
    """The battery is best at 3.2 kWh, where it saves 3,008 a year, but for its fixed cost."""
    for seed in range(3):
        state = run_search(
            tmp_path, {"sizes.battery.fixed_cost": 31_000, "swarm.seed": seed}, formula_executor()
        )
        assert state.best.design.values == {"pv": pytest.approx(5.5, abs=0.1), "battery": 0}


def test_parts_that_pay_only_together_are_compared_with_building_nothing(tmp_path):
    """Either alone is a loss. Together they save 4,000 a year at the most, and cost 4,100 there."""
    executor = formula_executor(lambda pv, battery: -min(4000, 1000 * pv, 2000 * battery))
    state = run_search(tmp_path, {"sizes.pv.fixed_cost": 27_000}, executor)
    assert state.best.design.values == {"pv": 0, "battery": 0}


def pso_rounds(folder, changes):
    """Return each round of a swarm, with the incumbent at its start."""
    state = new_search(folder, changes, formula_executor())
    (option,) = state.problem.options
    evaluator = Evaluator(state)
    rounds = []

    def record(this_round):
        rounds.append((this_round, evaluator.incumbent(option)))

    for designs in run_pso(option, state.problem.params, evaluator, on_round=record):
        evaluator.evaluate(designs, "PSO")
    return rounds


def test_rpso_restarts_in_narrowing_bounds_around_its_best(tmp_path):
    rounds = pso_rounds(tmp_path, {"swarm.rounds": 3, "swarm.narrowing": 0.3})

    assert [this_round.run_limit for this_round, _ in rounds] == [8, 16, 24]
    for (this_round, best), width in zip(rounds[1:], (0.3, 0.09), strict=True):
        assert this_round.upper - this_round.lower == pytest.approx([width, width])
        assert 10 * (this_round.lower + this_round.upper) / 2 == pytest.approx(list(best.values.values()))


def test_plain_pso_spends_all_runs_in_one_round(tmp_path):
    plain = {"swarm.algorithm": "pso"}

    assert len(pso_rounds(tmp_path, plain)) == 1
    assert run_search(tmp_path, plain, formula_executor()).notes[0].startswith("Plain PSO made 24 runs")


def test_the_neighbours_of_the_best_design_differ_in_one_size_and_cost_more(tmp_path):
    state = run_search(tmp_path, {}, formula_executor())
    best = state.best
    neighbours = [c for c in state.candidates if c.role == NEIGHBOUR]

    assert sorted(c.changed_size for c in neighbours) == ["battery"] * 4 + ["pv"] * 4
    for other in neighbours:
        assert [n for n, value in other.design.values.items() if value != best.design.values[n]] == [
            other.changed_size
        ]
        assert other.rank > best.rank


def test_each_option_is_sized_and_the_cheapest_is_chosen(tmp_path):
    choices = {
        "with": {"costs": {"room": {"fixed_cost": 40_000}}},
        "without": {"remove": ["devices.battery", "sizes.battery"]},
        "neither": {"remove": ["devices.battery", "sizes.battery", "devices.roof", "sizes.pv"]},
    }
    state = run_search(tmp_path, {"choices.battery": choices}, formula_executor())
    bests = {
        c.design.option.choices["battery"]: c
        for c in state.candidates
        if c.role not in ("", NEIGHBOUR, BASELINE)
    }

    assert state.best is bests["without"]
    assert {name: c.total_cost for name, c in bests.items()} == pytest.approx(
        {"with": 575 + 1791.7 + 4000, "without": 575 + 4800, "neither": 3600 + 4800}, rel=2e-3
    )


def test_few_designs_are_all_run_and_sizings_share_their_runs(tmp_path):
    executor = formula_executor()
    steps = {"sizes.pv.step": 3, "sizes.battery.step": 2}
    first, second = (
        run_search(tmp_path, steps | {"sizes.pv.cost_per_unit": c}, executor) for c in (1000, 6000)
    )

    assert sorted(map(sizes_in, executor.items)) == list(product((0, 3, 6, 9), range(0, 11, 2)))
    assert (first.best.design.values, first.gap) == ({"pv": 6, "battery": 4}, 0)
    assert second.best.design.values == {"pv": 3, "battery": 4}


@pytest.mark.parametrize("target", [{"targets.budget": 600}, {"targets.roof_area_m2": 3}])
def test_what_exceeds_the_budget_or_the_roof_is_run_only_to_show_the_cost_nearby(tmp_path, target):
    executor = formula_executor(lambda pv, battery: -1000 * pv)
    state = run_search(tmp_path, target | {"sizes.pv.area_m2_per_unit": 5}, executor)
    shown = {c.design for c in state.candidates if c.role == NEIGHBOUR}

    assert state.best.design.values == {"pv": pytest.approx(0.55, abs=0.05), "battery": 0}
    assert not state.best.violations and {c.design for c in state.candidates if c.violations} <= shown


def test_a_budget_below_the_cheapest_design_gets_its_price(tmp_path):
    executor = formula_executor()
    state = run_search(tmp_path, {"targets.budget": 500, "sizes.pv.min": 2}, executor)

    assert state.best.metrics["investment"] == 2000 and state.best.design.values == {"pv": 2, "battery": 0}
    assert len(executor.items) <= 5


def test_designs_that_fail_or_are_invalid_are_skipped(tmp_path):
    executor = formula_executor(lambda pv, battery: Failure("it broke") if pv > 4 else -1000 * pv)
    state = run_search(tmp_path, BANDS | {"swarm.runs": 80}, executor)
    values = state.best.design.values
    notes = " ".join(state.notes)

    assert 3.9 <= values["pv"] <= 4 and values["m0"] <= values["m1"]
    assert "must not be above m1" in notes and "runs failed, such as pv = 5," in notes


@pytest.mark.parametrize(
    ("outcome", "reason"), [(Failure("it broke"), "it broke"), (np.nan, "is not a number")]
)
def test_if_all_runs_fail_it_says_why(tmp_path, outcome, reason):
    with pytest.raises(InputError, match=f"(?s)no design could be run.*{reason}"):
        run_search(tmp_path, {}, formula_executor(lambda *_: outcome))


def test_it_prints_nothing_and_leaves_the_global_random_state_alone(tmp_path, capsys):
    before = random.getstate(), repr(np.random.get_state()[1].tolist()), np.random.get_state()[2]
    run_search(tmp_path, {}, formula_executor())

    assert (random.getstate(), repr(np.random.get_state()[1].tolist()), np.random.get_state()[2]) == before
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"swarm.runs": 10}, "swarm.runs = 10: is too few .* Give 16 or more"),
        ({"swarm.algorithm": "rspo"}, 'swarm.algorithm = "rspo": must be'),
        (
            {
                "scenario.devices.battery": {"type": "battery", "series": 14, "parallel": 9}
                | {"max_charge_kw": 1, "max_discharge_kw": 1},
                "sizes.battery": {"key": "devices.battery.series", "min": 10, "max": 30},
            },
            "sizes.battery: devices.battery.series takes only whole numbers.*step = 1",
        ),
    ],
)
def test_an_error_is_reported_before_any_run(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_study(write_study(tmp_path, changes))


def test_a_missing_extra_is_named_before_any_work(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymoo", None)
    done = cli("size", write_study(tmp_path), "--out", "out")

    assert done.status == 2 and "needs pymoo" in done.err and 'pip install ".[swarm]"' in done.err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_package_imports_without_the_extra():
    code = (
        "import sys; sys.modules.update(pymoo=None, distributed=None); "
        "import gridbed.studies.sizing.swarm.search"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_the_example_has_its_papers_load_and_stands_a_typical_week_for_the_year():
    study = load_study("offgrid-sizing", [("vary", {}), ("lead", {})])
    design = study.problems[0].options[0].largest()
    means_kw = []
    for scenario in (design.scenario(), design.scenario(simplified=True)):
        span = np.array([scenario.timeline.start_ns, scenario.timeline.end_ns])
        means_kw.append({name: series.means(span)[0] for name, series in scenario.inputs.plant.items()})
    year, week = means_kw

    assert year["house.power_kw"] * 24 == pytest.approx(25, rel=1e-3)
    assert week == pytest.approx(year, rel=0.02)
