"""The schema of a scenario's `[[faults]]` tables."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from plant_models.schema.params import Duration, Fraction, NonNegative, Params
from sim.config.spans import TimeSpec

Number = Annotated[float, Field(ge=-1e9, le=1e9)]


class FaultParams(Params):
    """A table `[[faults]]` of a scenario. A fault acts on every plant step that it touches."""

    is_in_plant: ClassVar[bool] = False
    """Whether it acts on the plant itself, and so needs no link."""

    type: str
    """The type of fault, which is one of those below."""
    start: TimeSpec | None = None
    """The fault's start: elapsed (`"6h"`) or on the wall clock (`"14:00"`, `"2025-03-27 14:00"`). Default: at once."""
    duration: Duration | None = None
    """The duration of the fault. Default: until the run's end."""
    end: TimeSpec | None = None
    """The end of the fault, in place of `duration`; written like `start`."""
    injected: bool | None = None
    """Whether an operator injected the fault during the run, so that no built-in state estimator is tuned to it."""

    @model_validator(mode="after")
    def _check_single_end(self) -> Self:
        if self.duration is not None and self.end is not None:
            raise ValueError("duration and end are both given; keep one")
        return self


class WriteFault(FaultParams):
    """A fault on the link that affects the controller's writes."""

    signal: str | None = None
    """The affected signal, or a pattern such as `"battery.*"`. Default: every write."""


class Delay(WriteFault):
    """Writes arrive late, by whole plant steps. So do readings, if `signal` names them."""

    delay: Duration
    """The transport delay of each affected value."""


class Jitter(WriteFault):
    """Writes arrive late by a random time, and stay in order."""

    delay: Duration
    """The maximum delay. Each delay is drawn uniformly between 0 and this."""


class LostWrites(WriteFault):
    """Writes are confirmed but never arrive."""

    probability: Fraction = 1.0
    """The probability that the writes of one plant step are lost."""


class LinkOutage(FaultParams):
    """No write arrives, and every reading keeps its last value."""


class SensorFault(FaultParams):
    """A fault on the link that affects readings."""

    signal: str
    """The affected reading, or a pattern such as `"battery.*"`."""


class SensorStuck(SensorFault):
    """A reading stops changing."""

    value: Number | None = None
    """The value at which the reading sticks. Default: its value at the fault's start."""


class SensorDrift(SensorFault):
    """A reading drifts linearly away from the true value."""

    per_hour: Number
    """The drift per hour, in the signal's unit."""


class SensorNoise(SensorFault):
    """A reading has white Gaussian noise."""

    std: NonNegative
    """The standard deviation of the noise, in the signal's unit."""


class DeviceFault(FaultParams):
    """A fault in the plant that affects one device's actuator."""

    is_in_plant = True

    device: str
    """The name of the affected device."""


class ActuatorLag(DeviceFault):
    """A device's power follows its setpoint with a first-order lag."""

    time_constant: Duration
    """The time to reach 63 % of a step change."""


class ActuatorDerate(DeviceFault):
    """A device's power is limited to part of its rating."""

    share: Fraction
    """The share of its rating that the device can still deliver."""


class Trip(DeviceFault):
    """A device's power is 0."""


class GridOutage(FaultParams):
    """Nothing crosses the meter. The site's deficit is unserved, and its surplus is spilled."""

    is_in_plant = True


class ModbusFault(FaultParams):
    """A fault of the Modbus connection. It has no effect on an offline run."""

    probability: Fraction = 1.0
    """The probability that a request is affected. Requests for `clock.*` alone never are."""
    device: str | None = None
    """The device whose requests fail, or `"grid"`, on units that serve nothing else. Default: all units."""


class ExceptionReply(ModbusFault):
    """Over Modbus: a request is refused."""

    code: Annotated[int, Field(ge=1, le=255)] = 4
    """The exception code; 4 is a device failure, and 6 is busy."""


class NoReply(ModbusFault):
    """Over Modbus: a request is ignored."""


class DroppedConnection(ModbusFault):
    """Over Modbus: a request closes its connection. On a serial line it is ignored."""


FAULT_TYPES: dict[str, Any] = {
    "delay": Delay,
    "jitter": Jitter,
    "lost_writes": LostWrites,
    "link_outage": LinkOutage,
    "sensor_stuck": SensorStuck,
    "sensor_drift": SensorDrift,
    "sensor_noise": SensorNoise,
    "actuator_lag": ActuatorLag,
    "actuator_derate": ActuatorDerate,
    "trip": Trip,
    "grid_outage": GridOutage,
    "exception_reply": ExceptionReply,
    "no_reply": NoReply,
    "dropped_connection": DroppedConnection,
}
"""The schema of each fault, by the value of its `type` key."""
