"""When a plan can charge an electric vehicle, and at what power."""

import math
from collections.abc import Mapping

import numpy as np

from plant_models.electrical.ev import WHOLE_STEP, Ev
from plant_models.schema.signals import FOLLOW
from plant_models.series import Array, Mask

_ASSURED_FRACTION = 2 / 3
"""The fraction of its rating that a plan with margins counts on, until the car has accepted more in this stay."""
_SHORTFALL_FRACTION = 0.05
"""The fraction of its rating by which a car must miss its setpoint to count as limited."""
_PROBE_FRACTION = 0.1
"""The fraction of its rating by which the first step may exceed a limit, to find out whether it still holds."""


def plugged_in_fraction(plugged_in: Array, plant_steps: int) -> Array:
    """Return the fraction of each step in which a car can charge, from the fraction for which it is plugged in.

    The car uses only whole plant steps. A part of a step counts only next to a step in which the car is away
    throughout, which keeps each departure and arrival between two steps of the plan.
    """
    fraction = np.floor(plugged_in * plant_steps / WHOLE_STEP) / plant_steps
    is_away = fraction == 0
    borders_absence = np.append(True, is_away[:-1]) | np.append(is_away[1:], False)
    return np.where(borders_absence | (fraction == 1), fraction, 0.0)


class ChargeLimitEstimator:
    """Estimates the power that a car accepts, which a cold battery or a weak supply can hold below its rating."""

    def __init__(self, name: str, car: Ev) -> None:
        self._name = name
        self._car = car
        self._limit_kw = car.max_charge_kw
        self._accepted_kw = 0.0
        """The highest power of the present stay."""
        self.total_margin_kw = 0.0
        """The power that the latest `limits_kw` withheld as a margin, summed over the steps."""

    def update(self, readings: Mapping[str, float]) -> None:
        """Compare the power of the last plant step with its setpoint."""
        car = self._car
        plugged_in, mode, soc, setpoint_kw, power_kw = (
            readings.get(f"{self._name}.{signal}", math.nan)
            for signal in ("plugged_in", "mode", "soc", "setpoint_kw", "power_kw")
        )
        if plugged_in < 1:
            self._accepted_kw = 0.0
            return
        if mode != FOLLOW or math.isnan(power_kw) or not setpoint_kw > 0:
            return
        self._accepted_kw = max(self._accepted_kw, power_kw)
        if power_kw > setpoint_kw - _SHORTFALL_FRACTION * car.max_charge_kw:
            self._limit_kw = min(max(self._limit_kw, setpoint_kw), car.max_charge_kw)
        elif soc < car.params.soc_max - 1e-4:
            self._limit_kw = max(power_kw, car.min_power_kw)

    def limits_kw(self, plugged: Mask, with_margin: bool) -> Array:
        """Return the charge limit for each step of a plan. A margin applies to the later steps of the present stay."""
        rated_kw = self._car.max_charge_kw
        limits_kw = np.full(len(plugged), self._limit_kw)
        self.total_margin_kw = 0.0
        if with_margin:
            assured_kw = max(_ASSURED_FRACTION * rated_kw, self._accepted_kw, self._car.min_power_kw)
            margins_kw = max(self._limit_kw - assured_kw, 0.0) * np.logical_and.accumulate(plugged)[1:]
            limits_kw[1:] -= margins_kw
            self.total_margin_kw = float(margins_kw.sum())
        limits_kw[0] = min(self._limit_kw + _PROBE_FRACTION * rated_kw, rated_kw)
        return limits_kw
