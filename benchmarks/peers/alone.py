"""The rows that set gridbed against a baseline of its own, or against its first release."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import release
from benchmarks.peers.environments import Setup
from benchmarks.peers.table import Line, figure, times_as_much, times_faster
from benchmarks.peers.worker import CHECKOUT, Task, Unmeasured, in_turns

MAX_GROWTH = 12
HOUSES = 5


def townhouse(setup: Setup) -> Iterator[Line]:
    function = "townhouse:against_highspy 14"
    tasks = {
        "present": Task(sys.executable, function),
        "release": Task(sys.executable, function, release.checkout(setup.cache)),
    }
    present, released = (
        1000 * np.median(rounds, axis=0) for rounds in in_turns(tasks, setup.rounds).values()
    )
    unit = "ms a decision"
    yield times_as_much("Two townhouse weeks, against a bare `highspy` loop", *present, unit, 3)
    yield times_as_much(f"The same in {release.NAME}", *released, unit)
    yield times_as_much(f"Two townhouse weeks, against {release.NAME}", present[0], released[0], unit, 3)
    (shares,) = in_turns({"": Task(sys.executable, "shares:shares 14")}, 1)[""]
    listing = "; ".join(f"{part} {100 * share:.0f} %" for part, share in shares.items())
    yield Line("Where the time of those two weeks goes", listing)


def _process_cpu_s(*arguments: str, checkout: Path = CHECKOUT) -> float:
    """Return the CPU time of a Python process that imports from `checkout`, with byte code cached."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment["PYTHONPATH"] = str(checkout)
    with tempfile.TemporaryDirectory() as folder:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
        )
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def process(setup: Setup) -> Iterator[Line]:
    command = ("-m", "gridbed", "run", "townhouse", "--out", "run")
    checkouts = (CHECKOUT, release.checkout(setup.cache))
    # The first round fills the caches, and does not count.
    rounds = [
        [_process_cpu_s(*command, checkout=path) for path in checkouts] for _ in range(2 * setup.rounds)
    ]
    measure = f"`gridbed run townhouse` as a whole process, against {release.NAME}"
    yield times_faster(measure, *np.median(rounds[1:], axis=0), "s", 1.5)


def duration(setup: Setup) -> Iterator[Line]:
    """A process's peak only rises, so each run has its own."""
    tasks = {str(days): Task(sys.executable, f"townhouse:lasting {days}") for days in (7, 70)}
    short, long = (own[0] for own in in_turns(tasks, 1).values())
    measures = {"time": "s", "the process's peak memory": "MB", "the memory that the run adds": "MB"}
    for (measure, unit), base, ours in zip(measures.items(), short, long, strict=True):
        yield times_as_much(f"70 townhouse days against 7: {measure}", ours, base, unit, MAX_GROWTH)


def houses(setup: Setup) -> Iterator[Line]:
    from benchmarks.houses import measure

    for controller, (few, many) in measure(days=1, houses=HOUSES).items():
        heading = f"{10 * HOUSES} houses against {HOUSES}, under `{controller}`"
        outside = " outside HiGHS" if few.highs_s else ""
        yield times_as_much(f"{heading}: time{outside}", many.own_s, few.own_s, "s", MAX_GROWTH)
        if few.highs_s:
            yield times_as_much(f"{heading}: HiGHS itself", many.highs_s, few.highs_s, "s")
        yield times_as_much(
            f"{heading}: memory allocated", many.allocated_mb, few.allocated_mb, "MB", MAX_GROWTH
        )


def prices(setup: Setup) -> Iterator[Line]:
    from benchmarks import negative_prices

    if not negative_prices.DATA.is_dir():
        raise Unmeasured("The spot prices are not shipped. Name their folder in GRIDBED_TEST_DATA")
    for span, figures, max_ratio in (
        ("The Finnish spot prices of 2024", negative_prices.measure(), negative_prices.MAX_RATIO),
        ("The week around −500 EUR/MWh in November 2023", negative_prices.measure_worst_week(), None),
    ):
        measure = f"{span}, with {figures.negative_hours} negative hours, against the same floored at zero"
        yield times_as_much(measure, figures.real.cpu_s, figures.floored.cpu_s, "s", max_ratio)


def start_up(setup: Setup) -> Iterator[Line]:
    pairs = [
        (_process_cpu_s("-m", "gridbed", "--help"), _process_cpu_s("-c", "")) for _ in range(5 * setup.rounds)
    ]
    more_s = median(ours - empty for ours, empty in pairs)
    yield Line(
        "`gridbed --help`, against an empty Python",
        f"**{more_s:.2f} s** more",
        "at most 0.3 s",
        more_s <= 0.3,
    )


def report(setup: Setup) -> Iterator[Line]:
    from benchmarks.report import MAX_MB, MAX_OPEN_S, measure_year
    from tests.browser import find_chromium

    if not find_chromium():
        raise Unmeasured("Chromium is not on PATH. Install it")
    with tempfile.TemporaryDirectory() as folder:
        page, lost, lines = measure_year(Path(folder))
    heading = "A year's report at one-minute steps"
    yield Line(f"{heading}: size", f"**{figure(page.mb)} MB**", f"under {MAX_MB} MB", page.mb < MAX_MB)
    kept = f"{lines - lost} of {lines} lines keep their highest and lowest value"
    yield Line(f"{heading}: peaks", kept, "all", lines > 0 and not lost)
    opening = f"**{page.open_s:.1f} s** until every plot is drawn; {page.open_cpu_s:.1f} s of CPU"
    yield Line(
        f"{heading}: opening in Chromium", opening, f"at most {MAX_OPEN_S} s", page.open_s <= MAX_OPEN_S
    )
