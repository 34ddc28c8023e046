"""The report section with the bill, by component and by month, and the load duration curve."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd

from gridbed.report.formatting import format_kpi, kpi_label
from gridbed.report.kit.charts import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    chart,
    month_ticks,
    side_by_side,
)
from gridbed.report.kit.markup import Html, note, section, table, tag
from gridbed.studies.sweep.summary import duration_curve
from plant_models.electrical.grid import Grid, GridParams
from plant_models.schema.params import format_duration
from sim.results.bill import bill_items, monthly_bill
from sim.results.run import Run

_COMPONENT_COLOURS = {"import_cost": BLUE, "export_revenue": GREEN, "demand_charge": ORANGE}
_RUN_COLOURS = (BLUE, RED)


def bill_section(runs: Mapping[str, Run]) -> Html:
    """Return the section for one or two runs, by label. A single run's label may be empty."""
    runs = {label: run for label, run in runs.items() if len(run.table)}
    if not runs:
        return Html()
    bills = {label: _signed_bill(run) for label, run in runs.items() if bill_items(run.scenario.plant)}
    if not bills:
        return section("Duration", _duration_chart(runs))
    tables = []
    for label, bill in bills.items():
        if label:
            tables.append(tag("h3", label))
        tables.append(_bill_table(bill, runs[label].scenario.plant.grid))
    return section(
        "Bill",
        note("In the currency of the prices, by month of the site's calendar. Revenue counts as negative."),
        *tables,
        side_by_side(_bill_chart(bills), _duration_chart(runs)),
    )


def _signed_bill(run: Run) -> pd.DataFrame:
    """Return the monthly bill with revenue negative, so that the components add up to the total."""
    bill = monthly_bill(run.table, run.scenario)
    bill = bill.assign(export_revenue=-bill["export_revenue"])
    return bill[[*bill_items(run.scenario.plant), "cost", "peak_hour_kw"]]


def _components(bill: pd.DataFrame) -> list[str]:
    return list(bill.columns.drop(["cost", "peak_hour_kw"]))


def _peak_label(grid: Grid | None) -> str:
    tariff = grid.params if grid else GridParams()
    window = format_duration(tariff.demand_window) if tariff.has_short_window else "hourly"
    if tariff.demand_peaks > 1:
        return f"Mean of {tariff.demand_peaks} highest days' {window} import"
    return f"Highest {window} import"


def _bill_table(bill: pd.DataFrame, grid: Grid | None) -> Html:
    cost_columns = [*_components(bill), "cost"]

    def cells(label: str, costs: pd.Series, peak_kw: float) -> list[str]:
        amounts = [format_kpi(column, costs[column]) for column in cost_columns]
        return [label, *amounts, format_kpi("peak_hour_kw", peak_kw)]

    rows = [cells(month, row, row["peak_hour_kw"]) for month, row in bill.iterrows()]
    if len(bill) > 1:
        rows.append([tag("b", cell) for cell in cells("Total", bill.sum(), bill["peak_hour_kw"].max())])
    header = ["Month", *map(kpi_label, cost_columns), _peak_label(grid)]
    return table(header, rows, numeric=range(1, len(header)))


def _bar_trace(name: str, amounts: pd.Series, colour: str) -> dict[str, object]:
    return {
        "type": "bar",
        "name": name,
        "x": list(amounts.index),
        "y": amounts.tolist(),
        "marker": {"color": colour},
    }


def _stacked_traces(bill: pd.DataFrame) -> list[dict[str, object]]:
    """Return a bar for each component that is not zero, and a marker for each month's total."""
    spare_colours = cycle(
        [GREY, *(colour for colour in COLOURS if colour not in _COMPONENT_COLOURS.values())]
    )
    traces = []
    for component in _components(bill):
        if bill[component].any():
            colour = _COMPONENT_COLOURS.get(component) or next(spare_colours)
            traces.append(_bar_trace(kpi_label(component), bill[component], colour))
    markers = {"type": "scatter", "mode": "markers", "marker": {"color": INK, "symbol": "diamond", "size": 8}}
    traces.append(_bar_trace("Bill", bill["cost"], INK) | markers)
    return traces


def _bill_chart(bills: Mapping[str, pd.DataFrame]) -> Html:
    """Return the bills by month or, if they cover only one, by component."""
    months = sorted({month for bill in bills.values() for month in bill.index})
    by_month = len(months) > 1
    layout = {
        "xaxis": {"type": "category", "automargin": True, **month_ticks(months)},
        "yaxis": {"hoverformat": ",.2f"},
        "hovermode": "x unified",
        "bargap": 0.35,
    }
    if by_month and len(bills) == 1:
        return chart("Bill by month", _stacked_traces(*bills.values()), layout | {"barmode": "relative"})
    traces = []
    for (label, bill), colour in zip(bills.items(), _RUN_COLOURS, strict=False):
        if by_month:
            amounts = bill["cost"]
        else:
            totals = bill[[*_components(bill), "cost"]].sum()
            amounts = totals.rename(lambda component: kpi_label(component).replace(" ", "<br>"))
        traces.append(_bar_trace(label or "Amount", amounts, colour))
    return chart("Bill by month" if by_month else "Bill by part", traces, layout)


def _demand_kw(run: Run) -> np.ndarray:
    demand_kw = np.zeros(len(run.table))
    for name, port in run.scenario.plant.network.ports.items():
        if port.role == "consumes":
            demand_kw += run.table[f"{name}.power_kw"].to_numpy()
    return demand_kw


def _duration_chart(runs: Mapping[str, Run]) -> Html:
    """Return each run's duration curves of demand and of grid power or, off grid, of unserved power."""
    traces = []
    for (label, run), colour in zip(runs.items(), _RUN_COLOURS, strict=False):
        if run.scenario.plant.grid:
            curves = [("grid", run.table["grid.power_kw"].to_numpy(), "solid")]
        else:
            curves = [("unserved", run.table["network.unserved_kw"].to_numpy(), "solid")]
        curves.append(("demand", _demand_kw(run), "3px,3px"))
        for name, power_kw, dash in curves:
            points = duration_curve(power_kw, run.scenario.timeline.step_s / 3600)
            line = {"color": colour, "width": 1.6, "shape": "vh", "dash": dash}
            traces.append({**points, "name": f"{name} {label}".strip(), "mode": "lines", "line": line})
    layout = {
        "xaxis": {"title": {"text": "hours at or above"}, "hoverformat": ",.2f"},
        "yaxis": {"title": {"text": "kW"}, "hoverformat": ",.2f"},
        "showlegend": True,
    }
    return chart("Duration curve", traces, layout)
