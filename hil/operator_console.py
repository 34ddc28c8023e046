"""Carries out an operator's actions on a paced run, between two plant steps, and records them."""

import math
import time
import tomllib
import unicodedata
from collections import deque
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from plant_models.calendar import format_local_time
from plant_models.schema.params import format_duration
from plant_models.schema.spelling import nearest_or_all
from sim.config.overrides import parse_override
from sim.engine.recorder import Recorder
from sim.engine.stop_token import RunAborted, StopToken
from sim.errors import InputError
from sim.faults.schedule import Fault
from sim.scenario.operator_actions import (
    OPERATOR_EVENT,
    OperatorAction,
    Verb,
    active_overrides,
    check_override,
    overridable_inputs,
    resolve_fault,
    with_operator_actions,
)
from sim.scenario.scenario import Scenario

_MAX_NOTE_LENGTH = 2000
_ACCEPT_TIMEOUT_S = 10.0
_POLL_INTERVAL_S = 0.02
_FAULT_EXAMPLE = """'{ type = "grid_outage", duration = "5min" }', or type=grid_outage duration=5min"""
_VERBS_WITH_ARGUMENT = (Verb.SET, Verb.RELEASE, Verb.FAULT, Verb.NOTE)


class OperatedPlant(Protocol):
    """What an operator's actions do to a served plant."""

    def pause(self) -> list[str]:
        """Hold the clock, and write the real devices' safe values. Return a message for each that failed."""

    def resume(self) -> None:
        """Let the clock run on."""

    def revise(self, scenario: Scenario) -> None:
        """Follow this scenario's inputs and faults from the step that is starting."""


class _Request(NamedTuple):
    verb: Verb
    argument: str
    outcome: Future[str]


