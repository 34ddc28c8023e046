"""The checks that a site's limits hold, for a scenario that is tested without a suite and for a sized design."""

from typing import Any

from sim.scenario.scenario import Scenario

KPI_TOLERANCE = 0.01
"""A KPI that should be zero may be this large, which allows for rounding."""


def site_limit_checks(scenario: Scenario) -> list[dict[str, Any]]:
    """Return a `[[cases.checks]]` table for each KPI of the site that measures a violated limit."""
    plant = scenario.plant
    kpis = ["unserved_kwh"]
    if plant.grid:
        grid = plant.grid.params
        if grid.limits_import or grid.export_limit_kw is not None:
            kpis.append("limit_excess_kwh")
    if any(device.has_comfort_band for device in plant.devices.values()):
        kpis.append("discomfort_kh")
    kpis += [name for name in ("ev_shortfall_kwh", "unmet_heat_kwh") if name in plant.kpis]
    return [{"type": "kpi", "kpi": name, "max": KPI_TOLERANCE} for name in kpis]
