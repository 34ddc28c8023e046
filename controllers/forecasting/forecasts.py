"""The forecasts that a controller receives: perfect, persistence, noisy and day-ahead.

A forecast depends only on the index of its decision, so it is the same offline, over Modbus and in a replay.
"""

import zlib
from collections.abc import Callable, Mapping, Set
from datetime import timedelta
from functools import cache, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from controllers.forecasting.correction import LearnedForecast, past_decision_lags, without_unknown_days
from controllers.forecasting.history import InputHistory
from controllers.timeline import Timeline
from plant_models.calendar import from_ns, wall_clock_ns
from plant_models.schema.profiles import seconds_into_day
from plant_models.schema.signals import Input
from plant_models.series import DAY_NS, HOUR_NS, Array, Series

Forecast = Callable[[int], Array]
"""Maps a decision's index, from 0, to the mean of an input over each interval of its horizon."""

_ERROR_TIME_CONSTANT_NS = 4 * HOUR_NS
_KELVIN_PER_RELATIVE_ERROR = 10.0


class ForecastSettings(Protocol):
    """The keys of `[controller]` that select the forecasts; `ControllerParams` describes them."""

    @property
    def forecast(self) -> str: ...

    @property
    def correct_forecast(self) -> bool: ...

    @property
    def forecast_error(self) -> float: ...

    @property
    def prices_known_at(self) -> str | None: ...


class CorrectedForecast(NamedTuple):
    """The forecast of every input, with persistence corrected from past observations."""

    values: dict[str, Array]
    rmse: dict[str, float]
    """The root-mean-square error over the last day, for the inputs that were corrected."""


def is_uncertain(declared: Input) -> bool:
    """Return whether `controller.forecast` applies to an input, as it does to load, sun and weather."""
    return declared.varies_with not in ("known", "market")


def perfect(series: Series, timeline: Timeline) -> Forecast:
    """Return a forecast that equals the true input."""
    actual = series.means(timeline.interval_edges())
    actual.flags.writeable = False
    return lambda index: actual[index : index + timeline.horizon_intervals]


def persistence(series: Series, timeline: Timeline) -> Forecast:
    """Return a forecast that repeats the same time of the latest past day.

    Where the input has no such day, the forecast is its latest value.
    """
    edges = timeline.interval_edges()
    leads = np.arange(timeline.horizon_intervals)
    lags_days, lag_index = np.unique(timeline.persistence_lags_days(), return_inverse=True)
    lagged = np.array([series.means(edges - lag * DAY_NS) for lag in lags_days])

    # With a horizon of at most a day, a forecast after the last gap is a slice, which is several times faster.
    gaps = np.flatnonzero(np.isnan(lagged[0]))
    last_gap = int(gaps[-1]) if len(gaps) else -1
    previous_day = lagged[0] if len(lags_days) == 1 else None

    def forecast(index: int) -> Array:
        if previous_day is not None and index > last_gap:
            return previous_day[index : index + len(leads)].copy()
        values = lagged[lag_index, index + leads]
        missing = np.isnan(values)
        if missing.any():
            latest_ns = max(edges[index] - 1, series.start)
            values[missing] = series.at(np.array([latest_ns]))[0]
        return values

    return forecast


def recorded_persistence(history: InputHistory, timeline: Timeline) -> Forecast:
    """Return `persistence` for an input whose intervals are recorded as they end. With none so far, it is 0."""
    offsets = (
        np.arange(timeline.horizon_intervals)
        - timeline.persistence_lags_days() * DAY_NS // timeline.interval_ns
    )

    def forecast(index: int) -> Array:
        observed = history.before(index)
        values = observed.take(len(observed) + offsets, mode="clip")
        missing = np.isnan(values)
        if missing.any():
            known = observed[~np.isnan(observed)]
            values[missing] = known[-1] if len(known) else 0.0
        return values

    return forecast


