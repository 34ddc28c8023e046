"""A suite's verdict as a printable page: the set-up, and every check plotted against its bounds."""

from collections.abc import Mapping
from pathlib import Path

import gridbed
from gridbed.report.kit.markup import (
    Html,
    Tone,
    badge,
    banner,
    bullets,
    code,
    join,
    note,
    section,
    table,
    tag,
)
from gridbed.report.kit.page import render_page, write_page
from gridbed.report.suite.plots import CheckPlots
from gridbed.report.suite.setup_section import (
    PartSettings,
    case_settings_table,
    common_settings,
    setup_section,
)
from gridbed.studies.suite.checks.base import Status
from gridbed.studies.suite.checks.response import ResponseCheck
from gridbed.studies.suite.verdicts import CaseVerdict, SuiteVerdict, escape_unprintable, status_word
from plant_models.schema.params import format_duration

MAX_PLOTTED_FAILURES = 60
MAX_PLOTTED_PASSES = 300
_MAX_TRIGGERS_LISTED = 20
_TONES: dict[Status, Tone] = {"pass": "good", "fail": "bad", "error": "warn", "skip": "plain"}
_NOT_PASSED = ("fail", "error")


def write_suite_page(suite: SuiteVerdict, plots: CheckPlots, path: Path, setup: Mapping[str, str]) -> None:
    """Write the report of a suite. `setup` has further rows for its set-up, by label."""
    started = suite.cases[0].started.strftime("%Y-%m-%d %H:%M UTC")
    document = render_page(
        suite.name,
        f"{suite.mode} · controller {suite.controller} · {started} · gridbed {gridbed.__version__}",
        banner(suite.summary, "good" if suite.passed else "bad"),
        section("Set-up", setup_section(suite, setup)),
        section("Checks", _overview_table(suite)),
        section("Failures", *_failures(suite, plots)),
        section("Cases", *_cases(suite, plots)),
    )
    write_page(path, document)


def _status_badge(status: Status) -> Html:
    return tag("span", badge(status_word(status), _TONES[status]), style="white-space: nowrap")


def _anchor(case_verdict: CaseVerdict, case_index: int, check_index: int) -> str:
    """Return the id of a check's plot. The checks of an aborted case share one."""
    if case_verdict.findings[check_index].status not in _NOT_PASSED:
        return f"check-{case_index}-{check_index}"
    if case_verdict.is_aborted:
        check_index = 0
    return f"failure-{case_index}-{check_index}"


def _overview_table(suite: SuiteVerdict) -> Html:
    rows = []
    for case_index, case_verdict in enumerate(suite.cases):
        case_name = escape_unprintable(case_verdict.case.name)
        if case_verdict.case.missing_capabilities:
            rows.append([_status_badge("skip"), case_name, "", case_verdict.findings[0].detail])
            continue
        for check_index, (check, finding) in enumerate(case_verdict.results):
            anchor = _anchor(case_verdict, case_index, check_index)
            detail = tag("a", escape_unprintable(finding.detail), href=f"#{anchor}")
            rows.append([_status_badge(finding.status), case_name, escape_unprintable(check.name), detail])
    return table(["Verdict", "Case", "Check", "Found"], rows)


def _failures(suite: SuiteVerdict, plots: CheckPlots) -> list[Html]:
    failures: dict[str, Html] = {}
    for case_index, case_verdict in enumerate(suite.cases):
        for check_index, finding in enumerate(case_verdict.findings):
            anchor = _anchor(case_verdict, case_index, check_index)
            if finding.status not in _NOT_PASSED or anchor in failures:
                continue
            if len(failures) < MAX_PLOTTED_FAILURES:
                figure = plots.figure(case_verdict, check_index)
            else:
                figure = note(
                    f"Only the first {MAX_PLOTTED_FAILURES} failures are plotted; run this one with --case."
                )
            failures[anchor] = join(_describe_failure(case_verdict, check_index, anchor), figure)
    return list(failures.values())


def _describe_failure(case_verdict: CaseVerdict, check_index: int, anchor: str) -> Html:
    check, finding = case_verdict.results[check_index]
    title = case_verdict.case.name
    expected = None
    is_shared = case_verdict.is_aborted and len(case_verdict.findings) > 1
    if not is_shared:
        title += f": {check.name}"
        expected = tag("p", tag("b", "Expected: "), escape_unprintable(check.requirement))
    return join(
        tag("h3", _status_badge(finding.status), " ", escape_unprintable(title), id=anchor),
        expected,
        tag("p", tag("b", "Found: "), escape_unprintable(finding.detail)),
    )


