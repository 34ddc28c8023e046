"""`Simulation` against `gridbed.run`, which mosaik schedules."""

import gc

import numpy as np
import pandas as pd
import pytest

import gridbed
from gridbed.simulation import Simulation, make_controller
from plant_models.electrical.battery import Battery
from tests.lab import write_toml
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, document, scenario

SITE = {
    "house": LOAD | {"power_kw": {"daily": {"00:00": 0.4, "00:50": 3.1, "02:00": 1.2}}},
    "roof": {"type": "pv", "available_kw": {"daily": {"00:00": 0.0, "01:00": 4.0}}},
    "battery": BATTERY | {"model": "thevenin"},
    "building": BUILDING,
    "heater": HEATER,
}
SETTINGS = {
    # Three plant steps per decision, and a last interval of only two.
    "time.step": "5min",
    "time.duration": "175min",
    "controller.interval": "15min",
    "controller.horizon": "2h",
    "controller.type": "mpc",
    "controller.forecast": "noisy",
    "network.losses": "physical",
    "grid.import_price": {"daily": {"00:00": 0.1, "01:30": 0.4}},
}
FAULTS = {
    "modbus.watchdog": "20min",
    "faults": [
        {"type": "jitter", "delay": "10min"},
        {"type": "lost_writes", "probability": 0.3},
        {"type": "sensor_noise", "signal": "battery.soc", "std": 0.01},
        {"type": "link_outage", "start": "50min", "duration": "40min"},
        {"type": "actuator_lag", "device": "battery", "time_constant": "4min"},
        {"type": "trip", "device": "house", "start": "2h", "duration": "10min"},
        {"type": "grid_outage", "start": "140min", "duration": "10min"},
    ],
}
USER_MAP = {
    "modbus.map": [
        {"signal": "battery.setpoint_kw", "address": 0, "type": "int16", "scale": 0.5, "access": "rw"},
        {"signal": "battery.soc", "address": 1, "type": "int16", "scale": 0.05},
        {"signal": "house.power_kw", "address": 2, "type": "int16", "scale": 0.00005},  # saturates
    ]
}
VARIANTS = {
    "plain": {},
    "one step per decision": {"controller.interval": "5min"},
    "faults": FAULTS,
    "user map": USER_MAP,
    "faults and user map": FAULTS | USER_MAP,
}


def site(overrides=None):
    return scenario(SITE, SETTINGS | (overrides or {}))


class Feedback:
    """Depends on readings and forecasts, and keeps every observation."""

    def __init__(self):
        self.observations = []

    def decide(self, observation):
        self.observations.append(observation)
        load_kw = observation.forecast["house.power_kw"].iloc[1]
        return {"battery.setpoint_kw": load_kw + 10 * (observation.signals["battery.soc"] - 0.5)}


def run_to_end(simulation, controller, seed=None):
    observation = simulation.reset(seed=seed)
    while not simulation.done:
        observation = simulation.step(controller.decide(observation))
    return simulation.finish()


def assert_same_run(actual, expected):
    pd.testing.assert_frame_equal(actual.timeseries, expected.timeseries, check_exact=True)
    pd.testing.assert_frame_equal(actual.events, expected.events)
    assert actual.kpis == expected.kpis
    assert actual.status == expected.status == "complete"
    assert actual.meta["scenario"] == expected.meta["scenario"]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("controller_type", ["mpc", "plan", "rule", "soc-bands"])
def test_it_equals_run_under_a_built_in_controller(controller_type, variant):
    case = site(VARIANTS[variant] | {"controller.type": controller_type})
    assert_same_run(run_to_end(Simulation(case), make_controller(case)), gridbed.run(case))


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_user_controller_gets_the_same_observations_as_in_run(variant):
    case = site(VARIANTS[variant])
    stepped = Feedback()
    scheduled = Feedback()
    assert_same_run(run_to_end(Simulation(case), stepped), gridbed.run(case, scheduled))
    for actual, expected in zip(stepped.observations, scheduled.observations, strict=True):
        assert (actual.decision, actual.time, actual.signals) == (
            expected.decision,
            expected.time,
            expected.signals,
        )
        assert actual.forecast.equals(expected.forecast)


