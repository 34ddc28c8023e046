"""Kalman filters for buildings' temperatures and disturbances, and for a single noisy state."""

import math
from collections.abc import Mapping

import numpy as np

from plant_models.series import Array
from plant_models.thermal.rc_network import RcNetwork

# The filter's tuning, as standard deviations; a state's is in K or kW. Those per √h are random walks.
_INITIAL_STATE_STD = 1.0
_INITIAL_DISTURBANCE_KW = 0.5
_CLEAN_SENSOR_STD = 0.005
_HEAT_NOISE_KW = 0.05
_DISTURBANCE_KW_PER_SQRT_H = 0.1
_STATE_CHANGE_ERROR = 0.2
_STATE_DRIFT_IN_STD_PER_SQRT_H = 0.2
_JUMP_IN_STD = 4.0

_ROUNDING = 1e-4
"""A smaller innovation is the rounding of a float32 register, and says nothing about the model."""


class RcNetworkFilter:
    """A Kalman filter on the RC model of some buildings, augmented with integrating heat disturbances.

        x[k+1] = A x[k] + B (u[k] + d[k] + w[k]),    d[k+1] = d[k] + v[k],    y[k] = C x[k] + e[k]

    x holds the temperatures and the emitters' outputs. Only a measured temperature has a disturbance, so the
    augmented model is detectable, and a constant model error leaves no offset. The caller simulates A x + B u,
    since u depends on the thermostats.
    """

    def __init__(self, network: RcNetwork, interval_s: float, noise_std: Mapping[str, float]) -> None:
        self.network = network
        size = self._size = network.size
        self._air = list(network.air_index.values())
        self._is_temperature = np.arange(size) < 2 * len(self._air)
        self._noise_std = np.array([noise_std.get(signal, 0.0) for signal in network.state_signals])
        self._interval_h = interval_s / 3600
        state_matrix, self._input_matrix = network.discretise(interval_s)
        self._transition = np.block(
            [[state_matrix, self._input_matrix], [np.zeros((size, size)), np.eye(size)]]
        )
        self._state = np.zeros(2 * size)
        """x, and then d in kW."""
        self._covariance = np.zeros((2 * size, 2 * size))
        self._has_disturbance = np.zeros(size, dtype=bool)
        self._previous_input_error_kw = np.zeros(size)

    @property
    def input_offsets(self) -> dict[str, float]:
        """The heat into each building's air that the model does not explain, by the name of its internal gain."""
        return {
            f"{name}.internal_gain_kw": float(self._state[self._size + air])
            for name, air in self.network.air_index.items()
        }

    @property
    def estimates(self) -> dict[str, float]:
        """The estimate of x, by the signals' full names."""
        return dict(zip(self.network.state_signals, self._state[: self._size].tolist(), strict=True))

    def start(self, initial: Mapping[str, float], readings: Mapping[str, float]) -> None:
        """Start at the readings. A mass with no sensor is as far from its `initial` temperature as the air is."""
        measured = self._vector(readings)
        has_sensor = ~np.isnan(measured)
        prior = self._vector(initial)
        for air in self._air:
            prior[air + 1] += np.nan_to_num(measured[air] - prior[air])
        self._state[: self._size] = np.where(has_sensor, measured, prior)
        self._has_disturbance = has_sensor & self._is_temperature
        state_std = np.where(has_sensor, self._noise_std, _INITIAL_STATE_STD)
        self._covariance = np.diag([*state_std**2, *self._has_disturbance * _INITIAL_DISTURBANCE_KW**2])

    def predict(self, simulated: Mapping[str, float], input_error_kw: Array) -> None:
        """Advance one interval, from a simulation that started at the estimate and had `input_offsets`.

        `input_error_kw` is the measured less the simulated u in the last plant step. It is taken to have lasted
        the whole interval, which is uncertain in so far as it has changed.
        """
        size = self._size
        unsimulated_kw = self._state[size:].copy()
        unsimulated_kw[self._air] = 0.0
        self._state[:size] = self._vector(simulated) + self._input_matrix @ (input_error_kw + unsimulated_kw)
        self._predict_covariance(input_error_kw - self._previous_input_error_kw)
        self._previous_input_error_kw = input_error_kw

    def predict_from_input(self, input_kw: Array, input_std_kw: Array) -> None:
        """Advance one interval, over which u was constant and is known to within this standard deviation."""
        self._state = self._transition @ self._state
        self._state[: self._size] += self._input_matrix @ input_kw
        self._predict_covariance(input_std_kw)

    def _predict_covariance(self, input_std_kw: Array) -> None:
        size = self._size
        input_variance = _HEAT_NOISE_KW**2 + input_std_kw**2
        # The disturbances step at the start of the interval, so that its innovation already corrects them.
        drift = self._has_disturbance * _DISTURBANCE_KW_PER_SQRT_H**2 * self._interval_h
        self._covariance[size:, size:] += np.diag(drift)
        self._covariance = self._transition @ self._covariance @ self._transition.T
        self._covariance[:size, :size] += self._input_matrix * input_variance @ self._input_matrix.T

    def correct(self, readings: Mapping[str, float]) -> None:
        """Update the estimate with those readings that there are. A clean sensor's reading is kept as it is."""
        measured = self._vector(readings)
        rows = np.flatnonzero(~np.isnan(measured))
        innovation = measured[rows] - self._state[rows]
        innovation[np.abs(innovation) < _ROUNDING] = 0.0
        sensor_variance = np.diag(np.maximum(self._noise_std[rows], _CLEAN_SENSOR_STD) ** 2)
        innovation_covariance = self._covariance[np.ix_(rows, rows)] + sensor_variance
        gain = np.linalg.solve(innovation_covariance, self._covariance[rows]).T
        self._state += gain @ innovation
        self._covariance -= gain @ innovation_covariance @ gain.T
        self._covariance = (self._covariance + self._covariance.T) / 2

        clean = rows[self._noise_std[rows] == 0]
        self._state[clean] = measured[clean]

    def _vector(self, signals: Mapping[str, float]) -> Array:
        return np.array([signals.get(signal, math.nan) for signal in self.network.state_signals])


class ScalarFilter:
    """A Kalman filter for one noisy state, such as an SOC, whose changes the model predicts."""

    def __init__(self, noise_std: float, interval_s: float, reading: float) -> None:
        self.estimate = reading
        self._sensor_variance = noise_std**2
        self._drift_variance = (_STATE_DRIFT_IN_STD_PER_SQRT_H * noise_std) ** 2 * interval_s / 3600
        self._variance = self._sensor_variance

    def predict(self, change: float) -> None:
        """Advance one interval, over which the model predicts this change."""
        self.estimate += change
        self._variance += self._drift_variance + (_STATE_CHANGE_ERROR * change) ** 2

    def correct(self, reading: float) -> None:
        """Update the estimate. A reading too far off to be noise shows that the model missed a change."""
        innovation = reading - self.estimate
        if innovation**2 > _JUMP_IN_STD**2 * (self._variance + self._sensor_variance):
            self._variance = innovation**2
        gain = self._variance / (self._variance + self._sensor_variance)
        self.estimate += gain * innovation
        self._variance *= 1 - gain
