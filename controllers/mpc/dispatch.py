"""The dispatch model of a site, assembled from one block per device, and the plans that it produces."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    POWER_TOLERANCE_KW,
    AutoModeContext,
    BlockInputs,
    ParameterValues,
    PowerRange,
    TerminalValue,
)
from controllers.mpc.blocks.grid import GridBlock
from controllers.mpc.blocks.margins import ImportMargins
from controllers.mpc.blocks.peak_power import build_peak_limits
from controllers.mpc.blocks.registry import BUS_BLOCKS, block_class
from controllers.mpc.heat_balance import HeatBalance
from controllers.mpc.model_builder import ModelBuilder, PlanExecution
from controllers.mpc.solver.binaries import BranchAndBound
from controllers.mpc.solver.compiler import CompiledLp, without_garbage_collection
from controllers.mpc.solver.complementarity import ComplementaritySolver, SolverLimits
from controllers.mpc.storage_rounding import StorageRounding
from plant_models.electrical.grid import LIMITS
from plant_models.network.network import Network
from plant_models.plant import Plant
from plant_models.series import Array
from plant_models.thermal.rc_network import rc_networks

BuilderFactory = Callable[[int, float, float, Network], ModelBuilder]
"""Takes the arguments of `ModelBuilder`."""


class DispatchModel:
    """The problem of minimising the bill, wear and discomfort of the linear plant over a number of steps.

    `model_builder` states the formulation. To get a plan, pass the result of `block_inputs` to `solve`.
    """

    @without_garbage_collection()
    def __init__(
        self,
        plant: Plant,
        steps: int,
        step_s: float,
        max_abs_price: float,
        limits: SolverLimits,
        create_builder: BuilderFactory = ModelBuilder,
        execution: PlanExecution | None = None,
    ) -> None:
        """Build the model. With a controller's `execution`, it also keeps the limits that the linear plant omits."""
        self.plant = plant.linear()
        self._limits = limits
        self.off_grid_price = self.plant.off_grid_price
        """With no grid: the price per kWh at which stored energy is valued."""
        self._state_signals = {name: list(part.initial_signals()) for name, part in self.plant.parts.items()}
        self._rated_generation_kw = sum(
            port.rated_kw for port in plant.network.ports.values() if port.role == "generates"
        )

        tariff = plant.tariff
        price_scale = max_abs_price if plant.grid else plant.network.params.unserved_cost_per_kwh
        builder = create_builder(steps, step_s / 3600, price_scale, self.plant.network)
        builder.max_penalty += 100 * tariff.demand_charge_per_kw
        builder.execution = execution or builder.execution
        builder.plant_devices = plant.devices if execution else self.plant.devices
        limits_kw = {"import": tariff.import_limit_kw, "export": tariff.export_limit_kw}
        builder.peak_powers = {direction: [] for direction, kw in limits_kw.items() if kw is not None}
        networks = rc_networks(self.plant.heat)
        builder.heat_balances = {
            name: HeatBalance(sink, networks.get(name)) for name, sink in self.plant.heat.sinks.items()
        }
        self.builder = builder

        model = pyo.ConcreteModel()
        model.devices = pyo.Block(list(plant.devices))
        model.grid = pyo.Block()
        self.blocks = {
            name: block_class(device.kind)(name, device, model.devices[name], builder)
            for name, device in self.plant.devices.items()
        }
        for block in self.blocks.values():
            block.build_coupling()
        self._add_standby(model)
        buses = self.plant.network.buses
        model.buses = pyo.Block()
        self.buses = BUS_BLOCKS[buses.kind]("network", buses, model.buses, builder)
        self.grid = GridBlock("grid", tariff, model.grid, builder)
        self.buses.connect_grid(self.grid)
        build_peak_limits(self.grid)
        self._margins = None
        if builder.execution.uncertain_run and (tariff.limits_import or self.grid.demand_charge):
            model.margins = pyo.Block()
            self._margins = ImportMargins(
                model.margins, self.blocks, self.grid, builder.execution.uncertain_run
            )
        self.uses_past_errors = self._margins is not None
        """Whether `block_inputs` needs the forecasts' past errors."""

        self.objective_scale = builder.price_scale * builder.step_h
        """Currency per unit of the objective. It brings the costs near 1, where the solver's tolerances suit them."""
        model.cost = pyo.Objective(expr=pyo.quicksum(builder.costs) / self.objective_scale)
        self.model = model

    def _add_standby(self, model: pyo.ConcreteModel) -> None:
        """Draw each device's constant standby power from its bus."""
        network = self.plant.network
        for name, standby_kw in network.standby_kw.items():
            model.devices[name].standby = pyo.Param(self.builder.steps, initialize=standby_kw)
            self.builder.add_injection(model.devices[name].standby, -1.0, network.bus_by_device[name])

    @cached_property
    def program(self) -> CompiledLp:
        """Return the LP relaxation as arrays, compiling it on first use."""
        return CompiledLp(self.model)

    def compile(self) -> ComplementaritySolver:
        """Compile the model and create its solver, which otherwise happens at the first solve."""
        return self.solver

    @cached_property
    def solver(self) -> ComplementaritySolver:
        """Return the solver, which keeps its warm start from one solve to the next."""
        builder = self.builder
        heuristic = None
        if any(block.stores_electricity for block in self.blocks.values()):
            heuristic = StorageRounding(self.program, self.blocks.values(), self.grid)
        return ComplementaritySolver(
            self.program, builder.exclusive_pairs, self._limits, builder.commitment_pairs, heuristic
        )

    @cached_property
    def _branch_and_bound(self) -> BranchAndBound:
        return BranchAndBound(self.program, self.builder.binaries)

    def block_inputs(
        self,
        unix_s: float,
        signals: Mapping[str, float],
        forecast: Mapping[str, Array],
        forecast_rmse: Mapping[str, float],
        whole_run: bool = False,
        past_errors: Mapping[str, Array] | None = None,
    ) -> dict[str, BlockInputs]:
        """Return each block's measured state, forecast and terminal value, by the block's name.

        The terminal value uses the horizon's mean prices. For a `whole_run`, it is that of `adjusted_cost`.
        """
        plant = self.plant
        if plant.grid:
            prices = plant.select_inputs("grid", forecast)
            meter = {key: signals[f"grid.{key}"] for key in self._state_signals["grid"]}
            import_price = self.grid.mean_import_price(unix_s, meter, prices)
            export_price = float(prices["export_price"].mean())
        else:
            # The grid block models unserved energy as import, and spilled energy as export.
            zeros = np.zeros(len(self.builder.steps))
            unserved_price = plant.network.params.unserved_cost_per_kwh
            prices = {"import_price": zeros + unserved_price, "export_price": zeros}
            import_price = self.off_grid_price
            export_price = 0.0
        if not whole_run:
            # From the meter to the bus.
            import_price /= self.grid.gain_out
            export_price /= self.grid.gain_in
        terminal_value = TerminalValue(import_price, export_price, use_import_price=whole_run)

        inputs = {"grid": BlockInputs(unix_s, {}, prices, {}, terminal_value)}
        import_limit_kw = signals.get("grid.import_limit_kw", np.inf)
        if "import_limit_kw" in prices:
            import_limit_kw = min(import_limit_kw, prices["import_limit_kw"][0])
        for name in plant.parts:
            inputs[name] = BlockInputs(
                unix_s,
                {key: signals[f"{name}.{key}"] for key in self._state_signals[name]},
                plant.select_inputs(name, forecast),
                plant.select_inputs(name, forecast_rmse),
                terminal_value,
                past_errors=plant.select_inputs(name, past_errors or {}),
                is_uncertain=bool(forecast_rmse),
                import_limit_kw=import_limit_kw,
            )
        limits = {key: signals[f"grid.{key}"] for key in LIMITS if f"grid.{key}" in signals}
        inputs["grid"] = inputs["grid"]._replace(signals={**inputs["grid"].signals, **limits})

        # Stored heat is valued at what it costs to produce from imported, and from surplus, electricity.
        source_forecasts = {name: inputs[name].forecast for name in plant.heat.sources}
        from_import = plant.heat.heat_prices(import_price, source_forecasts)
        from_surplus = plant.heat.heat_prices(export_price, source_forecasts)
        for name in plant.heat.sinks:
            heat_value = TerminalValue(from_import[name], from_surplus[name], use_import_price=whole_run)
            inputs[name] = inputs[name]._replace(terminal_value=heat_value)
        return inputs

    def parameter_values(self, inputs: Mapping[str, BlockInputs]) -> ParameterValues:
        """Return every mutable parameter of the model with its value."""
        ranges = {name: block.consumption_range(inputs[name]) for name, block in self.blocks.items()}
        loads = {name: ranges[name] for name, block in self.blocks.items() if not block.stores_electricity}
        for name, standby_kw in self.plant.network.standby_kw.items():
            low_kw, high_kw = ranges[name]
            ranges[name] = PowerRange(low_kw + standby_kw, high_kw + standby_kw)
            loads[name] = ranges[name] if name in loads else PowerRange(standby_kw, standby_kw)
        net_load = self.buses.total_range(loads)
        values = self.grid.parameter_values(inputs["grid"], self.buses.total_range(ranges))
        values += self.buses.flow_bounds(ranges)
        for name, block in self.blocks.items():
            values += block.parameter_values(inputs[name], net_load)
        if self._margins:
            values += self._margins.parameter_values(inputs, net_load)
        return values

    def filled_model(self, inputs: Mapping[str, BlockInputs]) -> pyo.ConcreteModel:
        """Return the Pyomo model with its parameters set, for use with any other solver.

        It is the LP relaxation, without complementarity and unit commitment.
        """
        for parameter, value in self.parameter_values(inputs):
            per_index = np.broadcast_to(value, len(parameter)).tolist()
            parameter.store_values(dict(zip(parameter.index_set(), per_index, strict=True)))
        return self.model

    def solve(self, inputs: Mapping[str, BlockInputs]) -> "Plan":
        """Return the best plan found within the solver limits, or raise `SolverFailure`."""
        vectors = self.program.vectors(self.parameter_values(inputs))
        if self.builder.binaries:
            vectors = self._branch_and_bound.fix(vectors)
        result = self.solver.solve(vectors)
        objective = (result.objective + float(vectors.offset[0])) * self.objective_scale
        return Plan(self, inputs, result.columns, objective, result.abs_gap * self.objective_scale)

    def auto_mode_contexts(self, plan: "Plan", step: int) -> dict[str, AutoModeContext]:
        """Return, by bus, what the blocks need to know of a plan's step to hand devices over to auto mode."""
        planned = plan.planned
        thermostat_matches = {}
        for name, block in self.blocks.items():
            matches = block.thermostat_matches_plan(planned, plan.block_inputs[name], step)
            if matches is not None:
                thermostat_matches[name] = matches
        grid_inputs = plan.block_inputs["grid"]
        meter_kw = self.grid.meter_kw(planned, step)
        meter_band, meter_limits = self.grid.meter_bands(planned, grid_inputs, step)
        # In a community, each battery regulates its house's meter and not the site's.
        holds_band = self.plant.grid is not None and not self.plant.network.houses
        headroom_kw = self.grid.export_headroom_kw(planned, grid_inputs, step)
        back_off_kw = 0.0
        if holds_band and headroom_kw < POWER_TOLERANCE_KW:
            back_off_kw = self._export_back_off_kw(plan)
        if holds_band or not meter_kw:
            headroom_kw += sum(block.headroom_kw(planned, step) for block in self.blocks.values())
        site = AutoModeContext(
            meter_kw=meter_kw,
            import_headroom_kw=self.grid.gain_out * self.grid.import_headroom_kw(planned, grid_inputs, step),
            thermostat_reserve_kw=sum(
                block.thermostat_reserve_kw(planned, step) for block in self.blocks.values()
            ),
            thermostat_matches=thermostat_matches,
            storage_active=any(block.is_active_storage(planned, step) for block in self.blocks.values()),
            headroom_fraction=headroom_kw / max(self._rated_generation_kw, POWER_TOLERANCE_KW),
            back_off_fraction=back_off_kw / max(self._rated_generation_kw, POWER_TOLERANCE_KW),
            meter_band=meter_band if holds_band else None,
            meter_limits=meter_limits if holds_band else None,
        )
        return self.buses.auto_mode_contexts(planned, step, site, self.blocks.values())

    def _export_back_off_kw(self, plan: "Plan") -> float:
        """Return the loads' RMS forecast error, if a battery can make up for curtailing that much more."""
        if not any(block.stores_electricity for block in self.blocks.values()):
            return 0.0
        return math.hypot(
            *(inputs.forecast_rmse.get("power_kw", 0.0) for inputs in plan.block_inputs.values())
        )