def test_the_faults_and_the_map_of_these_tests_take_effect():
    run = run_to_end(Simulation(site(FAULTS | USER_MAP)), Feedback())
    assert {"fault", "watchdog", "saturated"} <= set(run.events["kind"])
    assert (run.timeseries["battery.setpoint_kw"] % 0.5 == 0).all()
    assert run.timeseries["battery.setpoint_kw"].any()


@pytest.mark.parametrize("controller_type", ["mpc", "plan"])
def test_a_built_in_controllers_events_reach_the_run(controller_type):
    unreachable = {"devices.battery.soc_final": 0.9, "devices.battery.max_charge_kw": 0.1}
    case = site(unreachable | {"controller.type": controller_type})
    expected = gridbed.run(case)
    assert "target_missed" in set(expected.events["kind"])
    assert_same_run(run_to_end(Simulation(case), make_controller(case)), expected)
    assert_same_run(gridbed.run(case, make_controller(case)), expected)


def test_it_takes_a_path_or_an_examples_name(tmp_path):
    path = write_toml(tmp_path / "site.toml", document(SITE, SETTINGS))
    assert_same_run(run_to_end(Simulation(path), make_controller(str(path))), gridbed.run(path))
    observation = Simulation("townhouse").reset()
    assert "battery.setpoint_kw" in make_controller("townhouse").decide(observation)


def test_reset_starts_afresh_after_a_whole_run_and_within_one():
    case = site(FAULTS)
    expected = gridbed.run(case)
    simulation = Simulation(case)
    controller = make_controller(case)
    first = run_to_end(simulation, controller)

    observation = simulation.reset()
    assert not simulation.done
    simulation.step(controller.decide(observation))
    simulation.step({"battery.setpoint_kw": -5})

    assert_same_run(run_to_end(simulation, controller), expected)
    assert_same_run(first, expected)


def test_a_seed_replaces_the_scenarios_for_one_run():
    case = site(FAULTS)
    simulation = Simulation(case)
    seeded = run_to_end(simulation, make_controller(case), seed=np.int64(7))
    unseeded = run_to_end(simulation, make_controller(case))
    assert_same_run(seeded, gridbed.run(site(FAULTS | {"seed": 7})))
    assert_same_run(unseeded, gridbed.run(case))
    assert not seeded.timeseries.equals(unseeded.timeseries)


def test_the_last_observation_holds_the_final_state_and_a_whole_forecast():
    case = site()
    simulation = Simulation(case)
    observations = [simulation.reset()]
    while not simulation.done:
        observations.append(simulation.step({"battery.setpoint_kw": 1.0}))
    *_, previous, last = observations
    table = simulation.finish().timeseries

    assert [observation.decision for observation in observations] == list(range(1, 14))
    assert last.time == table["time"].iloc[-1] + pd.Timedelta("5min")
    assert last.unix_s == last.time.timestamp()
    assert last.signals["battery.soc"] == np.float32(table["battery.soc"].iloc[-1])
    assert last.forecast.shape == previous.forecast.shape
    assert last.forecast.to_numpy()[:-1].tolist() == previous.forecast.to_numpy()[1:].tolist()
    assert make_controller(case).decide(last) == {}


@pytest.mark.parametrize("variant", ["plain", "faults"])
def test_its_folder_opens_and_replays(variant, cli, tmp_path):
    case = site(VARIANTS[variant])
    run = run_to_end(Simulation(case, out="stepped"), Feedback())
    gridbed.run(case, Feedback(), out="scheduled")
    assert run.kpis == gridbed.open_run("stepped").kpis
    assert gridbed.compare("stepped", "scheduled").identical
    stepped, scheduled = (
        {path.name for path in (tmp_path / name).iterdir()} for name in ("stepped", "scheduled")
    )
    assert stepped == scheduled
    assert "bit for bit" in cli("replay", "stepped", "--out", "again", "--no-report").out


def test_it_replaces_its_own_run_in_the_folder_but_no_other(tmp_path):
    case = site(FAULTS)
    simulation = Simulation(case, out=tmp_path)
    run_to_end(simulation, Feedback())
    simulation.reset()
    assert gridbed.open_run(tmp_path).status == "running"
    with pytest.raises(gridbed.InputError, match="in progress"):
        Simulation(case, out=tmp_path, force=True).reset()
    run_to_end(simulation, Feedback(), seed=3)
    assert gridbed.open_run(tmp_path).meta["scenario"]["seed"] == 3

    other = Simulation(case, out=tmp_path)
    for _ in range(2):
        with pytest.raises(gridbed.InputError, match="already holds a run"):
            other.reset()
    assert run_to_end(Simulation(case, out=tmp_path, force=True), Feedback()).status == "complete"


