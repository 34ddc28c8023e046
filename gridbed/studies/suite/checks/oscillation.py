"""The `oscillation` check: a signal does not keep reversing its direction."""

from typing import Annotated

import numpy as np
from pydantic import Field

from gridbed.studies.suite.checks.base import (
    BoundsPlot,
    CheckContext,
    Finding,
    KpiPlot,
    Plot,
    WindowCheck,
    WindowParams,
    format_quantity,
)
from gridbed.studies.suite.checks.condition import sample_time
from gridbed.studies.suite.checks.possible_range import check_bound, signal_range
from plant_models.schema.params import Positive
from plant_models.series import Array
from sim.formatting import format_count
from sim.results.run import Run


class OscillationCheckParams(WindowParams):
    """A signal reverses its direction only so many times."""

    signal: str
    """The signal to evaluate, such as `"battery.power_kw"`."""
    swing: Positive
    """The smallest peak-to-peak swing that counts, in the signal's unit."""
    max_reversals: Annotated[int, Field(ge=0)]
    """The largest number of peaks and troughs that passes. A step has none, a pulse one, and each cycle two."""


def find_reversals(values: Array, swing: float) -> list[int]:
    """Return the indices of the peaks and troughs that are both reached and left by a move of at least `swing`.

    This is the hysteresis filter of rainflow counting, so it ignores ripple and assumes no period.
    """
    samples = values.tolist()
    reversals = []
    direction = 0
    lowest = 0
    highest = 0
    for index, value in enumerate(samples):
        if value > samples[highest]:
            highest = index
        if value < samples[lowest]:
            lowest = index
        if direction <= 0 and value - samples[lowest] >= swing:
            if direction:
                reversals.append(lowest)
            direction = 1
            highest = index
        elif direction >= 0 and samples[highest] - value >= swing:
            if direction:
                reversals.append(highest)
            direction = -1
            lowest = index
    return reversals


class OscillationCheck(WindowCheck):
    """Requires that a signal has few peaks and troughs of a given size, whatever their period."""

    Params = OscillationCheckParams
    params: OscillationCheckParams

    def __init__(self, params: OscillationCheckParams, context: CheckContext) -> None:
        signals = context.scenario.plant.signals
        context.check_name(["signal"], params.signal, signals, "signal")
        super().__init__(params, context)
        possible = signal_range(context.scenario, params.signal) if params.signal in signals else None
        if possible:
            check_bound(context, ["swing"], params.swing, params.signal, possible.differences())

    @property
    def requirement(self) -> str:
        """Return the limit on reversals in words."""
        params = self.params
        return (
            f"{params.signal} reverses at most {format_count(params.max_reversals, 'time')} "
            f"by {format_quantity(params.swing)} or more{self.window_clause()}"
        )

    def evaluate(self, run: Run) -> Finding:
        """Return whether there are few enough reversals. A failure is marked at the first one too many."""
        params = self.params
        values = run.timeseries[params.signal].to_numpy()
        window = values[self.steps.start : self.steps.stop]
        steps = [self.steps.start + index for index in find_reversals(window, params.swing)]
        is_reversal = np.zeros(len(values), dtype=bool)
        is_reversal[steps] = True
        plots: list[Plot] = [
            KpiPlot("reversals", len(steps), None, params.max_reversals),
            BoundsPlot(params.signal, {}, self.steps, is_reversal, marker_name="reversal"),
        ]

        if np.isnan(window).any():
            return Finding("error", f"{params.signal} is undefined in some steps", plots=plots)
        # The first and the last step cannot be reversals.
        if len(window) - 2 <= params.max_reversals:
            detail = (
                f"too few steps were evaluated: {format_count(len(window), 'step')} cannot hold more than "
                f"{format_count(params.max_reversals, 'reversal')}"
            )
            return Finding("error", detail, plots=plots)

        unit = run.scenario.plant.signals[params.signal].unit
        detail = f"{format_count(len(steps), 'reversal')} of {format_quantity(params.swing, unit)} or more"
        if len(steps) <= params.max_reversals:
            return Finding("pass", detail, plots=plots)
        extent = f"between {values[steps].min():z.4g} and {values[steps].max():z.4g} {unit}".rstrip()
        detail += f" (allowed: {params.max_reversals:,}), {extent}"
        marks = {"one too many": sample_time(run, params.signal, steps[params.max_reversals])}
        return Finding("fail", detail, marks, plots)
