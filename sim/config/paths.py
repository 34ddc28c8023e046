"""Resolves the paths that documents name, hashes those files, and tracks which of them a command has read."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.util import find_spec
from pathlib import Path

BUILTIN = "builtin"
"""The `file` that stands for the typical year that pvlib ships."""

_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


def expand_home(file: str) -> str:
    """Return `file` with a leading `~` or `~user` replaced by that home folder."""
    first_part = file.replace("\\", "/").partition("/")[0]
    # Windows takes any name after `~` for a user's, so it would misplace a file such as `~$meter.csv`.
    if first_part == "~" or os.path.isdir(os.path.expanduser(first_part)):
        return os.path.expanduser(file)
    return file


def join_path(folder: Path, file: str) -> Path:
    """Return `file` relative to `folder`. It may start with `~`, or have Windows's backslashes."""
    path = folder / expand_home(file)
    if "\\" in file and not os.path.exists(path):
        return folder / file.replace("\\", "/")
    return path


def resolve_path(file: str, folder: Path) -> Path:
    """Return the absolute path of a data file, or of `BUILTIN`."""
    if file == BUILTIN:
        # Found without importing pvlib, which takes a second.
        pvlib = find_spec("pvlib")
        assert pvlib and pvlib.origin
        return Path(pvlib.origin).parent / "data" / "703165TY.csv"
    path = join_path(folder, file)
    return path if "\0" in file else Path(os.path.realpath(path))


def file_sha256(path: Path) -> str:
    """Return a file's SHA-256 in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def tracking_inputs() -> Iterator[None]:
    """Start an empty set of input files, which no output may replace while this context lasts."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def add_input(path: Path) -> None:
    """Note that the present command reads a file."""
    inputs = _inputs.get()
    if inputs is not None:
        inputs.add(path.absolute())


def is_input(path: Path) -> bool:
    """Return whether the present command has read a file, under this or any other name."""
    for other in _inputs.get() or ():
        with suppress(OSError, ValueError):
            if path.samefile(other):
                return True
    return False
