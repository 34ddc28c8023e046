"""The rows that set gridbed beside a peer, on the same house."""

import sys
from collections.abc import Iterator
from statistics import median

import numpy as np

from benchmarks import release
from benchmarks.peers.environments import PEERS, Setup
from benchmarks.peers.house import Round
from benchmarks.peers.table import Line, times_faster
from benchmarks.peers.worker import Task, in_turns

MIN_RATIOS = {"EMHASS": 250, "PyPSA": 200, "python-microgrid": 3}
_SAME_COST = {"EMHASS": 0.01, "PyPSA": 1e-5, "python-microgrid": 1e-5}
"""As a share of the cost. EMHASS stops at its default gap of 1 %."""


def _medians(tasks: dict[str, Task], rounds: int) -> dict[str, Round]:
    return {
        name: Round(median(cpu_s for cpu_s, _ in own), own[0][1])
        for name, own in in_turns(tasks, rounds).items()
    }


def decision(setup: Setup) -> Iterator[Line]:
    tasks = {
        "gridbed": Task(sys.executable, "gridbed:decisions"),
        "release": Task(sys.executable, "gridbed:decisions", release.checkout(setup.cache)),
    }
    for name in MIN_RATIOS:
        tasks[name] = Task(setup.python_of(name), f"{name.lower().replace('-', '_')}:decisions")
    results = _medians(tasks, setup.rounds)
    ours = results.pop("gridbed")
    released = results.pop("release")
    measure = f"One MPC decision, against {release.NAME}"
    yield times_faster(measure, 1000 * ours.cpu_s, 1000 * released.cpu_s, "ms", 1)
    for name, theirs in results.items():
        measure = f"One MPC decision, against {name} {PEERS[name].version}"
        yield times_faster(measure, 1000 * ours.cpu_s, 1000 * theirs.cpu_s, "ms", MIN_RATIOS[name])
    for name, theirs in results.items():
        yield _same_cost(name, ours, theirs)


def _same_cost(name: str, ours: Round, theirs: Round) -> Line:
    # python-microgrid's MPC counts the export price as a cost, so it curtails what it could sell.
    variant = ", export unpaid" if name == "python-microgrid" else ""
    told, agree = [], True
    for check, costs in theirs.checks.items():
        own, other = sum(ours.checks[check + variant][: len(costs)]), sum(costs)
        told.append(f"{check}, {len(costs)} intervals: {own:.5f} against {other:.5f}")
        agree &= abs(own - other) <= _SAME_COST[name] * abs(own)
    target = f"within {100 * _SAME_COST[name]:g} %"
    return Line(f"The cost reached, against {name}{variant}", "; ".join(told).capitalize(), target, agree)


def plant(setup: Setup) -> Iterator[Line]:
    tasks = {
        "alike": Task(sys.executable, "gridbed:plant"),
        "vessim": Task(setup.python_of("vessim"), "vessim:plant"),
        "physical": Task(sys.executable, "gridbed:physical_plant"),
    }
    # Rounds are short here, so more of them are affordable.
    alike, vessim, physical = _medians(tasks, 3 * setup.rounds).values()
    measure = f"The plant alone at one-minute steps, against vessim {PEERS['vessim'].version}"
    yield times_faster(measure, 1e6 * alike.cpu_s, 1e6 * vessim.cpu_s, "µs a step", 5)
    measure = "The same with a Thevenin battery and converter losses, which vessim's run lacks"
    yield times_faster(measure, 1e6 * physical.cpu_s, 1e6 * vessim.cpu_s, "µs a step")
    apart = np.abs(np.subtract(alike.checks["SOC"], vessim.checks["SOC"])).max()
    yield Line(
        "The SOC in each step, against vessim", f"At most {apart:.0e} apart", "1e-09", bool(apart < 1e-9)
    )
