"""The MPC blocks of heat stores and heat demands. The third kind of heat sink, the building, has its own module."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    MAX_SAVING_PER_SHORTFALL,
    BlockInputs,
    DeviceBlock,
    ParameterValues,
    PowerRange,
    SizableBlock,
)
from controllers.mpc.heat_balance import PlannedValues
from plant_models.thermal.heat_demand import HeatDemand
from plant_models.thermal.heat_store import HeatStore

_RESERVE_TOLERANCE_KWH = 1e-5
_EMPTY_KWH = 1e-6
_RESERVE_PENALTY_FACTOR = 2.0
"""Times the highest price, per step and kWh below the reserve: more than deferring a purchase can save."""


class HeatStoreBlock(SizableBlock[HeatStore]):
    """A lossy store in the plant's exact discretisation, with a soft reserve for unforeseen demand.

    Variables:
        stored[t] ≤ capacity,  reserve_shortfall[t]
    Constraints:
        stored[t] = a · stored[t−1] + b · net heat[t], where a = exp(−loss · Δt) and b = (1 − a) / loss
        stored[t] + reserve_shortfall[t] ≥ max(soc_min[t], soc_min[t+1]) · capacity,
            if any source with a thermostat heats it
    Costs:
        Σ 2 · price_scale · reserve_shortfall[t]
        − terminal_value · stored[N−1]
    """

    sizable_keys = ("capacity_kwh",)

    def build(self) -> None:
        """Declare the stored heat and its terminal value."""
        b = self.block
        builder = self.builder
        params = self.device.params
        b.initial_stored = builder.scalar_param()
        b.terminal_value = builder.scalar_param()
        if self.device.inputs:
            b.soc_min = builder.series_param()
        b.stored = builder.nonneg_var(params.capacity_kwh)
        self._balance = builder.heat_balances[self.name]
        self._balance.stored = b.stored
        self._capacity_kwh = params.capacity_kwh
        self._initial_kwh = b.initial_stored
        self._apply_sized_capacity()
        builder.add_terminal_cost(b.stored, self._initial_kwh, b.terminal_value)

    def build_coupling(self) -> None:
        """Add the dynamics and the reserve, which need every source and every consumer."""
        b = self.block
        builder = self.builder
        params = self.device.params
        retention, input_gain = self.device.discretise(builder.step_h * 3600)

        def dynamics(_: pyo.Block, t: int) -> Any:
            previous = builder.previous_state(b.stored, t, self._initial_kwh)
            return b.stored[t] == retention * previous + input_gain * self._balance.net_kw(t)

        b.dynamics = pyo.Constraint(builder.steps, rule=dynamics)
        # If only the sun fills the store, a reserve would merely withhold heat.
        if self._balance.sources and params.soc_min and params.capacity_kwh:
            soc_min: Any = b.soc_min if self.device.inputs else [params.soc_min] * len(builder.steps)
            b.reserve_shortfall = builder.nonneg_var()
            b.reserve = pyo.Constraint(
                builder.steps,
                rule=lambda _, t: b.stored[t] + b.reserve_shortfall[t] >= soc_min[t] * self._capacity_kwh,
            )
            penalty = _RESERVE_PENALTY_FACTOR * builder.price_scale / builder.step_h
            builder.add_cost(b.reserve_shortfall, regularisation=penalty)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the initial state and the terminal value."""
        (stored_kwh,) = self.device.state_from(inputs.signals)
        values: ParameterValues = [
            (self.block.initial_stored, stored_kwh),
            (self.block.terminal_value, inputs.terminal_value.per_kwh_of_heat()),
        ]
        if self.device.inputs:
            # The end of one step is the start of the next, so the store is heated ahead of a rise.
            soc_min = self.device.soc_min(inputs.forecast)
            values.append((self.block.soc_min, np.maximum(soc_min, self.builder.next_values(soc_min, 0.0))))
        return values

    def thermostat_matches_plan(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> bool:
        """Return whether the plan holds the store at `soc_min`, or leaves it unheated above that."""
        soc_min = np.broadcast_to(self.device.soc_min(inputs.forecast), len(self.builder.steps))[step]
        above_reserve_kwh = planned(self.block.stored)[step] - soc_min * self.device.params.capacity_kwh
        if abs(above_reserve_kwh) < _RESERVE_TOLERANCE_KWH:
            return True
        return bool(above_reserve_kwh > 0 and not self._balance.any_source_runs(planned, step))

    def _apply_sized_capacity(self) -> None:
        params = self.device.params
        size = self.size_variable("capacity_kwh")
        if size is not None:
            self._capacity_kwh = params.capacity_kwh * size
            self._initial_kwh = params.soc_initial * self._capacity_kwh
            self.add_size_limit("capacity_limit", self.block.stored, self._capacity_kwh)


class HeatDemandBlock(DeviceBlock[HeatDemand]):
    """A demand for heat, such as hot water, which its store and its sources supply.

    Variables:
        unmet[t],  from_store[t]
    Constraints:
        net heat from its sources[t] + from_store[t] + unmet[t] = demand[t]
    Costs:
        Σ Δt · unmet_cost_per_kwh · unmet[t]
        −Σ (1 − t/N) · ε · from_store[t]
    """

    def build(self) -> None:
        """Declare the unmet heat, and the heat that is drawn from a store."""
        b = self.block
        builder = self.builder
        params = self.device.params
        self._balance = builder.heat_balances[self.name]
        b.demand = builder.series_param()
        b.unmet = builder.nonneg_var()
        penalty = params.unmet_cost_per_kwh or 0.0
        builder.add_cost(b.unmet, penalty)
        builder.declare_penalty(penalty)
        builder.add_kpi_term("forgone_kwh", b.unmet, MAX_SAVING_PER_SHORTFALL)
        if params.store:
            b.from_store = builder.nonneg_var()
            builder.heat_balances[params.store].outflows.append(b.from_store)
            self._balance.passive_inflows.append(b.from_store)
            # The plant draws from the store until it is empty, so a plan must put any shortage last.
            reward = -builder.tie_break_cost
            builder.costs += [reward * (1 - t / len(builder.steps)) * b.from_store[t] for t in builder.steps]
            builder.declare_regularisation(
                b.from_store, reward * (1 - builder.elapsed_fraction) / builder.step_h
            )

    def build_coupling(self) -> None:
        """Add the heat balance, which needs every source."""
        b = self.block
        b.heat_balance = pyo.Constraint(
            self.builder.steps, rule=lambda _, t: self._balance.net_kw(t) + b.unmet[t] == b.demand[t]
        )

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the forecast of the demand."""
        return [(self.block.demand, np.maximum(inputs.forecast["heat_kw"], 0.0))]

    def thermostat_matches_plan(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> bool:
        """Return whether the plan runs the demand's sources only once its store is empty, as auto mode does."""
        store = self.device.params.store
        if store and self._balance.any_source_runs(planned, step):
            return bool(planned(self.builder.heat_balances[store].stored)[step] < _EMPTY_KWH)
        return True

    def missed_targets(self, planned: PlannedValues) -> Iterator[str]:
        """Yield a message if some of the demand is unmet."""
        if planned(self.block.unmet).max() > 1e-3:
            yield f"{self.name} cannot get all the heat that it is expected to need"
