"""What ten times the houses cost in time and memory.

    python -m benchmarks.houses [DAYS [HOUSES]]

The houses are those of the `community` example, each a little different. Each run has a process of its own. Time is
the CPU time to load and run the scenario, after imports. Memory is the process's peak, and the peak of what Python and
NumPy allocate for the run, which leaves out the libraries. It fails if any of them grows more than 12 times; for the
joint MPC, that is the time outside HiGHS.
"""

import multiprocessing
import resource
import sys
import time
import tomllib
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from controllers.mpc.solver import highs
from sim.runner import run_offline
from sim.scenario.loader import build_scenario

COMMUNITY = Path(__file__).parents[1] / "configs" / "community.toml"
CONTROLLERS = ("rule", "sharing", "mpc")
MAX_GROWTH = 12


class Use(NamedTuple):
    own_s: float
    """Outside HiGHS."""
    highs_s: float
    process_mb: float
    allocated_mb: float


def community(houses: int, controller: str, days: float) -> dict[str, Any]:
    """Every house has a load, PV and a battery."""
    document = tomllib.loads(COMMUNITY.read_text(encoding="utf-8"))
    document["time"]["duration"], document["controller"]["type"] = f"{days * 24:g}h", controller
    models, document["devices"] = document["devices"], {}
    for index in range(houses):
        load, roof, battery = (
            models[f"{('birch', 'pine')[index % 2]}_{part}"] | {"house": f"house{index}"}
            for part in ("load", "roof", "battery")
        )
        # Alike houses would give the LP many equal optima.
        share = index / houses
        load["power_kw"] = {
            "daily": {at: kw * (0.8 + 0.4 * share) for at, kw in load["power_kw"]["daily"].items()}
        }
        roof["azimuth_deg"] += 60 * share - 30
        document["devices"] |= {f"load{index}": load, f"roof{index}": roof, f"battery{index}": battery}
    return document


def _run(houses: int, controller: str, days: float) -> None:
    run = run_offline(build_scenario(community(houses, controller, days), "houses", COMMUNITY.parent))
    if len(run.events):
        raise RuntimeError(f"{houses} houses under {controller} did not run smoothly: {run.events}")


def _use(houses: int, controller: str, days: float) -> Use:
    _run(2, controller, 0.25)  # For what is imported on first use.
    with highs.record_solve_times() as solves:
        began = time.process_time()
        _run(houses, controller, days)
        whole_s = time.process_time() - began
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    process_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6
    # Tracing slows a run down, so it has one of its own.
    tracemalloc.start()
    _run(houses, controller, days)
    return Use(whole_s - sum(solves), sum(solves), process_mb, tracemalloc.get_traced_memory()[1] / 1e6)


def measure(days: float = 1, houses: int = 5) -> dict[str, tuple[Use, Use]]:
    """By controller: for `houses`, and for ten times as many."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return {
            name: (
                pool.submit(_use, houses, name, days).result(),
                pool.submit(_use, 10 * houses, name, days).result(),
            )
            for name in CONTROLLERS
        }


def main(days: float = 1, houses: float = 5) -> None:
    figures, too_steep = measure(days, int(houses)), []
    print(f"{'':<22}{houses:>7g} houses{10 * houses:>7g} houses{'ratio':>8}")
    for name, (few, many) in figures.items():
        for figure, small, large in zip(Use._fields, few, many, strict=True):
            if small:
                print(f"{name:<9}{figure:<13}{small:>14.2f}{large:>14.2f}{large / small:>8.1f}")
            if large > MAX_GROWTH * small and figure != "highs_s":
                too_steep.append(f"{figure} under {name}")
    if too_steep:
        sys.exit(f"these grow more than {MAX_GROWTH} times: {', '.join(too_steep)}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
