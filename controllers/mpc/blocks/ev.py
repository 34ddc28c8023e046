"""The MPC block of an electric vehicle."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    MAX_SAVING_PER_SHORTFALL,
    POWER_TOLERANCE_KW,
    AutoModeContext,
    BlockInputs,
    DeviceBlock,
    ParameterValues,
    PowerRange,
)
from controllers.mpc.blocks.ev_availability import ChargeLimitEstimator, plugged_in_fraction
from controllers.mpc.heat_balance import PlannedValues
from plant_models.device import SETPOINT_TOLERANCE
from plant_models.electrical.ev import WHOLE_STEP, Ev
from plant_models.network.path import MAIN_BUS
from plant_models.schema.signals import FOLLOW
from plant_models.series import Array, Mask

_EARLY_CHARGING_COST = 50
"""In ε at the horizon's end. It outweighs the preference for using the grid later, and the solver's tolerance."""


class EvBlock(DeviceBlock[Ev]):
    """A battery that is available only while plugged in, with a soft target at each departure.

    Variables:
        charge[t] ≤ charge_limit[t] · plugged[t], where plugged[t] is the usable fraction of the step
        discharge[t] ≤ max_discharge_kw, in whole steps at the charger;  shortfall[t]
        soc_min · capacity ≤ stored[t] ≤ soc_max · capacity
        offsite_charge[t] ≤ driving_energy[t]: the energy that the car has to get on the road
    Constraints:
        stored[t] = stored[t−1] + Δt · (η_charge · charge[t] − discharge[t] / η_discharge)
                    − driving_energy[t] + offsite_charge[t]
        stored[t] + shortfall[t] ≥ target[t]
        stored[t] − Δt · η_charge · charge[t] ≥ soc_min · capacity, in an open-loop plan with partial steps
        charge ⊥ discharge;  discharge ⊥ export, unless `discharge_to_grid`
        charge[t] / plugged[t] ∈ {0} ∪ [min_charge_kw, max_charge_kw], which also keeps the import limit
    Costs:
        Σ shortfall_cost · shortfall[t] + (shortfall_cost + ε) · offsite_charge[t]
        Σ Δt · (wear_cost + 2ε) · (charge[t] + discharge[t]) + Σ Δt · 50ε · t/N · charge[t], to charge early
        Σ Δt · (discharge_price[t] · discharge[t] − charge_price[t] · charge[t]), and the tiers' surcharges
        − terminal_value · stored[N−1]

    A visiting car, which has `soc_arrival`, is held at that SOC while away. Its `offsite_charge` has either sign
    and no cost.
    """

    def build(self) -> None:
        """Declare the powers, the stored energy, the departure targets and the discharge tiers."""
        b = self.block
        builder = self.builder
        car = self.device
        params = car.params
        self._is_visitor = params.soc_arrival is not None
        self._tiers = car.surcharges if car.max_discharge_kw else []
        # With no grid, or behind a limited interlink, nothing may supply the peak of a part of a step.
        network = builder.network
        is_behind_limit = network.params.interlink_kw is not None and self.bus != MAIN_BUS
        self._max_plant_steps = (
            builder.execution.plant_steps if network.has_grid and not is_behind_limit else 1
        )
        self._plant_steps = self._max_plant_steps if builder.execution.uses_partial_steps else 1
        self._charge_limit = ChargeLimitEstimator(self.name, car)
        self._declare_parameters()
        b.charge = builder.nonneg_var(b.max_charge)
        b.discharge = builder.nonneg_var(b.max_discharge)
        b.shortfall = builder.nonneg_var()
        b.stored = pyo.Var(builder.steps, bounds=lambda _, t: (b.min_stored[t], b.max_stored[t]))
        b.offsite_charge = pyo.Var(
            builder.steps, bounds=lambda _, t: (b.min_offsite_charge[t], b.max_offsite_charge[t])
        )
        # A visitor's SOC is reset at each arrival, and tiers depend on the absolute SOC.
        if not self._is_visitor and not self._tiers:
            builder.declare_interday_storage(
                b.stored,
                lambda t: [b.stored[t] - b.min_stored[t], b.stored[t] + b.shortfall[t] - b.target[t]],
                lambda t: [b.max_stored[t] - b.stored[t]],
            )

        def dynamics(_: pyo.Block, t: int) -> Any:
            previous = builder.previous_state(b.stored, t, b.initial_stored)
            charged = builder.step_h * (
                params.charge_efficiency * b.charge[t] - b.discharge[t] / params.discharge_efficiency
            )
            return b.stored[t] == previous + charged - b.driving_energy[t] + b.offsite_charge[t]

        b.dynamics = pyo.Constraint(builder.steps, rule=dynamics)
        b.departure = pyo.Constraint(
            builder.steps, rule=lambda _, t: b.stored[t] + b.shortfall[t] >= b.target[t]
        )
        if self._plant_steps > 1 and not builder.execution.is_closed_loop and not self._is_visitor:
            # A trip ends before the charging in the same step. Under the MPC, the next measurement sees to that.
            kwh_per_kw = builder.step_h * params.charge_efficiency
            b.arrival = pyo.Constraint(
                builder.steps, rule=lambda _, t: b.stored[t] - kwh_per_kw * b.charge[t] >= b.min_stored[t]
            )
        self.add_consumption(b.charge)
        self.add_supply(b.discharge)
        builder.add_kpi_term("demand_kwh", b.charge)
        builder.add_kpi_term("demand_kwh", b.discharge, -1.0)
        self._add_costs()

        if car.min_power_kw:
            min_fraction = car.min_power_kw / car.max_charge_kw
            min_duty = b.min_duty if self._plant_steps > 1 else None
            builder.add_unit_commitment(b.charge, min_fraction, car.max_charge_kw, min_duty=min_duty)
        if self._plant_steps > 1 and "import" in builder.peak_powers:
            builder.peak_powers["import"].append([b.peak_factor[t] * b.charge[t] for t in builder.steps])
        b.tiers = pyo.Block(range(len(self._tiers)))
        for index, (threshold_soc, surcharge) in enumerate(self._tiers):
            self._build_tier(b.tiers[index], threshold_soc, surcharge)
        if car.max_discharge_kw:
            builder.add_complementarity(b.charge, b.discharge)
            if not params.discharge_to_grid:
                builder.exclusive_with_export.append(b.discharge)

    def _declare_parameters(self) -> None:
        b = self.block
        builder = self.builder
        b.initial_stored = builder.scalar_param()
        b.terminal_value = builder.scalar_param()
        b.max_charge = builder.series_param()
        b.max_discharge = builder.series_param()
        b.driving_energy = builder.series_param()
        b.target = builder.series_param()
        b.min_stored = builder.series_param()
        b.max_stored = builder.series_param()
        b.min_offsite_charge = builder.series_param()
        b.max_offsite_charge = builder.series_param()
        b.charge_price = builder.series_param()
        b.discharge_price = builder.series_param()
        b.away = builder.series_param()
        b.min_duty = builder.series_param()
        b.peak_factor = builder.series_param()

    def _add_costs(self) -> None:
        b = self.block
        builder = self.builder
        params = self.device.params
        step_h = builder.step_h
        penalty = params.shortfall_cost_per_kwh or 0.0
        builder.declare_penalty(penalty)
        # These two variables are energies, so their prices and factors are divided by the step.
        builder.add_cost(b.shortfall, penalty / step_h)
        builder.add_kpi_term("forgone_kwh", b.shortfall, MAX_SAVING_PER_SHORTFALL / step_h)
        if not self._is_visitor:
            builder.add_kpi_term("forgone_kwh", b.offsite_charge, MAX_SAVING_PER_SHORTFALL / step_h)
            builder.add_cost(
                b.offsite_charge, penalty / step_h, regularisation=builder.tie_break_cost / step_h
            )
        for flow in (b.charge, b.discharge):
            builder.add_cost(flow, params.wear_cost_per_kwh, regularisation=2 * builder.tie_break_cost)
        # Each car has another slope, so that cars under one limit charge in turn and do not alternate.
        cars = [name for name, device in builder.plant_devices.items() if isinstance(device, Ev)]
        slope = _EARLY_CHARGING_COST * (1 + cars.index(self.name))
        builder.add_regularisation(b.charge, slope * builder.tie_break_cost * builder.elapsed_fraction)
        for t in builder.steps:
            payment_per_h = b.discharge_price[t] * b.discharge[t] - b.charge_price[t] * b.charge[t]
            builder.costs.append(step_h * payment_per_h)
        builder.add_terminal_cost(b.stored, b.initial_stored, b.terminal_value)

    def _build_tier(self, tier: pyo.Block, threshold_soc: float, surcharge: float) -> None:
        """Add the surcharge on the part of the discharge that lies below an SOC threshold.

        stored[t] = threshold · capacity + above[t] − below[t],  above ⊥ below
        Δt / η_discharge · surcharged[t] ≥ below[t] − below[t−1] − capacity · away[t]
        surcharged[t] ≤ discharge[t],  at a cost of Δt · surcharge · discharge_price[t] · surcharged[t]
        """
        b = self.block
        builder = self.builder
        capacity_kwh = self.device.capacity_kwh
        tier.initial_below = builder.scalar_param()
        tier.above = builder.nonneg_var((1 - threshold_soc) * capacity_kwh)
        tier.below = builder.nonneg_var(threshold_soc * capacity_kwh)
        tier.surcharged = builder.nonneg_var(b.max_discharge)
        tier.constraints = pyo.ConstraintList()
        kwh_per_kw = builder.step_h / self.device.params.discharge_efficiency
        for t in builder.steps:
            depth_increase = tier.below[t] - builder.previous_state(tier.below, t, tier.initial_below)
            tier.constraints.add(b.stored[t] == threshold_soc * capacity_kwh + tier.above[t] - tier.below[t])
            tier.constraints.add(kwh_per_kw * tier.surcharged[t] >= depth_increase - capacity_kwh * b.away[t])
            tier.constraints.add(tier.surcharged[t] <= b.discharge[t])
            builder.costs.append(surcharge * builder.step_h * b.discharge_price[t] * tier.surcharged[t])
        builder.add_cost(tier.below, regularisation=builder.tie_break_cost / len(builder.steps))
        builder.add_complementarity(tier.above, tier.below)

    def observe(self, readings: Mapping[str, float]) -> None:
        """Learn what power the car accepts."""
        self._charge_limit.update(readings)

    def _plugged(self, inputs: BlockInputs) -> Array:
        return plugged_in_fraction(inputs.forecast["plugged_in"], self._plant_steps)

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the range from full discharge to full charge while the car is plugged in, and otherwise zero."""
        car = self.device
        plugged = (inputs.forecast["plugged_in"] >= WHOLE_STEP / self._plant_steps).astype(float)
        return PowerRange(
            -self.gain_out * car.max_discharge_kw * plugged, self.gain_in * car.max_charge_kw * plugged
        )

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the initial state, the limits and targets that follow from the timetable, and the prices."""
        b = self.block
        car = self.device
        params = car.params
        capacity_kwh = car.capacity_kwh
        fraction = self._plugged(inputs)
        plugged = fraction > 0
        away = (~plugged).astype(float)
        soc = self._initial_soc(inputs)
        driving_kwh = inputs.forecast["driving_kw"] * self.builder.step_h
        departs = plugged & ~self.builder.next_values(plugged, True)
        # The target and soc_max apply at the departure, so the driving in the rest of that step counts in the next.
        early_driving_kwh = np.where(departs, driving_kwh, 0.0)
        driving_kwh = driving_kwh - early_driving_kwh + np.roll(early_driving_kwh, 1)
        min_duty = np.where(plugged, fraction, 1.0)
        min_soc = np.full(len(away), params.soc_min)
        max_soc = np.full(len(away), params.soc_max)
        min_offsite_kwh: Array | float = 0.0
        max_offsite_kwh = driving_kwh
        if params.soc_arrival is not None:
            min_soc[~plugged] = params.soc_arrival
            max_soc[~plugged] = params.soc_arrival
            min_offsite_kwh = -capacity_kwh * away
            max_offsite_kwh = capacity_kwh * away
        values: ParameterValues = [
            (b.initial_stored, soc * capacity_kwh),
            (b.terminal_value, self._terminal_value_per_kwh(inputs)),
            (b.max_charge, self._charge_limit.limits_kw(plugged, inputs.is_uncertain) * fraction),
            (b.max_discharge, car.max_discharge_kw * (fraction == 1)),
            (b.driving_energy, driving_kwh),
            (b.target, self._targets_kwh(inputs, fraction, departs)),
            (b.min_stored, min_soc * capacity_kwh),
            (b.max_stored, max_soc * capacity_kwh),
            (b.min_offsite_charge, min_offsite_kwh),
            (b.max_offsite_charge, max_offsite_kwh),
            (b.charge_price, inputs.forecast.get("charge_price", 0.0)),
            (b.discharge_price, inputs.forecast.get("discharge_price", 0.0)),
            (b.away, away),
            (b.min_duty, min_duty),
            (b.peak_factor, self.gain_in * (1 / min_duty - 1)),
        ]
        for index, (threshold_soc, _) in enumerate(self._tiers):
            values.append((b.tiers[index].initial_below, max(threshold_soc - soc, 0.0) * capacity_kwh))
        return values

    def _initial_soc(self, inputs: BlockInputs) -> float:
        """Return the measured SOC or, if the car is just short of its target, one that leaves room for a step.

        The plant stops at `soc_max`, so under the MPC a last step at the minimum power may be cut short.
        """
        car = self.device
        params = car.params
        soc = min(inputs.signals["soc"], params.soc_max)
        if self.builder.execution.is_closed_loop and soc < params.soc_target - SETPOINT_TOLERANCE:
            min_step_kwh = car.min_power_kw * params.charge_efficiency * self.builder.step_h
            soc = min(soc, params.soc_max - min_step_kwh / car.capacity_kwh)
        return max(soc, params.soc_min)

    def _terminal_value_per_kwh(self, inputs: BlockInputs) -> float:
        prices = inputs.terminal_value
        if self._is_visitor and not prices.use_import_price:
            # A visitor takes its remaining charge away.
            return 0.0
        params = self.device.params
        charge_cost = (
            prices.export_price * self.gain_in + params.wear_cost_per_kwh
        ) / params.charge_efficiency
        return prices.per_kwh(charge_cost, prices.import_price)

    def _targets_kwh(self, inputs: BlockInputs, plugged: Array, departs: Mask) -> Array:
        """Return the energy required at the end of each step.

        It is the target before each departure. At the end of a receding horizon, it is enough to reach the
        target by the next departure at full power.
        """
        car = self.device
        step_h = self.builder.step_h
        target_kwh = car.params.soc_target * car.capacity_kwh
        targets_kwh = np.where(departs, target_kwh, 0.0)
        if plugged[-1] == 1 and not inputs.terminal_value.use_import_price:
            steps_to_departure = (inputs.forecast["departure_s"][-1] - inputs.unix_s) / 3600 / step_h
            steps_after_horizon = np.floor(steps_to_departure - len(plugged) + 1e-6)
            chargeable_kwh = steps_after_horizon * step_h * car.max_charge_kw * car.params.charge_efficiency
            targets_kwh[-1] = max(target_kwh - max(chargeable_kwh, 0.0), 0.0)
        return targets_kwh

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return the power that gives the planned mean. Auto mode would ignore the prices and the import limit."""
        power_kw = planned(self.block.charge)[step] - planned(self.block.discharge)[step]
        if power_kw > POWER_TOLERANCE_KW:
            power_kw = max(power_kw / (self._plugged(inputs)[step] or 1.0), self.device.min_power_kw)
        return {"setpoint_kw": power_kw, "mode": FOLLOW}

    def missing_kwh(self, planned: PlannedValues) -> float:
        """Return the energy that the car lacks in the plan, at its departures and on its trips."""
        offsite_kwh = 0.0 if self._is_visitor else planned(self.block.offsite_charge).sum()
        return float(planned(self.block.shortfall).sum() + offsite_kwh)

    def omits_partial_steps(self, inputs: BlockInputs) -> bool:
        """Return whether the model omits parts of steps in which the car could charge."""
        usable = plugged_in_fraction(inputs.forecast["plugged_in"], self._max_plant_steps)
        return bool((usable > self._plugged(inputs)).any())

    def missed_targets(self, planned: PlannedValues) -> Iterator[str]:
        """Yield a message if the car will leave below its target, even without the plan's margin."""
        margin_kwh = self._charge_limit.total_margin_kw * self.builder.step_h
        if planned(self.block.shortfall).max() > 1e-3 * self.device.capacity_kwh + margin_kwh:
            yield f"{self.name} will leave below soc_target = {self.device.params.soc_target:g}"
