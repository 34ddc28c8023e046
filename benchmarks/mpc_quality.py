"""The quality of the MPC's decisions: on public benchmarks, and against rules and independent optima.

    python -m benchmarks.mpc_quality [BENCHMARK ...]

It runs the named modules of `benchmarks/quality/`, by default all, and prints the figures of docs/mpc.md.
It fails if a benchmark misses its target or cannot be run.
"""

import argparse
import importlib
import pkgutil
import sys

from benchmarks import quality
from benchmarks.quality import Row, Unavailable

BENCHMARKS = [module.name for module in pkgutil.iter_modules(quality.__path__)]


def format_table(rows: list[Row]) -> str:
    """Return the rows as a Markdown table."""
    lines = ["| Benchmark | Result | Target | Met |", "|---|---|---|---|"]
    for row in rows:
        lines.append(
            f"| {row.benchmark} | {row.result} | {row.target} | {'Yes' if row.meets_target else 'No'} |"
        )
    return "\n".join(lines)


def main() -> None:
    """Run the chosen benchmarks, print their table, and exit with an error unless all meet their targets."""
    parser = argparse.ArgumentParser(description="Measure the quality of the MPC's decisions.")
    parser.add_argument("names", nargs="*", metavar="BENCHMARK", help=f"any of: {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or BENCHMARKS
    for name in names:
        if name not in BENCHMARKS:
            parser.error(f"there is no benchmark {name!r}; choose from {', '.join(BENCHMARKS)}")

    rows = []
    failures = []
    for name in names:
        try:
            row = importlib.import_module(f"{quality.__name__}.{name}").measure()
        except Unavailable as reason:
            failures.append(f"{name} was not run: {reason}")
            continue
        rows.append(row)
        if not row.meets_target:
            failures.append(f"{name} misses its target")
    print(f"\n{format_table(rows)}")
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
