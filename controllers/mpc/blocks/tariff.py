"""The terms of the grid block that couple its steps: the demand charge, import tiers and the ramp cost."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from controllers.mpc.blocks.base import BlockInputs, ParameterValues
from controllers.mpc.heat_balance import PlannedValues
from controllers.mpc.model_builder import ModelBuilder
from plant_models.electrical.grid import Grid, GridParams
from plant_models.series import Array, Mask

_CLOCK_TOLERANCE_S = 1e-3
_MIN_PROJECTION_BASIS_S = 86400.0


class TariffTerm(ABC):
    """Variables, constraints and costs on the grid's import and export, which it adds to the grid's block."""

    def __init__(
        self,
        tariff: GridParams,
        block: pyo.Block,
        builder: ModelBuilder,
        imports: Sequence[Any],
        exports: Sequence[Any],
    ) -> None:
        self.tariff = tariff
        self.block = block
        self.builder = builder
        self._imports = imports
        self._exports = exports
        self.build()

    @abstractmethod
    def build(self) -> None:
        """Declare the term's parameters, variables, constraints and costs."""

    @abstractmethod
    def parameter_values(self, inputs: BlockInputs, max_import_kw: float) -> ParameterValues:
        """Return the term's mutable parameters with their values. No step can import more than `max_import_kw`."""

    def _import_kw(self, t: int) -> Any:
        return sum(flow[t] for flow in self._imports)

    def _step_starts_s(self, inputs: BlockInputs) -> Array:
        return inputs.unix_s + 3600 * self.builder.step_h * np.arange(len(self.builder.steps))

    def _begins(self, period: str, inputs: BlockInputs) -> Mask:
        """Return whether a period of the calendar, such as a "month", begins with each step."""
        return inputs.forecast[f"{period}_start_s"] > self._step_starts_s(inputs) - _CLOCK_TOLERANCE_S


def _ends(begins: Mask) -> Mask:
    """Return whether each step is the last of a period or of the horizon."""
    return np.append(begins[1:], True)


