"""The observed past of an input, on the grid of the control intervals."""

from collections.abc import Sequence

import numpy as np

from controllers.timeline import HISTORY_NS, Timeline
from plant_models.series import DAY_NS, Array, Series

_MAX_INTERVALS = 100_000
"""Shortens the history for control intervals under a minute, though never below two days."""


class InputHistory:
    """The mean of one input in each control interval, from before the run to its end. NaN marks an unknown one.

    Intervals are numbered like decisions, from 0 at the start of the run. Every read names the decision for which
    it is made, and gets only the intervals that have ended by then.
    """

    def __init__(self, timeline: Timeline, sources: Sequence[Series]) -> None:
        """Fill it from `sources`, of which a later one has priority wherever it is known."""
        interval_ns = timeline.interval_ns
        self.intervals_per_day = -(-DAY_NS // interval_ns)
        self.length = min(-(-HISTORY_NS // interval_ns), max(_MAX_INTERVALS, 2 * self.intervals_per_day))
        """The number of intervals before a decision that are kept."""
        edges = timeline.start_ns + interval_ns * np.arange(-self.length, timeline.decisions + 1)
        self._means = np.full(len(edges) - 1, np.nan)
        for series in sources:
            means = series.means(edges)
            self._means = np.where(np.isnan(means), self._means, means)

    def record(self, interval: int, mean: float) -> None:
        """Set the mean of an interval that has ended."""
        self._means[self.length + interval] = mean

    def before(self, index: int) -> Array:
        """Return the means of the `length` intervals before the decision with this index, oldest first."""
        return self._means[index : index + self.length]
