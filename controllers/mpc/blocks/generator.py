"""The MPC block of a fuel-burning generator."""

from typing import Any, cast

import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    POWER_TOLERANCE_KW,
    AutoModeContext,
    BlockInputs,
    ParameterValues,
    PowerRange,
    SizableBlock,
)
from controllers.mpc.heat_balance import PlannedValues
from plant_models.electrical.generator import Generator
from plant_models.schema.signals import AUTO, FOLLOW


class GeneratorBlock(SizableBlock[Generator]):
    """A dispatchable unit with a minimum load, no-load and start-up costs, and a ramp limit.

    Variables:
        power[t] ≤ rating,  startup[t]
        on[t] ∈ {0, rating}: the committed capacity. Without a minimum load it is always the rating.
    Constraints:
        min_power / rating · on[t] ≤ power[t] ≤ on[t]
        startup[t] ≥ on[t] − on[t−1]
        power[t] − power[t−1] ≤ ramp · Δt + max(min_power − ramp · Δt, 0) · (1 − on[t−1] / rating)
        power[t−1] − power[t] ≤ ramp · Δt + rating − on[t]
        the grid limits while it ramps; see `_build_ramp_peaks`
    Costs:
        Σ Δt · (fuel_price · fuel_per_kwh + 4ε) · power[t]
        Σ (Δt · idle_cost_per_h · on[t] + start_cost · startup[t]) / rating
    """

    sizable_keys = ("rated_kw",)
    proportional_keys = ("running_cost_per_h", "start_cost", "ramp_kw_per_h")

    def build(self) -> None:
        """Declare the power and its fuel cost, with unit commitment and the ramp limit where they apply."""
        b = self.block
        builder = self.builder
        params = self.device.params
        max_rated_kw = self.size_coefficient(lambda unit: unit.params.rated_kw, best=max)
        b.initial_power = builder.scalar_param()
        b.initial_on = builder.scalar_param()
        b.power = builder.nonneg_var(max_rated_kw)
        self.add_supply(b.power)
        fuel_cost_per_kwh = params.fuel_price * params.fuel_per_kwh
        builder.add_cost(b.power, fuel_cost_per_kwh, regularisation=4 * builder.tie_break_cost)
        builder.add_kpi_term("generation_kwh", b.power)
        builder.add_kpi_term("generator_kwh", b.power)

        rated_kw = params.rated_kw
        initial_on = b.initial_on
        size = self.size_variable("rated_kw")
        if size is not None:
            rated_kw = params.rated_kw * size
            # A sizing plans from the start of the run, when the generator is off.
            initial_on = 0.0

        # With no minimum load there is no cost of being on either, so the unit need never stop.
        on: Any = [rated_kw] * len(builder.steps)
        if self.device.min_power_kw:
            on = self._build_commitment(rated_kw, max_rated_kw)
        elif size is not None:
            self.add_size_limit("rating_limit", b.power, rated_kw)
        previous_on = [builder.previous_state(on, t, initial_on) for t in builder.steps]
        if self.device.min_power_kw and params.start_cost:
            self._build_startup_cost(on, previous_on)
        if params.ramp_kw_per_h and self._ramp_per_step_kw(self.device) < params.rated_kw:
            self._build_ramp_limit(rated_kw, on, previous_on)
        plant_unit = cast(Generator, builder.plant_devices[self.name])
        ramps_within_step = plant_unit.params.model == "ramping" and builder.execution.plant_steps > 1
        if params.ramp_kw_per_h and ramps_within_step:
            self._build_ramp_peaks(on, previous_on)

    def _build_commitment(self, rated_kw: Any, max_rated_kw: Any) -> Any:
        """Add the minimum load and the no-load cost, and return the variable for the committed capacity."""
        min_fraction = self.device.min_power_kw / self.device.params.rated_kw
        on = self.builder.add_unit_commitment(self.block.power, min_fraction, rated_kw, max_rated_kw)
        idle_cost = self.size_coefficient(lambda unit: unit.idle_cost_per_h / unit.params.rated_kw, best=min)
        self.builder.add_cost(on, idle_cost)
        return on

    def _build_startup_cost(self, on: Any, previous_on: list[Any]) -> None:
        b = self.block
        builder = self.builder
        b.startup = builder.nonneg_var()
        b.startup_logic = pyo.Constraint(
            builder.steps, rule=lambda _, t: b.startup[t] >= on[t] - previous_on[t]
        )
        cost_per_kw = self.size_coefficient(
            lambda unit: unit.params.start_cost / unit.params.rated_kw, best=min
        )
        builder.add_cost(b.startup, cost_per_kw / builder.step_h)

    def _ramp_per_step_kw(self, unit: Generator) -> float:
        return (unit.params.ramp_kw_per_h or 0.0) * self.builder.step_h

    def _build_ramp_limit(self, rated_kw: Any, on: Any, previous_on: list[Any]) -> None:
        """Limit the change of power per step. A start may jump to the minimum load, and a stop to zero."""

        def startup_jump_fraction(unit: Generator) -> float:
            return max(unit.min_power_kw - self._ramp_per_step_kw(unit), 0.0) / unit.params.rated_kw

        b = self.block
        ramp_kw = self.size_coefficient(self._ramp_per_step_kw, best=max)
        startup_jump = self.size_coefficient(startup_jump_fraction, best=max)
        b.ramp_limit = pyo.ConstraintList()
        for t in self.builder.steps:
            increase = b.power[t] - self.builder.previous_state(b.power, t, b.initial_power)
            b.ramp_limit.add(increase <= ramp_kw + startup_jump * (rated_kw - previous_on[t]))
            b.ramp_limit.add(-increase <= ramp_kw + rated_kw - on[t])

    def _build_ramp_peaks(self, on: Any, previous_on: list[Any]) -> None:
        """Declare the power that the grid must supply or absorb until the unit has ramped to a new setpoint.

        It is largest in the first plant step, by whose end the power has changed by r:

            ramp_import[t] ≥ power[t] − power[t−1] − r − max(min_power − r, 0) · (1 − on[t−1] / rating)
            ramp_export[t] ≥ power[t−1] − power[t] − r − (rating − on[t])
        """
        b = self.block
        builder = self.builder
        rated_kw = self.device.params.rated_kw
        ramp_kw = self._ramp_per_step_kw(self.device) / builder.execution.plant_steps
        if ramp_kw >= rated_kw:
            return
        startup_jump = max(self.device.min_power_kw - ramp_kw, 0.0) / rated_kw
        b.ramp_peaks = pyo.ConstraintList()
        for direction, peaks in builder.peak_powers.items():
            lag = builder.nonneg_var()
            b.add_component(f"ramp_{direction}", lag)
            peaks.append([self.gain_out * lag[t] for t in builder.steps])
            for t in builder.steps:
                increase = b.power[t] - builder.previous_state(b.power, t, b.initial_power)
                if direction == "import":
                    b.ramp_peaks.add(
                        lag[t] >= increase - ramp_kw - startup_jump * (rated_kw - previous_on[t])
                    )
                else:
                    b.ramp_peaks.add(lag[t] >= -increase - ramp_kw - (rated_kw - on[t]))

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the range from full output to off."""
        return PowerRange(-self.gain_out * self.device.params.rated_kw, 0.0)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the power and the commitment before the first step, from the measured output."""
        rated_kw = self.device.params.rated_kw
        output_kw = inputs.signals["output_kw"]
        initial_power_kw = 0.0
        initial_on_kw = 0.0
        if output_kw > 0:
            initial_power_kw = min(max(output_kw, self.device.min_power_kw), rated_kw)
            initial_on_kw = rated_kw
        return [(self.block.initial_power, initial_power_kw), (self.block.initial_on, initial_on_kw)]

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return the planned power, as both the setpoint and the floor of auto mode, and the mode."""
        power_kw = planned(self.block.power)[step]
        power_kw = max(power_kw, self.device.min_power_kw) if power_kw > POWER_TOLERANCE_KW else 0.0
        # In auto mode it covers what an empty battery or an outage leaves, which is wrong only if the plan
        # leaves demand unserved because that is cheaper than fuel.
        network = self.builder.network
        is_economic = (self.device.energy_cost_per_kwh or 0.0) < network.params.unserved_cost_per_kwh
        auto = context is not None and (network.has_grid or is_economic or context.meter_kw <= 0)
        return {"setpoint_kw": power_kw, "floor_kw": power_kw, "mode": AUTO if auto else FOLLOW}
