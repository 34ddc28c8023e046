"""The benchmarks of `benchmarks/mpc_quality.py`, one module each.

A module's `measure()` takes no arguments, prints its details, and returns its `Row` of the table.
"""

from typing import NamedTuple


class Row(NamedTuple):
    """One benchmark's row of the table."""

    benchmark: str
    result: str
    target: str
    meets_target: bool


class Unavailable(Exception):
    """The benchmark needs data or a program that is missing. The message says how to provide it."""
