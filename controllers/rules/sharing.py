"""The community rule of Huang, Zhang and Lovati.

A house's surplus or deficit goes first to other houses, then to its battery, then to other batteries, and last to
the grid.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from controllers.interface import Observation
from controllers.rules.common import auto_mode_commands, bus_surpluses_kw, expected_powers
from plant_models.electrical.battery import Battery
from plant_models.network.network import Network
from plant_models.network.path import MAIN_BUS
from plant_models.plant import Plant
from plant_models.schema.signals import FOLLOW
from plant_models.series import Array

_EPSILON_KW = 1e-30
"""Added to a denominator, so that a fraction of zero power is 0 and not NaN."""


class Residual(NamedTuple):
    """The imbalance that remains after sharing: either only deficits or only surpluses."""

    sign: Array
    """For each case: 1 if deficits remain, and −1 if surpluses do."""
    magnitude_kw: Array
    """With a row per bus and a column per case."""


def residual_after_sharing(surpluses_kw: Array, efficiency: float) -> Residual:
    """Return what remains at each bus once the surpluses have covered the deficits, in proportion.

    `surpluses_kw` has a row per bus and a column per case, and is negative for a deficit.
    """
    surplus_kw = np.maximum(surpluses_kw, 0.0)
    deficit_kw = np.maximum(-surpluses_kw, 0.0)
    net_kw = efficiency * surplus_kw.sum(axis=0) - deficit_kw.sum(axis=0)
    has_surplus = net_kw > 0
    before_kw = np.where(has_surplus, surplus_kw, deficit_kw)
    total_after_kw = np.where(has_surplus, net_kw / efficiency, -net_kw)
    remaining_fraction = total_after_kw / (before_kw.sum(axis=0) + _EPSILON_KW)
    return Residual(np.where(has_surplus, -1.0, 1.0), before_kw * remaining_fraction)


def incidence_matrix(network: Network, batteries: list[str]) -> Array:
    """Return a matrix with a row per bus and a column per battery, which is 1 where the battery is on the bus."""
    return np.array(
        [[network.bus_by_device[name] == bus for name in batteries] for bus in network.buses.names], float
    )


def local_dispatch_kw(residual_kw: Array, available_kw: Array, incidence: Array) -> Array:
    """Return the part of its bus's residual that each battery covers, in proportion to its available power."""
    utilisation = np.minimum(residual_kw / (incidence @ available_kw + _EPSILON_KW), 1.0)
    return available_kw * (incidence.T @ utilisation)


class SharingController:
    """Sets the batteries for the coming interval in the order of the rule. Every other device is in auto mode."""

    def __init__(self, plant: Plant, interval_s: float) -> None:
        self._plant = plant
        self._interval_h = interval_s / 3600
        self._batteries = {
            name: device for name, device in plant.devices.items() if isinstance(device, Battery)
        }
        self._other_devices = [name for name in plant.network.ports if name not in self._batteries]
        self._incidence = incidence_matrix(plant.network, list(self._batteries))
        self._auto_commands = auto_mode_commands(plant)

    def decide(self, observation: Observation) -> Mapping[str, float]:
        """Return a setpoint for each battery, and auto mode for every other device."""
        network = self._plant.network
        efficiency = network.params.sharing_efficiency if network.houses else 1.0
        powers = expected_powers(self._plant, observation, self._other_devices)
        surplus_by_bus = bus_surpluses_kw(self._plant, powers)
        surpluses_kw = np.array(list(surplus_by_bus.values()))
        residual = residual_after_sharing(surpluses_kw[:, None], efficiency)
        sign = float(residual.sign[0])
        available_kw = np.array(
            [self._available_kw(name, sign, observation.signals[f"{name}.soc"]) for name in self._batteries]
        )
        local_kw = local_dispatch_kw(residual.magnitude_kw[:, 0], available_kw, self._incidence)

        def injections_kw(fraction: float) -> Array:
            """Return the batteries' powers at their buses, if this fraction of their spare power serves others."""
            return sign * (local_kw + fraction * (available_kw - local_kw))

        def grid_residual_kw(fraction: float) -> float:
            """Return the imbalance that the grid must cover; it is negative if the batteries overshoot."""
            balances_kw = surpluses_kw + self._incidence @ injections_kw(fraction)
            by_bus = dict(zip(surplus_by_bus, balances_kw.tolist(), strict=True))
            return sign * network.buses.deficit_kw(MAIN_BUS, by_bus)

        fraction = 0.0
        if grid_residual_kw(0.0) > 0:
            fraction = 1.0 if grid_residual_kw(1.0) >= 0 else brentq(grid_residual_kw, 0.0, 1.0)
        writes = dict(self._auto_commands)
        for name, power_kw in zip(self._batteries, injections_kw(fraction).tolist(), strict=True):
            writes[f"{name}.mode"] = FOLLOW
            writes[f"{name}.setpoint_kw"] = network.paths[name].device_side(power_kw)
        return writes

    def _available_kw(self, name: str, sign: float, soc: float) -> float:
        """Return the maximum power that a battery can supply to its bus over the interval, or absorb if `sign` < 0."""
        battery = self._batteries[name]
        params = battery.params
        charge_efficiency, discharge_efficiency = battery.efficiencies
        kw_per_soc = battery.capacity_kwh / self._interval_h
        if sign > 0:
            energy_limit_kw = max(soc - battery.soc_floor(), 0.0) * kw_per_soc * discharge_efficiency
            power_kw = min(params.max_discharge_kw, energy_limit_kw)
        else:
            energy_limit_kw = max(params.soc_max - soc, 0.0) * kw_per_soc / charge_efficiency
            power_kw = min(params.max_charge_kw, energy_limit_kw)
        return abs(self._plant.network.paths[name].bus_side(sign * power_kw))
