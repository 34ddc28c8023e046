"""The MPC blocks of curtailable sources: PV, wind turbines and solar thermal collectors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    POWER_TOLERANCE_KW,
    AutoModeContext,
    BlockInputs,
    ParameterValues,
    PowerRange,
    SizableBlock,
)
from controllers.mpc.blocks.heat_sources import EmitterBlock
from controllers.mpc.heat_balance import PlannedValues, SourceFlows
from plant_models.electrical.curtailable import Curtailable
from plant_models.series import Array
from plant_models.thermal.solar_collector import SolarCollector


class CurtailableBlock(SizableBlock[Curtailable[Any]]):
    """A PV array or a wind turbine.

    Variables:
        power[t] ≤ available[t], which the inverter may clip
    Costs:
        −Σ Δt · 3ε · power[t], so that nothing is curtailed without a reason. Under the MPC, (3.5 − t/N) · ε
    """

    sizable_keys = ("peak_kw",)

    def build(self) -> None:
        """Declare the power, up to what is available."""
        b = self.block
        builder = self.builder
        b.available = builder.series_param()
        b.power = builder.nonneg_var(b.available)
        # A sizing replaces `device` with copies that are on no network.
        self._max_power_kw = self.device.max_power_kw
        self.add_supply(b.power)
        if builder.execution.is_closed_loop:
            # Of two equal plans, the one that stores a surplus now does not rely on the forecast of a later one.
            builder.add_regularisation(b.power, -builder.tie_break_cost * (3.5 - builder.elapsed_fraction))
        else:
            builder.add_cost(b.power, regularisation=-3 * builder.tie_break_cost)
        builder.add_kpi_term("generation_kwh", b.power)
        self._limit_sized_power()

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the range from full output to fully curtailed."""
        max_kw = self._max_power_kw(self._max_size_fraction * inputs.forecast["available_kw"])
        return PowerRange(-self.gain_out * max_kw, 0.0)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the forecast of the available power."""
        available_kw = np.maximum(inputs.forecast["available_kw"], 0.0)
        values: ParameterValues = [(self.block.available, self._max_power_kw(available_kw))]
        if self.size_variable("peak_kw") is not None:
            values.append((self.block.unclipped, available_kw))
        return values

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return the planned power as a limit if the plan curtails, and otherwise the highest safe limit."""
        power_kw = planned(self.block.power)[step]
        if power_kw < self._max_power_kw(inputs.forecast["available_kw"])[step] - POWER_TOLERANCE_KW:
            if context and context.back_off_fraction and self.device.holds_export_limit:
                # The inverter finds the right limit by itself, whatever the load turns out to be.
                return {"limit_kw": self.device.peak_kw}
            return {"limit_kw": max(power_kw - self._back_off_kw(planned, inputs, step, context), 0.0)}
        # Generation above the forecast is allowed as far as the export limit leaves headroom for it.
        peak_kw = self.device.peak_kw
        if context is None or context.headroom_fraction >= 1:
            return {"limit_kw": peak_kw}
        return {"limit_kw": min(power_kw + context.headroom_fraction * peak_kw, peak_kw)}

    def _back_off_kw(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> float:
        """Return the further curtailment, which is free only while the plan curtails more than that for an hour."""
        if context is None or not context.back_off_fraction:
            return 0.0
        back_off_kw = context.back_off_fraction * self.device.peak_kw
        next_hour = slice(step, step + 1 + math.ceil(1 / self.builder.step_h))
        curtailed_kw = self._max_power_kw(inputs.forecast["available_kw"]) - planned(self.block.power)
        return back_off_kw if curtailed_kw[next_hour].min() > back_off_kw else 0.0

    # Sizing only

    def _limit_sized_power(self) -> None:
        b = self.block
        self._largest_peak_kw = self.device.peak_kw
        self._max_size_fraction = 1.0
        size = self.size_variable("peak_kw")
        if size is not None:
            b.unclipped = self.builder.series_param()
            b.rating_limit = pyo.Constraint(
                self.builder.steps, rule=lambda _, t: b.power[t] <= b.unclipped[t] * size
            )

    def restrict_sizes(self, corners: Sequence[Curtailable[Any]]) -> ParameterValues:
        """Restrict a sizing to a box of sizes, and scale `consumption_range` to the largest of them."""
        self._max_size_fraction = corners[-1].peak_kw / self._largest_peak_kw
        return super().restrict_sizes(corners)


class SolarCollectorBlock(EmitterBlock[SolarCollector]):
    """A solar thermal collector, whose fluid is taken to be at the sink's nominal temperature.

    Variables:
        heat[t] ≤ available[t], which enters the sink's heat balance
    Costs:
        −Σ Δt · (3 − t/N) · ε · heat[t]
    """

    def build(self) -> None:
        """Declare the heat, up to what is available."""
        b = self.block
        builder = self.builder
        self._balance = builder.heat_balances[self.device.params.heats]
        b.available = builder.series_param()
        b.heat = builder.nonneg_var(b.available)
        # Of two equal plans, the one that collects heat earlier is more robust to forecast errors.
        prices = -builder.tie_break_cost * (3 - builder.elapsed_fraction)
        builder.costs += [price * builder.step_h * b.heat[t] for t, price in enumerate(prices.tolist())]
        builder.declare_regularisation(b.heat, prices)
        self._balance.passive_inflows.append(b.heat)
        self.add_emitter(self._balance, SourceFlows(b.heat))

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the forecast of the available heat."""
        return [
            *super().parameter_values(inputs, net_load),
            (self.block.available, self._available_kw(inputs)),
        ]

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return the planned heat as a limit if the plan curtails, and otherwise the rating."""
        heat_kw = planned(self.block.heat)[step]
        is_curtailed = heat_kw < self._available_kw(inputs)[step] - POWER_TOLERANCE_KW
        return {"limit_kw": heat_kw if is_curtailed else self.device.rated_kw}

    def _available_kw(self, inputs: BlockInputs) -> Array:
        return self.device.available_kw(inputs.forecast, self._balance.sink.nominal_temp_c)
