"""Online identification of a lag between a heat source's setpoint and its power."""

import math
from collections import deque
from collections.abc import Mapping
from statistics import median
from typing import Any

from controllers.timeline import Timeline
from plant_models.heat import HeatSource
from plant_models.schema.signals import FOLLOW

_MIN_STEP_SHARE = 0.15
"""The smallest setpoint step that is used, as a share of the rating."""
_MIN_UNSETTLED_SHARE = 0.05
_MAX_UNSETTLED_SHARE = 0.95
_SAMPLES = 3


class LagIdentifier:
    """Estimates a first-order lag from a source's responses to setpoint steps.

    After a time t, a share exp(−t / τ) of a step is still outstanding. The estimate is the median τ of the last
    three steps. A derated source also falls short of a step up, so once there is a step down, only those count.
    """

    def __init__(self, name: str, source: HeatSource[Any], timeline: Timeline) -> None:
        self._name = name
        self._rated_kw = source.rated_kw
        self._power_signal = f"{name}.power_kw" if source.port else f"{name}.heat_kw"
        # A reading is the mean over the interval's last plant step.
        self._elapsed_s = timeline.interval_s - timeline.step_s / 2
        self._samples_s = deque([0.0] * _SAMPLES, maxlen=_SAMPLES)
        self._has_stepped_down = False
        self._previous_decision = 0
        self._previous_kw = math.nan

    @property
    def time_constant_s(self) -> float:
        """The estimated time constant; 0 for no lag."""
        return median(self._samples_s)

    def update(self, decision: int, readings: Mapping[str, float]) -> None:
        """Take in the readings at a decision."""
        power_kw = abs(readings.get(self._power_signal, math.nan))
        previous_kw = self._previous_kw
        is_consecutive = decision == self._previous_decision + 1
        self._previous_decision = decision
        self._previous_kw = power_kw
        if not is_consecutive or readings.get(f"{self._name}.mode") != FOLLOW:
            return
        setpoint_kw = readings.get(f"{self._name}.setpoint_kw", math.nan)
        step_kw = setpoint_kw - previous_kw
        if math.isnan(step_kw + power_kw) or abs(step_kw) <= _MIN_STEP_SHARE * self._rated_kw:
            return
        self._has_stepped_down |= step_kw < 0
        if step_kw > 0 and self._has_stepped_down:
            return
        unsettled = (setpoint_kw - power_kw) / step_kw
        # A source that does not move at all is stuck or limited, which is no lag.
        is_lag = _MIN_UNSETTLED_SHARE < unsettled < _MAX_UNSETTLED_SHARE
        self._samples_s.append(-self._elapsed_s / math.log(unsettled) if is_lag else 0.0)
