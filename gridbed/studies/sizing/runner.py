"""Runs a sizing study: searches each problem, verifies the designs, and keeps the output folder up to date."""

import logging
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gridbed.progress import ProgressBar
from gridbed.studies.executor import Executor
from gridbed.studies.output_folder import RESULTS, SWEEP_META, OutputFolder
from gridbed.studies.sizing.design_file import write_design, write_suite
from gridbed.studies.sizing.formatting import format_design, format_varied
from gridbed.studies.sizing.loader import SizingStudy
from gridbed.studies.sizing.methods import get_method
from gridbed.studies.sizing.metrics import compute_metrics, duration_years
from gridbed.studies.sizing.reliability.indices import reliability_indices
from gridbed.studies.sizing.result import SizingResult, VerificationRun
from gridbed.studies.sizing.results_table import write_results
from gridbed.studies.sizing.retry import (
    MAX_RETRIES,
    Attempt,
    describe_miss,
    describe_tightening,
    restore_problem,
    tighten,
)
from gridbed.studies.sizing.search_state import Candidate, SearchState
from sim.config.paths import tracking_inputs
from sim.engine.stop_token import RunAborted, StopToken
from sim.results.folder import REPORT
from sim.results.manifest import check_replaceable, start_manifest
from sim.results.run import Run
from sim.runner import RunOptions, run_offline
from sim.scenario.loader import load_scenario

logger = logging.getLogger(__name__)

# The contents of the output folder, beside `RESULTS` and the page.
LEAD_DESIGN = "design.toml"
LEAD_RUN = "proof"
SUITE = "suite.toml"
OTHER_DESIGNS = "designs"


class PageWriters(NamedTuple):
    """The functions that write the report pages, each to the path that it is given."""

    run_page: Callable[[Run, Path], None]
    study_page: Callable[[SizingStudy, Sequence[SizingResult], Path], None]


class StudyOutcome(NamedTuple):
    """How a study ended."""

    results: list[SizingResult]
    """Those that have a design, in the study's order."""
    aborted: RunAborted | None
    """What ended the study early, if anything did."""


def run_study(
    study: SizingStudy, executor: Executor, out: Path, force: bool, pages: PageWriters | None
) -> StudyOutcome:
    """Run a study into the folder `out`. The executor is started only if a method asks for it.

    However the study ends, the best designs so far are written, and so is the page unless `pages` is None.
    """
    folder = OutputFolder(
        out, (RESULTS, LEAD_DESIGN, SUITE, LEAD_RUN, OTHER_DESIGNS), run_folders=(LEAD_RUN,)
    )
    numbered_designs = [
        path for path in (out / OTHER_DESIGNS).glob("*.toml") if re.fullmatch(r"\d+", path.stem)
    ]
    if pages:
        check_replaceable([out / REPORT, out / LEAD_RUN / REPORT])
    stop = StopToken()
    with (
        ExitStack() as executor_stack,
        folder.claim(force, stale_files=[out / SWEEP_META, *numbered_designs]),
        stop.on_signals(),
    ):
        open_executor = cache(lambda: executor_stack.enter_context(executor))
        return _StudyRunner(study, open_executor, out, pages, stop).run()


