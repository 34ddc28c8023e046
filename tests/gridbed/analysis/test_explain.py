"""Each cause, planted against a baseline run: it moves, and those before it do not."""

import json
import shutil
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import pytest

from gridbed.analysis.attribution import CAUSES, Explainer
from gridbed.analysis.summary import cost_differences, summarise, summarise_difference
from sim.engine.controller_runner import ControllerRunner
from sim.engine.stop_token import StopToken
from sim.results.reader import open_run
from sim.runner import RunOptions, run_offline
from tests.browser import browse
from tests.lab import manually_paced
from tests.scenarios import BATTERY, scenario, townhouse

SITE = {
    "house": {"type": "load", "power_kw": {"daily": {"00:00": 0.5, "17:00": 3.3, "20:00": 0.5}}},
    "battery": BATTERY | {"soc_initial": 0.1, "max_charge_kw": 0.7},
}
PRICES = {"daily": {"00:00": 0.1, "16:00": 0.5, "21:00": 0.1}}
BASE = {"time.step": "1h", "grid.import_price": PRICES, "grid.export_price": 0, "controller.type": "mpc"}
COARSE = [{"unit": 2, "signal": "battery.setpoint_kw", "address": 0, "type": "int16", "scale": 2}]
PLANTED = {
    "horizon": {"controller.horizon": "3h"},
    "model": {"devices.battery.model": "thevenin"},
    "forecast": {"controller.forecasts": {"house.power_kw": 0.2}},
    "encoding": {"modbus.map": COARSE},
    "faults": {"faults": [{"type": "trip", "device": "battery", "start": "17:00", "duration": "3h"}]},
}


def case(settings=None):
    return scenario(SITE, BASE | (settings or {}))


def costs(run):
    explanation = Explainer(ranges=False, remedies=False).explain(run)
    causes = {cause.name: cause.cost for cause in explanation.causes}
    assert tuple(causes) == CAUSES
    assert explanation.actual_cost == run.kpis["adjusted_cost"]
    assert sum(causes.values()) == pytest.approx(explanation.actual_cost - explanation.ideal_cost, abs=1e-12)
    return causes


@cache
def baseline():
    return costs(run_offline(case()))


def test_an_absent_imperfection_costs_exactly_nothing():
    assert [baseline()[name] for name in CAUSES[1:]] == [0] * (len(CAUSES) - 1)
    assert set(costs(run_offline(case({"controller.type": "plan"}))).values()) == {0}


def test_the_ideal_is_the_cost_worked_by_hand():
    """The 8 kWh window is filled at 0.1 and emptied at 0.5, and the next day has time to fill it at 0.1 again."""
    load = 0.5 * 19 * 0.1 + (3.3 * 3 + 0.5 * 2) * 0.5
    shifted = 8 / 0.95 * 0.1 - 8 * 0.95 * 0.5
    run = run_offline(case({"devices.battery.soc_final": 0.8}))
    assert Explainer().explain(run).ideal_cost == pytest.approx(load + shifted, abs=1e-6)


@pytest.mark.slow
def test_the_ideal_does_not_hoard_so_the_townhouses_horizon_costs_little():
    run = run_offline(townhouse({"time.step": "15min"}))
    assert abs(costs(run)["horizon"]) < 0.02 * run.kpis["adjusted_cost"]


@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_cause_moves_and_those_before_it_do_not(name):
    planted = costs(run_offline(case(PLANTED[name])))
    assert abs(planted[name] - baseline()[name]) > 1e-3
    for earlier in CAUSES[: CAUSES.index(name)]:
        assert planted[earlier] == pytest.approx(baseline()[earlier], abs=1e-9)
    assert not any(planted[later] for later in CAUSES[CAUSES.index(name) + 1 :])


def test_another_controller_has_no_horizon_and_no_forecast():
    class Idle:
        def decide(self, observation):
            return {}

    built_in = costs(run_offline(case({"controller.type": "none", "controller.forecast": "noisy"})))
    assert [name for name, cost in built_in.items() if cost] == ["controller"]
    assert costs(run_offline(case(), Idle())) == built_in


