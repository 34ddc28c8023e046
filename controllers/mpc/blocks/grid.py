"""The MPC block of the grid connection: the main bus's power balance, the grid's limits and the bill."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    POWER_TOLERANCE_KW,
    BlockInputs,
    DeviceBlock,
    ParameterValues,
    PowerRange,
)
from controllers.mpc.blocks.fuses import FuseLimits
from controllers.mpc.blocks.tariff import DemandCharge, ImportTiers, RampCost, TariffTerm
from controllers.mpc.heat_balance import PlannedValues
from controllers.mpc.solver.exclusive_pairs import ExclusivePair
from plant_models.device import SETPOINT_TOLERANCE
from plant_models.electrical.grid import NO_LIMIT_KW, GridParams
from plant_models.electrical.meter_band import MeterBand
from plant_models.network.path import PHASES
from plant_models.series import Array

_OFF_GRID_KPIS = {"import": "unserved_kwh", "export": "spilled_kwh"}
_LIMIT_READING_TOLERANCE = 0.02
"""The fraction by which a register's rounding may put the reading of a limit below its schedule."""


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
        Σ Δt · carbon_price_per_kg · carbon_kg_per_kwh[t] · import[t]
        Σ Δt · (excess_cost_per_kwh + 10 · max_penalty) · (excess_import_kw[t] + excess_export_kw[t])
        Δt · max_penalty · excess[0], for a limit that is in force but was not scheduled
        Σ Δt · (2 − t/N) · ε · (import[t] + export[t])
        the terms in `tariff` and `fuses`

    It is built last, once every other block has added its injections and declared its penalties.
    """

    def build(self) -> None:
        """Declare import and export, and close the main bus's power balance."""
        builder = self.builder
        tariff = self.device
        # A kWh in one step can raise the ramp twice. The limits must outweigh that, and any surcharge.
        builder.max_penalty += 2 * tariff.ramp_cost_per_kw / builder.step_h + tariff.carbon_price_per_kg
        builder.max_penalty += tariff.marginal_surcharge(np.inf)
        # The grid's path starts at the bus, so its gains are kW at the meter per kW at the bus.
        export_gain, import_gain = builder.network.grid_path.gains()
        self.gain_out = 1 / import_gain
        self.gain_in = 1 / export_gain
        self.imports = self._build_direction("import", self.gain_out, price_sign=1.0)
        self.exports = self._build_direction("export", -self.gain_in, price_sign=-1.0)
        pairs = builder.exclusive_pairs
        pairs.append(ExclusivePair(self.imports, self.exports))
        pairs.extend(ExclusivePair([flow], self.imports) for flow in builder.exclusive_with_import)
        pairs.extend(ExclusivePair([flow], self.exports) for flow in builder.exclusive_with_export)
        self.block.power_balance = pyo.Constraint(
            builder.steps, rule=lambda _, t: builder.net_injection(self.bus, t) == 0
        )
        arguments = (self.block, builder, self.imports, self.exports)
        self.demand_charge = DemandCharge(tariff, *arguments) if tariff.demand_charge_per_kw else None
        self.tiers = ImportTiers(tariff, *arguments) if tariff.import_tiers else None
        self.ramp_cost = RampCost(tariff, *arguments) if tariff.ramp_cost_per_kw else None
        self._terms: list[TariffTerm] = [
            term for term in (self.demand_charge, self.tiers, self.ramp_cost) if term
        ]
        self._fuses = FuseLimits(tariff.fuse_a, *arguments) if tariff.fuse_a else None
        if self._fuses:
            builder.add_cost(self._fuses.excess, regularisation=10 * builder.max_penalty)
            self._declare_excess(self._fuses.excess)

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
        self._declare_excess(excess)
        imposed_penalty = builder.scalar_param()
        self.block.add_component(f"imposed_{direction}_penalty", imposed_penalty)
        builder.costs.append(imposed_penalty * builder.step_h * excess[0])
        return [within_limit, excess]

    def _declare_excess(self, excess: Any) -> None:
        if self.device.excess_cost_per_kwh:
            self.builder.add_cost(excess, self.device.excess_cost_per_kwh)
        self.builder.add_kpi_term("limit_excess_kwh", excess)

    def bus_export_kw(self, step: int) -> Any:
        """Return the expression for the power that leaves the main bus for the meter."""
        return self.gain_in * sum(flow[step] for flow in self.exports)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the prices and the bounds of import and export. Here `net_load` includes the batteries."""
        max_import_kw = np.maximum(net_load.max_kw, 0.0) / self.gain_out
        max_export_kw = np.maximum(-net_load.min_kw, 0.0) / self.gain_in
        values = self._direction_values("import", inputs, max_import_kw)
        values += self._direction_values("export", inputs, max_export_kw)
        for term in self._terms:
            values += term.parameter_values(inputs, float(np.max(max_import_kw)))
        return values

    def mean_import_price(
        self, unix_s: float, signals: Mapping[str, float], forecast: Mapping[str, Array]
    ) -> float:
        """Return the horizon's mean cost of importing a kWh, with its carbon price and its expected surcharge."""
        surcharge = self.tiers.expected_surcharge(unix_s, signals, forecast) if self.tiers else 0.0
        return float(self._energy_prices("import", forecast).mean()) + surcharge

    def _energy_prices(self, direction: str, forecast: Mapping[str, Array]) -> Array:
        prices = forecast[f"{direction}_price"]
        if direction == "import" and self.device.carbon_price_per_kg:
            return prices + self.device.carbon_price_per_kg * forecast["carbon_kg_per_kwh"]
        return prices

    def _limit_kw(self, direction: str, inputs: BlockInputs) -> Array:
        """Return the limit on import or export in each step, which is infinite if there is none.

        The first step also keeps the limit that is in force. An imposed one has no known end, so every step does.
        """
        if not self._has_limit(direction):
            return np.full(len(self.builder.steps), np.inf)
        limit_kw = inputs.forecast[f"{direction}_limit_kw"]
        present_kw = max(inputs.signals.get(f"{direction}_limit_kw", np.inf), 0.0)
        if self._is_imposed(direction, inputs):
            return np.minimum(limit_kw, present_kw)
        if present_kw < limit_kw[0] * (1 - SETPOINT_TOLERANCE):
            return np.append(present_kw, limit_kw[1:])
        return limit_kw

    def _is_imposed(self, direction: str, inputs: BlockInputs) -> bool:
        """Return whether the limit in force is clearly below the scheduled one, as when an operator has set it."""
        key = f"{direction}_limit_kw"
        return bool(
            inputs.signals.get(key, np.inf) < inputs.forecast[key][0] * (1 - _LIMIT_READING_TOLERANCE)
        )

    def _direction_values(self, direction: str, inputs: BlockInputs, max_kw: Array) -> ParameterValues:
        component = self.block.component
        within_limit_kw = np.minimum(max_kw, self._limit_kw(direction, inputs))
        prices = self._energy_prices(direction, inputs.forecast)
        if direction == "import" and self.tiers:
            prices = prices + self.tiers.unbilled_surcharges(inputs)
        values: ParameterValues = [
            (component(f"{direction}_price"), prices),
            (component(f"max_{direction}"), within_limit_kw),
        ]
        if self._has_limit(direction):
            values.append((component(f"max_excess_{direction}"), max_kw - within_limit_kw))
            # An imposed limit may be lifted at any time, so it is never exceeded now in order to keep it later.
            is_imposed = self._is_imposed(direction, inputs)
            values.append(
                (component(f"imposed_{direction}_penalty"), self.builder.max_penalty if is_imposed else 0.0)
            )
        return values

    def meter_kw(self, planned: PlannedValues, step: int) -> float:
        """Return the planned power at the meter: positive on import, and exactly 0 within the tolerance."""
        import_kw = sum(planned(flow)[step] for flow in self.imports)
        export_kw = sum(planned(flow)[step] for flow in self.exports)
        return float(import_kw - export_kw) if max(import_kw, export_kw) > POWER_TOLERANCE_KW else 0.0

    def price_spread(self, inputs: BlockInputs) -> Array:
        """Return the cost of importing a kWh less the income from exporting one, in each step."""
        return self._energy_prices("import", inputs.forecast) - inputs.forecast["export_price"]

    def import_cap_kw(self, inputs: BlockInputs) -> Array:
        """Return the import in each step that reaches the limit or, if it is balanced, the fuses."""
        limit_kw = self._limit_kw("import", inputs)
        return np.minimum(limit_kw, len(PHASES) * self._fuses.fuse_kw) if self._fuses else limit_kw

    def meter_bands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int
    ) -> tuple[MeterBand, MeterBand]:
        """Return the band in which a battery should hold the meter, and the widest one that keeps the plan's limits.

        Within the first, a kWh costs what it does at the planned power. So the grid takes a forecast error as long
        as that changes no trade-off, and the battery takes the rest.
        """
        meter_kw = self.meter_kw(planned, step)
        max_kw = meter_kw + max(self.import_headroom_kw(planned, inputs, step), 0.0)
        min_kw = meter_kw - self.export_headroom_kw(planned, inputs, step) / self.gain_in
        cap_kw = float(self._limit_kw("import", inputs)[step])
        if self.demand_charge:
            allowance_kw = self.demand_charge.allowance_kw(planned, inputs, step)
            max_kw = min(max_kw, allowance_kw)
            cap_kw = min(cap_kw, allowance_kw)
        limits = MeterBand(max(min_kw, -NO_LIMIT_KW), min(max_kw, NO_LIMIT_KW))
        is_at_cap = meter_kw + POWER_TOLERANCE_KW > cap_kw > max_kw - POWER_TOLERANCE_KW
        if meter_kw > 0 and is_at_cap:
            # The cap binds, so whatever a lower load leaves of it is worth storing.
            return MeterBand(max_kw, max_kw), limits
        if self.price_spread(inputs)[step] <= 0:
            return limits, limits
        if meter_kw > 0:
            return limits._replace(min_kw=max(limits.min_kw, 0.0)), limits
        return limits._replace(max_kw=min(limits.max_kw, 0.0)), limits

    def import_headroom_kw(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> float:
        """Return how much more power the meter could import before it reaches the import limit or a fuse."""
        headroom_kw = float(self._limit_kw("import", inputs)[step]) - self.meter_kw(planned, step)
        if self._fuses:
            return min(headroom_kw, self._fuses.headroom_kw(planned, step, sign=1.0))
        return headroom_kw

    def export_headroom_kw(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> float:
        """Return how much more power the bus could export before it reaches the export limit or a fuse."""
        limit_kw = float(self._limit_kw("export", inputs)[step])
        headroom_kw = max(limit_kw + self.meter_kw(planned, step), 0.0)
        if self._fuses:
            headroom_kw = min(headroom_kw, self._fuses.headroom_kw(planned, step, sign=-1.0))
        return self.gain_in * headroom_kw
