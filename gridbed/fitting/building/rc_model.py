"""Simulates the plant's two-node RC building over measured periods, for the grey-box fit.

The initial state is unknown, and the model is linear in it. So responses and errors have three columns: the
value when both nodes start at the first room reading, and its sensitivity to the initial air temperature
and to the initial mass temperature. The initial state then follows from linear least squares.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from gridbed.fitting.building.periods import Period
from plant_models.series import Array
from plant_models.thermal.building import Building, BuildingParams, neighbour_input

INITIAL_STATES = 2
_AIR = 0
_MASS = 1
_INITIAL_STATE_STD_K = np.array([0.3, 3.0])
"""The prior standard deviation of the air and the mass temperature about the first room reading."""
_PREDICTION_HORIZON_S = 24 * 3600
_MAX_LEAD_TIMES = 24
_MAX_PREDICTION_ORIGINS = 1500


def neighbour_key(index: int) -> str:
    """Return the name among a fit's parameters of the conductance to a neighbour, in W/K."""
    return f"neighbours[{index}].h_w_per_k"


def scenario_keys(params: Mapping[str, float], neighbour_temps_c: Sequence[float]) -> dict[str, Any]:
    """Return a fit's parameters as a building's table, with each neighbour at a constant temperature."""
    table: dict[str, Any] = dict(params)
    neighbours = [
        {"temp_c": temp_c, "h_w_per_k": table.pop(neighbour_key(index))}
        for index, temp_c in enumerate(neighbour_temps_c)
    ]
    return table | {"neighbours": neighbours} if neighbours else table


def neighbour_conductances(params: Mapping[str, float]) -> list[float]:
    """Return the conductance to each neighbour among a fit's parameters, in W/K."""
    return [params[key] for key in takewhile(params.__contains__, map(neighbour_key, count()))]


class _Modes(NamedTuple):
    eigenvalues: Array
    eigenvectors: Array


class _InitialStateFit(NamedTuple):
    residuals_k: Array
    """Followed by the prior's term for each initial state."""
    offsets_k: Array
    """Of the air and the mass, from the first room reading."""


