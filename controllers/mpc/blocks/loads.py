"""The MPC blocks of devices that cannot be controlled: loads and external simulators."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import BlockInputs, DeviceBlock, ParameterValues, PowerRange
from plant_models.series import Array
from plant_models.thermal.external_building import ExternalBuilding


class _BusConnection(NamedTuple):
    """The parameter for a load's power at one bus, and the gains of its path to that bus."""

    bus_power: Any
    gain_out: float
    gain_in: float


def _at_bus(power_kw: Array, gain_out: float, gain_in: float) -> Array:
    """Return a load's power as its bus sees it. A negative load supplies the bus."""
    return power_kw * np.where(power_kw > 0, gain_in, gain_out)


class LoadBlock(DeviceBlock[Any]):
    """A fixed demand, with no variables, constraints or costs.

    Each bus that it is wired to supplies gain · power_kw[t]. In a hybrid network that may be both buses.
    """

    def build(self) -> None:
        """Declare a parameter for the power drawn from each bus."""
        self._connections: list[_BusConnection] = []
        for index, (bus, path) in enumerate(self.builder.network.paths_by_bus[self.name].items()):
            bus_power = self.builder.series_param()
            self.block.add_component(f"bus_power_{index}", bus_power)
            self.builder.add_injection(bus_power, -1.0, bus)
            self._connections.append(_BusConnection(bus_power, *path.gains()))

    def demand_kw(self, inputs: BlockInputs) -> Array:
        """Return the expected power at the device's terminals in each step."""
        return inputs.forecast["power_kw"]

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the expected power at the bus as both ends of the range."""
        bus_kw = _at_bus(self.demand_kw(inputs), self.gain_out, self.gain_in)
        return PowerRange(bus_kw, bus_kw)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the expected power at each bus."""
        power_kw = self.demand_kw(inputs)
        return [
            (bus_power, _at_bus(power_kw, gain_out, gain_in))
            for bus_power, gain_out, gain_in in self._connections
        ]


class ExternalDeviceBlock(LoadBlock):
    """A user's simulator, whose model is unknown. It is a load or a source that stays at its latest power.

    A simulator with no electrical port adds nothing to the model.
    """

    def build(self) -> None:
        """Declare the power drawn from the bus, if the device has a port."""
        if self.device.port:
            super().build()

    def demand_kw(self, inputs: BlockInputs) -> Array:
        """Return the measured consumption, held over the horizon."""
        consumption_kw = -self.device.port.sign * inputs.signals["power_kw"]
        return np.full(len(self.builder.steps), consumption_kw)

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the measured power at the bus as both ends of the range."""
        return super().consumption_range(inputs) if self.device.port else PowerRange(0.0, 0.0)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the measured power at each bus."""
        return super().parameter_values(inputs, net_load) if self.device.port else []


class ExternalBuildingBlock(DeviceBlock[ExternalBuilding]):
    """An external building, which takes no heat because its demand is unknown.

    Only the valuation of a run's final state uses it. A controller plans on `[controller.model]`.

    Constraints:
        net heat[t] = 0
    """

    def build_coupling(self) -> None:
        """Keep its sources off."""
        balance = self.builder.heat_balances[self.name]
        if balance.sources or balance.passive_inflows:
            self.block.balance = pyo.Constraint(self.builder.steps, rule=lambda _, t: balance.net_kw(t) == 0)
