"""The Gymnasium environment, against Gymnasium's checker, closed forms and `gridbed.run`."""

import pickle
import threading
import warnings
from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridbed
from sim.results.kpis import at_mean_price, compute_kpis
from sim.scenario.period import daily_starts, select_period
from sim.single_battery import SingleBatteryEpisode
from tests.gridbed.test_simulation import FAULTS
from tests.lab import write_toml
from tests.scenarios import BATTERY, BUILDING, HEATER, LOAD, document, scenario

gymnasium = pytest.importorskip("gymnasium")
from gymnasium.utils.env_checker import check_env  # noqa: E402

from gridbed.gym import PolicyController  # noqa: E402

ID = "gridbed/Microgrid-v0"
HOME = {
    "house": LOAD | {"power_kw": {"daily": {"00:00": 0.4, "00:50": 3.1, "02:00": 1.2}}},
    "roof": {"type": "pv", "available_kw": {"daily": {"00:00": 0.0, "01:00": 4.0}}},
    "battery": BATTERY | {"wear_cost_per_kwh": 0.01},
}
DRYER = {
    "type": "appliance",
    "power_kw": 2,
    "duration": "30min",
    "windows": [{"earliest": "00:30", "finish_by": "02:00"}],
}
HEATED = HOME | {"building": BUILDING, "heater": HEATER}
SHORT = {
    "time.step": "5min",
    "time.duration": "175min",
    "controller.interval": "15min",
    "controller.horizon": "1h",
    "controller.forecast": "noisy",
    "grid.import_price": {"daily": {"00:00": 0.1, "01:30": 0.4}},
}
DAYS = SHORT | {"time.step": "1h", "controller.interval": "1h", "time.duration": "5d"}
EVERY_CHARGE = {
    # Across the end of a month.
    "time.start": "2025-01-31 22:30",
    "grid.demand_charge_per_kw": 500,
    "grid.demand_window": "30min",
    "grid.demand_peaks": 2,
    "grid.import_tiers": [{"above_kwh": 1, "surcharge": 0.05}],
    "grid.carbon_kg_per_kwh": {"daily": {"00:00": 0.1, "23:00": 0.3}},
    "grid.carbon_price_per_kg": 0.1,
    "grid.ramp_cost_per_kw": 0.01,
    "grid.import_limit_kw": 3,
    "grid.excess_cost_per_kwh": 2,
    "grid.fixed_charge_per_day": 1,
    "grid.fixed_charge_per_month": 20,
}


def make(devices=HOME, changes=SHORT, **arguments):
    return gymnasium.make(ID, scenario=scenario(devices, changes), **arguments)


def feedback(env):
    """Return a policy whose every action depends on every observation."""
    shape = (*env.action_space.shape, *env.observation_space.shape)
    weights = np.random.default_rng(0).normal(size=shape)
    return lambda observation: np.sin(3 * weights @ observation).astype(np.float32)


def play(env, policy, seed=None, **options):
    """Return an episode's rewards and its last info."""
    observation, _ = env.reset(seed=seed, options=options)
    rewards = []
    terminated = False
    while not terminated:
        assert observation in env.observation_space
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        assert not truncated
        rewards.append(reward)
    return rewards, info


def check_episode(env, seed=None):
    """Check an episode against a run of its policy, and its rewards against the KPIs."""
    policy = feedback(env)
    rewards, info = play(env, policy, seed)
    episode = env.unwrapped.finish()
    run = gridbed.run(episode.scenario, PolicyController(policy, env))
    assert episode.timeseries.equals(run.timeseries)
    assert sum(rewards) == pytest.approx(-run.kpis["adjusted_cost"], abs=1e-9)
    assert info["kpis"]["cost"] == run.kpis["cost"]
    # So the last reward has nothing to make up for but the exact value of the final state.
    estimate = compute_kpis(run.timeseries, run.scenario, at_mean_price)["adjusted_cost"]
    assert env.unwrapped._episode.accrued_cost() == pytest.approx(estimate, abs=1e-9)


