"""The thermal device interfaces: sinks take heat, buffers store it, and sources deliver it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar

from plant_models.device import Columns, Device, DeviceParams, P
from plant_models.schema.params import Duration, Params
from plant_models.schema.signals import AUTO, Signal
from plant_models.schema.spelling import nearest_or_all
from plant_models.series import Array

Row = Mapping[str, float]
"""One device's inputs and commands in one step."""
State = tuple[float, ...]
Devices = Mapping[str, Device[Any] | None]
"""A scenario's devices by name. A device whose parameters are invalid is None."""
Matrix = TypeVar("Matrix")

# Within a step, the sources of a sink deliver in this order.
PRIORITY_FREE_HEAT = 0
PRIORITY_SETPOINT = 1
PRIORITY_DIRECT_DRAW = 2
PRIORITY_THERMOSTAT = 3

EMITTER_OUTPUT = Signal(
    "emitter_kw",
    "kW",
    8,
    "With `emitter_time_constant`: heat that the emitter is giving to the room",
    "state",
)


def to_rows(columns: Columns, count: int) -> list[Row]:
    """Return `count` rows, one per step, from columns of that length."""
    if not columns:
        return [{}] * count
    lists = [column.tolist() for column in columns.values()]
    return [dict(zip(columns, values, strict=True)) for values in zip(*lists, strict=True)]


class StateSpace(NamedTuple, Generic[Matrix]):
    """A discrete-time linear state-space model, x[k+1] = A x[k] + B u[k]."""

    A: Matrix
    """The state matrix."""
    B: Matrix
    """The input matrix."""


class HeatRequest(NamedTuple):
    """The heat that a sink requests from its sources in one step."""

    demand_kw: float
    """The heat that its thermostat requests."""
    comfort_max_kw: float
    """The heat that brings it to its upper temperature limit. Negative if it needs cooling."""
    max_kw: float
    """The maximum heat that it can physically accept."""
    temp_c: float
    """The temperature at which the heat must be delivered."""
    sensor_is_at_max: bool = False
    """Whether a thermostat that knows only its sensor reads the upper temperature limit, or more."""

    def minus(self, heat_kw: float) -> "HeatRequest":
        """Return the request that remains once `heat_kw` has been delivered."""
        return HeatRequest(
            self.demand_kw - heat_kw,
            self.comfort_max_kw - heat_kw,
            self.max_kw - heat_kw,
            self.temp_c,
            self.sensor_is_at_max,
        )

    def for_effectiveness(self, effectiveness: float) -> "HeatRequest":
        """Return the request as a source sees it if only this share of its heat arrives in time."""
        return self._replace(
            demand_kw=self.demand_kw / effectiveness, comfort_max_kw=self.comfort_max_kw / effectiveness
        )


class SinkHistory(NamedTuple):
    """A sink's states and heat flows over a block of steps."""

    start_states: Array
    """The states at the start of each step, with a row per state variable."""
    end_states: Array
    """The states at the end of each step, with a row per state variable."""
    received_kw: Array
    drawn_kw: Array


class HeatSink(Device[P], ABC):
    """A device that receives heat."""

    can_be_cooled = False
    accepts_emitters = False
    """Whether its sources may have an `emitter_time_constant`."""

    @property
    def has_ideal_thermostat(self) -> bool:
        """Whether its thermostat requests exactly the heat that holds its setpoint."""
        return True

    @property
    def has_storage(self) -> bool:
        """Whether it has thermal storage, and so can accept more than its present demand."""
        return True

    @property
    @abstractmethod
    def nominal_temp_c(self) -> float:
        """The nominal supply temperature, which controllers assume when they plan."""

    def state_from(self, signals: Row) -> State:
        """Return the state that corresponds to its state signals."""
        return tuple(signals[name] for name in self.initial_signals())

    @abstractmethod
    def heat_request(self, state: State, inputs: Row, step_s: float) -> HeatRequest:
        """Return the heat that it requests for a step that starts in `state`."""

    @abstractmethod
    def step(self, state: State, heat_kw: float, inputs: Row, step_s: float) -> State:
        """Return the state at the end of the step. `heat_kw` is the heat received less the heat drawn."""

    @abstractmethod
    def compute_signals(self, history: SinkHistory, inputs: Columns, step_s: float) -> dict[str, Array]:
        """Return its signals over a block of steps."""