def test_an_abandoned_simulation_unlocks_its_folder(tmp_path):
    Simulation(site(FAULTS), out=tmp_path).reset()
    gc.collect()
    assert gridbed.open_run(tmp_path).status == "interrupted"


@pytest.mark.parametrize("decisions", [0, 4])
def test_finish_before_the_end_gives_the_steps_so_far(decisions, tmp_path):
    case = site()
    simulation = Simulation(case, out=tmp_path)
    controller = make_controller(case)
    observation = simulation.reset()
    for _ in range(decisions):
        observation = simulation.step(controller.decide(observation))
    run = simulation.finish()

    assert run.status == "interrupted"
    assert f"after {3 * decisions} of 35 plant steps" in run.meta["reason"]
    assert run.timeseries.equals(gridbed.run(case).timeseries[: 3 * decisions])
    assert len(gridbed.open_run(tmp_path).timeseries) == 3 * decisions
    assert simulation.done
    assert simulation.finish() is run


def test_ctrl_c_within_a_step_ends_the_run_and_keeps_the_steps_before(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    simulation = Simulation(site(), out=tmp_path)
    simulation.reset()
    simulation.step({})
    monkeypatch.setattr(Battery, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        simulation.step({})
    assert simulation.done
    for run in (simulation.finish(), gridbed.open_run(tmp_path)):
        assert (run.status, len(run.timeseries)) == ("interrupted", 3)


def test_calls_out_of_order_say_what_to_call():
    simulation = Simulation(site())
    assert not simulation.done
    with pytest.raises(RuntimeError, match=r"step\(\) was called before reset\(\)"):
        simulation.step({})
    with pytest.raises(RuntimeError, match=r"finish\(\) was called before reset\(\)"):
        simulation.finish()

    simulation.reset()
    while not simulation.done:
        simulation.step(None)
    with pytest.raises(RuntimeError, match=r"after the run had ended. Call finish\(\)"):
        simulation.step({})
    assert simulation.finish().status == "complete"

    simulation.reset()
    simulation.finish()
    with pytest.raises(RuntimeError, match="after the run had ended"):
        simulation.step({})


@pytest.mark.parametrize(
    ("writes", "message"),
    [
        ({"heater.setpoint_kw": np.nan, "battery.setpoint": 1}, 'Did you mean "battery.setpoint_kw"'),
        ({"battery.soc": 1}, "not a writable signal"),
        ([1.0], "got a list; give a mapping"),
    ],
)
def test_invalid_writes_leave_the_simulation_as_it_was(writes, message):
    case = site({"controller.type": "none"})
    simulation = Simulation(case)
    simulation.reset()
    with pytest.raises(gridbed.InputError, match=message):
        simulation.step(writes)
    while not simulation.done:
        simulation.step({})
    assert_same_run(simulation.finish(), gridbed.run(case))


def test_a_value_that_a_register_would_refuse_is_logged_as_in_run():
    class Invalid:
        def decide(self, observation):
            return {"battery.setpoint_kw": np.nan, "battery.mode": 2, "heater.setpoint_kw": "1"}

    run = run_to_end(Simulation(site()), Invalid())
    assert_same_run(run, gridbed.run(site(), Invalid()))
    assert run.events["kind"].tolist() == ["refused_write"] * 3 * 12


@pytest.mark.parametrize("seed", [-1, 0.5, "1", True])
def test_an_invalid_seed_is_refused(seed):
    with pytest.raises(gridbed.InputError, match="must be a whole number"):
        Simulation(site()).reset(seed=seed)


def test_a_scenario_that_it_cannot_step_is_refused():
    with pytest.raises(gridbed.InputError, match="scenario is a dict"):
        Simulation(document(SITE))
    with pytest.raises(gridbed.InputError, match=r"a simulator or an FMU \(gauge\). Use gridbed.run"):
        Simulation(site({"devices.gauge": {"type": "simulator", "signals": {"level": {}}}}))
