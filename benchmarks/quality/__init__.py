"""The benchmarks of `benchmarks/mpc_quality.py`, one module each.

A module's `measure()` takes no arguments, prints its details, and returns its `Row` of the table.
"""

import os
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    """One benchmark's row of the table."""

    benchmark: str
    result: str
    target: str
    meets_target: bool


class Unavailable(Exception):
    """The benchmark needs data or a program that is missing. The message says how to provide it."""


def data_folder() -> Path:
    """Return the folder of measured data, which is not shipped, or raise `Unavailable`."""
    folder = Path(os.environ.get("GRIDBED_TEST_DATA") or Path(__file__).parents[3] / "shared" / "data")
    if not folder.is_dir():
        raise Unavailable(f"{folder} is not a folder; name the folder of measured data in GRIDBED_TEST_DATA")
    return folder