class _StudyRunner:
    def __init__(
        self,
        study: SizingStudy,
        open_executor: Callable[[], Executor],
        out: Path,
        pages: PageWriters | None,
        stop: StopToken,
    ) -> None:
        self._study = study
        self._out = out
        self._pages = pages
        self._stop = stop
        self._results = [SizingResult(SearchState(problem, open_executor)) for problem in study.problems]
        self._lead = study.lead_result(self._results)
        self._other_design_count = 0

    def run(self) -> StudyOutcome:
        lead_first = [self._lead, *(result for result in self._results if result is not self._lead)]
        to_verify = lead_first if self._study.params.prove == "all" else [self._lead]
        aborted = None
        try:
            for number, result in enumerate(lead_first, 1):
                self._search(result, number)
                self._scenario_file(result, result.chosen)
                write_results(self._results_with_design(), self._out / RESULTS)
            for result in to_verify:
                self._verify(result, result.chosen)
                if result.missed_in_verification:
                    self._search_until_verified(result)
                for candidate in _alternatives_to_verify(result):
                    self._verify(result, candidate)
        except RunAborted as error:
            aborted = RunAborted(self._stop.reason or str(error))
        finally:
            self._write_final_outputs()
        return StudyOutcome(self._results_with_design(), aborted)

    def _results_with_design(self) -> list[SizingResult]:
        return [result for result in self._results if result.search.best]

    def _search(self, result: SizingResult, number: int) -> None:
        problem = result.problem
        position = f" {number} of {len(self._results)}" if len(self._results) > 1 else ""
        logger.info("Sizing%s by %s%s", position, problem.method, format_varied(problem, ", with "))
        with self._stop.interruptible():
            get_method(problem.method).search(problem, result.search)
        if not result.search.best:
            raise RunAborted(" ".join(["the search found no design.", *result.search.notes]))
        result.is_finished = True

    def _search_until_verified(self, result: SizingResult) -> None:
        """Repeat a search with tighter targets until its design meets the original ones in a verification run.

        If none does, the result is the design that came closest.
        """
        problem = result.problem
        searched = problem
        attempts = [Attempt(result.search, result.verifications[result.chosen].metrics)]
        notes = []
        while attempts[-1].violations and len(attempts) <= MAX_RETRIES:
            tightened = tighten(searched, attempts)
            if tightened is None:
                break
            searched = tightened
            notes.append(
                f"A design ({format_design(attempts[-1].chosen.design)}) delivered {describe_miss(attempts[-1])}, "
                f"so the search was repeated with {describe_tightening(problem, searched)}."
            )
            logger.info("%s", notes[-1])
            search = SearchState(searched, result.search.open_executor)
            with self._stop.interruptible():
                get_method(problem.method).search(searched, search)
            if not search.best:
                break
            misses_tightened_targets = bool(search.best.violations)
            restore_problem(search, problem)
            if search.best.violations:
                break
            attempts.append(self._verify_search(result, search))
            if misses_tightened_targets:
                break

        closest = min(attempts, key=lambda attempt: sum(attempt.violations.values()))
        if closest.search is not result.search:
            self._verify_search(result, closest.search)
        if closest is not attempts[0] and closest.search.gap is not None:
            notes.append("The optimality gap is that of the tightened search.")
        result.search.notes += notes
        if closest.violations:
            self._write_design(result, result.chosen)

    def _verify_search(self, result: SizingResult, search: SearchState) -> Attempt:
        """Put a search in the place of the result's, with its design in the same file, and verify that design."""
        name = result.scenario_files.pop(result.chosen)
        result.verifications.clear()
        result.search = search
        result.scenario_files[result.chosen] = name
        self._write_design(result, result.chosen)
        self._verify(result, result.chosen)
        return Attempt(search, result.verifications[result.chosen].metrics)

    def _is_lead_design(self, result: SizingResult, candidate: Candidate) -> bool:
        return result is self._lead and candidate is result.chosen

    def _scenario_file(self, result: SizingResult, candidate: Candidate) -> Path:
        """Return the path of a candidate's scenario file, which is written on the first call."""
        if candidate not in result.scenario_files:
            is_lead = self._is_lead_design(result, candidate)
            result.scenario_files[candidate] = LEAD_DESIGN if is_lead else self._next_design_name()
            self._write_design(result, candidate)
        return self._out / result.scenario_files[candidate]

    def _write_design(self, result: SizingResult, candidate: Candidate) -> None:
        varied = format_varied(result.problem, ", with ")
        heading = f"From {self._study.name}{varied}: {format_design(candidate.design)}."
        if not result.is_finished:
            heading += " The search was cut short."
        if missed := result.delivered_violations(candidate):
            heading += f" It misses targets.{' and targets.'.join(missed)} in its verification run."
        write_design(candidate.design, self._out / result.scenario_files[candidate], heading)

    def _next_design_name(self) -> str:
        """Return the name for another design, skipping the numbers of any files that are the user's."""
        if not self._other_design_count:
            start_manifest(self._out / OTHER_DESIGNS)
        while True:
            self._other_design_count += 1
            name = f"{OTHER_DESIGNS}/{self._other_design_count}.toml"
            if not (self._out / name).exists():
                return name

    def _verify(self, result: SizingResult, candidate: Candidate) -> None:
        """Make a candidate's verification run from its scenario file, as the user would. Only the lead's is saved."""
        is_lead = self._is_lead_design(result, candidate)
        path = self._scenario_file(result, candidate)
        # The file is this study's own output, which another search may replace.
        with tracking_inputs():
            scenario = load_scenario(path)
            controller = scenario.settings.controller.type
            if not is_lead and not any(signal.writable for signal in scenario.plant.signals.values()):
                # With nothing to control, this gives the same run sooner.
                scenario = load_scenario(path, [("controller.type", "none")])
        logger.info("Running %s under %s", result.scenario_files[candidate], controller)
        run_folder = self._out / LEAD_RUN if is_lead else None
        with ProgressBar(scenario.timeline.steps) as bar:
            run = run_offline(
                scenario, None, RunOptions(out=run_folder, force=True, progress=bar, stop=self._stop)
            )

        years = duration_years(scenario)
        metrics = compute_metrics(candidate.design, run.kpis, years, result.problem.economics)
        metrics |= {name: kpi / years for name in candidate.extra if (kpi := run.kpis.get(name)) is not None}
        verification = VerificationRun(controller, metrics, run.meta["events"])
        result.verifications[candidate] = verification
        if is_lead:
            write_suite(run, LEAD_DESIGN, self._out / SUITE)
        with self._stop.interruptible():
            reliability = candidate.design.option.reliability
            if reliability and candidate in (result.chosen, *result.best_of_other_options()):
                verification.reliability = reliability_indices(run, reliability)
            if run_folder and self._pages:
                self._pages.run_page(run, run_folder / REPORT)

    def _write_final_outputs(self) -> None:
        results = self._results_with_design()
        if not results:
            return
        for result in results:
            self._scenario_file(result, result.chosen)
        write_results(results, self._out / RESULTS)
        if self._pages:
            self._pages.study_page(self._study, results, self._out / REPORT)


def _alternatives_to_verify(result: SizingResult) -> list[Candidate]:
    """Return the chosen design's baseline, and each other option's best if that needs reliability indices."""
    candidates = []
    if result.baseline:
        candidates.append(result.baseline)
    candidates += [best for best in result.best_of_other_options() if best.design.option.reliability]
    return [candidate for candidate in dict.fromkeys(candidates) if candidate is not result.chosen]
