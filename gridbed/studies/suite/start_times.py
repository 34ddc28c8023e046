"""Moves a suite's cases to the present time or to a date, as `--start` asks."""

import time
from dataclasses import replace

import numpy as np

from gridbed.studies.suite.loader import Case, Suite
from plant_models.series import SECOND_NS
from sim.errors import InputError
from sim.scenario.scenario import Scenario


def move_suite(suite: Suite, start: str) -> Suite:
    """Return the suite with its applicable cases back to back, from "now" or from a value of `time.start`.

    Raise `InputError` if a case cannot be moved, and add a warning if its inputs change.
    """
    next_start: str | int = round(time.time()) if start == "now" else start
    cases = []
    changed = []
    for case in suite.cases:
        if case.missing_capabilities:
            cases.append(case)
            continue
        try:
            moved = case.starting_at(next_start)
        except InputError as error:
            advice = 'Its inputs must cover that time, and its checks must count from its start, as in "90s"'
            raise InputError(
                *error.problems, f"--start {start}: {case.name} cannot run then. {advice}"
            ) from None
        cases.append(moved)
        next_start = end_unix_s(moved.scenario)
        if not _has_same_inputs(case.scenario, moved.scenario):
            changed.append(case.name)
    warnings = list(suite.warnings)
    if changed:
        warnings.append(
            f"--start {start}: the inputs of {', '.join(changed)} follow the clock or the calendar, so the verdict "
            "depends on the start. An `elapsed` table is timed from the case's start"
        )
    return replace(suite, cases=cases, warnings=warnings)


def move_to_present(case: Case, not_before_unix_s: int) -> Case:
    """Return a case that starts now. After an accelerated case it starts later, so the clock never runs backwards."""
    return case.starting_at(max(round(time.time()), not_before_unix_s))


def end_unix_s(scenario: Scenario) -> int:
    """Return the time at which a run ends, rounded up to a second."""
    return -(-scenario.timeline.end_ns // SECOND_NS)


def _has_same_inputs(original: Scenario, moved: Scenario) -> bool:
    return all(
        np.allclose(
            series.means(original.timeline.step_edges()),
            moved.inputs.plant[name].means(moved.timeline.step_edges()),
        )
        for name, series in original.inputs.plant.items()
        if not original.plant.inputs[name].internal
    )
