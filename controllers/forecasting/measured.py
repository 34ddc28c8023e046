"""Forecasts for a plant that runs elsewhere, whose inputs are known only as they are measured."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from controllers.forecasting.forecasts import CorrectedForecast, Forecaster
from plant_models.series import Array, Series, Times


class MeasuredForecaster(Forecaster):
    """A forecaster that learns from recorded measurements, and lets the caller replace any forecast."""

    def __init__(self, *arguments: Any, measured: Collection[str]) -> None:
        """Take the arguments of `Forecaster`, and the inputs whose series do not apply from the start on."""
        super().__init__(*arguments)
        self.supplied: Mapping[str, Array] = {}
        """The caller's forecasts for the present decision."""
        timeline = self.timeline
        edges = np.append(timeline.start_ns - timeline.interval_ns, timeline.interval_edges())
        self._latest: dict[str, float] = {}
        self._recorded = {}
        for key in measured:
            series = _history_then_gap(self._series[key], edges)
            self._series[key] = series
            self._recorded[key] = series.values[1 - len(edges) :]

    def record(self, index: int, means: Mapping[str, float]) -> None:
        """Record the inputs' means over the interval with this index. The one before the start has index −1."""
        for key, values in self._recorded.items():
            values[index + 1] = means.get(key, np.nan)
        self._latest |= means
        self._forecast.cache_clear()
        self._correction.cache_clear()

    def forecast_arrays(self, index: int) -> dict[str, Array]:
        """Return each input's forecast, or the caller's in its place."""
        return self._completed(super().forecast_arrays(index))

    def corrected_forecast(self, index: int) -> CorrectedForecast:
        """Return each input's corrected forecast, or the caller's in its place, which has no known errors."""
        forecast = super().corrected_forecast(index)
        rmse = {key: value for key, value in forecast.rmse.items() if key not in self.supplied}
        return forecast._replace(values=self._completed(forecast.values), rmse=rmse)

    def _completed(self, forecasts: Mapping[str, Array]) -> dict[str, Array]:
        """Fill what dropouts left open with the latest measurement, and apply the caller's forecasts."""
        filled = {key: np.nan_to_num(forecasts[key], nan=value) for key, value in self._latest.items()}
        return {**forecasts, **filled, **self.supplied}


def _history_then_gap(series: Series, edges: Times) -> Series:
    """Return the series up to the first edge, and then NaN between the edges. A constant gives no history."""
    gap = np.full(len(edges) - 1, np.nan)
    if series.start >= edges[0] or len(series.values) == 1:
        return Series(edges, gap)
    history = series.between(series.start, int(edges[0]))
    return Series(np.append(history.edges, edges[1:]), np.append(history.values, gap))
