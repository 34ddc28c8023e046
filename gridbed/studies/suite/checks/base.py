"""The interface of a check: its schema, the context it is validated in, and the finding it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from plant_models.calendar import format_local_time
from plant_models.schema.params import Duration, Params
from plant_models.schema.spelling import suggestion
from plant_models.series import Array
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.config.spans import TimeSpec, overlapping_steps, resolve_span, resolve_time
from sim.results.run import Run
from sim.scenario.scenario import Scenario

Status = Literal["pass", "fail", "error", "skip"]
Mask = NDArray[np.bool_]

_MAX_NAMES_LISTED = 40


@dataclass(frozen=True, eq=False)
class BoundsPlot:
    """The data for a plot of a signal between its bounds."""

    signal: str
    bounds: Mapping[str, Array]
    """`min`, `max` or both, for every step of the run."""
    steps: range
    """The steps in which the bounds apply."""
    markers: Mask | None = None
    """The steps to mark with a dot."""
    marker_name: str = "outside"


@dataclass(frozen=True)
class KpiPlot:
    """The data for a plot of a KPI's value against its bounds."""

    kpi: str
    value: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True, eq=False)
class ReferencePlot:
    """The data for a plot of a signal against a reference run."""

    signal: str
    reference: Run
    difference: Array
    """The run less the reference. Value `n` belongs to `start_ns + n * step_ns`."""
    start_ns: int
    step_ns: int
    bounds: Mapping[str, float]
    """`min`, `max` or both, of the difference or of its RMS."""


Plot = BoundsPlot | KpiPlot | ReferencePlot


class StepResponse(NamedTuple):
    """The figures of a signal's response to one trigger."""

    trigger_ns: int
    response_time_s: float | None
    """None if the signal did not reach its bounds before the next trigger or the window's end."""
    settling_time_s: float | None
    """None if it had not settled by then."""
    overshoot: float | None
    """Beyond the far bound, in the signal's unit. None if there is only one bound."""


@dataclass(frozen=True)
class Finding:
    """The result of one check."""

    status: Status
    """An `error` is a check that could not be evaluated, and a `skip` is not applicable. Neither is a pass."""
    detail: str
    marks: Mapping[str, int] = field(default_factory=dict)
    """The times to mark in the plots, in Unix ns, by label."""
    plots: Sequence[Plot] = ()
    step_responses: Sequence[StepResponse] = ()


class CheckParams(Params):
    """The keys that every check has."""

    type: str
    """The type of check."""
    name: str | None = None
    """The name of the check in the results. Default: its requirement in words."""


class WindowParams(CheckParams):
    """The keys that limit a check to a time window."""

    start: TimeSpec | None = None
    """The start of the evaluated window, written like a fault's. Default: the run's start."""
    duration: Duration | None = None
    """The length of the window. Default: until the run's end."""
    end: TimeSpec | None = None
    """The end of the window. An alternative to `duration`."""

    @model_validator(mode="after")
    def _check_single_end(self) -> Self:
        if self.duration is not None and self.end is not None:
            raise ValueError("duration and end are both given; keep one")
        return self


