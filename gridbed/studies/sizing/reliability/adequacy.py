"""The adequacy model: the load that a site must shed while some of its components are down.

Demand, sun, wind and the batteries' charge at a failure are those of a run, which repeats. From then on every source
supplies all that it can, and a bus sheds its loads pro rata. Cars neither count as demand nor supply.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from plant_models.electrical.battery import Battery
from plant_models.electrical.curtailable import Curtailable
from plant_models.electrical.ev import Ev
from plant_models.network.buses import DC, Hybrid
from plant_models.network.path import Branch, Path
from plant_models.plant import Plant
from plant_models.series import Array
from sim.results.run import Run

# The components that are neither devices nor converters.
GRID = "grid"
BUS = "bus"
DC_BUS = "dc_bus"
INTERLINK = "interlink"

# The rows of an array by bus.
_MAIN = 0
_DC = 1
_UNLIMITED_KW = 1e9

Outages = Mapping[str, Any]
"""By component: whether it is down, as one value or as one for each sample."""


def component_names(plant: Plant) -> list[str]:
    """Return the names of everything in a plant that can fail."""
    network = plant.network
    names = [GRID, BUS] if network.has_grid else [BUS]
    if isinstance(network.buses, Hybrid):
        names += [DC_BUS, INTERLINK]
    return [*names, *network.ports, *network.converters]


class _Feeder(NamedTuple):
    """One branch from a load or a source to its bus."""

    bus: int
    components: frozenset[str]
    """It works only while all of these do."""
    power_kw: Array
    """At the device's terminals: what a load draws, or what a source can supply."""
    gain: float
    customer_share: float = 0.0


class _Storage(NamedTuple):
    """A battery. Its energies are what it can deliver to its bus, and its powers are at that bus."""

    bus: int
    components: frozenset[str]
    recorded_kwh: Array
    """At the start of each step of the run."""
    capacity_kwh: float
    max_discharge_kw: float
    max_charge_kw: float
    round_trip_efficiency: float


class SystemState(NamedTuple):
    """The site before any battery acts. The last axis of each array is the sample."""

    surplus_kw: Array
    """By bus."""
    demand_kw: Array
    """By bus."""
    sheddable: Array
    """By bus and index: the loss of load if the bus sheds everything."""
    disconnected: Array
    """By index: the loss of the loads whose feeders are down."""
    interlink_kw: Array
    grid_available: Array
    storage_available: Array
    """By battery."""

    def select(self, samples: Any) -> "SystemState":
        """Return the state of some of the samples."""
        return SystemState(*(values[..., samples] for values in self))


