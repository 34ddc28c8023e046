"""The MPC blocks of a site's buses: a single bus, a hybrid AC/DC network, and an energy community."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    POWER_TOLERANCE_KW,
    AutoModeContext,
    DeviceBlock,
    DeviceT,
    ParameterValues,
    PowerRange,
    SizableBlock,
)
from controllers.mpc.blocks.grid import GridBlock
from controllers.mpc.heat_balance import PlannedValues
from plant_models.network.buses import DC, Community, Hybrid
from plant_models.network.path import MAIN_BUS
from plant_models.series import Array


class _FlowLimits(NamedTuple):
    """The maximum power that a group of devices can supply, and can draw. Both are non-negative."""

    supply_kw: Array | float
    demand_kw: Array | float


def _sum_ranges(ranges: Mapping[str, PowerRange]) -> PowerRange:
    return PowerRange(
        sum(power.min_kw for power in ranges.values()), sum(power.max_kw for power in ranges.values())
    )


def _gross_limits(ranges: Mapping[str, PowerRange]) -> _FlowLimits:
    """Return the devices' total supply and total demand, without netting one against the other."""
    return _FlowLimits(
        sum(np.maximum(-power.min_kw, 0.0) for power in ranges.values()),
        sum(np.maximum(power.max_kw, 0.0) for power in ranges.values()),
    )


class SingleBusBlock(SizableBlock[DeviceT]):
    """A site with one bus, and the base class for sites with more.

    It adds nothing to the model, since `GridBlock` holds the main bus's power balance. A bus block is built after
    every device, and before the grid.
    """

    def connect_grid(self, grid: GridBlock) -> None:
        """Add the constraints that need the grid's variables."""

    def total_range(self, ranges: Mapping[str, PowerRange]) -> PowerRange:
        """Return the range of power that devices with these consumption ranges can draw from the main bus."""
        return _sum_ranges(ranges)

    def flow_bounds(self, ranges: Mapping[str, PowerRange]) -> ParameterValues:
        """Return the block's parameters with their values, from every device's consumption range."""
        return []

    def auto_mode_contexts(
        self, planned: PlannedValues, step: int, site: AutoModeContext, blocks: Iterable[DeviceBlock[Any]]
    ) -> dict[str, AutoModeContext]:
        """Return the context for the devices on each bus, from that of the whole site."""
        return dict.fromkeys(self.builder.injections, site)


class HybridBlock(SingleBusBlock[Hybrid]):
    """A DC bus that is joined to the main AC bus by an interlinking converter.

    Variables, all at the DC bus:
        to_ac[t] ≤ interlink_kw,  to_dc[t] ≤ interlink_kw,  unserved[t],  spilled[t]
    Constraints:
        Σ DC injections[t] − to_ac[t] + to_dc[t] + unserved[t] − spilled[t] = 0
        to_ac ⊥ to_dc
        The main bus receives gain_out · to_ac[t] − gain_in · to_dc[t].
    Costs:
        Σ Δt · ε/4 · (to_ac[t] + to_dc[t])
        Σ Δt · 20 · max_penalty · gain_in · (unserved[t] + spilled[t])

    In the plant, the DC bus spills or sheds load only with the interlink at its rating. So both have the highest
    penalty in the model, and a plan uses them only where it must.
    """

    sizable_keys = ("interlink_kw",)

    def build(self) -> None:
        """Declare the interlink's flows and the DC bus's power balance."""
        b = self.block
        builder = self.builder
        self.gain_out, self.gain_in = self.device.interlink.gains()
        b.max_to_ac = builder.series_param()
        b.max_to_dc = builder.series_param()
        b.to_ac = builder.nonneg_var(b.max_to_ac)
        b.to_dc = builder.nonneg_var(b.max_to_dc)
        b.unserved = builder.nonneg_var()
        b.spilled = builder.nonneg_var()
        self.add_supply(b.to_ac)
        self.add_consumption(b.to_dc)
        builder.add_injection(b.to_ac, -1.0, DC)
        builder.add_injection(b.to_dc, 1.0, DC)
        builder.add_injection(b.unserved, 1.0, DC)
        builder.add_injection(b.spilled, -1.0, DC)

        for flow in (b.to_ac, b.to_dc):
            builder.add_cost(flow, regularisation=builder.tie_break_cost / 4)
        penalty = 20 * builder.max_penalty * self.gain_in
        unserved_price = builder.network.params.unserved_cost_per_kwh
        builder.add_cost(b.unserved, unserved_price, regularisation=penalty - unserved_price)
        builder.add_kpi_term("unserved_kwh", b.unserved)
        builder.add_cost(b.spilled, regularisation=penalty)
        builder.add_kpi_term("spilled_kwh", b.spilled)

        self._limit_sized_interlink()
        builder.add_complementarity(b.to_ac, b.to_dc)
        b.power_balance = pyo.Constraint(builder.steps, rule=lambda _, t: builder.net_injection(DC, t) == 0)

    def total_range(self, ranges: Mapping[str, PowerRange]) -> PowerRange:
        """Return a range that holds whichever bus each device is on."""
        limits = _gross_limits(ranges)
        return PowerRange(-limits.supply_kw, self.gain_in * limits.demand_kw)

    def flow_bounds(self, ranges: Mapping[str, PowerRange]) -> ParameterValues:
        """Return the bounds of the interlink's flows: its rating, or what the DC devices can supply and draw."""
        paths = self.builder.network.paths_by_bus
        limits = _gross_limits({name: power for name, power in ranges.items() if DC in paths.get(name, ())})
        return [
            (self.block.max_to_ac, np.minimum(limits.supply_kw, self.device.rated_kw)),
            (self.block.max_to_dc, np.minimum(limits.demand_kw, self.device.rated_kw)),
        ]

    def _limit_sized_interlink(self) -> None:
        size = self.size_variable("interlink_kw")
        if size is not None:
            combined = [self.block.to_ac[t] + self.block.to_dc[t] for t in self.builder.steps]
            self.add_size_limit("rating_limit", combined, self.device.rated_kw * size)


