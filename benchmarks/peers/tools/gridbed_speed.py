"""gridbed's Gymnasium environment under random actions."""

import os
import time
from collections.abc import Iterator

import gymnasium
import numpy as np

import gridbed
import gridbed.gym
from sim.config.overrides import parse_override


def steps_per_second(days: str, episodes: str, *settings: str) -> Iterator[float]:
    """Yield the steps per CPU second of some episodes of the scenario in `GRIDBED_BENCHMARK_SCENARIO`.

    Resets and the valuation of each final state are included.
    """
    scenario = gridbed.load(os.environ["GRIDBED_BENCHMARK_SCENARIO"], dict(map(parse_override, settings)))
    env = gymnasium.make("gridbed/Microgrid-v0", scenario=scenario, episode_length=f"{days}d")
    actions = np.random.default_rng(0).uniform(-1, 1, (24 * int(days), 1)).astype(np.float32)
    # Imports the solver, which the first valuation would otherwise do.
    env.reset(seed=0)
    env.step(actions[0])
    env.unwrapped.finish()
    while True:
        began = time.process_time()
        for _ in range(int(episodes)):
            env.reset()
            for action in actions:
                _, _, terminated, _, _ = env.step(action)
            assert terminated
        yield int(episodes) * len(actions) / (time.process_time() - began)
