"""A townhouse decision, against building the same Pyomo LP anew and solving it.

    python benchmarks/decision.py

Both sides get the observations of one closed-loop day, and must reach the same objective. It fails below a
ratio of 10. It then shows the time of a decision at inverted prices, and with unit commitment.
Times are CPU times.
"""

import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from controllers.interface import Observation
from controllers.mpc.controller import MPC_SOLVER_LIMITS, MpcController
from controllers.mpc.dispatch import DispatchModel, Plan
from sim.runner import run_offline
from sim.scenario.loader import load_scenario
from sim.scenario.scenario import Scenario

EXAMPLES = Path(__file__).parents[1] / "configs"
INVERTED_PRICES: dict[str, dict[str, Any]] = {
    "six negative hours": {
        "grid.import_price": {"daily": {"00:00": 0.09, "10:00": -0.1, "16:00": 0.18}},
        "grid.export_price": {"daily": {"00:00": 0.04, "10:00": -0.15, "16:00": 0.04}},
        "devices.battery.wear_cost_per_kwh": 0,
    },
    "export above import": {"grid.import_price": 0.06, "grid.export_price": 0.15},
}
WITH_UNIT_COMMITMENT = ("heat-pump", "ev-home", "off-grid")


class TimedMpc(MpcController):
    """An MPC that records the CPU time and the plan of each decision."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.plant, scenario.timeline, scenario.max_abs_price, print)
        self.seconds: list[float] = []
        self.plans: list[Any] = []

    def decide(self, observation: Observation) -> Mapping[str, float]:
        started = time.process_time()
        writes = super().decide(observation)
        self.seconds.append(time.process_time() - started)
        self.plans.append(self.plan)
        return writes


def closed_loop(example: str, settings: dict[str, Any]) -> tuple[Scenario, TimedMpc]:
    """Run an example under the MPC, and return its scenario and the controller."""
    scenario = load_scenario(EXAMPLES / f"{example}.toml", settings.items())
    mpc = TimedMpc(scenario)
    run_offline(scenario, mpc)
    return scenario, mpc


def rebuilt_seconds(scenario: Scenario, plan: Plan) -> float:
    """Return the CPU time to build and solve a plan's LP in Pyomo, and check that the objectives agree."""
    started = time.process_time()
    timeline = scenario.timeline
    fresh = DispatchModel(
        scenario.plant,
        timeline.horizon_intervals,
        timeline.interval_s,
        scenario.max_abs_price,
        MPC_SOLVER_LIMITS,
        execution=plan.dispatch.builder.execution,
    )
    pyo.SolverFactory("highs").solve(fresh.filled_model(plan.block_inputs))
    seconds = time.process_time() - started
    np.testing.assert_allclose(pyo.value(fresh.model.cost) * fresh.objective_scale, plan.objective, atol=1e-6)
    return seconds


def main() -> None:
    """Print the times, and exit with an error below the required ratio."""
    scenario, mpc = closed_loop("townhouse", {})
    rebuilt_seconds(scenario, mpc.plans[0])  # Pyomo imports its solver on first use.
    compiled = np.mean(mpc.seconds)
    rebuilt = np.mean([rebuilt_seconds(scenario, plan) for plan in mpc.plans[::4]])
    print(f"{'rebuilt in Pyomo':<22}{1000 * rebuilt:>7.1f} ms")
    print(f"{'compiled':<22}{1000 * compiled:>7.1f} ms, {rebuilt / compiled:.0f} times faster")
    cases = {name: ("townhouse", settings) for name, settings in INVERTED_PRICES.items()}
    cases |= {example: (example, {"controller.type": "mpc"}) for example in WITH_UNIT_COMMITMENT}
    for name, case in cases.items():
        _, mpc = closed_loop(*case)
        seconds = mpc.seconds
        print(f"{name:<22}{1000 * np.mean(seconds):>7.1f} ms, at most {1000 * max(seconds):.0f}")
    if rebuilt < 10 * compiled:
        sys.exit("a decision is not 10 times faster than rebuilding its LP")


if __name__ == "__main__":
    main()
