"""The MPC block of a building."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import (
    MAX_SAVING_PER_SHORTFALL,
    BlockInputs,
    DeviceBlock,
    ParameterValues,
    PowerRange,
)
from controllers.mpc.heat_balance import PlannedValues, StateTerms
from plant_models.series import Array
from plant_models.thermal.building import Building
from plant_models.thermal.comfort import PMV_BREAKPOINTS, PPD_SLOPES, Comfort

_TEMP_TOLERANCE_K = 1e-4
_BACK_OFF_IN_RMSE = 2.0
_STEADY_STATE_S = 7 * 86400.0
_MIDPOINT_WEIGHT = 0.5
_TRANSITION_GAIN_LOSS_RATIOS = (0.55, 0.75)
"""The gain-loss ratios between which the heating season turns into summer."""
_SUNNY_DAY_W_PER_M2 = 250.0
"""The mean global irradiance over a sunny day and its night."""
_OVERHEATING_PROBABILITY = 0.05
"""The assumed fraction of summer hours in which unforeseen sun takes the air above the comfort band."""
_AIR = 0
_MASS = 1


class _MeanConditions(NamedTuple):
    """The season, as a horizon's mean weather shows it."""

    needs_heating: bool
    summer_weight: float
    """From 0 in the heating season to 1 in summer."""