class AdequacyModel:
    """Computes the loss of load in any state of failure, at any step of a run.

    A loss of load has one row for each index: the unserved kW, and the share of the customers that is shed.
    """

    def __init__(self, run: Run, islanding: bool) -> None:
        plant = run.scenario.plant.linear()
        network = plant.network
        self.steps = len(run.timeseries)
        self.step_h = run.scenario.timeline.step_s / 3600
        self._islanding = islanding
        self._loads: list[_Feeder] = []
        self._sources: list[_Feeder] = []
        self._storages: list[_Storage] = []
        self._add_devices(plant, run.timeseries)
        self._grid = _grid_feeder(plant, run)
        if self._grid:
            self._sources.append(self._grid)

        self._interlink_kw = 0.0
        self._interlink_gains = (1.0, 1.0)
        if isinstance(network.buses, Hybrid):
            self._interlink_kw = min(network.buses.rated_kw, _UNLIMITED_KW)
            self._interlink_gains = network.buses.interlink.gains()

        unserved_kw = run.timeseries["network.unserved_kw"].to_numpy()
        demand_kw = sum((load.power_kw for load in self._loads), start=np.zeros(self.steps))
        self.base_loss = np.array([unserved_kw.mean(), _share(unserved_kw, demand_kw).mean()])
        """The mean loss of load of the run itself, with no failure."""

    def _add_devices(self, plant: Plant, timeseries: Any) -> None:
        network = plant.network
        ports = {
            name: port for name, port in network.ports.items() if not isinstance(plant.devices[name], Ev)
        }
        customers = sum(port.role == "consumes" for port in ports.values())
        for name, port in ports.items():
            device = plant.devices[name]
            for bus, branch in _branches(plant, name):
                bus_name = DC_BUS if bus == _DC else BUS
                components = frozenset([name, bus_name, *(element.name for element in branch.elements)])
                supply_gain, draw_gain = Path((Branch(1.0, branch.elements),)).gains()
                if isinstance(device, Battery):
                    soc = timeseries[f"{name}.soc"].to_numpy()
                    self._storages.append(_storage(device, soc, bus, components, supply_gain, draw_gain))
                elif port.role == "consumes":
                    power_kw = branch.share * timeseries[f"{name}.power_kw"].to_numpy()
                    customer_share = branch.share / customers
                    self._loads.append(_Feeder(bus, components, power_kw.clip(0), draw_gain, customer_share))
                    if power_kw.min() < 0:
                        self._sources.append(_Feeder(bus, components, -power_kw.clip(None, 0), supply_gain))
                else:
                    available_kw = timeseries.get(f"{name}.available_kw", port.rated_kw)
                    max_kw = np.zeros(self.steps) + np.asarray(available_kw)
                    if isinstance(device, Curtailable):
                        max_kw = device.max_power_kw(max_kw)
                    self._sources.append(_Feeder(bus, components, branch.share * max_kw, supply_gain))

    def step_at(self, hours: Any) -> Any:
        """Return the step of the repeating run at each of these times."""
        return (hours / self.step_h).astype(np.int64) % self.steps

    def recorded_kwh(self, steps: Any) -> Array:
        """Return the energy that the batteries held in the run, by battery and sample."""
        return np.array([storage.recorded_kwh[steps] for storage in self._storages]).reshape(-1, len(steps))

    def system_state(self, outages: Outages, steps: Any) -> SystemState:
        """Return the state of the site under these outages, with one sample for each of `steps`."""
        count = len(steps)

        def availability(components: frozenset[str]) -> Array:
            is_up = [~np.asarray(outages[name]) for name in components & outages.keys()]
            return np.ones(count) * np.prod(is_up, axis=0)

        grid_available = availability(self._grid.components) if self._grid else np.zeros(count)
        energised = 1.0 if self._islanding or not self._grid else grid_available
        supply_kw = np.zeros((2, count))
        for source in self._sources:
            supply_kw[source.bus] += (
                availability(source.components) * energised * source.gain * source.power_kw[steps]
            )

        demand_kw = np.zeros((2, count))
        sheddable = np.zeros((2, 2, count))
        disconnected = np.zeros((2, count))
        for load in self._loads:
            connected = availability(load.components) * energised
            power_kw = load.power_kw[steps]
            loss_if_shed = np.array([power_kw, np.full(count, load.customer_share)])
            demand_kw[load.bus] += connected * load.gain * power_kw
            sheddable[load.bus] += connected * loss_if_shed
            disconnected += (1 - connected) * loss_if_shed

        storage_available = [availability(storage.components) * energised for storage in self._storages]
        return SystemState(
            surplus_kw=supply_kw - demand_kw,
            demand_kw=demand_kw,
            sheddable=sheddable,
            disconnected=disconnected,
            interlink_kw=self._interlink_kw * availability(frozenset([INTERLINK, BUS, DC_BUS])),
            grid_available=grid_available,
            storage_available=np.array(storage_available).reshape(-1, count),
        )

    def loss_of_load(self, state: SystemState, surplus_kw: Array) -> Array:
        """Return the loss of load by index and sample, for these surpluses of the buses."""
        # A bus serves its loads before those of the other bus.
        spare_kw = np.maximum(surplus_kw, 0.0)
        deficit_kw = np.array(
            [-surplus_kw[bus] - self._interlink_inflow_kw(bus, spare_kw, state) for bus in (_MAIN, _DC)]
        )
        shed_shares = _share(np.where(deficit_kw > 1e-9, deficit_kw, 0.0), state.demand_kw)
        return state.disconnected + (shed_shares[:, None] * state.sheddable).sum(axis=0)

    def advance(self, state: SystemState, steps: Any, stored_kwh: Array, hours: Any) -> Array:
        """Dispatch the batteries for some hours, updating `stored_kwh` in place, and return the loss of load."""
        surplus_kw = state.surplus_kw.copy()
        for index, storage in enumerate(self._storages):
            efficiency = storage.round_trip_efficiency
            net_kw = surplus_kw[storage.bus] + self._interlink_inflow_kw(storage.bus, surplus_kw, state)
            headroom_kw = (storage.capacity_kwh - stored_kwh[index]).clip(0) / efficiency / hours
            max_charge_kw = np.minimum(storage.max_charge_kw, headroom_kw)
            max_discharge_kw = np.minimum(storage.max_discharge_kw, stored_kwh[index] / hours)
            charge_kw = state.storage_available[index] * net_kw.clip(-max_discharge_kw, max_charge_kw)
            surplus_kw[storage.bus] -= charge_kw
            stored_kwh[index] += hours * charge_kw * np.where(charge_kw > 0, efficiency, 1.0)
            # While the grid covers the demand, the battery's controller carries on as in the run.
            reaches_grid = (state.grid_available > 0) & ((state.interlink_kw > 0) | (storage.bus == _MAIN))
            follows_run = reaches_grid & (net_kw >= 0)
            stored_kwh[index] = np.where(follows_run, storage.recorded_kwh[steps], stored_kwh[index])
        return self.loss_of_load(state, surplus_kw)

    def _interlink_inflow_kw(self, bus: int, surplus_kw: Array, state: SystemState) -> Array:
        """Return the other bus's surplus or deficit, as this bus sees it through the interlink."""
        supply_gain, draw_gain = self._interlink_gains
        other_kw = surplus_kw[1 - bus]
        limit_kw = state.interlink_kw
        if bus == _DC:
            return (other_kw / np.where(other_kw > 0, draw_gain, supply_gain)).clip(-limit_kw, limit_kw)
        return other_kw.clip(-limit_kw, limit_kw) * np.where(other_kw > 0, supply_gain, draw_gain)


