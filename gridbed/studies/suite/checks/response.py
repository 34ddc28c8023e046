"""The `response` check: after each trigger, a signal settles within its bounds in time."""

from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Discriminator, Tag, model_validator

from gridbed.studies.suite.checks.base import (
    CheckContext,
    Finding,
    StepResponse,
    WindowCheck,
    WindowParams,
    format_quantity,
)
from gridbed.studies.suite.checks.condition import Condition
from plant_models.schema.params import Duration, NonNegative, Params, format_duration, raise_if_any
from plant_models.series import true_runs
from sim.config.spans import TimeSpec, to_whole_ns
from sim.formatting import format_count
from sim.results.run import Run


class AtTime(Params):
    """Triggers once, at a time."""

    time: TimeSpec
    """The time of the trigger, written like a fault's start."""


class AtFaultStart(Params):
    """Triggers at each start of a fault."""

    fault_start: str
    """The type of fault that triggers the check."""


class AtFaultEnd(Params):
    """Triggers at each end of a fault."""

    fault_end: str
    """The type of fault that triggers the check."""


class AtEvent(Params):
    """Triggers at each logged event of a kind."""

    event: str
    """The kind of event that triggers the check, such as `"watchdog"`."""


# The key that identifies each type of trigger, and its tag in the union.
_TRIGGER_TAGS = {
    "time": "<time>",
    "fault_start": "<start>",
    "fault_end": "<end>",
    "event": "<event>",
    "signal": "<signal>",
}


def _trigger_tag(table: Any) -> str | None:
    if not isinstance(table, dict):
        return None
    tags = [tag for key, tag in _TRIGGER_TAGS.items() if key in table]
    return tags[0] if len(tags) == 1 else None


Trigger = Annotated[
    Annotated[AtTime, Tag("<time>")]
    | Annotated[AtFaultStart, Tag("<start>")]
    | Annotated[AtFaultEnd, Tag("<end>")]
    | Annotated[AtEvent, Tag("<event>")]
    | Annotated[Condition, Tag("<signal>")],
    Discriminator(
        _trigger_tag,
        custom_error_type="trigger",
        custom_error_message=(
            f'must be a table with one of {", ".join(_TRIGGER_TAGS)}, as in {{ time = "14:00" }}'
        ),
    ),
]


class ResponseCheckParams(Condition, WindowParams):
    """After every trigger in the window, a signal comes within its bounds in time."""

    after: Trigger
    """The trigger: a table with `time`, `fault_start`, `fault_end` or `event`, or a `signal` with bounds."""
    within: Duration | None = None
    """The longest response time that passes."""
    hold: Duration | None = None
    """How long the signal must then stay within its bounds. Default: one step."""
    settling_time: Duration | None = None
    """The time after which the signal must stay within its bounds, until the next trigger or the window's end."""
    max_overshoot: NonNegative | None = None
    """How far the signal may pass the bound opposite to the side from which it approaches, in its own unit."""

    @model_validator(mode="after")
    def _check_requirements(self) -> Self:
        problems = []
        if self.within is None and self.settling_time is None:
            problems.append("add within, settling_time or both")
        elif self.within is None and self.hold is not None:
            problems.append("hold belongs to within; add that, or remove hold")
        if self.max_overshoot is not None and (self.min is None or self.max is None):
            problems.append("max_overshoot is measured beyond the far bound; give both min and max")
        raise_if_any(problems)
        return self


class _Response(NamedTuple):
    trigger_ns: int
    response_ns: int
    """The time from the trigger until the signal enters its bounds and holds. A lower bound if not observed."""
    is_observed: bool
    """Whether the hold time ends within the run."""


class _Transient(NamedTuple):
    """The signal from one trigger until the next, or until the window's end."""

    trigger_ns: int
    end_ns: int
    settling_ns: int
    """The time from the trigger until the signal enters its bounds for good. A lower bound if not settled."""
    is_settled: bool
    last_sample_ns: int
    overshoot: float
    overshoot_ns: int


class _Interval(NamedTuple):
    start_ns: int
    end_ns: int