class HeatBuffer(HeatSink[P], ABC):
    """A sink from which sources can draw heat."""

    @abstractmethod
    def max_draw_kw(self, state: State, step_s: float) -> float:
        """Return the draw that would leave it empty at the end of the step."""

    def exchange(
        self, state: State, received_kw: float, drawn_kw: float, inputs: Row, step_s: float
    ) -> State:
        """Return the state at the end of a step in which it both receives and gives heat."""
        return self.step(state, received_kw - drawn_kw, inputs, step_s)


class HeatSource(Device[P], ABC):
    """A device that delivers heat to a sink.

    Its drive power is the electric power that it draws or, if it uses no electricity, the heat itself.
    """

    has_energy_cost = False
    """Whether its heat comes from purchased energy."""

    def __init__(self, params: P) -> None:
        super().__init__(params)
        self.emitter_time_constant_s: float | None = getattr(params, "emitter_time_constant", None)
        """The time constant of the first-order lag between its heat and the room, or None if there is no lag."""
        if not self.emitter_time_constant_s:
            self.signals = tuple(signal for signal in self.signals if signal != EMITTER_OUTPUT)

    @cached_property
    def sinks(self) -> tuple[str, ...]:
        """The names in `heats`. There are none if it is a sink that draws heat for itself."""
        heats = getattr(self.params, "heats", ())
        return (heats,) if isinstance(heats, str) else tuple(heats)

    def circuits(self, sinks: Mapping[str, HeatSink[Any]]) -> dict[str, Self]:
        """Return, by sink, the source as that sink sees it."""
        return dict.fromkeys(self.sinks, self)

    def initial_signals(self) -> dict[str, float]:
        """Return the output of its emitter, if it has one, which starts cold."""
        return {EMITTER_OUTPUT.name: 0.0} if self.emitter_time_constant_s else {}

    @cached_property
    def store(self) -> str | None:
        """The name of the buffer that it draws heat from, if any."""
        return getattr(self.params, "store", None)

    @property
    @abstractmethod
    def rated_kw(self) -> float:
        """The maximum drive power."""

    @property
    def min_power_kw(self) -> float:
        """The minimum drive power while it runs."""
        return 0.0

    def priority(self, inputs: Row) -> int:
        """Return its place in the delivery order of this step. Lower numbers deliver first."""
        return PRIORITY_THERMOSTAT if inputs["mode"] == AUTO else PRIORITY_SETPOINT

    def target_kw(self, request: HeatRequest, inputs: Row) -> float:
        """Return the drive power that its setpoint or thermostat asks for, within its rating.

        It is negative for cooling.
        """
        drive_kw = request.demand_kw if inputs["mode"] == AUTO else inputs["setpoint_kw"]
        return min(max(0.0, drive_kw), self.rated_kw)

    def supply(self, drive_kw: float, request: HeatRequest, inputs: Row) -> dict[str, float]:
        """Return its mean signals over a step, with `heat_kw` limited to what the sink can accept."""
        return {"heat_kw": max(0.0, min(drive_kw, request.max_kw))}

    def heat_per_kw(self, inputs: Row, temp_c: float) -> float:
        """Return the heat delivered at `temp_c` per kW of drive power."""
        return 1.0

    def heat_price(self, electricity_price: float, inputs: Row, temp_c: float) -> float:
        """Return the cost of 1 kWh of its heat. It applies only to purchased energy."""
        return electricity_price / self.heat_per_kw(inputs, temp_c)

    def validate(self, devices: Devices) -> Iterator[tuple[str, str]]:
        """Check that `heats` and `store` name suitable devices, and form no loop, and that an emitter has a room."""
        references = (
            *(("heats", sink, HeatSink, "building, heat_store or heat_demand") for sink in self.sinks),
            ("store", self.store, HeatBuffer, "heat_store"),
        )
        for key, target, interface, type_names in references:
            candidates = [
                name for name, device in devices.items() if device is None or isinstance(device, interface)
            ]
            if target is not None and target not in candidates:
                yield key, f"names no {type_names}.{nearest_or_all(target, candidates)}"
        for sink in self.sinks:
            if self.store is not None and sink in _upstream_sinks(self.store, devices):
                yield "store", f'gets its heat from "{sink}", so heat would go round in a circle'
        sinks = [device for name in self.sinks if isinstance(device := devices.get(name), HeatSink)]
        if self.emitter_time_constant_s and len(sinks) == len(self.sinks):
            rooms = sum(sink.accepts_emitters for sink in sinks)
            if rooms != 1:
                yield (
                    "emitter_time_constant",
                    f'needs one "building" in heats, which has {rooms}. Remove this key, or change heats',
                )