def test_a_link_fault_is_told_apart_from_a_python_controller(tmp_path):
    class Charging:
        def decide(self, observation):
            return {"battery.setpoint_kw": -0.3 if observation.time.hour < 16 else 0.5}

    sound = costs(run_offline(case(), Charging()))
    run_offline(
        case({"faults": [{"type": "lost_writes", "duration": "9h"}]}), Charging(), RunOptions(tmp_path)
    )
    faulty = costs(open_run(tmp_path))
    assert faulty["faults"] > 0.01 and faulty == sound | {"faults": faulty["faults"]}


def test_a_run_that_ended_early_leaves_nothing_unexplained():
    whole = case({"controller.type": "plan"})
    part = replace(run_offline(whole, steps=7), scenario=whole)
    assert costs(part)["unexplained"] == 0


def test_the_sentence_says_what_and_when():
    told = summarise(
        Explainer().explain(run_offline(case(PLANTED["faults"] | {"devices.battery.max_discharge_kw": 3})))
    )
    assert "The largest cause is faults" in told and "between 17:00 and 20:00" in told


def test_a_changed_record_shows_as_unexplained():
    run = run_offline(case())
    run.kpis["adjusted_cost"] += 0.25
    assert costs(run) == pytest.approx(baseline() | {"unexplained": 0.25})


def test_late_and_missed_decisions_are_all_in_timing(tmp_path, monkeypatch):
    """The controller runs apart, so it is known only by what it wrote."""
    paced = case({"time.step": "15min", "controller.interval": "1h"})
    decider = ControllerRunner(paced, None, print, StopToken())
    with manually_paced(paced, monkeypatch, tmp_path) as plant:
        for decision in range(1, 25):
            plant.tick()
            signals = {name: plant.client[name] for name in paced.plant.signals if name in plant.client.rows}
            plant.tick()
            if decision != 18:
                for name, value in decider.decide(decision, signals).items():
                    plant.client[name] = value
                plant.client["clock.ack"] = decision
            plant.tick(2)
        assert plant.result().meta["events"] == {"missed_decision": 1}
    offline, late = costs(run_offline(paced)), costs(open_run(tmp_path))
    assert late["timing"] > 1e-3
    assert late == offline | {"timing": late["timing"]}


@pytest.mark.parametrize("event", ["mixed_reading", "link"])
def test_mixed_readings_and_failed_requests_are_in_timing_if_recorded(event, tmp_path, monkeypatch):
    settings = {"time.start": "2025-01-15 14:00", "time.duration": "4h", "time.step": "15min"}
    paced = case(settings | {"controller.interval": "1h"})
    decider = ControllerRunner(paced, None, print, StopToken())
    with manually_paced(paced, monkeypatch, tmp_path) as plant:
        for decision in range(1, 5):
            signals = {name: plant.client[name] for name in paced.plant.signals if name in plant.client.rows}
            if decision == 2:
                signals["battery.soc"] = 0.9
                plant.server.handler.image.log(event, "decision 2 has an outdated reading")
            for name, value in decider.decide(decision, signals).items():
                plant.client[name] = value
            plant.client["clock.ack"] = decision
            plant.tick(4)
        plant.result()
    run = open_run(tmp_path)
    run.meta["controller"] = "mpc"
    causes = costs(run)
    without_event = costs(replace(run, events=run.events[:0]))
    assert causes["unexplained"] == 0 and without_event["unexplained"] > 0.01
    assert causes["timing"] == pytest.approx(without_event["timing"] + without_event["unexplained"])


@pytest.mark.parametrize(
    "cycles", [[(1, 3, 0), (2, 1, 2)], [(1, 2, 1), (2, 1, 2)]], ids=["pending", "just applied"]
)
def test_a_rerun_reads_back_a_late_command_as_the_client_did(cycles, tmp_path, monkeypatch):
    class Ramp:
        def decide(self, observation):
            return {"battery.setpoint_kw": observation.signals["battery.setpoint_kw"] + 0.1}

    site = case({"time.duration": "6h", "controller.interval": "3h", "devices.battery.soc_initial": 0.9})
    with manually_paced(site, monkeypatch, tmp_path) as plant:
        for decision, late_steps, idle_steps in cycles:
            setpoint_kw = plant.client["battery.setpoint_kw"] + 0.1
            plant.tick(late_steps)
            plant.client["battery.setpoint_kw"] = setpoint_kw
            plant.client["clock.ack"] = decision
            if idle_steps:
                plant.tick(idle_steps)
        plant.result()
    run = open_run(tmp_path)
    assert run.timeseries["battery.setpoint_kw"].iloc[-1] == pytest.approx(0.2)
    assert not Explainer(ranges=False, remedies=False).explain(run, Ramp).is_played_back