@pytest.mark.parametrize(
    "arguments",
    [{"devices": HEATED, "changes": SHORT | FAULTS}, {"changes": DAYS, "episode_length": "1d"}],
    ids=["faults", "random days"],
)
def test_gymnasiums_checker_has_no_complaint(arguments):
    env = make(**arguments).unwrapped
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)


@pytest.mark.parametrize(
    ("devices", "changes"),
    [
        (HEATED | {"dryer": DRYER}, SHORT | FAULTS),
        (HEATED, SHORT | EVERY_CHARGE | {"grid.fuse_a": 4}),
        (HOME, SHORT | EVERY_CHARGE),
    ],
    ids=["faults", "every charge", "every charge on a single battery"],
)
def test_an_episode_equals_a_run_and_its_rewards_sum_to_the_cost(devices, changes):
    check_episode(make(devices, changes), seed=3)


@pytest.mark.parametrize("example", ["ev-home", "off-grid", "heat-pump", "district-heat", "townhouse-lab"])
@pytest.mark.slow
def test_the_examples_work_with_the_defaults(example):
    check_episode(gymnasium.make(ID, scenario=gridbed.load(example, {"time.duration": "10h"})))


@settings(max_examples=6)
@given(
    st.fixed_dictionaries(
        {},
        optional={
            "network.losses": st.just("physical"),
            "network.topology": st.just("dc"),
            "devices.battery.model": st.just("thevenin"),
            "devices.battery.standby_kw": st.just(0.02),
            "devices.battery.dead_time": st.just("7min"),
            "devices.battery.fallback": st.just("auto"),
            "devices.battery.soc_reserve": st.just(0.45),
            "devices.roof.ac_limit_kw": st.just(3),
            "grid.demand_charge_per_kw": st.just(500),
            "grid.import_tiers": st.just([{"above_kwh": 1, "surcharge": 0.05}]),
            "devices.shed": st.just(LOAD),
            "grid.ramp_cost_per_kw": st.just(0.01),
            "grid.import_limit_kw": st.just({"daily": {"00:00": 9, "01:00": 2}}),
            "grid.excess_cost_per_kwh": st.just(2),
            "controller.forecast": st.just("persistence"),
            "modbus.watchdog": st.just("10min"),
        },
    )
)
def test_the_single_battery_path_changes_no_result(changes):
    env = make(HOME, SHORT | changes)
    check_episode(env)
    assert isinstance(env.unwrapped._episode, SingleBatteryEpisode)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"devices.battery.charge_from_grid": False},
        {"grid.export_limit_kw": 1, "devices.roof.holds_export_limit": True},
        {"network.topology": "hybrid", "network.losses": "physical"},
    ],
)
def test_a_site_that_responds_to_its_battery_equals_its_run(changes):
    check_episode(make(HOME, SHORT | changes))


def test_a_reward_is_minus_the_bill_plus_the_value_of_what_was_stored():
    env = make({"house": LOAD, "battery": BATTERY}, {"time.duration": "1h"})
    env.reset()
    assert env.step([0.0])[1] == pytest.approx(-0.2 * 0.25)
    # Charging at 2.5 kW buys that too, and stores 95 % of it.
    assert env.step([-0.5])[1] == pytest.approx(-0.2 * 0.25 * (1 + 2.5 - 0.95 * 2.5))


def test_observations_are_scaled_and_clipped_in_the_order_given():
    env = make(
        changes=SHORT | {"controller.forecast": "perfect"},
        observations={"battery.soc": (0, 2), "time_of_day_cos": None, "house.power_kw": (1, 2)},
        forecasts={"house.power_kw": (0, 4)},
        forecast_steps=4,
    )
    last_kw = (5 * 0.4 + 10 * 3.1) / 15
    assert env.reset()[0] == pytest.approx([-0.5, 1, -1, -0.8, -0.8, -0.8, last_kw / 2 - 1])


def test_actions_span_the_ratings_with_zero_at_rest():
    env = make(HEATED, SHORT | {"devices.battery.max_charge_kw": 2, "devices.heater.fallback": "auto"})
    assert env.unwrapped.actions == {"battery.setpoint_kw": (-2, 5), "heater.setpoint_kw": (0, 8)}
    env.reset()
    for action in ([-1, -1], [0, 0], [0.5, 7]):
        env.step(action)
    table = env.unwrapped.finish().timeseries[::3]
    assert table["battery.power_kw"].tolist() == [-2, 0, 2.5]
    assert table["heater.power_kw"].tolist() == [0, 4, 8]


