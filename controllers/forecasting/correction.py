"""The MPC's own forecast of an input, which it learns from the input's history.

    forecast[k] = baseline[k] + scale[k] · Σ_w gain_w[k] · mean error over window w + gain[k] · error a day before k

An error is an observed value less its baseline, and the windows end at the decision. For the sun, errors are relative
to the clear sky, which is then the scale. The gains at each lead k are fitted to the history once a day.
"""

import math
from typing import NamedTuple

import numpy as np

from controllers.forecasting.baseline import (
    CORRELATION_TIME_NS,
    TRAINING_DAYS,
    fit_baseline,
    ridge_regression,
)
from controllers.forecasting.history import InputHistory
from controllers.timeline import Timeline
from plant_models.series import DAY_NS, HOUR_NS, Array, Indices

_ERROR_TIME_CONSTANTS_H = {"use": 1.0, "sun": 3.0, "air": 24.0}
"""By `Input.varies_with`: the time in which the latest error decays to 1/e, until the history says otherwise."""
_WINDOWS_NS = (3 * HOUR_NS, DAY_NS, 7 * DAY_NS)
"""The windows over which errors are averaged, besides the latest interval."""
_SUN_WINDOWS_NS = (3 * HOUR_NS,)
"""A month has too few days to learn how far cloud lasts overnight, so the sun uses no error older than this."""
_MIN_DAYS_TO_FIT = 2
_MAX_SAMPLES = 1400
_FITTED_LEADS = 9
"""The number of leads at which the gains are fitted. They are interpolated in between."""
_LOW_SUN_FRACTION = 0.2
"""The fraction of the highest value below which a solar forecast error says little about the sky."""


class Estimate(NamedTuple):
    """A learned forecast of one input."""

    values: Array
    """NaN where there is no earlier day."""
    rmse: float
    """The root-mean-square error of the baseline over the last day."""


class _Fit(NamedTuple):
    """What is learned once a day. Its series start with the history's first interval at that decision."""

    decision_index: int
    baseline: Array
    scale: Array
    cumulative_scale: Array
    peak: float
    gains: Array
    """A row for each window, then one for the error a day before; a column per lead."""


