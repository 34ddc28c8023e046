"""The layout, lock and writer of a run folder.

Each file is replaced atomically, and `run.json` last, so a reader never sees a partial file.
"""

import errno
import json
import logging
import os
import sqlite3
import time
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.results import manifest
from sim.results.lock import LOCK, OPERATOR_INBOX, is_being_written
from sim.results.run import Run, utc_times
from sim.scenario.inputs import Inputs

logger = logging.getLogger(__name__)

META = "run.json"
TIMESERIES = "timeseries.parquet"
KPIS = "kpis.json"
EVENTS = "events.csv"
FINAL_EVENTS = "events-final.csv"
"""Takes the place of `EVENTS` if that could not be replaced at the end of the run."""
INPUTS = "inputs.parquet"
FMUS = "fmus.zip"
TIMING = "timing.parquet"
PLANS = "plans.parquet"
JOURNAL = "journal.sqlite"
REPORT = "report.html"
EXPLANATION = "explain.html"

_JOURNAL_SIDECARS = [f"{JOURNAL}-{suffix}" for suffix in ("wal", "shm", "journal")]
DATA_FILES = (
    META,
    TIMESERIES,
    KPIS,
    EVENTS,
    FINAL_EVENTS,
    INPUTS,
    FMUS,
    TIMING,
    PLANS,
    JOURNAL,
    *_JOURNAL_SIDECARS,
)
_RUN_FILES = (*DATA_FILES, REPORT, EXPLANATION, OPERATOR_INBOX)
_KEPT_ON_RESUMING = tuple(name for name in DATA_FILES if name != FINAL_EVENTS)
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_RETRY_DELAYS_S = (0.02, 0.1, 0.3, 0.6)


def check_unlocked(folder: Path) -> None:
    """Raise `InputError` if `folder` is a file, or is being written."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the run")
    if is_being_written(folder):
        raise InputError(f"{folder} is being written by a run in progress; give another folder")
    # Our lock files are always empty.
    if os.path.isfile(folder / LOCK) and os.path.getsize(folder / LOCK):
        raise InputError(f"{folder / LOCK} was not written by gridbed. Move it away, or give another folder")


def check_no_run(folder: Path) -> None:
    """Raise `InputError` if `folder` holds files of an earlier run."""
    if any(manifest.is_output(folder / name) for name in _RUN_FILES):
        raise InputError(f"{folder} already holds a run. Give another folder, or --force to replace it")


def check_free(folder: Path, force: bool) -> None:
    """Raise `InputError` unless a run can be written to `folder`. With `force`, it may hold a finished run."""
    check_unlocked(folder)
    manifest.check_replaceable(folder / name for name in DATA_FILES)
    if not force:
        check_no_run(folder)


def write_error(path: Path, error: Exception, advice: str) -> Exception:
    """Return the exception for a failed write: a full disk aborts the command, and all else is a bad path."""
    if (
        getattr(error, "errno", None) in _OUT_OF_SPACE
        or getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
    ):
        reason = getattr(error, "strerror", None) or error
        return RunAborted(f"{path} cannot be written, since the disk is full ({reason}). Free some space")
    return InputError(f"{path} cannot be written ({getattr(error, 'strerror', None) or error}). {advice}")


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and move it over `path` if the block succeeds."""
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield temporary
        manifest.record(path, temporary)
        _replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    # Windows refuses while another process, such as a live view or a virus scanner, has the target open.
    for delay_s in _RETRY_DELAYS_S:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(delay_s)
    source.replace(target)


def _remove_lock(folder: Path) -> None:
    # Windows refuses while a reader is testing the lock. A file that nobody holds does no harm.
    with suppress(OSError):
        (folder / LOCK).unlink()


