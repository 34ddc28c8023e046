"""Online detection of a thermostat that is not the ideal one of the controller's model."""

import math
from collections.abc import Collection, Mapping

from plant_models.plant import Plant
from plant_models.schema.signals import AUTO

_MIN_UNDERSHOOT_K = 0.1
_NOISE_MARGIN_IN_STD = 3.0
_SETPOINT_TOLERANCE_K = 0.01
_MIN_CONSECUTIVE_DECISIONS = 2


def without_ideal_thermostats(plant: Plant, buildings: Collection[str]) -> Plant:
    """Return the plant with a PI thermostat in each of these buildings, to which the MPC does not hand over."""
    return plant.with_devices({name: plant.devices[name].with_params(thermostat="pi") for name in buildings})


class ThermostatMonitor:
    """Detects that a building's thermostat lets the air fall below its setpoint, where the model's holds it."""

    def __init__(self, building: str, sources: Collection[str], noise_std: Mapping[str, float]) -> None:
        self._building = building
        self._sources = list(sources)
        self._air_signal = f"{building}.air_temp_c"
        self._margin_k = _MIN_UNDERSHOOT_K + _NOISE_MARGIN_IN_STD * noise_std.get(self._air_signal, 0.0)
        self._undershoots = 0

    @property
    def has_failed(self) -> bool:
        """Whether it has undershot at consecutive decisions. That stays so, since it is then no longer used."""
        return self._undershoots >= _MIN_CONSECUTIVE_DECISIONS

    def update(self, readings: Mapping[str, float], simulated: Mapping[str, float]) -> None:
        """Take in the readings at a decision, and the model's signals under the same commands."""
        if self.has_failed:
            return
        setpoint_c = simulated[f"{self._building}.comfort_min_c"]
        is_in_control = all(readings.get(f"{source}.mode") == AUTO for source in self._sources)
        model_holds = simulated[self._air_signal] > setpoint_c - _SETPOINT_TOLERANCE_K
        is_too_cold = readings.get(self._air_signal, math.nan) < setpoint_c - self._margin_k
        self._undershoots = self._undershoots + 1 if is_in_control and model_holds and is_too_cold else 0