class BuildingBlock(DeviceBlock[Building]):
    """The plant's two-node RC model in its exact discrete state-space form, with a soft comfort band.

    Variables:
        x[t] = (air_temp[t], mass_temp[t]), free, in °C;  too_cold[t],  too_warm[t], in K
    Constraints:
        x[t] = A · x[t−1] + B · (air_forcing[t] + net heat from its sources[t], mass_forcing[t])
            With shared walls or emitters, x, A and B are those of its `RcNetwork`, and it adds its own two rows.
        min_temp[t] ≤ air_temp[t] + too_cold[t] − too_warm[t] ≤ max_temp[t]
            With an emitter, also in the middle of the step; see `_build_midpoint_band`.
    Costs:
        Σ Δt · discomfort_cost_per_kh · (too_cold[t] + too_warm[t])
        − terminal_value · c_mass · mass_temp[N−1]
        in summer, on uncertain forecasts and with no cooling, the expected cost of overheating by mass_temp[t]
        with a price on PPD, a convex piecewise-linear cost of the PMV; see `_build_ppd_cost`
    """

    def build(self) -> None:
        """Declare the temperatures, the comfort band and their costs."""
        b = self.block
        builder = self.builder
        params = self.device.params
        self._balance = builder.heat_balances[self.name]
        b.initial_air_temp = builder.scalar_param()
        b.initial_mass_temp = builder.scalar_param()
        b.terminal_value = builder.scalar_param()
        b.overheating_risk = builder.scalar_param()
        b.air_forcing = builder.series_param()
        b.mass_forcing = builder.series_param()
        b.min_temp = builder.series_param()
        b.max_temp = builder.series_param()
        b.air_temp = pyo.Var(builder.steps)
        b.mass_temp = pyo.Var(builder.steps)
        self._balance.temperatures = [
            StateTerms(
                b.air_temp, b.initial_air_temp, lambda t: b.air_forcing[t] + self._balance.unlagged_kw(t)
            ),
            StateTerms(b.mass_temp, b.initial_mass_temp, lambda t: b.mass_forcing[t]),
        ]
        b.too_cold = builder.nonneg_var()
        b.too_warm = builder.nonneg_var()
        b.comfort_band = pyo.Constraint(
            builder.steps,
            rule=lambda _, t: (b.min_temp[t], b.air_temp[t] + b.too_cold[t] - b.too_warm[t], b.max_temp[t]),
        )

        cost_per_kh = params.discomfort_cost_per_kh or 0.0
        heat_loss_kw_per_k = 1 / self._step_response_k_per_kw(_STEADY_STATE_S)
        for slack in (b.too_cold, b.too_warm):
            builder.add_cost(slack, cost_per_kh)
            builder.add_kpi_term("forgone_kwh", slack, MAX_SAVING_PER_SHORTFALL * heat_loss_kw_per_k)
        builder.add_terminal_cost(
            b.mass_temp, b.initial_mass_temp, b.terminal_value * params.c_mass_kwh_per_k
        )
        comfort = self.device.comfort
        if comfort and comfort.params.cost_per_ppd_h:
            cost_per_kh += self._build_ppd_cost(comfort)
        # A kWh of heat gives as many kelvin-hours over the horizon as a steady kW gives kelvins by its end.
        kh_per_kwh = self._step_response_k_per_kw(len(builder.steps) * builder.step_h * 3600)
        builder.declare_penalty(cost_per_kh * kh_per_kwh)

    def _step_response_k_per_kw(self, duration_s: float) -> float:
        """Return the rise in air temperature after a steady kW into the air for this long."""
        _, input_matrix = self.device.discretise(duration_s)
        return input_matrix[_AIR][_AIR]

    def _build_ppd_cost(self, comfort: Comfort) -> float:
        """Add the cost of the PPD, and return its highest value per kelvin-hour.

        The PMV is linear in the two temperatures. It is split into segments on each side of zero, whose prices rise:

            pmv[t] = Σ_i (warm_segment_i[t] − cool_segment_i[t])
        """
        b = self.block
        builder = self.builder
        intercept, air_slope, mass_slope = comfort.linear_pmv
        prices = (comfort.params.cost_per_ppd_h * PPD_SLOPES).tolist()
        widths = [*np.diff(PMV_BREAKPOINTS[:-1]).tolist(), None]  # The last segment is unbounded.
        segments = []
        for index, (width, price) in enumerate(zip(widths, prices, strict=True)):
            for side, sign in (("cool", -1.0), ("warm", 1.0)):
                segment = builder.nonneg_var(width)
                b.add_component(f"{side}_segment_{index}", segment)
                builder.add_cost(segment, price)
                segments.append((sign, segment))

        def pmv_segments(_: pyo.Block, t: int) -> Any:
            pmv = intercept + air_slope * b.air_temp[t] + mass_slope * b.mass_temp[t]
            return pmv == sum(sign * segment[t] for sign, segment in segments)

        b.pmv_segments = pyo.Constraint(builder.steps, rule=pmv_segments)
        return prices[-1] * (air_slope + mass_slope)

    def build_coupling(self) -> None:
        """Add the dynamics, which need the heat of every source, and the states of its neighbours."""
        b = self.block
        builder = self.builder
        temperature = self._temperature_after(builder.step_h * 3600)
        b.dynamics = pyo.Constraint(
            (_AIR, _MASS),
            builder.steps,
            rule=lambda _, node, t: self._balance.temperatures[node].variable[t] == temperature(node, t),
        )
        if self._balance.emitters:
            self._build_midpoint_band()
        if builder.execution.uncertain_run and not self._balance.can_cool:
            cost_per_kh = _OVERHEATING_PROBABILITY * (self.device.params.discomfort_cost_per_kh or 0.0)
            builder.add_cost(b.mass_temp, cost_per_kh * b.overheating_risk)

    def _temperature_after(self, elapsed_s: float) -> Callable[[int, int], Any]:
        """Return a function of a node and a step, which gives the node's temperature this long into the step."""
        builder = self.builder
        network = self._balance.network
        states = self._balance.temperatures
        state_matrix, input_matrix = self.device.discretise(elapsed_s)
        if network and network.size > len(states):
            balances = [builder.heat_balances[name] for name in network.buildings]
            emitters = {source: terms for balance in balances for source, terms in balance.emitters.items()}
            states = [terms for balance in balances for terms in balance.temperatures]
            states += [emitters[source] for source in network.emitter_index]
            air = network.air_index[self.name]
            state_matrix, input_matrix = (
                matrix[air : air + 2].tolist() for matrix in network.discretise(elapsed_s)
            )

        def temperature(node: int, t: int) -> Any:
            terms = [
                gain * builder.previous_state(state.variable, t, state.initial)
                for gain, state in zip(state_matrix[node], states, strict=True)
            ]
            terms += [
                gain * state.input_kw(t) for gain, state in zip(input_matrix[node], states, strict=True)
            ]
            return sum(terms)

        return temperature

    def _build_midpoint_band(self) -> None:
        """Hold the comfort band in the middle of each step too.

        Behind an emitter, a plan can meet the band at the end of every step with a power that alternates, while
        the air ripples outside the band in between.
        """
        b = self.block
        builder = self.builder
        temperature = self._temperature_after(builder.step_h * 3600 / 2)
        b.midpoint_min_temp = builder.series_param()
        b.midpoint_max_temp = builder.series_param()
        b.midpoint_too_cold = builder.nonneg_var()
        b.midpoint_too_warm = builder.nonneg_var()
        b.midpoint_band = pyo.Constraint(
            builder.steps,
            rule=lambda _, t: (
                b.midpoint_min_temp[t],
                temperature(_AIR, t) + b.midpoint_too_cold[t] - b.midpoint_too_warm[t],
                b.midpoint_max_temp[t],
            ),
        )
        cost_per_kh = self.device.params.discomfort_cost_per_kh or 0.0
        for slack in (b.midpoint_too_cold, b.midpoint_too_warm):
            builder.add_cost(slack, regularisation=_MIDPOINT_WEIGHT * cost_per_kh)

    def parameter_values(self, inputs: BlockInputs, net_load: PowerRange) -> ParameterValues:
        """Return the initial state, the forcing by weather and gains, the comfort band and the terminal value."""
        b = self.block
        air_forcing_kw, mass_forcing_kw = self.device.forcing_kw(inputs.forecast)
        # The end of one step is the start of the next, so the temperature must suit the band of both.
        comfort_min_c = inputs.forecast["comfort_min_c"]
        comfort_max_c = inputs.forecast["comfort_max_c"]
        min_temp_c = np.maximum(comfort_min_c, self.builder.next_values(comfort_min_c, comfort_min_c[-1]))
        max_temp_c = np.minimum(comfort_max_c, self.builder.next_values(comfort_max_c, comfort_max_c[-1]))
        max_temp_c = np.maximum(max_temp_c - self._back_off_k(inputs), min_temp_c)
        conditions = self._mean_conditions(inputs)
        values: ParameterValues = [
            (b.initial_air_temp, inputs.signals["air_temp_c"]),
            (b.initial_mass_temp, inputs.signals["mass_temp_c"]),
            (b.terminal_value, self._terminal_value_per_kwh(inputs, conditions)),
            (b.overheating_risk, conditions.summer_weight),
            (b.air_forcing, air_forcing_kw),
            (b.mass_forcing, mass_forcing_kw),
            (b.min_temp, min_temp_c),
            (b.max_temp, max_temp_c),
        ]
        if self._balance.emitters:
            values += [
                (b.midpoint_min_temp, comfort_min_c),
                (b.midpoint_max_temp, np.maximum(comfort_max_c, comfort_min_c)),
            ]
        return values

    def _back_off_k(self, inputs: BlockInputs) -> Array | float:
        """Return the constraint tightening of the upper comfort limit.

        If nothing can cool the building, preheating must leave a margin for more sun and warmth than forecast.
        """
        if not inputs.forecast_rmse or self._balance.can_cool:
            return 0.0
        errors = {name: inputs.forecast_rmse.get(name, 0.0) for name in inputs.forecast}
        return _BACK_OFF_IN_RMSE * self._air_step_responses @ np.array(self.device.forcing_kw(errors))

    @cached_property
    def _air_step_responses(self) -> Array:
        """Return the rise in air temperature after each step, in K per steady kW into the air and into the mass."""
        state_matrix, input_matrix = map(np.array, self.device.discretise(self.builder.step_h * 3600))
        responses = [input_matrix]
        for _ in self.builder.steps[1:]:
            responses.append(state_matrix @ responses[-1] + input_matrix)
        return np.array([response[_AIR] for response in responses])

    def _mean_conditions(self, inputs: BlockInputs) -> _MeanConditions:
        """Return whether the horizon's mean weather needs heating and, under the MPC, how far it is summer.

        Summer follows the gain-loss ratio: the more of the heat loss the sun and the internal gains cover, the less
        likely stored heat is to replace heating, and the more likely to cause overheating.
        """
        mean_inputs = {name: float(values.mean()) for name, values in inputs.forecast.items()}
        temp_c = mean_inputs["comfort_min_c"]
        demand_kw = self.device.heat_request((temp_c, temp_c), mean_inputs, 86400.0).demand_kw
        comfort = self.device.comfort
        # With a price on PPD, warmth above the comfort minimum has a value of its own.
        if not self.builder.execution.is_closed_loop or (comfort and comfort.params.cost_per_ppd_h):
            return _MeanConditions(demand_kw > 0, summer_weight=0.0)
        if demand_kw <= 0:
            return _MeanConditions(False, summer_weight=1.0)
        ghi = mean_inputs.get("ghi_w_per_m2", 0.0)
        # The mass keeps its heat for days, which may be sunnier than the one that is forecast.
        sunny_ghi = max(ghi, min(ghi + inputs.forecast_rmse.get("ghi_w_per_m2", 0.0), _SUNNY_DAY_W_PER_M2))
        kw_per_ghi = self.device.params.solar_aperture_m2 / 1000
        loss_kw = demand_kw + kw_per_ghi * ghi + mean_inputs["internal_gain_kw"]
        gain_loss_ratio = (kw_per_ghi * sunny_ghi + mean_inputs["internal_gain_kw"]) / max(loss_kw, 1e-9)
        return _MeanConditions(True, float(np.interp(gain_loss_ratio, _TRANSITION_GAIN_LOSS_RATIOS, (0, 1))))

    def _terminal_value_per_kwh(self, inputs: BlockInputs, conditions: _MeanConditions) -> float:
        """Return the value of the heat stored in the mass: zero if no heating is needed, and negative in summer."""
        value = inputs.terminal_value.per_kwh_of_heat()
        if inputs.terminal_value.use_import_price:
            return value
        winter_value = value if conditions.needs_heating else 0.0
        # A negative value would make a plan cool the building for no other reason.
        summer_value = 0.0 if self._balance.can_cool else -max(inputs.terminal_value.import_price, 0.0)
        return winter_value + conditions.summer_weight * (summer_value - winter_value)

    def thermostat_matches_plan(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> bool:
        """Return whether the plan holds the air at the thermostat's setpoint, or lets it float within the band."""
        if not self.device.has_ideal_thermostat or self._balance.emitters:
            # Its response is not the plan's, even where both hold the setpoint.
            return False
        air_temp_c = planned(self.block.air_temp)[step]
        heating_setpoint_c = inputs.forecast["comfort_min_c"][step]
        cooling_setpoint_c = inputs.forecast["comfort_max_c"][step] if self._balance.can_cool else np.inf
        setpoint_c = cooling_setpoint_c if self._balance.is_cooling(planned, step) else heating_setpoint_c
        if abs(air_temp_c - setpoint_c) < _TEMP_TOLERANCE_K:
            return True
        is_within_band = heating_setpoint_c < air_temp_c < cooling_setpoint_c + _TEMP_TOLERANCE_K
        return bool(is_within_band and not self._balance.any_source_runs(planned, step))
