"""How much faster a sweep is on two cores than on one.

    python benchmarks/sweep.py [RUNS]

Each run is two days of the townhouse under the MPC. The whole command is timed, with its start and its page.
Where the system allows, it is pinned to one core and then to two. By default there are as many runs as take one
core about two minutes. It fails below 1.6 times, or if the results differ. Run it on an idle machine.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gridbed.scenario_source import ScenarioSource
from sim.runner import run_offline

MIN_SPEEDUP = 1.6
ONE_CORE_S = 120
DURATION = "2d"
STUDY = """
scenario = "townhouse"
set = {{ time.duration = "{duration}", controller.forecast = "noisy" }}
vary = {{ seed = {{ from = 1, to = {runs} }} }}
"""


def runs_to_fill(seconds: float) -> int:
    """Return an even number of runs that takes one core about this long."""
    scenario = (
        ScenarioSource("townhouse")
        .with_overrides({"time.duration": DURATION, "controller.forecast": "noisy"})
        .load()
    )
    run_offline(scenario)
    started = time.process_time()
    run_offline(scenario)
    return 2 * max(round(seconds / (time.process_time() - started) / 2), 1)


def time_sweep(study: Path, cores: int) -> tuple[float, bytes]:
    """Return the wall time of the sweep on this many cores, and its results.csv."""

    def pin_to_cores() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    out = study.parent / f"on-{cores}"
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "gridbed", "sweep", study, "--out", out, f"--workers={cores}"],
        check=True,
        stdout=subprocess.DEVNULL,
        preexec_fn=pin_to_cores if hasattr(os, "sched_setaffinity") else None,
    )
    return time.perf_counter() - started, (out / "results.csv").read_bytes()


def main(runs: int) -> None:
    """Print the speed-up, and exit with an error if it is too small or the results differ."""
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder) / "seeds.toml"
        study.write_text(STUDY.format(duration=DURATION, runs=runs), encoding="utf-8")
        one_s, results_on_one = time_sweep(study, 1)
        two_s, results_on_two = time_sweep(study, 2)
    print(f"{runs} runs: {one_s:.1f} s on one core, {two_s:.1f} s on two; {one_s / two_s:.2f} times as fast")
    if results_on_one != results_on_two:
        sys.exit("results.csv differs between the two")
    if one_s / two_s < MIN_SPEEDUP:
        sys.exit(f"that is less than {MIN_SPEEDUP} times")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else runs_to_fill(ONE_CORE_S))
