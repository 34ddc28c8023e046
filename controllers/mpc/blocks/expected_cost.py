"""The expected cost at the meter, for plans whose forecast errors no battery absorbs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import BlockInputs, ParameterValues
from controllers.mpc.blocks.error_scenarios import past_net_load_errors
from controllers.mpc.blocks.grid import GridBlock
from controllers.mpc.model_builder import ModelBuilder
from plant_models.series import Array

_QUANTILES = (np.arange(4) + 0.5) / 4
"""Equally likely values of a forecast error."""


class _ExpectedValue:
    """E[f(x[t] + error[t])] up to a constant, where f is convex and linear on either side of 0.

        x[t] = Σ_k segment[k, t]        value[t] = Σ_k slope[k] · segment[k, t]

    The breakpoints between the segments are the quantiles of −error[t], and the slope rises evenly across them.
    """

    def __init__(self, block: pyo.Block, builder: ModelBuilder, arguments: Sequence[Any]) -> None:
        count = len(_QUANTILES)
        block.segments = pyo.Block(range(count + 1))
        first, *middle, last = segments = list(block.segments.values())
        for segment in (first, *middle):
            segment.upper = builder.series_param()
        first.length = pyo.Var(builder.steps, bounds=lambda _, t: (None, first.upper[t]))
        for segment in middle:
            segment.length = builder.nonneg_var(segment.upper)
        last.length = builder.nonneg_var()
        self._upper_bounds = [segment.upper for segment in (first, *middle)]
        block.total = pyo.Constraint(
            builder.steps, rule=lambda _, t: sum(segment.length[t] for segment in segments) == arguments[t]
        )
        self._lengths = [segment.length for segment in segments]

    def value(self, t: int, left_slope: float, right_slope: float) -> Any:
        """Return the expression for the expected value in step `t`, given the slopes to either side of the kink."""
        slopes = np.linspace(left_slope, right_slope, len(self._lengths)).tolist()
        return sum(slope * length[t] for slope, length in zip(slopes, self._lengths, strict=True))

    def parameter_values(self, errors: Array) -> ParameterValues:
        """Return the segments' bounds, from samples of the error with a row each."""
        breakpoints = np.quantile(-errors, _QUANTILES, axis=0)
        return list(zip(self._upper_bounds, np.diff(breakpoints, axis=0, prepend=0.0), strict=True))


class ExpectedMeterCost:
    """Replaces the energy bill and the ramp cost at the planned power by their means over past forecast errors.

    Without it, a plan balances the meter exactly, and pays for a flatness that the errors then undo.

    Costs, with meter[t] = import[t] − export[t] and spread[t] = max(import price − export price, 0):
        Σ Δt · spread[t] · (E[max(meter[t] + error[t], 0)] − import[t])
        Σ ramp_cost_per_kw · E|meter[t] − meter[t−1] + error[t] − error[t−1]|, in place of the grid's ramp cost
    """

    def __init__(self, block: pyo.Block, grid: GridBlock) -> None:
        builder = grid.builder
        self._block = block
        self._grid = grid
        import_kw = [sum(flow[t] for flow in grid.imports) for t in builder.steps]
        meter_kw = [import_kw[t] - sum(flow[t] for flow in grid.exports) for t in builder.steps]
        block.spread = builder.series_param()
        block.imported = pyo.Block()
        self._imported = _ExpectedValue(block.imported, builder, meter_kw)
        self.costs = [
            builder.step_h * block.spread[t] * (self._imported.value(t, 0.0, 1.0) - import_kw[t])
            for t in builder.steps
        ]
        """The terms to add to the objective, in currency."""
        if grid.ramp_cost:
            changes_kw = [
                meter_kw[t] - builder.previous_state(meter_kw, t, grid.block.previous_kw)
                for t in builder.steps
            ]
            block.ramp_price = builder.series_param()
            block.ramp = pyo.Block()
            self._ramp = _ExpectedValue(block.ramp, builder, changes_kw)
            self.costs += [block.ramp_price[t] * self._ramp.value(t, -1.0, 1.0) for t in builder.steps]

    def parameter_values(self, inputs: Mapping[str, BlockInputs]) -> ParameterValues:
        """Return the prices and the errors' quantiles. They must follow the grid's, whose ramp price they reset."""
        grid = self._grid
        steps = len(grid.builder.steps)
        errors = past_net_load_errors(inputs, steps).total
        if not len(errors):
            errors = np.zeros((1, steps))
        values = self._imported.parameter_values(errors)
        values.append((self._block.spread, np.maximum(grid.price_spread(inputs["grid"]), 0.0)))
        if grid.ramp_cost:
            values += self._ramp.parameter_values(np.diff(errors, axis=1, prepend=0.0))
            values += [
                (grid.block.ramp_price, 0.0),
                (self._block.ramp_price, grid.ramp_cost.prices(inputs["grid"])),
            ]
        return values
