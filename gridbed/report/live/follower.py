"""Follows a run folder from another process: empty, running, finished, crashed, or replaced by a new run."""

import json
import sqlite3
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sim.engine.recorder import Action, Event, Recorder
from sim.errors import InputError
from sim.results import folder as files
from sim.results.journal import open_journal, read_steps
from sim.results.reader import CRASHED, READ_ERRORS, open_run, read_meta, stored_scenario
from sim.results.run import Run, events_table
from sim.scenario.inputs import Inputs

_CLIENT_WRITE_ACTIONS = (Action.WRITE, Action.DIRECT_WRITE, Action.ACK, Action.REPEAT)


@dataclass(frozen=True)
class ReadLimits:
    """Bounds on reading a journal, so that its writer never waits long and the page stays responsive."""

    blocks_per_query: int = 200
    rows_per_query: int = 5000
    seconds_per_poll: float = 0.7


_DEFAULT_LIMITS = ReadLimits()


class LastWrite(NamedTuple):
    """The client that last wrote a register, and when."""

    client: str
    unix_s: float


@dataclass(frozen=True)
class Snapshot:
    """The state of a run folder at one poll."""

    folder: Path
    run: Run | None = None
    """Until the run ends, it has no KPIs and no `time` column: both are slow to compute for a long run."""
    run_id: str = ""
    """Changes when another run replaces this one."""
    live: dict[str, Any] = field(default_factory=dict)
    """The server's address, register values and clients, as last written to the journal."""
    last_writes: dict[str, LastWrite] = field(default_factory=dict)
    has_backlog: bool = False
    """Whether part of the journal is still unread."""
    error: str | None = None


class _JournalTail:
    """Reads a growing journal incrementally. Each query is a separate transaction of bounded size."""

    def __init__(self, path: Path, recorder: Recorder | None, limits: ReadLimits) -> None:
        """Without a recorder to fill, only the registers' last values and writers are read."""
        self._path = path
        self._limits = limits
        self._rows_read = {"events": 0, "responses": 0, "writes": 0}
        self.recorder = recorder
        self.live: dict[str, Any] = {}
        self.last_writes: dict[str, LastWrite] = {}
        self.response_s = np.full(recorder.timeline.steps if recorder else 0, np.nan)
        self.has_backlog = True

    def read_new(self) -> None:
        """Read what was added since the last call. If time runs out first, `has_backlog` stays true."""
        deadline = time.monotonic() + self._limits.seconds_per_poll
        with open_journal(self._path) as database:
            for (text,) in database.execute("SELECT json FROM live").fetchall():
                self.live = json.loads(text)
            self.has_backlog = True
            while self.has_backlog:
                more = self._read_writes(database)
                if self.recorder:
                    more |= self._read_recorded(database, self.recorder)
                self.has_backlog = more
                if time.monotonic() > deadline:
                    return

    def _next_rows(self, database: sqlite3.Connection, table: str, columns: str) -> list[Any]:
        query = f"SELECT {columns} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT ?"
        rows = database.execute(query, (self._rows_read[table], self._limits.rows_per_query)).fetchall()
        self._rows_read[table] += len(rows)
        return rows

    def _read_writes(self, database: sqlite3.Connection) -> bool:
        """Read a batch of writes, and return whether there may be more."""
        rows = self._next_rows(database, "writes", "signal, client, received_unix_s, action")
        for signal, client, unix_s, action in rows:
            if action in _CLIENT_WRITE_ACTIONS:
                self.last_writes[signal] = LastWrite(client, unix_s)
        return len(rows) == self._limits.rows_per_query

    def _read_recorded(self, database: sqlite3.Connection, recorder: Recorder) -> bool:
        """Read a batch of steps, events and response times, and return whether there may be more."""
        blocks = read_steps(database, recorder, self._limits.blocks_per_query)
        events = self._next_rows(database, "events", "time_ns, kind, message")
        recorder.events += [Event(*row) for row in events]
        recorder.event_counts.update(kind for _, kind, _ in events)
        responses = self._next_rows(database, "responses", "step, seconds")
        for step, seconds in responses:
            self.response_s[step : step + 1] = seconds
        return (
            blocks == self._limits.blocks_per_query
            or len(events) == self._limits.rows_per_query
            or len(responses) == self._limits.rows_per_query
        )


