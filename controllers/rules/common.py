"""Helpers that several controllers share: auto-mode commands, and the powers expected in the coming interval."""

import numpy as np

from controllers.interface import Observation
from plant_models.electrical.curtailable import Curtailable
from plant_models.plant import Plant
from plant_models.schema.signals import AUTO, MODE
from plant_models.series import Array


def auto_mode_commands(plant: Plant) -> dict[str, float]:
    """Return the writes that put every device in auto mode, as in a house with no EMS."""
    return {name: AUTO for name, signal in plant.signals.items() if signal is MODE}


def expected_powers(plant: Plant, observation: Observation, names: list[str]) -> dict[str, Array]:
    """Return each named device's expected power in the coming interval, as an array of one element.

    It is the MPC's forecast for a load, PV or wind, and the latest measurement for any other device.
    """
    forecast = observation.corrected_forecast().values
    powers = {}
    for name in names:
        if isinstance(device := plant.devices[name], Curtailable):
            powers[name] = device.max_power_kw(forecast[f"{name}.available_kw"][:1])
        elif f"{name}.power_kw" in forecast:
            powers[name] = forecast[f"{name}.power_kw"][:1]
        else:
            powers[name] = np.array([observation.signals[f"{name}.power_kw"]])
    return powers


def bus_surpluses_kw(plant: Plant, powers: dict[str, Array]) -> dict[str, float]:
    """Return the surplus of each bus, for device powers such as `expected_powers` returns."""
    return {bus: float(surplus[0]) for bus, surplus in plant.network.surpluses_kw(powers, 1).items()}
