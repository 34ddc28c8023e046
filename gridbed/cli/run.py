"""`gridbed run` and `gridbed replay`: the offline runs."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from typer import Exit

from gridbed.cli.options import (
    AllowFmu,
    ControllerArgs,
    Force,
    Nominal,
    NoReport,
    Out,
    Overrides,
    RunFolder,
    ScenarioName,
    UserController,
)
from gridbed.stderr_log import print_warnings


@contextmanager
def _creating_long_lived_objects() -> Iterator[None]:
    """Keep the garbage collector from scanning what is created meanwhile, such as the objects of imports."""
    gc.disable()
    try:
        yield
    finally:
        # Together, these move every object to the oldest generation.
        gc.freeze()
        gc.unfreeze()
        gc.enable()


def run(
    scenario: ScenarioName,
    out: Out,
    overrides: Overrides = None,
    nominal: Nominal = False,
    controller: UserController = None,
    controller_args: ControllerArgs = None,
    allow_fmu: AllowFmu = False,
    force: Force = False,
    no_report: NoReport = False,
) -> None:
    """Run a scenario offline, as fast as the machine allows."""
    with _creating_long_lived_objects():
        from gridbed.cli.recording import print_summary, run_and_report
        from gridbed.scenario_source import ScenarioSource
        from gridbed.user_controller import load_controller, parse_arguments
        from sim.runner import run_offline

        arguments = parse_arguments(controller, controller_args)
        source = ScenarioSource.from_command(scenario, overrides, nominal=nominal)
        loaded = source.load().with_fmu_permission(allow_fmu)
    print_warnings(loaded.provenance.warnings)
    user_controller = load_controller(controller, arguments) if controller else None
    details = {"controller_args": controller_args} if controller_args else {}
    execute = partial(run_offline, loaded, user_controller)
    result = run_and_report(execute, loaded, out, force, not no_report, **details)
    print_summary(result, not no_report)


def replay(folder: RunFolder, out: Out, force: Force = False, no_report: NoReport = False) -> None:
    """Run a folder's recorded writes again, offline.

    Exits 1 if the table is not the recorded one bit for bit.
    """
    from gridbed.cli.recording import print_summary, run_and_report
    from sim.replay import replay as replay_run
    from sim.results.reader import open_run

    original = open_run(folder)
    replayed = run_and_report(partial(replay_run, original), original.scenario, out, force, not no_report)
    print_summary(replayed, not no_report)
    if not replayed.timeseries.equals(original.timeseries):
        compare = f"`gridbed compare {folder} {out}` shows how far apart."
        print(f"The table is not the recorded one. {_likely_cause(original.meta, replayed.meta)}. {compare}")
        raise Exit(1)
    print(f"The table equals that of {folder}, bit for bit.")


def _likely_cause(original: Mapping[str, Any], replayed: Mapping[str, Any]) -> str:
    if "journal" in original["events"]:
        return "The journal could not be written to the end"
    changed = [name for name, used in replayed["versions"].items() if original["versions"].get(name) != used]
    if changed:
        return f"These have another version: {', '.join(changed)}"
    return "Another processor may round differently"
