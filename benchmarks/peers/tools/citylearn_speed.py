"""CityLearn's environment with home 1 of its 2022 challenge, under random actions."""

import json
import time
from collections.abc import Iterator
from pathlib import Path

import citylearn
import numpy as np
from citylearn.citylearn import CityLearnEnv

DATA = Path(citylearn.__file__).parent / "data" / "citylearn_challenge_2022_phase_1"


def steps_per_second(days: str, episodes: str) -> Iterator[float]:
    """Yield the steps per CPU second of some episodes, with their resets."""
    schema = json.loads((DATA / "schema.json").read_text(encoding="utf-8"))
    schema["root_directory"] = str(DATA)
    schema["buildings"] = {"Building_1": schema["buildings"]["Building_1"]}
    schema["simulation_end_time_step"] = steps = 24 * int(days)
    env = CityLearnEnv(schema)
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, 1, 1)).tolist()
    while True:
        began = time.process_time()
        for _ in range(int(episodes)):
            env.reset()
            for action in actions:
                _, _, done, _ = env.step(action)
            assert done
        yield int(episodes) * steps / (time.process_time() - began)
