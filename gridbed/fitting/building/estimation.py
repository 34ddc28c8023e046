"""Estimates the RC model's parameters and their standard errors by nonlinear least squares.

The output-error method, on one simulation of each whole period, is best while its residuals are white. A real
building also has unmeasured disturbances, which would bias it. The model is then fitted to multi-step
predictions of up to a day, which is how an MPC uses it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, least_squares
from scipy.signal import correlate

from gridbed.fitting.building.periods import Period
from gridbed.fitting.building.rc_model import INITIAL_STATES, RcModel, neighbour_conductances, neighbour_key
from plant_models.series import Array

INTERNAL_GAIN = "internal_gain_kw"
MIN_NOISE_K = 1e-3
_LOG_SCALED = ("c_air_kwh_per_k", "c_mass_kwh_per_k", "h_air_mass_w_per_k")
"""The parameters that come first in the search vector, by their logarithm."""
_MULTI_START = ((0.0, 0.0, 0.0), (-1.5, -1.5, -1.0), (1.0, 1.5, 0.0), (1.5, -0.5, -1.5))
"""Starting values for those three coordinates."""
_PRIOR_STD = 3.0
"""The prior standard deviation of each coordinate of the search vector."""
_MAX_WHITE_CORRELATION_LENGTH = 2.0
_CROSS_VALIDATION_TRAINING_SHARE = 0.7


class _Coordinate(NamedTuple):
    """The range of one element of the search vector: a multiple of the initial guess, or its logarithm."""

    prior_mean: float
    lower: float
    upper: float


_LOGARITHMIC = _Coordinate(prior_mean=0.0, lower=-7.0, upper=5.0)
_SIGNED = _Coordinate(prior_mean=0.0, lower=-7.0, upper=9.0)
_NONNEGATIVE = _Coordinate(prior_mean=1.0, lower=0.0, upper=200.0)
_COORDINATES = dict.fromkeys(_LOG_SCALED, _LOGARITHMIC) | {INTERNAL_GAIN: _SIGNED}


@dataclass(frozen=True, eq=False)
class Estimate:
    """A building's parameters, by scenario key, with their uncertainty."""

    params: dict[str, float]
    standard_errors: dict[str, float]
    """Of each parameter that was estimated."""
    heat_loss_error_w_per_k: float
    """The standard error of `heat_loss_w_per_k`."""
    rmse_k: float
    """Of the output-error fit."""
    has_white_residuals: bool


def heat_loss_w_per_k(params: Mapping[str, float]) -> float:
    """Return the heat loss coefficient: the steady-state heat for each kelvin that the room is warmer."""
    air_to_mass = params["h_air_mass_w_per_k"]
    mass_to_outdoor = params["h_mass_outdoor_w_per_k"]
    direct = params["h_air_outdoor_w_per_k"] + params.get("h_air_ground_w_per_k", 0.0)
    direct += sum(neighbour_conductances(params))
    return direct + air_to_mass * mass_to_outdoor / (air_to_mass + mass_to_outdoor)


def estimate_parameters(periods: Sequence[Period], ground_temp_c: float | None) -> Estimate:
    """Fit the model to the periods. A constant internal gain is included only if it is clearly significant."""
    without_gain = _Estimator(periods, ground_temp_c, with_gain=False).estimate()
    if ground_temp_c is not None and without_gain.has_white_residuals:
        return without_gain
    with_gain = _Estimator(periods, ground_temp_c, with_gain=True).estimate()
    is_significant = abs(with_gain.params[INTERNAL_GAIN]) > 3 * with_gain.standard_errors[INTERNAL_GAIN]
    if not is_significant or with_gain.rmse_k >= 0.95 * without_gain.rmse_k:
        return without_gain
    # A neighbour's temperature is often nearly steady, so a steady gain can trade against it and fit disturbances.
    if len(periods[0].neighbours_c) and not with_gain.has_white_residuals:
        error_without_k = _cross_validation_rmse_k(periods, ground_temp_c, with_gain=False)
        error_with_k = _cross_validation_rmse_k(periods, ground_temp_c, with_gain=True)
        if error_without_k <= error_with_k:
            return without_gain
    return with_gain


def _cross_validation_rmse_k(
    periods: Sequence[Period], ground_temp_c: float | None, with_gain: bool
) -> float:
    """Fit one model structure to the first part of each period, and return its error in a free run over the rest."""
    splits = []
    for period in periods:
        readings = np.flatnonzero(~np.isnan(period.room_c))
        splits.append(int(readings[int(_CROSS_VALIDATION_TRAINING_SHARE * len(readings))]))
    training = [period[: split + 1] for period, split in zip(periods, splits, strict=True)]
    estimate = _Estimator(training, ground_temp_c, with_gain).estimate()
    model = RcModel(estimate.params)
    noise_k = max(estimate.rmse_k, MIN_NOISE_K)
    errors_k = np.concatenate(
        [
            model.free_run(period, split, noise_k) - period.room_c
            for period, split in zip(periods, splits, strict=True)
        ]
    )
    return _rms(errors_k[~np.isnan(errors_k)])


