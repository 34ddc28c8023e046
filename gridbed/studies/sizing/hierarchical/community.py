"""A vectorised model of a community on the linear plant, which evaluates many sets of batteries at once.

It reproduces the `sharing` controller under perfect forecasts, and uses the same network and KPIs as a run.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from controllers.rules.sharing import incidence_matrix, local_dispatch_kw, residual_after_sharing
from plant_models.device import Device, StatelessDevice
from plant_models.electrical.battery import Battery
from plant_models.network.buses import Community as CommunityBuses
from plant_models.network.path import Path
from plant_models.network.topology import device_paths
from plant_models.plant import Plant
from plant_models.schema.signals import AUTO
from plant_models.series import Array, Times
from plant_models.stages.base import StageInputs
from plant_models.stages.storage import StorageStage
from sim.results.kpis import kpis_from_columns
from sim.scenario.scenario import Scenario

Kpis = dict[str, float | None]
BatterySet = Mapping[str, Battery | None]
"""By name: the battery that replaces one of the scenario's, or None if it is not built."""

# Limits on the number of array elements, which bound the memory.
_MAX_BATCH_VALUES = 20_000_000
_MAX_BLOCK_VALUES = 500_000
_TOLERANCE_KW = 1e-9


class _BatteryRating(NamedTuple):
    """A battery as seen from its bus. The defaults are those of a battery that is not built."""

    max_discharge_kw: float = 0.0
    max_charge_kw: float = 0.0
    kwh_per_discharge_kw: float = 1.0
    """The stored energy that 1 kW at the bus takes over one control interval."""
    kwh_per_charge_kw: float = 1.0
    usable_kwh: float = 0.0
    initial_kwh: float = 0.0
    """Above `soc_min` and any reserve."""

    @classmethod
    def from_battery(cls, battery: Battery, path: Path, interval_h: float) -> "_BatteryRating":
        params = battery.params
        charge_efficiency, discharge_efficiency = battery.efficiencies
        supply_gain, draw_gain = path.gains()
        return cls(
            max_discharge_kw=params.max_discharge_kw * supply_gain,
            max_charge_kw=params.max_charge_kw * draw_gain,
            kwh_per_discharge_kw=interval_h / (supply_gain * discharge_efficiency),
            kwh_per_charge_kw=interval_h * charge_efficiency / draw_gain,
            usable_kwh=(params.soc_max - battery.soc_floor()) * battery.capacity_kwh,
            initial_kwh=(params.soc_initial - battery.soc_floor()) * battery.capacity_kwh,
        )


class _DispatchBlock(NamedTuple):
    intervals: slice
    power_kw: Array
    """At the buses and positive in discharge, by interval, battery and battery set."""


