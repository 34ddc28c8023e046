"""Runs a suite's cases one after another, and evaluates their checks."""

import logging
import re
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from gridbed.progress import EventLogger, ProgressBar
from gridbed.studies.output_folder import OutputFolder
from gridbed.studies.suite.benches import Bench, CaseSchedule
from gridbed.studies.suite.checks.base import Finding
from gridbed.studies.suite.loader import Case, Suite
from gridbed.studies.suite.start_times import end_unix_s, move_to_present
from gridbed.studies.suite.verdicts import CaseVerdict, SuiteVerdict, escape_unprintable
from hil.options import SuitePosition
from plant_models.calendar import format_local_time
from plant_models.electrical.battery import Battery
from plant_models.schema.signals import AUTO
from plant_models.series import SECOND_NS
from sim.engine.link import CommandLatch
from sim.engine.recorder import Event
from sim.engine.stop_token import RunAborted, StopToken
from sim.errors import InputError
from sim.results.reader import open_run
from sim.results.run import Run
from sim.runner import RunOptions
from sim.scenario.scenario import Scenario

logger = logging.getLogger(__name__)

RunObserver = Callable[[CaseVerdict, Run], None]
"""Receives a case's verdict with its run, which may be partial, before the run is discarded."""

_MAX_EVENTS = 50
_WINDOWS_DEVICE_NAME = re.compile(r"aux|con|nul|prn|(com|lpt)\d", re.IGNORECASE)
_MAX_FOLDER_NAME_LENGTH = 50


def suite_folder(suite: Suite, out: Path) -> OutputFolder:
    """Return a suite's output folder, with one run folder for each case.

    They are named after the cases, with names that every file system accepts and tells apart.
    """
    encoding = sys.getfilesystemencoding()
    names: dict[str, str] = {}
    for case in suite.cases:
        storable = case.name.encode(encoding, "replace").decode(encoding)
        stem = re.sub(r"[^\w-]+", "-", storable).strip("-")[:_MAX_FOLDER_NAME_LENGTH] or "case"
        if sys.platform == "win32" and _WINDOWS_DEVICE_NAME.fullmatch(stem):
            stem += "-case"
        name = stem
        number = 1
        while name.casefold() in names:
            number += 1
            name = f"{stem}-{number}"
        names[name.casefold()] = name
    return OutputFolder(out, outputs=(), run_folders=list(names.values()))


def check_output_folder(suite: Suite, out: Path, force: bool) -> None:
    """Raise `InputError` now for a run folder that would otherwise stop its case hours later."""
    folder = suite_folder(suite, out)
    references = {
        check.reference_folder.resolve()
        for case in suite.cases
        for check in case.checks
        if check.reference_folder
    }
    for run_folder in folder.run_folders:
        if run_folder.resolve() in references:
            raise InputError(
                f"{run_folder} is a check's reference, which this run would replace; give another --out"
            )
    folder.check_run_folders(force)


def run_suite(
    suite: Suite,
    bench: Bench,
    out: Path | None = None,
    force: bool = False,
    on_run: RunObserver | None = None,
    starts_now: bool = False,
) -> SuiteVerdict:
    """Run every case, and return the verdict. The runs are kept in `out`, if there is one.

    An aborted case is an error, and the others go on. After Ctrl-C, the remaining cases are errors too.
    With `starts_now`, each case is moved to the time at which its turn comes.
    """
    stop = StopToken()
    verdicts = []
    previous_end_s = 0
    cases_left = sum(not case.missing_capabilities for case in suite.cases)
    with ExitStack() as stack:
        stack.enter_context(stop.on_signals())
        # The partial results of an aborted run can only be read from its folder, so every run needs one.
        root = out or Path(stack.enter_context(TemporaryDirectory(prefix="gridbed-")))
        for case, folder in zip(suite.cases, suite_folder(suite, root).run_folders, strict=True):
            if case.missing_capabilities:
                detail = f"not applicable: it needs {', '.join(case.missing_capabilities)}"
                findings = [Finding("skip", detail)] * len(case.checks)
                verdicts.append(CaseVerdict(case, findings, datetime.now(UTC)))
                continue
            if stop.reason:
                findings = [Finding("error", f"not run: {stop.reason}")] * len(case.checks)
                verdicts.append(CaseVerdict(case, findings, datetime.now(UTC), is_aborted=True))
                continue
            options = RunOptions(folder, force, stop=stop, details={"suite": suite.name, "case": case.name})
            cases_left -= 1
            position = SuitePosition(case.number, cases_left)
            earliest_start_s = previous_end_s if starts_now else None
            verdict = _run_case(case, bench, options, on_run, position, earliest_start_s)
            if not verdict.is_aborted:
                previous_end_s = end_unix_s(verdict.case.scenario)
            verdicts.append(replace(verdict, folder=folder if out else None))
            name = escape_unprintable(case.name)
            logger.info("case %d of %d, %s: %s", len(verdicts), len(suite.cases), name, verdict.status)
    controllers = dict.fromkeys(bench.controller_name(case.scenario) for case in suite.cases)
    return SuiteVerdict(suite.name, ", ".join(controllers), bench.mode, verdicts, stop.reason)


