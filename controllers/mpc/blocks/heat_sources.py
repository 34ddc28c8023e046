"""The MPC blocks of controllable heat sources: heaters, heat exchangers, district heat and heat pumps."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    POWER_TOLERANCE_KW,
    AutoModeContext,
    BlockInputs,
    DeviceBlock,
    ParameterValues,
    PowerRange,
)
from controllers.mpc.heat_balance import HeatBalance, PlannedValues, SourceFlows, StateTerms
from controllers.mpc.solver.exclusive_pairs import MinUpTime
from plant_models.device import SETPOINT_TOLERANCE
from plant_models.heat import EMITTER_OUTPUT, HeatSource, to_rows
from plant_models.schema.signals import AUTO, FOLLOW
from plant_models.thermal.building import Building
from plant_models.thermal.heat_pump import HeatPump
from plant_models.thermal.heat_sources import DistrictHeat, Heater, HeatExchanger

SourceT = TypeVar("SourceT", bound=HeatSource[Any])

_MIN_RUNNING_FRACTION = 0.01
"""The lowest power, as a fraction of the rating, at which a pump with a minimum on-time is planned to run."""
_LIMIT_FRACTION = 0.9
"""The fraction of the import limit below which the devices cannot reach it, even with their losses."""


class EmitterBlock(DeviceBlock[SourceT]):
    """The base of every heat source's block, which models the source's emitter if it has one.

    Variables:
        emitter_output[t], free, in kW at the end of step t
    Constraints:
        emitter_output[t] = a · emitter_output[t−1] + (1 − a) · heat[t], where a = exp(−Δt / time constant)

    The building's dynamics take both the output and the heat, so that the lag within a step is exact too.
    """

    def add_emitter(self, balance: HeatBalance, flows: SourceFlows) -> None:
        """Pass the heat for one sink through the emitter, if the source has one and the sink is its building."""
        time_constant_s = self.device.emitter_time_constant_s
        if not time_constant_s or not balance.sink.accepts_emitters:
            return
        b = self.block
        builder = self.builder
        retention = math.exp(-builder.step_h * 3600 / time_constant_s)
        b.initial_emitter_output = builder.scalar_param()
        b.emitter_output = pyo.Var(builder.steps)

        def lag(_: pyo.Block, t: int) -> Any:
            previous = builder.previous_state(b.emitter_output, t, b.initial_emitter_output)
            return b.emitter_output[t] == retention * previous + (1 - retention) * flows.net_kw(t)

        b.emitter_lag = pyo.Constraint(builder.steps, rule=lag)
        balance.emitters[self.name] = StateTerms(b.emitter_output, b.initial_emitter_output, flows.net_kw)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the emitter's initial output."""
        if not self.device.emitter_time_constant_s:
            return []
        return [(self.block.initial_emitter_output, inputs.signals[EMITTER_OUTPUT.name])]