def _cases(suite: SuiteVerdict, plots: CheckPlots) -> list[Html]:
    """Return each case's description, and the plots of the checks that are not under "Failures"."""
    common = common_settings(suite.cases)
    parts = []
    plotted = 0
    for case_index, case_verdict in enumerate(suite.cases):
        parts.append(_describe_case(case_verdict, common, plots))
        passes = []
        for check_index, (check, finding) in enumerate(case_verdict.results):
            if finding.status != "pass":
                continue
            anchor = _anchor(case_verdict, case_index, check_index)
            title = escape_unprintable(check.name)
            passes.append(tag("h4", _status_badge(finding.status), " ", title, id=anchor))
            passes.append(tag("p", "Found: ", escape_unprintable(finding.detail)))
            plotted += 1
            if plotted <= MAX_PLOTTED_PASSES:
                passes.append(plots.figure(case_verdict, check_index))
            else:
                passes.append(
                    note(f"Only the first {MAX_PLOTTED_PASSES} passes are plotted; run this one with --case.")
                )
        parts.append(tag("div", *passes, class_="screen-only"))
    return parts


def _describe_case(case_verdict: CaseVerdict, common: PartSettings, plots: CheckPlots) -> Html:
    """Return a case's conditions, plot and figures, which are printed on a sheet of their own."""
    case = case_verdict.case
    rows = [
        [
            _status_badge(finding.status),
            *map(escape_unprintable, (check.name, check.requirement, finding.detail)),
        ]
        for check, finding in case_verdict.results
    ]
    figure = None
    if case_verdict.counts["pass"]:
        figure = plots.case_figure(case_verdict)
    elif not (case.missing_capabilities or case_verdict.is_aborted):
        figure = note('Its plots are under "Failures".')
    return tag(
        "div",
        tag("h3", _status_badge(case_verdict.status), " ", escape_unprintable(case.name)),
        tag("p", case.about) if case.about else None,
        note(f"The controller needs: {', '.join(case.needs)}.") if case.needs else None,
        case_settings_table(case.scenario, common),
        figure,
        _step_response_table(case_verdict),
        table(["Verdict", "Check", "Expected", "Found"], rows),
        tag("div", bullets(map(escape_unprintable, case_verdict.events)), class_="note"),
        note("Run folder: ", code(str(case_verdict.folder))) if case_verdict.folder else None,
        class_="sheet",
    )


def _step_response_table(case_verdict: CaseVerdict) -> Html:
    """Return the measured figures of a case's `response` checks, each with its limit if it has one."""
    rows = []
    for check, finding in case_verdict.results:
        if not isinstance(check, ResponseCheck):
            continue
        params = check.params
        unit = case_verdict.case.scenario.plant.signals[params.signal].unit
        for response in finding.step_responses[:_MAX_TRIGGERS_LISTED]:
            overshoot = ""
            if response.overshoot is not None:
                overshoot = f"{response.overshoot:.2f} {unit}"
            if params.max_overshoot is not None:
                overshoot += f" (≤ {params.max_overshoot:g} {unit})"
            rows.append(
                [
                    escape_unprintable(check.name),
                    _format_seconds((response.trigger_ns - check.timeline.start_ns) / 1e9),
                    _format_time_with_limit(response.response_time_s, params.within),
                    _format_time_with_limit(response.settling_time_s, params.settling_time),
                    overshoot,
                ]
            )
    header = [
        "Step response",
        "After the start",
        "Response time",
        "Settling time",
        "Overshoot beyond the band",
    ]
    return table(header, rows, numeric=(1, 2, 3, 4))


def _format_time_with_limit(measured_s: float | None, limit_s: float | None) -> str:
    text = "not reached" if measured_s is None else _format_seconds(measured_s)
    return f"{text} (≤ {_format_seconds(limit_s)})" if limit_s else text


def _format_seconds(seconds: float) -> str:
    """Return an exact time, in seconds as long as those are easy to read."""
    return f"{seconds:g} s" if seconds < 600 else format_duration(seconds)
