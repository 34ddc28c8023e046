"""Buffers a real device's readings between its poller's thread and the plant's steps."""

import math
import threading
import time
from collections.abc import Mapping
from typing import NamedTuple

from sim.errors import Diagnostic
from sim.registers.signals import COUNTERS
from sim.scenario.hardware import HardwareParams

OUT_OF_RANGE = "out_of_range"
"""The code of a `ReadingBuffer.last_error` about a reading that is physically impossible."""

_VALID_RANGES = {"soc": (0.0, 1.0 + 1e-6), "connected": (0.0, 1.0), "voltage_v": (0.0, 1e5)}
_DEFAULT_RANGE = (-1e6, 1e6)


class EnergyCounter:
    """Sums the increments of a device's energy counter, which may drop out, restart or roll over.

    A decrease counts as a missing value, until a further increase from there shows a restart.
    """

    def __init__(self) -> None:
        self.counted_kwh = 0.0
        self._last_kwh: float | None = None
        self._dropped_to_kwh: float | None = None

    @property
    def has_reading(self) -> bool:
        """Whether it has had a reading to count from."""
        return self._last_kwh is not None

    def update(self, reading_kwh: float) -> bool:
        """Count the increase since the last valid reading, and return whether this one is valid."""
        if not math.isfinite(reading_kwh):
            return False
        if reading_kwh == 0:
            # Never count from 0: a counter that has just dropped out would then seem to jump.
            return self._last_kwh is None
        if self._last_kwh is not None and reading_kwh < self._last_kwh:
            if self._dropped_to_kwh is None or reading_kwh <= self._dropped_to_kwh:
                self._dropped_to_kwh = reading_kwh
                return False
            self._last_kwh = self._dropped_to_kwh
        if self._last_kwh is not None:
            self.counted_kwh += reading_kwh - self._last_kwh
        self._last_kwh = reading_kwh
        self._dropped_to_kwh = None
        return True


class EnergyMeter:
    """A device's forward and reverse counters, and the power that they imply if it reports none."""

    def __init__(self, sign: int) -> None:
        self._counters = {name: EnergyCounter() for name in COUNTERS}
        self._sign = sign
        self._reported_kwh = 0.0
        self._last_net_kwh = 0.0
        self._rate_kw = 0.0

    @property
    def counted_kwh(self) -> dict[str, float]:
        """The energy that each counter with a reading has counted."""
        return {name: counter.counted_kwh for name, counter in self._counters.items() if counter.has_reading}

    def update(self, readings: Mapping[str, float]) -> bool:
        """Update the counters that are among the readings, and return whether all of those are valid."""
        are_valid = [self._counters[name].update(readings[name]) for name in COUNTERS if name in readings]
        return all(are_valid)

    def reset(self, counted_kwh: Mapping[str, float]) -> None:
        """Count on from an earlier `counted_kwh`, and from zero for a counter that is not in it."""
        for name, counter in self._counters.items():
            counter.counted_kwh = counted_kwh.get(name, 0.0)

    def next_power_kw(self, step_h: float, poll_h: float) -> float:
        """Return the next step's power.

        Each increment is spread over the next poll period, so that the results get all of it exactly once.
        """
        forward_kwh, reverse_kwh = (counter.counted_kwh for counter in self._counters.values())
        net_kwh = self._sign * (forward_kwh - reverse_kwh)
        unreported_kwh = net_kwh - self._reported_kwh
        if net_kwh != self._last_net_kwh:
            self._last_net_kwh = net_kwh
            self._rate_kw = abs(unreported_kwh) / max(step_h, poll_h)
        if abs(unreported_kwh) <= self._rate_kw * step_h * (1 + 1e-9):
            self._reported_kwh = net_kwh
            return unreported_kwh / step_h
        self._reported_kwh += math.copysign(self._rate_kw * step_h, unreported_kwh)
        return math.copysign(self._rate_kw, unreported_kwh)


class _RunningMean(NamedTuple):
    mean: float = 0.0
    samples: int = 0

    def including(self, value: float) -> "_RunningMean":
        """Return the mean with one more sample."""
        return _RunningMean(self.mean + (value - self.mean) / (self.samples + 1), self.samples + 1)


