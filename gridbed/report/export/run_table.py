"""Exports a run's time series as CSV, Excel or Parquet."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridbed.csv_writer import encode_for_excel, escape_formula
from gridbed.output_files import output_file
from plant_models.series import SECOND_NS
from sim.config.paths import file_sha256
from sim.errors import InputError
from sim.results.run import Run
from sim.results.table import select_rows

CSV_CHUNK_ROWS = 100_000
PARQUET_GROUP_ROWS = 1024**2
"""PyArrow's default size of a row group."""


def export_table(run: Run, path: Path | str) -> None:
    """Write one row for each plant step, in the format that the path's suffix names."""
    path = Path(path)
    write = _WRITERS.get(path.suffix.lower())
    if not write:
        raise InputError(f"{path}: the name must end in .csv, .xlsx or .parquet, which chooses the format")
    with output_file(path) as temporary:
        if path.exists() and file_sha256(path) in run.scenario.provenance.sha256.values():
            raise InputError(f"{path} is one of this run's input files; give another name")
        write(run, temporary)


def _has_fractional_seconds(run: Run) -> bool:
    timeline = run.scenario.timeline
    return bool(timeline.start_ns % SECOND_NS or timeline.step_ns % SECOND_NS)


def _chunk_starts(run: Run, chunk_rows: int) -> range:
    """Return the first row of each chunk. An empty table has one chunk, which gives the file its columns."""
    return range(0, max(len(run.table), 1), chunk_rows)


def _write_parquet(run: Run, path: Path) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    def row_group(start: int, stop: int) -> pa.Table:
        return pa.Table.from_pandas(select_rows(run.table, start, stop), preserve_index=False)

    with ParquetWriter(path, row_group(0, 0).schema) as writer:
        for start in _chunk_starts(run, PARQUET_GROUP_ROWS):
            writer.write_table(row_group(start, start + PARQUET_GROUP_ROWS))


def _write_csv(run: Run, path: Path) -> None:
    """Write times in ISO 8601 and UTC, and numbers with enough digits to read back exactly."""
    import pyarrow as pa
    from pyarrow import csv

    names = [escape_formula(name) for name in run.table.columns]
    header = pd.DataFrame(columns=names).to_csv(index=False, lineterminator="\n")
    time_unit: Any = "us" if _has_fractional_seconds(run) else "s"
    options = csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("wb") as file:
        file.write(encode_for_excel(header))
        for start in _chunk_starts(run, CSV_CHUNK_ROWS):
            chunk = select_rows(run.table, start, start + CSV_CHUNK_ROWS)
            times = np.datetime_as_string(chunk["time"].dt.tz_localize(None).to_numpy(), time_unit, "UTC")
            columns = [pa.array(times, pa.string()), *(chunk[name].to_numpy() for name in chunk.columns[1:])]
            csv.write_csv(pa.table(columns, names=names), file, options)


def _write_excel(run: Run, path: Path) -> None:
    from gridbed.report.export.excel import write_excel

    write_excel(run, path, show_milliseconds=_has_fractional_seconds(run))


_WRITERS: dict[str, Callable[[Run, Path], None]] = {
    ".csv": _write_csv,
    ".xlsx": _write_excel,
    ".parquet": _write_parquet,
}
