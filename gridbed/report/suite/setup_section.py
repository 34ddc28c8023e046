"""The test set-up of a suite's report: what a reader needs to repeat the test."""

import json
import platform
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

from gridbed.report.formatting import format_seconds
from gridbed.report.kit.markup import Html, code, join, note, table, tag
from gridbed.studies.suite.verdicts import CaseVerdict, SuiteVerdict, escape_unprintable
from plant_models.schema.params import format_duration
from sim.scenario.scenario import Scenario

PartSettings = dict[str, dict[str, Any]]
"""The scenario keys of the grid connection and of each device, by its name."""

_MAX_PARTS = 30
_MAX_VALUE_LENGTH = 200
_TIME_FORMAT = "%Y-%m-%d %H:%M:%S UTC"


def setup_section(suite: SuiteVerdict, details: Mapping[str, str]) -> Html:
    """Return the conditions of the test, the site and the versions. `details` are further rows, by label."""
    last = suite.cases[-1]
    ended = last.started + timedelta(seconds=last.duration_s)
    steps = dict.fromkeys(format_duration(case.case.scenario.timeline.step_s) for case in suite.cases)
    rows = {
        "Controller": suite.controller,
        **details,
        "Clock": suite.mode,
        "Plant step": ", ".join(steps),
        "Tested": f"{suite.cases[0].started:{_TIME_FORMAT}} to {ended:{_TIME_FORMAT}}",
    }
    metadata = [case.run_metadata for case in suite.cases if case.run_metadata]
    timings = [meta.get("timing", {}) for meta in metadata]
    if lateness_s := [timing["lateness_max_s"] for timing in timings if "lateness_max_s" in timing]:
        rows["Largest step lateness"] = format_seconds(max(lateness_s))
    if metadata:
        versions = metadata[0]["versions"]
        rows["Versions"] = ", ".join(f"{name} {version}" for name, version in versions.items() if version)
    rows["Operating system"] = platform.platform(terse=True)
    return join(
        table([], [[tag("b", label), escape_unprintable(text)] for label, text in rows.items()]),
        _settings_table("Site, in every case", common_settings(suite.cases)),
        note(
            "The site is simulated. The bounds are those of this suite, and the report makes no claim of "
            "conformance to any standard or grid code."
        ),
    )


def common_settings(cases: Sequence[CaseVerdict]) -> PartSettings:
    """Return the settings that every case has."""
    first, *others = [_part_settings(verdict.case.scenario) for verdict in cases]
    return {
        part: {
            key: value
            for key, value in settings.items()
            if all(other.get(part, {}).get(key) == value for other in others)
        }
        for part, settings in first.items()
    }


def case_settings_table(scenario: Scenario, common: PartSettings) -> Html:
    """Return a table of the settings in which a case differs from some other, and of its faults."""
    specific = {
        part: {key: value for key, value in settings.items() if key not in common.get(part, {})}
        for part, settings in _part_settings(scenario).items()
    }
    for number, fault in enumerate(scenario.faults, 1):
        specific[f"fault {number}"] = fault.params.model_dump(mode="json", exclude_unset=True)
    return _settings_table("In this case", specific)


def _part_settings(scenario: Scenario) -> PartSettings:
    return {
        name: part.params.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        for name, part in scenario.plant.parts.items()
    }


def _settings_table(title: str, parts: PartSettings) -> Html:
    rows = [
        [name, code(", ".join(f"{key} = {_format_value(value)}" for key, value in settings.items()))]
        for name, settings in parts.items()
        if settings
    ]
    omitted = note(f"And {len(rows) - _MAX_PARTS:,} more.") if len(rows) > _MAX_PARTS else None
    return join(table([title, "Settings"], rows[:_MAX_PARTS]), omitted)


def _format_value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, dict):
        text = "{ " + ", ".join(f"{key} = {_format_value(inner)}" for key, inner in value.items()) + " }"
    else:
        text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _MAX_VALUE_LENGTH else f"{text[:_MAX_VALUE_LENGTH]}…"
