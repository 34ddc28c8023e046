"""The values that a map's registers show."""

import math
from collections.abc import Mapping

from plant_models.plant import Plant
from sim.registers.map_register import MapRegister
from sim.registers.map_schema import NO_VALUE
from sim.registers.phases import PhaseQuantities
from sim.registers.user_map import UserMap


class MapValues(dict[str, float]):
    """Looks a name up among the per-phase quantities, the process image's values, and the unwritten settings."""

    def __init__(
        self, values: Mapping[str, float], initial_settings: Mapping[str, float], phases: PhaseQuantities
    ) -> None:
        self._values = values
        self._initial_settings = initial_settings
        self._phases = phases

    def __missing__(self, name: str) -> float:
        if name in self._phases.signals:
            return self._phases.value(name, self._values)
        return self._values[name] if name in self._values else self._initial_settings[name]


def displayed_values(
    user_map: UserMap, plant: Plant, values: Mapping[str, float]
) -> list[float | str | None]:
    """Return each register's value or text, for a page. It is None if `values` lack what it follows from."""
    state = MapValues(values, user_map.initial_settings(), PhaseQuantities(plant))
    return [_displayed_value(register, state) for register in user_map.registers]


def _displayed_value(register: MapRegister, state: MapValues) -> float | str | None:
    try:
        value = register.value(state)
    except KeyError:
        return None
    if register.length:
        return str(register.code(value) or "")
    return NO_VALUE if math.isnan(value) else value
