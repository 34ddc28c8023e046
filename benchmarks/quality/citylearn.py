"""The CityLearn Challenge 2022 (UT Austin), homes 1 to 5. CityLearn is the plant, and scores the year itself.

    python -m benchmarks.quality.citylearn [--days N]

The score is the mean of the cost, the emissions and a grid term, each relative to having no battery:

    (cost / cost₀ + emissions / emissions₀ + (ramping / ramping₀ + load factor term) / 2) / 3

Times 3 · cost₀, that gives the MPC's objective: a carbon price of cost₀ / emissions₀ on each home's import, and a
ramp cost of cost₀ / (2 · ramping₀). The load factor has no term. Apart from those three yearly totals and the
ratings, the MPC gets only CityLearn's observations. It uses no weather forecast, and starts with no history.
"""

import argparse
import sys
import tempfile
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from datetime import datetime, timedelta, timezone
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import pyomo.environ as pyo

import gridbed
from benchmarks.peers.environments import DEFAULT_CACHE, Setup
from benchmarks.peers.worker import Unmeasured, Worker
from benchmarks.quality import Row, Unavailable

TARGET = 0.82
HOMES = range(5)
HORIZON_H = 24
QUANTILES = (0.125, 0.375, 0.625, 0.875)
START = datetime(2016, 8, 1, tzinfo=timezone(timedelta(hours=-8)))
"""The end of the data's first hour. The files give only months, hours and weekdays, which this year fits."""


class ChallengeMpc(gridbed.Mpc):
    """The MPC with what a scenario cannot say: emissions count home by home, and PV cannot be curtailed."""

    def __init__(self, carbon_price_per_kg: float) -> None:
        self.carbon_price_per_kg = carbon_price_per_kg

    def extend(self, model: Any, variables: Mapping[str, Sequence[Any]]) -> None:
        """Add each home's expected emissions, and hold the PV at its forecast.

        A home's expected import is piecewise linear in its planned power, with a slope of k/K in segment k.
        """
        count = len(QUANTILES)
        segments = range(count + 1)

        def segment_bounds(_: Any, home: int, k: int, t: int) -> Any:
            return 0.0 if k else None, model.segment_upper_kw[home, k, t] if k < count else None

        def home_power(_: Any, home: int, t: int) -> Any:
            battery_kw = (
                variables[f"battery{home}.charge_kw"][t] - variables[f"battery{home}.discharge_kw"][t]
            )
            net_kw = variables[f"house{home}.power_kw"][t] - variables[f"roof{home}.power_kw"][t]
            return sum(model.segment_kw[home, k, t] for k in segments) == net_kw + battery_kw

        def no_curtailment(_: Any, home: int, t: int) -> Any:
            return variables[f"roof{home}.power_kw"][t] >= variables[f"roof{home}.available_kw"][t]

        model.segment_upper_kw = pyo.Param(HOMES, range(count), model.steps, mutable=True, initialize=0.0)
        model.segment_kw = pyo.Var(HOMES, segments, model.steps, bounds=segment_bounds)
        model.home_power = pyo.Constraint(HOMES, model.steps, rule=home_power)
        model.no_curtailment = pyo.Constraint(HOMES, model.steps, rule=no_curtailment)
        intensity = variables["grid.carbon_kg_per_kwh"]
        emissions_kg = sum(
            model.step_h * intensity[t] * k / count * model.segment_kw[home, k, t]
            for home, k, t in model.segment_kw
        )
        model.carbon_cost = pyo.Objective(expr=self.carbon_price_per_kg * emissions_kg)

    def update(self, model: Any, observation: gridbed.Observation) -> None:
        """Put the segments' breakpoints at the quantiles of each home's past forecast errors."""
        errors = observation.past_forecast_errors()
        for home in HOMES:
            load_kw = errors[f"house{home}.power_kw"]
            pv_kw = errors[f"roof{home}.available_kw"]
            if len(load_kw) and len(load_kw) == len(pv_kw):
                breakpoints_kw = np.quantile(pv_kw - load_kw, QUANTILES, axis=0)
                for (k, t), upper_kw in np.ndenumerate(np.diff(breakpoints_kw, axis=0, prepend=0.0)):
                    model.segment_upper_kw[home, k, t] = float(upper_kw)


