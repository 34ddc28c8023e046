"""The sentences and the table of a sweep's means over seeds, for its page and the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from gridbed.report.formatting import format_kpi, kpi_label
from gridbed.report.kit.markup import Table
from gridbed.report.summaries import VIOLATION_PHRASES, format_violations
from gridbed.studies.sweep.loader import Sweep
from gridbed.studies.sweep.seed_statistics import CONFIDENCE, Estimate, SeedGroup
from sim.formatting import UNDEFINED, format_count

INTERVAL = f"{100 * CONFIDENCE:g} % confidence interval"
SEEDS_NOTE = f"Each figure is the mean over the seeds, ± its {INTERVAL} by Student's t."


def describe_estimate(kpi: str, estimate: Estimate) -> str:
    """Return a mean with its interval, for a sentence."""
    mean = format_kpi(kpi, estimate.mean)
    seeds = format_count(estimate.sample_size, "seed")
    if not estimate.interval:
        return f"{mean} ({seeds} only, so with no confidence interval)"
    low, high = (format_kpi(kpi, end) for end in estimate.interval)
    return f"{mean} ({INTERVAL} {low} to {high}, over {seeds})"


class _GroupMean(NamedTuple):
    group: SeedGroup
    estimate: Estimate


def _best_group(groups: Sequence[SeedGroup], column: str) -> _GroupMean | None:
    """Return the group, other than a baseline, with the highest mean of a column."""
    means = []
    for group in groups:
        if not group.is_baseline and (estimate := group.estimate(column)):
            means.append(_GroupMean(group, estimate))
    return max(means, key=lambda mean: mean.estimate.mean, default=None)


def best_mean_sentences(sweep: Sweep, groups: Sequence[SeedGroup]) -> list[str]:
    """Return the sentences on the group that does best on average. They never quote a single seed."""
    kpi = sweep.params.savings_in
    label = kpi_label(kpi).lower()
    if len(groups) == 1:
        estimate = groups[0].estimate(kpi)
        return [f"The mean {label} is {describe_estimate(kpi, estimate)}."] if estimate else []

    sentences = []
    if kpi in sweep.params.show and (best := _best_group(groups, "saving")):
        if best.estimate.mean > 0:
            sentences += _gain_sentences(f"The largest mean saving in the {label}", best)
        else:
            sentences.append(f"On average over the seeds, nothing has a lower {label} than its baseline.")
    if sweep.economics and (best := _best_group(groups, "net_present_worth")):
        if best.estimate.mean > 0:
            sentences += _gain_sentences("The highest mean net present worth", best)
        else:
            years = sweep.economics.lifetime_years
            sentences.append(f"Over {years:g} years, nothing is worth more than its baseline on average.")
    return sentences


def _gain_sentences(subject: str, best: _GroupMean) -> list[str]:
    """Return the sentences that name the best group's gain in money, with its violations and any doubt."""
    group, estimate = best
    sentences = []
    means = {name: mean.mean for name in VIOLATION_PHRASES if (mean := group.estimate(name))}
    if violations := format_violations(means):
        sentences.append(f"The runs with {group.describe()} have {violations} on average.")
    sentences.append(f"{subject} is {describe_estimate('cost', estimate)}, with {group.describe()}.")
    if estimate.interval and estimate.interval[0] <= 0:
        sentences.append("That interval includes 0, so these seeds do not show a gain.")
    return sentences


def means_table(sweep: Sweep, groups: Sequence[SeedGroup]) -> Table:
    """Return a row for each group, with the mean and the interval of each KPI in `show` and of the saving."""
    labels = list(groups[0].labels)
    columns = {name: (kpi_label(name), name) for name in sweep.params.show}
    if len(groups) > 1 and sweep.params.savings_in in sweep.params.show:
        columns["saving"] = ("Saving", sweep.params.savings_in)
    if len(groups) > 1 and sweep.economics:
        columns["net_present_worth"] = ("Net present worth", "cost")

    def cell(group: SeedGroup, column: str, kpi: str) -> str:
        if group.is_baseline and column not in sweep.params.show:
            return "baseline"
        estimate = group.estimate(column)
        if estimate is None:
            return UNDEFINED
        mean = format_kpi(kpi, estimate.mean)
        return mean if estimate.half_width is None else f"{mean} ± {format_kpi(kpi, estimate.half_width)}"

    header = [*labels, "Seeds", *(title for title, _ in columns.values())]
    rows = [
        [
            *map(str, group.labels.values()),
            str(len(group.rows)),
            *(cell(group, column, kpi) for column, (_, kpi) in columns.items()),
        ]
        for group in groups
    ]
    return Table(header, rows, range(len(labels), len(header)))
