"""The Python interface. It imports what it needs when called, so that `import gridbed` is quick."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sim.errors import InputError
from sim.results.display import Renderer, set_renderer

if TYPE_CHECKING:
    from controllers.interface import Controller
    from gridbed.analysis.attribution import Explanation
    from sim.results.comparison import Comparison
    from sim.results.run import Run
    from sim.runner import RunOptions
    from sim.scenario.scenario import Scenario

PathArg = str | PathLike[str]


def _load_renderer() -> Renderer:
    from gridbed.report import notebook

    return notebook


set_renderer(_load_renderer)


def load(path: PathArg, settings: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, or an example by its name.

    `settings` overrides dotted keys, as `--set` does. Bad input raises `InputError`.
    """
    import warnings

    from gridbed.scenario_source import ScenarioSource

    scenario = ScenarioSource(str(Path(path)), tuple((settings or {}).items())).load()
    for warning in scenario.provenance.warnings:
        warnings.warn(warning, stacklevel=2)
    return scenario


def as_scenario(scenario: Scenario | PathArg) -> Scenario:
    """Return a scenario as it is, or load it from a file or an example's name."""
    from sim.scenario.scenario import Scenario

    if isinstance(scenario, str | PathLike):
        return load(scenario)
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario is a {type(scenario).__name__}; give a file, an example's name, or what gridbed.load returns"
        )
    return scenario


def run(
    scenario: Scenario | PathArg,
    controller: Controller | None = None,
    out: PathArg | None = None,
    *,
    force: bool = False,
    simulators: Mapping[str, Any] | None = None,
    allow_fmu: bool = False,
) -> Run:
    """Run a scenario offline, and return its results.

    `controller`, any object with `decide(observation)`, replaces the scenario's built-in one.
    With `out` it writes a run folder, which must hold no run unless `force` is given. `simulators` gives each
    device of type `simulator` its code: a mosaik simulator, its class, or an entry as in mosaik's `sim_config`.
    `allow_fmu` lets the scenario's FMUs run, which are native code.
    """
    from gridbed.user_controller import as_controller
    from sim.runner import run_offline

    scenario = as_scenario(scenario).with_fmu_permission(allow_fmu)
    user_controller = None if controller is None else as_controller(controller)
    return _execute(
        partial(run_offline, scenario, user_controller), _run_options(scenario, out, force, simulators)
    )


def serve(
    scenario: Scenario | PathArg,
    out: PathArg | None = None,
    *,
    force: bool = False,
    simulators: Mapping[str, Any] | None = None,
    allow_fmu: bool = False,
    on_ready: Callable[[int, list[dict[str, Any]]], object] | None = None,
    **flags: Any,
) -> Run:
    """Serve the plant over Modbus TCP until the run ends, as `gridbed hil` does.

    `flags` are that command's `speed`, `lockstep`, `wait`, `timeout`, `host` and `port`. Once the registers can be
    read, `on_ready` is given the port and the rows of `gridbed registers --json`; the run begins when it returns.
    """
    from gridbed.serving import serve_with_flags
    from gridbed.stderr_log import logging_to_stderr

    scenario = as_scenario(scenario).with_fmu_permission(allow_fmu)
    # A server that waits must say so, also in a script that has not set up logging.
    with nullcontext() if logging.getLogger().hasHandlers() else logging_to_stderr():
        return _execute(
            partial(serve_with_flags, scenario, flags, on_ready),
            _run_options(scenario, out, force, simulators),
        )


def _run_options(
    scenario: Scenario, out: PathArg | None, force: bool, simulators: Mapping[str, Any] | None
) -> RunOptions:
    from sim.cosim.external_simulator import wrap_simulators
    from sim.engine.stop_token import StopToken
    from sim.runner import RunOptions

    stop = StopToken()
    external = wrap_simulators(scenario, {} if simulators is None else simulators, stop)
    return RunOptions(None if out is None else Path(out), force, stop=stop, simulators=external)


def _execute(execute: Callable[[RunOptions], Run], options: RunOptions) -> Run:
    """Execute a run. If an exception in the user's code aborts it, raise that exception itself."""
    from sim.engine.stop_token import RunAborted

    try:
        return execute(options)
    except RunAborted as aborted:
        # The run folder is closed by now.
        if options.stop.signalled:
            raise KeyboardInterrupt(str(aborted)) from None
        cause = aborted.__cause__
        if cause is None:
            raise
        cause.add_note(str(aborted))
    raise cause


def open_run(dir: PathArg) -> Run:
    """Read a run folder: a finished one, one in progress, or one whose process died."""
    from sim.results import reader

    return reader.open_run(Path(dir))


def _as_run(run: Run | PathArg) -> Run:
    return open_run(run) if isinstance(run, str | PathLike) else run


def compare(a: Run | PathArg, b: Run | PathArg, tolerances: Mapping[str, float] | None = None) -> Comparison:
    """Compare two runs on simulated time. A tolerance bounds a signal's largest difference, or a KPI's."""
    from sim.results.comparison import compare_runs

    return compare_runs(_as_run(a), _as_run(b), tolerances)


def explain(
    run: Run | PathArg, controller: Controller | type[Controller] | None = None, *, allow_fmu: bool = False
) -> Explanation:
    """Split a run's cost above the ideal into causes, by rerunning its scenario, as `gridbed explain` does.

    `controller` is the run's own Python controller: its class, or an unused instance, which each rerun copies.
    The result has `ideal_cost`, `actual_cost`, `causes` (each with `name` and `cost`), `notes` and `to_dict()`.
    """
    from gridbed.analysis.attribution import Explainer
    from gridbed.user_controller import as_controller

    def make_controller() -> Controller:
        return as_controller(deepcopy(controller))

    explainer = Explainer(allow_fmu=allow_fmu)
    return explainer.explain(_as_run(run), None if controller is None else make_controller)
