"""Selects one series from a long-format table, in which a key column says which series each row belongs to."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.formatting import quote, quote_list
from sim.readers.cells.cell_types import CellType, dominant_type
from sim.readers.cells.matching import normalise_name
from sim.readers.messages import KeyHint, file_error
from sim.readers.tables.table import Table
from sim.readers.times.columns import TimeColumns
from sim.readers.times.parser import timestamp_text
from sim.readers.values.blocks import separate_blocks
from sim.readers.values.columns import find_column, is_identifier

_KEY_COLUMN_NAMES = (
    r"(entity|statistic|sensor|meter|series|device|metric|variable|parameter|field|topic)( id| name)?"
    r"|mittauspisteen tunnus"
)


class SelectedSeries(NamedTuple):
    """The rows of one series."""

    table: Table
    name: str | None
    """The keys that selected it, such as "FI: spot". None if the table held only one series."""
    requested_column: str | None
    """What remains of the user's text, to select a column with."""
    register_group: str | None = None
    """If the series takes turns with others, as a day register does, the text that selects them all."""


def select_series(table: Table, time_columns: TimeColumns | None, requested: str | None) -> SelectedSeries:
    """Return the series that a profile's `column` selects, or raise `InputError` if it selects none of several.

    "FI" selects a series, and "FI: price" selects a column or a further series within it. Some words of a key
    are enough. Words that fit several series select them all, if those take turns.
    """
    if time_columns is None:
        return SelectedSeries(table, None, requested)
    return _select(separate_blocks(table, time_columns, requested), time_columns, requested, selected_keys=[])


def _select(
    table: Table,
    time_columns: TimeColumns,
    requested: str | None,
    selected_keys: list[str],
    register_group: str | None = None,
) -> SelectedSeries:
    named_columns = [
        column
        for column, name in enumerate(table.names)
        if re.fullmatch(_KEY_COLUMN_NAMES, normalise_name(name))
    ]
    key_columns = [column for column in named_columns if len(_series_keys(table, column)) > 1]
    key_columns += _columns_that_distinguish_equal_times(table, time_columns)
    if not key_columns:
        names_the_only_series = any(table.samples[column][:1] == [requested] for column in named_columns)
        name = ": ".join(selected_keys) or None
        return SelectedSeries(table, name, None if names_the_only_series else requested, register_group)

    for column in key_columns:
        for key in sorted(_series_keys(table, column), key=len, reverse=True):
            if match := re.fullmatch(
                rf"{re.escape(key)}(?:: *(?P<rest>.+))?", requested or "", re.IGNORECASE
            ):
                group = None if column in named_columns else _register_group(table, time_columns, column, key)
                register_group = ": ".join([*selected_keys, group]) if group else register_group
                series = _rows_with_keys(table, column, [key])
                return _select(series, time_columns, match["rest"], [*selected_keys, key], register_group)

    words, _, rest = (requested or "").partition(":")
    if words and find_column(table, words) is None:
        for column in key_columns:
            keys = _keys_with_words(table, column, words)
            if len(keys) == 1 or (
                column not in named_columns and _are_disjoint_in_time(table, time_columns, column, keys)
            ):
                name = keys[0] if len(keys) == 1 else words
                series = _rows_with_keys(table, column, keys)
                return _select(series, time_columns, rest.strip() or None, [*selected_keys, name])

    keys = _series_keys(table, key_columns[0])
    group = (
        None
        if key_columns[0] in named_columns
        else _register_group(table, time_columns, key_columns[0], keys[0])
    )
    value_column = [requested] if requested and find_column(table, requested) is not None else []
    candidates = [
        ": ".join([*selected_keys, key, *value_column]) for key in (group, *keys) if key is not None
    ]
    raise file_error(
        f"holds several series, distinguished by {quote(table.names[key_columns[0]])}: {quote_list(keys)}.",
        "Add ",
        KeyHint.choice("column", candidates),
        ", or another.",
    )


def _rows_with_keys(table: Table, column: int, keys: list[str]) -> Table:
    is_selected = pc.is_in(table.columns[column], pa.array(keys))
    return table.take(np.flatnonzero(is_selected.to_numpy(zero_copy_only=False)))


def _keys_with_words(table: Table, column: int, words: str) -> list[str]:
    phrase = f" {normalise_name(words)} "
    return [key for key in _series_keys(table, column) if phrase in f" {normalise_name(key)} "]


def _are_disjoint_in_time(table: Table, time_columns: TimeColumns, column: int, keys: list[str]) -> bool:
    """Return whether several series never share a time, as a meter's day and night registers do."""
    if len(keys) < 2:
        return False
    rows = _rows_with_keys(table, column, keys)
    times = timestamp_text(rows, time_columns)
    return len(pc.unique(pc.binary_join_element_wise(times, rows.columns[column], "|"))) == len(
        pc.unique(times)
    )


def _register_group(table: Table, time_columns: TimeColumns, column: int, key: str) -> str | None:
    """Return the word that a series shares with others whose times are disjoint from its own, or None."""
    for word in re.findall(r"[^\W_]+", key)[:4]:
        if _are_disjoint_in_time(table, time_columns, column, _keys_with_words(table, column, word)):
            return word
    return None


def _series_keys(table: Table, column: int) -> list[str]:
    """Return a column's distinct texts, except one that occurs once (a footer) or repeats the header."""
    counts = pc.value_counts(table.columns[column])
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return [key for key in repeated[:10_000].to_pylist() if key not in ("", table.names[column])]


def _columns_that_distinguish_equal_times(table: Table, time_columns: TimeColumns) -> list[int]:
    """Return the text or identifier columns that have several values at one timestamp."""
    candidates = [
        column
        for column, sample in enumerate(table.samples)
        if column not in time_columns.all
        and (dominant_type(sample) is CellType.TEXT or is_identifier(table, column))
        and len(_series_keys(table, column)) > 1
    ]
    if not candidates:
        return []
    times = timestamp_text(table, time_columns)
    sampled_times = pc.unique(times.take(np.linspace(0, len(times) - 1, 500).astype(int)))
    is_sampled = pc.is_in(times, sampled_times)
    key_columns = []
    for column in candidates:
        pairs = pc.binary_join_element_wise(
            times.filter(is_sampled), table.columns[column].filter(is_sampled), "|"
        )
        # The hour that repeats when DST ends accounts for a few more pairs than times.
        if len(pc.unique(pairs)) > 1.1 * len(sampled_times) + 1:
            key_columns.append(column)
    return key_columns