class DemandCharge(TariffTerm):
    """The charge on the month's peak demand, tracked as the meter does. Here w = min(Δt / demand_window, 1).

        demand[t] ≥ w · import[t]        demand[t] ≥ demand[t−1] + w · import[t] − window_reset[t]
        peak_kw[t] ≥ demand[t]           peak_kw[t] ≥ peak_kw[t−1] − month_reset[t]

    A reset is a big-M where a period begins, and otherwise 0. The cost is Σ peak_price[t] · peak_kw[t], where the
    price is non-zero only in the last step of a month and of the horizon.

    The mean of the n highest daily peaks is the minimum over θ of θ + Σ_days max(day's peak − θ, 0) / n. So with
    `demand_peaks`, peak_kw stands for θ, and each day pays 1/n of the price on what it has above that:

        above[t] ≥ demand[t] − peak_kw[t]        above[t] ≥ above[t−1] − day_reset[t]
        earlier_above[k] ≥ earlier_peak[k] − peak_kw[0], for the month's days before the horizon
    """

    def build(self) -> None:
        """Declare the demand in each window, and its peak."""
        b = self.block
        builder = self.builder
        b.initial_demand_kw = builder.scalar_param()
        b.initial_peak_kw = builder.scalar_param()
        b.window_reset = builder.series_param()
        b.month_reset = builder.series_param()
        b.peak_price = builder.series_param()
        b.demand_kw = builder.nonneg_var()
        b.min_peak_kw = builder.series_param()
        b.peak_kw = pyo.Var(builder.steps, bounds=lambda _, t: (b.min_peak_kw[t], None))
        b.peak_tracking = pyo.ConstraintList()
        has_daily_peaks = self.tariff.demand_peaks > 1
        if has_daily_peaks:
            self._build_daily_peaks()
        weight = min(builder.step_h / (self.tariff.demand_window / 3600), 1.0)
        for t in builder.steps:
            added_kw = weight * self._import_kw(t)
            previous_demand_kw = b.demand_kw[t - 1] if t else b.initial_demand_kw
            previous_peak_kw = b.peak_kw[t - 1] if t else b.initial_peak_kw
            charged_kw = b.peak_kw[t] + b.above_peak_kw[t] if has_daily_peaks else b.peak_kw[t]
            b.peak_tracking.add(b.demand_kw[t] >= added_kw)
            b.peak_tracking.add(b.demand_kw[t] >= previous_demand_kw + added_kw - b.window_reset[t])
            b.peak_tracking.add(charged_kw >= b.demand_kw[t])
            b.peak_tracking.add(b.peak_kw[t] >= previous_peak_kw - b.month_reset[t])
            builder.costs.append(b.peak_price[t] * b.peak_kw[t])

    def _build_daily_peaks(self) -> None:
        b = self.block
        builder = self.builder
        self._earlier_signals = Grid(self.tariff).earlier_peak_signals
        b.day_reset = builder.series_param()
        b.day_price = builder.series_param()
        b.above_peak_kw = builder.nonneg_var()
        for t in builder.steps:
            if t:
                b.peak_tracking.add(b.above_peak_kw[t] >= b.above_peak_kw[t - 1] - b.day_reset[t])
            builder.costs.append(b.day_price[t] * b.above_peak_kw[t])
        b.today_peak_kw = builder.scalar_param()
        b.peak_tracking.add(b.peak_kw[0] + b.above_peak_kw[0] >= b.today_peak_kw)

        b.earlier_price = builder.scalar_param()
        # One more than the signals: at midnight, the meter's "today" is an earlier day.
        b.earlier = pyo.Block(range(self.tariff.demand_peaks + 1))
        for day in b.earlier.values():
            day.peak_kw = builder.scalar_param()
            day.above_kw = pyo.Var(bounds=(0.0, None))
            b.peak_tracking.add(b.peak_kw[0] + day.above_kw >= day.peak_kw)
            builder.costs.append(b.earlier_price * day.above_kw)

    def parameter_values(self, inputs: BlockInputs, max_import_kw: float) -> ParameterValues:
        """Return the meter's state, the resets and the prices."""
        b = self.block
        window = self._window
        demand_kw = self._initial_demand_kw(inputs)
        peak_kw = inputs.signals["month_peak_kw"]
        big_m = 2 * max_import_kw + demand_kw + peak_kw
        begins_month = self._begins("month", inputs)
        values: ParameterValues = []
        if self.tariff.demand_peaks > 1:
            # The highest day is at most n times the mean.
            big_m += self.tariff.demand_peaks * peak_kw
            values = self._daily_peak_values(inputs, big_m, begins_month[0])
            peak_kw = 0.0
        return [
            *values,
            (b.initial_demand_kw, demand_kw),
            (b.initial_peak_kw, peak_kw),
            (b.min_peak_kw, 0.0),
            (b.window_reset, big_m * self._begins(window, inputs)),
            (b.month_reset, big_m * begins_month),
            (b.peak_price, inputs.forecast["demand_charge_per_kw"] * _ends(begins_month)),
        ]

    def billed_peak_kw(self, inputs: BlockInputs) -> Array:
        """Return, for each step, the demand up to which the peaks metered so far leave the charge unchanged."""
        peak_kw = inputs.signals["month_peak_kw"]
        if self.tariff.demand_peaks > 1:
            days_kw = [inputs.signals[name] for name in ("day_peak_kw", *self._earlier_signals)]
            peak_kw = sorted(days_kw, reverse=True)[self.tariff.demand_peaks - 1]
        return np.where(np.cumsum(self._begins("month", inputs)), 0.0, peak_kw)

    def allowance_kw(self, planned: PlannedValues, inputs: BlockInputs, step: int) -> float:
        """Return the import in a step that keeps its window within the planned peak.

        What the plan leaves unused is spread over the window's remaining steps. With uncertain forecasts, a step gets
        at most an even share, since a battery may be too weak to make up for more in the last one.
        """
        b = self.block
        windows = np.cumsum(self._begins(self._window, inputs))
        first, last = np.flatnonzero(windows == windows[step])[[0, -1]]
        peak_kw = planned(b.peak_kw)[self._last_step("month", inputs, step)]
        if self.tariff.demand_peaks > 1:
            peak_kw += planned(b.above_peak_kw)[self._last_step("day", inputs, step)]
        if not windows[step]:
            peak_kw -= self._initial_demand_kw(inputs)
        import_kw = np.sum([planned(flow) for flow in self._imports], axis=0)
        weight = min(self.builder.step_h / (self.tariff.demand_window / 3600), 1.0)
        even_share_kw = (peak_kw / weight - import_kw[first:step].sum()) / (last + 1 - step)
        allowance_kw = import_kw[step] + max(even_share_kw - import_kw[step : last + 1].mean(), 0.0)
        if self.builder.execution.uncertain_run:
            return float(max(min(allowance_kw, even_share_kw), 0.0))
        return float(allowance_kw)

    @property
    def _window(self) -> str:
        return "window" if self.tariff.has_short_window else "hour"

    def _initial_demand_kw(self, inputs: BlockInputs) -> float:
        return inputs.signals[f"{self._window}_import_kwh"] / (self.tariff.demand_window / 3600)

    def _last_step(self, period: str, inputs: BlockInputs, step: int) -> int:
        """Return the last step of the horizon that lies in the same period of the calendar as `step`."""
        return step + int(_ends(self._begins(period, inputs))[step:].argmax())

    def _daily_peak_values(self, inputs: BlockInputs, big_m: float, is_new_month: bool) -> ParameterValues:
        b = self.block
        begins_day = self._begins("day", inputs)
        day_price = inputs.forecast["demand_charge_per_kw"] / inputs.forecast["billed_peaks"]
        metered_kw = inputs.signals["day_peak_kw"]
        today_kw = 0.0 if begins_day[0] else metered_kw
        earlier_kw = [metered_kw - today_kw, *(inputs.signals[name] for name in self._earlier_signals)]
        values: ParameterValues = [
            (b.day_reset, big_m * begins_day),
            (b.day_price, day_price * _ends(begins_day)),
            (b.today_peak_kw, today_kw),
            (b.earlier_price, day_price[0]),
        ]
        for day, peak_kw in zip(b.earlier.values(), earlier_kw, strict=True):
            values.append((day.peak_kw, 0.0 if is_new_month else peak_kw))
        return values


