"""Actuator faults: a first-order lag and a derating between a device's setpoint and its power."""

import math
from typing import NamedTuple

import numpy as np

from plant_models.device import SETPOINT_TOLERANCE
from plant_models.series import Array


class ActuatorFault(NamedTuple):
    """The state of one device's actuator, in each plant step."""

    time_constant_s: Array
    """The time constant of its first-order lag, or 0 if it has none."""
    max_share: Array
    """The share of its rating that the device can deliver; infinite for no limit, and 0 if it has tripped."""

    @classmethod
    def inactive(cls, steps: int) -> "ActuatorFault":
        """Return a fault that has no effect in any step."""
        return cls(np.zeros(steps), np.full(steps, np.inf))

    def during(self, steps: slice) -> "ActuatorFault":
        """Return a view of some of the steps."""
        return ActuatorFault(self.time_constant_s[steps], self.max_share[steps])


class Actuator:
    """A first-order lag, integrated exactly over the step, followed by a limit. It starts at rest.

    A device that cannot run below `min_power_kw` starts at that power, and lags from there.
    """

    def __init__(self, rated_kw: float, step_s: float, min_power_kw: float = 0.0) -> None:
        self._rated_kw = rated_kw
        self._step_s = step_s
        self._min_power_kw = min_power_kw
        self._power_kw = 0.0
        self._trial_mean_kw = 0.0
        self._trial_end_kw = 0.0

    def response_kw(self, setpoint_kw: float, fault: ActuatorFault, step: int) -> float:
        """Return the mean power over a step. The state does not advance until `commit`, so it can be asked again."""
        mean_kw = end_kw = setpoint_kw
        time_constant_steps = float(fault.time_constant_s[step]) / self._step_s
        if time_constant_steps:
            is_starting = self._min_power_kw and (
                self._power_kw < self._min_power_kw <= setpoint_kw * (1 + SETPOINT_TOLERANCE)
            )
            initial_kw = self._min_power_kw if is_starting else self._power_kw
            error_kw = initial_kw - setpoint_kw
            settled_share = -math.expm1(-1 / time_constant_steps)
            mean_kw = setpoint_kw + error_kw * time_constant_steps * settled_share
            end_kw = setpoint_kw + error_kw * (1 - settled_share)
        self._trial_mean_kw = mean_kw
        self._trial_end_kw = end_kw

        max_share = float(fault.max_share[step])
        if max_share <= 1:
            limit_kw = max_share * self._rated_kw
            return min(max(mean_kw, -limit_kw), limit_kw) + 0.0  # adding 0.0 turns -0.0 into 0.0
        return mean_kw

    def commit(self, delivered_kw: float) -> None:
        """End the step. If a limit held the device back, the lag continues from the power that it delivered."""
        self._power_kw = self._trial_end_kw if delivered_kw == self._trial_mean_kw else delivered_kw
