"""Piecewise-constant time series, and their energy-conserving resampling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Times = NDArray[np.int64]
"""Nanoseconds since 1970, UTC."""
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]

SECOND_NS = 1_000_000_000
HOUR_NS = 3600 * SECOND_NS
DAY_NS = 24 * HOUR_NS

_MAX_REPEATED_INTERVALS = 200_000
_COARSE_STEP_NS = HOUR_NS // 4


class Window(NamedTuple):
    """The period over which an input is needed.

    The run lasts from `start` to `end`. Forecasts may use the input from `earliest` to `latest`.
    """

    earliest: int
    start: int
    end: int
    latest: int


@dataclass(frozen=True, eq=False)
class Series:
    """A piecewise-constant time series: `values[i]` holds from `edges[i]` until `edges[i + 1]`.

    NaN marks a gap.
    """

    edges: Times
    values: Array

    @classmethod
    def constant(cls, value: float, start: int, end: int) -> "Series":
        """Return a series with one value from `start` to `end`."""
        return cls(np.array([start, end], dtype=np.int64), np.array([value], dtype=float))

    @property
    def start(self) -> int:
        """The start of the first interval."""
        return int(self.edges[0])

    @property
    def end(self) -> int:
        """The end of the last interval."""
        return int(self.edges[-1])

    def between(self, start: int, end: int) -> "Series":
        """Return the part from `start` to `end`, which must overlap the series."""
        first = max(int(np.searchsorted(self.edges, start, side="right")) - 1, 0)
        last = min(int(np.searchsorted(self.edges, end, side="left")), len(self.values))
        return Series(np.clip(self.edges[first : last + 1], start, end), self.values[first:last].copy())

    def split_at(self, time: int) -> "Series":
        """Return the same values with an edge at `time`, if that lies inside the series."""
        if not self.start < time < self.end:
            return self
        edges = np.union1d(self.edges, [time])
        return Series(edges, self.at(edges[:-1]))

    def at(self, times: Times) -> Array:
        """Return the value in force at each time, or NaN outside the series."""
        padded = np.concatenate([[np.nan], self.values, [np.nan]])
        return padded[np.searchsorted(self.edges, times, side="right")]

    def means(self, edges: Times) -> Array:
        """Return the time-weighted mean between each pair of `edges`.

        A mean is NaN if its interval touches a gap or extends beyond the series.
        """
        inner = self.edges[(self.edges > edges[0]) & (self.edges < edges[-1])]
        inner = inner[edges[np.searchsorted(edges, inner)] != inner]
        if not len(inner):
            return self.at(edges[:-1])
        cuts = np.insert(edges, np.searchsorted(edges, inner), inner)
        first_pieces = np.searchsorted(cuts, edges[:-1])
        pieces = self.at(cuts[:-1])
        # Summing deviations from an interval's first piece keeps a constant value exact.
        first_values = pieces[first_pieces]
        deviations = pieces - np.repeat(first_values, np.diff(first_pieces, append=len(pieces)))
        return first_values + np.add.reduceat(deviations * np.diff(cuts), first_pieces) / np.diff(edges)

    def reduced(self, edges: Times, reduce: np.ufunc) -> "Series":
        """Return the series with one value between each pair of `edges`, such as the lowest for `np.minimum`."""
        cuts = np.union1d(self.edges, edges[(edges > self.start) & (edges < self.end)])
        is_kept = np.isin(cuts, edges) | (cuts <= edges[0]) | (cuts >= edges[-1])
        is_kept[[0, -1]] = True
        kept = np.flatnonzero(is_kept)
        return Series(cuts[kept], reduce.reduceat(self.at(cuts[:-1]), kept[:-1]))

    def mean(self, start: int, end: int) -> float:
        """Return the time-weighted mean from `start` to `end`."""
        return float(self.means(np.array([start, end], dtype=np.int64))[0])

    def with_values(self, values: Array) -> "Series":
        """Return a series with the same intervals and other values."""
        return Series(self.edges, np.asarray(values, dtype=float))

    def __add__(self, other: "Series") -> "Series":
        """Return the sum over the period that both series cover."""
        edges = np.union1d(self.edges, other.edges)
        edges = edges[(edges >= max(self.start, other.start)) & (edges <= min(self.end, other.end))]
        return Series(edges, self.at(edges[:-1]) + other.at(edges[:-1]))


def series_within(inputs: Mapping[str, Series], window: Window) -> dict[str, Series]:
    """Return the part of each series that lies in a window."""
    return {name: series.between(window.earliest, window.latest) for name, series in inputs.items()}


def repeat_last_day(series: Series, until: int) -> Series:
    """Extend a series to `until` by repeating its last day. One that is shorter than a day repeats whole."""
    if series.end >= until:
        return series
    last_day = series.between(max(series.end - DAY_NS, series.start), series.end)
    period = last_day.end - last_day.start
    repeats = -(-(until - series.end) // period)
    edges = (last_day.edges[1:] + period * np.arange(1, repeats + 1)[:, None]).ravel()
    longer = Series(
        np.append(series.edges, edges), np.append(series.values, np.tile(last_day.values, repeats))
    )
    return longer.between(series.start, until)


def extend_series(series: Series, exact_until: int, until: int) -> Series:
    """Extend a series as `repeat_last_day` does, but a finely sampled one past `exact_until` only by coarse means.

    Otherwise a minute of data at 1 ms would grow to gigabytes over two days.
    """
    if series.end >= until:
        return series
    last_day = series.between(max(series.end - DAY_NS, series.start), series.end)
    period = last_day.end - last_day.start
    if len(last_day.values) * (until - series.end) // period <= _MAX_REPEATED_INTERVALS:
        return repeat_last_day(series, until)
    bins = max(period // _COARSE_STEP_NS, 1)
    edges = last_day.start + np.array([period * index // bins for index in range(bins + 1)])
    coarse = repeat_last_day(Series(edges, last_day.means(edges)), until)
    exact = repeat_last_day(series, exact_until)
    if exact.end >= until:
        return exact
    tail = coarse.between(exact.end, until)
    return Series(np.append(exact.edges, tail.edges[1:]), np.append(exact.values, tail.values))


def true_runs(mask: Mask) -> NDArray[np.intp]:
    """Return the (start, stop) indices of each run of true values, one row per run. `stop` is exclusive."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