def noisy(series: Series, timeline: Timeline, error: float, additive: bool, seed: list[int]) -> Forecast:
    """Return a forecast of the true input with an unbiased AR(1) error.

    The error's standard deviation grows with the square root of the lead time, and is `error` a day ahead.
    It is log-normal and relative, unless it is `additive`, as for a temperature.
    """
    from scipy.signal import lfilter

    actual = perfect(series, timeline)
    horizon = timeline.horizon_intervals
    innovations = np.random.default_rng(seed).standard_normal(timeline.decisions + horizon)
    autocorrelation = np.exp(-timeline.interval_ns / _ERROR_TIME_CONSTANT_NS)
    innovations[1:] *= np.sqrt(1 - autocorrelation**2)
    noise = lfilter([1.0], [1.0, -autocorrelation], innovations)
    std_by_lead = error * np.sqrt((np.arange(horizon) + 1) * (timeline.interval_ns / DAY_NS))

    def forecast(index: int) -> Array:
        errors = std_by_lead * noise[index : index + horizon]
        if additive:
            return actual(index) + _KELVIN_PER_RELATIVE_ERROR * errors
        return actual(index) * np.exp(errors - std_by_lead**2 / 2)

    return forecast


def day_ahead(series: Series, timeline: Timeline, known_at: str) -> Forecast:
    """Return a forecast of prices that are published at the time of day `known_at` for the next day.

    Beyond the last published midnight, the last published day repeats.
    """
    actual = perfect(series, timeline)
    edges = timeline.interval_edges()
    zone = timeline.timezone

    def forecast(index: int) -> Array:
        now_ns = int(edges[index])
        today = from_ns(now_ns, zone).date()
        tomorrow_is_published = now_ns >= wall_clock_ns(today, seconds_into_day(known_at), zone)
        published_days = 2 if tomorrow_is_published else 1
        published_until_ns = wall_clock_ns(today + timedelta(days=published_days), 0, zone)
        starts = edges[index : index + timeline.horizon_intervals]
        unpublished = starts + timeline.interval_ns > published_until_ns
        if not unpublished.any():
            return actual(index)
        midpoints = starts[unpublished] + timeline.interval_ns // 2
        lags_days = np.maximum((midpoints - published_until_ns) // DAY_NS + 1, 0)
        repeated = series.at(midpoints - lags_days * DAY_NS)
        values = actual(index).copy()
        values[unpublished] = np.nan_to_num(repeated, nan=series.at(np.array([now_ns]))[0])
        return values

    return forecast


class Forecaster:
    """Selects the forecast method for each of the plant's inputs, and evaluates them at each decision."""

    def __init__(
        self,
        timeline: Timeline,
        params: ForecastSettings,
        declared: Mapping[str, Input],
        series: Mapping[str, Series],
        user_forecasts: Mapping[str, Series],
        from_files: Set[str],
        seed: int,
        history: Mapping[str, Series] | None = None,
    ) -> None:
        """Take the inputs' declarations, true series and earlier `history`, and the names of those from files."""
        self.timeline = timeline
        self.public_inputs = [key for key in series if not declared[key].internal]
        """The columns of `Observation.forecast`."""
        self._params = params
        self._declared = declared
        self._series = dict(series)
        self._user_forecasts = user_forecasts
        self._from_files = from_files
        self._seed = seed
        self._earlier_series = dict(history or {})
        self._recorded: set[str] = set()
        # Built on first use, since a controller may never ask.
        self._past_errors = lru_cache(1)(self._compute_past_errors)
        self._history = cache(self._build_history)
        self._forecast = cache(self._build_forecast)
        self._correction = cache(self._build_correction)

    def record(self, index: int, means: Mapping[str, float]) -> None:
        """Take the inputs' measured means over the interval with this index, in place of their series.

        This is for a plant that is simulated elsewhere. Record each interval before asking for the next forecast.
        """
        for key, mean in means.items():
            self._history(key).record(index, mean)
        self._past_errors.cache_clear()
        if not self._recorded.issuperset(means):
            self._recorded.update(means)
            self._forecast.cache_clear()

    def forecast_arrays(self, index: int) -> dict[str, Array]:
        """Return each input's forecast for the decision with this index, from 0."""
        return {key: self._forecast(key)(index) for key in self._series}

    def corrected_forecast(self, index: int) -> CorrectedForecast:
        """Return each input's forecast, with persistence corrected from past observations."""
        values: dict[str, Array] = {}
        rmse: dict[str, float] = {}
        for key in self._series:
            if correction := self._correction(key):
                values[key], rmse[key] = correction.estimate(index)
                missing = np.isnan(values[key])
                if missing.any():
                    values[key] = np.where(missing, self._forecast(key)(index), values[key])
            else:
                values[key] = self._forecast(key)(index)
        return CorrectedForecast(values, rmse)

    def intra_interval_deviations(self, index: int) -> dict[str, Array]:
        """Return by how much each perfectly forecast power departs from its interval's mean in each plant step.

        Each array has a row per interval of the horizon. Other forecasts know only the mean, and have no entry.
        """
        if self._params.forecast != "perfect":
            return {}
        timeline = self.timeline
        steps = timeline.steps_per_decision
        first_ns = timeline.start_ns + index * timeline.interval_ns
        edges = first_ns + timeline.step_ns * np.arange(
            timeline.horizon_intervals * steps + 1, dtype=np.int64
        )
        deviations = {}
        for key, series in self._series.items():
            declared = self._declared[key]
            if declared.unit == "kW" and is_uncertain(declared) and key not in self._user_forecasts:
                powers_kw = series.means(edges).reshape(-1, steps)
                deviations[key] = np.nan_to_num(powers_kw - powers_kw.mean(axis=1, keepdims=True))
        return deviations

    def past_errors(self, index: int, keys: frozenset[str] | None = None) -> dict[str, Array]:
        """Return the spread of `corrected_forecast`, as the errors that it made from this time on earlier days.

        Each array holds observed less forecast values, with a row per day and a column per interval of the horizon.
        Rows start with the latest day, and end where an input's history does. Perfect forecasts have no entry.
        With `keys`, only those inputs are evaluated.
        """
        return self._past_errors(index, keys) if self._params.correct_forecast else {}

    def _compute_past_errors(self, index: int, keys: frozenset[str] | None) -> dict[str, Array]:
        errors = {}
        for key in self._series:
            if keys is not None and key not in keys:
                continue
            if correction := self._correction(key):
                errors[key] = without_unknown_days(correction.past_errors(index))
            elif is_uncertain(self._declared[key]) and (
                key in self._user_forecasts or self._params.forecast == "noisy"
            ):
                errors[key] = without_unknown_days(self._errors_of_given_forecast(key, index))
        return errors

    def _errors_of_given_forecast(self, key: str, index: int) -> Array:
        observed = self._history(key).before(index)
        horizon = self.timeline.horizon_intervals
        lags = past_decision_lags(self.timeline, min(index + 1, len(observed)))
        errors = [observed[-lag:][:horizon] - self._forecast(key)(index - lag) for lag in lags.tolist()]
        return np.reshape(errors, (len(lags), horizon))

    def _build_history(self, key: str) -> InputHistory:
        earlier = [self._earlier_series[key]] if key in self._earlier_series else []
        return InputHistory(self.timeline, [*earlier, self._series[key]])

    def _build_forecast(self, key: str) -> Forecast:
        params = self._params
        series = self._series[key]
        driver = self._declared[key].varies_with
        if key in self._user_forecasts:
            return perfect(self._user_forecasts[key], self.timeline)
        if driver == "market" and params.prices_known_at and key in self._from_files:
            return day_ahead(series, self.timeline, params.prices_known_at)
        if not is_uncertain(self._declared[key]) or params.forecast == "perfect":
            return perfect(series, self.timeline)
        if params.forecast == "persistence" and key in self._recorded:
            return recorded_persistence(self._history(key), self.timeline)
        if params.forecast == "persistence":
            return persistence(series, self.timeline)
        # Inputs that follow the weather share one error; each load has an independent one.
        stream_name = key if driver == "use" else driver
        seed = [self._seed, zlib.crc32(stream_name.encode())]
        return noisy(series, self.timeline, params.forecast_error, additive=driver == "air", seed=seed)

    def _build_correction(self, key: str) -> LearnedForecast | None:
        declared = self._declared[key]
        uses_persistence = (
            self._params.forecast == "persistence"
            and key not in self._user_forecasts
            and is_uncertain(declared)
        )
        if uses_persistence and self._params.correct_forecast:
            return LearnedForecast(self._history(key), self.timeline, declared.varies_with)
        return None
