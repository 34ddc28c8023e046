"""Validates the times, measurements and forecasts that a caller gives for a plant that runs elsewhere."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from numbers import Real
from typing import Any

import numpy as np

from controllers.forecasting.forecasts import is_uncertain
from controllers.timeline import Timeline
from plant_models.calendar import format_local_time, to_ns
from plant_models.schema.params import format_duration
from plant_models.schema.spelling import nearest_or_all
from plant_models.series import Array
from sim.errors import InputError
from sim.scenario.scenario import Scenario

_MAX_LATENESS = 0.1
"""How far a time may lie after the start of its control interval, as a fraction of the interval."""
_REPORTED_STATES = ("voltage_v", "temp_c", "pmv", "ppd", "shortfall_kwh", "starts")
"""State signals that follow from other states or only count events, and that no controller plans from."""
_SOC_TOLERANCE = 0.02
_MAX_TEMP_C = 150.0
_MAX_AVAILABLE_PER_RATED = 2.0


def decision_number(time: Any, timeline: Timeline, previous: int) -> int:
    """Return the number, from 1, of the control interval that starts at `time`. It must be after `previous`."""
    time_ns = _to_ns(time)

    def local(ns: int) -> str:
        return format_local_time(ns, timeline.timezone)

    def start_of(index: int) -> str:
        return local(timeline.start_ns + index * timeline.interval_ns)

    index, lateness_ns = divmod(time_ns - timeline.start_ns, timeline.interval_ns)
    if not 0 <= index < timeline.decisions:
        raise InputError(
            f"time {local(time_ns)} is outside the scenario, which runs from {start_of(0)} to "
            f"{local(timeline.end_ns)}. Set time.start and time.duration to cover it"
        )
    if lateness_ns > _MAX_LATENESS * timeline.interval_ns:
        raise InputError(
            f"time {local(time_ns)} is not the start of a control interval. They last "
            f"{format_duration(timeline.interval_s)}, and the nearest start at {start_of(index)} and "
            f"{start_of(index + 1)}"
        )
    if index < previous:
        raise InputError(
            f"time {local(time_ns)} is not after the last step's, {start_of(previous - 1)}. "
            "To start again, create a new ControlLoop"
        )
    return index + 1


def _to_ns(time: Any) -> int:
    example = '"2025-01-15T12:00+02:00"'
    stamp = time
    with suppress(ValueError, OverflowError, OSError):
        if isinstance(time, str):
            stamp = datetime.fromisoformat(time)
        elif isinstance(time, Real):
            stamp = datetime.fromtimestamp(float(time), UTC)
    if not isinstance(stamp, datetime):
        raise InputError(
            f"time {time!r} cannot be read. Give a datetime, Unix seconds, or text such as {example}"
        )
    if stamp.tzinfo is None:
        raise InputError(f"time {time} has no time zone. Give it one, as in {example}")
    return to_ns(stamp)


class InputValidator:
    """Knows which measurements a scenario's controller needs, and checks those that it is given."""

    def __init__(self, scenario: Scenario) -> None:
        self._plant = plant = scenario.controller_plant
        self._horizon = scenario.timeline.horizon_intervals
        params = scenario.settings.controller
        self._inputs = {
            key: plant.inputs[key] for key in scenario.controller_inputs if not plant.inputs[key].internal
        }
        self.measured_inputs = [key for key, declared in self._inputs.items() if is_uncertain(declared)]
        """The inputs that are not known ahead."""
        self.learned_inputs = [
            key
            for key in self.measured_inputs
            if params.forecast == "persistence" and key not in scenario.inputs.forecasts
        ]
        """Those of them whose forecasts are made from their measurements."""
        self._units = {name: signal.unit for name, signal in plant.signals.items()}
        self._units |= {key: self._inputs[key].unit for key in self.measured_inputs}
        self._states = [
            name
            for name in plant.linear().initial_signals()
            if name.partition(".")[0] in plant.devices
            and name.partition(".")[2] not in _REPORTED_STATES
            and name in scenario.plant.signals
            and name not in params.unmeasured
        ]
        # The MPC tells from its heat how long a source with a minimum on time has run.
        self._states += [
            f"{name}.heat_kw"
            for name, source in plant.heat.sources.items()
            if getattr(source.params, "min_on_time", None) and f"{name}.heat_kw" not in params.unmeasured
        ]
        self._ever_measured: set[str] = set()
        tariff = plant.tariff
        self._needs_meter = bool(
            tariff.demand_charge_per_kw or tariff.import_tiers or tariff.ramp_cost_per_kw
        )

    def validate(self, measurements: Any, forecasts: Any) -> tuple[dict[str, float], dict[str, Array]]:
        """Return the measurements as floats and the forecasts as arrays, or raise every problem at once."""
        for name, given in (("measurements", measurements), ("forecasts", forecasts)):
            if not hasattr(given, "items"):
                raise InputError(f"{name} is a {type(given).__name__}; give a mapping from names to values")
        problems: list[str] = []
        arrays = {}
        for name, values in forecasts.items():
            try:
                arrays[name] = self._read_forecast(name, values)
            except InputError as error:
                problems += error.problems
        numbers = {}
        for name, value in measurements.items():
            try:
                numbers[name] = self._read_measurement(name, value)
            except InputError as error:
                problems += error.problems
                numbers[name] = 0.0
        problems += self._missing(numbers, list(forecasts.keys()))
        if problems:
            raise InputError(*problems)
        self._ever_measured.update(name for name, number in numbers.items() if not math.isnan(number))
        return numbers, arrays

    def _read_measurement(self, name: str, value: Any) -> float:
        if name not in self._units:
            if name in self._inputs:
                raise InputError(f"{name} is known ahead. Give it in the scenario, or in forecasts")
            raise InputError(f"{name} is no signal or input.{nearest_or_all(str(name), self._units)}")
        if value is None:
            return math.nan
        if not isinstance(value, Real | np.bool_):
            raise InputError(f"{name} is a {type(value).__name__}; give a number")
        number = float(value)
        if not math.isnan(number) and (problem := self._range_problem(name, number)):
            raise InputError(f"{name} = {number:g} {problem}")
        return number

    def _range_problem(self, name: str, value: float) -> str | None:
        device, _, key = name.partition(".")
        signal = self._plant.signals.get(name)
        if math.isinf(value):
            return "is not finite"
        if signal and signal.choices and value not in signal.choices:
            return f"must be {' or '.join(map(str, signal.choices))}"
        if key == "soc" and not -_SOC_TOLERANCE <= value <= 1 + _SOC_TOLERANCE:
            return "is out of range. Give a fraction from 0 to 1"
        if self._units[name] == "°C" and abs(value) > _MAX_TEMP_C:
            return "is out of range. Give °C"
        port = self._plant.network.ports.get(device)
        if key == "available_kw" and port and value > _MAX_AVAILABLE_PER_RATED * port.rated_kw:
            return f"is far above the rated {port.rated_kw:g} kW. Give kW, or correct the rating"
        return None

    def _read_forecast(self, name: str, values: Any) -> Array:
        if name not in self._inputs:
            raise InputError(f"forecasts: {name} is no input.{nearest_or_all(str(name), self._inputs)}")
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.ndim != 1 or len(array) < self._horizon or not np.isfinite(array[: self._horizon]).all():
            raise InputError(
                f"forecasts: {name} needs {self._horizon} finite numbers, one for each interval of the horizon"
            )
        return array[: self._horizon]

    def _missing(self, numbers: Mapping[str, float], supplied: Collection[str]) -> Iterator[str]:
        for name in self._states:
            if math.isnan(numbers.get(name, math.nan)):
                yield f"{name} is missing. Give its present value, or list it in controller.unmeasured"
        if self._needs_meter and math.isnan(numbers.get("grid.power_kw", math.nan)):
            yield "grid.power_kw is missing, and the tariff depends on it. Give its mean over the last interval"
        for name in self.learned_inputs:
            # NaN stands for a dropout, once there is an earlier value to forecast from.
            is_missing = name not in numbers or (
                math.isnan(numbers[name]) and name not in self._ever_measured
            )
            if is_missing and name not in supplied:
                yield (
                    f"{name} is missing. Give its mean over the last interval, or a forecast of it in "
                    "forecasts or [controller.forecasts]"
                )