class ResponseCheck(WindowCheck):
    """Bounds the response time, the settling time and the overshoot of a signal after each trigger."""

    Params = ResponseCheckParams
    params: ResponseCheckParams

    def __init__(self, params: ResponseCheckParams, context: CheckContext) -> None:
        params.check_signals(context)
        super().__init__(params, context)
        self._deadline_ns = to_whole_ns(params.within or 0)
        self._hold_ns = to_whole_ns(params.hold or 0)
        self._hold_steps = max(_ceil_div(self._hold_ns, self.timeline.step_ns), 1)

        # The trigger times, where they are known before the run.
        self._scheduled: list[int] | None = None
        errors_before = context.error_count
        match params.after:
            case Condition() as condition:
                condition.check_signals(context, ["after"])
                self._trigger_text = condition.describe()
            case AtEvent(event=kind):
                self._trigger_text = f"an event of kind {kind}"
            case AtTime(time=text):
                self._scheduled = [context.resolve_time(["after", "time"], text)]
                self._trigger_text = self.format_time(self._scheduled[0])
            case AtFaultStart(fault_start=fault_type):
                self._scheduled = self._fault_times(context, fault_type, "start")
                self._trigger_text = f"the start of {fault_type}"
            case AtFaultEnd(fault_end=fault_type):
                self._scheduled = self._fault_times(context, fault_type, "end")
                self._trigger_text = f"the end of {fault_type}"

        is_valid = context.error_count == errors_before
        if is_valid and self._scheduled is not None and not self._in_window(self._scheduled):
            window = context.format_span(self.start_ns, self.end_ns)
            context.add_error(
                ["after"], f"{self._trigger_text} never comes within the evaluated window ({window})"
            )

    def _fault_times(
        self, context: CheckContext, fault_type: str, edge: Literal["start", "end"]
    ) -> list[int]:
        faults = context.scenario.faults
        fault_types = dict.fromkeys(fault.params.type for fault in faults)
        context.check_name(["after", f"fault_{edge}"], fault_type, fault_types, "fault of this case")
        spans = [fault.steps for fault in faults if fault.params.type == fault_type and fault.steps]
        return [self.timeline.step_start_ns(span.start if edge == "start" else span.stop) for span in spans]

    @property
    def requirement(self) -> str:
        """Return the bounds, the deadline, the trigger and the other limits in words."""
        params = self.params
        if params.within:
            text = f"{params.describe()} within {format_duration(params.within)} after {self._trigger_text}"
        else:
            text = f"{params.describe()} after {self._trigger_text}"
        text += self.window_clause()
        if params.hold:
            text += f", and stays so for {format_duration(params.hold)}"
        if params.settling_time:
            text += f", with a settling time of at most {format_duration(params.settling_time)}"
        if params.max_overshoot is not None:
            text += f", and overshoots by at most {format_quantity(params.max_overshoot)}"
        return text

    def evaluate(self, run: Run) -> Finding:
        """Return whether every response keeps its limits. A failure describes the first that does not."""
        plots = [self.params.plot(run)]
        if isinstance(self.params.after, Condition):
            plots.append(self.params.after.plot(run))

        triggers = self._trigger_times(run)
        if not triggers:
            detail = f"the trigger never came: {self._trigger_text}"
            if isinstance(self.params.after, AtEvent):
                kinds = ", ".join(run.events["kind"].unique()) or "none"
                detail += f" (the run's events: {kinds})"
            return Finding("error", detail, plots=plots[::-1])

        responses = self._measure_responses(run, triggers)
        transients = self._measure_transients(run, triggers)
        step_responses = list(map(self._step_response, responses, transients))
        findings = []
        if self.params.within:
            findings.append(self._evaluate_response_time(run, responses))
        if self.params.settling_time:
            findings.append(self._evaluate_settling_time(run, transients, self.params.settling_time))
        if self.params.max_overshoot is not None:
            findings.append(self._evaluate_overshoot(run, transients, self.params.max_overshoot))

        for status in ("fail", "error"):
            found = [finding for finding in findings if finding.status == status]
            if found:
                detail = "; ".join(finding.detail for finding in found)
                return replace(found[0], detail=detail, plots=plots, step_responses=step_responses)
        figures = ", ".join(finding.detail for finding in findings)
        detail = f"{figures}, after {format_count(len(triggers), 'trigger')}"
        return Finding("pass", detail, findings[0].marks, plots, step_responses)

    def _step_response(self, response: _Response, transient: _Transient) -> StepResponse:
        has_responded = response.is_observed and response.trigger_ns + response.response_ns < transient.end_ns
        has_band = self.params.min is not None and self.params.max is not None
        return StepResponse(
            response.trigger_ns,
            response_time_s=response.response_ns / 1e9 if has_responded else None,
            settling_time_s=transient.settling_ns / 1e9 if transient.is_settled else None,
            overshoot=transient.overshoot if has_band else None,
        )

    def _evaluate_response_time(self, run: Run, responses: list[_Response]) -> Finding:
        late = [response for response in responses if response.response_ns > self._deadline_ns]
        if late:
            return self._late_finding(run, late, len(responses))
        for response in responses:
            if not response.is_observed:
                detail = (
                    f"the run ends before the response to {self.format_time(response.trigger_ns)} can be evaluated; "
                    "lengthen it, or give the check an end"
                )
                return Finding("error", detail, {"trigger": response.trigger_ns})
        slowest = max(responses, key=lambda response: response.response_ns)
        marks = {"trigger": slowest.trigger_ns, "deadline": slowest.trigger_ns + self._deadline_ns}
        return Finding("pass", f"responds in {_format_ns(slowest.response_ns)} at most", marks)

    def _evaluate_settling_time(self, run: Run, transients: list[_Transient], allowed_s: float) -> Finding:
        allowed_ns = to_whole_ns(allowed_s)

        def marks(transient: _Transient) -> dict[str, int]:
            return {"trigger": transient.trigger_ns, "deadline": transient.trigger_ns + allowed_ns}

        for transient in transients:
            if transient.settling_ns > allowed_ns:
                last_value = self.params.format_sample(run, self._first_step_from(transient.end_ns) - 1)
                outcome = f"has not settled by {self.format_time(transient.end_ns)}, when it is {last_value}"
                if transient.is_settled:
                    outcome = f"settles in {_format_ns(transient.settling_ns)}"
                detail = (
                    f"after {self.format_time(transient.trigger_ns)} the signal {outcome}; "
                    f"{format_duration(allowed_s)} is allowed"
                )
                return Finding("fail", detail, marks(transient))
        for transient in transients:
            if not transient.is_settled or transient.last_sample_ns < transient.trigger_ns + allowed_ns:
                detail = (
                    f"too few steps were evaluated: after {self.format_time(transient.trigger_ns)}, the next "
                    "trigger or the window's end comes before the settling time is over"
                )
                return Finding("error", detail, marks(transient))
        slowest = max(transients, key=lambda transient: transient.settling_ns)
        return Finding("pass", f"settles in {_format_ns(slowest.settling_ns)} at most", marks(slowest))

    def _evaluate_overshoot(self, run: Run, transients: list[_Transient], allowed: float) -> Finding:
        worst = max(transients, key=lambda transient: transient.overshoot)
        unit = run.scenario.plant.signals[self.params.signal].unit
        outcome = f"overshoots by {worst.overshoot:.4g} {unit}".rstrip()
        if worst.overshoot <= allowed:
            return Finding("pass", f"{outcome} at most")
        detail = (
            f"after {self.format_time(worst.trigger_ns)} the signal {outcome}; "
            f"{format_quantity(allowed, unit)} is allowed"
        )
        return Finding("fail", detail, {"trigger": worst.trigger_ns, "overshoot": worst.overshoot_ns})

    def _measure_transients(self, run: Run, triggers: list[int]) -> list[_Transient]:
        sides = self.params.sides(run)
        distance = np.nan_to_num(self.params.violation(run), nan=np.inf)
        transients = []
        for trigger_ns, end_ns in pairwise([*triggers, self.end_ns]):
            start = self._first_step_from(trigger_ns)
            stop = self._first_step_from(end_ns)
            outside = start + np.flatnonzero(sides[start:stop])
            settling_ns = 0
            is_settled = start < stop
            overshoot = 0.0
            overshoot_step = start
            if len(outside):
                settling_ns = self.params.sample_time(run, outside[-1] + 1) - trigger_ns
                is_settled = outside[-1] + 1 < stop
                # A fast controller can cross the whole band in the trigger's own step.
                approach_side = sides[start - 1] if start and sides[start - 1] else sides[outside[0]]
                beyond = outside[sides[outside] != approach_side]
                if len(beyond):
                    overshoot_step = int(beyond[distance[beyond].argmax()])
                    overshoot = float(distance[overshoot_step])
            transients.append(
                _Transient(
                    trigger_ns,
                    end_ns,
                    settling_ns,
                    is_settled,
                    last_sample_ns=self.params.sample_time(run, stop - 1),
                    overshoot=overshoot,
                    overshoot_ns=self.params.sample_time(run, overshoot_step),
                )
            )
        return transients

    def _in_window(self, times: list[int]) -> list[int]:
        return sorted({time_ns for time_ns in times if self.start_ns <= time_ns < self.end_ns})

    def _trigger_times(self, run: Run) -> list[int]:
        match self.params.after:
            case Condition() as condition:
                rising_edges = true_runs(condition.holds(run, at_step_start=True))[:, 0]
                times = [self.timeline.step_start_ns(int(step)) for step in rising_edges]
            case AtEvent(event=kind):
                times = [timestamp.value for timestamp in run.events["time"][run.events["kind"] == kind]]
            case _:
                times = self._scheduled or []
        return self._in_window(times)

    def _first_step_from(self, time_ns: int) -> int:
        return _ceil_div(time_ns - self.timeline.start_ns, self.timeline.step_ns)

    def _measure_responses(self, run: Run, triggers: list[int]) -> list[_Response]:
        hold_steps = self._hold_steps
        # Steps beyond the run's end count as inside, which tells an unfinished response from a failed one.
        is_outside = np.concatenate([[0], ~self.params.holds(run), np.zeros(hold_steps, dtype=int)])
        outside_count = np.cumsum(is_outside)
        # The steps from which the signal stays inside for the whole hold time.
        settled_steps = np.flatnonzero(outside_count[hold_steps:] == outside_count[:-hold_steps])

        responses = []
        for trigger_ns in triggers:
            step = int(settled_steps[np.searchsorted(settled_steps, self._first_step_from(trigger_ns))])
            response_ns = self.params.sample_time(run, step) - trigger_ns
            responses.append(_Response(trigger_ns, response_ns, step + hold_steps <= self.timeline.steps))
        return responses

    def _late_finding(self, run: Run, late: list[_Response], trigger_count: int) -> Finding:
        response = late[0]
        trigger_ns = response.trigger_ns
        marks = {"trigger": trigger_ns, "deadline": trigger_ns + self._deadline_ns}
        allowed = f"{_format_ns(self._deadline_ns)} is allowed"
        inside = self._last_timely_interval(run, trigger_ns)
        if inside:
            marks["leaves"] = inside.end_ns
            outcome = (
                f"takes {_format_ns(inside.start_ns - trigger_ns)}, but holds "
                f"for only {_format_ns(inside.end_ns - inside.start_ns)}; {_format_ns(self._hold_ns)} is needed"
            )
        elif response.is_observed:
            outcome = f"takes {_format_ns(response.response_ns)}; {allowed}"
        else:
            outcome = f"does not come by the run's end; {allowed}"

        detail = f"after {self.format_time(trigger_ns)} the response {outcome}"
        if trigger_count > 1:
            detail += f"; {len(late):,} of {trigger_count:,} are late"
        return Finding("fail", detail, marks)

    def _last_timely_interval(self, run: Run, trigger_ns: int) -> _Interval | None:
        """Return the last interval within the bounds that starts by the deadline, if there is one."""
        first_step = self._first_step_from(trigger_ns)
        timely = None
        for start, stop in true_runs(self.params.holds(run)[first_step:]):
            start_ns = self.params.sample_time(run, first_step + int(start))
            if start_ns - trigger_ns > self._deadline_ns:
                break
            timely = _Interval(start_ns, self.params.sample_time(run, first_step + int(stop)))
        return timely


def _ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def _format_ns(duration_ns: int) -> str:
    return format_duration(duration_ns / 1e9) if duration_ns else "0s"
