"""The storage stage: batteries, electric vehicles and generators, which see the rest of the site's net power."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from plant_models.device import AutoRole, Columns, StatefulDevice, StepResult
from plant_models.electrical.meter_band import SELF_CONSUMPTION, MeterBand, meter_bands
from plant_models.network.network import Network
from plant_models.network.path import MAIN_BUS
from plant_models.schema.signals import AUTO
from plant_models.stages.actuator import Actuator, ActuatorFault
from plant_models.stages.base import Signals, Stage, StageInputs

Surpluses = dict[str, float]
"""By bus: generation less consumption in one step, in kW."""
SignalRows = dict[str, list[tuple[float, ...]]]
"""By device: its signals in each step, in their declared order."""


def sharing_weight_kw(network: Network, name: str) -> float:
    """Return a store's weight when several in auto mode share a deficit: its rating, kept above 0."""
    return max(network.ports[name].rated_kw, 1e-9)


def share_by_rating(deficit_kw: float, weights_kw: Mapping[str, float]) -> dict[str, float]:
    """Split a deficit, or a surplus if negative, among the stores in auto mode in proportion to their weights."""
    per_unit = deficit_kw / sum(weights_kw.values())
    return {name: per_unit * weight_kw for name, weight_kw in weights_kw.items()}


def limit_grid_exchange(device: StatefulDevice[Any], supply_kw: float, balancing_kw: float) -> float:
    """Limit a store's power so that it charges from the grid, or discharges to it, only if it may.

    `balancing_kw` is the power at which nothing crosses the meter. Both are positive on discharge.
    """
    from_grid, to_grid = device.grid_use
    if not from_grid:
        supply_kw = max(supply_kw, min(balancing_kw, 0.0))
    if not to_grid:
        supply_kw = min(supply_kw, max(balancing_kw, 0.0))
    return supply_kw


