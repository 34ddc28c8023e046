"""The `kpi` check: a KPI of the whole run lies within bounds."""

from typing import Self

from pydantic import model_validator

from gridbed.studies.suite.checks.base import (
    Check,
    CheckContext,
    CheckParams,
    Finding,
    KpiPlot,
    format_bounds,
    format_quantity,
    validate_bounds,
)
from gridbed.studies.suite.checks.possible_range import check_bound, kpi_range
from sim.results.kpis import kpi_descriptions
from sim.results.run import Run

# The sign of the grid power at each of these KPIs' peaks.
_PEAK_SIGNS = {"peak_import_kw": 1, "peak_export_kw": -1}


class KpiCheckParams(CheckParams):
    """A KPI of the whole run lies within bounds."""

    kpi: str
    """The KPI to check, by its name in `kpis.json`."""
    min: float | None = None
    """The lowest value that passes."""
    max: float | None = None
    """The highest value that passes."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        validate_bounds(self.min, self.max)
        return self


class KpiCheck(Check):
    """Requires a KPI to lie within bounds."""

    Params = KpiCheckParams
    params: KpiCheckParams

    def __init__(self, params: KpiCheckParams, context: CheckContext) -> None:
        super().__init__(params, context)
        context.check_name(["kpi"], params.kpi, kpi_descriptions(context.scenario.plant), "KPI")
        possible = kpi_range(context.scenario, params.kpi)
        for key, bound in (("min", params.min), ("max", params.max)):
            if bound is not None:
                check_bound(context, [key], bound, params.kpi, possible)

    @property
    def requirement(self) -> str:
        """Return the KPI and its bounds in words."""
        return f"{self.params.kpi} is {format_bounds(self.params.min, self.params.max)}"

    def evaluate(self, run: Run) -> Finding:
        """Return whether the KPI is within its bounds. A failed peak is marked at its time."""
        params = self.params
        value = run.kpis.get(params.kpi)
        if value is None:
            return Finding("error", f"{params.kpi} is undefined for this run")
        detail = f"{params.kpi} is {format_quantity(value)}"
        plots = [KpiPlot(params.kpi, value, params.min, params.max)]
        if (params.min is None or value >= params.min) and (params.max is None or value <= params.max):
            return Finding("pass", detail, plots=plots)

        marks = {}
        if params.kpi in _PEAK_SIGNS and "grid.power_kw" in run.timeseries:
            peak_step = int((_PEAK_SIGNS[params.kpi] * run.timeseries["grid.power_kw"]).argmax())
            marks["peak"] = self.timeline.step_start_ns(peak_step)
        return Finding("fail", f"{detail}, not {format_bounds(params.min, params.max)}", marks, plots)
