"""Takes a run from an empty folder to a finished one, however it ends."""

import logging
import sqlite3
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from controllers.interface import Controller
from sim.engine.controller_runner import ControllerRunner, OfflinePort, max_block_steps
from sim.engine.link import ControllerPort
from sim.engine.recorder import Event, Recorder
from sim.engine.stop_token import RunAborted, StopToken
from sim.engine.world import ExternalSimulator, Progress, run_world
from sim.results.folder import JOURNAL, claim_folder, read_plans, write_inputs, write_results
from sim.results.journal import Journal
from sim.results.run import Run, RunMetadata, build_run, merge_metadata, run_metadata
from sim.scenario.fmu_files import fmu_params
from sim.scenario.operator_actions import with_operator_actions
from sim.scenario.scenario import Scenario
from sim.scenario.simulators import check_simulator_names, require_fmu_permission

logger = logging.getLogger(__name__)

_NO_PLANS = (
    'controller.store_plans is set, but the run received no plans. They come only from "mpc" and "plan", '
    "offline or with --emulate"
)


@dataclass(frozen=True)
class RunOptions:
    """What a run needs beside its scenario and its controller."""

    out: Path | None = None
    """The run folder to write, if any."""
    force: bool = False
    """Whether to replace a run that `out` already holds."""
    progress: Progress | None = None
    on_event: Callable[[Event], None] | None = None
    stop: StopToken = field(default_factory=StopToken)
    details: dict[str, Any] = field(default_factory=dict)
    """Extra keys for `run.json`."""
    simulators: Mapping[str, ExternalSimulator] = field(default_factory=dict)
    """One for each device of type `simulator`, by its name."""
    resume: bool = False
    """Whether to continue the interrupted run that `out` holds, from its journal. Only a served run can."""


def is_journalled(meta: RunMetadata) -> bool:
    """Return whether the folder of the run with this metadata has a journal."""
    return meta["mode"] != "offline" or bool(meta.get("journalled"))


class RunOutput:
    """The results of one run: builds its `Run`, and keeps its folder, if it has one, locked until `close`."""

    def __init__(
        self, scenario: Scenario, recorder: Recorder, meta: RunMetadata, options: RunOptions
    ) -> None:
        """Lock the folder, and write it as that of a run in progress."""
        self._scenario = scenario
        self._recorder = recorder
        self._meta = merge_metadata(meta, options.details)
        self._folder = options.out
        self._status: dict[str, Any] = {"status": "complete"}
        self._journal: Journal | None = None
        self._plans_before_resuming: pd.DataFrame | None = None
        with ExitStack() as stack:
            if self._folder:
                stack.enter_context(claim_folder(self._folder, options.force, resume=options.resume))
                stack.callback(self._close_journal)
                self._start_folder(self._folder, options)
            self._cleanup = stack.pop_all()
        self._started_at = time.perf_counter()
        recorder.on_start_moved = self._move_start

    def _move_start(self, scenario: Scenario) -> None:
        """Replace the scenario with one that starts later, in the folder too."""
        self._scenario = scenario
        moved = run_metadata(scenario, self._meta["mode"], self._meta["controller"])
        changes = {"start": moved["start"], "scenario": moved["scenario"], "inputs": moved["inputs"]}
        self._meta = merge_metadata(self._meta, changes)
        if not self._folder:
            return
        try:
            write_inputs(self._folder, scenario.inputs)
            write_results(self._folder, build_run(self._recorder, scenario, self._meta, self._folder))
        except OSError as error:
            raise RunAborted(f"{self._folder} cannot be written ({error}). Free some space") from None

    def _start_folder(self, folder: Path, options: RunOptions) -> None:
        try:
            if options.resume:
                self._plans_before_resuming = read_plans(folder)
            else:
                write_inputs(folder, self._scenario.inputs)
            if is_journalled(self._meta):
                self._journal = Journal(
                    folder / JOURNAL, self._recorder, options.stop.request, append=options.resume
                )
            write_results(folder, build_run(self._recorder, self._scenario, self._meta, folder))
        except (OSError, sqlite3.Error) as error:
            raise RunAborted(
                f"{folder} cannot be written ({error}). Free some space, or give another"
            ) from None

    def mark_interrupted(self, reason: str) -> None:
        """Give the run the status `interrupted`."""
        self._status = {"status": "interrupted", "reason": reason}

    def abort(self, cause: BaseException) -> None:
        """Give the run the status `interrupted`, and log the cause as an event."""
        reason = str(cause) or type(cause).__name__
        self.mark_interrupted(reason)
        self._recorder.log("interrupted", reason)

    def finish(self) -> Run:
        """Return the run as far as it was recorded, and write it to the folder."""
        self._close_journal()
        timing = self._meta.get("timing", {}) | {"wall_s": time.perf_counter() - self._started_at}
        meta = merge_metadata(self._meta, self._status | {"timing": timing})
        run = build_run(self._recorder, self._scenario, meta, self._folder)
        if self._plans_before_resuming is not None:
            plans = pd.concat([self._plans_before_resuming, run.plans])
            plans = plans.drop_duplicates(["decision_time", "time"], keep="last", ignore_index=True)
            run = replace(run, plans=plans)
        if self._folder:
            if self._scenario.settings.controller.store_plans and run.plans is None and self._recorder.steps:
                logger.warning(_NO_PLANS)
            try:
                write_results(self._folder, run)
            except OSError as error:
                message = f"the results cannot be written to {self._folder} ({error})."
                if (self._folder / JOURNAL).exists():
                    message += " The journal keeps what was written."
                raise RunAborted(message) from None
        return run

    def close(self) -> None:
        """Unlock the folder. Without `finish`, it is left like that of a run whose process died."""
        self._cleanup.close()

    def _close_journal(self) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None


