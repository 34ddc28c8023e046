"""The verdicts of a suite and of its cases."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from gridbed.studies.suite.checks.base import Check, Finding, Status
from gridbed.studies.suite.loader import Case
from sim.formatting import format_count
from sim.results.run import RunMetadata

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_STATUS_LABELS: dict[Status, str] = {"fail": "failed", "error": "could not be evaluated", "pass": "passed"}


def status_word(status: Status) -> str:
    """Return a status as tables and badges show it."""
    return "n/a" if status == "skip" else status


def escape_unprintable(text: str) -> str:
    """Return text with escapes for the characters that a terminal would act on, or that XML forbids."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


@dataclass(frozen=True)
class CaseVerdict:
    """The outcome of one test case."""

    case: Case
    findings: Sequence[Finding]
    """One for each of the case's checks."""
    started: datetime
    duration_s: float = 0.0
    events: Sequence[str] = ()
    folder: Path | None = None
    """The run's folder, if it was kept."""
    is_aborted: bool = False
    """Whether the case ended before its checks were evaluated. All findings are then the same error."""
    run_metadata: RunMetadata | None = None
    """That of the case's run, if there was one."""

    @property
    def results(self) -> list[tuple[Check, Finding]]:
        """Return each check with its finding."""
        return list(zip(self.case.checks, self.findings, strict=True))

    @property
    def counts(self) -> Counter[Status]:
        """Return the number of checks with each status."""
        return Counter(finding.status for finding in self.findings)

    @property
    def status(self) -> Status:
        """Return the first of "fail", "error" and "pass" that a check has, or "skip" if the case is not applicable."""
        counts = self.counts
        for status in ("fail", "error", "pass"):
            if counts[status]:
                return status
        return "skip"


@dataclass(frozen=True)
class SuiteVerdict:
    """The outcome of a whole suite."""

    name: str
    controller: str
    mode: str
    cases: Sequence[CaseVerdict]
    interrupted: str | None = None
    """The reason, if the suite was interrupted."""

    @property
    def counts(self) -> Counter[Status]:
        """Return the number of checks with each status, over all cases."""
        return sum((case.counts for case in self.cases), Counter())

    @property
    def passed(self) -> bool:
        """Return whether every applicable check passed, and there was at least one."""
        counts = self.counts
        return bool(counts["pass"]) and not counts["fail"] and not counts["error"]

    @property
    def summary(self) -> str:
        """Return the verdict and the counts in one sentence."""
        counts = self.counts
        skipped_cases = sum(case.status == "skip" for case in self.cases)
        cases = format_count(len(self.cases) - skipped_cases, "case")
        total = f"{format_count(counts.total() - counts['skip'], 'check')} in {cases}"
        parts = [f"{counts[status]:,} {label}" for status, label in _STATUS_LABELS.items() if counts[status]]
        summary = f"Fail: of {total}, {', '.join(parts)}."
        if self.passed:
            summary = f"Pass: {counts['pass']:,} of {total}."
        if skipped_cases:
            summary += f" Not applicable: {format_count(skipped_cases, 'more case')}."
        return summary