def _branches(plant: Plant, device: str) -> list[tuple[int, Branch]]:
    """Return a device's branches, each with its bus. All but a hybrid network count as one bus."""
    network = plant.network
    is_hybrid = isinstance(network.buses, Hybrid)
    return [
        (_DC if is_hybrid and bus_name == DC else _MAIN, branch)
        for bus_name, path in network.paths_by_bus[device].items()
        for branch in path.branches
    ]


def _grid_feeder(plant: Plant, run: Run) -> _Feeder | None:
    if not plant.grid:
        return None
    path = plant.network.grid_path
    components = frozenset([GRID, BUS, *(element.name for element in path.branches[0].elements)])
    max_kw = run.timeseries["grid.import_limit_kw"].to_numpy()
    _, draw_gain = path.gains()
    return _Feeder(_MAIN, components, max_kw, 1 / draw_gain)


def _storage(
    battery: Battery, soc: Array, bus: int, components: frozenset[str], supply_gain: float, draw_gain: float
) -> _Storage:
    params = battery.params
    charge_efficiency, discharge_efficiency = battery.efficiencies
    kwh_per_soc = battery.capacity_kwh * discharge_efficiency * supply_gain
    start_soc = np.append(params.soc_initial, soc[:-1])
    return _Storage(
        bus=bus,
        components=components,
        recorded_kwh=(start_soc - params.soc_min).clip(0) * kwh_per_soc,
        capacity_kwh=(params.soc_max - params.soc_min) * kwh_per_soc,
        max_discharge_kw=params.max_discharge_kw * supply_gain,
        max_charge_kw=params.max_charge_kw * draw_gain,
        round_trip_efficiency=charge_efficiency * discharge_efficiency * supply_gain / draw_gain,
    )


def _share(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros(whole.shape), where=whole > 0).clip(0, 1)