@dataclass(frozen=True)
class Plan:
    """A solution of the dispatch model: the value of every variable in every step."""

    dispatch: DispatchModel
    block_inputs: Mapping[str, BlockInputs]
    columns: Array
    objective: float
    """In currency, including regularisation and the terminal cost."""
    abs_gap: float
    """How much cheaper a plan might exist if a solver limit ended the search, and otherwise 0."""

    def planned(self, variable: Any) -> Array:
        """Return the planned values of a Pyomo variable."""
        return self.columns[self.dispatch.program.indices(variable)]

    def commands(self, step: int, use_auto: bool) -> dict[str, float]:
        """Return the writes that carry out one step of the plan.

        With `use_auto`, a device is put in auto mode if its local control loop would do what the plan does.
        """
        contexts = self.dispatch.auto_mode_contexts(self, step) if use_auto else {}
        writes = {}
        for name, block in self.dispatch.blocks.items():
            commands = block.commands(self.planned, self.block_inputs[name], step, contexts.get(block.bus))
            for signal, value in commands.items():
                writes[f"{name}.{signal}"] = float(value)
        return writes

    def missed_targets(self) -> Iterator[str]:
        """Yield a message for each target that the plan cannot meet."""
        for block in self.dispatch.blocks.values():
            yield from block.missed_targets(self.planned)