class EmitterParams(Params):
    """The key that every heat source has."""

    emitter_time_constant: Duration | None = None
    """Time constant of the radiators or floor between the source and its building. Default: heat arrives at once."""


class HydronicSourceParams(EmitterParams, DeviceParams):
    """Parameters of a controllable heat source that uses no electricity."""

    heats: str
    """Name of the building, heat store or heat demand that the device heats."""
    fallback: Literal["idle", "auto"] = "idle"
    """What the device does until the first write, and after the watchdog trips."""


def _column_means(columns: Columns) -> Row:
    return {name: float(column.mean()) for name, column in columns.items()}


def _upstream_sinks(sink: str, devices: Devices) -> list[str]:
    """Return the sink, and every buffer whose heat can reach it."""
    found = [sink]
    for name in found:
        for device in devices.values():
            if isinstance(device, HeatSource) and name in device.sinks and device.store not in (None, *found):
                found.append(str(device.store))
    return found


class HeatSystem:
    """The connections between a site's heat sources and sinks."""

    def __init__(self, devices: Mapping[str, Device[Any]]) -> None:
        sinks = {name: device for name, device in devices.items() if isinstance(device, HeatSink)}
        self.sources = {name: device for name, device in devices.items() if isinstance(device, HeatSource)}
        self.sources_by_sink: dict[str, dict[str, HeatSource[Params]]] = {name: {} for name in sinks}
        """Each sink's sources, in the scenario's order."""
        for name, source in self.sources.items():
            for sink, circuit in source.circuits(sinks).items():
                self.sources_by_sink[sink][name] = circuit
            if source.store and not source.sinks:
                self.sources_by_sink[name][name] = source
        buffers_by_sink = {
            sink: [source.store for source in sources.values() if source.store]
            for sink, sources in self.sources_by_sink.items()
        }
        self.sinks = {name: sinks[name] for name in TopologicalSorter(buffers_by_sink).static_order()}
        """In topological order: each sink comes after the buffers that it draws from."""

    def heat_prices(self, electricity_price: float, inputs: Mapping[str, Columns]) -> dict[str, float]:
        """Return the cost of 1 kWh of heat at each sink, from its cheapest source at that source's mean inputs.

        A sink that no purchased energy reaches is priced as if it had an electric heater.
        """
        cheapest: dict[str | None, float] = {}
        for sink_name, sink in self.sinks.items():
            sources = self.sources_by_sink[sink_name]
            prices = [cheapest[source.store] for source in sources.values() if source.store in cheapest]
            for name, source in sources.items():
                if source.has_energy_cost:
                    mean_inputs = _column_means(inputs[name])
                    prices.append(source.heat_price(electricity_price, mean_inputs, sink.nominal_temp_c))
            if prices:
                cheapest[sink_name] = min(prices)
        return {name: cheapest.get(name, electricity_price) for name in self.sinks}
