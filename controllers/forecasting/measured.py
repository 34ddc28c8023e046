"""Forecasts for a plant that runs elsewhere, whose inputs are known only as they are measured."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from controllers.forecasting.forecasts import CorrectedForecast, Forecaster
from plant_models.series import Array, Series


class MeasuredForecaster(Forecaster):
    """A forecaster that learns from recorded measurements, and lets the caller replace any forecast."""

    def __init__(self, *arguments: Any, measured: Collection[str]) -> None:
        """Take the arguments of `Forecaster`, and the inputs whose series do not apply from the start on."""
        super().__init__(*arguments)
        self.supplied: Mapping[str, Array] = {}
        """The caller's forecasts for the present decision."""
        self._measured = measured
        start_ns = self.timeline.start_ns
        unknown = Series.constant(np.nan, start_ns - 1, start_ns)
        for key in measured:
            series = self._series[key]
            # A constant is a placeholder, and gives no history.
            is_constant = len(series.values) == 1
            if is_constant:
                self._earlier_series.pop(key, None)
            has_past = series.start < start_ns and not is_constant
            self._series[key] = series.between(series.start, start_ns) if has_past else unknown
        super().record(-1, {key: self._history(key).before(0)[-1] for key in measured})

    def record(self, index: int, means: Mapping[str, float]) -> None:
        """Record the inputs' means over the interval with this index. The one before the start has index −1."""
        super().record(index, {key: mean for key, mean in means.items() if key in self._measured})

    def forecast_arrays(self, index: int) -> dict[str, Array]:
        """Return each input's forecast, or the caller's in its place."""
        return {**super().forecast_arrays(index), **self.supplied}

    def corrected_forecast(self, index: int) -> CorrectedForecast:
        """Return each input's corrected forecast, or the caller's in its place, which has no known errors."""
        forecast = super().corrected_forecast(index)
        rmse = {key: value for key, value in forecast.rmse.items() if key not in self.supplied}
        return forecast._replace(values={**forecast.values, **self.supplied}, rmse=rmse)

    def past_errors(self, index: int, keys: frozenset[str] | None = None) -> dict[str, Array]:
        """Return the past errors of the forecasts that the caller has not replaced."""
        errors_by_input = super().past_errors(index, keys)
        return {key: errors for key, errors in errors_by_input.items() if key not in self.supplied}