def evaluate_case(case: Case, run: Run) -> list[Finding]:
    """Return the finding of each of a case's checks on a complete run.

    With `require_control`, a case that the devices' fallbacks passed by themselves is an error, and one that
    a battery's auto mode passed says so.
    """
    findings = [check.evaluate(run) for check in case.checks]
    would_pass = all(finding.status == "pass" for finding in findings)
    if not (case.require_control and would_pass):
        return findings
    changed = _changed_commands(run)
    if not changed:
        detail = "the controller took no part: every device stayed on its fallback commands"
        return [replace(finding, status="error", detail=detail) for finding in findings]
    if "battery" in case.needs and _batteries_ran_by_themselves(run, changed):
        caveat = "the battery regulated itself: the controller only selected its auto mode"
        return [replace(finding, detail=f"{finding.detail}; {caveat}") for finding in findings]
    return findings


def _changed_commands(run: Run) -> set[str]:
    """Return the names of the commands that ever differed from their fallback."""
    fallbacks = CommandLatch(run.scenario.plant).commands()
    # The recorded commands have been rounded to float32.
    return {
        name for name, value in fallbacks.items() if not np.allclose(run.timeseries[name], value, rtol=1e-6)
    }


def _batteries_ran_by_themselves(run: Run, changed_commands: set[str]) -> bool:
    """Return whether every battery entered auto mode, stayed in it, and got no other command."""
    batteries = [name for name, device in run.scenario.plant.devices.items() if isinstance(device, Battery)]
    for name in batteries:
        commands = {command for command in changed_commands if command.startswith(f"{name}.")}
        is_auto = run.timeseries[f"{name}.mode"].to_numpy() == AUTO
        if commands - {f"{name}.mode"} or not is_auto[is_auto.argmax() :].all():
            return False
    return bool(batteries)


def _run_case(
    case: Case,
    bench: Bench,
    options: RunOptions,
    on_run: RunObserver | None,
    position: SuitePosition,
    earliest_start_s: int | None,
) -> CaseVerdict:
    """Run and evaluate one case. With `earliest_start_s`, it starts at the present or else at that Unix time."""
    started = datetime.now(UTC)
    start_time = time.monotonic()
    timeline = case.scenario.timeline
    options = replace(options, details=options.details | {"case_started": started.isoformat()})

    run = None
    error = None
    findings = []
    try:
        schedule = CaseSchedule(position)
        if earliest_start_s is not None:
            case = move_to_present(case, earliest_start_s)
            schedule = CaseSchedule(position, partial(_scenario_at, case))
        run = _run_with_progress(case, bench, options, schedule)
        # A served case starts only when the wait for its controller ends.
        if run.scenario.timeline.start_ns != case.scenario.timeline.start_ns:
            case = case.starting_at(run.scenario.timeline.start_ns // SECOND_NS)
        findings = evaluate_case(case, run)
    except InputError as input_error:
        error = Finding("error", f"not run: {input_error}")
    except (RunAborted, KeyboardInterrupt) as abort:
        if isinstance(abort, KeyboardInterrupt):
            options.stop.request("interrupted")
        error = Finding("error", str(abort) or "interrupted")
        run = _open_recorded_run(options.out, started)
        if run and run.status != "complete":
            end_ns = run.scenario.timeline.step_start_ns(len(run.timeseries))
            detail = f"aborted at {format_local_time(end_ns, timeline.timezone)}: {error.detail}"
            error = Finding("error", detail, {"aborted": end_ns})

    verdict = CaseVerdict(
        case,
        findings=[error] * len(case.checks) if error else findings,
        started=started,
        duration_s=time.monotonic() - start_time,
        events=_format_events(run) if run else (),
        is_aborted=error is not None,
        run_metadata=run.meta if run else None,
    )
    # A complete run that was rejected, as when no controller took part, shows nothing about the checks.
    if on_run and run and (not error or run.status != "complete"):
        on_run(verdict, run)
    # The plot data is as long as the run, and a long suite must not accumulate it.
    return replace(verdict, findings=[replace(finding, plots=()) for finding in verdict.findings])


def _scenario_at(case: Case, start_unix_s: int) -> Scenario:
    return case.starting_at(start_unix_s).scenario


def _run_with_progress(case: Case, bench: Bench, options: RunOptions, schedule: CaseSchedule) -> Run:
    log_event = EventLogger(case.scenario.timeline.timezone)

    def on_event(event: Event) -> None:
        # The case injects its faults itself, so they are expected.
        if event.kind != "fault":
            log_event(event)

    with ProgressBar(case.scenario.timeline.steps) as progress:
        return bench.run(case.scenario, replace(options, progress=progress, on_event=on_event), schedule)


def _open_recorded_run(folder: Path | None, started: datetime) -> Run | None:
    """Return the run that the case which started at this time left in its folder, if any.

    A case that ends before it claims its folder may leave an earlier suite's run there.
    """
    if folder is None:
        return None
    try:
        run = open_run(folder)
    except InputError:
        return None
    return run if run.meta.get("case_started") == started.isoformat() else None


def _format_events(run: Run) -> Sequence[str]:
    timezone = run.scenario.timeline.timezone
    lines = [
        f"{format_local_time(timestamp.value, timezone)} {kind}: {message}"
        for timestamp, kind, message in run.events[:_MAX_EVENTS].to_numpy()
    ]
    if len(run.events) > _MAX_EVENTS:
        lines.append(f"and {len(run.events) - _MAX_EVENTS:,} more")
    return lines