def load_scenario(challenge: Mapping[str, Any]) -> gridbed.Scenario:
    """Return the five homes behind one meter. Each profile is a placeholder for what is measured."""
    settings: dict[str, Any] = {
        "time": {"start": START.isoformat(), "duration": f"{challenge['hours']}h", "step": "1h"},
        "site": {"timezone": "Etc/GMT+8"},
        "network": {"losses": "none"},
        "grid": {
            "import_price": 0.5,
            "carbon_kg_per_kwh": 0.15,
            "ramp_cost_per_kw": challenge["cost"] / (2 * challenge["ramping_kw"]),
        },
    }
    for index, home in enumerate(challenge["homes"]):
        settings[f"devices.house{index}"] = {"type": "load", "power_kw": 1}
        settings[f"devices.roof{index}"] = {"type": "pv", "peak_kw": home["pv_kw"], "available_kw": 0}
        settings[f"devices.battery{index}"] = {
            "type": "battery",
            "model": "ideal",
            "capacity_kwh": home["battery_kwh"],
            "max_charge_kw": home["battery_kw"],
            "max_discharge_kw": home["battery_kw"],
            "charge_efficiency": home["efficiency"],
            "discharge_efficiency": home["efficiency"],
            "soc_min": 0,
            "soc_max": 1,
        }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "citylearn.toml")
        path.write_text("format = 1\n")
        return gridbed.load(path, settings)


def control(plant: Worker, days: int | None) -> list[float]:
    """Control the homes for a year or for its first days, and return the three parts of the score."""
    challenge = plant.round()
    controller = ChallengeMpc(challenge["cost"] / challenge["emissions_kg"])
    loop = gridbed.ControlLoop(load_scenario(challenge), controller)
    homes = plant.round()
    # CityLearn announces each price a day ahead. For the carbon intensity, the last day repeats.
    prices = deque([homes[0]["electricity_pricing"]] * HORIZON_H, maxlen=HORIZON_H)
    intensities = deque([homes[0]["carbon_intensity"]] * HORIZON_H, maxlen=HORIZON_H)

    for hour in range(min(challenge["hours"], 24 * days if days else sys.maxsize)):
        prices.append(homes[0]["electricity_pricing_predicted_24h"])
        intensities.append(homes[0]["carbon_intensity"])
        measurements = {"grid.power_kw": sum(home["net_electricity_consumption"] for home in homes)}
        for index, home in enumerate(homes):
            measurements[f"house{index}.power_kw"] = home["non_shiftable_load"]
            measurements[f"roof{index}.available_kw"] = home["solar_generation"]
            measurements[f"battery{index}.soc"] = home["electrical_storage_soc"]
        forecasts = {"grid.import_price": prices, "grid.carbon_kg_per_kwh": intensities}
        writes = loop.step(START + timedelta(hours=hour), measurements, forecasts)
        # An action is the energy to charge in the hour, as a fraction of the capacity.
        actions = [
            -writes[f"battery{index}.setpoint_kw"] / home["battery_kwh"]
            for index, home in enumerate(challenge["homes"])
        ]
        homes = plant.round(actions)
    return plant.round()


def measure(days: int | None = None) -> Row:
    """Run the challenge, in an environment that is installed on first use."""
    try:
        python = Setup(rounds=1, cache=DEFAULT_CACHE, interpreters=()).python_of("CityLearn")
        with ExitStack() as stack:
            cost, emissions, grid = control(Worker(python, "citylearn_challenge:plant", stack), days)
    except Unmeasured as reason:
        raise Unavailable(str(reason)) from None
    score = mean([cost, emissions, grid])
    print(f"CityLearn: cost {cost:.3f}, emissions {emissions:.3f}, grid {grid:.3f}; score {score:.3f}")
    name = "CityLearn 2022, homes 1 to 5, scored by CityLearn's own `evaluate()`"
    return Row(name, f"{score:.3f}", f"At most {TARGET}", score <= TARGET)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, help="score only the first days; default: the whole year")
    try:
        measure(parser.parse_args().days)
    except Unavailable as reason:
        sys.exit(str(reason))