class HeatSourceBlock(EmitterBlock[SourceT]):
    """The part of the model that all controllable heat sources share.

    Variables:
        power[t] ≤ rating: what `setpoint_kw` sets. An electric source draws it from its bus.
    Constraints:
        power[t] ∈ {0} ∪ [min_power, rating], if it has a minimum power and its sink can store heat
    Costs:
        Σ Δt · 4ε · power[t]
    """

    def build(self) -> None:
        """Declare the input power, and add the resulting heat to each sink's balance."""
        self._balances = {sink: self.builder.heat_balances[sink] for sink in self.device.sinks}
        self.block.power = self.builder.nonneg_var(self.device.rated_kw)
        self._add_input_power(self.block.power)
        for balance, flows in zip(self._balances.values(), self.build_heat_output(), strict=True):
            balance.sources[self.name] = flows
            self.add_emitter(balance, flows)

    def build_heat_output(self) -> list[SourceFlows]:
        """Declare how `power` turns into heat, and return the variables for each sink. By default they are equal."""
        return [SourceFlows(self.block.power)]

    def _add_input_power(self, power: Any) -> None:
        builder = self.builder
        source = self.device
        builder.add_cost(power, regularisation=4 * builder.tie_break_cost)
        if source.port:
            self.add_consumption(power)
            builder.add_kpi_term("demand_kwh", power)
        # If the sink cannot store heat, the plant cycles the source within a step, so any mean power is possible.
        if any(balance.sink.has_storage for balance in self._balances.values()):
            self.build_commitment(power)

    def build_commitment(self, power: Any) -> None:
        """Add unit commitment for an input power, if the source has a minimum power."""
        source = self.device
        if source.min_power_kw:
            self.builder.add_unit_commitment(power, source.min_power_kw / source.rated_kw, source.rated_kw)

    def thermostat_reserve_kw(self, planned: PlannedValues, step: int) -> float:
        """Return the part of an electric source's rating that the plan leaves unused."""
        if not self.device.port:
            return 0.0
        return self.gain_in * (self.device.rated_kw - planned(self.block.power)[step])

    def consumption_range(self, inputs: BlockInputs) -> PowerRange:
        """Return the range from off to the rating, or zero if the source is not electric."""
        return PowerRange(0.0, self.gain_in * self.device.rated_kw if self.device.port else 0.0)

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return the planned power and the mode."""
        auto = context is not None and self._auto_matches_plan(planned, step, context)
        setpoint_kw = self._setpoint_kw(planned(self.block.power)[step])
        return {"setpoint_kw": setpoint_kw, "mode": AUTO if auto else FOLLOW}

    def _setpoint_kw(self, planned_kw: float) -> float:
        """Return the planned power, raised to the minimum power if the source runs."""
        return max(planned_kw, self.device.min_power_kw) if planned_kw > POWER_TOLERANCE_KW else planned_kw

    def _auto_matches_plan(self, planned: PlannedValues, step: int, context: AutoModeContext) -> bool:
        # A thermostat ignores the import limit, and would take over the load of a source that comes after it.
        if (
            self.device.port
            and context.thermostat_reserve_kw > context.import_headroom_kw + POWER_TOLERANCE_KW
        ):
            return False
        return all(
            context.thermostat_matches[sink] and not balance.any_source_runs(planned, step, after=self.name)
            for sink, balance in self._balances.items()
        )


class HeaterBlock(HeatSourceBlock[Heater]):
    """A resistance heater: heat[t] = power[t]."""


class HeatExchangerBlock(HeatSourceBlock[HeatExchanger]):
    """A heat exchanger: heat[t] = power[t], which is drawn from its store."""

    def build_heat_output(self) -> list[SourceFlows]:
        """Draw the heat from the store's balance."""
        self.builder.heat_balances[self.device.params.store].outflows.append(self.block.power)
        return [SourceFlows(self.block.power)]


class DistrictHeatBlock(HeatSourceBlock[DistrictHeat]):
    """A district heating connection: heat[t] = power[t], at a cost of Σ Δt · price[t] · power[t]."""

    def build_heat_output(self) -> list[SourceFlows]:
        """Add the cost of the heat."""
        b = self.block
        builder = self.builder
        b.price = builder.series_param()
        builder.costs += [b.price[t] * builder.step_h * b.power[t] for t in builder.steps]
        return [SourceFlows(b.power)]

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the price of the heat."""
        return [*super().parameter_values(inputs, net_load), (self.block.price, inputs.forecast["price"])]


class _Operation(NamedTuple):
    """What a heat pump is doing, in the order of its block's `_on_periods`."""

    heating: bool
    cooling: bool


