"""A run's time series table, in memory or on disk. The one on disk is read by column or by range of rows."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from plant_models.device import Columns
from plant_models.series import Array
from sim.results.migration import added_column, added_signals
from sim.scenario.scenario import Scenario


class StoredTable:
    """A run folder's Parquet table, which reads each column when it is asked for, and keeps none.

    It has the part of the `DataFrame` interface that works by column. The file stays open, so that a run which
    replaces it meanwhile is not mixed in.
    """

    def __init__(
        self, path: Path, scenario: Scenario, reading: Callable[[], AbstractContextManager[None]]
    ) -> None:
        """`reading` returns the context for each later read, which reports a damaged file."""
        from pyarrow.parquet import ParquetFile

        self._file = ParquetFile(path, pre_buffer=False)
        self._scenario = scenario
        self._reading = reading
        metadata = self._file.metadata
        group_sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        self._group_edges = np.cumsum([0, *group_sizes])
        recorded = self._file.schema_arrow.names
        self._added = added_signals(scenario, set(recorded))
        self.columns = pd.Index([*recorded, *self._added])

    def __len__(self) -> int:
        return int(self._group_edges[-1])

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self:
            raise KeyError(name)
        return self.read_column(name, 0, len(self))

    @property
    def empty(self) -> bool:
        """Whether the table has no rows."""
        return len(self) == 0

    def read_column(self, name: str, start: int, stop: int) -> pd.Series:
        """Return a column from row `start` up to row `stop`, reading only the row groups that hold those."""
        stop = min(stop, len(self))
        index = pd.RangeIndex(start, stop)
        with self._reading():
            if name in self._added:
                return pd.Series(
                    added_column(self._scenario, name, start, stop), index, name=name, copy=False
                )
            first = int(np.searchsorted(self._group_edges, start, side="right")) - 1
            last = int(np.searchsorted(self._group_edges, stop, side="left"))
            groups = self._file.read_row_groups(range(first, last), columns=[name], use_threads=False)
            rows = groups.column(name).slice(start - self._group_edges[first], stop - start)
            column = rows.to_pandas()
        column.index = index
        return column


Table: TypeAlias = pd.DataFrame | StoredTable


def select_rows(table: Table, start: int, stop: int, columns: Collection[str] | None = None) -> pd.DataFrame:
    """Return the rows from `start` up to `stop`, of the named columns or of all."""
    names = list(table.columns if columns is None else columns)
    if isinstance(table, StoredTable):
        return pd.DataFrame({name: table.read_column(name, start, stop) for name in names}, copy=False)
    return table.iloc[start:stop][names]


def tables_equal(a: Table, b: Table) -> bool:
    """Return whether two tables have the same columns and values, comparing one column at a time."""
    return list(a.columns) == list(b.columns) and all(a[name].equals(b[name]) for name in a.columns)


class ColumnView(Mapping[str, Array]):
    """Some columns by name, each fetched only when it is used."""

    def __init__(self, names: Collection[str], fetch: Callable[[str], Array]) -> None:
        self._names = names
        self._fetch = fetch

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(name)
        return self._fetch(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def signal_columns(table: Table, scenario: Scenario) -> Columns:
    """Return the column of each of the plant's signals."""
    return ColumnView(scenario.plant.signals, lambda name: table[name].to_numpy())


def device_columns(columns: Columns, scenario: Scenario, device: str) -> Columns:
    """Return one device's columns, named as the device names its signals."""
    names = [signal.name for signal in scenario.plant.devices[device].signals]
    return ColumnView(names, lambda name: columns[f"{device}.{name}"])
