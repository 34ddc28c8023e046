"""The margins that keep the import limit and the billed peak when the forecast is wrong."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.forecasting.baseline import TRAINING_DAYS
from controllers.mpc.blocks.base import BlockInputs, DeviceBlock, ParameterValues, PowerRange
from controllers.mpc.blocks.battery import BatteryBlock
from controllers.mpc.blocks.error_scenarios import (
    BusStorage,
    NetLoadErrors,
    error_scenarios,
    lowest_peaks_kw,
    past_net_load_errors,
    required_energy_kwh,
)
from controllers.mpc.blocks.grid import GridBlock
from controllers.timeline import Timeline
from plant_models.calendar import month_edges
from plant_models.electrical.grid import NO_LIMIT_KW
from plant_models.series import DAY_NS, SECOND_NS, Array

_LIMIT_PENALTY_PER_H = 0.25
"""The penalty on a kWh of missing reserve for the import limit, per hour and as a fraction of the price scale."""
_PEAK_DURATION_H = 2.0
"""How long an unforeseen peak is taken to last."""
_TAIL_FACTOR = 3.0
"""A month's worst error may well exceed all that the last weeks had, so a second reserve covers this multiple."""
_TAIL_WEIGHT = 0.1
"""The penalty on that reserve, relative to the first. A large price spread outweighs it."""
_PEAK_RISK = 0.05
"""The probability that a month's peak would have stayed below its expected peak."""
_BACK_OFF_IN_RMSE = 2.0