class StorageStage(Stage):
    """Simulates the dispatchable electrical devices: batteries, EVs and generators.

    In each step, the devices that follow a setpoint or ignore the site act first. The stores in auto mode then share
    the remaining surplus or deficit by rating, or as much of it as lies outside their meter band. Without a grid,
    there is no band, and backup generators cover what the stores cannot.
    """

    def __init__(self, devices: Mapping[str, StatefulDevice[Any]], network: Network, step_s: float) -> None:
        self._devices = devices
        self._network = network
        self._step_s = step_s
        self._states = {name: device.initial_state() for name, device in devices.items()}
        self._weights_kw = {name: sharing_weight_kw(network, name) for name in devices}
        self._signs = {name: network.ports[name].sign for name in devices}
        self._actuators = {
            name: Actuator(self._weights_kw[name], step_s, device.min_power_kw)
            for name, device in devices.items()
        }
        self._grid_restricted = {name for name, device in devices.items() if not all(device.grid_use)}
        # A store that may not use the grid comes last, since it must know what the others do.
        self.members = sorted(devices, key=lambda name: name in self._grid_restricted)
        self.upstream = [name for name in network.ports if name not in devices]
        self.has_single_store = (
            len(devices) == len(network.buses.names) == 1
            and devices[self.members[0]].auto_role == AutoRole.BALANCING
            and not self._grid_restricted
        )
        """Whether it is one unrestricted store on one bus. That usual case has nothing to share, and a fast path."""
        self._columns: Mapping[str, Columns] = {}
        self._faults: Mapping[str, ActuatorFault] = {}

    def simulate(self, inputs: StageInputs) -> Signals:
        """Step every device through the block."""
        self._columns = inputs.columns
        if inputs.grid_connected is not None:
            # To a device's model, the state of the grid is one more input.
            connected = {"connected": inputs.grid_connected}
            self._columns = {name: {**inputs.columns[name], **connected} for name in self.members}
        self._faults = inputs.actuator_faults

        bands = {name: by_step for name in self.members if (by_step := meter_bands(self._columns[name]))}
        if self.has_single_store and not (inputs.actuator_faults or inputs.measured_kw or bands):
            rows = self._simulate_single_store(inputs)
        else:
            rows = self._simulate_all(inputs, bands)

        signals: Signals = {}
        for name, device in self._devices.items():
            # A device computes only its first signals; the rest are its commands.
            names = (signal.name for signal in device.signals)
            signals[name] = dict(zip(names, np.array(rows[name]).T, strict=False))
        return signals

    def _simulate_single_store(self, inputs: StageInputs) -> SignalRows:
        """Return what `_simulate_all` would, bit for bit, without its bookkeeping."""
        ((name, device),) = self._devices.items()
        state = self._states[name]
        columns = self._columns[name]
        step_s = self._step_s
        path = self._network.paths[name]
        weight_kw = self._weights_kw[name]
        modes = columns["mode"].tolist()
        surpluses_kw = []
        if AUTO in modes:
            surpluses_kw = self._network.surpluses_kw(inputs.upstream_kw, inputs.steps)[MAIN_BUS].tolist()

        rows = []
        for step, setpoint_kw in enumerate(columns["setpoint_kw"].tolist()):
            if modes[step] == AUTO:
                # Not a no-op: it rounds as `share_by_rating` does, so that both loops agree bit for bit.
                share_kw = -surpluses_kw[step] / weight_kw * weight_kw
                setpoint_kw = device.auto_setpoint(state, path.device_side(share_kw), columns, step, step_s)
            result = device.advance(state, setpoint_kw, columns, step, step_s)
            state = result.state
            rows.append(result.signals)
        self._states[name] = state
        return {name: rows}

    def _simulate_all(self, inputs: StageInputs, bands: Mapping[str, list[MeterBand]]) -> SignalRows:
        setpoints_kw = {name: self._columns[name]["setpoint_kw"].tolist() for name in self.members}
        modes = {name: self._columns[name]["mode"].tolist() for name in self.members}
        measured_kw = {name: column.tolist() for name, column in inputs.measured_kw.items()}
        needs_surpluses = bool(self._grid_restricted) or any(AUTO in mode for mode in modes.values())
        upstream_surpluses = []
        if needs_surpluses:
            by_bus = self._network.surpluses_kw(inputs.upstream_kw, inputs.steps)
            upstream_surpluses = [(bus, column.tolist()) for bus, column in by_bus.items()]

        rows: SignalRows = {name: [] for name in self.members}
        for step in range(inputs.steps):
            surpluses = {bus: column[step] for bus, column in upstream_surpluses}
            results: dict[str, StepResult] = {}
            stores: list[str] = []
            backups: list[str] = []
            for name in self.members:
                if name in measured_kw:
                    results[name] = self._follow_measurement(name, measured_kw[name][step], step)
                elif modes[name][step] != AUTO:
                    setpoint_kw = self._restrict_setpoint(name, setpoints_kw[name][step], surpluses)
                    results[name] = self._trial_step(name, setpoint_kw, step)
                elif self._devices[name].auto_role == AutoRole.BALANCING:
                    stores.append(name)
                    continue
                elif self._devices[name].auto_role == AutoRole.BACKUP:
                    backups.append(name)
                    continue
                else:
                    results[name] = self._trial_step(name, self._auto_setpoint(name, 0.0, step), step)
                if needs_surpluses:
                    self._add_to_bus(name, results[name], surpluses)

            for name in backups:
                target_kw = 0.0
                if self._is_islanded(inputs, step):
                    target_kw = self._residual_deficit_kw(name, stores, surpluses, step)
                results[name] = self._trial_step(name, self._auto_setpoint(name, target_kw, step), step)
                self._add_to_bus(name, results[name], surpluses)
            stores_by_band: dict[MeterBand, list[str]] = {}
            if bands and not self._is_islanded(inputs, step):
                for name in stores:
                    band = bands[name][step] if name in bands else SELF_CONSUMPTION
                    stores_by_band.setdefault(band, []).append(name)
            if stores_by_band.keys() - {SELF_CONSUMPTION}:
                results |= self._hold_bands(stores_by_band, surpluses, step)
            elif stores:
                results |= self._dispatch_stores(stores, surpluses, step)

            for name, result in results.items():
                self._states[name] = result.state
                rows[name].append(result.signals)
                if name in self._faults:
                    self._actuators[name].commit(result.power_kw)
        return rows

    def _is_islanded(self, inputs: StageInputs, step: int) -> bool:
        if inputs.grid_connected is None:
            return not self._network.has_grid
        return not inputs.grid_connected[step]

    def _trial_step(self, name: str, setpoint_kw: float, step: int) -> StepResult:
        """Return a device's response to a setpoint. It changes no state, so the device can be asked again."""
        if name in self._faults:
            setpoint_kw = self._actuators[name].response_kw(setpoint_kw, self._faults[name], step)
        device = self._devices[name]
        return device.advance(self._states[name], setpoint_kw, self._columns[name], step, self._step_s)

    def _follow_measurement(self, name: str, measured_kw: float, step: int) -> StepResult:
        """Drive the model with a real device's power, to estimate the states that the device does not report."""
        modelled = self._trial_step(name, measured_kw, step)
        _, *other_signals = modelled.signals
        return StepResult(modelled.state, (measured_kw, *other_signals))

    def _auto_setpoint(self, name: str, target_kw: float, step: int) -> float:
        device = self._devices[name]
        return device.auto_setpoint(self._states[name], target_kw, self._columns[name], step, self._step_s)

    def _add_to_bus(self, name: str, result: StepResult, surpluses: Surpluses) -> None:
        network = self._network
        surpluses[network.bus_by_device[name]] += network.paths[name].bus_side(
            self._signs[name] * result.power_kw
        )

    def _balancing_kw(self, name: str, surpluses: Surpluses) -> float:
        """Return what the device must supply for nothing to cross the site's meter."""
        network = self._network
        return network.paths[name].device_side(
            network.buses.deficit_kw(network.bus_by_device[name], surpluses)
        )

    def _restrict_setpoint(self, name: str, setpoint_kw: float, surpluses: Surpluses) -> float:
        if name not in self._grid_restricted:
            return setpoint_kw
        sign = self._signs[name]
        balancing_kw = self._balancing_kw(name, surpluses)
        return sign * limit_grid_exchange(self._devices[name], sign * setpoint_kw, balancing_kw)

    def _residual_deficit_kw(self, backup: str, stores: list[str], surpluses: Surpluses, step: int) -> float:
        """Return the deficit that the stores in auto mode would leave to a backup generator."""
        residual = dict(surpluses)
        self._dispatch_stores(stores, residual, step)
        return self._balancing_kw(backup, residual)

    def _dispatch_stores(self, stores: list[str], surpluses: Surpluses, step: int) -> dict[str, StepResult]:
        """Have the stores in auto mode balance their buses, one bus after another, and update `surpluses`."""
        network = self._network
        results: dict[str, StepResult] = {}
        for bus in network.buses.names:
            on_bus = [name for name in stores if network.bus_by_device[name] == bus]
            if on_bus:
                results |= self._share_deficit(network.buses.auto_target_kw(bus, surpluses), on_bus, step)
                for name in on_bus:
                    self._add_to_bus(name, results[name], surpluses)
        return results

    def _share_deficit(self, deficit_kw: float, stores: list[str], step: int) -> dict[str, StepResult]:
        """Share a deficit by rating. What a saturated store leaves is shared again among the others."""
        paths = self._network.paths
        results: dict[str, StepResult] = {}
        weights_kw = {name: self._weights_kw[name] for name in stores}
        while weights_kw:
            unsaturated = {}
            for name, share_kw in share_by_rating(deficit_kw, weights_kw).items():
                target_kw = paths[name].device_side(share_kw)
                setpoint_kw = self._auto_setpoint(name, target_kw, step)
                if name in self._grid_restricted:
                    setpoint_kw = limit_grid_exchange(self._devices[name], setpoint_kw, target_kw)
                results[name] = self._trial_step(name, setpoint_kw, step)
                delivered_kw = results[name].power_kw
                if delivered_kw == target_kw:
                    unsaturated[name] = weights_kw[name]
                else:
                    deficit_kw -= paths[name].bus_side(delivered_kw)
            if len(unsaturated) == len(weights_kw):
                break
            weights_kw = unsaturated
        return results

    def _hold_bands(
        self, stores_by_band: Mapping[MeterBand, list[str]], surpluses: Surpluses, step: int
    ) -> dict[str, StepResult]:
        """Have the stores in auto mode hold the meter within their bands, and update `surpluses`.

        They start from their setpoints. The narrowest band acts first, so that a wider one backs it up.
        """
        network = self._network
        results: dict[str, StepResult] = {}
        for band, stores in stores_by_band.items():
            if band != SELF_CONSUMPTION:
                for name in stores:
                    self._request_power(
                        name, self._columns[name]["setpoint_kw"].item(step), results, surpluses, step
                    )
        for band in sorted(stores_by_band, key=lambda band: band.width_kw):
            stores = stores_by_band[band]
            if band == SELF_CONSUMPTION:
                results |= self._dispatch_stores(stores, surpluses, step)
                continue
            for bus in network.buses.names:
                on_bus = [name for name in stores if network.bus_by_device[name] == bus]
                self._correct_meter(band, bus, on_bus, results, surpluses, step)
        return results

    def _correct_meter(
        self,
        band: MeterBand,
        bus: str,
        stores: list[str],
        results: dict[str, StepResult],
        surpluses: Surpluses,
        step: int,
    ) -> None:
        """Share by rating what brings the meter into the band. What a saturated store leaves is shared again."""
        network = self._network
        while stores:
            min_correction_kw = network.auto_target_kw(bus, surpluses, band.max_kw)
            max_correction_kw = network.auto_target_kw(bus, surpluses, band.min_kw)
            correction_kw = min(max(0.0, min_correction_kw), max_correction_kw)
            if not correction_kw:
                return
            unsaturated = []
            weights_kw = {name: self._weights_kw[name] for name in stores}
            for name, share_kw in share_by_rating(correction_kw, weights_kw).items():
                path = network.paths[name]
                target_kw = path.device_side(path.bus_side(results[name].power_kw) + share_kw)
                self._request_power(name, target_kw, results, surpluses, step)
                if results[name].power_kw == target_kw:
                    unsaturated.append(name)
            if unsaturated == stores:
                return
            stores = unsaturated

    def _request_power(
        self, name: str, target_kw: float, results: dict[str, StepResult], surpluses: Surpluses, step: int
    ) -> None:
        """Ask a store in auto mode for a power, in place of any earlier request, and update both mappings."""
        if name in results:
            network = self._network
            surpluses[network.bus_by_device[name]] -= network.paths[name].bus_side(results[name].power_kw)
        setpoint_kw = self._restrict_setpoint(name, self._auto_setpoint(name, target_kw, step), surpluses)
        results[name] = self._trial_step(name, setpoint_kw, step)
        self._add_to_bus(name, results[name], surpluses)
