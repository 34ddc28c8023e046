"""The yearly metrics of a design, its violations of the targets, and the ranking that follows from them."""

from collections.abc import Mapping
from typing import NamedTuple

from gridbed.studies.economics import duration_days, payback_years, years_in
from gridbed.studies.sizing.costs import lifetime_present_worth_factor
from gridbed.studies.sizing.problem import Design
from gridbed.studies.sizing.schema import SizingEconomics, TargetParams
from sim.results.community import remaining_fraction
from sim.scenario.scenario import Scenario

Metrics = dict[str, float | None]

METRIC_DESCRIPTIONS = {
    "total_cost_per_year": "The equipment's annuities, replacements and upkeep, and the running cost",
    "running_cost_per_year": "The KPI adjusted_cost, for one year",
    "parts_cost_per_year": "The equipment's annuities, replacements and upkeep",
    "investment": "The capex, paid at the start",
    "present_cost": "The total cost over the lifetime, discounted",
    "renewable_share": "Share of demand that is not imported, made from fuel, or unserved",
    "self_consumption": "Share of the yield of PV and wind that is not exported, curtailed or spilled",
    "import_kwh": "Energy taken from the grid in a year",
    "export_kwh": "Energy fed into the grid in a year",
    "generator_kwh": "Energy made from fuel in a year",
    "unserved_kwh": "Demand that is not served in a year",
    "roof_area_m2": "The area that the sizes take",
}
"""The metrics that are columns of `results.csv`."""
ENERGY_METRICS = ("import_kwh", "export_kwh", "generator_kwh", "unserved_kwh")


class Target(NamedTuple):
    """How a key of `[targets]` constrains a metric."""

    metric: str
    is_minimum: bool
    tolerance: float
    """A smaller violation counts as rounding."""


TARGETS = {
    "renewable_share": Target("renewable_share", is_minimum=True, tolerance=1e-6),
    "self_consumption": Target("self_consumption", is_minimum=True, tolerance=1e-6),
    "unserved_kwh": Target("unserved_kwh", is_minimum=False, tolerance=1e-3),
    "roof_area_m2": Target("roof_area_m2", is_minimum=False, tolerance=1e-4),
    "budget": Target("investment", is_minimum=False, tolerance=1e-2),
}
RESOURCE_TARGETS = ("roof_area_m2", "budget")
"""The resource limits, which depend on the sizes alone. They take priority over the others, the energy targets."""
SHARE_TARGETS = ("renewable_share", "self_consumption")


class Rank(NamedTuple):
    """The sort key of a design. Lower is better, so any feasible design goes before any infeasible one."""

    resource_violation: float
    energy_violation: float
    cost: float

    @property
    def violations(self) -> tuple[float, float]:
        """Return the key without its cost."""
        return self.resource_violation, self.energy_violation


def duration_years(scenario: Scenario) -> float:
    """Return the length of a scenario's run in years."""
    return years_in(duration_days(scenario.timeline))


def compute_metrics(
    design: Design, kpis: Mapping[str, float | None], years: float, economics: SizingEconomics
) -> Metrics:
    """Return a design's metrics, from the KPIs of a run or a dispatch that is `years` long.

    It reads `adjusted_cost` and energies. A KPI that is missing counts as 0.
    """

    def yearly(*names: str) -> float:
        return sum(kpis.get(name) or 0.0 for name in names) / years

    costs = design.costs().values()
    equipment_cost = sum(cost.per_year for cost in costs)
    total_cost = equipment_cost + yearly("adjusted_cost")
    non_renewable_kwh = yearly("import_kwh", "generator_kwh", "unserved_kwh")
    yield_kwh = yearly("generation_kwh", "curtailed_kwh") - yearly("generator_kwh")
    unused_yield_kwh = yearly("export_kwh", "curtailed_kwh", "spilled_kwh")
    return {
        "total_cost_per_year": total_cost,
        "running_cost_per_year": yearly("adjusted_cost"),
        "parts_cost_per_year": equipment_cost,
        "investment": design.investment(),
        "present_cost": total_cost * lifetime_present_worth_factor(economics),
        "renewable_share": remaining_fraction(non_renewable_kwh, yearly("demand_kwh")),
        "self_consumption": remaining_fraction(unused_yield_kwh, round(yield_kwh, 6)),
        **{name: yearly(name) for name in ENERGY_METRICS},
        "roof_area_m2": design.roof_area_m2(),
        "upkeep_per_year": sum(cost.upkeep for cost in costs),
        "demand_kwh": yearly("demand_kwh"),
    }


def target_violations(metrics: Metrics, targets: TargetParams) -> dict[str, float]:
    """Return the violation of each target that is not met, normalised so that violations can be added."""
    violations = {}
    for name, level in targets.specified.items():
        target = TARGETS[name]
        value = metrics.get(target.metric)
        if value is None:
            continue
        violation = level - value if target.is_minimum else value - level
        if violation <= target.tolerance:
            continue
        if name in SHARE_TARGETS:
            violations[name] = violation
        else:
            reference = metrics["demand_kwh"] if name == "unserved_kwh" else level
            violations[name] = violation / max(reference or 0.0, 1.0)
    return violations


def resource_violation(design: Design, targets: TargetParams) -> float:
    """Return a design's total violation of the resource limits, which needs no run."""
    metrics: Metrics = {"investment": design.investment(), "roof_area_m2": design.roof_area_m2()}
    return sum(target_violations(metrics, targets).values())


def rank_design(violations: Mapping[str, float], cost: float) -> Rank:
    """Return the sort key of a design with these violations and this cost."""
    return Rank(
        resource_violation=sum(value for name, value in violations.items() if name in RESOURCE_TARGETS),
        energy_violation=sum(value for name, value in violations.items() if name not in RESOURCE_TARGETS),
        cost=cost,
    )


def payback_metrics(metrics: Metrics, baseline: Metrics) -> dict[str, float | str | None]:
    """Return a design's yearly saving in opex, and its simple payback period, against a baseline."""

    def increase(*names: str) -> float:
        return sum((metrics[name] or 0.0) - (baseline[name] or 0.0) for name in names)

    # Subtracting from 0.0 avoids a negative zero.
    saving = 0.0 - increase("running_cost_per_year", "upkeep_per_year")
    return {
        "saving_per_year": saving,
        "simple_payback_years": payback_years(increase("investment"), saving, 0.0),
    }
