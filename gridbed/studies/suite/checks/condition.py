"""The condition that a signal lies between bounds, which checks use as requirement, filter and trigger."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from gridbed.studies.suite.checks.base import (
    BoundsPlot,
    CheckContext,
    Mask,
    format_bounds,
    format_quantity,
    validate_bounds,
)
from gridbed.studies.suite.checks.possible_range import check_bound, signal_range
from plant_models.schema.params import NonNegative, Params
from plant_models.series import Array
from sim.config.keys import Key
from sim.results.run import Run

_FLOAT32_EPSILON = 1.2e-7
"""A setpoint of 0.1 comes out of its register as 0.10000000149, and must still count as at most 0.1."""
_MAX_BOUND = 1e18


def _validate_bound(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    # Written so that NaN fails too.
    if not (is_number and abs(value) <= _MAX_BOUND):
        raise ValueError("must be a finite number, or a signal's name in quotes")
    return float(value)


Bound = Annotated[float | str, PlainValidator(_validate_bound)]


class Condition(Params):
    """A condition that holds while a signal is within its bounds, inclusive."""

    signal: str
    """The signal to evaluate, such as `"grid.power_kw"`."""
    min: Bound | None = None
    """The lower bound: a number, or another signal."""
    max: Bound | None = None
    """The upper bound: a number, or another signal."""
    tolerance: NonNegative = 0.0
    """The amount by which both bounds are widened."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        validate_bounds(self.min, self.max)
        if self.signal in (self.min, self.max):
            raise ValueError("a signal cannot be its own bound; name another")
        return self

    def describe(self) -> str:
        """Return the condition in words."""
        text = f"{self.signal} is {format_bounds(self.min, self.max)}"
        if self.tolerance:
            text += f" (give or take {format_quantity(self.tolerance)})"
        return text

    def check_signals(self, context: CheckContext, key: Key = ()) -> None:
        """Record an error for each signal name that the case's plant lacks, and for each impossible bound."""
        for field, value in (("signal", self.signal), ("min", self.min), ("max", self.max)):
            if isinstance(value, str):
                context.check_name([*key, field], value, context.scenario.plant.signals, "signal")
        if self.signal not in context.scenario.plant.signals:
            return

        possible = signal_range(context.scenario, self.signal)
        for field, value in (("min", self.min), ("max", self.max)):
            if isinstance(value, float):
                check_bound(context, [*key, field], value, self.signal, possible)
        if possible:
            check_bound(context, [*key, "tolerance"], self.tolerance, self.signal, possible.differences())

    def violation(self, run: Run, at_step_start: bool = False) -> Array:
        """Return how far the signal is outside its bounds in each step: 0 or less inside.

        With `at_step_start`, a state is taken at the start of each step rather than at its end.
        """
        values = _step_values(run, self.signal, at_step_start)
        bounds = self._bounds(run, at_step_start)
        distances = []
        if "min" in bounds:
            distances.append(bounds["min"] - values)
        if "max" in bounds:
            distances.append(values - bounds["max"])
        return np.asarray(np.max(distances, axis=0) - _FLOAT32_EPSILON * np.abs(values))

    def holds(self, run: Run, at_step_start: bool = False) -> Mask:
        """Return whether the condition holds in each step. It never holds for NaN."""
        return self.violation(run, at_step_start) <= 0

    def sample_time(self, run: Run, step: int) -> int:
        """Return the time from which a step's value applies: the step's start, or its end for a state."""
        return sample_time(run, self.signal, step)

    def sides(self, run: Run) -> Array:
        """Return 1 for each step above the bounds, −1 for each below them, and 0 for each within them."""
        upper = self._bounds(run, at_step_start=False).get("max", np.inf)
        is_above = _step_values(run, self.signal, at_step_start=False) > upper
        return np.where(self.holds(run), 0.0, np.where(is_above, 1.0, -1.0))

    def format_sample(self, run: Run, step: int) -> str:
        """Return the signal's value in a step, with its unit."""
        unit = run.scenario.plant.signals[self.signal].unit
        return format_quantity(run.timeseries[self.signal].iloc[step], unit)

    def plot(self, run: Run, steps: range | None = None, violations: Mask | None = None) -> BoundsPlot:
        """Return the data to plot the signal with its bounds, which apply in `steps` or else throughout."""
        steps = steps or range(run.scenario.timeline.steps)
        return BoundsPlot(self.signal, self._bounds(run, at_step_start=False), steps, violations)

    def _bounds(self, run: Run, at_step_start: bool) -> dict[str, Array]:
        bounds = {}
        if self.min is not None:
            bounds["min"] = _step_values(run, self.min, at_step_start) - self.tolerance
        if self.max is not None:
            bounds["max"] = _step_values(run, self.max, at_step_start) + self.tolerance
        return bounds


def sample_time(run: Run, signal: str, step: int) -> int:
    """Return the time from which a signal's value in a step applies: the step's start, or its end for a state."""
    if run.scenario.plant.signals[signal].kind == "state":
        step += 1
    return run.scenario.timeline.step_start_ns(int(step))


def _step_values(run: Run, source: float | str, at_step_start: bool) -> Array:
    """Return a constant or a signal, with one value for each step."""
    if not isinstance(source, str):
        return np.full(len(run.timeseries), source)
    values = np.asarray(run.timeseries[source].to_numpy())
    plant = run.scenario.plant
    signal = plant.signals[source]
    if not at_step_start or signal.kind != "state":
        return values
    # A state is recorded at the end of each step, which is the start of the next.
    part = plant.parts.get(source.partition(".")[0])
    initial = part.initial_signals().get(signal.name, np.nan) if part else np.nan
    return np.append(initial, values)[:-1]