class LearnedForecast:
    """Forecasts one input from its history. The result depends only on the intervals before the decision."""

    def __init__(self, history: InputHistory, timeline: Timeline, varies_with: str) -> None:
        self._history = history
        self._timeline = timeline
        self._varies_with = varies_with
        self._leads = np.arange(timeline.horizon_intervals)
        spans_ns = _SUN_WINDOWS_NS if varies_with == "sun" else _WINDOWS_NS
        self._windows = np.array([1, *(-(-span_ns // timeline.interval_ns) for span_ns in spans_ns)])
        self._day_lags = timeline.persistence_lags_days() * DAY_NS // timeline.interval_ns
        """For each lead: the intervals back to the latest observation at its time of day."""
        self._origin_lags = past_decision_lags(timeline, history.length)
        self._fit: _Fit | None = None

    def estimate(self, index: int) -> Estimate:
        """Return the forecast for the decision with this index, from 0."""
        fit, errors = self._errors_before(index)
        (values,) = self._forecasts(fit, errors, np.array([len(errors)]))
        last_day = errors[-self._history.intervals_per_day :]
        last_day = last_day[~np.isnan(last_day)]
        return Estimate(values, math.sqrt(last_day @ last_day / max(len(last_day), 1)))

    def past_errors(self, index: int) -> Array:
        """Return observed less forecast values from this time of day on recent days: a row each, the latest first."""
        fit, errors = self._errors_before(index)
        origins = len(errors) - self._origin_lags
        targets = origins[:, np.newaxis] + self._leads
        return fit.baseline[targets] + errors[targets] - self._forecasts(fit, errors, origins)

    def _errors_before(self, index: int) -> tuple[_Fit, Array]:
        """Return the fit for a decision, and its baseline's errors up to that decision."""
        history = self._history
        age = index % history.intervals_per_day
        if self._fit is None or self._fit.decision_index != index - age:
            self._fit = self._learn(index - age)
        errors = np.full(age + history.length, np.nan)
        errors[age:] = history.before(index) - self._fit.baseline[age : len(errors)]
        return self._fit, errors

    def _forecasts(self, fit: _Fit, errors: Array, origins: Indices) -> Array:
        """Return a row for each origin: the forecast from there on, given the errors before it."""
        targets = origins[:, np.newaxis] + self._leads
        errors = np.where(np.isnan(errors), 0.0, errors)
        correction = self._window_errors(fit, errors, origins) @ fit.gains[:-1] * fit.scale[targets]
        correction += errors.take(targets - self._day_lags, mode="clip") * fit.gains[-1]
        baseline = fit.baseline[targets]
        forecasts = baseline + correction
        if self._varies_with == "air":
            return forecasts
        if self._varies_with == "sun":
            # The sun is never forecast to be stronger than it has been.
            today = slice(self._history.length, len(errors))
            peak = np.fmax.reduce(fit.baseline[today] + errors[today], initial=fit.peak)
            return np.clip(forecasts, 0.0, np.maximum(peak, baseline))
        return np.maximum(forecasts, np.minimum(baseline, 0.0))

    def _window_errors(self, fit: _Fit, errors: Array, origins: Indices) -> Array:
        """Return the mean scaled error in each window, with a row for each origin at which the windows end."""
        ends = origins[:, np.newaxis]
        starts = np.maximum(ends - self._windows, 0)
        cumulative = np.append(0.0, np.cumsum(errors))
        return (cumulative[ends] - cumulative[starts]) / (
            fit.cumulative_scale[ends] - fit.cumulative_scale[starts]
        )

    def _learn(self, index: int) -> _Fit:
        """Fit the baseline and the gains to the history before a decision, for the day that follows it."""
        timeline = self._timeline
        history = self._history
        observed = history.before(index)
        intervals = np.arange(-history.length, history.intervals_per_day + timeline.horizon_intervals)
        starts = timeline.start_ns + timeline.interval_ns * (index + intervals)
        baseline, clear_sky = fit_baseline(
            observed, starts, timeline.interval_ns, self._varies_with, timeline.timezone
        )
        peak = float(np.fmax.reduce(observed, initial=0.0))
        scale = np.ones(len(baseline))
        cumulative_scale = np.arange(len(baseline) + 1.0)
        if clear_sky is not None and peak > 0:
            scale = clear_sky + _LOW_SUN_FRACTION * peak
            cumulative_scale = np.append(0.0, np.cumsum(scale))
            scale[clear_sky <= 0] = 0.0

        gains = np.zeros((len(self._windows) + 1, len(self._leads)))
        lead_h = (self._leads + 0.5) * timeline.interval_ns / HOUR_NS
        gains[0] = np.exp(-lead_h / _ERROR_TIME_CONSTANTS_H[self._varies_with])
        fit = _Fit(index, baseline, scale, cumulative_scale, peak, gains)
        errors = observed - baseline[: len(observed)]
        if np.count_nonzero(~np.isnan(errors)) < _MIN_DAYS_TO_FIT * history.intervals_per_day:
            return fit
        return fit._replace(gains=gains + self._gain_adjustments(fit, errors))

    def _gain_adjustments(self, fit: _Fit, errors: Array) -> Array:
        """Return the changes to the default gains with which past errors would have been forecast best."""
        count = min(TRAINING_DAYS * self._history.intervals_per_day, len(errors) - 1)
        stride = -(-count // _MAX_SAMPLES)
        origins = np.arange(len(errors) - count, len(errors), stride)
        known_errors = np.nan_to_num(errors)
        window_errors = self._window_errors(fit, known_errors, origins)
        errors = np.append(errors, np.full(len(self._leads), np.nan))

        leads = np.unique(np.geomspace(1, len(self._leads), _FITTED_LEADS).round().astype(int)) - 1
        correlated_samples = CORRELATION_TIME_NS / (stride * self._timeline.interval_ns)
        adjustments = []
        for lead in leads:
            is_known = ~np.isnan(errors[origins + lead])
            targets = origins[is_known] + lead
            day_errors = known_errors.take(targets - self._day_lags[lead], mode="clip")
            if self._varies_with == "sun":
                day_errors[:] = 0.0
            features = np.column_stack([window_errors[is_known] * fit.scale[targets, np.newaxis], day_errors])
            unexplained = errors[targets] - features @ fit.gains[:, lead]
            adjustments.append(ridge_regression(features, unexplained, correlated_samples))
        return np.array([np.interp(self._leads, leads, row) for row in np.transpose(adjustments)])


def past_decision_lags(timeline: Timeline, history_length: int) -> Indices:
    """Return how many intervals ago this time of day was, on each recent day whose whole horizon has passed."""
    days = timeline.persistence_lags_days()[-1] + np.arange(TRAINING_DAYS)
    lags = days * DAY_NS // timeline.interval_ns
    return lags[lags < history_length]


def without_unknown_days(errors: Array) -> Array:
    """Return rows of errors back to the earliest one with any known, and with 0 for each unknown error."""
    is_unknown = np.isnan(errors)
    count = np.flatnonzero(~is_unknown.all(axis=1)).max(initial=-1) + 1
    return np.where(is_unknown[:count], 0.0, errors[:count])