class OperatorConsole:
    """Queues requests from any thread, for the plant's loop to carry out."""

    def __init__(self, scenario: Scenario, recorder: Recorder, stop: StopToken) -> None:
        self.is_paused = False
        self._scenario = scenario
        self._recorder = recorder
        self._stop = stop
        self._revised = with_operator_actions(scenario, recorder.operator_actions)
        self._overrides = active_overrides(recorder.operator_actions)
        self._input_units = {name: declared.unit for name, declared in overridable_inputs(scenario).items()}
        self._requests: deque[_Request] = deque()
        self._is_closed = False

    def submit(self, action: str, argument: str) -> str:
        """Wait until the plant has carried out an action and the journal holds it, and return what was done."""
        verbs = [verb.value for verb in Verb]
        if action not in verbs:
            raise InputError(f'"{action}" is not an action.{nearest_or_all(action, verbs)}')
        outcome: Future[str] = Future()
        self._requests.append(_Request(Verb(action), argument.strip(), outcome))
        deadline = time.monotonic() + _ACCEPT_TIMEOUT_S
        while not wait([outcome], _POLL_INTERVAL_S).done:
            if self._is_closed and outcome.cancel():
                raise RunAborted("the run has ended, so nothing was done")
            if time.monotonic() > deadline and outcome.cancel():
                raise RunAborted("the plant is busy, so nothing was done. Try again")
        recorder = self._recorder
        while recorder.journalled_actions < len(recorder.operator_actions) and not self._is_closed:
            time.sleep(_POLL_INTERVAL_S)
        return outcome.result()

    def execute_pending(self, plant: OperatedPlant) -> None:
        """Carry out the waiting requests. Call it in the plant's loop, before a step's writes are committed."""
        while self._requests:
            verb, argument, outcome = self._requests.popleft()
            if not outcome.set_running_or_notify_cancel():
                continue
            try:
                outcome.set_result(self._execute(verb, argument, plant))
            except (InputError, RunAborted) as error:
                outcome.set_exception(error)
            except BaseException as error:
                outcome.set_exception(RunAborted(f"the run failed ({type(error).__name__}: {error})"))
                raise

    def move_start(self, scenario: Scenario, plant: OperatedPlant) -> None:
        """Apply the actions so far to a scenario that starts later, and let the plant follow that."""
        self._scenario = scenario
        self._revise(plant)

    def close(self) -> None:
        """Refuse the requests that are still waiting, and all later ones."""
        self._is_closed = True

    def status(self) -> dict[str, Any]:
        """Return the pause, the overrides and the injected faults for the live page, as JSON values."""
        return {
            "paused": self.is_paused,
            "inputs": self._input_units,
            "overrides": self._overrides,
            "faults": [self._describe(fault) for fault in self._unfinished_faults()],
        }

    def _execute(self, verb: Verb, argument: str, plant: OperatedPlant) -> str:
        if argument and verb not in _VERBS_WITH_ARGUMENT:
            raise InputError(f"{verb} takes no argument; to give a reason, add a note")
        if verb in (Verb.SET, Verb.FAULT) and self._recorder.steps == self._scenario.timeline.steps:
            raise InputError("the run's last step has begun, so the plant cannot be changed any more")
        match verb:
            case Verb.PAUSE:
                return self._pause(plant)
            case Verb.RESUME:
                return self._resume(plant)
            case Verb.STOP:
                self._stop.request("stopped by the operator")
                return self._record(verb, {}, "stopped")
            case Verb.NOTE:
                text = _parse_note(argument)
                return self._record(verb, {"text": text}, f"note: {text}")
            case Verb.SET:
                return self._set(argument, plant)
            case Verb.RELEASE:
                return self._release(argument, plant)
            case Verb.FAULT:
                return self._inject(argument, plant)
            case Verb.CLEAR:
                return self._clear(plant)

    def _pause(self, plant: OperatedPlant) -> str:
        if self.is_paused:
            raise InputError("the run is paused already")
        self.is_paused = True
        message = self._record(Verb.PAUSE, {}, "paused")
        if failures := plant.pause():
            raise RunAborted(f"the run is paused, but {'. '.join(failures)}")
        return message

    def _resume(self, plant: OperatedPlant) -> str:
        if not self.is_paused:
            raise InputError("the run is not paused")
        plant.resume()
        self.is_paused = False
        return self._record(Verb.RESUME, {}, "resumed")

    def _set(self, argument: str, plant: OperatedPlant) -> str:
        name, value = _parse_assignment(argument)
        check_override(self._scenario, name, value)
        message = self._record(Verb.SET, {"input": name, "value": value}, f"set {name} = {value:.10g}")
        self._revise(plant)
        return message

    def _release(self, name: str, plant: OperatedPlant) -> str:
        if name not in self._overrides:
            overridden = ", ".join(self._overrides) or "none"
            raise InputError(f'"{name}" is not overridden. The overridden inputs are: {overridden}')
        message = self._record(Verb.RELEASE, {"input": name}, f"released {name}")
        self._revise(plant)
        return message

    def _inject(self, argument: str, plant: OperatedPlant) -> str:
        table = resolve_fault(self._scenario, _parse_table(argument), self._recorder.steps)
        action = OperatorAction(self._recorder.steps, 0.0, Verb.FAULT, table)
        fault = with_operator_actions(self._scenario, [action]).faults[-1]
        message = self._record(Verb.FAULT, table, f"injected {self._describe(fault)}")
        self._revise(plant)
        return message

    def _clear(self, plant: OperatedPlant) -> str:
        types = [fault.params.type for fault in self._unfinished_faults()]
        if not types:
            raise InputError("no injected fault is active. The scenario's own faults cannot be cleared")
        message = self._record(Verb.CLEAR, {}, f"cleared {', '.join(types)}")
        self._revise(plant)
        return message

    def _record(self, verb: Verb, arguments: dict[str, Any], description: str) -> str:
        """Record an action at the step that is starting, and return its description with that time."""
        recorder = self._recorder
        # The event comes first, so that a journal never holds an action without it.
        recorder.log(OPERATOR_EVENT, description)
        recorder.operator_actions.append(OperatorAction(recorder.steps, time.time(), verb, arguments))
        return f"{self._format_step(recorder.steps)} {description}"

    def _revise(self, plant: OperatedPlant) -> None:
        actions = self._recorder.operator_actions
        self._revised = with_operator_actions(self._scenario, actions)
        self._overrides = active_overrides(actions)
        plant.revise(self._revised)

    def _unfinished_faults(self) -> list[Fault]:
        step = self._recorder.steps
        return [f for f in self._revised.faults if f.params.injected and f.steps and f.steps.stop > step]

    def _describe(self, fault: Fault) -> str:
        text = fault.label.removesuffix(",")
        if fault.steps.start > self._recorder.steps:
            text += f" from {self._format_step(fault.steps.start)}"
        if fault.steps.stop < self._scenario.timeline.steps:
            text += f" for {format_duration(fault.params.duration or 0)}"
        return text

    def _format_step(self, step: int) -> str:
        timeline = self._recorder.timeline
        return format_local_time(timeline.step_start_ns(step), timeline.timezone)


def _parse_assignment(argument: str) -> tuple[str, float]:
    name, equals, text = argument.rpartition("=")
    if equals and name.strip():
        with suppress(ValueError):
            if math.isfinite(value := float(text)):
                # Adding 0.0 turns -0.0 into 0.0.
                return name.strip(), value + 0.0
    raise InputError(f"set {argument}: write INPUT=NUMBER, without a unit, as in grid.import_price=0.4")


def _parse_table(argument: str) -> dict[str, Any]:
    """Return a fault's table from TOML, with or without its braces, or from words of the form KEY=VALUE."""
    for document in (argument, f"fault = {argument}", f"fault = {{ {argument} }}"):
        with suppress(tomllib.TOMLDecodeError):
            parsed = tomllib.loads(document)
            table = parsed.get("fault", parsed)
            if isinstance(table, dict) and table:
                return table
    # This form needs no quotes, which shells on Windows remove.
    words = [word.rstrip(",") for word in argument.split()]
    if words and not argument.startswith("{") and all("=" in word.strip("=") for word in words):
        return dict(map(parse_override, words))
    raise InputError(f"fault {argument}: write a table, as in {_FAULT_EXAMPLE}")


def _parse_note(argument: str) -> str:
    text = " ".join(argument.split())
    if not text:
        raise InputError("the note is empty; give its text")
    if len(text) > _MAX_NOTE_LENGTH:
        raise InputError(f"the note has {len(text):,} characters; the limit is {_MAX_NOTE_LENGTH:,}")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in text):
        raise InputError("the note has a control character, or bytes that are not text; remove them")
    return text
