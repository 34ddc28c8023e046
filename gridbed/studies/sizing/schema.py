"""The schema of a sizing study's file. Each method declares the schema of its table beside its code."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from gridbed.scenario_source import ScenarioRef
from gridbed.studies.schema import PeriodParams
from plant_models.schema.params import Duration, Fraction, NonNegative, Params, Positive

YEAR_H = 8760.0

Number = Annotated[float, Field(ge=-1e12, le=1e12)]


class PriceParams(Params):
    """The capex, fixed opex and service life of a piece of equipment."""

    cost_per_unit: Number = 0.0
    """The investment for each unit of the size."""
    fixed_cost: NonNegative = 0.0
    """A further investment that is due if the size is above 0."""
    upkeep_per_unit: NonNegative = 0.0
    """The yearly cost of operation and maintenance for each unit."""
    fixed_upkeep: NonNegative = 0.0
    """A further yearly cost that is due if the size is above 0."""
    life_years: Annotated[float, Field(ge=1, le=200)] | None = None
    """The service life, after which the equipment is replaced. Default: the study's lifetime."""
    replacement_share: Annotated[float, Field(ge=0, le=10)] = 1.0
    """The cost of a replacement, as a share of the first purchase."""


class SizeParams(PriceParams):
    """A decision variable: a size, or a controller's setting. A device whose rating comes to 0 is left out."""

    key: str
    """The scenario's dotted key to optimise. With `*` in a device's name, each match has a separate size."""
    min: Number = 0.0
    """The lower bound of the size."""
    max: Number
    """The upper bound of the size."""
    step: Positive | None = None
    """The spacing of the size's values, from `min`. Default: it is continuous."""
    follow: dict[str, NonNegative] = {}
    """Sibling keys that grow in proportion, such as `{ max_charge_kw = 0.5 }` for a battery's capacity."""
    area_m2_per_unit: NonNegative = 0.0
    """The area that each unit takes of `targets.roof_area_m2`."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.max < self.min:
            raise ValueError("max is below min; swap them")
        if self.step and self.min < self.max < self.min + self.step * (1 - 1e-9):
            raise ValueError("step is larger than the span from min to max; make it smaller")
        return self


class CostParams(PriceParams):
    """A cost item that comes with an option, such as its wiring."""

    per: str | None = None
    """The size, or the scenario's dotted key, whose value is the item's number of units. Default: one unit."""


class OptionParams(Params):
    """One option of a `[choices.NAME]` group."""

    set: dict[str, Any] = {}
    """Dotted keys to change: the scenario's, or the study's under `sizes` and `reliability`."""
    remove: list[str] = []
    """Dotted keys to take out, such as `"devices.battery"` and `"sizes.battery"`."""
    costs: dict[str, CostParams] = {}
    """The cost items that only this option has, by name."""


class SizingEconomics(PeriodParams):
    """How a design's costs are annualised."""

    payments: Literal["end", "start"] = "end"
    """When in each year its costs fall due."""
    capital: Literal["once", "yearly"] = "once"
    """How often the investment is paid. `"yearly"` charges all of it in every year, as Moradi et al. do."""


class TargetParams(Params):
    """The constraints that a design must meet."""

    renewable_share: Fraction | None = None
    """The minimum share of demand that is not imported, made from fuel, or unserved."""
    self_consumption: Fraction | None = None
    """The minimum share of the yield of PV and wind that is not exported, curtailed or spilled."""
    unserved_kwh: NonNegative | None = None
    """The maximum unserved energy in a year."""
    roof_area_m2: NonNegative | None = None
    """The maximum area that the sizes take."""
    budget: NonNegative | None = None
    """The maximum initial investment."""

    @property
    def specified(self) -> dict[str, float]:
        """Return the targets that the study sets, by name."""
        return self.model_dump(exclude_none=True)


class ComponentParams(Params):
    """A component that fails and is repaired at random, independently of the others."""

    failures_per_year: Annotated[float, Field(gt=0, le=1000)]
    """The failure rate, per year in service."""
    repair: Duration
    """The mean time to repair, such as `"8h"`."""

    @property
    def mttf_h(self) -> float:
        """Return the mean time to failure."""
        return YEAR_H / self.failures_per_year

    @property
    def mttr_h(self) -> float:
        """Return the mean time to repair."""
        return self.repair / 3600

    @property
    def unavailability(self) -> float:
        """Return the long-run share of the time for which it is down."""
        return self.mttr_h / (self.mttf_h + self.mttr_h)


class ReliabilityParams(Params):
    """The components that can fail. All others always work."""

    components: Annotated[dict[str, ComponentParams], Field(min_length=1)]
    """Components by name or pattern: `grid`, `bus`, `dc_bus`, `interlink`, a device, or a converter.

    A converter has the name of its loss signal, such as `roof_inverter` for `network.roof_inverter_loss_kw`.
    """
    islanding: bool = True
    """Whether the site keeps running during a grid outage."""
    years: Annotated[int, Field(ge=10, le=100_000)] = 2000
    """The length of the Monte Carlo simulation that checks the indices."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The random seed of the Monte Carlo simulation."""


class SizingParams(Params):
    """The top-level keys of a sizing study's file."""

    format: Literal[1] = 1
    """Version of the sizing study's format."""
    about: str = ""
    """A description for the report page."""
    method: Literal["milp", "swarm", "hierarchical"] = "milp"
    """The optimisation method. Its settings are in the table of the same name."""
    scenario: ScenarioRef
    """The scenario: a file, an example's name, or its tables."""
    set: dict[str, Any] = {}
    """Dotted keys to change in the scenario."""
    simplify: dict[str, Any] = {}
    """Dotted keys to change only during the search, such as `"time.step"`. The verification run is without them."""
    sizes: dict[str, Any] = {}
    """The decision variables, as `[sizes.NAME]`."""
    choices: dict[str, Any] = {}
    """Groups of options, as `[choices.GROUP.OPTION]`. A design takes one from each group."""
    economics: SizingEconomics
    """How costs are annualised. It needs `lifetime_years` and `discount_rate`."""
    targets: TargetParams = TargetParams()
    """The constraints that a design must meet."""
    reliability: dict[str, Any] | None = None
    """The table `[reliability]`, which adds the indices EENS and ASUI to the results."""
    vary: dict[str, Any] = {}
    """Dotted keys of the scenario or the study, each with a list or a range. Each combination is sized."""
    lead: dict[str, Any] = {}
    """A value for some varied keys: the combination whose design is `design.toml`. Default: the first."""
    prove: Literal["all", "lead"] = "all"
    """The combinations whose designs get a verification run."""
    milp: dict[str, Any] = {}
    """The settings of the method `milp`."""
    swarm: dict[str, Any] = {}
    """The settings of the method `swarm`."""
    hierarchical: dict[str, Any] = {}
    """The settings of the method `hierarchical`."""
