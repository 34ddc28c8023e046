"""CityLearn's environment for the first phase of its 2022 challenge, as a plant that is stepped from outside."""

from collections.abc import Generator
from typing import Any

import numpy as np
from citylearn.citylearn import CityLearnEnv


def _describe(env: CityLearnEnv) -> dict[str, Any]:
    """Return the homes' ratings, and the year's totals with no storage, by which `evaluate` divides."""
    homes = env.buildings
    net_kwh = np.array(
        [
            home.energy_simulation.non_shiftable_load
            - home.pv.get_generation(home.energy_simulation.solar_generation)
            for home in homes
        ]
    )
    district_kwh = net_kwh.sum(axis=0)
    return {
        "hours": env.time_steps - 1,
        "homes": [
            {
                "pv_kw": home.pv.nominal_power,
                "battery_kwh": home.electrical_storage.capacity,
                "battery_kw": home.electrical_storage.nominal_power,
                "efficiency": home.electrical_storage.get_current_efficiency(0.0),
            }
            for home in homes
        ],
        "cost": float(district_kwh.clip(min=0) @ homes[0].pricing.electricity_pricing),
        "emissions_kg": float(net_kwh.clip(min=0).sum(axis=0) @ homes[0].carbon_intensity.carbon_intensity),
        "ramping_kw": float(np.abs(np.diff(district_kwh)).sum()),
    }


def plant() -> Generator[Any, Any, None]:
    """Yield the description, then the observations after each list of actions, and after None the score."""
    env = CityLearnEnv("citylearn_challenge_2022_phase_1")
    observations = env.reset()
    names = env.buildings[0].active_observations
    yield _describe(env)
    while True:
        actions = yield [dict(zip(names, map(float, home), strict=True)) for home in observations]
        if actions is None:
            break
        observations, *_ = env.step([[action] for action in actions])
    yield [float(part) for part in env.evaluate()]