class ImportMargins:
    """Soft constraints that let the site cap its import, at the import limit and at the peak that is already billed.

    With batteries, each cap has a reserve: the energy that their meter band needs in the worst scenario.

        Σ_batteries deliverable[t] + shortfall[t] ≥ required[t]

    Without any, the plan backs off from the lower cap, by twice the RMS error of the forecast one step ahead.

        import[t] − shortfall[t] ≤ cap[t] − back_off[t]

    The cost is Σ Δt · penalty[t] · shortfall[t], which is no part of `adjusted_cost`.
    """

    def __init__(
        self, block: pyo.Block, blocks: Mapping[str, DeviceBlock[Any]], grid: GridBlock, timeline: Timeline
    ) -> None:
        self._block = block
        self._grid = grid
        self._builder = builder = grid.builder
        self._timeline = timeline
        month_ends_ns = month_edges(timeline.start_ns, timeline.window.latest, timeline.timezone)[1:]
        self._billing_ends_ns = np.minimum(month_ends_ns, timeline.end_ns)

        batteries = [device for device in blocks.values() if isinstance(device, BatteryBlock)]
        self._has_batteries = bool(batteries)
        self._storage = BusStorage.combined([battery.as_bus_storage() for battery in batteries])
        if not batteries:
            self._build("back_off", [-sum(flow[t] for flow in grid.imports) for t in builder.steps])
            return
        deliverable_kwh = [sum(battery.deliverable_kwh(t) for battery in batteries) for t in builder.steps]
        if grid.device.limits_import:
            self._build("limit_reserve", deliverable_kwh)
        if grid.demand_charge:
            self._build("peak_reserve", deliverable_kwh)
            self._build("tail_reserve", deliverable_kwh)

    def _build(self, name: str, terms: list[Any]) -> None:
        """Add a block with the soft constraint `terms[t] ≥ required[t]`."""
        builder = self._builder
        b = pyo.Block()
        self._block.add_component(name, b)
        b.required = builder.series_param()
        b.penalty = builder.series_param()
        b.shortfall = builder.nonneg_var()
        b.margin = pyo.Constraint(builder.steps, rule=lambda _, t: terms[t] + b.shortfall[t] >= b.required[t])
        builder.costs += [builder.step_h * b.penalty[t] * b.shortfall[t] for t in builder.steps]

    def parameter_values(self, inputs: Mapping[str, BlockInputs], net_load: PowerRange) -> ParameterValues:
        """Return the margins with their penalties, and the expected peak in place of the grid's lower bound of 0.

        The scenarios vary the lowest net load: whatever the plan can switch off needs no margin.
        """
        grid = self._grid
        grid_inputs = inputs["grid"]
        errors = past_net_load_errors(inputs, len(self._builder.steps))
        values: ParameterValues = []
        limit_kw = np.minimum(grid.import_cap_kw(grid_inputs), NO_LIMIT_KW)
        peak_kw = limit_kw
        if grid.demand_charge and errors.total.any():
            expected_kw = self._expected_peak_kw(grid_inputs, net_load.min_kw + errors.total)
            values.append((grid.block.min_peak_kw, expected_kw))
            peak_kw = np.maximum(expected_kw, grid.demand_charge.billed_peak_kw(grid_inputs))
        if self._has_batteries:
            return values + self._reserve_values(grid_inputs, net_load, errors, limit_kw, peak_kw)
        cap_kw = np.minimum(limit_kw, peak_kw) - _BACK_OFF_IN_RMSE * errors.one_step_rmse()
        # Import that the plan cannot avoid is not penalised, and neither is any if the forecast has been exact.
        cap_kw = np.maximum(cap_kw, np.maximum(net_load.min_kw, 0.0) / grid.gain_out)
        b = self._block.back_off
        penalty = self._builder.price_scale if errors.total.any() else 0.0
        return [*values, (b.required, -cap_kw), (b.penalty, penalty)]

    def _reserve_values(
        self,
        inputs: BlockInputs,
        net_load: PowerRange,
        errors: NetLoadErrors,
        limit_kw: Array,
        peak_kw: Array,
    ) -> ParameterValues:
        grid = self._grid
        builder = self._builder
        max_error_kw = errors.scenario_bound_kw()
        scenario_errors = cache(lambda: error_scenarios(errors, builder.step_h))

        def required_kwh(cap_kw: Array, error_factor: float = 1.0) -> Array | float:
            headroom_kw = grid.gain_out * cap_kw - net_load.min_kw
            # Most import limits are out of reach of every scenario, and then none need be built.
            if not errors.total.any() or error_factor * max_error_kw < headroom_kw.min():
                return 0.0
            excess_kw = error_factor * scenario_errors() - headroom_kw
            return required_energy_kwh(excess_kw, self._storage, builder.step_h)

        values: ParameterValues = []
        if grid.device.limits_import:
            if self._timeline.steps_per_decision > 1:
                # The limit holds in every plant step. The load varies within an interval about as it does between two.
                limit_kw = limit_kw - np.sqrt(np.mean(errors.one_step_rmse() ** 2))
            b = self._block.limit_reserve
            values += [
                (b.required, required_kwh(limit_kw)),
                (b.penalty, _LIMIT_PENALTY_PER_H * builder.price_scale),
            ]
        if grid.demand_charge:
            # A missing kWh raises the peak only if the worst of the scenarios' days comes.
            penalty = inputs.forecast["demand_charge_per_kw"] / (TRAINING_DAYS * _PEAK_DURATION_H)
            b = self._block.peak_reserve
            values += [(b.required, required_kwh(peak_kw)), (b.penalty, penalty)]
            b = self._block.tail_reserve
            values += [(b.required, required_kwh(peak_kw, _TAIL_FACTOR)), (b.penalty, _TAIL_WEIGHT * penalty)]
        return values

    def _expected_peak_kw(self, inputs: BlockInputs, days_kw: Array) -> Array:
        """Return, for each step, a peak that its month will very likely reach anyway, so that it costs nothing.

        It is a low quantile of the highest of the month's remaining days, each drawn from the rows of `days_kw`.
        """
        tariff = self._grid.device
        step_h = self._builder.step_h
        window_steps = max(round(tariff.demand_window / 3600 / step_h), 1)
        bus_peaks_kw = lowest_peaks_kw(days_kw, self._storage, step_h, window_steps)
        peaks_kw = np.sort(bus_peaks_kw) / self._grid.gain_out
        now_ns = round(inputs.unix_s * SECOND_NS)
        starts_ns = now_ns + self._timeline.interval_ns * np.arange(len(self._builder.steps))
        month = np.searchsorted(self._billing_ends_ns[:-1], starts_ns, side="right")
        remaining_days = (self._billing_ends_ns[month] - starts_ns) / DAY_NS
        # P(the highest of n days is below the quantile q) = qⁿ. After the run's end, q underflows to 0.
        quantile = _PEAK_RISK ** (tariff.demand_peaks / np.maximum(remaining_days, 1e-2))
        return np.append(0.0, peaks_kw)[(quantile * len(peaks_kw)).astype(int)]
