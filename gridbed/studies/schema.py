"""Schemas of the TOML tables that sweeps and sizings share."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from gridbed.scenario_source import ScenarioRef
from plant_models.schema.params import NonNegative, Params, Positive

Mode = Literal["offline", "lockstep", "paced"]


class RunParams(Params):
    """How a run is executed. Like scenario keys, these may be varied or set by a case."""

    mode: Mode = "offline"
    """The mode of each run. `"lockstep"` and `"paced"` are over Modbus, with the controller in a second process."""
    speed: Positive | None = None
    """The speed of a paced run, which requires it, in simulated seconds per second."""
    explain: bool = False
    """Whether to split each run's distance from the ideal into causes, which takes several more runs."""
    controller_args: dict[str, Any] = {}
    """Keyword arguments for the class that `--controller` names."""


class RangeParams(Params):
    """Evenly spaced values of a varied key."""

    start: Annotated[float, Field(alias="from")]
    """The first value of the range."""
    to: float
    """The upper limit of the range. It is the last value if a step lands on it."""
    step: Positive | None = None
    """The distance between values. Default: 1."""
    count: Annotated[int, Field(ge=2)] | None = None
    """The number of values, including both ends. An alternative to `step`."""

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.step is not None and self.count is not None:
            raise ValueError("step and count are both given; keep one")
        if self.to < self.start:
            raise ValueError("to is below from; swap them")
        return self


class CaseParams(Params):
    """One named value of a `[cases.NAME]` group."""

    about: str = ""
    """A description of the case, shown in the report."""
    scenario: ScenarioRef | None = None
    """A scenario that replaces the study's in this case."""
    set: dict[str, Any] = {}
    """Dotted keys to change. A table with a `type` under `devices` adds a device."""
    remove: list[str] = []
    """Dotted keys to remove, such as `"devices.battery"`, after every other change."""
    investment: NonNegative = 0.0
    """The capital cost of the case, paid once at the start."""
    upkeep_per_year: NonNegative = 0.0
    """The maintenance cost of the case, paid at the end of each year."""


class PeriodParams(Params):
    """The period and the discount rate of an economic analysis."""

    lifetime_years: Annotated[float, Field(ge=1, le=200)]
    """The period of analysis."""
    discount_rate: Annotated[float, Field(ge=0, le=1)]
    """The yearly discount rate, as a fraction."""
    scale_to_year: bool = False
    """Whether to scale the results of a run that is shorter than a year up to a full year."""