def _projected_kwh(month_kwh: float, now_s: float, from_s: float, forecast: Mapping[str, Array]) -> float:
    """Return the import from a time to the end of this month's billing, at the month's mean power so far."""
    elapsed_s = now_s - forecast["billing_start_s"][0]
    if elapsed_s < _MIN_PROJECTION_BASIS_S:
        return 0.0
    return float(month_kwh * max(forecast["billing_end_s"][0] - from_s, 0.0) / elapsed_s)


class ImportTiers(TariffTerm):
    """The surcharges on the month's import.

        month_kwh[t] ≥ Δt · import[t]        month_kwh[t] ≥ month_kwh[t−1] + Δt · import[t] − tier_reset[t]
        above_kwh[t] ≥ month_kwh[t] + later_kwh[t] − threshold, for each tier

    Each tier costs its rise in price times above_kwh, in the last billed step of a month and of the horizon.
    `later_kwh` projects the month's import so far over the rest of the month, since the tier in which the month
    ends sets the marginal price throughout.
    """

    def build(self) -> None:
        """Declare the month's import, and its part above each threshold."""
        b = self.block
        builder = self.builder
        b.initial_month_kwh = builder.scalar_param()
        b.tier_reset = builder.series_param()
        b.later_kwh = builder.series_param()
        b.is_tier_due = builder.series_param()
        b.month_kwh = builder.nonneg_var()
        b.tier_tracking = pyo.ConstraintList()
        for t in builder.steps:
            added_kwh = builder.step_h * self._import_kw(t)
            previous_kwh = b.month_kwh[t - 1] if t else b.initial_month_kwh
            b.tier_tracking.add(b.month_kwh[t] >= added_kwh)
            b.tier_tracking.add(b.month_kwh[t] >= previous_kwh + added_kwh - b.tier_reset[t])
        for index, (threshold_kwh, rise) in enumerate(self.tariff.tier_steps()):
            above_kwh = builder.nonneg_var()
            b.add_component(f"above_tier_{index}_kwh", above_kwh)
            for t in builder.steps:
                b.tier_tracking.add(above_kwh[t] >= b.month_kwh[t] + b.later_kwh[t] - threshold_kwh)
                builder.costs.append(rise * b.is_tier_due[t] * above_kwh[t])

    def parameter_values(self, inputs: BlockInputs, max_import_kw: float) -> ParameterValues:
        """Return the month's import so far, the resets, and the steps in which the surcharges fall due."""
        b = self.block
        begins_month = self._begins("month", inputs)
        month_kwh = inputs.signals["month_import_kwh"]
        horizon_h = self.builder.step_h * len(self.builder.steps)
        big_m = month_kwh + max_import_kw * horizon_h
        is_billed = self._is_billed(inputs)
        later_kwh = np.zeros(len(is_billed))
        if not begins_month.any():
            horizon_end_s = inputs.unix_s + 3600 * horizon_h
            later_kwh[-1] = _projected_kwh(month_kwh, inputs.unix_s, horizon_end_s, inputs.forecast)
        return [
            (b.initial_month_kwh, month_kwh),
            (b.tier_reset, big_m * begins_month),
            (b.later_kwh, later_kwh),
            (b.is_tier_due, is_billed & _ends(begins_month | ~is_billed)),
        ]

    def expected_surcharge(
        self, unix_s: float, signals: Mapping[str, float], forecast: Mapping[str, Array]
    ) -> float:
        """Return the surcharge of the tier in which the horizon's last month is expected to end."""
        if forecast["month_start_s"][-1] > unix_s - _CLOCK_TOLERANCE_S:
            return self.tariff.marginal_surcharge(0.0)
        month_kwh = signals["month_import_kwh"]
        return self.tariff.marginal_surcharge(month_kwh + _projected_kwh(month_kwh, unix_s, unix_s, forecast))

    def unbilled_surcharges(self, inputs: BlockInputs) -> Array:
        """Return the surcharge on the steps after the run's end, which the run's tiers do not count."""
        surcharge = self.expected_surcharge(inputs.unix_s, inputs.signals, inputs.forecast)
        return np.where(self._is_billed(inputs), 0.0, surcharge)

    def final_month_kwh(self, planned: PlannedValues, inputs: BlockInputs) -> float:
        """Return the planned import within the horizon's last month."""
        month_starts_s = inputs.forecast["month_start_s"]
        import_kw = np.sum([planned(flow) for flow in self._imports], axis=0)
        return float(import_kw[month_starts_s == month_starts_s[-1]].sum()) * self.builder.step_h

    def _is_billed(self, inputs: BlockInputs) -> Mask:
        return self._step_starts_s(inputs) + _CLOCK_TOLERANCE_S < inputs.forecast["billing_end_s"]


