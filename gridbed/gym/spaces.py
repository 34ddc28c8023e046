"""Converts between gridbed's observations and writes, and the vectors of an agent.

The environment and `PolicyController` share it, so a policy sees the same numbers in training and in a run.
"""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from gridbed.gym.ranges import Range
from plant_models.plant import Plant
from plant_models.schema.signals import AUTO, FOLLOW, MODE
from plant_models.series import Array
from sim.errors import InputError

Vector = NDArray[np.float32]


class ObservationEncoder:
    """Builds the observation vector: the clock values and signals, and then each input's forecast.

    Each range is mapped linearly to −1 to 1. Values outside it are clipped, and a signal that reads NaN is 0.
    """

    def __init__(
        self, observations: Mapping[str, Range], forecasts: Mapping[str, Range], forecast_steps: int
    ) -> None:
        self.observations = dict(observations)
        self.forecasts = dict(forecasts)
        self.forecast_steps = forecast_steps
        ranges = list(observations.values())
        for bounds in forecasts.values():
            ranges += [bounds] * forecast_steps
        if not ranges:
            raise InputError("observations and forecasts are both empty; select at least one")
        low, high = np.array(ranges).T
        self._centre = (low + high) / 2
        self._half_width = (high - low) / 2
        self._highest = np.ones(len(ranges))
        self._lowest = -self._highest
        self.space = Box(-1.0, 1.0, (len(ranges),), np.float32)

    def encode(self, time: datetime, signals: Mapping[str, float], forecast: Mapping[str, Array]) -> Vector:
        """Return the vector of an observation. `time` is on the site's wall clock."""
        values = _clock_values(time)
        values.update(signals)
        parts: list[Any] = [[values[name] for name in self.observations]]
        for name in self.forecasts:
            parts.append(forecast[name][: self.forecast_steps])
        # In place, since this runs in every step and each new array costs more than its arithmetic.
        scaled = np.concatenate(parts, dtype=float)
        scaled -= self._centre
        scaled /= self._half_width
        if math.isnan(sum(parts[0])):
            scaled[np.isnan(scaled)] = 0.0
        np.fmax(scaled, self._lowest, out=scaled)
        np.fmin(scaled, self._highest, out=scaled)
        return scaled.astype(np.float32)


def _clock_values(time: datetime) -> dict[str, float]:
    angle = math.tau * (time.hour + time.minute / 60 + time.second / 3600) / 24
    return {
        "time_of_day_sin": math.sin(angle),
        "time_of_day_cos": math.cos(angle),
        "day_of_week": time.weekday(),
    }


class ActionDecoder:
    """Turns an action vector, from −1 to 1, into writes.

    −1 and 1 are the ends of a signal's range. If 0 lies inside the range, the action 0 gives it, so that a battery
    with unequal ratings idles. An enumerated signal takes the nearest of its values.
    """

    def __init__(self, actions: Mapping[str, Range], plant: Plant) -> None:
        self.actions = dict(actions)
        self._choices = {name: plant.signals[name].choices for name in actions}
        self._modes = _implied_modes(actions, plant)
        self.space = Box(-1.0, 1.0, (len(actions),), np.float32)

    def decode(self, action: Any) -> dict[str, float]:
        """Return the writes for an action, which is clipped to the space. Raise `InputError` if it is malformed."""
        try:
            values = np.asarray(action, float).ravel().tolist()
        except (TypeError, ValueError):
            values = []
        if len(values) != len(self.actions) or any(map(math.isnan, values)):
            raise InputError(
                f"action = {action!r}: give one number from -1 to 1 for each of: {', '.join(self.actions)}"
            )
        writes = dict(self._modes)
        for (name, (low, high)), value in zip(self.actions.items(), values, strict=True):
            clipped = min(max(value, -1.0), 1.0)
            centre = 0.0 if low < 0 < high else (low + high) / 2
            physical = centre + clipped * (high - centre if clipped > 0 else centre - low)
            if choices := self._choices[name]:
                physical = choices[int(np.abs(np.subtract(choices, physical)).argmin())]
            writes[name] = physical
        return writes


def _implied_modes(actions: Mapping[str, Range], plant: Plant) -> dict[str, float]:
    """Return the mode in which each device's actions take effect: a setpoint is followed, and limits bound auto."""
    modes: dict[str, float] = {}
    for name in actions:
        owner, _, key = name.partition(".")
        mode = f"{owner}.{MODE.name}"
        if mode not in plant.signals or mode in actions:
            continue
        if key.endswith("setpoint_kw"):
            modes[mode] = FOLLOW
        else:
            modes.setdefault(mode, AUTO)
    return modes