@contextmanager
def lock_folder(folder: Path, stale_files: Iterable[Path] = (), keep: Collection[str] = ()) -> Iterator[None]:
    """Lock an output folder, and remove those of an earlier run's files and `stale_files` that gridbed wrote.

    The run's files that `keep` names stay.
    """
    check_unlocked(folder)
    with ExitStack() as cleanup:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = sqlite3.connect(folder / LOCK, timeout=1)
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            cleanup.callback(_remove_lock, folder)
            cleanup.callback(lock.close)
            # Files that a spreadsheet may hold open go first, so that a refusal leaves the results whole.
            paths = [*stale_files, *(folder / name for name in _RUN_FILES if name not in keep)]
            manifest.remove_outputs(sorted(paths, key=lambda path: path.suffix != ".csv"))
            manifest.start_manifest(folder)
        except (OSError, sqlite3.Error) as error:
            path = Path(getattr(error, "filename", None) or folder)
            raise write_error(path, error, "Close it if it is open, or give another folder") from None
        yield


@contextmanager
def claim_folder(folder: Path, force: bool, *, resume: bool = False) -> Iterator[None]:
    """Lock a folder for a run, and remove the files of an earlier run. Other files are left alone.

    To `resume` the earlier run, its data stays, and only the pages that were made from it are removed.
    """
    check_free(folder, force or resume)
    with lock_folder(folder, keep=_KEPT_ON_RESUMING if resume else ()):
        try:
            # SQLite writes these itself.
            for name in (JOURNAL, *_JOURNAL_SIDECARS):
                manifest.record(folder / name)
        except OSError as error:
            raise write_error(folder, error, "Give another folder") from None
        yield


def _inputs_table(inputs: Inputs) -> pd.DataFrame:
    """Return a row for each interval of each input series."""
    named_series = [
        (group, name, series)
        for group, series_by_name in inputs.series_groups().items()
        for name, series in series_by_name.items()
    ]
    if not named_series:
        return pd.DataFrame({"group": [], "name": []})
    groups, names, all_series = zip(*named_series, strict=True)
    lengths = [len(series.values) for series in all_series]
    return pd.DataFrame(
        {
            "group": pd.Index(groups).repeat(lengths),
            "name": pd.Index(names).repeat(lengths),
            "start": utc_times(np.concatenate([series.edges[:-1] for series in all_series])),
            "end": utc_times(np.concatenate([series.edges[1:] for series in all_series])),
            "value": np.concatenate([series.values for series in all_series]),
        }
    )


def write_inputs(folder: Path, inputs: Inputs) -> None:
    """Write the input series and any FMUs, so that the run can be opened and replayed without its data files."""
    with atomic_write(folder / INPUTS) as path:
        _inputs_table(inputs).to_parquet(path, index=False)
    if inputs.fmus.archives:
        with atomic_write(folder / FMUS) as path, zipfile.ZipFile(path, "w") as bundle:
            for file, archive in inputs.fmus.archives.items():
                bundle.writestr(quote(file, safe=""), archive)


def read_plans(folder: Path) -> pd.DataFrame | None:
    """Return the plans that a run stored, or None if it stored none."""
    return pd.read_parquet(folder / PLANS) if (folder / PLANS).exists() else None


def write_results(folder: Path, run: Run) -> None:
    """Write a run's tables, events and KPIs, and then its metadata."""
    with atomic_write(folder / TIMESERIES) as path:
        run.timeseries.to_parquet(path, index=False, row_group_size=100_000)
    if run.timing is not None:
        with atomic_write(folder / TIMING) as path:
            run.timing.to_parquet(path, index=False)
    if run.plans is not None:
        with atomic_write(folder / PLANS) as path:
            run.plans.to_parquet(path, index=False)
    # A leading apostrophe stops a spreadsheet from running a message as a formula.
    events = run.events.assign(
        time=[time.isoformat() for time in run.events["time"]],
        message=run.events["message"].str.replace(r"^(?=[=+\-@'])", "'", regex=True),
    )
    try:
        with atomic_write(folder / EVENTS) as path:
            events.to_csv(path, index=False, encoding="utf-8")
    except PermissionError:
        # Excel locks a file that it shows.
        with atomic_write(folder / FINAL_EVENTS) as path:
            events.to_csv(path, index=False, encoding="utf-8")
        logger.warning(
            "%s is open in another program; the run's events are in %s", folder / EVENTS, FINAL_EVENTS
        )
    _write_json(folder / KPIS, run.kpis)
    _write_json(folder / META, run.meta)


def _write_json(path: Path, content: Mapping[str, Any]) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")
