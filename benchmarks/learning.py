"""Reinforcement learning on a house with PV and a battery: the environment's speed, and a trained agent's score.

    python -m benchmarks.learning [speed] [training] [--steps N] [--cache DIR]

The house is home 1 of the CityLearn Challenge 2022, whose data come with CityLearn. That is installed in an
environment of its own on first use. `training` needs `pip install stable-baselines3`, which brings PyTorch.
It fails if the run over Modbus differs from the offline one, or if a year's episode is not 3 times as fast as
CityLearn's.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import gymnasium
import pandas as pd
import tomli_w

import gridbed
from benchmarks.peers.environments import DEFAULT_CACHE, Setup
from benchmarks.peers.worker import Task, in_turns
from gridbed.gym import PolicyController

TRAINING_PERIOD = {"time.duration": "252d"}
"""From 1 August to 9 April."""
TEST_WEEKS = ("2017-04-17", "2017-05-15", "2017-06-12", "2017-07-10")
PV_KW = 4.0
MIN_SPEED_RATIO = 3
SPEED_ROUNDS = 3
# Each row's days per episode, episodes per round, and changes to gridbed's house. The target applies to the first.
SPEED_ROWS = {
    "A year, as in the challenge": (364, 1, ""),
    "A week": (7, 6, ""),
    "A week, with a demand charge": (7, 6, "grid.demand_charge_per_kw=5"),
    "A week, with Thevenin cells and losses": (
        7,
        6,
        "devices.battery.model=thevenin network.losses=physical",
    ),
}


def write_house(citylearn_python: Path, folder: Path) -> Path:
    """Write the home as a scenario. As in CityLearn, export is unpaid and the battery's round trip keeps 90 %."""
    data = next(citylearn_python.parents[1].rglob("citylearn_challenge_2022_phase_1"))
    home = pd.read_csv(data / "Building_1.csv")
    table = pd.DataFrame(
        {
            "time": pd.date_range("2016-07-31 23:00", periods=len(home), freq="h", tz="UTC"),
            "load": home["Equipment Electric Power [kWh]"],
            "pv": home["Solar Generation [W/kW]"] * PV_KW / 1000,
            "price": pd.read_csv(data / "pricing.csv").iloc[:, 0],
        }
    )
    table.to_parquet(folder / "house.parquet")

    def column(name: str, unit: str) -> dict[str, str]:
        return {"file": "house.parquet", "column": name, "unit": unit}

    scenario = {
        "time": {"start": "2016-08-01", "duration": "364d", "step": "1h"},
        "site": {"timezone": "UTC"},
        "grid": {"import_price": column("price", "USD/kWh")},
        "network": {"losses": "none"},
        "devices": {
            "house": {"type": "load", "power_kw": column("load", "kW")},
            "roof": {"type": "pv", "peak_kw": PV_KW, "available_kw": column("pv", "kW")},
            "battery": {
                "type": "battery",
                "model": "ideal",
                "capacity_kwh": 6.4,
                "max_charge_kw": 5,
                "max_discharge_kw": 5,
                "soc_min": 0,
                "soc_max": 1,
                "charge_efficiency": 0.9**0.5,
                "discharge_efficiency": 0.9**0.5,
            },
        },
        "controller": {"interval": "1h"},
    }
    (folder / "house.toml").write_text(tomli_w.dumps(scenario), encoding="utf-8")
    return folder / "house.toml"


def measure_speed(house: Path, citylearn_python: Path) -> bool:
    """Print both environments' steps per CPU second, and return whether the target is met."""
    os.environ["GRIDBED_BENCHMARK_SCENARIO"] = str(house)
    tasks = {}
    for name, (days, episodes, settings) in SPEED_ROWS.items():
        tasks[name] = Task(
            Path(sys.executable), f"gridbed_speed:steps_per_second {days} {episodes} {settings}"
        )
        tasks[f"CityLearn {days}"] = Task(
            citylearn_python, f"citylearn_speed:steps_per_second {days} {episodes}"
        )
    speeds = {name: median(rounds) for name, rounds in in_turns(tasks, SPEED_ROUNDS).items()}

    print("| Episode | gridbed, steps/s | CityLearn, steps/s | Ratio |\n|---|--:|--:|--:|")
    ratios = []
    for name, (days, _, _) in SPEED_ROWS.items():
        theirs = speeds[f"CityLearn {days}"]
        ratios.append(speeds[name] / theirs)
        print(f"| {name} | {speeds[name]:,.0f} | {theirs:,.0f} | {ratios[-1]:.1f} |", flush=True)
    return ratios[0] >= MIN_SPEED_RATIO


