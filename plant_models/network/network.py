"""The site's network: its buses, the paths from its devices to them, and the power balance."""

from collections.abc import Iterator, Mapping

import numpy as np

from plant_models.network.buses import DC, Buses, Community, Hybrid
from plant_models.network.path import MAIN_BUS, Element, Path, Port
from plant_models.network.topology import NetworkParams, combined_rating_kw, device_paths, inverter_path
from plant_models.schema.signals import Signal
from plant_models.series import Array

_SIGNALS = (
    Signal("loss_kw", "kW", 0, "Loss in all converters and wiring"),
    Signal("wiring_loss_kw", "kW", 2, "Loss in wiring"),
    Signal("unserved_kw", "kW", 4, "Demand that the site could not meet, with no grid or in an outage"),
    Signal("spilled_kw", "kW", 6, "Supply that the site could not use, with no grid or in an outage"),
)
_BALANCE_TOLERANCE_KW = 1e-12


class Network:
    """The buses, converters and wiring of a site, sized from the devices' ratings alone."""

    def __init__(self, params: NetworkParams, ports: Mapping[str, Port], has_grid: bool) -> None:
        self.params = params
        self.ports = dict(ports)
        self.has_grid = has_grid
        self.paths_by_bus = {name: device_paths(params, name, port) for name, port in ports.items()}
        """Each device's path to each of its buses."""
        self.paths = {
            name: Path(tuple(branch for path in paths.values() for branch in path.branches))
            for name, paths in self.paths_by_bus.items()
        }
        """Each device's branches as one path, whichever bus they lead to."""
        self.bus_by_device = {name: next(iter(paths)) for name, paths in self.paths_by_bus.items()}
        """Each device's bus. For a load on two buses, it is the first."""
        self.houses = list(dict.fromkeys(port.house for port in ports.values() if port.house))
        self.buses = self._build_buses()
        self.grid_path = inverter_path(
            params,
            "grid",
            params.grid_converter if params.topology == "dc" and has_grid else "none",
            params.grid_converter_kw or combined_rating_kw((port, 1.0) for port in ports.values()),
        )
        """The path from the main bus, which is on its device side, to the meter."""
        self.converters = [element.name for _, element in self._elements() if element.name != "wiring"]
        self.standby_kw = {name: port.standby_kw for name, port in ports.items() if port.standby_kw}
        self.signals = (
            *_SIGNALS,
            *self.buses.signals,
            *(Signal(f"{name}_loss_kw", "kW", None, "Loss in this converter") for name in self.converters),
        )
        if self.standby_kw:
            self.signals += (Signal("standby_loss_kw", "kW", None, "Standby consumption of all batteries"),)

    def validate(self) -> Iterator[tuple[list[str], str]]:
        """Yield (scenario key, message) for each invalid converter or combination of keys."""
        too_lossy = (
            "its converter would lose more than its input power. Check the values: V, ohm, J, A and Hz"
        )
        invalid = {owner for owner, element in self._elements() if not element.curve.is_monotonic()}
        for owner in sorted(invalid):
            key = ["network", "grid_converter"] if owner == "grid" else ["devices", owner]
            yield key, too_lossy
        if isinstance(self.buses, Hybrid):
            (interlink,) = self.buses.interlink.branches
            if not all(element.curve.is_monotonic() for element in interlink.elements):
                yield ["network", "interlink"], too_lossy
            if self.houses:
                message = 'a community cannot be hybrid. Use "ac" or "dc", or name no house'
                yield ["network", "topology"], message

    def surpluses_kw(self, powers: Mapping[str, Array], count: int) -> dict[str, Array]:
        """Return the net power that the devices in `powers` feed into each bus over `count` steps."""
        surpluses, _ = self._flow(powers, count)
        return surpluses

    def auto_target_kw(self, bus: str, surpluses: Mapping[str, float], meter_kw: float) -> float:
        """Return the power that must be fed into `bus` for the meter that its batteries regulate to read `meter_kw`."""
        metered_bus = self.buses.metered_bus(bus)
        imported_kw = -self.grid_path.device_side(-meter_kw) if metered_bus == MAIN_BUS else meter_kw
        return self.buses.auto_target_kw(
            bus, {**surpluses, metered_bus: surpluses[metered_bus] + imported_kw}
        )

    def balance(
        self, powers: Mapping[str, Array], count: int, connected: Array | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Solve the power balance, and return the grid import and the network's signals.

        `connected` is 0 in the steps of a grid outage, or None if the scenario has no outages.
        """
        surpluses, losses = self._flow(powers, count)
        surplus_kw, bus_signals = self.buses.merge(surpluses)
        # A battery in auto mode leaves a rounding error, which must not count as flow through the meter.
        surplus_kw[np.abs(surplus_kw) < _BALANCE_TOLERANCE_KW] = 0.0

        signals = {signal.name: np.zeros(count) for signal in self.signals}
        if connected is None and self.has_grid:
            islanded_kw = None
        else:
            is_islanded = True if connected is None else connected == 0
            islanded_kw = np.where(is_islanded, surplus_kw, 0.0)
            surplus_kw = np.where(is_islanded, 0.0, surplus_kw)
        export_kw, grid_losses = self.grid_path.flow(surplus_kw)

        for name, loss_kw in losses + grid_losses:
            signals[f"{name}_loss_kw"] += loss_kw
            signals["loss_kw"] += loss_kw
        for name, power_kw in bus_signals.items():
            signals[name] += power_kw
        # Subtracting from 0.0, unlike negating, never gives -0.0.
        if islanded_kw is not None:
            signals["unserved_kw"] += np.maximum(0.0 - islanded_kw, 0)
            signals["spilled_kw"] += np.maximum(islanded_kw, 0)
        return 0.0 - export_kw, signals

    def _flow(
        self, powers: Mapping[str, Array], count: int
    ) -> tuple[dict[str, Array], list[tuple[str, Array]]]:
        """Return the surplus of each bus, and the name and loss of each element on the way."""
        surpluses = {bus: np.zeros(count) for bus in self.buses.names}
        losses = []
        for name, standby_kw in self.standby_kw.items():
            surpluses[self.bus_by_device[name]] -= standby_kw
            losses.append(("standby", np.full(count, standby_kw)))
        for name, port in self.ports.items():
            if name not in powers:
                continue
            for bus, path in self.paths_by_bus[name].items():
                bus_kw, path_losses = path.flow(port.sign * powers[name])
                surpluses[bus] += bus_kw
                losses += path_losses
        return surpluses, losses

    def _elements(self) -> Iterator[tuple[str, Element]]:
        """Yield every converter and wire of the devices and the grid, with the name of its owner."""
        for owner, path in {**self.paths, "grid": self.grid_path}.items():
            for branch in path.branches:
                for element in branch.elements:
                    yield owner, element

    def _build_buses(self) -> Buses:
        params = self.params
        if params.topology == "hybrid":
            dc_ports = (
                (self.ports[name], branch.share)
                for name, paths in self.paths_by_bus.items()
                if DC in paths
                for branch in paths[DC].branches
            )
            rated_kw = params.interlink_kw or combined_rating_kw(dc_ports)
            return Hybrid(inverter_path(params, "interlink", params.interlink, rated_kw), params.interlink_kw)
        if self.houses:
            return Community(self.houses, params.sharing_efficiency)
        return Buses()
