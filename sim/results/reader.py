"""The reader of run folders, whether the run is finished, in progress or crashed."""

import json
import sqlite3
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from plant_models.series import Series
from sim.engine.recorder import Recorder
from sim.errors import Diagnostic, InputError
from sim.results import folder as files
from sim.results.journal import read_journal
from sim.results.migration import added_column, added_signals, with_added_inputs
from sim.results.run import RUN_FORMAT, Run, RunMetadata, build_run
from sim.results.table import StoredTable, Table
from sim.scenario.fmu_files import FmuFiles
from sim.scenario.inputs import Inputs
from sim.scenario.loader import restore_scenario
from sim.scenario.operator_actions import OperatorAction, with_operator_actions
from sim.scenario.profiles import Provenance
from sim.scenario.scenario import Scenario

CRASHED: RunMetadata = {"status": "interrupted", "reason": "its process ended without closing the run"}
"""Overrides the metadata of a run that says `running` while no process holds the folder's lock."""
READ_ERRORS = (OSError, ValueError, KeyError, TypeError, sqlite3.Error, zipfile.BadZipFile)
"""The exceptions that reading a damaged folder can raise."""


def open_run(folder: Path, lazy: bool = False) -> Run:
    """Return the run in a folder. Raises `InputError` if the folder holds no run, or is damaged.

    With `lazy`, a finished run's `table` stays on disk, and is read in pieces as it is used.
    """
    with _reading(folder):
        return _read_run(folder, lazy)


def open_scenario(folder: Path) -> tuple[RunMetadata, Scenario]:
    """Return a run's metadata and the scenario that it started with, before any operator's actions."""
    with _reading(folder):
        meta = read_meta(folder)
        return meta, with_added_inputs(stored_scenario(meta, _read_inputs(folder)))


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    """Raise `InputError` if a folder holds no run, or if reading it within this context shows it to be damaged."""
    if not (folder / files.META).is_file():
        nested_runs = sorted(str(path.parent) for path in folder.glob(f"*/{files.META}"))
        hint = "Give the folder that --out named"
        if nested_runs:
            hint = f"Runs inside it: {', '.join(nested_runs[:6])}"
        raise InputError(f"{folder} is not a run folder: it has no {files.META}. {hint}")
    try:
        yield
    except InputError:
        raise
    except READ_ERRORS as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"{folder} is damaged or incomplete ({cause}). Copy the whole folder, or run again"
        ) from None


def read_meta(folder: Path) -> RunMetadata:
    """Return the contents of a folder's `run.json`. Raises `InputError` if its format is newer than ours."""
    meta: RunMetadata = json.loads((folder / files.META).read_text(encoding="utf-8"))
    if meta["format"] > RUN_FORMAT:
        raise InputError(f"{folder} has format {meta['format']}, from a later gridbed; upgrade this one")
    return meta


def stored_scenario(meta: RunMetadata, inputs: Inputs) -> Scenario:
    """Return the scenario that a run's metadata records, with `inputs` as its input series."""
    provenance = Provenance(**meta["inputs"])
    provenance.warnings = [Diagnostic(warning) for warning in provenance.warnings]
    return restore_scenario(meta["scenario"], meta["name"], inputs, provenance)


def _read_run(folder: Path, lazy: bool) -> Run:
    # Check the lock first: if the run ends between the two reads, run.json is then already final.
    is_alive = files.is_being_written(folder)
    meta, scenario = open_scenario(folder)
    if meta["status"] == "running":
        if not is_alive:
            meta |= CRASHED
        return _run_from_journal(folder, scenario, meta)

    events_file = files.FINAL_EVENTS if (folder / files.FINAL_EVENTS).exists() else files.EVENTS
    events = pd.read_csv(folder / events_file, dtype="string", keep_default_na=False, encoding="utf-8")
    events["time"] = pd.to_datetime(events["time"], utc=True, format="ISO8601").dt.as_unit("ns")
    events["message"] = events["message"].str.removeprefix("'")
    timing = pd.read_parquet(folder / files.TIMING) if meta["mode"] == "paced" else None
    kpis = json.loads((folder / files.KPIS).read_text(encoding="utf-8"))
    table = _read_table(folder, scenario, lazy)
    actions = [OperatorAction(**action) for action in meta.get("operator_actions", [])]
    scenario = with_operator_actions(scenario, actions, len(table))
    return Run(table, kpis, events, timing, meta, scenario, folder, files.read_plans(folder))


def _read_table(folder: Path, scenario: Scenario, lazy: bool) -> Table:
    """Return a finished run's time series, with the signals that were added since it was stored."""
    if lazy:
        return StoredTable(folder / files.TIMESERIES, scenario, partial(_reading, folder))
    table = pd.read_parquet(folder / files.TIMESERIES)
    names = added_signals(scenario, table.columns)
    if not names:
        return table
    added = {name: added_column(scenario, name, 0, len(table)) for name in names}
    return pd.concat([table, pd.DataFrame(added, index=table.index)], axis=1)


def _run_from_journal(folder: Path, scenario: Scenario, meta: RunMetadata) -> Run:
    """Return an unfinished run, with the steps that its journal holds."""
    recorder = Recorder(scenario, paced=meta["mode"] == "paced")
    # The journal overwrites those that it holds.
    for name in added_signals(scenario, ()):
        recorder.table[recorder.names.index(name)] = added_column(scenario, name, 0, scenario.timeline.steps)
    if (folder / files.JOURNAL).exists():
        read_journal(folder / files.JOURNAL, recorder)
    return build_run(recorder, scenario, meta, folder)


def _read_inputs(folder: Path) -> Inputs:
    inputs = Inputs()
    for (group, name), rows in pd.read_parquet(folder / files.INPUTS).groupby(["group", "name"], sort=False):
        starts = pd.DatetimeIndex(rows["start"]).as_unit("ns").asi8
        ends = pd.DatetimeIndex(rows["end"]).as_unit("ns").asi8
        getattr(inputs, group)[name] = Series(np.append(starts, ends[-1]), rows["value"].to_numpy())
    if (folder / files.FMUS).exists():
        with zipfile.ZipFile(folder / files.FMUS) as bundle:
            inputs.fmus = FmuFiles({unquote(name): bundle.read(name) for name in bundle.namelist()})
    return inputs
