"""Peak memory of `report`, `export` and `compare --html` for ten weeks at one-second steps, against the release.

    python -m benchmarks.memory [--release DIR] [--weeks N] [--simulate] [--keep FOLDER] [COMMAND...]

The runs are the townhouse under `rule`, with two sizes of battery. The release reads the folders that it stored. The
present code reads those too and, for the pages, its own. The script fails if the present code needs more than a third
of the release's memory.

Simulating 6 million steps takes about eight minutes for each of the four folders. So, without `--simulate`, each is
run at five-minute steps, and its table is then interpolated to one-second steps.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.commands import add_release_option, checkouts, run_gridbed

COMMANDS = {
    "report": "report {a} --out page.html",
    "csv": "export {a} table.csv",
    "parquet": "export {a} table.parquet",
    "xlsx": "export {a} table.xlsx",
    "compare": "compare {a} {b} --html page.html",
}
BATTERIES_KWH = {"a": 7, "b": 10}
CASES = (("release", "release"), ("present", "release"), ("present", "present"))
"""The code that reads, and the code that stored the folders. The first is the baseline."""
MAX_SHARE = 1 / 3
COARSE_STEP_S = 300
GROUP_ROWS = 100_000


def interpolate_to_seconds(folder: Path) -> None:
    """Turn a run folder at `COARSE_STEP_S` into one at one-second steps, with the row groups that a run writes."""
    path = folder / "timeseries.parquet"
    coarse = pq.read_table(path, memory_map=False)
    coarse_s = COARSE_STEP_S * np.arange(len(coarse))
    steps = len(coarse) * COARSE_STEP_S
    start_ns = coarse["time"][0].value
    # Trying a dictionary on columns that do not repeat would take most of the time.
    repetitive = [name for name in coarse.column_names if len(coarse[name].unique()) < 10]
    with pq.ParquetWriter(path, coarse.schema, use_dictionary=repetitive) as writer:
        for first in range(0, steps, GROUP_ROWS):
            seconds = np.arange(first, min(first + GROUP_ROWS, steps))
            times = pa.array(start_ns + seconds * 10**9, coarse["time"].type)
            signals = [np.interp(seconds, coarse_s, column.to_numpy()) for column in coarse.columns[1:]]
            writer.write_table(pa.table([times, *signals], schema=coarse.schema))
    meta = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    meta |= {"step_s": 1.0, "steps": steps, "steps_planned": steps}
    meta["scenario"]["time"]["step"] = "1s"
    (folder / "run.json").write_text(json.dumps(meta), encoding="utf-8")


def store_run(checkout: Path, out: Path, weeks: int, battery_kwh: float, simulate: bool) -> None:
    """Store a run at one-second steps in `out`, unless that exists."""
    if out.exists():
        return
    settings = {
        "controller.type": "rule",
        "time.duration": f"{7 * weeks}d",
        "time.step": "1s" if simulate else f"{COARSE_STEP_S}s",
        "devices.battery.capacity_kwh": battery_kwh,
    }
    options = [f"--set={key}={value}" for key, value in settings.items()]
    run_gridbed(checkout, out.parent, "run", "townhouse", *options, "--out", out)
    if not simulate:
        interpolate_to_seconds(out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_release_option(parser)
    parser.add_argument("--weeks", type=int, default=10)
    parser.add_argument("--simulate", action="store_true", help="simulate every one-second step")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the runs here, and use them again")
    parser.add_argument("commands", nargs="*", metavar="COMMAND", help=f"any of {', '.join(COMMANDS)}")
    options = parser.parse_args()
    if unknown := set(options.commands) - COMMANDS.keys():
        parser.error(f"unknown command: {', '.join(unknown)}")
    code = checkouts(options.release)

    too_large = []
    with tempfile.TemporaryDirectory() as scratch:
        runs_folder = (options.keep or Path(scratch)).resolve()
        runs_folder.mkdir(parents=True, exist_ok=True)
        origin = "simulated" if options.simulate else "interpolated"
        runs: dict[str, dict[str, Path]] = {version: {} for version in code}
        for version, checkout in code.items():
            for label, battery_kwh in BATTERIES_KWH.items():
                runs[version][label] = runs_folder / f"{version}-{options.weeks}w-{origin}-{label}"
                store_run(checkout, runs[version][label], options.weeks, battery_kwh, options.simulate)

        print(f"{options.weeks * 7 * 86_400:,} rows, {origin}")
        print(f"{'command':<9}{'read by':<9}{'stored by':<11}{'peak GB':>8}{'share':>7}{'CPU s':>8}")
        for name in options.commands or COMMANDS:
            baseline_gb = 0.0
            for reader, writer in CASES:
                if writer == "present" and COMMANDS[name].startswith("export"):
                    continue
                arguments = [word.format(**runs[writer]) for word in COMMANDS[name].split()]
                with tempfile.TemporaryDirectory(dir=scratch) as outputs:
                    usage = run_gridbed(code[reader], Path(outputs), *arguments)
                baseline_gb = baseline_gb or usage.peak_gb
                share = usage.peak_gb / baseline_gb
                row = f"{name:<9}{reader:<9}{writer:<11}{usage.peak_gb:>8.2f}{share:>7.2f}{usage.cpu_s:>8.1f}"
                print(row, flush=True)
                if reader == "present" and share > MAX_SHARE:
                    too_large.append(f"{name} of the {writer} code's folders")
    if too_large:
        sys.exit(f"more than a third of the release's memory: {', '.join(too_large)}")


if __name__ == "__main__":
    main()
