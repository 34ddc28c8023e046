"""The MPC's allowance for forecast errors at the meter: a storage reserve, and the month's expected peak."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from controllers.forecasting.baseline import TRAINING_DAYS
from controllers.mpc.blocks.base import BlockInputs, DeviceBlock, ParameterValues, PowerRange
from controllers.mpc.blocks.battery import BatteryBlock
from controllers.mpc.blocks.grid import GridBlock
from controllers.mpc.scenarios import (
    Storage,
    error_scenarios,
    lowest_peaks_kw,
    required_energy_kwh,
    total_errors,
)
from controllers.timeline import Timeline
from plant_models.calendar import month_edges
from plant_models.series import DAY_NS, SECOND_NS, Array

_ERROR_FACTOR = 1.0
"""Scales past errors, since the next one may be larger than any so far."""
_LIMIT_PENALTY_PER_H = 0.25
"""The penalty on a kWh of missing reserve for the import limit, per hour and as a fraction of the price scale."""
_PEAK_DURATION_H = 2.0
"""How long an unforeseen peak is taken to last."""
_PEAK_RISK = 0.05
"""The probability that a month's peak would have stayed below the expected peak."""


class StorageReserve:
    """Energy that the batteries keep, so that their meter band can cap import in every scenario of the net load.

    There is one reserve for the import limit, and one for the peak that the demand charge already bills.

    Variables, for each:
        shortfall[t]
    Constraints:
        Σ_batteries deliverable[t] + shortfall[t] ≥ required[t]
    Costs:
        Σ Δt · penalty · shortfall[t]
    """

    def __init__(
        self, block: pyo.Block, blocks: Mapping[str, DeviceBlock[Any]], grid: GridBlock, timeline: Timeline
    ) -> None:
        self._blocks = blocks
        self._batteries = [device for device in blocks.values() if isinstance(device, BatteryBlock)]
        self._grid = grid
        self._builder = grid.builder
        self._timeline = timeline
        self._billing_ends_ns = np.minimum(
            month_edges(timeline.start_ns, timeline.window.latest, timeline.timezone)[1:], timeline.end_ns
        )
        storages = [battery.as_storage() for battery in self._batteries]
        self._storage = Storage(
            sum(storage.energy_kwh for storage in storages),
            sum(storage.max_charge_kw for storage in storages),
            sum(storage.max_discharge_kw for storage in storages),
            min((storage.round_trip_efficiency for storage in storages), default=1.0),
        )
        self._for_limit = self._build(block, "limit") if self._batteries and grid.limits_import else None
        self._for_peak = self._build(block, "peak") if self._batteries and grid.demand_charge else None

    def _build(self, parent: pyo.Block, name: str) -> pyo.Block:
        builder = self._builder
        b = pyo.Block()
        parent.add_component(name, b)
        b.required = builder.series_param()
        b.penalty = builder.series_param()
        b.shortfall = builder.nonneg_var()
        b.cover = pyo.ConstraintList()
        for t in builder.steps:
            deliverable_kwh = sum(battery.deliverable_kwh(t) for battery in self._batteries)
            b.cover.add(deliverable_kwh + b.shortfall[t] >= b.required[t])
            builder.costs.append(builder.step_h * b.penalty[t] * b.shortfall[t])
        return b

    @property
    def is_needed(self) -> bool:
        """Whether the site has a battery, and an import limit or a demand charge."""
        return self._for_limit is not None or self._for_peak is not None

    def parameter_values(self, inputs: Mapping[str, BlockInputs], net_load: PowerRange) -> ParameterValues:
        """Return the required energies with their penalties, and the expected peak.

        The scenarios vary the lowest net load: whatever the plan can switch off needs no reserve.
        """
        grid = self._grid
        step_h = self._builder.step_h
        load_errors = self._errors(inputs, "power_kw")
        generation_errors = self._errors(inputs, "available_kw")
        errors = _ERROR_FACTOR * error_scenarios(load_errors, generation_errors, step_h)
        scenarios_kw = net_load.min_kw + errors

        def required_kwh(cap_kw: Array) -> Array | float:
            if not errors.any():
                return 0.0
            return required_energy_kwh(scenarios_kw - grid.gain_out * cap_kw, self._storage, step_h)

        values: ParameterValues = []
        if self._for_limit is not None:
            cap_kw = grid.import_cap_kw(inputs["grid"]) - self._fluctuation_kw(load_errors)
            values += [
                (self._for_limit.required, required_kwh(cap_kw)),
                (self._for_limit.penalty, _LIMIT_PENALTY_PER_H * self._builder.price_scale),
            ]
        if self._for_peak is not None and grid.demand_charge:
            days_kw = net_load.min_kw + total_errors(
                [load_errors, -generation_errors], len(self._builder.steps)
            )
            expected_kw = self._expected_peak_kw(inputs["grid"], days_kw)
            cap_kw = np.maximum(expected_kw, grid.demand_charge.billed_peak_kw(inputs["grid"]))
            # A missing kWh raises the peak only if the worst of the scenarios' days comes.
            charge_per_kw = inputs["grid"].forecast["demand_charge_per_kw"]
            values += [
                (self._for_peak.required, required_kwh(cap_kw)),
                (self._for_peak.penalty, charge_per_kw / (TRAINING_DAYS * _PEAK_DURATION_H)),
                (grid.block.min_peak_kw, expected_kw),
            ]
        return values

    def _errors(self, inputs: Mapping[str, BlockInputs], key: str) -> Array:
        """Return the past errors of every device's input with this name, added up."""
        ports = self._builder.network.ports
        errors = [inputs[name].past_errors[key] for name in ports if key in inputs[name].past_errors]
        return total_errors(errors, len(self._builder.steps))

    def _fluctuation_kw(self, load_errors: Array) -> float:
        """Return how far the load may exceed its mean within an interval, judged by its error one interval ahead."""
        if self._timeline.steps_per_decision == 1 or not len(load_errors):
            return 0.0
        return float(np.sqrt(np.mean(np.diff(load_errors, axis=1, prepend=0.0) ** 2)))

    def _expected_peak_kw(self, inputs: BlockInputs, days_kw: Array) -> Array:
        """Return, for each step, a peak that its month will very likely reach anyway, so that it costs nothing.

        It is a low quantile of the highest of the month's remaining days, each drawn from the rows of `days_kw`.
        """
        tariff = self._grid.device
        step_h = self._builder.step_h
        if not len(days_kw):
            return np.zeros(len(self._builder.steps))
        window_steps = max(round(tariff.demand_window / 3600 / step_h), 1)
        peaks_kw = (
            np.sort(lowest_peaks_kw(days_kw, self._storage, step_h, window_steps)) / self._grid.gain_out
        )
        now_ns = round(inputs.unix_s * SECOND_NS)
        starts_ns = now_ns + self._timeline.interval_ns * np.arange(len(self._builder.steps))
        month = np.searchsorted(self._billing_ends_ns[:-1], starts_ns, side="right")
        remaining_days = (self._billing_ends_ns[month] - starts_ns) / DAY_NS / tariff.demand_peaks
        quantile = _PEAK_RISK ** (1 / np.maximum(remaining_days, 1e-3))
        return np.append(0.0, peaks_kw)[(quantile * len(peaks_kw)).astype(int)]
