"""The sentences and the table of runs that a sweep's page and the terminal share."""

from collections.abc import Sequence

from gridbed.report.formatting import format_kpi, format_kpi_difference, kpi_label
from gridbed.report.kit.markup import Table
from gridbed.report.summaries import format_violations
from gridbed.report.sweep.seeds import best_mean_sentences
from gridbed.studies.sweep.loader import Sweep
from gridbed.studies.sweep.results import COMPLETE, FAILED, NOT_RUN, Row, SweepResults, is_baseline
from gridbed.studies.sweep.seed_statistics import seed_groups
from sim.formatting import format_count

_MAX_RUNS_LISTED = 10


def format_money(value: float | None) -> str:
    """Return an amount of money, or "" if it is undefined."""
    return "" if value is None else format_kpi("cost", value)


def exceeds_lifetime(payback_years: float | str | None, sweep: Sweep) -> bool:
    """Return whether a payback period is finite but longer than the period of analysis."""
    if not isinstance(payback_years, float) or not sweep.economics:
        return False
    return payback_years > sweep.economics.lifetime_years


def format_payback(payback_years: float | str | None, sweep: Sweep) -> str:
    """Return a payback period, marked with * if it exceeds the lifetime."""
    if not isinstance(payback_years, float):
        return payback_years or ""
    mark = " *" if exceeds_lifetime(payback_years, sweep) else ""
    return f"{payback_years:,.1f} years{mark}"


def describe_baseline(sweep: Sweep) -> str:
    """Return a sentence that says what the runs are compared with."""
    baseline = sweep.runs[sweep.baseline_index(sweep.runs[0])]
    fixed = sweep.grid.describe(baseline.point, sorted(sweep.baseline))
    free_axes = [axis.name for index, axis in enumerate(sweep.grid.axes) if index not in sweep.baseline]
    if free_axes:
        return f"The baseline has {fixed}, and the run's own {' and '.join(free_axes)}."
    return f"The baseline has {fixed}."


def sweep_summary(results: SweepResults) -> str:
    """Return a few sentences on how many runs completed, and which did best."""
    return " ".join([*_status_sentences(results), *_best_run_sentences(results)])


def _status_sentences(results: SweepResults) -> list[str]:
    complete = results.with_status(COMPLETE)
    sentences = [f"{len(complete):,} of {format_count(len(results.rows), 'run')} complete."]
    for status, label in ((FAILED, "failed"), (NOT_RUN, "not yet run")):
        count = len(results.with_status(status))
        if count:
            sentences.append(f"{count:,} {label}.")

    with_events = [row for row in complete if row["events"]]
    if with_events:
        sentences.append(f"{len(with_events):,} had events.")
    solver_failures = []
    for row in with_events:
        summary = results.summary(row)
        if summary and "solver_fallback" in summary.events:
            solver_failures.append(str(row["run"]))
    if solver_failures:
        listed = ", ".join(solver_failures[:_MAX_RUNS_LISTED])
        if len(solver_failures) > _MAX_RUNS_LISTED:
            listed += f" and {len(solver_failures) - _MAX_RUNS_LISTED:,} more"
        sentences.append(f"The solver failed in run {listed}, so do not trust those figures.")
    return sentences


def _best_run_sentences(results: SweepResults) -> list[str]:
    sweep = results.sweep
    if groups := seed_groups(results):
        return best_mean_sentences(sweep, groups)
    compared = [
        row for row in results.with_status(COMPLETE) if row.get("saving") is not None and not is_baseline(row)
    ]
    if not compared:
        return []

    sentences = []
    if sweep.params.savings_in in sweep.params.show:
        best = max(compared, key=lambda row: row["saving"])
        kpi = kpi_label(sweep.params.savings_in).lower()
        if best["saving"] > 0:
            sentences += _violation_sentences(best)
            saving = format_money(best["saving"])
            sentences.append(f"The largest saving in the {kpi} is {saving}, with {results.describe(best)}.")
        else:
            sentences.append(f"No run has a lower {kpi} than its baseline.")
    if sweep.economics:
        best = max(compared, key=lambda row: row["net_present_worth"])
        if best["net_present_worth"] > 0:
            sentences += [warning for warning in _violation_sentences(best) if warning not in sentences]
            worth = format_money(best["net_present_worth"])
            sentences.append(f"The highest net present worth is {worth}, with {results.describe(best)}.")
        else:
            years = sweep.economics.lifetime_years
            sentences.append(f"Over {years:g} years, no run is worth more than its baseline.")
    return sentences


def _violation_sentences(row: Row) -> list[str]:
    violations = format_violations(row)
    return [f"Run {row['run']} has {violations}."] if violations else []


def label_header(sweep: Sweep) -> list[str]:
    """Return the headings of the columns that identify a run."""
    return ["Run", *(axis.name for axis in sweep.grid.axes)]


def label_cells(sweep: Sweep, row: Row) -> list[str]:
    """Return a row's cells under `label_header`."""
    return [str(row["run"]), *(str(row[axis.name]) for axis in sweep.grid.axes)]


def runs_table(results: SweepResults, rows: Sequence[Row], with_changes: bool) -> Table:
    """Return the table of the KPIs in `show`. `with_changes` adds each one's change from the baseline."""
    sweep = results.sweep
    with_saving = sweep.params.savings_in in sweep.params.show
    header = label_header(sweep)
    first_numeric = len(header)
    for name in sweep.params.show:
        header.append(kpi_label(name))
        if with_changes:
            header.append("Change")
    if with_saving:
        header.append("Saving")
    if sweep.economics:
        header.append("Payback")

    def row_cells(row: Row) -> list[str]:
        cells = label_cells(sweep, row)
        if row["status"] != COMPLETE:
            padded = [*cells, row["status"], *[""] * len(header)]
            return padded[: len(header)]
        for name in sweep.params.show:
            cells.append(format_kpi(name, row.get(name)))
            if with_changes:
                cells.append(_format_change(name, row, results.baseline_row(row)))
        if with_saving:
            cells.append(_format_saving(row))
        if sweep.economics:
            cells.append(format_payback(row.get("payback_years"), sweep))
        return cells

    return Table(header, [row_cells(row) for row in rows], range(first_numeric, len(header)))


def _format_change(kpi: str, row: Row, baseline: Row) -> str:
    if is_baseline(row):
        return ""
    if row.get(kpi) is None or baseline.get(kpi) is None:
        return format_kpi_difference(kpi, None)
    return format_kpi_difference(kpi, row[kpi] - baseline[kpi])


def _format_saving(row: Row) -> str:
    if is_baseline(row):
        return "baseline"
    if row.get("saving_share") is None:
        return "n/a"
    return f"{100 * row['saving_share']:z.1f} %"
