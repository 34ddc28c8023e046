"""The bill of a run, by calendar month and by item."""

from itertools import pairwise

import numpy as np
import pandas as pd

from plant_models.calendar import day_edges, from_ns, month_edges, window_edges
from plant_models.device import Columns
from plant_models.plant import Plant
from plant_models.series import DAY_NS, HOUR_NS, Array, Series, Times
from sim.results.table import Table, device_columns, signal_columns
from sim.scenario.scenario import Scenario

GRID_BILL_ITEMS = ("import_cost", "export_revenue", "demand_charge", "fixed_charge")


def device_bill_items(plant: Plant) -> tuple[str, ...]:
    """Return the names of the bill items that the plant's devices declare, such as `fuel_cost`."""
    return tuple(name for name, kpi in plant.kpis.items() if kpi.kind == "bill")


def bill_items(plant: Plant) -> tuple[str, ...]:
    """Return the names of all bill items: the grid's, if there is one, and then the devices'."""
    grid_items = GRID_BILL_ITEMS if plant.grid else ()
    return grid_items + device_bill_items(plant)


def _peak_demands_kw(demand_kw: Series, billed_edges: Times, peak_count: int, zone: str) -> Array:
    """Return each month's mean of its highest daily peaks, or of all of them if it has too few days."""
    peaks_kw = []
    for start, end in pairwise(billed_edges.tolist()):
        month = demand_kw.between(start, end)
        periods = day_edges(start, end, zone) if peak_count > 1 else np.array([start, end])
        peaks_kw.append(np.sort(month.reduced(periods, np.maximum).values)[-peak_count:].mean())
    return np.array(peaks_kw)


def mean_surcharges(import_kw: Array, scenario: Scenario) -> Array | float:
    """Return, for each step, the tiers' surcharge per kWh if it is spread evenly over its month's import."""
    grid = scenario.plant.grid
    if grid is None or not grid.params.import_tiers:
        return 0.0
    step_edges = scenario.timeline.step_edges()[: len(import_kw) + 1]
    start = int(step_edges[0])
    end = int(step_edges[-1])
    billed_edges = np.clip(month_edges(start, end, scenario.timeline.timezone), start, end)
    month_kwh = Series(step_edges, import_kw).means(billed_edges) * (np.diff(billed_edges) / HOUR_NS)
    tier_cost = grid.params.tier_cost(month_kwh)
    per_kwh = np.divide(tier_cost, month_kwh, out=np.zeros(len(month_kwh)), where=month_kwh > 0)
    return Series(billed_edges, per_kwh).means(step_edges)


def monthly_bill(table: Table, scenario: Scenario) -> pd.DataFrame:
    """Return a row per local calendar month, with the bill items, their total `cost`, and `peak_hour_kw`.

    That is the peak demand, as the tariff defines it. `import_cost` includes the surcharges of tiers.
    """
    plant = scenario.plant
    timeline = scenario.timeline
    if table.empty:
        items = [*GRID_BILL_ITEMS, *device_bill_items(plant), "cost", "peak_hour_kw"]
        return pd.DataFrame(columns=items, dtype=float)

    columns = signal_columns(table, scenario)
    months = month_edges(timeline.start_ns, timeline.step_start_ns(len(table)), timeline.timezone)
    labels = [from_ns(month, timeline.timezone).strftime("%Y-%m") for month in months[:-1]]
    return pd.DataFrame(bill_columns(columns, len(table), scenario), index=pd.Index(labels, name="month"))


def bill_columns(columns: Columns, steps: int, scenario: Scenario) -> dict[str, Array]:
    """Return the columns of `monthly_bill` as arrays, from each signal's values in a run's first `steps` steps."""
    plant = scenario.plant
    timeline = scenario.timeline
    step_edges = timeline.step_edges()[: steps + 1]
    start = int(step_edges[0])
    end = int(step_edges[-1])
    zone = timeline.timezone
    months = month_edges(start, end, zone)
    billed_edges = np.clip(months, start, end)
    month_fraction = np.diff(billed_edges) / np.diff(months)

    def integrate(per_hour: Array, edges: Times) -> Array:
        return Series(step_edges, per_hour).means(edges) * (np.diff(edges) / HOUR_NS)

    def grid_column(name: str) -> Array:
        return columns[f"grid.{name}"] if plant.grid else np.zeros(steps)

    grid_kw = grid_column("power_kw")
    import_kw = np.maximum(grid_kw, 0.0)
    export_kw = np.maximum(-grid_kw, 0.0)

    tariff = plant.tariff
    windows = np.unique(np.clip(window_edges(start, end, zone, tariff.demand_window), start, end))
    demand_kw = Series(windows, integrate(import_kw, windows) / (tariff.demand_window / 3600))
    peak_hour_kw = _peak_demands_kw(demand_kw, billed_edges, tariff.demand_peaks, zone)
    import_cost = integrate(import_kw * grid_column("import_price"), billed_edges)
    if tariff.import_tiers:
        import_cost += tariff.tier_cost(integrate(import_kw, billed_edges))

    monthly_charge = tariff.fixed_charge_per_month * month_fraction
    daily_charge = tariff.fixed_charge_per_day * np.diff(billed_edges) / DAY_NS
    bill = {
        "import_cost": import_cost,
        "export_revenue": integrate(export_kw * grid_column("export_price"), billed_edges),
        "demand_charge": tariff.demand_charge_per_kw * peak_hour_kw * month_fraction,
        "fixed_charge": monthly_charge + daily_charge,
    }
    device_costs = {item: np.zeros(len(month_fraction)) for item in device_bill_items(plant)}
    for name, device in plant.devices.items():
        own_columns = device_columns(columns, scenario, name)
        for item, per_hour in device.cost_rates(own_columns, timeline.step_s / 3600).items():
            device_costs[item] += integrate(per_hour, billed_edges)
    cost = bill["import_cost"] - bill["export_revenue"] + bill["demand_charge"] + bill["fixed_charge"]
    cost += np.nansum(list(device_costs.values()), axis=0)
    return bill | device_costs | {"cost": cost, "peak_hour_kw": peak_hour_kw}