def test_a_limit_as_the_action_leaves_the_battery_in_auto_mode():
    env = make({"house": LOAD, "battery": BATTERY}, actions=["battery.discharge_limit_kw"])
    env.reset()
    env.step([1])
    env.step([-0.8])
    assert env.unwrapped.finish().timeseries["battery.power_kw"][::3].tolist() == pytest.approx([1, 0.5])


def test_random_days_follow_the_seed_and_cover_the_scenario():
    env = make(changes=DAYS, episode_length="2d")

    def days(seed):
        return [env.reset(seed=seed)[1]["day"], *(env.reset()[1]["day"] for _ in range(14))]

    assert days(1) == days(1) != days(2)
    assert set(days(1)) == {f"2025-01-{day}" for day in (15, 16, 17, 18)}
    assert env.reset(options={"day": "2025-01-17"})[1] == {"day": "2025-01-17"}


def test_a_period_equals_the_scenario_loaded_for_it(tmp_path):
    times = pd.date_range("2025-03-20", "2025-04-05", freq="h", tz="UTC")
    load_kw = np.random.default_rng(0).uniform(0, 3, len(times))
    pd.DataFrame({"time": times, "kW": load_kw}).to_csv(tmp_path / "load.csv", index=False)
    changes = DAYS | {
        "site.timezone": "Europe/Helsinki",
        "devices.house.power_kw": {"file": "load.csv"},
        "grid.demand_charge_per_kw": 5,
        "controller.type": "mpc",
        "controller.horizon": "6h",
        "controller.forecast": "persistence",
        "faults": [{"type": "grid_outage", "start": "2025-03-31 18:00", "duration": "2h"}],
    }
    # The clocks go forward on 30 March.
    whole = scenario(HOME, changes | {"time.start": "2025-03-28 06:00"}, tmp_path)
    first_step = daily_starts(whole.timeline, 24)[pd.Timestamp("2025-03-31").date()]
    assert first_step == 3 * 24 - 1
    loaded = scenario(HOME, changes | {"time.start": "2025-03-31 06:00", "time.duration": "24h"}, tmp_path)
    gridbed.run(select_period(whole, first_step, 24), out=tmp_path / "period")
    expected = gridbed.run(loaded)
    period = gridbed.open_run(tmp_path / "period")
    assert period.timeseries.equals(expected.timeseries) and period.kpis == expected.kpis
    assert period.scenario.faults[0].steps == loaded.faults[0].steps


@pytest.mark.parametrize("mode", ["sync", pytest.param("async", marks=pytest.mark.slow)])
def test_a_vector_environment_equals_single_ones(mode):
    arguments = {"scenario": scenario(HOME, DAYS), "episode_length": "3h"}
    vector_arguments = {"context": "spawn"} if mode == "async" else {}
    envs = gymnasium.make_vec(ID, 2, vectorization_mode=mode, vector_kwargs=vector_arguments, **arguments)
    try:
        envs.reset(seed=5)
        steps = [envs.step(np.full((2, 1), 0.5, np.float32)) for _ in range(5)]
    finally:
        envs.close()
    rewards, _ = play(gymnasium.make(ID, **arguments), lambda _: [0.5], seed=6)
    assert [step[1][1] for step in steps[:3]] == rewards
    assert [step[2].all() for step in steps] == [False, False, True, False, False]
    assert steps[2][4]["kpis"]["adjusted_cost"][1] == pytest.approx(-sum(rewards))


def test_a_model_runs_behind_the_wrappers_that_it_was_trained_with():
    class Model:
        def predict(self, observation, deterministic):
            assert deterministic
            return int(observation.sum() * 100) % 3, None

    env = make()
    env = gymnasium.wrappers.RescaleObservation(env, np.float32(0), np.float32(10))
    env = gymnasium.wrappers.TransformAction(env, lambda index: [index - 1.0], gymnasium.spaces.Discrete(3))
    play(env, lambda observation: Model().predict(observation, True)[0])
    episode = env.unwrapped.finish()
    assert episode.timeseries["battery.setpoint_kw"].nunique() == 3
    assert gridbed.run(episode.scenario, PolicyController(Model(), env)).timeseries.equals(episode.timeseries)
    with pytest.raises(gridbed.InputError, match="FrameStackObservation"):
        PolicyController(Model(), gymnasium.wrappers.FrameStackObservation(env, 2))


