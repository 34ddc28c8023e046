"""The `adjusted_cost` of a run in progress, updated in a time that does not grow with the run's length."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from plant_models.calendar import month_edges
from plant_models.device import Columns, Device
from plant_models.series import HOUR_NS, Array, Series
from sim.results.kpis import device_cost_weights, limit_excess_kwh
from sim.scenario.scenario import Scenario


class RunningCost:
    """Follows `compute_kpis(table, scenario, at_mean_price)["adjusted_cost"]` as a table fills.

    Monthly charges accrue at the rate, and stored energy is valued at the mean price, of the whole run. So the two
    are equal at the run's end.
    """

    def __init__(self, scenario: Scenario, columns: Mapping[str, Array]) -> None:
        """Take each signal's column for the whole run, which the caller fills from its start."""
        plant = scenario.plant
        self._step_h = scenario.timeline.step_s / 3600
        self._unserved_kw = columns["network.unserved_kw"]
        self._unserved_cost_per_kwh = plant.network.params.unserved_cost_per_kwh
        self._grid = GridCost(scenario, columns) if plant.grid else None
        weights = device_cost_weights(scenario)
        self._devices = []
        for name, device in plant.devices.items():
            device_columns = {signal.name: columns[f"{name}.{signal.name}"] for signal in device.signals}
            self._devices.append(_DeviceCost(device, device_columns, weights[name], self._step_h))
        self._steps = 0
        self._total = 0.0

    def until(self, steps: int) -> float:
        """Return the cost of the first `steps` plant steps. Call it after each control interval."""
        if steps > self._steps:
            span = slice(self._steps, steps)
            self._total += float(self._unserved_kw[span].sum()) * self._step_h * self._unserved_cost_per_kwh
            if self._grid:
                self._total += self._grid.during(span)
            if self._steps == 0:
                self._devices = [device for device in self._devices if device.has_costs(span)]
            self._total += sum(device.during(span) for device in self._devices)
            self._steps = steps
        return self._total


class _DeviceCost:
    """A device's bill items and penalties, less the value of the energy that it has stored."""

    def __init__(
        self, device: Device[Any], columns: Columns, weights: Mapping[str, float], step_h: float
    ) -> None:
        self._device = device
        self._columns = columns
        self._weights = weights
        self._step_h = step_h

    def has_costs(self, span: slice) -> bool:
        """Return whether the device reports any cost at all, going by some recorded steps."""
        columns = self._select(span)
        kpis = self._device.compute_kpis(columns, self._step_h)
        return bool(kpis.keys() & self._weights.keys() or self._device.cost_rates(columns, self._step_h))

    def during(self, span: slice) -> float:
        """Return the cost of some steps.

        A KPI sums over the steps, or reads a state in the last one. Either way, the cost of the span with the step
        before it, less that of the step before alone, is the span's own.
        """
        if span.start == 0:
            return self._as_whole_run(span)
        before = span.start - 1
        return self._as_whole_run(slice(before, span.stop)) - self._as_whole_run(slice(before, span.start))

    def _as_whole_run(self, span: slice) -> float:
        columns = self._select(span)
        kpis = self._device.compute_kpis(columns, self._step_h)
        cost = sum(self._weights.get(name, 0.0) * value for name, value in kpis.items())
        for per_hour in self._device.cost_rates(columns, self._step_h).values():
            cost += float(per_hour.sum()) * self._step_h
        return cost

    def _select(self, span: slice) -> Columns:
        return {name: column[span] for name, column in self._columns.items()}


class GridCost:
    """The grid's bill items and penalties, one control interval after another."""

    def __init__(self, scenario: Scenario, columns: Mapping[str, Array]) -> None:
        self._plant = scenario.plant
        assert self._plant.grid
        self._tariff = self._plant.grid.params
        self._columns = columns
        self._step_h = scenario.timeline.step_s / 3600
        self.needs_meter = bool(self._tariff.demand_charge_per_kw or self._tariff.import_tiers)
        """Whether the cost depends on the meter's running totals."""

        inputs = scenario.inputs.plant
        edges = scenario.timeline.step_edges()
        self._import_price = inputs["grid.import_price"].means(edges)
        if self._tariff.carbon_price_per_kg:
            kg_per_kwh = inputs["grid.carbon_kg_per_kwh"].means(edges)
            self._import_price += self._tariff.carbon_price_per_kg * kg_per_kwh
        self._export_price = inputs["grid.export_price"].means(edges)
        months = month_edges(int(edges[0]), int(edges[-1]), scenario.timeline.timezone)
        monthly_per_h = Series(months, self._tariff.fixed_charge_per_month * HOUR_NS / np.diff(months))
        self._fixed_per_h = monthly_per_h.means(edges) + self._tariff.fixed_charge_per_day / 24
        self._month_of_step = np.searchsorted(months, edges[:-1], side="right")
        self._demand_charge_per_kw = inputs["grid.demand_charge_per_kw"].at(edges[:-1])

        self._charges_by_month: dict[int, float] = {}
        self._previous_mean_kw: float | None = None

    def during(self, span: slice) -> float:
        """Return the cost of the next control interval."""
        powers_kw = self._columns["grid.power_kw"][span].tolist()
        rate_sum = 0.0
        for step, power_kw in enumerate(powers_kw, span.start):
            prices = self._import_price if power_kw > 0 else self._export_price
            rate_sum += power_kw * prices.item(step) + self._fixed_per_h.item(step)
        cost = rate_sum * self._step_h
        if self._tariff.excess_cost_per_kwh:
            columns = {name: column[span] for name, column in self._columns.items()}
            cost += self._tariff.excess_cost_per_kwh * limit_excess_kwh(self._plant, columns, self._step_h)
        if self._tariff.ramp_cost_per_kw:
            mean_kw = sum(powers_kw) / len(powers_kw)
            if self._previous_mean_kw is not None:
                cost += self._tariff.ramp_cost_per_kw * abs(mean_kw - self._previous_mean_kw)
            self._previous_mean_kw = mean_kw
        if self.needs_meter:
            cost += self._rise_in_monthly_charges(span)
        return cost

    def _rise_in_monthly_charges(self, span: slice) -> float:
        """Return what some steps add to the demand charge and to the tiers' surcharges, going by the meter."""
        last_steps = dict(zip(self._month_of_step[span].tolist(), range(span.start, span.stop), strict=True))
        rise = 0.0
        for month, step in last_steps.items():
            charges = self._demand_charge_per_kw.item(step) * self._columns["grid.month_peak_kw"].item(step)
            if self._tariff.import_tiers:
                import_kwh = self._columns["grid.month_import_kwh"][step : step + 1]
                charges += self._tariff.tier_cost(import_kwh).item()
            rise += charges - self._charges_by_month.get(month, 0.0)
            self._charges_by_month[month] = charges
        return rise