class CommunityModel:
    """A scenario's linear plant, with `devices` in place of its devices. It calls `heartbeat` often as it works."""

    def __init__(
        self,
        scenario: Scenario,
        devices: Mapping[str, Device[Any]],
        heartbeat: Callable[[], None] = lambda: None,
    ) -> None:
        self.scenario = scenario
        self.heartbeat = heartbeat
        self.plant = Plant(devices, scenario.plant.network.params, scenario.plant.grid).linear()
        self.batteries = _batteries_in(self.plant)

        timeline = scenario.timeline
        step_edges = timeline.step_edges()
        self._exogenous = self._stateless_signals(step_edges)
        for name, signal in self.plant.signals.items():
            if signal.is_input and name.startswith("grid."):
                self._exogenous[name] = scenario.inputs.plant[name].means(step_edges)
        forecast = self._stateless_signals(timeline.interval_edges()[: timeline.decisions + 1])
        self.surpluses_kw = self.plant.network.surpluses_kw(self._powers(forecast), timeline.decisions)
        """By bus: the surplus in each control interval, with the batteries idle."""
        self._incidence = incidence_matrix(self.plant.network, list(self.batteries))
        self._cached_rating = cache(self._rating)

    def storage_shared_kwh(self, battery_sets: Sequence[BatterySet]) -> Array:
        """Return for each set the energy sent between houses, beyond what is sent with the batteries idle."""
        buses = self.plant.network.buses
        assert isinstance(buses, CommunityBuses)
        idle_sent_kw = buses.shared_kw(self.surpluses_kw)
        shared_kw = np.zeros(len(battery_sets))
        for intervals, power_kw in self._dispatch(battery_sets):
            power_by_bus = np.moveaxis(self._incidence @ power_kw, 1, 0)
            surpluses_kw = {
                bus: surplus_kw[intervals, None] + battery_kw
                for (bus, surplus_kw), battery_kw in zip(self.surpluses_kw.items(), power_by_bus, strict=True)
            }
            extra_kw = buses.shared_kw(surpluses_kw) - idle_sent_kw[intervals, None]
            shared_kw += np.maximum(extra_kw, 0.0).sum(axis=0)
        return shared_kw * self.scenario.timeline.interval_s / 3600

    def kpis_under_sharing(self, battery_sets: Sequence[BatterySet]) -> Iterator[Kpis]:
        """Yield the KPIs of each set under the `sharing` controller."""
        batch_size = max(_MAX_BATCH_VALUES // (self.scenario.timeline.decisions * len(self.batteries)), 1)
        for first in range(0, len(battery_sets), batch_size):
            batch = battery_sets[first : first + batch_size]
            power_kw = np.concatenate([block.power_kw for block in self._dispatch(batch)])
            for battery_set, set_power_kw in zip(batch, power_kw.T, strict=True):
                plant = self._plant_with(battery_set)
                yield self._kpis(plant, self._battery_signals(plant, set_power_kw))

    def kpis_under_rule(self, battery_set: BatterySet) -> Kpis:
        """Return the KPIs under `rule`: each battery serves only its house, and the remaining surplus is shared."""
        timeline = self.scenario.timeline
        plant = self._plant_with(battery_set)
        batteries = _batteries_in(plant)
        if not batteries:
            return self._kpis(plant, {})
        commands = {
            name: _constant_columns(battery.default_commands() | {"mode": AUTO}, timeline.steps)
            for name, battery in batteries.items()
        }
        stage = StorageStage(batteries, plant.network, timeline.step_s)
        inputs = StageInputs(timeline.steps, commands, upstream_kw=self._powers(self._exogenous))
        return self._kpis(plant, stage.simulate(inputs))

    def _stateless_signals(self, edges: Times) -> dict[str, Array]:
        """Return the signals of the loads, PV and wind, as means between the edges."""
        columns: dict[str, Array] = {}
        for name, device in self.plant.devices.items():
            if not isinstance(device, StatelessDevice):
                continue
            series = self.plant.select_inputs(name, self.scenario.inputs.plant)
            inputs = {key: values.means(edges) for key, values in series.items()}
            signals = device.run(inputs | _constant_columns(device.default_commands(), len(edges) - 1))
            columns |= {f"{name}.{key}": column for key, column in signals.items()}
        return columns

    def _powers(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        return {
            name: columns[f"{name}.power_kw"] for name in self.plant.devices if f"{name}.power_kw" in columns
        }

    def _rating(self, name: str, battery: Battery | None) -> _BatteryRating:
        if battery is None:
            return _BatteryRating()
        (path,) = device_paths(self.plant.network.params, name, battery.port).values()
        return _BatteryRating.from_battery(battery, path, self.scenario.timeline.interval_s / 3600)

    def _dispatch(self, battery_sets: Sequence[BatterySet]) -> Iterator[_DispatchBlock]:
        ratings = [
            [
                self._cached_rating(name, battery_set.get(name, default))
                for name, default in self.batteries.items()
            ]
            for battery_set in battery_sets
        ]
        surpluses_kw = np.array(list(self.surpluses_kw.values()))
        efficiency = self.plant.network.params.sharing_efficiency
        for block in _sharing_dispatch(surpluses_kw, ratings, self._incidence, efficiency):
            self.heartbeat()
            yield block

    def _plant_with(self, battery_set: BatterySet) -> Plant:
        devices = {name: device for name, device in {**self.plant.devices, **battery_set}.items() if device}
        return Plant(devices, self.plant.network.params, self.plant.grid)

    def _battery_signals(self, plant: Plant, power_kw: Array) -> dict[str, dict[str, Array]]:
        """Return each built battery's signals by step, from its power at the bus by control interval."""
        timeline = self.scenario.timeline
        power_by_step = np.repeat(power_kw, timeline.steps_per_decision, axis=1)[:, : timeline.steps]
        signals = {}
        for name, bus_kw in zip(self.batteries, power_by_step, strict=True):
            battery = plant.devices.get(name)
            if not isinstance(battery, Battery):
                continue
            supply_gain, draw_gain = plant.network.paths[name].gains()
            charge_efficiency, discharge_efficiency = battery.efficiencies
            terminal_kw = bus_kw / np.where(bus_kw > 0, supply_gain, draw_gain)
            internal_kw = terminal_kw * np.where(terminal_kw > 0, 1 / discharge_efficiency, charge_efficiency)
            soc_drop = np.cumsum(internal_kw) * timeline.step_s / 3600 / battery.capacity_kwh
            signals[name] = {
                "power_kw": terminal_kw,
                "soc": battery.params.soc_initial - soc_drop,
                "loss_kw": internal_kw - terminal_kw,
            }
        return signals

    def _kpis(self, plant: Plant, battery_signals: Mapping[str, Mapping[str, Array]]) -> Kpis:
        self.heartbeat()
        steps = self.scenario.timeline.steps
        columns = dict(self._exogenous)
        for name, signals in battery_signals.items():
            columns |= {f"{name}.{key}": column for key, column in signals.items()}
        grid_kw, network_signals = plant.network.balance(self._powers(columns), steps)
        columns["grid.power_kw"] = grid_kw
        columns |= {f"network.{key}": column for key, column in network_signals.items()}
        # No KPI reads the signals that stay NaN.
        columns = dict.fromkeys(plant.signals, np.full(steps, np.nan)) | columns
        # An LP for each design's final state would take longer than the screening itself.
        return kpis_from_columns(columns, steps, replace(self.scenario, plant=plant))


def _batteries_in(plant: Plant) -> dict[str, Battery]:
    return {name: device for name, device in plant.devices.items() if isinstance(device, Battery)}


def _constant_columns(commands: Mapping[str, float], count: int) -> dict[str, Array]:
    return {key: np.broadcast_to(float(value), count) for key, value in commands.items()}


def _sharing_dispatch(
    surpluses_kw: Array, ratings: list[list[_BatteryRating]], incidence: Array, efficiency: float
) -> Iterator[_DispatchBlock]:
    """Yield the dispatch of the `sharing` controller, in blocks of control intervals.

    `surpluses_kw` is by bus and interval, `ratings` by battery set and battery, and `incidence` by bus and battery.
    The working arrays have a row per battery or bus, and a column per battery set.
    """
    max_discharge_kw, max_charge_kw, kwh_per_discharge_kw, kwh_per_charge_kw, usable_kwh, stored_kwh = (
        np.array(ratings).T.copy()
    )
    # A direction is 1 for a deficit, in which the batteries discharge, and -1 for a surplus.
    directions, imbalances_kw = residual_after_sharing(surpluses_kw, efficiency)
    surplus_at = surpluses_kw.T[:, :, None]
    imbalance_at = imbalances_kw.T[:, :, None]
    block_length = max(_MAX_BLOCK_VALUES // stored_kwh.size, 1)
    exhausted_direction = 0.0
    for first in range(0, len(directions), block_length):
        intervals = slice(first, min(first + block_length, len(directions)))
        block_kw = np.zeros((intervals.stop - first, *stored_kwh.shape))
        for t, direction in enumerate(directions[intervals].tolist(), first):
            # Batteries that are all empty, or all full, stay so until the direction changes.
            if direction == exhausted_direction:
                continue
            if direction > 0:
                kwh_per_kw = kwh_per_discharge_kw
                available_kw = np.minimum(max_discharge_kw, np.maximum(stored_kwh, 0.0) / kwh_per_kw)
            else:
                kwh_per_kw = kwh_per_charge_kw
                available_kw = np.minimum(
                    max_charge_kw, np.maximum(usable_kwh - stored_kwh, 0.0) / kwh_per_kw
                )
            exhausted_direction = direction if available_kw.max() < _TOLERANCE_KW else 0.0

            # Each battery first serves its house. The others' imbalance is then met in proportion to the reserve.
            local_kw = local_dispatch_kw(imbalance_at[t], available_kw, incidence)
            power_kw = direction * local_kw
            reserve_kw = available_kw - local_kw
            unmet_kw = imbalance_at[t].sum() - local_kw.sum(axis=0)
            if np.minimum(unmet_kw, reserve_kw.sum(axis=0)).max() > _TOLERANCE_KW:
                reserve_kw *= direction
                bus_surpluses_kw = surplus_at[t] + incidence @ power_kw
                power_kw += reserve_kw * _balancing_share(
                    bus_surpluses_kw, incidence @ reserve_kw, efficiency
                )
            stored_kwh -= power_kw * kwh_per_kw
            block_kw[t - first] = power_kw
        yield _DispatchBlock(intervals, block_kw)


def _balancing_share(surpluses_kw: Array, reserve_kw: Array, efficiency: float) -> Array:
    """Return the share of `reserve_kw`, from 0 to 1, that minimises the exchange with the grid.

    The balance is concave and piecewise linear in it, with one breakpoint per bus, so Newton's method is exact.
    """
    share = np.zeros(reserve_kw.shape[1])
    net_kw = surpluses_kw
    for _ in range(len(reserve_kw) + 2):
        gains = np.where(net_kw > 0, efficiency, 1.0)
        slope = (gains * reserve_kw).sum(axis=0)
        previous = share
        share = share - (gains * net_kw).sum(axis=0) / np.where(slope == 0, np.inf, slope)
        share = np.minimum(np.maximum(share, 0.0), 1.0)
        if np.abs((share - previous) * slope).max() < _TOLERANCE_KW:
            break
        net_kw = surpluses_kw + share * reserve_kw
    return share
