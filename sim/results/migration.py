"""Completes a run that an earlier release stored with the inputs and signals that every scenario has since gained."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from plant_models.electrical.grid import LIMITS, NO_LIMIT_KW
from plant_models.series import Array, Series
from sim.scenario.scenario import Scenario


def with_added_inputs(scenario: Scenario) -> Scenario:
    """Return a stored scenario with the series of the grid's limits, which release 0.1.0 had only as numbers."""
    grid = scenario.plant.grid
    inputs = scenario.inputs
    if grid is None:
        return scenario
    window = scenario.timeline.window
    added = {}
    for key in LIMITS:
        if f"grid.{key}" not in inputs.plant:
            limit_kw = getattr(grid.params, key)
            value = NO_LIMIT_KW if limit_kw is None else limit_kw
            added[f"grid.{key}"] = Series.constant(value, window.earliest, window.latest)
    if not added:
        return scenario
    model = inputs.model | added if scenario.model else inputs.model
    return replace(scenario, inputs=replace(inputs, plant=inputs.plant | added, model=model))


def added_signals(scenario: Scenario, recorded: Collection[str]) -> list[str]:
    """Return the names of the added signals that a run did not record."""
    signals = scenario.plant.signals
    return [name for name, signal in signals.items() if not signal.in_layout and name not in recorded]


def added_column(scenario: Scenario, name: str, start: int, stop: int) -> Array:
    """Return an added signal from step `start` up to `stop`: an input from its series, and a command at its default."""
    plant = scenario.plant
    signal = plant.signals[name]
    if signal.is_input:
        timeline = scenario.timeline
        edges = timeline.start_ns + timeline.step_ns * np.arange(start, stop + 1, dtype=np.int64)
        return scenario.inputs.plant[name].means(edges)
    default = plant.parts[name.partition(".")[0]].default_commands()[signal.name]
    # As the link holds it.
    return np.full(stop - start, float(np.float32(default)))
