"""The baseline of a forecast: what earlier days say about each time of day, before any recent error is known.

It is an exponentially weighted mean of the same time on all earlier days, blended with alternative means. The blend
is a ridge regression on how each would have forecast the past days, so a site uses only the patterns that it has.
An input that repeats from day to day is its own baseline, exactly.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from plant_models.series import DAY_NS, HOUR_NS, Array, Times

TRAINING_DAYS = 28
"""The regressions and the spread use this many of the latest days. Earlier days only enter the means."""

_DAY_WEIGHT = 0.95
"""The weight of a day in the mean, relative to the day after it."""
_RECENT_DAY_WEIGHT = 0.75
_CLEAR_SKY_DAYS = 14
_SMOOTHING_NS = HOUR_NS
_PRIOR_STD = 0.3
"""How far a regression coefficient is expected to lie from its default."""
CORRELATION_TIME_NS = 3 * HOUR_NS
"""Forecast errors closer than this count as one sample. For the baseline of the weather, a whole day does."""
_THURSDAY = 3
"""The weekday of 1 January 1970, from Monday as 0."""
_SATURDAY = 5


class Baseline(NamedTuple):
    """The expected value in each interval, from earlier days alone. NaN where there is no earlier day."""

    values: Array
    clear_sky: Array | None
    """For the sun: the highest value at that time of day in the two weeks before."""


def ridge_regression(features: Array, targets: Array, correlated_samples: float) -> Array:
    """Return the coefficients that best explain `targets`, shrunk towards 0 as far as the samples are few.

    `features` has a row per sample, and `correlated_samples` consecutive ones count as one.
    """
    count = features.shape[1]
    if not targets.any():
        return np.zeros(count)
    variance = targets @ targets / len(targets)
    penalty = variance * max(correlated_samples, 1.0) / _PRIOR_STD**2
    gram = features.T @ features + penalty * np.eye(count)
    return np.asarray(np.linalg.solve(gram, features.T @ targets), dtype=float)


def fit_baseline(
    observed: Array, starts: Times, interval_ns: int, varies_with: str, timezone: str
) -> Baseline:
    """Return the baseline for the intervals that begin at `starts`, of which the first few were `observed`.

    Consumption follows the wall clock of `timezone` and the day of the week. Weather follows neither.
    """
    if varies_with == "use":
        local = pd.DatetimeIndex(starts.view("datetime64[ns]"), tz="UTC").tz_convert(timezone)
        starts = local.tz_localize(None).asi8
    days = starts // DAY_NS
    rows = days - days.min()
    slots = starts % DAY_NS // interval_ns
    count = len(observed)
    past = np.full((rows[:count].max() + 1, -(-DAY_NS // interval_ns)), np.nan)
    past[rows[:count], slots[:count]] = observed

    means = _DayMeans(past, rows.max() + 1)
    mean = means.weighted(_DAY_WEIGHT)
    alternatives = [means.weighted(_RECENT_DAY_WEIGHT), _smoothed(mean, interval_ns)]
    clear_sky = None
    if varies_with == "use":
        weekdays = (days.min() + np.arange(len(mean)) + _THURSDAY) % 7
        alternatives += [means.weighted(_DAY_WEIGHT, kind) for kind in (weekdays >= _SATURDAY, weekdays)]
    elif varies_with == "sun":
        clear_sky = _clear_sky(past, len(mean))
        # The clear-sky shape, with the mean's daily energy.
        energy = np.nansum(clear_sky, axis=1, keepdims=True)
        alternatives.append(
            clear_sky * np.nansum(mean, axis=1, keepdims=True) / np.where(energy > 0, energy, 1)
        )

    values = mean[rows, slots]
    departures = np.nan_to_num(np.array([other - mean for other in alternatives])[:, rows, slots].T)
    errors = observed - values[:count]
    is_training = ~np.isnan(errors) & (days[:count] >= days[count - 1] - TRAINING_DAYS)
    correlated_samples = (CORRELATION_TIME_NS if varies_with == "use" else DAY_NS) / interval_ns
    values += departures @ ridge_regression(
        departures[:count][is_training], errors[is_training], correlated_samples
    )
    if varies_with == "sun":
        # Smoothing must not spread the sun into the night.
        values[mean[rows, slots] == 0] = 0.0
    return Baseline(values, None if clear_sky is None else np.nan_to_num(clear_sky[rows, slots]))


class _DayMeans:
    """Weighted means over earlier days, of a table with a row per day and a column per time of day."""

    def __init__(self, past: Array, day_count: int) -> None:
        self._is_known = 1.0 - np.isnan(past)
        # Averaging departures from one value keeps the mean of equal days exact.
        self._reference = past[self._is_known.argmax(axis=0), np.arange(past.shape[1])]
        self._departures = np.nan_to_num(past - self._reference)
        self._ages = np.arange(day_count)[:, np.newaxis] - np.arange(len(past))

    def weighted(self, day_weight: float, day_types: NDArray[np.generic] | None = None) -> Array:
        """Return a row for each day, past or coming: the mean of the days before it, or of those of its type."""
        weights = np.where(self._ages > 0, day_weight ** np.abs(self._ages), 0.0)
        if day_types is not None:
            weights *= day_types[:, np.newaxis] == day_types[: weights.shape[1]]
        with np.errstate(invalid="ignore"):
            return self._reference + (weights @ self._departures) / (weights @ self._is_known)


def _smoothed(profiles: Array, interval_ns: int) -> Array:
    """Return each day's profile as a moving average over an hour to either side, wrapping at midnight."""
    half_width = _SMOOTHING_NS // interval_ns
    if not half_width:
        return profiles
    totals = np.cumsum(np.pad(profiles, ((0, 0), (half_width + 1, half_width)), mode="wrap"), axis=1)
    width = 2 * half_width + 1
    return (totals[:, width:] - totals[:, :-width]) / width


def _clear_sky(past: Array, day_count: int) -> Array:
    """Return a row for each day, past or coming: the highest value at each time on the days shortly before it."""
    padded = np.pad(past, ((_CLEAR_SKY_DAYS, 0), (0, 0)), constant_values=np.nan)
    highest = np.fmax.reduce(sliding_window_view(padded, _CLEAR_SKY_DAYS, axis=0), axis=2)
    return highest[np.minimum(np.arange(day_count), len(past))]
