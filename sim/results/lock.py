"""Tells whether a run is in progress in a folder. It loads no numerical library, so that `operate` acts at once."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path, PurePath
from urllib.parse import quote

LOCK = "running.lock"
OPERATOR_INBOX = ".gridbed-operator"
"""Names the folder through which a paced run takes an operator's requests, while it runs."""


def sqlite_uri(path: PurePath, mode: str) -> str:
    """Return the URI that opens an existing database in the mode "ro" or "rw".

    The whole path is escaped, since `Path.as_uri` makes a network share's server the authority, which SQLite refuses.
    """
    return f"file:{quote(os.fsencode(path), safe='')}?mode={mode}"


def is_being_written(folder: Path) -> bool:
    """Return whether a live process holds the folder's lock.

    SQLite's file lock works on every operating system, which releases it however the writer dies.
    """
    try:
        with closing(sqlite3.connect(sqlite_uri(folder / LOCK, "ro"), uri=True, timeout=0)) as lock:
            lock.execute("SELECT * FROM sqlite_master")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False