def _initial_guess(periods: Sequence[Period], with_ground: bool, with_gain: bool) -> dict[str, float]:
    """Return typical parameters, scaled to the heat loss coefficient that the mean heat balance suggests."""

    def mean_magnitude(series: list[Array]) -> float:
        return float(np.nanmean(np.abs(np.concatenate(series))))

    heat_kw = mean_magnitude([period.heat_kw for period in periods])
    difference_k = mean_magnitude([period.room_c - period.outdoor_c for period in periods])
    ghi_w_per_m2 = mean_magnitude([period.ghi_w_per_m2 for period in periods])
    loss_w_per_k = float(np.clip(1000 * heat_kw / max(difference_k, 1.0), 0.01, 1e6)) if heat_kw else 150.0
    guess = {
        "c_air_kwh_per_k": 0.006 * loss_w_per_k,
        "c_mass_kwh_per_k": 0.06 * loss_w_per_k,
        "h_air_mass_w_per_k": 6 * loss_w_per_k,
        "h_air_outdoor_w_per_k": loss_w_per_k / 2,
        "h_mass_outdoor_w_per_k": loss_w_per_k / 2,
    }
    if ghi_w_per_m2:
        guess["solar_aperture_m2"] = 3 * loss_w_per_k / max(ghi_w_per_m2, 10.0)
    if with_ground:
        guess["h_air_ground_w_per_k"] = loss_w_per_k / 5
    for index in range(len(periods[0].neighbours_c)):
        guess[neighbour_key(index)] = loss_w_per_k / 2
    if with_gain:
        guess[INTERNAL_GAIN] = min(0.003 * loss_w_per_k, 20.0)
    return guess


class _Estimator:
    """The least-squares problem for one model structure. `x` is its search vector."""

    def __init__(self, periods: Sequence[Period], ground_temp_c: float | None, with_gain: bool) -> None:
        self._periods = periods
        self._noise_k = 0.1
        self._guess = _initial_guess(periods, ground_temp_c is not None, with_gain)
        self._fixed = {} if ground_temp_c is None else {"ground_temp_c": ground_temp_c}
        coordinates = [_COORDINATES.get(key, _NONNEGATIVE) for key in self._guess]
        self._prior_mean = np.array([coordinate.prior_mean for coordinate in coordinates])
        self._lower = np.array([coordinate.lower for coordinate in coordinates])
        self._upper = np.array([coordinate.upper for coordinate in coordinates])

    def estimate(self) -> Estimate:
        """Fit by output error from several starts, and then by prediction error if the residuals are correlated."""
        starts = [np.concatenate([start, self._prior_mean[len(start) :]]) for start in _MULTI_START]
        result = min(
            (self._minimise(start, tolerance=1e-3) for start in starts), key=lambda result: result.cost
        )
        # The noise level weighs the data against the priors, so the two are estimated in turn.
        for _ in range(2):
            self._noise_k = max(_rms(self._output_errors(result.x)), MIN_NOISE_K)
            result = self._minimise(result.x)

        residuals_k = self._output_errors(result.x)
        rmse_k = _rms(residuals_k)
        correlation_length = _correlation_length(residuals_k)
        is_white = correlation_length < _MAX_WHITE_CORRELATION_LENGTH or rmse_k < 10 * MIN_NOISE_K
        if not is_white:
            self._noise_k *= np.sqrt(correlation_length)
            result = self._minimise(result.x, day_ahead=True)

        standard_errors, heat_loss_error = self._standard_errors(result)
        # The solver approaches a bound without reaching it.
        x = np.where((self._lower == 0) & (result.x < 1e-5), 0.0, result.x)
        return Estimate(self._params(x), standard_errors, heat_loss_error, rmse_k, is_white)

    def _standard_errors(self, result: OptimizeResult) -> tuple[dict[str, float], float]:
        """Return the standard errors of the parameters and of the heat loss coefficient, by the delta method."""
        covariance = np.linalg.inv(result.jac.T @ result.jac)
        params = self._params(result.x)
        perturbed = [self._params(result.x + step) for step in 1e-6 * np.eye(len(result.x))]

        def propagate(changes: list[float]) -> float:
            vector = np.array(changes)
            return 1e6 * float(np.sqrt(vector @ covariance @ vector))

        errors = {key: propagate([other[key] - params[key] for other in perturbed]) for key in self._guess}
        loss_changes = [heat_loss_w_per_k(other) - heat_loss_w_per_k(params) for other in perturbed]
        return errors, propagate(loss_changes)

    def _params(self, x: Array) -> dict[str, float]:
        factors = np.concatenate([np.exp(x[: len(_LOG_SCALED)]), x[len(_LOG_SCALED) :]])
        params = {
            key: float(guess * factor)
            for (key, guess), factor in zip(self._guess.items(), factors, strict=True)
        }
        return params | self._fixed

    def _output_errors(self, x: Array) -> Array:
        """Return the residuals of one simulation of each period, without the initial state's prior."""
        model = RcModel(self._params(x))
        return np.concatenate(
            [
                model.residuals(period, self._noise_k, day_ahead=False)[:-INITIAL_STATES]
                for period in self._periods
            ]
        )

    def _minimise(self, start: Array, day_ahead: bool = False, tolerance: float = 1e-6) -> OptimizeResult:
        def residuals(x: Array) -> Array:
            model = RcModel(self._params(x))
            data = [
                model.residuals(period, self._noise_k, day_ahead) / self._noise_k for period in self._periods
            ]
            # This weak regularisation decides only what the data leave open.
            return np.concatenate([*data, (x - self._prior_mean) / _PRIOR_STD])

        return least_squares(residuals, start, bounds=(self._lower, self._upper), ftol=tolerance, max_nfev=60)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _correlation_length(residuals: Array) -> float:
    """Return the rows per independent reading: the autocorrelation, summed up to its first zero crossing."""
    autocovariance = correlate(residuals, residuals, method="fft")[len(residuals) - 1 :]
    autocorrelation = autocovariance / max(float(residuals @ residuals), 1e-300)
    first_zero = np.argmax(autocorrelation <= 0)
    return max(float(2 * autocorrelation[:first_zero].sum() - 1), 1.0)
