"""The MPC block of a stationary battery."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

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
from controllers.mpc.blocks.charge_taper import ChargeTaper, fit_charge_taper
from controllers.mpc.blocks.error_scenarios import BusStorage
from controllers.mpc.heat_balance import PlannedValues
from plant_models.electrical.battery import Battery
from plant_models.electrical.meter_band import METER_MAX, METER_MIN, SELF_CONSUMPTION, MeterBand
from plant_models.schema.signals import AUTO, FOLLOW
from plant_models.series import Array

_SOC_TOLERANCE = 1e-6


class _EnergyLevels(NamedTuple):
    """The lower limit, the initial value and the upper limit of `stored`."""

    lower: Any
    initial: Any
    upper: Any


class BatteryBlock(SizableBlock[Battery]):
    """An energy reservoir with constant efficiencies.

    Variables:
        charge[t] ≤ max_charge_kw,  discharge[t] ≤ max_discharge_kw
        max(soc_min, soc_reserve) · capacity ≤ stored[t] ≤ soc_max · capacity, widened to include the measured state
    Constraints:
        stored[t] = stored[t−1] + Δt · (η_charge · charge[t] − discharge[t] / η_discharge)
        charge[t] ≤ intercept − slope · stored[t−1], if the cells' voltage limit tapers the charge
        charge ⊥ discharge
        charge ⊥ import, unless `charge_from_grid`;  discharge ⊥ export, unless `discharge_to_grid`
        stored[N−1] + final_shortfall ≥ soc_final · capacity, with `soc_final`
    Costs:
        Σ Δt · (wear_cost + 2ε) · (charge[t] + discharge[t])
        − terminal_value · stored[N−1]
        With `soc_final`: 100 · (price_scale + wear_cost) · final_shortfall
    """

    stores_electricity = True
    sizable_keys = ("capacity_kwh", "max_charge_kw", "max_discharge_kw")

    def build(self) -> None:
        """Declare the powers, the stored energy and its dynamics."""
        b = self.block
        builder = self.builder
        params = self.device.params
        charge_efficiency = self.size_coefficient(lambda battery: battery.efficiencies.charge, best=max)
        discharge_factor = self.size_coefficient(lambda battery: 1 / battery.efficiencies.discharge, best=min)
        b.initial_stored = builder.scalar_param()
        b.min_stored = builder.scalar_param()
        b.max_stored = builder.scalar_param()
        b.terminal_value = builder.scalar_param()
        b.max_charge = builder.series_param()
        b.max_discharge = builder.series_param()
        b.charge = builder.nonneg_var(b.max_charge)
        b.discharge = builder.nonneg_var(b.max_discharge)
        levels = self._build_stored_energy()
        if not params.soc_min <= params.soc_initial <= params.soc_max:
            self._build_soc_recovery()
        if self.device.soc_floor() > params.soc_min and self.size_variable("capacity_kwh") is None:
            self._build_reserve()
        self._limit_sized_powers()
        builder.declare_interday_storage(
            b.stored, lambda t: [b.stored[t] - levels.lower], lambda t: [levels.upper - b.stored[t]]
        )

        kwh_per_kw_charged = builder.step_h * charge_efficiency
        kwh_per_kw_discharged = builder.step_h * discharge_factor

        def dynamics(_: pyo.Block, t: int) -> Any:
            previous = builder.previous_state(b.stored, t, levels.initial)
            charged = kwh_per_kw_charged * b.charge[t]
            discharged = kwh_per_kw_discharged * b.discharge[t]
            return b.stored[t] == previous + charged - discharged

        b.dynamics = pyo.Constraint(builder.steps, rule=dynamics)
        plant_battery = cast(Battery, builder.plant_devices[self.name])
        self._taper = fit_charge_taper(plant_battery, builder.step_h * 3600)
        if self._taper:
            self._build_taper(self._taper)
        self.add_consumption(b.charge)
        self.add_supply(b.discharge)
        for flow in (b.charge, b.discharge):
            builder.add_cost(flow, params.wear_cost_per_kwh, regularisation=2 * builder.tie_break_cost)
        builder.add_complementarity(b.charge, b.discharge)
        if not params.charge_from_grid:
            builder.exclusive_with_import.append(b.charge)
        if not params.discharge_to_grid:
            builder.exclusive_with_export.append(b.discharge)
        builder.add_terminal_cost(b.stored, levels.initial, b.terminal_value)
        if params.soc_final is not None:
            self._build_terminal_constraint(params.soc_final)

    def _build_stored_energy(self) -> _EnergyLevels:
        b = self.block
        size = self.size_variable("capacity_kwh")
        if size is not None:
            return self._build_sized_stored_energy(size)
        b.stored = pyo.Var(self.builder.steps, bounds=(b.min_stored, b.max_stored))
        return _EnergyLevels(b.min_stored, b.initial_stored, b.max_stored)

    def _build_taper(self, taper: ChargeTaper) -> None:
        b = self.block
        builder = self.builder
        b.taper_intercept = builder.scalar_param()

        def limit(_: pyo.Block, t: int) -> Any:
            previous = builder.previous_state(b.stored, t, b.initial_stored)
            return b.charge[t] + taper.slope_per_h * previous <= b.taper_intercept

        b.taper = pyo.Constraint(builder.steps, rule=limit)

    def _build_terminal_constraint(self, soc_final: float) -> None:
        b = self.block
        builder = self.builder
        b.final_shortfall = pyo.Var(bounds=(0.0, None))
        b.terminal_constraint = pyo.Constraint(
            expr=b.stored[builder.last] + b.final_shortfall >= soc_final * self.device.capacity_kwh
        )
        penalty = 100 * (builder.price_scale + self.device.params.wear_cost_per_kwh)
        builder.costs.append(penalty * b.final_shortfall)
        builder.declare_penalty(penalty)

    def _build_reserve(self) -> None:
        """Refill a backup reserve at once. The lower bound of `stored` keeps the plan from drawing on it.

        stored[t] + reserve_shortfall[t] ≥ soc_reserve · capacity, at a cost of 2 · price_scale per kWh and step
        """
        b = self.block
        builder = self.builder
        reserve_kwh = self.device.soc_floor() * self.device.capacity_kwh
        b.reserve_shortfall = builder.nonneg_var()
        b.reserve = pyo.Constraint(
            builder.steps, rule=lambda _, t: b.stored[t] + b.reserve_shortfall[t] >= reserve_kwh
        )
        # More than deferring the purchase can save.
        builder.add_cost(b.reserve_shortfall, regularisation=2 * builder.price_scale / builder.step_h)

    def _build_soc_recovery(self) -> None:
        """Let a battery that starts beyond an SOC limit only approach that limit, and then stay within it.

        ±(stored[t] − limit) = violation[t] − margin[t],  violation[t] ≤ violation[t−1],  violation ⊥ margin
        """
        b = self.block
        builder = self.builder
        params = self.device.params
        capacity_kwh = self.device.capacity_kwh
        if params.soc_initial > params.soc_max:
            sign = 1
            limit_kwh = params.soc_max * capacity_kwh
            widened_limit_kwh = b.max_stored
        else:
            sign = -1
            limit_kwh = params.soc_min * capacity_kwh
            widened_limit_kwh = b.min_stored
        b.violation = builder.nonneg_var(sign * (widened_limit_kwh - limit_kwh))
        b.margin = builder.nonneg_var(capacity_kwh)
        b.recovery = pyo.ConstraintList()
        for t in builder.steps:
            b.recovery.add(sign * (b.stored[t] - limit_kwh) == b.violation[t] - b.margin[t])
            previous_violation = builder.previous_state(b.violation, t, None)
            if previous_violation is not None:
                b.recovery.add(b.violation[t] <= previous_violation)
        builder.add_cost(b.violation, regularisation=builder.tie_break_cost / len(builder.steps))
        builder.add_complementarity(b.violation, b.margin)

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the range from full discharge to full charge."""
        params = self.device.params
        return PowerRange(-self.gain_out * params.max_discharge_kw, self.gain_in * params.max_charge_kw)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the initial state, the limits and the terminal value."""
        b = self.block
        params = self.device.params
        capacity_kwh = self.device.capacity_kwh
        soc = inputs.signals["soc"]

        prices = inputs.terminal_value
        charge_efficiency, discharge_efficiency = self.device.efficiencies
        wear_cost = params.wear_cost_per_kwh
        charge_cost = (prices.export_price * self.gain_in + wear_cost) / charge_efficiency
        discharge_saving = (prices.import_price * self.gain_out - wear_cost) * discharge_efficiency

        # These bounds tighten the relaxation of the complementarity with the grid.
        max_charge_kw: Array | float = params.max_charge_kw
        if not params.charge_from_grid:
            max_charge_kw = np.clip(-net_load.min_kw / self.gain_in, 0, params.max_charge_kw)
        max_discharge_kw: Array | float = params.max_discharge_kw
        if not params.discharge_to_grid:
            max_discharge_kw = np.clip(net_load.max_kw / self.gain_out, 0, params.max_discharge_kw)
        values: ParameterValues = [
            (b.initial_stored, soc * capacity_kwh),
            (b.min_stored, min(self.device.soc_floor(), soc) * capacity_kwh),
            (b.max_stored, max(params.soc_max, soc) * capacity_kwh),
            (b.terminal_value, prices.per_kwh(charge_cost, discharge_saving)),
            (b.max_charge, max_charge_kw),
            (b.max_discharge, max_discharge_kw),
        ]
        if self._taper:
            # A battery that is fuller than the line allows must still be able to rest.
            intercept_kw = max(self._taper.intercept_kw, self._taper.slope_per_h * soc * capacity_kwh)
            values.append((b.taper_intercept, intercept_kw))
        return values

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return the planned power and the mode, and with a `context` the meter band."""
        setpoint_kw = self._power_kw(planned, step) - self._taper_boost_kw(planned, inputs, step, context)
        if context is None:
            return {"setpoint_kw": setpoint_kw, "mode": FOLLOW}
        band = self._meter_band(planned, step, context)
        min_kw, max_kw = band or SELF_CONSUMPTION
        return {
            "setpoint_kw": setpoint_kw,
            METER_MIN.name: min_kw,
            METER_MAX.name: max_kw,
            "mode": AUTO if band else FOLLOW,
        }

    def _meter_band(self, planned: PlannedValues, step: int, context: AutoModeContext) -> MeterBand | None:
        """Return the band in which auto mode does what the plan does, or None if there is none."""
        if self._auto_matches_plan(planned, step, context):
            return SELF_CONSUMPTION
        band = context.meter_band
        if band is None or context.meter_limits is None:
            return None
        if not self.is_active_storage(planned, step):
            # An idle battery backs up the others, and never charges just because there is room under a cap.
            if context.storage_active:
                return context.meter_limits
            if not band.width_kw:
                return band._replace(min_kw=0.0)
        return band

    def deliverable_kwh(self, step: int) -> Any:
        """Return the expression for the energy that the battery could deliver to its bus after a step."""
        b = self.block
        return self.gain_out * self.device.efficiencies.discharge * (b.stored[step] - b.min_stored)

    def as_bus_storage(self) -> BusStorage:
        """Return the battery's usable energy and its ratings at its bus."""
        params = self.device.params
        charge_efficiency, discharge_efficiency = self.device.efficiencies
        usable_kwh = (params.soc_max - self.device.soc_floor()) * self.device.capacity_kwh
        return BusStorage(
            energy_kwh=self.gain_out * discharge_efficiency * usable_kwh,
            max_charge_kw=self.gain_in * params.max_charge_kw,
            max_discharge_kw=self.gain_out * params.max_discharge_kw,
            round_trip_efficiency=charge_efficiency * discharge_efficiency * self.gain_out / self.gain_in,
        )

    def _taper_boost_kw(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> float:
        """Return the charge power to add to a step on the taper, which reaches its mean only by starting above it."""
        charge_kw = planned(self.block.charge)[step]
        if not self._taper or charge_kw <= POWER_TOLERANCE_KW:
            return 0.0
        initial_kwh = inputs.signals["soc"] * self.device.capacity_kwh
        stored_kwh = planned(self.block.stored)[step - 1] if step else initial_kwh
        if charge_kw < self._taper.intercept_kw - self._taper.slope_per_h * stored_kwh - POWER_TOLERANCE_KW:
            return 0.0
        # Without a context, the room under the import limit is not known.
        headroom_kw = 0.0 if "import" in self.builder.peak_powers else np.inf
        if context is not None:
            headroom_kw = max(context.import_headroom_kw, 0.0)
        return min(self.device.params.max_charge_kw - charge_kw, headroom_kw / self.gain_in)

    def missed_targets(self, planned: PlannedValues) -> Iterator[str]:
        """Yield a message if `soc_final` cannot be reached."""
        soc_final = self.device.params.soc_final
        if soc_final is not None and planned(self.block.final_shortfall)[0] > 1e-3 * self.device.capacity_kwh:
            yield (
                f"{self.name} cannot reach soc_final = {soc_final:g} by the horizon's end; "
                "it gets as near as it can"
            )

    def is_active_storage(self, planned: PlannedValues, step: int) -> bool:
        """Return whether the plan charges or discharges the battery in this step."""
        return abs(self._power_kw(planned, step)) > POWER_TOLERANCE_KW

    def headroom_kw(self, planned: PlannedValues, step: int) -> float:
        """Return the further charging power that the battery's rating and free capacity allow."""
        params = self.device.params
        free_kwh = max(params.soc_max * self.device.capacity_kwh - planned(self.block.stored)[step], 0.0)
        # A planned discharge frees its room only if it takes place.
        discharge_kw = planned(self.block.discharge)[step]
        storable_kw = free_kwh / self.builder.step_h - discharge_kw / self.device.efficiencies.discharge
        spare_kw = params.max_charge_kw - planned(self.block.charge)[step]
        return self.gain_out * discharge_kw + self.gain_in * max(min(spare_kw, storable_kw), 0.0)

    def _power_kw(self, planned: PlannedValues, step: int) -> float:
        return float(planned(self.block.discharge)[step] - planned(self.block.charge)[step])

    def _auto_matches_plan(self, planned: PlannedValues, step: int, context: AutoModeContext) -> bool:
        """Return whether the plan holds the meter at zero, or as near to it as the battery's limits allow."""
        if not context.meter_kw:
            # If the plan uses only another battery, this one would take a part of the load in auto mode.
            return self.is_active_storage(planned, step) or not context.storage_active
        params = self.device.params
        power_kw = self._power_kw(planned, step)
        soc = planned(self.block.stored)[step] / self.device.capacity_kwh
        if context.meter_kw > 0:
            spare_kw = params.max_discharge_kw - power_kw
            spare_soc = soc - self.device.soc_floor()
        else:
            spare_kw = params.max_charge_kw + power_kw
            spare_soc = params.soc_max - soc
        # In the step that reaches an SOC limit, auto mode would get there at once; the plan takes the whole step.
        soc_change = abs(power_kw) * self.builder.step_h / self.device.capacity_kwh
        return bool(spare_kw < POWER_TOLERANCE_KW or max(spare_soc, soc_change) < _SOC_TOLERANCE)

    # Sizing only

    def _build_sized_stored_energy(self, size: Any) -> _EnergyLevels:
        """Measure `stored` from its lower limit, which makes that a bound and saves a constraint per step."""
        params = self.device.params
        self.block.stored = self.builder.nonneg_var()
        capacity_kwh = self.device.capacity_kwh * size
        initial_kwh = (params.soc_initial - self.device.soc_floor()) * capacity_kwh
        usable_kwh = (params.soc_max - self.device.soc_floor()) * capacity_kwh
        self.add_size_limit("capacity_limit", self.block.stored, usable_kwh)
        return _EnergyLevels(0.0, initial_kwh, usable_kwh)

    def _limit_sized_powers(self) -> None:
        b = self.block
        params = self.device.params
        charge_size = self.size_variable("max_charge_kw")
        discharge_size = self.size_variable("max_discharge_kw")
        have_one_size = charge_size is not None and charge_size is discharge_size
        if have_one_size and params.max_charge_kw and params.max_discharge_kw:
            # Charge and discharge exclude each other, so one constraint limits both.
            ratio = params.max_charge_kw / params.max_discharge_kw
            combined = [b.charge[t] + ratio * b.discharge[t] for t in self.builder.steps]
            self.add_size_limit("power_limit", combined, params.max_charge_kw * charge_size)
            return
        if charge_size is not None:
            self.add_size_limit("charge_limit", b.charge, params.max_charge_kw * charge_size)
        if discharge_size is not None:
            self.add_size_limit("discharge_limit", b.discharge, params.max_discharge_kw * discharge_size)