class _FileVersion(NamedTuple):
    """Changes whenever a file is rewritten or replaced."""

    path: Path
    inode: int
    modified_ns: int


def _file_version(path: Path) -> _FileVersion | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return _FileVersion(path, status.st_ino, status.st_mtime_ns)


class Follower:
    """Polls a run folder, or the latest run in a folder of runs. The folder need not exist yet."""

    def __init__(self, folder: Path, limits: ReadLimits = _DEFAULT_LIMITS) -> None:
        self._root = folder
        self._limits = limits
        self._snapshot = Snapshot(folder)
        self._meta_version: _FileVersion | None = None
        self._run: Run | None = None
        self._events = events_table([])
        self._tail: _JournalTail | None = None

    def poll(self) -> Snapshot:
        """Return the folder's current state, reading only what has changed since the last call."""
        folder = self.latest_folder()
        # Checked before run.json is read: a run that ends in between has then written its final run.json.
        is_alive = files.is_being_written(folder)
        meta_version = _file_version(folder / files.META)
        if not meta_version:
            self._meta_version = None
            return Snapshot(folder)
        try:
            if meta_version != self._meta_version:
                self._open(folder)
                self._meta_version = meta_version
            snapshot = self._read(folder, is_alive)
        except READ_ERRORS as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                return self._snapshot
            message = str(error) if isinstance(error, InputError) else f"{folder} cannot be read ({error})"
            snapshot = Snapshot(folder, error=message)
            self._meta_version = None
        # If run.json changed meanwhile, the snapshot may mix two runs.
        if _file_version(folder / files.META) == meta_version:
            self._snapshot = snapshot
        return self._snapshot

    def latest_folder(self) -> Path:
        """Return the root if it is a run folder, and otherwise the run inside it that started last."""
        if _file_version(self._root / files.META) or _file_version(self._root / files.LOCK):
            return self._root
        with suppress(OSError):
            versions = list(filter(None, map(_file_version, self._root.glob(f"*/{files.INPUTS}"))))
            if versions:
                return max(versions, key=lambda version: version.modified_ns).path.parent
        return self._root

    def _open(self, folder: Path) -> None:
        meta = read_meta(folder)
        recorder = None
        if meta["status"] != "running":
            self._run = open_run(folder)
        else:
            # `open_run` would read the whole journal in one transaction.
            scenario = stored_scenario(meta, Inputs())
            recorder = Recorder(scenario, paced=meta["mode"] == "paced")
            empty = pd.DataFrame(columns=recorder.names, dtype=float)
            self._run = Run(empty, {}, events_table([]), None, meta, scenario, folder)
        self._events = self._run.events
        journal = folder / files.JOURNAL
        self._tail = _JournalTail(journal, recorder, self._limits) if journal.exists() else None

    def _read(self, folder: Path, is_alive: bool) -> Snapshot:
        run = self._run
        assert run
        run_id = repr(_file_version(folder / files.INPUTS))
        tail = self._tail
        if tail and (tail.recorder or tail.has_backlog):
            tail.read_new()
        if run.status == "running":
            run = self._partial_run(run, is_alive)
        if not tail:
            return Snapshot(folder, run, run_id)
        return Snapshot(folder, run, run_id, tail.live, tail.last_writes, tail.has_backlog)

    def _partial_run(self, run: Run, is_alive: bool) -> Run:
        """Return an unfinished run with the steps that have been read so far, without copying them."""
        meta = run.meta.copy()
        if not is_alive:
            meta |= CRASHED
        if not self._tail or not self._tail.recorder:
            return Run(run.timeseries, {}, run.events, None, meta, run.scenario, run.folder)

        recorder = self._tail.recorder
        steps = recorder.steps
        if len(recorder.events) != len(self._events):
            self._events = events_table(recorder.events)
        timing = None
        if recorder.lateness_s is not None:
            columns = {"lateness_s": recorder.lateness_s[:steps], "response_s": self._tail.response_s[:steps]}
            timing = pd.DataFrame(columns, copy=False)
        timeseries = pd.DataFrame(recorder.table[:, :steps].T, columns=recorder.names, copy=False)
        meta["events"] = dict(recorder.event_counts)
        return Run(timeseries, {}, self._events, timing, meta, run.scenario, run.folder)