class CommunityBlock(SingleBusBlock[Community]):
    """Houses behind separate meters, which share power with a loss. The common devices have a meter too.

    Variables:
        outflow[m, t],  inflow[m, t]: the power out of and into meter m
        shared[t]: the power that is sent from one meter to another
    Constraints:
        Σ injections behind m[t] = outflow[m, t] − inflow[m, t],  outflow[m] ⊥ inflow[m]
        Σ_m outflow[m, t] = shared[t] + export[t]
        Σ_m inflow[m, t] = efficiency · shared[t] + import[t], through the main bus's power balance
    Costs:
        Σ Δt · ε/4 · shared[t]
    """

    def build(self) -> None:
        """Declare a meter for each bus, and make the main bus balance the meters."""
        b = self.block
        builder = self.builder
        b.meters = pyo.Block(list(builder.injections))
        for bus in builder.injections:
            meter = b.meters[bus]
            meter.max_outflow = builder.series_param()
            meter.max_inflow = builder.series_param()
            meter.outflow = builder.nonneg_var(meter.max_outflow)
            meter.inflow = builder.nonneg_var(meter.max_inflow)
            meter.power_balance = pyo.ConstraintList()
            for t in builder.steps:
                meter.power_balance.add(builder.net_injection(bus, t) == meter.outflow[t] - meter.inflow[t])
            builder.add_complementarity(meter.outflow, meter.inflow)
        # The common devices are now behind their meter, so the main bus's balance starts anew.
        builder.injections[MAIN_BUS] = []
        for meter in b.meters.values():
            builder.add_injection(meter.outflow, 1.0, MAIN_BUS)
            builder.add_injection(meter.inflow, -1.0, MAIN_BUS)
        b.shared = builder.nonneg_var()
        builder.add_injection(b.shared, self.device.efficiency - 1, MAIN_BUS)
        builder.add_cost(b.shared, regularisation=builder.tie_break_cost / 4)

    def connect_grid(self, grid: GridBlock) -> None:
        """Require that what leaves the meters is either shared or exported."""
        b = self.block

        def outflow_balance(_: pyo.Block, t: int) -> Any:
            return sum(meter.outflow[t] for meter in b.meters.values()) == b.shared[t] + grid.bus_export_kw(t)

        b.outflow_balance = pyo.Constraint(self.builder.steps, rule=outflow_balance)

    def total_range(self, ranges: Mapping[str, PowerRange]) -> PowerRange:
        """Return the range from every meter's maximum outflow to every meter's maximum inflow, with losses."""
        meters = self._limits_by_meter(ranges).values()
        supply_kw = sum(limits.supply_kw for limits in meters)
        demand_kw = sum(limits.demand_kw for limits in meters)
        return PowerRange(-supply_kw, demand_kw / self.device.efficiency)

    def flow_bounds(self, ranges: Mapping[str, PowerRange]) -> ParameterValues:
        """Return the bounds of each meter's outflow and inflow."""
        values: ParameterValues = []
        for bus, limits in self._limits_by_meter(ranges).items():
            meter = self.block.meters[bus]
            values += [(meter.max_outflow, limits.supply_kw), (meter.max_inflow, limits.demand_kw)]
        return values

    def _limits_by_meter(self, ranges: Mapping[str, PowerRange]) -> dict[str, _FlowLimits]:
        ranges_by_bus: dict[str, dict[str, PowerRange]] = {bus: {} for bus in self.builder.injections}
        for name, power in ranges.items():
            ranges_by_bus[self.builder.network.bus_by_device.get(name, MAIN_BUS)][name] = power
        limits = {}
        for bus, bus_ranges in ranges_by_bus.items():
            total = _sum_ranges(bus_ranges)
            limits[bus] = _FlowLimits(np.maximum(-total.min_kw, 0.0), np.maximum(total.max_kw, 0.0))
        return limits

    def auto_mode_contexts(
        self, planned: PlannedValues, step: int, site: AutoModeContext, blocks: Iterable[DeviceBlock[Any]]
    ) -> dict[str, AutoModeContext]:
        """Return a context for each house, since in auto mode a battery regulates its house's meter."""
        active_buses = {block.bus for block in blocks if block.is_active_storage(planned, step)}
        contexts = {MAIN_BUS: site._replace(storage_active=MAIN_BUS in active_buses)}
        for house in self.device.houses:
            meter = self.block.meters[house]
            meter_kw = float(planned(meter.inflow)[step] - planned(meter.outflow)[step])
            if abs(meter_kw) <= POWER_TOLERANCE_KW:
                meter_kw = 0.0
            contexts[house] = site._replace(meter_kw=meter_kw, storage_active=house in active_buses)
        return contexts
