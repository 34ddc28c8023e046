"""The schema of a sweep's study file, and the columns of its `results.csv` besides the axes and KPIs."""

from typing import Annotated, Any, Literal

from pydantic import Field

from gridbed.analysis.attribution import CAUSES
from gridbed.scenario_source import ScenarioRef
from gridbed.studies.schema import PeriodParams, RunParams
from plant_models.schema.params import NonNegative


class EconomicsParams(PeriodParams):
    """The assumptions that turn a yearly saving into present worth, annuity and payback."""

    investment_per_unit: dict[str, NonNegative] = {}
    """The price per unit of a scenario key's value, by dotted key. A run without the key pays nothing."""
    upkeep_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The yearly maintenance cost as a share of the investment. It adds to the cases' `upkeep_per_year`."""


class SweepParams(RunParams):
    """The top-level keys of a sweep's study file."""

    format: Literal[1] = 1
    """The version of the study format."""
    about: str = ""
    """A description of the study, shown in the report."""
    scenario: ScenarioRef | None = None
    """The scenario to vary: a file, an example's name, or the scenario's tables."""
    set: dict[str, Any] = {}
    """Dotted keys to change in every run's scenario."""
    nominal: bool | None = None
    """Whether runs use the nominal plant. Like a scenario's key, it can be varied."""
    cases: dict[str, Any] = {}
    """Groups of named cases, as `[cases.GROUP.NAME]`. A run takes one from each group."""
    vary: dict[str, Any] = {}
    """The dotted keys to vary, each with a list or a range. A run takes one value of each."""
    baseline: dict[str, Any] = {}
    """A value for some groups and varied keys. A run's baseline has these, and is otherwise the same."""
    savings_in: str = "cost"
    """The KPI in which savings and economics are counted, such as `"adjusted_cost"`."""
    show: list[str] = ["cost", "adjusted_cost", "import_kwh", "export_kwh"]
    """The KPIs that the report and the terminal show. `results.csv` has all of them."""
    economics: dict[str, Any] | None = None
    """The table `[economics]`, which adds investment, present worth, annuity and payback to the results."""


SAVING_COLUMNS = ("baseline_run", "saving", "saving_share")
CAUSE_COLUMNS = ("ideal_cost", *(f"cause_{name}" for name in CAUSES))

# The results of `economics.appraise`, with their descriptions.
COST_COLUMNS = {
    "investment": "Paid once, at the start",
    "annuity": "The investment as equal yearly payments over the lifetime",
    "upkeep_per_year": "Paid each year",
    "running_cost_per_year": "The run's cost, for one year",
    "total_cost_per_year": "Annuity, upkeep and running cost",
}
APPRAISAL_COLUMNS = {
    "saving_per_year": "The baseline's running cost and upkeep, less the run's",
    "present_worth": "The present worth of that saving over the lifetime: the break-even extra investment",
    "net_present_worth": "Present worth, less the investment beyond the baseline's",
    "simple_payback_years": "The time until the savings add up to that extra investment",
    "payback_years": "The time until the discounted savings add up to it",
}
ECONOMICS_COLUMNS = COST_COLUMNS | APPRAISAL_COLUMNS

RESERVED_COLUMNS = ("run", "status", "reason", "events", *SAVING_COLUMNS, *ECONOMICS_COLUMNS, *CAUSE_COLUMNS)
"""A group of cases cannot have one of these names."""