def training_env(house: Path | str) -> gymnasium.Env:
    """Return the environment of random training weeks. Its actions are kept to the power that a house needs."""
    return gymnasium.make(
        "gridbed/Microgrid-v0",
        scenario=gridbed.load(house, TRAINING_PERIOD),
        episode_length="7d",
        forecast_steps=6,
        actions={"battery.setpoint_kw": (-3, 3)},
    )


class Agent(PolicyController):
    """A saved PPO model, as `--controller` creates it."""

    def __init__(self, model: str, house: str) -> None:
        from stable_baselines3 import PPO

        super().__init__(PPO.load(model, device="cpu"), training_env(house))


def train(house: Path, steps: int) -> Path:
    """Train PPO on one thread, and return the model's file."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    torch.set_num_threads(1)
    envs = DummyVecEnv([lambda: training_env(house)] * 16)
    model = PPO(
        "MlpPolicy",
        envs,
        n_steps=168,
        batch_size=336,
        learning_rate=1e-3,
        gamma=0.98,
        gae_lambda=0.8,
        policy_kwargs={"log_std_init": -1},
        seed=0,
        device="cpu",
    )
    began = time.process_time()
    model.learn(steps)
    print(
        f"\nPPO was trained for {model.num_timesteps:,} steps, in {time.process_time() - began:.0f} s of CPU.\n"
    )
    model.save(house.with_name("ppo.zip"))
    return house.with_name("ppo.zip")


def score(house: Path, model: Path) -> None:
    """Print each controller's `adjusted_cost` in the test weeks."""
    controllers = {
        "`none`": ({"controller.type": "none"}, None),
        "`rule`": ({"controller.type": "rule"}, None),
        "PPO": ({}, Agent(str(model), str(house))),
        "`mpc`": ({}, None),
        "`mpc`, perfect forecasts": ({"controller.forecast": "perfect"}, None),
    }
    print("| Controller |", " | ".join(TEST_WEEKS), "| Total |\n|---|" + "--:|" * (len(TEST_WEEKS) + 1))
    for name, (settings, controller) in controllers.items():
        costs = []
        for week in TEST_WEEKS:
            scenario = gridbed.load(house, {"time.start": week, "time.duration": "7d"} | settings)
            costs.append(gridbed.run(scenario, controller).kpis["adjusted_cost"])
        print(f"| {name} |", " | ".join(f"{cost:.2f}" for cost in [*costs, sum(costs)]), "|", flush=True)


def is_identical_over_modbus(house: Path, model: Path) -> bool:
    """Run the agent offline, and in lock-step from a second process. Return whether the tables are equal."""
    settings = {"time.start": TEST_WEEKS[0], "time.duration": "7d"}
    offline = gridbed.run(gridbed.load(house, settings), Agent(str(model), str(house)))
    out = house.with_name("modbus")
    command = [sys.executable, "-m", "gridbed", "hil", str(house), f"--out={out}", "--no-report"]
    command += ["--lockstep", "--emulate", "--port=0", f"--controller={__file__}:Agent"]
    command += [f"--controller-arg=model={model}", f"--controller-arg=house={house}"]
    command += [f"--set={key}={value}" for key, value in settings.items()]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    identical = gridbed.compare(offline, out).identical
    print(f"\nIn lock-step over Modbus, the agent's week is {'identical' if identical else 'DIFFERENT'}.")
    return identical


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["speed", "training"], help="speed, training, or both")
    parser.add_argument("--steps", type=int, default=250_000, help="training steps")
    parser.add_argument("--cache", type=Path, default=DEFAULT_CACHE, help="where CityLearn is installed")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"speed", "training"}:
        parser.error(f"{min(unknown)} is neither speed nor training")
    if "training" in arguments.parts and not find_spec("stable_baselines3"):
        parser.error("training needs: pip install stable-baselines3")

    citylearn_python = Setup(SPEED_ROUNDS, arguments.cache, []).python_of("CityLearn")
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        house = write_house(citylearn_python, Path(folder))
        if "speed" in arguments.parts:
            passed &= measure_speed(house, citylearn_python)
        if "training" in arguments.parts:
            model = train(house, arguments.steps)
            score(house, model)
            passed &= is_identical_over_modbus(house, model)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
