"""The MPC block of the grid connection: the main bus's power balance, the energy bill and the demand charge."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from controllers.mpc.blocks.base import (
    POWER_TOLERANCE_KW,
    BlockInputs,
    DeviceBlock,
    ParameterValues,
    PowerRange,
)
from controllers.mpc.heat_balance import PlannedValues
from controllers.mpc.solver.exclusive_pairs import ExclusivePair
from plant_models.device import SETPOINT_TOLERANCE
from plant_models.electrical.grid import GridParams
from plant_models.series import Array

_OFF_GRID_KPIS = {"import": "unserved_kwh", "export": "spilled_kwh"}


class GridBlock(DeviceBlock[GridParams]):
    """Import and export at the meter, with soft limits. With no grid, they are unserved and spilled energy.

    Variables:
        import_kw[t] ≤ import_limit_kw[t],  export_kw[t] ≤ export_limit_kw[t]
        excess_import_kw[t],  excess_export_kw[t]: the power beyond a limit, if there is one
        Below, import and export include the excess. Each is bounded by what the devices can draw or supply.
    Constraints:
        Σ injections[t] + gain_out · import[t] − gain_in · export[t] = 0
        import ⊥ export
    Costs:
        Σ Δt · (import_price[t] · import[t] − export_price[t] · export[t])
        Σ Δt · (excess_cost_per_kwh + 10 · max_penalty) · (excess_import_kw[t] + excess_export_kw[t])
        Σ Δt · (2 − t/N) · ε · (import[t] + export[t])
        the demand charge; see `_build_demand_charge`

    It is built last, once every other block has added its injections and declared its penalties.
    """

    def build(self) -> None:
        """Declare import and export, and close the main bus's power balance."""
        builder = self.builder
        tariff = self.device
        # The grid's path starts at the bus, so its gains are kW at the meter per kW at the bus.
        export_gain, import_gain = builder.network.grid_path.gains()
        self.gain_out = 1 / import_gain
        self.gain_in = 1 / export_gain
        self._imports = self._build_direction("import", self.gain_out, price_sign=1.0)
        self._exports = self._build_direction("export", -self.gain_in, price_sign=-1.0)
        pairs = builder.exclusive_pairs
        pairs.append(ExclusivePair(self._imports, self._exports))
        pairs.extend(ExclusivePair([flow], self._imports) for flow in builder.exclusive_with_import)
        pairs.extend(ExclusivePair([flow], self._exports) for flow in builder.exclusive_with_export)
        self.block.power_balance = pyo.Constraint(
            builder.steps, rule=lambda _, t: builder.net_injection(self.bus, t) == 0
        )
        if tariff.demand_charge_per_kw:
            self._build_demand_charge()

    def _has_limit(self, direction: str) -> bool:
        return getattr(self.device, f"{direction}_limit_kw") is not None

    def _build_direction(self, direction: str, gain: float, price_sign: float) -> list[Any]:
        """Return the variables for import or export: within the limit and, if there is a limit, beyond it."""
        builder = self.builder
        price = builder.series_param()
        self.block.add_component(f"{direction}_price", price)
        kpi = f"{direction}_kwh" if builder.network.has_grid else _OFF_GRID_KPIS[direction]

        def build_flow(name: str, penalty: float) -> Any:
            upper = builder.series_param()
            self.block.add_component(f"max_{name}", upper)
            flow = builder.nonneg_var(upper)
            self.block.add_component(f"{name}_kw", flow)
            builder.add_injection(flow, gain, self.bus)
            for t in builder.steps:
                # Of two equal plans, the one that uses the grid later is more robust to forecast errors.
                tie_break = builder.tie_break_cost * (2 - t / len(builder.steps))
                builder.costs.append((price_sign * price[t] + penalty + tie_break) * builder.step_h * flow[t])
            tie_breaks = builder.tie_break_cost * (2 - builder.elapsed_fraction)
            builder.declare_regularisation(flow, penalty + tie_breaks)
            builder.add_kpi_term(kpi, flow)
            return flow

        within_limit = build_flow(direction, penalty=0.0)
        if not self._has_limit(direction):
            return [within_limit]
        excess = build_flow(f"excess_{direction}", penalty=10 * builder.max_penalty)
        if self.device.excess_cost_per_kwh:
            builder.add_cost(excess, self.device.excess_cost_per_kwh)
        builder.add_kpi_term("limit_excess_kwh", excess)
        return [within_limit, excess]

    def _build_demand_charge(self) -> None:
        """Track each clock hour's import and the month's peak of those, as the meter does.

            hour_kwh[t] ≥ imported[t]        hour_kwh[t] ≥ hour_kwh[t−1] + imported[t] − hour_reset[t]
            peak_kw[t] ≥ hour_kwh[t]         peak_kw[t] ≥ peak_kw[t−1] − month_reset[t]

        A reset is a big-M where an hour or a month begins, and otherwise 0. The cost is Σ peak_price[t] · peak_kw[t],
        where the price is non-zero only in the last step of a month and of the horizon.
        """
        b = self.block
        builder = self.builder
        b.initial_hour_kwh = builder.scalar_param()
        b.initial_peak_kw = builder.scalar_param()
        b.hour_reset = builder.series_param()
        b.month_reset = builder.series_param()
        b.peak_price = builder.series_param()
        b.hour_kwh = builder.nonneg_var()
        b.peak_kw = builder.nonneg_var()
        b.peak_tracking = pyo.ConstraintList()
        for t in builder.steps:
            imported_kwh = min(builder.step_h, 1.0) * sum(flow[t] for flow in self._imports)
            previous_hour_kwh = b.hour_kwh[t - 1] if t else b.initial_hour_kwh
            previous_peak_kw = b.peak_kw[t - 1] if t else b.initial_peak_kw
            b.peak_tracking.add(b.hour_kwh[t] >= imported_kwh)
            b.peak_tracking.add(b.hour_kwh[t] >= previous_hour_kwh + imported_kwh - b.hour_reset[t])
            b.peak_tracking.add(b.peak_kw[t] >= b.hour_kwh[t])
            b.peak_tracking.add(b.peak_kw[t] >= previous_peak_kw - b.month_reset[t])
            builder.costs.append(b.peak_price[t] * b.peak_kw[t])

    def bus_export_kw(self, step: int) -> Any:
        """Return the expression for the power that leaves the main bus for the meter."""
        return self.gain_in * sum(flow[step] for flow in self._exports)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the prices and the bounds of import and export. Here `net_load` includes the batteries."""
        tariff = self.device
        max_import_kw = np.maximum(net_load.max_kw, 0.0) / self.gain_out
        max_export_kw = np.maximum(-net_load.min_kw, 0.0) / self.gain_in
        values = self._direction_values("import", inputs, max_import_kw)
        values += self._direction_values("export", inputs, max_export_kw)
        if tariff.demand_charge_per_kw:
            values += self._demand_charge_values(inputs, float(np.max(max_import_kw)))
        return values

    def _limit_kw(self, direction: str, inputs: BlockInputs) -> Array:
        """Return the limit on import or export in each step, which is infinite if there is none.

        The first step also keeps the limit that is in force, in case the forecast missed it.
        """
        if not self._has_limit(direction):
            return np.full(len(self.builder.steps), np.inf)
        limit_kw = inputs.forecast[f"{direction}_limit_kw"]
        present_kw = inputs.signals.get(f"{direction}_limit_kw", np.inf)
        if present_kw < limit_kw[0] * (1 - SETPOINT_TOLERANCE):
            return np.append(max(present_kw, 0.0), limit_kw[1:])
        return limit_kw

    def _direction_values(self, direction: str, inputs: BlockInputs, max_kw: Array) -> ParameterValues:
        component = self.block.component
        within_limit_kw = np.minimum(max_kw, self._limit_kw(direction, inputs))
        values: ParameterValues = [
            (component(f"{direction}_price"), inputs.forecast[f"{direction}_price"]),
            (component(f"max_{direction}"), within_limit_kw),
        ]
        if self._has_limit(direction):
            values.append((component(f"max_excess_{direction}"), max_kw - within_limit_kw))
        return values

    def _demand_charge_values(self, inputs: BlockInputs, max_import_kw: float) -> ParameterValues:
        b = self.block
        hour_kwh = inputs.signals["hour_import_kwh"]
        peak_kw = inputs.signals["month_peak_kw"]
        big_m = 2 * max_import_kw + hour_kwh + peak_kw
        # A millisecond early, so that an hour or a month that starts with a step compares as later.
        step_starts_s = inputs.unix_s - 1e-3 + 3600 * self.builder.step_h * np.arange(len(self.builder.steps))
        starts_hour = inputs.forecast["hour_start_s"] > step_starts_s
        starts_month = inputs.forecast["month_start_s"] > step_starts_s
        ends_month = np.append(starts_month[1:], True)
        return [
            (b.initial_hour_kwh, hour_kwh),
            (b.initial_peak_kw, peak_kw),
            (b.hour_reset, big_m * starts_hour),
            (b.month_reset, big_m * starts_month),
            (b.peak_price, inputs.forecast["demand_charge_per_kw"] * ends_month),
        ]

    def meter_kw(self, planned: PlannedValues, step: int) -> float:
        """Return the planned power at the meter: positive on import, and exactly 0 within the tolerance."""
        import_kw = sum(planned(flow)[step] for flow in self._imports)
        export_kw = sum(planned(flow)[step] for flow in self._exports)
        return float(import_kw - export_kw) if max(import_kw, export_kw) > POWER_TOLERANCE_KW else 0.0

    def export_headroom_kw(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> float:
        """Return how much more power the bus could export before it reaches the export limit."""
        limit_kw = float(self._limit_kw("export", inputs)[step])
        return self.gain_in * max(limit_kw + self.meter_kw(planned, step), 0.0)

    def at_import_limit(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> bool:
        """Return whether the planned import reaches the import limit."""
        limit_kw = self._limit_kw("import", inputs)[step]
        return bool(planned(self._imports[0])[step] > limit_kw - POWER_TOLERANCE_KW)