class RampCost(TariffTerm):
    """The cost of changes in the grid's power, from the measured mean of the interval before the horizon on.

        up[t] − down[t] = (import[t] − export[t]) − (import[t−1] − export[t−1])

    The cost is Σ ramp_cost_per_kw · (up[t] + down[t]). The run's first interval has none before it, and is free.
    """

    def build(self) -> None:
        """Declare the rise and the fall of the power in each step."""
        b = self.block
        builder = self.builder
        b.previous_kw = builder.scalar_param()
        b.ramp_price = builder.series_param()
        b.ramp_up_kw = builder.nonneg_var()
        b.ramp_down_kw = builder.nonneg_var()
        b.ramping = pyo.ConstraintList()
        meter_kw = [self._import_kw(t) - sum(flow[t] for flow in self._exports) for t in builder.steps]
        for t in builder.steps:
            change_kw = meter_kw[t] - builder.previous_state(meter_kw, t, b.previous_kw)
            b.ramping.add(b.ramp_up_kw[t] - b.ramp_down_kw[t] == change_kw)
            builder.costs.append(b.ramp_price[t] * (b.ramp_up_kw[t] + b.ramp_down_kw[t]))

    def parameter_values(self, inputs: BlockInputs, max_import_kw: float) -> ParameterValues:
        """Return the previous interval's power, and the price of each step's change."""
        return [
            (self.block.previous_kw, inputs.signals["interval_power_kw"]),
            (self.block.ramp_price, self.prices(inputs)),
        ]

    def prices(self, inputs: BlockInputs) -> Array:
        """Return the price per kW of each step's change."""
        has_previous = self._step_starts_s(inputs) > inputs.forecast["run_start_s"] + _CLOCK_TOLERANCE_S / 2
        return np.where(has_previous, self.tariff.ramp_cost_per_kw, 0.0)
