"""The grid meter's registers: the running totals and peaks on which a tariff's charges depend."""

from collections.abc import Iterator

import numpy as np

from plant_models.device import Columns
from plant_models.electrical.grid import Grid
from plant_models.series import Array


def _period_starts(inputs: Columns, key: str) -> Iterator[int]:
    return map(int, inputs[key].tolist())


class _PeriodTotal:
    """A running total of import that restarts with each period, such as a clock hour."""

    def __init__(self, start_key: str, weight: float) -> None:
        self._start_key = start_key
        self._weight = weight
        self._period = -1
        self._total = 0.0

    def read(self, power_kw: list[float], inputs: Columns) -> list[float]:
        totals = []
        for power, period in zip(power_kw, _period_starts(inputs, self._start_key), strict=True):
            if period != self._period:
                self._period = period
                self._total = 0.0
            if power > 0:
                self._total += power * self._weight
            totals.append(self._total)
        return totals


class _PeriodPeak:
    """A running maximum that restarts with each period."""

    def __init__(self, start_key: str) -> None:
        self._start_key = start_key
        self._period = -1
        self._peak = 0.0

    def read(self, values: list[float], inputs: Columns) -> list[float]:
        peaks = []
        for value, period in zip(values, _period_starts(inputs, self._start_key), strict=True):
            if period != self._period:
                self._period = period
                self._peak = 0.0
            if value > self._peak:
                self._peak = value
            peaks.append(self._peak)
        return peaks


class _DailyPeaks:
    """Today's peak, the highest peaks of the month's earlier days, and the mean of the highest of all these."""

    def __init__(self, grid: Grid) -> None:
        self._names = ("month_peak_kw", "day_peak_kw", *grid.earlier_peak_signals)
        self._count = grid.params.demand_peaks
        self._day = -1
        self._month = -1
        self._today_kw = 0.0
        self._earlier_kw: list[float] = []

    def read(self, demand_kw: list[float], inputs: Columns) -> dict[str, Array]:
        rows = []
        days = _period_starts(inputs, "day_start_s")
        for demand, day, month in zip(demand_kw, days, _period_starts(inputs, "month_start_s"), strict=True):
            if day != self._day:
                self._earlier_kw = self._highest_kw() if month == self._month else []
                self._day = day
                self._month = month
                self._today_kw = 0.0
            self._today_kw = max(self._today_kw, demand)
            highest_kw = self._highest_kw()
            unused = [0.0] * (self._count - len(self._earlier_kw))
            rows.append([sum(highest_kw) / len(highest_kw), self._today_kw, *self._earlier_kw, *unused])
        return dict(zip(self._names, np.array(rows).T, strict=True))

    def _highest_kw(self) -> list[float]:
        return sorted([self._today_kw, *self._earlier_kw], reverse=True)[: self._count]


class _IntervalMean:
    """The mean power so far in each control interval."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._steps = 0
        self._sum_kw = 0.0

    def read(self, power_kw: list[float], inputs: Columns) -> list[float]:
        interval_steps = round(inputs["interval_s"].item(0) / self._step_s)
        means_kw = []
        for power in power_kw:
            if self._steps >= interval_steps:
                self._steps = 0
                self._sum_kw = 0.0
            self._steps += 1
            self._sum_kw += power
            means_kw.append(self._sum_kw / self._steps)
        return means_kw


class Meter:
    """The grid meter. It keeps only the registers that the grid's tariff needs."""

    def __init__(self, grid: Grid, step_s: float) -> None:
        tariff = grid.params
        step_h = step_s / 3600
        self._window_h = tariff.demand_window / 3600
        self._totals: dict[str, _PeriodTotal | _IntervalMean] = {
            "hour_import_kwh": _PeriodTotal("hour_start_s", min(step_h, 1.0))
        }
        if tariff.has_short_window:
            self._totals["window_import_kwh"] = _PeriodTotal("window_start_s", min(step_h, self._window_h))
        if tariff.import_tiers:
            self._totals["month_import_kwh"] = _PeriodTotal("month_start_s", step_h)
        if tariff.ramp_cost_per_kw:
            self._totals["interval_power_kw"] = _IntervalMean(step_s)
        self._month_peak = _PeriodPeak("month_start_s")
        self._daily_peaks = _DailyPeaks(grid) if tariff.demand_peaks > 1 else None

    def read(self, power_kw: Array, inputs: Columns) -> dict[str, Array]:
        """Record a block of steps, and return the meter's signals for them."""
        powers_kw = power_kw.tolist()
        totals = {name: total.read(powers_kw, inputs) for name, total in self._totals.items()}
        signals = {name: np.array(values) for name, values in totals.items()}
        demand_kw = totals["hour_import_kwh"]
        if "window_import_kwh" in totals:
            demand_kw = [energy_kwh / self._window_h for energy_kwh in totals["window_import_kwh"]]
        if self._daily_peaks:
            signals |= self._daily_peaks.read(demand_kw, inputs)
        else:
            signals["month_peak_kw"] = np.array(self._month_peak.read(demand_kw, inputs))
        signals["power_kw"] = power_kw
        return signals
