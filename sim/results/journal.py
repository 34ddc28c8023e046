"""A SQLite journal of a run in progress, from which a folder can be read during the run and after a crash."""

import json
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sim.engine.recorder import Event, JournalEntry, Recorder
from sim.results.lock import sqlite_uri
from sim.scenario.operator_actions import OperatorAction

_FLUSH_INTERVAL_S = 0.25
_BLOB_TYPE = "<f8"
_SCHEMA = """
CREATE TABLE signals (name TEXT);
CREATE TABLE steps (first INTEGER PRIMARY KEY, count INTEGER, signals BLOB, lateness_s BLOB);
CREATE TABLE events (time_ns INTEGER, kind TEXT, message TEXT);
CREATE TABLE responses (step INTEGER, seconds REAL);
CREATE TABLE writes (
    step INTEGER, time_ns INTEGER, received_unix_s REAL, client TEXT, action TEXT, signal TEXT, value REAL
);
CREATE TABLE live (only INTEGER PRIMARY KEY, json TEXT);
"""
_ACTIONS_SCHEMA = """
CREATE TABLE IF NOT EXISTS actions (step INTEGER, received_unix_s REAL, action TEXT, arguments TEXT);
"""


class Journal:
    """Copies a recorder's contents to SQLite from a background thread, so that the disk never delays a step."""

    def __init__(
        self, path: Path, recorder: Recorder, on_failure: Callable[[str], None], *, append: bool = False
    ) -> None:
        """Create the journal or, with `append`, continue the one from which the recorder was restored."""
        self._recorder = recorder
        self._on_failure = on_failure
        self._saved_start_ns = recorder.timeline.start_ns
        self._saved_steps = 0
        self._saved_events = 0
        self._saved_responses = 0
        self._pending_writes: list[JournalEntry] = []
        recorder.journal_queue = deque()
        self._database = sqlite3.connect(path, check_same_thread=False)
        # With a write-ahead log, no reader can block the writer.
        self._database.executescript("PRAGMA journal_mode = WAL;" + _ACTIONS_SCHEMA)
        if append:
            self._skip_saved_rows()
        else:
            self._database.executescript(_SCHEMA)
            with self._database as database:
                database.executemany("INSERT INTO signals VALUES (?)", zip(recorder.names))
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._flush_periodically, name="journal", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Flush what remains, and close the database."""
        self._closing.set()
        self._thread.join()
        # Merge the write-ahead log into the main file, unless a reader still has it open.
        with suppress(sqlite3.Error):
            self._database.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
        self._database.close()

    def _skip_saved_rows(self) -> None:
        def count(table: str) -> int:
            return int(self._database.execute(f"SELECT count(*) FROM {table}").fetchone()[0])

        self._saved_steps = self._recorder.steps
        self._saved_events = count("events")
        self._saved_responses = count("responses")
        self._recorder.journalled_actions = count("actions")

    def _flush_periodically(self) -> None:
        is_closing = False
        while not is_closing:
            is_closing = self._closing.wait(_FLUSH_INTERVAL_S)
            try:
                self._flush()
            except sqlite3.Error as error:
                failure = f"the journal cannot be written ({error}); what was written is kept"
                self._recorder.log("journal", failure)
                self._on_failure(failure)
                return

    def _flush(self) -> None:
        """Write everything recorded since the last flush, in one transaction."""
        recorder = self._recorder
        start_ns = recorder.timeline.start_ns
        # A resumed run first replays the steps that are saved already.
        steps = max(recorder.steps, self._saved_steps)
        actions = recorder.operator_actions[recorder.journalled_actions :]
        events = recorder.events[self._saved_events :]
        responses = recorder.responses[self._saved_responses :]
        # Writes are taken after the step count, so no step is saved without the writes that caused it.
        while recorder.journal_queue:
            self._pending_writes.append(recorder.journal_queue.popleft())
        with self._database as database:
            if steps > self._saved_steps:
                database.execute("INSERT INTO steps VALUES (?, ?, ?, ?)", self._block_row(steps))
            database.executemany("INSERT INTO events VALUES (?, ?, ?)", events)
            database.executemany("INSERT INTO responses VALUES (?, ?)", responses)
            database.executemany("INSERT INTO writes VALUES (?, ?, ?, ?, ?, ?, ?)", self._write_rows())
            action_rows = [(*fields, json.dumps(arguments)) for *fields, arguments in actions]
            database.executemany("INSERT INTO actions VALUES (?, ?, ?, ?)", action_rows)
            if start_ns != self._saved_start_ns:
                # The start has moved, and with it all that was recorded while the clock was held.
                for table in ("events", "writes"):
                    database.execute(
                        f"UPDATE {table} SET time_ns = ? WHERE time_ns < ?", (start_ns, start_ns)
                    )
            if recorder.live_status:
                database.execute("REPLACE INTO live VALUES (1, ?)", (json.dumps(recorder.live_status()),))
        self._saved_start_ns = start_ns
        self._saved_steps = steps
        self._saved_events += len(events)
        self._saved_responses += len(responses)
        recorder.journalled_actions += len(actions)
        self._pending_writes = []

    def _block_row(self, steps: int) -> tuple[int, int, bytes, bytes | None]:
        """Return the row of the `steps` table that holds the unsaved steps up to `steps`."""
        first = self._saved_steps
        signals = self._recorder.table[:, first:steps].astype(_BLOB_TYPE).tobytes()
        lateness = None
        if self._recorder.lateness_s is not None:
            lateness = self._recorder.lateness_s[first:steps].astype(_BLOB_TYPE).tobytes()
        return first, steps - first, signals, lateness

    def _write_rows(self) -> Iterator[tuple[Any, ...]]:
        """Yield a row per signal of each pending write, or one row with no signal if the write has no values."""
        for step, unix_s, client, action, values in self._pending_writes:
            for signal, value in values.items() or [(None, None)]:
                yield step, self._recorder.timeline.step_start_ns(step), unix_s, client, action, signal, value


def open_journal(path: Path) -> closing[sqlite3.Connection]:
    """Return a connection to an existing journal, as a context manager.

    It is not read-only, since SQLite must roll back a transaction that a crash left incomplete.
    """
    return closing(sqlite3.connect(sqlite_uri(path, "rw"), uri=True))


def read_signal_names(path: Path) -> list[str]:
    """Return the names of the signals that the journal's steps hold, in their order."""
    with open_journal(path) as database:
        return [name for (name,) in database.execute("SELECT name FROM signals")]


