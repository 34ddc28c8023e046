"""A sweep's results over its seeds: the mean of each metric, with a confidence interval."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from gridbed.csv_writer import write_csv
from gridbed.studies.sweep.results import COMPLETE, SEED_AXIS, Row, SweepResults, has_seeds, is_baseline

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A sample's mean, with the half-width of its confidence interval, which is None for a single value."""

    mean: float
    half_width: float | None
    sample_size: int

    @property
    def interval(self) -> tuple[float, float] | None:
        """Return the ends of the confidence interval."""
        if self.half_width is None:
            return None
        return self.mean - self.half_width, self.mean + self.half_width


def estimate_mean(values: Sequence[float]) -> Estimate:
    """Return the mean of independent samples, with Student's t confidence interval."""
    from scipy.special import stdtrit

    count = len(values)
    if count == 1:
        return Estimate(values[0], None, 1)
    quantile = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2))
    return Estimate(fmean(values), quantile * stdev(values) / math.sqrt(count), count)


@dataclass(frozen=True)
class SeedGroup:
    """The complete runs that differ only in their seed."""

    labels: dict[str, str | int | float]
    """The value on each other axis, by the axis's name."""
    rows: Sequence[Row]

    @property
    def is_baseline(self) -> bool:
        """Return whether these runs are compared with themselves, or with one of them."""
        return any(map(is_baseline, self.rows))

    def describe(self) -> str:
        """Return the group as `key = label, ...`."""
        return ", ".join(f"{name} = {label}" for name, label in self.labels.items())

    def estimate(self, column: str) -> Estimate | None:
        """Return the mean of a column, or None unless it is a number in every run.

        A saving is that against each seed's own baseline, so its interval is that of paired differences.
        """
        values = [row.get(column) for row in self.rows]
        numbers = [value for value in values if isinstance(value, int | float) and math.isfinite(value)]
        return estimate_mean(numbers) if len(numbers) == len(values) else None


def seed_groups(results: SweepResults) -> list[SeedGroup]:
    """Return the groups in the order of their first runs, or none if the sweep has no seeds."""
    if not has_seeds(results.sweep):
        return []
    axes = [(index, axis) for index, axis in enumerate(results.sweep.grid.axes) if axis.name != SEED_AXIS]
    rows_by_point = defaultdict(list)
    for row in results.with_status(COMPLETE):
        point = results.planned_run(row).point
        rows_by_point[tuple(point[index] for index, _ in axes)].append(row)
    return [
        SeedGroup({axis.name: rows[0][axis.name] for _, axis in axes}, rows)
        for rows in rows_by_point.values()
    ]


def write_seed_statistics(results: SweepResults, path: Path) -> None:
    """Write a row for each group, with the mean of each numeric column of `results.csv` and its interval."""
    axis_names = [axis.name for axis in results.sweep.grid.axes]
    not_metrics = {"run", "baseline_run", "status", "reason", "events", *axis_names}
    metrics = [column for column in results.columns if column not in not_metrics]
    columns = [*(name for name in axis_names if name != SEED_AXIS), "seeds"]
    columns += [name + suffix for name in metrics for suffix in ("", "_ci_low", "_ci_high")]
    write_csv(columns, (_cells(group, metrics) for group in seed_groups(results)), path)


def _cells(group: SeedGroup, metrics: Iterable[str]) -> Row:
    cells: Row = {**group.labels, "seeds": len(group.rows)}
    for name in metrics:
        if estimate := group.estimate(name):
            cells[name] = estimate.mean
            cells[f"{name}_ci_low"], cells[f"{name}_ci_high"] = estimate.interval or (None, None)
    return cells
