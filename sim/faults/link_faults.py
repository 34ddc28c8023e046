"""Faults on the link: what happens to readings and writes between the plant and the controller."""

import math
from collections.abc import Callable, Sequence

from sim.faults.schedule import Fault
from sim.faults.schema import (
    Delay,
    Jitter,
    LinkOutage,
    LostWrites,
    SensorDrift,
    SensorFault,
    SensorNoise,
    SensorStuck,
    WriteFault,
)


def ceil_steps(seconds: float, step_s: float) -> int:
    """Return a duration in plant steps, rounded up, without letting a rounding error add a step."""
    return math.ceil(round(seconds / step_s, 9))


class ReadChannel:
    """Applies faults to readings: first the sensor's, in the scenario's order, then delays and outages."""

    def __init__(
        self, faults: Sequence[Fault], step_s: float, true_value: Callable[[str, int], float]
    ) -> None:
        """`true_value` returns a signal's fault-free reading at the start of the present or an earlier step."""
        self._step_s = step_s
        self._true_value = true_value
        self._faults = [
            fault
            for fault_type in (SensorFault, Delay, LinkOutage)
            for fault in faults
            if isinstance(fault.params, fault_type)
        ]

    def affected_signals(self, step: int) -> set[str]:
        """Return the signals on which a fault acts at a step."""
        return {name for fault in self._faults if step in fault.steps for name in fault.signals}

    def read(self, name: str, step: int) -> float:
        """Return a signal as the controller receives it."""
        # Trace the reading back from the controller to the sensor, since a delay changes the step that is read.
        error = 0.0
        for fault in reversed(self._faults):
            if step not in fault.steps or name not in fault.signals:
                continue
            match fault.params:
                case SensorStuck(value=float(value)):
                    return value + error
                case SensorStuck() | LinkOutage():
                    step = fault.steps.start
                case Delay(delay=delay_s):
                    step = max(step - ceil_steps(delay_s, self._step_s), 0)
                case SensorDrift(per_hour=per_hour):
                    error += per_hour * (step - fault.steps.start) * self._step_s / 3600
                case SensorNoise(std=std):
                    error += std * fault.rng(step, name).standard_normal()
        return self._true_value(name, step) + error


class WriteChannel:
    """Applies faults to writes: drops those that are lost, and queues the rest until they arrive."""

    def __init__(self, faults: Sequence[Fault], step_s: float) -> None:
        self._step_s = step_s
        self.set_faults(faults)
        self._in_transit: dict[int, dict[str, float]] = {}
        """By the step at which they arrive."""
        self._last_arrival: dict[str, int] = {}

    def set_faults(self, faults: Sequence[Fault]) -> None:
        """Apply these faults from now on. Writes in transit keep their arrival."""
        self._faults = [fault for fault in faults if isinstance(fault.params, WriteFault | LinkOutage)]
        self.has_faults = bool(self._faults)

    @property
    def is_empty(self) -> bool:
        """Whether no write is in transit."""
        return not self._in_transit

    def delay_s(self, name: str, step: int) -> float | None:
        """Return how long a write sent at a step is delayed, or None if it is lost."""
        total_s = 0.0
        for fault in self._faults:
            if step not in fault.steps or name not in fault.signals:
                continue
            match fault.params:
                case Delay(delay=delay_s):
                    total_s += delay_s
                case Jitter(delay=max_delay_s):
                    total_s += max_delay_s * fault.rng(step).random()
                case LostWrites(probability=probability) if fault.rng(step).random() < probability:
                    return None
                case LinkOutage():
                    return None
        return total_s

    def send(self, name: str, value: float, step: int) -> bool:
        """Send one write, and return whether it will arrive. Writes to one signal never overtake each other."""
        delay_s = self.delay_s(name, step)
        if delay_s is None:
            return False
        arrival = max(step + ceil_steps(delay_s, self._step_s), self._last_arrival.get(name, 0))
        self._last_arrival[name] = arrival
        self._in_transit.setdefault(arrival, {})[name] = value
        return True

    def receive(self, step: int) -> dict[str, float]:
        """Remove and return the writes that arrive at a step."""
        return self._in_transit.pop(step, {})

    def clear(self) -> None:
        """Drop every write in transit."""
        self._in_transit.clear()
        self._last_arrival.clear()
