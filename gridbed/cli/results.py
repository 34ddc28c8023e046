"""`gridbed report` and `gridbed export`: a run folder as a page, and as a table."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridbed.cli.options import RunFolder
from gridbed.stderr_log import print_warnings


def report(
    folder: RunFolder,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the report to this file, in place of DIR/report.html."),
    ] = None,
) -> None:
    """Write a run as one self-contained page."""
    from gridbed.report.run_page import write_report
    from sim.results.folder import REPORT
    from sim.results.manifest import check_replaceable
    from sim.results.reader import open_run

    path = out or folder / REPORT
    if not out:
        check_replaceable([path])
    write_report(open_run(folder, lazy=True), path)
    print(f"Report: {path}")


def export(
    folder: RunFolder,
    file: Annotated[Path, Argument(metavar="FILE", help="The .csv, .xlsx or .parquet file to write.")],
) -> None:
    """Write a run's time series as CSV, Excel or Parquet."""
    from gridbed.report.export.run_table import export_table
    from gridbed.report.summaries import format_progress
    from sim.results.reader import open_run

    run = open_run(folder, lazy=True)
    export_table(run, file)
    if run.status != "complete":
        print_warnings([f"the run is {run.status}, at {format_progress(run)}"])
    print(f"{len(run.table):,} rows: {file}")