def execute_run(
    scenario: Scenario,
    make_port: Callable[[], ControllerPort],
    recorder: Recorder,
    meta: RunMetadata,
    options: RunOptions,
    at_end: Callable[[], None] = lambda: None,
) -> Run:
    """Run the closed loop, and return the results.

    If the run ends early, its folder is closed as `interrupted` and the cause is raised. `make_port` is called once
    the folder is locked. `at_end` is called however the run ends, while events can still reach the folder.
    """
    simulators = _with_fmus(scenario, options)
    with options.stop.on_signals(), closing(RunOutput(scenario, recorder, meta, options)) as output:
        try:
            # A resumed run starts with the actions of its earlier part.
            operated = with_operator_actions(scenario, recorder.operator_actions)
            run_world(operated, make_port(), recorder, options.stop, options.progress, simulators)
            if recorder.steps < meta["steps_planned"]:
                output.mark_interrupted("it follows a run that ended here")
        except BaseException as error:
            output.abort(error)
            raise
        finally:
            at_end()
            run = output.finish()
    return run


def _with_fmus(scenario: Scenario, options: RunOptions) -> Mapping[str, ExternalSimulator]:
    """Return the given simulators, and one for each FMU that they do not stand in for, as they do in a replay."""
    fmus = fmu_params(scenario.plant)
    check_simulator_names(scenario.plant, options.simulators.keys() - fmus.keys(), scenario.name)
    if fmus.keys() <= options.simulators.keys():
        return options.simulators
    require_fmu_permission(scenario.plant, scenario.inputs.fmus.is_allowed, scenario.name)
    from sim.cosim.fmu import FmuAdapter

    adapters = {name: FmuAdapter(scenario, name, params, options.stop) for name, params in fmus.items()}
    return {**options.simulators, **adapters}


def controller_name(scenario: Scenario, controller: Controller | None) -> str:
    """Return the controller's name for `run.json`: the built-in type, or the class of a user's controller."""
    return scenario.settings.controller.type if controller is None else type(controller).__name__


def offline_metadata(scenario: Scenario, controller: str, *, is_built_in: bool) -> RunMetadata:
    """Return the part of `run.json` that is known at the start of an offline run."""
    meta = run_metadata(scenario, "offline", controller)
    if scenario.faults and not is_built_in:
        # The table shows writes only as they arrived, and a user's controller cannot be asked again.
        meta["journalled"] = True
    return meta


def run_offline(
    scenario: Scenario,
    controller: Controller | None = None,
    options: RunOptions | None = None,
    block_steps: int | None = None,
    steps: int | None = None,
) -> Run:
    """Run a scenario as fast as possible, under `controller` or else its built-in one.

    `block_steps` sets how many plant steps are simulated at once, which never changes a result. With `steps`, the
    run ends after that many, which the controller does not know.
    """
    options = options or RunOptions()
    truncated = scenario.until(steps or scenario.timeline.steps)
    recorder = Recorder(truncated, on_event=options.on_event)
    meta = offline_metadata(scenario, controller_name(scenario, controller), is_built_in=controller is None)
    if controller is None and not block_steps:
        block_steps = max_block_steps(scenario)

    def make_port() -> ControllerPort:
        runner = ControllerRunner(scenario, controller, recorder.log, options.stop)
        return OfflinePort(runner, recorder, block_steps)

    return execute_run(truncated, make_port, recorder, meta, options)
