"""An operator's actions: their effect on the plant, the record and a replay, and who may take them."""

import json
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridbed.analysis.attribution import Explainer
from gridbed.examples import locate
from hil.operator_console import OperatorConsole
from hil.operator_inbox import send_request
from sim.engine.controller_runner import ControllerRunner
from sim.engine.link import Link
from sim.engine.plant_stepper import PlantStepper
from sim.engine.recorder import Action, Recorder
from sim.engine.stop_token import RunAborted, StopToken
from sim.errors import InputError
from sim.replay import replay
from sim.results.lock import OPERATOR_INBOX
from sim.results.reader import open_run
from sim.results.run import build_run, run_metadata
from sim.runner import RunOptions, run_offline
from sim.scenario.loader import load_scenario
from sim.scenario.operator_actions import Verb, overridable_inputs
from tests.lab import ExceptionResponse, manually_paced, served, wait_until
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, scenario

SITE = {"house": LOAD, "battery": BATTERY}
MINUTES = {"time.step": "1min", "time.duration": "12min", "controller.interval": "1min"}


class SteppedPlant:
    """A paced plant's link and console with no clock and no thread, under the scenario's controller."""

    def __init__(self, case):
        self.case = case
        self.recorder = Recorder(case, paced=True)
        self.stepper = PlantStepper(case, is_revisable=True)
        self.link = Link(case, self.stepper, self.recorder)
        self.console = OperatorConsole(case, self.recorder, StopToken())
        self.controller = ControllerRunner(case, None, lambda *_: None, StopToken())
        self.revise = self.link.revise
        self.link.log_fault_events(1)

    def operate(self, action, argument=""):
        return self.console._execute(Verb(action), argument, self)

    def step(self, steps=1):
        for _ in range(steps):
            decision, offset = divmod(self.recorder.steps, self.case.timeline.steps_per_decision)
            if not offset:
                self.link.apply(Action.WRITE, self.controller.decide(decision + 1, self.link.readings()))
            self.link.record_block(self.stepper.advance(self.link.next_block(1)), 1)
            self.link.log_fault_events(1)

    def finish(self):
        self.step(self.case.timeline.steps - self.recorder.steps)
        meta = run_metadata(self.case, "offline", self.case.settings.controller.type)
        return build_run(self.recorder, self.case, meta | {"status": "complete"}, None)


def messages(run, kind):
    return run.events.loc[run.events["kind"] == kind, "message"].tolist()


def test_actions_reach_the_plant_the_record_and_the_replay(tmp_path, monkeypatch, cli):
    out = tmp_path / "run"
    case = scenario(SITE, MINUTES | {"grid.carbon_kg_per_kwh": 0.1, "grid.import_limit_kw": 10})
    with manually_paced(case, monkeypatch, out) as plant:
        plant.tick()
        done = cli("operate", out, "set", "house.power_kw=4")
        assert (done.status, done.out) == (0, "2025-01-15 00:02 UTC set house.power_kw = 4\n")
        with ThreadPoolExecutor(3) as pool:
            overrides = ["grid.import_price=0.5", "grid.carbon_kg_per_kwh=1", "grid.import_limit_kw=3"]
            list(pool.map(lambda override: send_request(out, "set", override), overrides))
        plant.tick(2)
        assert plant.client["grid.import_price"] == 0.5
        send_request(out, "release", "house.power_kw")
        plant.tick(2)
        assert cli("operate", out, "fault", "type=grid_outage", "duration=2min").status == 0
        plant.tick(4)
        # An action is in the journal once it is confirmed.
        assert len(open_run(out).meta["operator_actions"]) == 6
        assert cli("operate", out, "note", "=1+1", "<b>é</b>").status == 0
        assert cli("operate", tmp_path, "stop").status == 0
        with pytest.raises(RunAborted, match="stopped by the operator"):
            plant.result()

    run = open_run(out)
    assert run.timeseries["grid.power_kw"].tolist() == [1, 1, 4, 4, 1, 1, 0, 0, 1, 1]
    assert run.kpis["cost"] == pytest.approx((2 * 0.2 + 12 * 0.5) / 60)
    assert run.kpis["emissions_kg"] == pytest.approx((2 * 0.1 + 12 * 1) / 60)
    assert run.kpis["limit_excess_kwh"] == run.kpis["unserved_kwh"] == pytest.approx(2 / 60)
    assert messages(run, "operator")[4:] == [
        "released house.power_kw",
        "injected grid_outage for 2min",
        "note: =1+1 <b>é</b>",
        "stopped",
    ]
    assert messages(run, "fault") == ["grid_outage begins", "grid_outage ends"]
    assert not (out / OPERATOR_INBOX).exists()

    replayed = replay(run, RunOptions(tmp_path / "replayed"))
    for again in (replayed, replay(open_run(tmp_path / "replayed"), RunOptions())):
        pd.testing.assert_frame_equal(again.timeseries, run.timeseries, check_exact=True)
        assert again.kpis == run.kpis
    ended = cli("operate", out, "pause")
    assert ended.status == 2 and "has ended" in ended.err


