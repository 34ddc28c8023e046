"""Times gridbed beside its peers and its first release. It exits with 1 if a target is missed or a row fails.

python -m benchmarks.peers [ROW ...]
"""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.peers.worker import ONE_THREAD, Unmeasured

os.environ |= ONE_THREAD  # before numpy is imported

from benchmarks.peers import alone, table, versus
from benchmarks.peers.environments import DEFAULT_CACHE, Setup

ROWS = {
    "decision": versus.decision,
    "townhouse": alone.townhouse,
    "process": alone.process,
    "plant": versus.plant,
    "duration": alone.duration,
    "houses": alone.houses,
    "prices": alone.prices,
    "help": alone.start_up,
    "report": alone.report,
}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}; default: all")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each side takes; the median counts")
    parser.add_argument(
        "--cache", type=Path, default=DEFAULT_CACHE, help="folder for the peers' environments"
    )
    parser.add_argument(
        "--python", action="append", default=[], help="a Python 3.11 or 3.12 that is not on PATH"
    )
    given = parser.parse_args()
    if unknown := [row for row in given.rows if row not in ROWS]:
        parser.error(f"there is no row {unknown[0]}. There are: {', '.join(ROWS)}")
    if given.rounds < 1:
        parser.error("--rounds must be at least 1")
    setup, all_hold = Setup(given.rounds, given.cache, given.python), True
    print(table.HEAD, flush=True)
    for row in given.rows or ROWS:
        try:
            lines = list(ROWS[row](setup))
        except (Unmeasured, ModuleNotFoundError) as why:
            print(why, file=sys.stderr)
            lines = [table.Line(row, "Not measured", holds=False)]
        print(table.markdown(lines), flush=True)
        all_hold &= all(line.holds is None or line.holds for line in lines)
    return int(not all_hold)


if __name__ == "__main__":
    sys.exit(main())