def test_an_env_and_its_controller_can_be_copied_during_an_episode():
    env = make()
    first, _ = env.reset(seed=1)
    env.step([1])
    assert (pickle.loads(pickle.dumps(env.unwrapped)).reset(seed=1)[0] == first).all()

    model = SimpleNamespace(predict=lambda *_, **__: ([0.5], None), lock=threading.Lock())
    observation = gridbed.Simulation(scenario(HOME, SHORT)).reset()
    assert deepcopy(PolicyController(model, env)).decide(observation)["battery.setpoint_kw"] == 2.5


def test_a_policy_gets_its_own_forecast_intervals_in_another_scenario(caplog):
    seen = []

    def policy(observation):
        seen.append(observation)
        return [0.0]

    env = make(observations=[], forecasts={"house.power_kw": (0, 4)})
    other = SHORT | {"controller.interval": "5min", "controller.horizon": "55min", "time.duration": "10min"}
    gridbed.run(scenario(HOME, other | {"controller.forecast": "perfect"}), PolicyController(policy, env))
    assert 2 * seen[0] + 2 == pytest.approx([0.4, 0.4, 0.4, (0.4 + 2 * 3.1) / 3])
    assert caplog.text.count("resampled") == 1


@pytest.mark.slow
def test_a_policy_gives_the_same_run_over_modbus(cli, tmp_path):
    write_toml(tmp_path / "site.toml", document(HOME, SHORT))
    (tmp_path / "agent.py").write_text(
        "import gymnasium, numpy, gridbed.gym\n"
        f"env = gymnasium.make('{ID}', scenario='site.toml')\n"
        "agent = gridbed.gym.PolicyController(lambda x: [numpy.sin(100 * x.sum())], env)\n"
    )
    served = ("--lockstep", "--emulate", "--port=0", "--controller=agent.py:agent", "--no-report")
    assert cli("hil", "site.toml", "--out=modbus", *served).status == 0
    env = gymnasium.make(ID, scenario="site.toml")
    play(env, lambda x: [np.sin(100 * x.sum())])
    assert gridbed.compare(env.unwrapped.finish(), "modbus").identical


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observations": ["battery.SOC"]}, 'Did you mean "battery.soc"'),
        ({"observations": "battery.soc"}, "give a list"),
        ({"observations": ["battery.voltage_v"]}, "has no default range"),
        ({"observations": {"battery.soc": (1, 0)}}, "the lower first"),
        ({"observations": {"battery.soc": (0, np.inf)}}, "finite"),
        ({"observations": [], "forecasts": []}, "both empty"),
        ({"forecasts": ["battery.soc"]}, "is not an input"),
        ({"forecast_steps": 5}, "controller.horizon"),
        ({"actions": ["battery.soc"]}, "is not a writable signal"),
        ({"devices": {"house": LOAD}}, "needs at least one"),
        ({"episode_length": "2d"}, "time.duration"),
        ({"episode_length": 24}, "with its unit"),
        ({"episode_length": "7min"}, "multiple of time.step"),
        (
            {"changes": {"controller.unmeasured": ["battery.soc"]}, "observations": ["battery.soc"]},
            "measured",
        ),
    ],
)
def test_a_wrong_argument_names_its_fix(arguments, message):
    with pytest.raises(gridbed.InputError, match=message):
        make(**arguments)


def test_a_wrong_call_is_an_error():
    env = make().unwrapped
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0])
    with pytest.raises(gridbed.InputError, match='from "2025-01-15" to "2025-01-15"'):
        env.reset(options={"day": "2025-01-16"})
    env.reset()
    for action in ([0, 0], [np.nan], "high", None):
        with pytest.raises(gridbed.InputError, match=r"battery\.setpoint_kw"):
            env.step(action)
    assert env.finish().status == "interrupted"
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0])