def test_an_injected_modbus_fault_reaches_the_wire_until_it_is_cleared(tmp_path):
    with served(scenario(SITE), speed=1, out=tmp_path, wait=True) as plant:
        send_request(tmp_path, "set", "house.power_kw=2")
        assert plant.client["house.power_kw"] == 2
        send_request(tmp_path, "fault", '{ type = "exception_reply", code = 6 }')
        with pytest.raises(ExceptionResponse, match="6"):
            plant.client["house.power_kw"]
        send_request(tmp_path, "clear")
        assert plant.client["house.power_kw"] == 2


def test_a_pause_holds_the_clock_and_the_watchdog_and_causes_no_lateness(tmp_path):
    case = scenario(SITE, {"time.step": "1s", "time.duration": "1h", "modbus.watchdog": "1h"})
    with served(case, speed=50, out=tmp_path) as plant:
        image = plant.server.handler.image
        wait_until(lambda: plant.client["clock.step"] > 0)
        send_request(tmp_path, "pause")
        step, timers_s = plant.client["clock.step"], image.now_s()
        plant.client["battery.setpoint_kw"] = 2
        for number in range(2):
            send_request(tmp_path, "note", str(number))
        assert (plant.client["clock.step"], plant.client["clock.state"], image.now_s()) == (step, 0, timers_s)
        with pytest.raises(InputError, match="paused already"):
            send_request(tmp_path, "pause")
        send_request(tmp_path, "resume")
        wait_until(lambda: plant.client["clock.step"] > step + 2)
        assert plant.client["clock.state"] == 1
    run = open_run(tmp_path)
    assert run.timeseries["battery.power_kw"][step : step + 2].tolist() == [0, 2]
    pause, *_, resume = run.meta["operator_actions"]
    assert run.timing["lateness_s"][step + 1] < (resume["unix_s"] - pause["unix_s"]) / 2


@pytest.mark.parametrize(
    ("action", "argument", "complaint"),
    [
        ("set", "house.power=1", 'Did you mean "house.power_kw"'),
        ("set", "battery.setpoint_kw=1", "is a command"),
        ("set", "grid.hour_start_s=1", "is not an input"),
        ("set", "house.power_kw=nan", "write INPUT=NUMBER"),
        ("set", "house.power_kw=3kW", "without a unit"),
        ("set", "grid.import_limit_kw=-1", "must be between 0 and"),
        ("release", "house.power_kw", "is not overridden"),
        ("fault", "", "write a table"),
        ("fault", '{ type = "trip" ', "write a table"),
        ("fault", "type=tripp device=battery", 'Did you mean "trip"'),
        ("fault", "type=trip device=car", "names no simulated device"),
        ("fault", 'type = "sensor_stuck", signal = "x"', "names no reading"),
        ("fault", '{ type = "grid_outage", start = "1min" }', "must lie between the present"),
        ("fault", "type=grid_outage end=1min", "must be after the fault's start"),
        ("clear", "", "no injected fault"),
        ("resume", "", "is not paused"),
        ("stop", "now", "takes no argument"),
        ("note", " ", "is empty"),
        ("note", "\x1b[2J", "control character"),
    ],
)
def test_a_bad_action_is_refused_and_leaves_no_trace(action, argument, complaint):
    plant = SteppedPlant(scenario(SITE, MINUTES))
    plant.step(3)
    with pytest.raises(InputError, match=complaint):
        plant.operate(action, argument)
    assert not plant.recorder.operator_actions and not plant.recorder.events