class HeatPumpBlock(HeatSourceBlock[HeatPump]):
    """A heat pump, whose COP is that for the forecast source temperature and each sink's nominal temperature.

    Further variables:
        heat[s, t] for each sink s;  with several sinks, their powers power[s, t]
        if it can cool, cooling[t] and cooling_power[t], which is limited and priced as power[t] is
    Further constraints:
        heat[s, t] = cop[s, t] · power[s, t],  Σ_s power[s, t] = power[t]
        cooling[t] = cooling_cop[t] · cooling_power[t],  power ⊥ cooling_power
        once started, it runs for `min_on_time`, in whole steps

    Under the MPC, a mean power below the minimum is allowed where the building's thermostat can cycle the pump.
    """

    def build(self) -> None:
        """Declare the powers, with the commitment that the pump's minimum power and on-time need."""
        b = self.block
        builder = self.builder
        min_on_s = cast(HeatPump, builder.plant_devices[self.name]).params.min_on_time or 0.0
        self._min_up_steps = math.ceil(round(min_on_s / 3600 / builder.step_h, 9))
        self._can_cycle = self._min_up_steps <= 1 and self._has_cycling_thermostat()
        self._on_periods: list[pyo.Block] = []
        """With a minimum up time: the parameters of the period in progress, for heating and then for cooling."""
        self._steps_run = 0
        self._was_running = _Operation(heating=False, cooling=False)
        b.min_duty = builder.series_param()
        super().build()

    def _has_cycling_thermostat(self) -> bool:
        """Return whether auto mode holds the building at its setpoint by cycling this pump within a step."""
        builder = self.builder
        pump = self.device
        building = builder.heat_balances[pump.sinks[0]].sink
        sources = [
            device
            for device in builder.plant_devices.values()
            if isinstance(device, HeatSource) and pump.sinks[0] in device.sinks
        ]
        is_only_source = len(pump.sinks) == len(sources) == 1 and not pump.emitter_time_constant_s
        has_thermostat = isinstance(building, Building) and building.has_ideal_thermostat
        has_fast_loop = (
            builder.execution.is_closed_loop
            and builder.execution.plant_steps > 1
            and builder.network.has_grid
        )
        return bool(pump.min_power_kw) and is_only_source and has_thermostat and has_fast_loop

    def build_commitment(self, power: Any) -> None:
        """Add unit commitment for the heating or the cooling power."""
        builder = self.builder
        pump = self.device
        if self._can_cycle:
            min_fraction = pump.min_power_kw / pump.rated_kw
            builder.add_unit_commitment(power, min_fraction, pump.rated_kw, min_duty=self.block.min_duty)
        elif self._min_up_steps > 1 and pump.rated_kw:
            self._build_min_up_time(power)
        else:
            super().build_commitment(power)

    def _build_min_up_time(self, power: Any) -> None:
        builder = self.builder
        rated_kw = self.device.rated_kw
        period = pyo.Block()
        self.block.add_component(f"{power.local_name}_on_period", period)
        period.was_on = builder.scalar_param()
        period.initial_on = pyo.Var(bounds=(period.was_on, period.was_on))
        period.stop_penalty = builder.series_param()
        min_fraction = max(self.device.min_power_kw / rated_kw, _MIN_RUNNING_FRACTION)
        min_up_time = MinUpTime(self._min_up_steps, period.initial_on)
        on = builder.add_unit_commitment(power, min_fraction, rated_kw, min_up_time=min_up_time)
        # The rest of a period in progress is a soft constraint, since a full store stops the pump.
        builder.costs += [period.stop_penalty[t] * (rated_kw - on[t]) for t in builder.steps]
        self._on_periods.append(period)

    def observe(self, readings: Mapping[str, float]) -> None:
        """Count the steps for which the pump is known to have run."""
        if not self._on_periods:
            return
        heat_kw = readings.get(f"{self.name}.heat_kw", 0.0)
        is_running = _Operation(heating=heat_kw > POWER_TOLERANCE_KW, cooling=heat_kw < -POWER_TOLERANCE_KW)
        if is_running == self._was_running:
            self._steps_run += 1
        else:
            # A thermostat may have started it at the very end of the step.
            self._steps_run = int(readings.get(f"{self.name}.mode") == FOLLOW)
        self._was_running = is_running

    def build_heat_output(self) -> list[SourceFlows]:
        """Declare each sink's heat and, if the pump can cool, the cooling and its input power."""
        b = self.block
        builder = self.builder
        self._circuits = self.device.circuits(
            {name: balance.sink for name, balance in self._balances.items()}
        )
        is_shared = len(self._circuits) > 1
        self._powers = {}
        self._cops = {}
        flows = []
        for index, (sink, circuit) in enumerate(self._circuits.items()):
            component = b
            if is_shared:
                component = pyo.Block()
                b.add_component(f"circuit_{index}", component)
                component.power = builder.nonneg_var(self.device.rated_kw)
            self._build_heating(component)
            self._powers[sink] = component.power
            self._cops[sink] = component.cop
            flows.append(
                SourceFlows(component.heat, self._build_cooling() if circuit.params.can_cool else None)
            )
        if is_shared:
            b.shared_compressor = pyo.Constraint(
                builder.steps,
                rule=lambda _, t: b.power[t] == sum(power[t] for power in self._powers.values()),
            )
        return flows

    def _build_heating(self, b: pyo.Block) -> None:
        builder = self.builder
        b.cop = builder.series_param()
        b.heat = builder.nonneg_var()
        b.heat_conversion = pyo.Constraint(
            builder.steps, rule=lambda _, t: b.heat[t] == b.cop[t] * b.power[t]
        )

    def _build_cooling(self) -> Any:
        """Declare the cooling and its input power, and return the cooling."""
        b = self.block
        builder = self.builder
        b.cooling_cop = builder.series_param()
        b.cooling_power = builder.nonneg_var(self.device.rated_kw)
        b.cooling = builder.nonneg_var()
        b.cooling_conversion = pyo.Constraint(
            builder.steps, rule=lambda _, t: b.cooling[t] == b.cooling_cop[t] * b.cooling_power[t]
        )
        self._add_input_power(b.cooling_power)
        builder.add_complementarity(b.power, b.cooling_power)
        return b.cooling

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the COPs of each step, and the parameters of the commitment."""
        pump = self.device
        rows = to_rows(inputs.forecast, len(self.builder.steps))
        values = super().parameter_values(inputs, net_load)
        for sink, circuit in self._circuits.items():
            sink_temp_c = self._balances[sink].sink.nominal_temp_c
            values.append((self._cops[sink], [circuit.heat_per_kw(row, sink_temp_c) for row in rows]))
        if pump.params.can_cool:
            values.append((self.block.cooling_cop, [pump.cooling_per_kw(row) for row in rows]))
        return values + self._commitment_values(inputs, net_load)

    def _commitment_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        builder = self.builder
        values: ParameterValues = []
        if self._can_cycle:
            min_duty = np.zeros(len(builder.steps))
            # Where the import limit could rule out auto mode, the first step needs a power that the pump can hold.
            ports = builder.network.ports.values()
            storage_kw = sum(port.rated_kw for port in ports if port.role == "stores")
            if np.ravel(net_load.max_kw)[0] + storage_kw > _LIMIT_FRACTION * inputs.import_limit_kw:
                min_duty[0] = 1.0
            values.append((self.block.min_duty, min_duty))
        for period, was_running in zip(self._on_periods, self._was_running, strict=False):
            must_run = was_running & (np.array(builder.steps) < self._min_up_steps - self._steps_run)
            values.append((period.was_on, self.device.rated_kw * was_running))
            values.append((period.stop_penalty, 100 * builder.max_penalty * builder.step_h * must_run))
        return values

    def commands(
        self, planned: PlannedValues, inputs: BlockInputs, step: int, context: AutoModeContext | None
    ) -> dict[str, float]:
        """Return the planned power and its split among the sinks, the mode, and whether the pump cools."""
        commands = super().commands(planned, inputs, step, context)
        for sink in self.device.sinks[1:]:
            commands[f"{sink}_setpoint_kw"] = planned(self._powers[sink])[step]
        cooling_power_kw = planned(self.block.cooling_power)[step] if self.device.params.can_cool else 0.0
        power_kw = max(planned(self.block.power)[step], cooling_power_kw)
        min_setpoint_kw = self.device.min_power_kw * (1 - SETPOINT_TOLERANCE)
        if self._can_cycle and POWER_TOLERANCE_KW < power_kw < min_setpoint_kw:
            # Only the thermostat can give a mean power below the minimum, by cycling the pump.
            return commands | {"setpoint_kw": 0.0, "mode": AUTO, "cooling": 0}
        if cooling_power_kw > POWER_TOLERANCE_KW:
            return commands | {"setpoint_kw": self._setpoint_kw(cooling_power_kw), "cooling": 1}
        return commands | {"cooling": 0}
