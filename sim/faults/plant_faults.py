"""Faults in the plant, as the series that its stages take. No forecast sees them."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from plant_models.series import Array
from plant_models.stages.actuator import ActuatorFault
from sim.faults.link_faults import ReadChannel
from sim.faults.schedule import Fault
from sim.faults.schema import ActuatorDerate, ActuatorLag, GridOutage, SensorFault, Trip


class FaultySensor:
    """One signal's sensor as a device's own control loop reads it: with its faults, but without those of the link."""

    def __init__(self, signal: str, faults: Sequence[Fault], step_s: float) -> None:
        self._signal = signal
        self._true_values = array("d")
        self._channel = ReadChannel(faults, step_s, lambda _, step: self._true_values[step])

    def __call__(self, true_value: float) -> float:
        """Return the reading at the start of the next step. It must be called in every step of the run."""
        self._true_values.append(true_value)
        return self._channel.read(self._signal, len(self._true_values) - 1)

    def continue_from(self, earlier: "FaultySensor | None", step: int) -> None:
        """Start at a later step, with the history of the signal's earlier sensor, if it had a faulty one.

        A fault never reads further back than its own start, so a sensor that had none needs no history.
        """
        self._true_values = earlier._true_values if earlier else array("d", [np.nan]) * step


@dataclass
class PlantFaults:
    """The state of the actuators and the grid in each plant step of a run. By default, nothing fails."""

    actuators: dict[str, ActuatorFault] = field(default_factory=dict)
    """For the devices that have a fault."""
    grid_connected: Array | None = None
    """1, or 0 in an outage. None if no outage is scheduled."""
    sensors: dict[str, FaultySensor] = field(default_factory=dict)
    """For the signals whose sensor has a fault."""

    def track_actuators(self, devices: Iterable[str], steps: int) -> None:
        """Give devices an inactive fault. Their stage then tracks their power, from which an injected lag starts."""
        inactive = ActuatorFault.inactive(steps)
        for name in devices:
            self.actuators.setdefault(name, inactive)


def build_plant_faults(faults: Sequence[Fault], steps: int, step_s: float) -> PlantFaults:
    """Combine the scheduled faults in the plant. Where they overlap, lags add up and the lowest derating holds."""
    combined = PlantFaults()

    def actuator(device: str, active: slice) -> ActuatorFault:
        return combined.actuators.setdefault(device, ActuatorFault.inactive(steps)).during(active)

    for fault in faults:
        # A fault that ends before the run starts has a negative stop.
        active = slice(fault.steps.start, max(fault.steps.stop, 0))
        match fault.params:
            case ActuatorLag(device=device, time_constant=time_constant_s):
                actuator(device, active).time_constant_s[:] += time_constant_s
            case ActuatorDerate(device=device, share=share):
                max_share = actuator(device, active).max_share
                np.minimum(max_share, share, out=max_share)
            case Trip(device=device):
                actuator(device, active).max_share[:] = 0.0
            case GridOutage():
                if combined.grid_connected is None:
                    combined.grid_connected = np.ones(steps)
                combined.grid_connected[active] = 0.0
    sensor_faults = [fault for fault in faults if isinstance(fault.params, SensorFault)]
    for fault in sensor_faults:
        combined.sensors |= {signal: FaultySensor(signal, sensor_faults, step_s) for signal in fault.signals}
    return combined