def test_an_appliances_window_is_neither_offered_nor_overridden():
    plant = SteppedPlant(scenario(SITE | {"dryer": LOCAL_LOOPS["devices.dryer"]}))
    assert "dryer.window_open" not in plant.console.status()["inputs"]
    with pytest.raises(InputError, match=r"Change devices\.dryer\.windows"):
        plant.operate("set", "dryer.window_open=1")


@pytest.mark.parametrize("forecast", ["perfect", "persistence"])
@pytest.mark.parametrize(("direction", "sign"), [("import", 1), ("export", -1)])
def test_the_mpc_keeps_a_grid_limit_that_only_the_operator_sets(direction, sign, forecast):
    devices = {"house": LOAD, "battery": BATTERY}
    prices = {"import": (0.01, 0.5), "export": (0.5, 0.01)}[direction]
    profile = {"daily": {"00:00": prices[0], "00:45": prices[1]}}
    changes = {
        "time.duration": "45min",
        "controller.type": "mpc",
        "controller.horizon": "12h",
        "controller.forecast": forecast,
        "grid.import_price": profile,
        "grid.export_price": profile if direction == "export" else 0,
    }
    plant = SteppedPlant(scenario(devices, changes))
    interval = plant.case.timeline.steps_per_decision
    plant.step(interval)
    plant.operate("set", f"grid.{direction}_limit_kw=1.5")
    plant.step(interval)
    plant.operate("release", f"grid.{direction}_limit_kw")
    run = plant.finish()
    before, limited, after = sign * run.timeseries["grid.power_kw"].to_numpy().reshape(3, -1).mean(axis=1)
    assert limited == pytest.approx(1.5, abs=1e-3) and min(before, after) > 2
    assert run.kpis["limit_excess_kwh"] == pytest.approx(0, abs=1e-3)


def test_a_note_may_hold_a_negative_number(tmp_path, cli):
    with served(scenario(SITE), speed=1, out=tmp_path, wait=True):
        assert cli("operate", tmp_path, "note", "shows", "-5", "kW").out.endswith("note: shows -5 kW\n")


def test_an_injected_lag_starts_from_the_present_power():
    schedule = {"battery.setpoint_kw": {"daily": {"00:00": 4, "00:03": 0}}}
    plant = SteppedPlant(
        scenario(SITE, MINUTES | {"controller.type": "schedule", "controller.setpoints": schedule})
    )
    plant.step(3)
    plant.operate("fault", "type=actuator_lag device=battery time_constant=1min")
    step_means_kw = 4 * (1 - np.exp(-1)) * np.exp(-np.arange(9))
    np.testing.assert_allclose(plant.finish().timeseries["battery.power_kw"][3:], step_means_kw)


@pytest.mark.parametrize("thermostat", ["pi", "on-off"])
def test_an_injected_sensor_fault_misleads_the_thermostat(thermostat):
    site = {
        "building": BUILDING | {"thermostat": thermostat, "air_temp_initial_c": 18},
        "heater": HEATER | {"fallback": "auto"},
    }
    plant = SteppedPlant(scenario(site, {"time.step": "5min", "time.duration": "4h"}))
    plant.step(12)
    plant.operate("fault", "type=sensor_stuck signal=building.air_temp_c value=30")
    plant.step(24)
    plant.operate("clear")
    heat_kw = plant.finish().timeseries["heater.power_kw"]
    assert heat_kw[:12].any() and not heat_kw[12:36].any() and heat_kw[36] > 0


def actions_on(case):
    """Return a strategy for an action on a scenario, which may be one that is refused."""
    devices = st.sampled_from(list(case.plant.devices))
    inputs = st.sampled_from(list(overridable_inputs(case)))
    faults = st.one_of(
        st.sampled_from(["type=grid_outage", "type=link_outage", "type=lost_writes probability=0.5"]),
        st.sampled_from(["type=delay signal=* delay=10min", "type=sensor_noise signal=*_c std=1"]),
        devices.map("type=trip device={}".format),
        devices.map("type=actuator_derate share=0.3 device={}".format),
        devices.map("type=actuator_lag time_constant=10min device={}".format),
        devices.map("type=sensor_stuck signal={}.*".format),
    )
    spans = st.sampled_from(["", " duration=12min", " start=1h"])
    return st.one_of(
        st.tuples(st.just("set"), st.builds("{}={}".format, inputs, st.sampled_from([0, 1, 0.3, 22]))),
        st.tuples(st.just("fault"), st.builds(str.__add__, faults, spans)),
        st.tuples(st.just("release"), inputs),
        st.just(("clear", "")),
    )


