"""Each cause, range and remedy against runs that a user could make."""

import json
from pathlib import Path

import pytest

import gridbed
from gridbed.analysis.attribution import Explainer
from gridbed.analysis.summary import cost_differences, summarise
from gridbed.report.comparison_page import is_explained_by_default
from sim.runner import RunOptions, run_offline
from tests.gridbed.analysis.test_explain import BASE, PLANTED, SITE, case
from tests.scenarios import scenario

CASES = Path(__file__).parent / "cases"
BUILDING = {
    "type": "building",
    "c_air_kwh_per_k": 0.8,
    "c_mass_kwh_per_k": 12,
    "h_air_outdoor_w_per_k": 60,
    "h_air_mass_w_per_k": 1200,
    "h_mass_outdoor_w_per_k": 70,
    "air_temp_initial_c": 20,
}
HEATER = {"type": "heater", "heats": "building", "max_power_kw": 8, "fallback": "auto"}
HEATED = SITE | {"building": BUILDING, "heater": HEATER}
COLD = {"site.outdoor_temp_c": 0, "time.duration": "24h"}


def cost(site, controller=None):
    return run_offline(site, controller).kpis["adjusted_cost"]


def by_name(explanation):
    costs = {cause.name: cause.cost for cause in explanation.causes}
    assert sum(costs.values()) == pytest.approx(explanation.actual_cost - explanation.ideal_cost, abs=1e-9)
    return costs


def explain(run, controller=None, **options):
    return Explainer(**{"ranges": False, "remedies": False} | options).explain(run, controller)


class Playback:
    """Writes the commands that another run gave to its battery."""

    def __init__(self, run):
        self.setpoints = run.timeseries["battery.setpoint_kw"]

    def decide(self, observation):
        return {"battery.setpoint_kw": self.setpoints[observation.decision - 1]}


class ForecastFollower:
    """Charges early, and discharges the forecast load while the price is high."""

    def decide(self, observation):
        if observation.signals["grid.import_price"] > 0.3:
            return {"battery.setpoint_kw": observation.forecast["house.power_kw"].iloc[0]}
        return {"battery.setpoint_kw": -0.7 * (observation.decision < 16)}


@pytest.mark.slow
def test_the_model_is_not_blamed_for_a_plan_that_the_run_never_had():
    site = gridbed.load(CASES / "solar-tank-spring.toml", {"time.duration": "3d", "time.step": "15min"})
    run = run_offline(site)
    causes = by_name(explain(run))
    assert -0.5 < causes["model"] < 0
    assert causes["controller"] > 1


def test_an_optimiser_of_the_battery_alone_is_not_blamed_for_the_heating():
    site = scenario(HEATED, BASE | COLD)
    heater_kw = run_offline(scenario(HEATED, BASE | COLD | {"controller.type": "none"})).timeseries
    profile = {f"{hour:02}:00": power for hour, power in enumerate(heater_kw["heater.power_kw"])}
    as_load = SITE | {"heater": {"type": "load", "power_kw": {"daily": profile}}}
    optimum = run_offline(scenario(as_load, BASE | {"controller.type": "plan"}))

    explanation = explain(run_offline(site, Playback(optimum)))
    assert explanation.judged_on == ("battery",)
    assert by_name(explanation)["controller"] == pytest.approx(0, abs=0.01)
    assert explanation.ideal_cost > cost(scenario(HEATED, BASE | COLD | {"controller.type": "plan"})) + 0.5
    assert "the best use of battery" in summarise(explanation)


@pytest.mark.slow
def test_a_loss_is_traced_to_its_device_and_its_time():
    plan = run_offline(scenario(HEATED, BASE | COLD | {"controller.type": "plan"})).timeseries

    class WastesHeat:
        def decide(self, observation):
            step = observation.decision - 1
            writes = {name: plan[name][step] for name in ("battery.setpoint_kw", "heater.setpoint_kw")}
            return writes | ({"heater.setpoint_kw": 3} if step == 19 else {})

    explanation = explain(run_offline(scenario(HEATED, BASE | COLD), WastesHeat()))
    heater, battery = explanation.device_losses
    assert (heater.name, battery.cost) == ("heater", pytest.approx(0, abs=1e-6))
    assert heater.cost == pytest.approx(explanation.actual_cost - explanation.ideal_cost, abs=1e-6)
    assert "lost most on heater" in summarise(explanation) and "between 19:00 and" in summarise(explanation)