def test_an_outside_controllers_delays_are_told_apart_by_its_acknowledgements(tmp_path, monkeypatch):
    settings = {"time.duration": "6h", "controller.interval": "6h", "devices.battery.soc_initial": 0.9}
    with manually_paced(case(settings), monkeypatch, tmp_path) as plant:
        plant.tick()
        plant.client["battery.setpoint_kw"] = 0.5
        plant.client["clock.ack"] = 1
        plant.tick(5)
        plant.result()
    causes = costs(open_run(tmp_path))
    # Each kWh not discharged is bought, and saves buying 1 / 0.95² kWh to refill the battery before the peak.
    assert causes["timing"] == pytest.approx(2 * 0.5 * 0.1 * (1 - 1 / 0.95**2), abs=1e-9)
    assert causes["unexplained"] == 0
    assert "cannot be rerun" in " ".join(Explainer().explain(open_run(tmp_path)).notes)


@pytest.mark.slow
def test_the_command_works_from_a_folder_alone_and_both_pages_draw_the_waterfall(cli, tmp_path):
    run_offline(case(PLANTED["forecast"]), options=RunOptions(tmp_path / "first"))
    run_offline(case({"controller.type": "rule"}), options=RunOptions(tmp_path / "b"))
    shutil.move(tmp_path / "first", tmp_path / "a")
    result = json.loads(cli("explain", "a", "--json").out)
    assert max(result["causes"], key=lambda cause: cause["cost"])["name"] == "forecast"
    assert cli("compare", "a", "b", "--html", "ab.html").status == 0
    assert "The order matters" in (tmp_path / "a" / "explain.html").read_text(encoding="utf-8")
    causes = result["causes"] + json.loads(cli("explain", "b", "--json").out)["causes"]
    with browse(tmp_path / "ab.html") as page:
        assert page.locator(".waterfalllayer .point").count() == 4 + sum(c["cost"] != 0 for c in causes)


def test_compare_names_the_cause_of_the_difference_and_not_what_both_runs_share(cli, tmp_path):
    shared = PLANTED["forecast"] | {"controller.type": "rule", "devices.battery.soc_initial": 0.9}
    a = run_offline(case(shared), options=RunOptions(tmp_path / "a"))
    trip = {"faults": [{"type": "trip", "device": "battery", "start": "00:00", "duration": "17h"}]}
    b = run_offline(case(shared | trip), options=RunOptions(tmp_path / "b"))
    difference = b.kpis["adjusted_cost"] - a.kpis["adjusted_cost"]
    assert f"comes from faults ({difference:+.3g})." in cli("compare", "a", "b", "--explain").out
    assert json.loads(cli("compare", "a", "b", "--explain", "--json").out)["identical"] is False


def test_what_a_late_write_makes_your_own_controller_decide_is_put_down_to_timing(tmp_path, monkeypatch):
    class UntilLow:
        def decide(self, observation):
            return {"battery.setpoint_kw": 0.5 * (observation.signals["battery.soc"] > 0.77)}

    site = case({"time.duration": "6h", "controller.interval": "3h", "devices.battery.soc_initial": 0.9})
    with manually_paced(site, monkeypatch, tmp_path) as plant:
        for decision in (1, 2):
            plant.tick()
            signals = {"battery.soc": plant.client["battery.soc"]}
            plant.client["battery.setpoint_kw"] = UntilLow().decide(SimpleNamespace(signals=signals))[
                "battery.setpoint_kw"
            ]
            plant.client["clock.ack"] = decision
            plant.tick(2)
        plant.result()
    paced = open_run(tmp_path)
    paced.meta["controller"] = "UntilLow"
    a, b = (Explainer().explain(run) for run in (run_offline(site, UntilLow()), paced))
    assert sum(cost_differences(a, b).values()) == pytest.approx(b.actual_cost - a.actual_cost, abs=1e-12)
    assert "an effect of timing too" in summarise_difference(a, b)
    assert summarise_difference(a, a) == "Each cause costs the same in both runs."
