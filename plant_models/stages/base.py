"""The stage interface, and the first and last stages: the stateless devices and the network."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plant_models.device import Columns, StatelessDevice
from plant_models.electrical.meter import Meter
from plant_models.network.phases import PhaseMeter
from plant_models.plant import Plant
from plant_models.series import Array
from plant_models.stages.actuator import Actuator, ActuatorFault

Signals = dict[str, dict[str, Array]]
"""Signals over a block of plant steps: by owner (a device, `grid` or `network`), then by short name."""
Sensors = Mapping[str, Callable[[float], float]]
"""By full signal name: a faulty sensor, which maps the true value to its reading. Call it once in every step."""


@dataclass(slots=True)
class StageInputs:
    """What a stage needs to simulate one block. Every array has a value for each of its plant steps."""

    steps: int
    """The block's length."""
    columns: Mapping[str, Columns]
    """By member: the inputs and commands that its model declares."""
    upstream_kw: Mapping[str, Array] = field(default_factory=dict)
    """The `power_kw` of each device in `Stage.upstream`."""
    actuator_faults: Mapping[str, ActuatorFault] = field(default_factory=dict)
    """For the members that have a fault at any time in the run."""
    measured_kw: Mapping[str, Array] = field(default_factory=dict)
    """For the members that are hardware in the loop: the measured power, which replaces the model's."""
    grid_connected: Array | None = None
    """1, or 0 in a grid outage. None if the run has no outage."""
    sensors: Sensors = field(default_factory=dict)
    """The sensors that have a fault at any time in the run, for the local control loops that read them."""


class Stage(ABC):
    """A group of devices that is simulated a block of plant steps at a time. Block size never changes a result."""

    members: Sequence[str]
    """The owners of the signals that it computes."""
    upstream: Sequence[str] = ()
    """The devices of earlier stages whose `power_kw` it needs."""
    max_block_steps: int | None = None
    """The longest block that it can simulate at once; None for no limit."""
    is_exogenous: bool = False
    """Whether its signals follow from the input series alone, and so can be computed before the run."""

    @abstractmethod
    def simulate(self, inputs: StageInputs) -> Signals:
        """Advance the members' states over one block, and return the signals that they compute."""


def faulted_power_kw(actuator: Actuator, fault_free: Columns, fault: ActuatorFault) -> Array:
    """Return a device's power over a block under an actuator fault, from its signals without the fault."""
    available_kw = fault_free.get("available_kw")
    powers_kw = []
    for step, target_kw in enumerate(fault_free["power_kw"].tolist()):
        power_kw = actuator.response_kw(target_kw, fault, step)
        if available_kw is not None:
            power_kw = min(power_kw, float(available_kw[step]))
        actuator.commit(power_kw)
        powers_kw.append(power_kw)
    return np.array(powers_kw)


class StatelessStage(Stage):
    """The devices of one type whose signals follow from their inputs and commands, such as loads or PV arrays."""

    def __init__(self, devices: Mapping[str, StatelessDevice[Any]], step_s: float) -> None:
        self.members = list(devices)
        self.is_exogenous = not any(signal.writable for d in devices.values() for signal in d.signals)
        self._devices = devices
        self._actuators = {name: Actuator(d.port.rated_kw, step_s) for name, d in devices.items() if d.port}

    def simulate(self, inputs: StageInputs) -> Signals:
        """Evaluate each device's model over the whole block, then apply its actuator fault, if any."""
        signals = {name: device.run(inputs.columns[name]) for name, device in self._devices.items()}
        for name, fault in inputs.actuator_faults.items():
            signals[name]["power_kw"] = faulted_power_kw(self._actuators[name], signals[name], fault)
        return signals


class ExternalStage(StatelessStage):
    """The devices that external simulators model. Their readings arrive among their input columns."""

    # An external simulator may read the step before, and its failure must lose no earlier step.
    max_block_steps = 1

    def __init__(self, devices: Mapping[str, StatelessDevice[Any]], step_s: float) -> None:
        super().__init__(devices, step_s)
        self.is_exogenous = False


class NetworkStage(Stage):
    """The last stage: converter and wiring losses, and the power balance at the grid meter."""

    def __init__(self, plant: Plant, step_s: float) -> None:
        network = plant.network
        self.members = ["network", "grid"] if network.has_grid else ["network"]
        self.upstream = list(network.ports)
        self._network = network
        self._meter = Meter(plant.grid, step_s) if plant.grid else None
        self._phase_meter = PhaseMeter(network) if plant.has_phases else None

    def simulate(self, inputs: StageInputs) -> Signals:
        """Balance the devices' powers, and meter what the grid supplies."""
        connected = inputs.grid_connected
        import_kw, network_signals = self._network.balance(inputs.upstream_kw, inputs.steps, connected)
        if self._meter is None:
            return {"network": network_signals}
        if connected is None:
            connected = np.ones(inputs.steps)
        metered = self._meter.read(inputs.measured_kw.get("grid", import_kw), inputs.columns["grid"])
        if self._phase_meter:
            metered |= self._phase_meter.read(metered["power_kw"], inputs.upstream_kw, connected)
        return {"network": network_signals, "grid": {"connected": connected, **metered}}