@pytest.mark.slow
def test_a_python_controller_that_is_given_is_rerun_with_perfect_forecasts(cli, tmp_path):
    site = case(PLANTED["forecast"])
    run = run_offline(site, ForecastFollower(), RunOptions(tmp_path / "run"))
    given = f"{__file__}:ForecastFollower"
    result = json.loads(cli("explain", "run", "--controller", given, "--json").out)
    causes = {cause["name"]: cause["cost"] for cause in result["causes"]}
    exact = cost(case({"controller.forecast": "perfect"}), ForecastFollower())
    assert causes["forecast"] == pytest.approx(run.kpis["adjusted_cost"] - exact) and causes["forecast"] > 1
    assert causes["unexplained"] == 0
    assert by_name(explain(run))["forecast"] == 0
    explanation = gridbed.explain(run, ForecastFollower())
    assert by_name(explanation) == causes
    assert repr(explanation.causes[-1]) == "<Cause unexplained: 0>"


def test_a_wrong_controller_is_not_taken_for_the_runs():
    class Other:
        def decide(self, observation):
            return {"battery.setpoint_kw": 0.1}

    explanation = explain(run_offline(case(), ForecastFollower()), Other)
    assert explanation.is_played_back and by_name(explanation)["unexplained"] == 0
    assert "does not reproduce this run" in " ".join(explanation.notes)
    with pytest.raises(gridbed.InputError, match="built-in controller mpc"):
        explain(run_offline(case()), Other)


def test_causes_that_overlap_have_the_range_of_both_orders():
    """A battery that has tripped cannot be misled by a forecast."""
    neither, forecast, faults, both = (
        cost(case(settings))
        for settings in ({}, PLANTED["forecast"], PLANTED["faults"], PLANTED["forecast"] | PLANTED["faults"])
    )
    explanation = explain(run_offline(case(PLANTED["forecast"] | PLANTED["faults"])), ranges=True)
    ranges = {cause.name: cause.range for cause in explanation.causes}
    assert ranges["forecast"] == pytest.approx(sorted([forecast - neither, both - faults]), abs=1e-6)
    assert ranges["faults"] == pytest.approx(sorted([faults - neither, both - forecast]), abs=1e-6)
    assert "depending on the order" in summarise(explanation)


def test_a_remedy_quotes_the_gain_of_a_run_with_it():
    run = run_offline(case(PLANTED["horizon"]))
    explanation = explain(run, remedies=True)
    (remedy,) = explanation.remedies
    assert remedy.gain == pytest.approx(run.kpis["adjusted_cost"] - cost(case(remedy.settings)), abs=1e-6)
    assert f'with controller.horizon = "24h" saves {remedy.gain:.3g}.' in summarise(explanation)


def test_a_remedy_that_gains_nothing_is_not_suggested():
    explanation = explain(run_offline(case(PLANTED["faults"])), remedies=True)
    assert by_name(explanation)["faults"] > 1 and not explanation.remedies
    assert summarise(explanation).split(". ")[0].endswith("mainly because of the injected faults")


@pytest.mark.slow
def test_plant_mismatch_and_estimation_lead_from_the_nominal_run_to_the_real_one():
    real = (
        BASE
        | COLD
        | {"devices.building.h_air_outdoor_w_per_k": 100, "devices.building.mass_temp_initial_c": 18}
    )
    model = {"controller.model": {"devices.building.h_air_outdoor_w_per_k": 60}}
    unmeasured = {"controller.unmeasured": ["building.mass_temp_c"]}
    nominal, as_built = (
        run_offline(scenario(HEATED, real | model | unmeasured | {"nominal": is_nominal}))
        for is_nominal in (True, False)
    )
    known = cost(scenario(HEATED, real))
    measured = cost(scenario(HEATED, real | model))

    explainer = Explainer(ranges=False, remedies=False)
    differences = cost_differences(explainer.explain(nominal), explainer.explain(as_built))
    expected = {
        "plant": known - nominal.kpis["adjusted_cost"],
        "mismatch": measured - known,
        "estimation": as_built.kpis["adjusted_cost"] - measured,
    }
    assert differences == pytest.approx(dict.fromkeys(differences, 0) | expected, abs=1e-9)
    assert is_explained_by_default(gridbed.compare(nominal, as_built))
    assert all(abs(figure) > 1e-4 for figure in expected.values())


def test_recorded_writes_have_a_plant_but_no_mismatch():
    settings = {"controller.model": {"devices.battery.capacity_kwh": 14}}
    causes = by_name(explain(run_offline(case(settings), ForecastFollower())))
    plan = {"controller.type": "plan"}
    believed = cost(case(plan | {"devices.battery.capacity_kwh": 14}))
    assert causes["plant"] == pytest.approx(cost(case(plan)) - believed, abs=1e-6) and causes["plant"] > 0.1
    assert causes["mismatch"] == causes["unexplained"] == 0
