"""`gridbed sweep`: many runs of a scenario, with varied keys."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from gridbed.cli import options
from gridbed.stderr_log import print_warnings

if TYPE_CHECKING:
    from gridbed.studies.sweep.results import SweepResults

_MAX_PRINTED_ROWS = 60


def sweep(
    study: Annotated[str, Argument(metavar="STUDY", help="A study file, or an example's name.")],
    out: options.Out,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    overrides: options.Overrides = None,
    nominal: options.Nominal = False,
    controller: options.UserController = None,
    controller_args: options.ControllerArgs = None,
    allow_fmu: options.AllowFmu = False,
    force: Annotated[
        bool, Option("--force", help="Replace an earlier sweep's output, and repeat every run.")
    ] = False,
    no_report: options.NoReport = False,
) -> None:
    """Run a scenario many times with varied keys, or resume doing so."""
    from gridbed.studies.executor import make_executor

    # Before the slow imports, so that a missing package is reported at once.
    executor = make_executor(workers, scheduler)
    executor.check_available()

    from gridbed.report.sweep.page import write_sweep_page
    from gridbed.scenario_source import command_line_overrides
    from gridbed.studies.jobs import JobStore
    from gridbed.studies.output_folder import RESULTS
    from gridbed.studies.sweep.loader import load_sweep
    from gridbed.studies.sweep.results import FAILED, SweepFolder
    from gridbed.studies.sweep.runner import run_sweep
    from gridbed.user_controller import parse_arguments
    from sim.results.folder import REPORT
    from sim.results.manifest import check_replaceable

    run_overrides = list(command_line_overrides(overrides, None, nominal))
    for key, value in parse_arguments(controller, controller_args).items():
        run_overrides.append((f"controller_args.{key}", value))
    write_report = None if no_report else partial(write_sweep_page, path=out / REPORT)
    with JobStore() as jobs:
        loaded = load_sweep(study, run_overrides, jobs, controller, allow_fmu)
        print_warnings(loaded.warnings)
        folder = SweepFolder(out, loaded)
        folder.check_free(force)
        if write_report:
            check_replaceable([out / REPORT])
        with executor:
            results = run_sweep(loaded, jobs, executor, folder, force, write_report)

    _print_results(results)
    print(f"Results: {out / RESULTS}")
    if not no_report:
        print(f"Report: {out / REPORT}")
    if results.with_status(FAILED):
        raise Exit(1)


def _print_results(results: "SweepResults") -> None:
    from gridbed.report.sweep.seeds import SEEDS_NOTE, means_table
    from gridbed.report.sweep.summary import describe_baseline, exceeds_lifetime, runs_table, sweep_summary
    from gridbed.studies.sweep.seed_statistics import seed_groups

    print(sweep_summary(results), describe_baseline(results.sweep))
    groups = seed_groups(results)
    if 0 < len(groups) <= _MAX_PRINTED_ROWS:
        print(means_table(results.sweep, groups).to_text(), f"  {SEEDS_NOTE}\n", sep="\n")
    if len(results.rows) > _MAX_PRINTED_ROWS:
        return
    print(runs_table(results, results.rows, with_changes=False).to_text())
    if any(exceeds_lifetime(row.get("payback_years"), results.sweep) for row in results.rows):
        print("  * after the lifetime")