class ReadingBuffer:
    """Validates each poll's readings, and averages them over a plant step. Its lock is never held over a request."""

    def __init__(self, params: HardwareParams) -> None:
        self.is_ready = False
        """Whether every quantity has had a valid reading. From then on, the set of quantities is fixed."""
        self.last_error: Diagnostic | None = None
        """What went wrong with the last poll."""
        self._params = params
        self._lock = threading.Lock()
        self._quantities: set[str] = set()
        self._reports_power = False
        self._latest: dict[str, float] = {}
        self._valid_at: dict[str, float] = {}
        self._means: dict[str, _RunningMean] = {}
        self._meter = EnergyMeter(params.sign)
        self._counted_before_hold_kwh: dict[str, float] = {}

    @property
    def counted_kwh(self) -> dict[str, float]:
        """The energy that the device's counters have counted during the run."""
        with self._lock:
            return self._meter.counted_kwh

    def add(self, readings: Mapping[str, float]) -> None:
        """Store the valid readings of one poll, and describe the others in `last_error`."""
        now = time.monotonic()
        with self._lock:
            if not self.is_ready:
                self._quantities = (readings.keys() - set(COUNTERS)) | {"power_kw"}
                self._reports_power = "power_kw" in readings

            errors = []
            for quantity in sorted(self._quantities):
                if quantity == "power_kw" and not self._reports_power:
                    continue
                value = readings.get(quantity, math.nan)
                error = _reading_error(quantity, value)
                if error:
                    errors.append(error)
                else:
                    self._store(quantity, value, now)

            counters_are_valid = self._meter.update(readings)
            if not self._reports_power:
                if counters_are_valid:
                    self._valid_at["power_kw"] = now
                else:
                    errors.append(Diagnostic("its energy counter has no value, or has fallen"))

            code = OUT_OF_RANGE if any(error.code == OUT_OF_RANGE for error in errors) else ""
            self.last_error = Diagnostic("; ".join(errors), code=code) if errors else None
            self.is_ready = self._quantities <= self._valid_at.keys()

    def latest(self, quantity: str) -> float | None:
        """Return a quantity's latest valid reading, if it has had one."""
        return self._latest.get(quantity)

    def hold_clock(self) -> None:
        """Mark the start of a time that does not count for the run. The time before its first step never does."""
        self._counted_before_hold_kwh = self.counted_kwh

    def start_clock(self) -> None:
        """Discard the energy and the means from the time when the clock was held."""
        with self._lock:
            self._meter.reset(self._counted_before_hold_kwh)
            self._means = {}

    def next_step(self, step_h: float) -> dict[str, float]:
        """Return the readings for a step, with `stale` as 0 or 1.

        A power is the mean of the polls since the last call, or the latest reading if there was none.
        """
        with self._lock:
            readings = self._latest | {quantity: running.mean for quantity, running in self._means.items()}
            self._means = {}
            if not self._reports_power:
                readings["power_kw"] = self._meter.next_power_kw(step_h, self._params.poll / 3600) + 0.0
            age_s = time.monotonic() - min(self._valid_at[quantity] for quantity in self._quantities)
        readings["stale"] = float(age_s > self._params.stale_after_s)
        return readings

    def _store(self, quantity: str, value: float, now: float) -> None:
        if quantity == "power_kw":
            value *= self._params.sign
        # Adding 0.0 turns -0.0 into 0.0.
        self._latest[quantity] = value + 0.0
        self._valid_at[quantity] = now
        if quantity.endswith("_kw"):
            self._means[quantity] = self._means.get(quantity, _RunningMean()).including(value)


def _reading_error(quantity: str, value: float) -> Diagnostic | None:
    if math.isnan(value):
        return Diagnostic(f"it gives no value for {quantity}")
    min_value, max_value = _VALID_RANGES.get(quantity, _DEFAULT_RANGE)
    if not min_value <= value <= max_value:
        text = (
            f"it gives {quantity} = {value:g}, which is impossible. Check the scale, held_in and word_order"
        )
        return Diagnostic(text, code=OUT_OF_RANGE)
    return None