LOCAL_LOOPS = {
    "grid.export_limit_kw": 0.2,
    "devices.sun": {"type": "pv", "peak_kw": 9, "available_kw": 8, "holds_export_limit": True},
    "devices.battery.dead_time": "7min",
    "devices.battery.settling_time": "10min",
    "devices.battery.soc_reserve": 0.45,
    "devices.dryer": {
        "type": "appliance",
        "power_kw": 2,
        "duration": "30min",
        "windows": [{"earliest": "00:15", "finish_by": "01:15"}],
    },
}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("townhouse", LOCAL_LOOPS),
        *(
            pytest.param(name, {}, marks=pytest.mark.slow)
            for name in ("townhouse-lab", "off-grid", "shared-tank", "hybrid-campus")
        ),
    ],
)
def test_an_operated_run_equals_the_offline_run_of_its_resulting_scenario(name, changes):
    short = {"time.step": "5min", "time.duration": "90min", "controller.interval": "15min"}
    no_watchdog = {"controller.type": "rule", "modbus": {}}
    case = load_scenario(locate(name, "scenario", Path())[0], (short | no_watchdog | changes).items())

    @settings(max_examples=4)
    @given(st.lists(st.tuples(st.integers(0, 2), actions_on(case)), min_size=4, max_size=8))
    def check(script):
        plant = SteppedPlant(case)
        for steps, action in script:
            plant.step(steps)
            try:
                plant.operate(*action)
            except InputError:
                continue
        operated = plant.finish()
        offline = run_offline(operated.scenario)
        pd.testing.assert_frame_equal(operated.timeseries, offline.timeseries, check_exact=True)

    check()


def test_explain_counts_an_override_as_a_forecast_error_and_an_injected_fault_as_a_fault():
    def causes(explainer, *action):
        devices = {"house": LOAD, "battery": BATTERY | {"soc_initial": 0, "soc_min": 0}}
        mpc = {"time.duration": "2h", "controller.type": "mpc"}
        plant = SteppedPlant(scenario(devices, mpc))
        plant.step(4)
        plant.operate(*action)
        return {cause.name: cause.cost for cause in explainer.explain(plant.finish()).causes}

    explainer = Explainer(ranges=False, remedies=False)
    for price in (1, 2):
        costs = causes(explainer, "set", f"grid.import_price={price}")
        # With foresight, the second hour's 1 kWh would have been bought in the first.
        assert costs["forecast"] + costs["horizon"] == pytest.approx(price - 0.2 / 0.95**2, abs=0.02)
        assert costs["forecast"] > 0.7 and costs["unexplained"] == pytest.approx(0, abs=1e-9)
    costs = causes(explainer, "fault", "type=grid_outage")
    assert costs["faults"] > 9 and costs["unexplained"] == pytest.approx(0, abs=1e-9)


@pytest.mark.skipif(os.name != "posix", reason="Windows keeps a user's temporary folder private by its ACL")
def test_only_the_runs_user_can_reach_the_inbox(tmp_path):
    with served(scenario(SITE), speed=1, out=tmp_path, wait=True):
        inbox = Path(json.loads((tmp_path / OPERATOR_INBOX).read_text(encoding="utf-8")))
        assert stat.S_IMODE(inbox.stat().st_mode) == 0o700 and tmp_path not in inbox.parents
        # A copy of the folder names the same inbox, but is not the run.
        (tmp_path / "copy").mkdir()
        (tmp_path / "copy" / OPERATOR_INBOX).write_text(
            (tmp_path / OPERATOR_INBOX).read_text(encoding="utf-8"), encoding="utf-8"
        )
        with pytest.raises(InputError, match="no run in progress"):
            send_request(tmp_path / "copy", "stop")
    assert not inbox.exists()


def test_the_command_does_not_wait_for_numpy_to_load():
    code = "import sys, gridbed.cli, hil.operator_inbox; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_lock_step_run_cannot_be_operated(tmp_path):
    with served(scenario(SITE), out=tmp_path), pytest.raises(InputError, match="Only a paced run"):
        send_request(tmp_path, "pause")
