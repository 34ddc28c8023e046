"""The model of a whole site: its devices, its network and its grid connection."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

from plant_models.device import Device, WiredParams
from plant_models.electrical.grid import Grid, GridParams
from plant_models.heat import HeatSystem
from plant_models.network.network import Network
from plant_models.network.path import Port
from plant_models.network.phases import PHASE_SIGNALS
from plant_models.network.topology import NetworkParams
from plant_models.schema.signals import STALE, Input, Kpi, Signal

T = TypeVar("T")


def _ports(devices: Mapping[str, Device[Any]]) -> dict[str, Port]:
    """Return the port of each electrical device, with the bus, house and phases that its parameters name."""
    ports = {}
    for name, device in devices.items():
        port = device.port
        if port is None:
            continue
        if isinstance(device.params, WiredParams):
            params = device.params
            port = replace(port, bus=params.bus, house=params.house, phases=params.phases)
        ports[name] = port
    return ports


class Plant:
    """The parameters and structure of a site. It holds no state; the stages do."""

    def __init__(
        self,
        devices: Mapping[str, Device[Any]],
        network: NetworkParams,
        grid: Grid | None,
        hardware: Collection[str] = (),
    ) -> None:
        self.network = Network(network, _ports(devices), has_grid=grid is not None)
        self.devices = {name: device.on_network(self.network, name) for name, device in devices.items()}
        self.grid = grid
        self.hardware = tuple(hardware)
        """Names of the parts whose readings may come from real devices."""
        self.parts: dict[str, Device[Any]] = {"grid": grid} if grid else {}
        """The grid, if there is one, and then the devices."""
        self.parts |= self.devices

        self.signals_by_owner = {
            name: (*part.signals, STALE) if name in hardware else part.signals
            for name, part in self.parts.items()
        }
        self.has_phases = grid is not None and bool(
            grid.params.fuse_a or any(port.phases for port in self.network.ports.values())
        )
        """Whether the grid is metered by phase."""
        if self.has_phases:
            self.signals_by_owner["grid"] += PHASE_SIGNALS
        self.signals_by_owner["network"] = self.network.signals
        self.signals: dict[str, Signal] = {
            f"{owner}.{signal.name}": signal
            for owner, signals in self.signals_by_owner.items()
            for signal in signals
        }
        self.inputs: dict[str, Input] = {
            declared.key(name): declared for name, part in self.parts.items() for declared in part.inputs
        }
        """Every input that it can take, by full name. A run omits those that it does not need."""
        self._input_keys = {
            name: {declared.name: declared.key(name) for declared in part.inputs}
            for name, part in self.parts.items()
        }

    @cached_property
    def heat(self) -> HeatSystem:
        """The connections between its heat sources and sinks."""
        return HeatSystem(self.devices)

    @property
    def tariff(self) -> GridParams:
        """The grid's parameters. With no grid they are the defaults, which have no price and no limit."""
        return self.grid.params if self.grid else GridParams()

    @property
    def kpis(self) -> dict[str, Kpi]:
        """The KPIs that its parts declare, by name."""
        return {kpi.name: kpi for part in self.parts.values() for kpi in part.kpis}

    @property
    def off_grid_price(self) -> float:
        """The value of 1 kWh with no grid: the cheapest generator's cost, or else half the cost of unserved energy.

        At the full cost of unserved energy, a plan would shed load rather than incur a battery's losses.
        """
        unserved_cost = self.network.params.unserved_cost_per_kwh
        costs = (device.energy_cost_per_kwh for device in self.devices.values())
        cheaper = [cost for cost in costs if cost is not None and cost < unserved_cost]
        return min(cheaper, default=unserved_cost / 2)

    def initial_signals(self) -> dict[str, float]:
        """Return every state signal at the start of the run, by full name."""
        return {
            f"{name}.{signal}": value
            for name, part in self.parts.items()
            for signal, value in part.initial_signals().items()
        }

    def fallback_commands(self) -> dict[str, float]:
        """Return the value of every writable signal while no controller is in control, by full name."""
        return {
            f"{name}.{signal}": value
            for name, device in self.devices.items()
            for signal, value in device.fallback_commands().items()
        }

    def with_devices(self, replacements: Mapping[str, Device[Any]]) -> "Plant":
        """Return the same site with some of its devices replaced."""
        return Plant({**self.devices, **replacements}, self.network.params, self.grid, self.hardware)

    def linear(self) -> "Plant":
        """Return the simplified plant that the MPC plans on."""
        network = self.network.params
        if network.losses == "physical":
            network = network.model_copy(update={"losses": "linear"})
        devices = {name: device.linear() for name, device in self.devices.items()}
        return Plant(devices, network, self.grid, self.hardware)

    def select_inputs(self, name: str, inputs: Mapping[str, T]) -> dict[str, T]:
        """Return the entries of `inputs` that belong to one part, keyed by their short names."""
        return {
            short_name: inputs[key] for short_name, key in self._input_keys[name].items() if key in inputs
        }
