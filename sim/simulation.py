"""An offline run that the caller advances one control interval at a time.

It drives the same plant stepper, link, observations and run output as `run_offline`, but calls them directly in
place of a mosaik world. For the same writes, the two give the same results, bit for bit.
"""

import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from controllers.interface import Observation
from plant_models.series import SECOND_NS, Array
from sim.engine.controller_runner import (
    EXAMPLE_WRITES,
    ControllerError,
    ControllerIO,
    OfflineWriter,
    WritesWithEvents,
    create_controller,
    create_forecaster,
    is_decision,
)
from sim.engine.link import Link
from sim.engine.plant_stepper import PlantStepper
from sim.engine.recorder import Recorder
from sim.errors import InputError
from sim.results.run import Run
from sim.results.running_cost import RunningCost
from sim.runner import RunOptions, RunOutput, offline_metadata
from sim.scenario.scenario import Scenario

_CONTROLLER_NAME = "Simulation"
"""What `run.json` gives as the controller, since the caller's is not known."""


def with_seed(scenario: Scenario, seed: int) -> Scenario:
    """Return the scenario as if its `seed` key had this value."""
    settings = replace(scenario.settings, top=scenario.settings.top.model_copy(update={"seed": seed}))
    faults = tuple(replace(fault, seed=seed) for fault in scenario.faults)
    return replace(scenario, settings=settings, faults=faults)


class TerminalObservation(Observation):
    """The observation at the run's end, where no decision is left.

    The input series end with the last decision's horizon. So its forecast is that decision's, shifted by one
    interval, with the last value repeated.
    """

    def __init__(self, scenario: Scenario, signals: Mapping[str, float]) -> None:
        forecaster = create_forecaster(scenario)
        self._timeline = scenario.timeline
        self._last = Observation(self._timeline.decisions, signals, forecaster)
        super().__init__(self._timeline.decisions + 1, signals, forecaster)
        self.unix_s = self._timeline.end_ns / SECOND_NS

    @cached_property
    def time(self) -> pd.Timestamp:
        """Return the run's end, in the site's time zone."""
        return pd.Timestamp(self._timeline.end_ns, unit="ns", tz="UTC").tz_convert(self._timeline.timezone)

    @cached_property
    def forecast_arrays(self) -> dict[str, Array]:
        """Return the last decision's forecast, shifted by one interval."""
        return {
            name: np.append(values[1:], values[-1]) for name, values in self._last.forecast_arrays.items()
        }


class Episode:
    """One run of a scenario, from its initial state."""

    def __init__(self, scenario: Scenario, options: RunOptions) -> None:
        self._scenario = scenario
        self._timeline = scenario.timeline
        self._stop = options.stop
        self._recorder = Recorder(scenario, on_event=options.on_event)
        self._stepper = PlantStepper(scenario)
        self._link = Link(scenario, self._stepper, self._recorder)
        self._io = ControllerIO(scenario, self._recorder.log)
        self._run: Run | None = None

        meta = offline_metadata(scenario, _CONTROLLER_NAME, is_built_in=False)
        self._output = RunOutput(scenario, self._recorder, meta, options)
        self._unlock = weakref.finalize(self, self._output.close)
        """Unlocks the folder, at the latest when an unfinished episode is garbage-collected."""
        # After the output, which starts the journal.
        self._writer = OfflineWriter(self._link, self._recorder)

    @property
    def done(self) -> bool:
        """Whether no step is left, because the run has reached its end or has been closed."""
        return self._recorder.steps == self._timeline.steps or not self._unlock.alive

    def observe(self) -> Observation:
        """Return the observation for the next decision. Call it once before each `step`, and after the last."""
        decision = self._recorder.steps // self._timeline.steps_per_decision + 1
        if self.done:
            # No controller reads this in an offline run, so it must add no event.
            signals = self._io.observe(decision, self._link.readings(), log_events=False).signals
            return TerminalObservation(self._scenario, signals)
        self._link.log_fault_events(self._interval_steps())
        return self._io.observe(decision, self._link.readings())

    def step(self, writes: Mapping[str, Any] | None) -> None:
        """Apply a decision's writes, and simulate its control interval.

        If the writes are invalid, this raises `InputError` and changes nothing. Any other exception, such as
        Ctrl-C, may leave the plant between two states, and so ends the run as `interrupted`.
        """
        if not is_decision(writes):
            raise InputError(f"step() got a {type(writes).__name__}; give a mapping, as in {EXAMPLE_WRITES}")
        try:
            accepted = self._io.accept(writes)
        except ControllerError as error:
            raise InputError(str(error)) from None

        try:
            self._stop.check()
            self._writer.write(self._recorder.steps, accepted)
            block = self._link.next_block(self._interval_steps())
            self._link.record_block(self._stepper.advance(block), block.steps)
        except BaseException as error:
            self._output.abort(error)
            self._save()
            raise

    def accrued_cost(self) -> float:
        """Return the `adjusted_cost` so far, with stored energy valued at the whole run's mean import price."""
        return self._running_cost.until(self._recorder.steps)

    @cached_property
    def _running_cost(self) -> RunningCost:
        return RunningCost(self._scenario, dict(zip(self._recorder.names, self._recorder.table, strict=True)))

    def finish(self) -> Run:
        """Return the results, and close the folder. Before the last step, the run's status is `interrupted`."""
        if self._run is not None:
            return self._run
        if not self.done:
            steps = f"{self._recorder.steps:,} of {self._timeline.steps:,} plant steps"
            self._output.mark_interrupted(f"finish() was called after {steps}")
        return self._save()

    def discard(self) -> None:
        """Unlock the folder without writing any more to it."""
        self._unlock()

    def _save(self) -> Run:
        # If the results cannot be written, the folder stays locked, and `finish` can be tried again.
        self._run = self._output.finish()
        self._unlock()
        return self._run

    def _interval_steps(self) -> int:
        """Return the length of the next control interval, which the run's end may cut short."""
        return min(self._timeline.steps_per_decision, self._timeline.steps - self._recorder.steps)


class StandaloneController:
    """A scenario's built-in controller, created apart from any run.

    Its events, such as a solver's fallback, travel with its writes into the run that receives them. It starts
    afresh whenever it is asked for the first decision again, so one object serves any number of runs.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._restart()

    def _restart(self) -> None:
        self._events: list[tuple[str, str]] = []
        self._controller = create_controller(self._scenario, self._log)
        self._has_decided = False

    def _log(self, kind: str, message: str) -> None:
        self._events.append((kind, message))

    def decide(self, observation: Observation) -> dict[str, float]:
        """Return the writes for one control interval. After the run's end there are none."""
        if isinstance(observation, TerminalObservation):
            return {}
        if observation.decision == 1 and self._has_decided:
            self._restart()
        self._has_decided = True
        writes = WritesWithEvents(self._controller.decide(observation), self._events)
        self._events.clear()
        return writes
