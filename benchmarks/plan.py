"""A week under `plan`, against the same week under the MPC with perfect forecasts.

    python -m benchmarks.plan [EXAMPLE...]

Time is the CPU time of the run, after imports. The script fails if `plan` takes more than 5 times as long as the MPC,
or if its adjusted cost is more than 2 % higher.
"""

import sys
import time
from itertools import product
from typing import NamedTuple

import gridbed

EXAMPLES = ("heat-pump", "off-grid", "hybrid-campus")
STARTS = ("2024-01-15", "2024-04-15", "2024-07-15")
MAX_TIME_RATIO = 5
MAX_EXTRA_COST = 0.02


class Result(NamedTuple):
    """The time and the cost of one run."""

    cpu_s: float
    adjusted_cost: float


def measure(example: str, controller: str, start: str, duration: str = "7d") -> Result:
    """Run an example with perfect forecasts."""
    settings = {
        "time.start": start,
        "time.duration": duration,
        "controller.type": controller,
        "controller.forecast": "perfect",
    }
    scenario = gridbed.load(example, settings)
    began = time.process_time()
    run = gridbed.run(scenario)
    return Result(time.process_time() - began, run.kpis["adjusted_cost"])


def main(*examples: str) -> None:
    measure(EXAMPLES[0], "plan", STARTS[0], "1h")  # For what is imported on first use.
    missed = []
    print("example        week from    plan s   MPC s  ratio  plan cost   MPC cost  difference")
    for example, start in product(examples or EXAMPLES, STARTS):
        plan = measure(example, "plan", start)
        mpc = measure(example, "mpc", start)
        time_ratio = plan.cpu_s / mpc.cpu_s
        extra_cost = (plan.adjusted_cost - mpc.adjusted_cost) / abs(mpc.adjusted_cost)
        print(
            f"{example:<15}{start:<11}{plan.cpu_s:>8.1f}{mpc.cpu_s:>8.1f}{time_ratio:>7.2f}"
            f"{plan.adjusted_cost:>11.2f}{mpc.adjusted_cost:>11.2f}{extra_cost:>+12.2%}",
            flush=True,
        )
        if time_ratio > MAX_TIME_RATIO or extra_cost > MAX_EXTRA_COST:
            missed.append(f"{example} from {start}")
    if missed:
        sys.exit(f"too slow or too expensive: {', '.join(missed)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
