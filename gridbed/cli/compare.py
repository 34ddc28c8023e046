"""`gridbed compare`: two runs side by side."""

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import gridbed
from gridbed.cli.options import AllowFmu, AsJson
from gridbed.stderr_log import print_stderr
from sim.errors import InputError

if TYPE_CHECKING:
    from gridbed.analysis.attribution import Explanation
    from sim.results.comparison import Comparison


def compare(
    a: Annotated[Path, Argument(metavar="A", help="A run folder.")],
    b: Annotated[Path, Argument(metavar="B", help="The run folder to compare it with.")],
    extra_tolerances: Annotated[list[str] | None, Argument(metavar="SIGNAL=X", hidden=True)] = None,
    as_json: AsJson = False,
    html: Annotated[Path | None, Option(metavar="FILE", help="Write a page that overlays the two.")] = None,
    explain: Annotated[
        bool | None,
        Option(help="Split the difference into causes. Default: with --html, for one scenario's runs."),
    ] = None,
    tolerance: Annotated[
        list[str] | None,
        Option(
            metavar="SIGNAL=X",
            help="Exit 1 if a signal, a pattern of them or a KPI differs by more. Repeatable.",
        ),
    ] = None,
    allow_fmu: AllowFmu = False,
) -> None:
    """Align two runs in simulated time, and show how they differ."""
    from gridbed.report.comparison_text import format_causes, format_comparison
    from sim.results.reader import open_run

    if extra_tolerances and not tolerance:
        raise InputError(f"compare takes two runs; {extra_tolerances[0]} is one too many")
    tolerances = dict(map(_parse_tolerance, [*(tolerance or ()), *(extra_tolerances or ())]))
    comparison = gridbed.compare(open_run(a, lazy=True), open_run(b, lazy=True), tolerances)
    explanations = []
    if html:
        explanations = write_comparison_page(comparison, html, explain, allow_fmu)
    elif explain:
        explanations = _explain_both(comparison, ranges=True, allow_fmu=allow_fmu)

    if as_json:
        print(json.dumps(comparison.to_dict(), indent=2))
        if explanations:
            print_stderr(format_causes(*explanations))
    else:
        print(format_comparison(comparison), end="\n\n")
        if explanations:
            print(format_causes(*explanations))
        elif explain is None and not html and comparison.first_apart and not comparison.scenario_differences:
            print("Add --explain to see why the runs differ.")
    if html:
        print_stderr(f"Page: {html}")
    if comparison.passed is False:
        raise Exit(1)


def write_comparison_page(
    comparison: "Comparison", path: Path, explain: bool | None = None, allow_fmu: bool = False
) -> "list[Explanation]":
    """Write the page, with progress bars for any reruns, and return the explanations that it shows."""
    from gridbed.report.comparison_page import is_explained_by_default, write_comparison
    from gridbed.report.explanation_page import explanation_section
    from gridbed.report.kit.page import check_page_path

    check_page_path(path)
    # An explanation that nobody asked for is kept quick.
    ranges = bool(explain)
    if explain is None:
        explain = is_explained_by_default(comparison)
    explanations = _explain_both(comparison, ranges, allow_fmu) if explain else []
    sections = []
    if explanations:
        sections.append(explanation_section(dict(zip("AB", explanations, strict=True))))
    write_comparison(comparison, path, sections)
    return explanations


def print_kpis(comparison: "Comparison", names: Iterable[str], labels: tuple[str, str]) -> None:
    """Print a table of the named KPIs in both runs, between blank lines."""
    from gridbed.report.comparison_text import format_kpi_table

    print(f"\n{format_kpi_table(comparison, names, labels)}\n")


def _parse_tolerance(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    with suppress(ValueError):
        if name and math.isfinite(float(number)):
            return name.strip(), float(number)
    raise InputError(f"--tolerance {text}: write SIGNAL=NUMBER, as in --tolerance battery.soc=0.01")


def _explain_both(comparison: "Comparison", ranges: bool, allow_fmu: bool) -> "list[Explanation]":
    """Return an explanation of each run, or none if either has no steps."""
    from gridbed.cli.explain import explain_with_progress

    runs = (comparison.a, comparison.b)
    if any(run.table.empty for run in runs):
        return []
    return explain_with_progress(runs, ranges=ranges, remedies=False, allow_fmu=allow_fmu)