@dataclass(frozen=True)
class CheckContext:
    """The case that a check belongs to, and the key under which its errors are reported."""

    scenario: Scenario
    with_controller: Callable[[str], Scenario]
    """Returns the case's scenario under a built-in controller of this type."""
    folder: Path
    """The folder that the suite's relative paths start from."""
    key: Key
    diagnostics: Diagnostics

    @property
    def error_count(self) -> int:
        """Return the number of errors that the case has so far."""
        return len(self.diagnostics.errors)

    def add_error(self, key: Key, text: str, *value: Any) -> None:
        """Record an error at a key of the check, optionally with the offending value."""
        self.diagnostics.add([*self.key, *key], text, *value)

    def add_warning(self, key: Key, text: str) -> None:
        """Record a warning at a key of the check."""
        self.diagnostics.warn([*self.key, *key], text)

    def check_name(self, key: Key, name: str, known: Collection[str], noun: str) -> None:
        """Record an error unless `name` is among `known`, which are things of the kind `noun`."""
        if name not in known:
            listed = ", ".join(list(known)[:_MAX_NAMES_LISTED]) or "none"
            hint = suggestion(name, known) or f" There are: {listed}."
            self.add_error(key, f"names no {noun}.{hint}", name)

    def resolve_time(self, key: Key, text: str) -> int:
        """Return the first time in the run that `text` stands for, in Unix ns."""
        timeline = self.scenario.timeline
        return resolve_time(text, timeline.start_ns, timeline, [*self.key, *key], self.diagnostics)

    def resolve_window(self, params: WindowParams) -> range:
        """Return the steps that a window overlaps, or all steps if it is invalid.

        A window that extends beyond the run is an error, since part of it could not be evaluated.
        """
        timeline = self.scenario.timeline
        errors_before = self.error_count
        start_ns, end_ns = resolve_span(params, timeline, self.key, self.diagnostics)
        if self.error_count > errors_before:
            return range(timeline.steps)
        if not timeline.start_ns <= start_ns < end_ns <= timeline.end_ns:
            window = self.format_span(start_ns, end_ns)
            whole_run = self.format_span(timeline.start_ns, timeline.end_ns)
            self.add_error([], f"its window ({window}) must hold a step and lie within the run ({whole_run})")
            return range(timeline.steps)
        return overlapping_steps(start_ns, end_ns, timeline)

    def format_span(self, start_ns: int, end_ns: int) -> str:
        """Return a time span in the site's local time."""
        timezone = self.scenario.timeline.timezone
        return f"{format_local_time(start_ns, timezone)} to {format_local_time(end_ns, timezone)}"


class Check(ABC):
    """A requirement on a run. Constructing one validates it against its case, before anything runs."""

    Params: ClassVar[type[CheckParams]]
    reference_folder: Path | None = None
    """A stored run that the check reads, and that the suite must therefore not overwrite."""

    def __init__(self, params: Any, context: CheckContext) -> None:
        self.params = params
        self.timeline = context.scenario.timeline

    @property
    def name(self) -> str:
        """Return the name from the suite file, or else the requirement."""
        return self.params.name or self.requirement

    @property
    @abstractmethod
    def requirement(self) -> str:
        """Return what the check requires, in words. CI servers track an unnamed check by this text."""

    @abstractmethod
    def evaluate(self, run: Run) -> Finding:
        """Return whether a complete run meets the requirement."""

    def format_time(self, time_ns: int) -> str:
        """Return a time in the site's local time."""
        return format_local_time(time_ns, self.timeline.timezone)


class WindowCheck(Check):
    """A check that evaluates only the steps in a time window."""

    def __init__(self, params: WindowParams, context: CheckContext) -> None:
        super().__init__(params, context)
        self.steps = context.resolve_window(params)
        self.start_ns = self.timeline.step_start_ns(self.steps.start)
        self.end_ns = self.timeline.step_start_ns(self.steps.stop)

    def window_clause(self) -> str:
        """Return the window as a clause of the requirement, or "" if it is the whole run."""
        if len(self.steps) == self.timeline.steps:
            return ""
        return f", from {self.format_time(self.start_ns)} to {self.format_time(self.end_ns)}"


def validate_bounds(lower: float | str | None, upper: float | str | None) -> None:
    """Raise `ValueError` if `min` and `max` are both missing, or are numbers in the wrong order."""
    if lower is None and upper is None:
        raise ValueError("add min, max or both")
    if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
        raise ValueError(f"min = {lower:g} must not be above max = {upper:g}")


def format_quantity(value: float, unit: str = "") -> str:
    """Return a value with enough digits to tell it from a bound that it misses."""
    return f"{value:z.6g} {unit}".rstrip()


def format_bounds(lower: float | str | None, upper: float | str | None) -> str:
    """Return bounds, which are numbers or signal names, as in "between 1 and 2"."""
    lower_text = format_quantity(lower) if isinstance(lower, float) else lower
    upper_text = format_quantity(upper) if isinstance(upper, float) else upper
    if lower_text is None:
        return f"at most {upper_text}"
    if upper_text is None:
        return f"at least {lower_text}"
    if lower_text == upper_text:
        return lower_text
    return f"between {lower_text} and {upper_text}"