def read_writes(path: Path) -> list[JournalEntry]:
    """Return the journalled writes in the order received, with at most one signal in each."""
    with open_journal(path) as database:
        rows = database.execute(
            "SELECT step, received_unix_s, client, action, signal, value FROM writes"
        ).fetchall()
    return [
        JournalEntry(step, unix_s, client, action, {name: value} if name else {})
        for step, unix_s, client, action, name, value in rows
    ]


def read_journal(path: Path, recorder: Recorder) -> None:
    """Fill an empty recorder with the journal's steps, events, response times and operator actions."""
    with open_journal(path) as database:
        database.execute("BEGIN")
        read_steps(database, recorder)
        recorder.restore_events([Event(*row) for row in database.execute("SELECT * FROM events")])
        recorder.responses = database.execute("SELECT * FROM responses").fetchall()
        # The journals of release 0.1.0 have no such table.
        if database.execute("SELECT * FROM sqlite_master WHERE name = 'actions'").fetchall():
            recorder.operator_actions = [
                OperatorAction(step, unix_s, action, json.loads(arguments))
                for step, unix_s, action, arguments in database.execute("SELECT * FROM actions")
            ]


def prepare_to_resume(path: Path, recorder: Recorder, step: int) -> None:
    """Prepare a journal for a run that resumes at `step`: what was due later takes effect from there.

    A crash can leave writes and actions for a step or two beyond the last one that was saved.
    """
    time_ns = recorder.timeline.step_start_ns(step)
    with open_journal(path) as database, database:
        database.executescript(_ACTIONS_SCHEMA)
        database.execute("UPDATE writes SET step = ?, time_ns = ? WHERE step > ?", (step, time_ns, step))
        database.execute("UPDATE actions SET step = ? WHERE step > ?", (step, step))
        database.execute("DELETE FROM live")


def read_steps(database: sqlite3.Connection, recorder: Recorder, max_blocks: int = -1) -> int:
    """Add the steps that the recorder lacks, and return the number of blocks read.

    A negative `max_blocks` means no limit.
    """
    row_by_name = {name: row for row, name in enumerate(recorder.names)}
    rows = [row_by_name[name] for (name,) in database.execute("SELECT name FROM signals").fetchall()]
    query = "SELECT first, count, signals, lateness_s FROM steps WHERE first >= ? ORDER BY first LIMIT ?"
    blocks = database.execute(query, (recorder.steps, max_blocks)).fetchall()
    for first, count, signals, lateness in blocks:
        recorder.table[rows, first : first + count] = np.frombuffer(signals, _BLOB_TYPE).reshape(-1, count)
        if recorder.lateness_s is not None:
            recorder.lateness_s[first : first + count] = np.frombuffer(lateness, _BLOB_TYPE)
        recorder.steps = first + count
    return len(blocks)