class RcModel:
    """A building with one set of parameters. Its modal form simulates a whole period in one filter call."""

    def __init__(self, params: Mapping[str, float]) -> None:
        # The neighbours' temperatures come from each period.
        table = scenario_keys(params, [0.0] * len(neighbour_conductances(params)))
        self._building = Building(BuildingParams.model_validate({"type": "building", **table}))
        self._constant_inputs = {"ground_temp_c": 0.0, "internal_gain_kw": 0.0} | dict(params)

    def residuals(self, period: Period, noise_k: float, day_ahead: bool) -> Array:
        """Return the room temperature's residuals at the best initial state, followed by that state's prior.

        They are the output errors of one simulation of the whole period or, with `day_ahead`, the errors of
        multi-step predictions up to a day long that start from the measured room temperature.
        """
        errors = self._air_errors(period)
        errors = self._prediction_errors(period, errors) if day_ahead else errors[~np.isnan(period.room_c)]
        return _fit_initial_state(errors, noise_k).residuals_k

    def free_run(self, period: Period, start: int, noise_k: float) -> Array:
        """Return the room temperature from row `start` on, stepped as the plant steps it, and NaN before.

        The air starts at the measured temperature. The mass is estimated from the readings until then.
        """
        history = period[: start + 1]
        errors = self._air_errors(history)
        offsets_k = _fit_initial_state(errors[~np.isnan(history.room_c)], noise_k).offsets_k
        mass_response = self._simulate(history)[-1, _MASS] - self._mass_errors(history, errors)[-1]
        state: tuple[float, ...] = (period.room_c[start], mass_response @ np.append(1, offsets_k))
        room_c = np.full(len(period), np.nan)
        for row in range(start, len(period)):
            room_c[row] = state[_AIR]
            inputs = self._inputs(period, row)
            state = self._building.step(state, period.heat_kw[row], inputs, period.step_s)
        return room_c

    def time_constants_h(self) -> Array:
        """Return the fast and the slow time constant."""
        decay_per_minute = self._modes(60.0).eigenvalues.clip(1e-300, 1 - 1e-15)
        return np.sort(-1 / 60 / np.log(decay_per_minute))

    def _inputs(self, period: Period, rows: int | slice) -> dict[str, Any]:
        return {
            **self._constant_inputs,
            "outdoor_temp_c": period.outdoor_c[rows],
            "ghi_w_per_m2": period.ghi_w_per_m2[rows],
            **{neighbour_input(index): temps_c[rows] for index, temps_c in enumerate(period.neighbours_c)},
        }

    def _state_matrix(self, step_s: float) -> Array:
        return np.array(self._building.discretise(step_s).A)

    def _modes(self, step_s: float) -> _Modes:
        eigenvalues, eigenvectors = np.linalg.eig(self._state_matrix(step_s))
        return _Modes(eigenvalues.real, eigenvectors.real)

    def _simulate(self, period: Period) -> Array:
        """Return the temperatures, indexed by row, by node, and by the three columns."""
        modes = self._modes(period.step_s)
        air_kw, mass_kw = self._building.forcing_kw(self._inputs(period, slice(None)))
        input_matrix = np.array(self._building.discretise(period.step_s).B)
        forcing_k = input_matrix @ [air_kw + period.heat_kw, mass_kw]
        # The initial state enters as an impulse in the first row.
        excitation = np.zeros((2, 3, len(period)))
        excitation[:, 0, 1:] = forcing_k[:, :-1]
        excitation[:, :, 0] = np.column_stack([np.full(2, period.room_c[0]), np.eye(2)])
        modal_excitation = np.tensordot(np.linalg.inv(modes.eigenvectors), excitation, 1)
        # The tiny offset keeps a decayed response out of the subnormal numbers, which are slow.
        modal_response = [
            lfilter([1], [1, -eigenvalue], signal + 1e-100)
            for eigenvalue, signal in zip(modes.eigenvalues, modal_excitation, strict=True)
        ]
        return np.tensordot(modes.eigenvectors, modal_response, 1).transpose(2, 0, 1)

    def _air_errors(self, period: Period) -> Array:
        """Return the simulated minus the measured room temperature, interpolated over missing readings."""
        errors = self._simulate(period)[:, _AIR]
        known = ~np.isnan(period.room_c)
        errors[:, 0] = np.interp(period.time_s, period.time_s[known], (errors[:, 0] - period.room_c)[known])
        return errors

    def _mass_errors(self, period: Period, air_errors: Array) -> Array:
        """Return the simulated mass temperature minus that of a mass driven by the measured room temperature."""
        params = self._building.params
        conductance_w_per_k = params.h_air_mass_w_per_k + params.h_mass_outdoor_w_per_k
        decay = np.exp(-conductance_w_per_k * period.step_s / (3.6e6 * params.c_mass_kwh_per_k))
        gain = (1 - decay) * params.h_air_mass_w_per_k / conductance_w_per_k
        interval_means = np.pad((air_errors[1:] + air_errors[:-1]) / 2, ((1, 0), (0, 0)))
        return lfilter([gain], [1, -decay], interval_means, axis=0)

    def _prediction_errors(self, period: Period, air_errors: Array) -> Array:
        """Return the errors of predictions from many origins, at lead times of up to a day.

        By superposition, each is the long simulation's error minus the free response to its error at the origin.
        """
        known = ~np.isnan(period.room_c)
        state_matrix = self._state_matrix(period.step_s)
        mass_errors = self._mass_errors(period, air_errors)
        stride = math.ceil(len(period) / _MAX_PREDICTION_ORIGINS)
        origins = np.flatnonzero(known)[::stride]
        horizon_steps = _PREDICTION_HORIZON_S / period.step_s
        leads = np.unique(np.ceil(np.linspace(0, horizon_steps, _MAX_LEAD_TIMES + 1)[1:]).astype(int))
        errors = []
        for lead in leads:
            rows = origins[origins + lead < len(period)]
            rows = rows[known[rows + lead]]
            from_air, from_mass = np.linalg.matrix_power(state_matrix, lead)[_AIR]
            errors.append(
                air_errors[rows + lead] - from_air * air_errors[rows] - from_mass * mass_errors[rows]
            )
        # Scaled to the weight of one residual for each row.
        return np.concatenate(errors) * np.sqrt(stride / len(leads))


def _fit_initial_state(errors: Array, noise_k: float) -> _InitialStateFit:
    """Find the initial state that minimises three-column errors, with a Gaussian prior."""
    prior = np.column_stack([np.zeros(INITIAL_STATES), np.diag(noise_k / _INITIAL_STATE_STD_K)])
    errors = np.vstack([errors, prior])
    sensitivities = errors[:, 1:]
    normal_matrix = sensitivities.T @ sensitivities
    offsets_k = -np.linalg.solve(normal_matrix, sensitivities.T @ errors[:, 0]).astype(float)
    return _InitialStateFit(errors[:, 0] + sensitivities @ offsets_k, offsets_k)
