"""Summarises how a data file is read, without a scenario. `gridbed inspect` prints the result."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from plant_models.schema.profiles import FileProfile
from plant_models.series import HOUR_NS, SECOND_NS, Array, Series
from sim.config.paths import BUILTIN, resolve_path
from sim.errors import errors_from
from sim.readers.column import Column, read_selected_column
from sim.readers.data_file import DataFile
from sim.readers.hints import read_with_checked_hints
from sim.readers.times.zones import format_time, to_datetime


class Overview(NamedTuple):
    """A column resampled to equal parts of its file, for a plot."""

    means: Array
    """NaN for a part with no values."""
    label: str


@dataclass(frozen=True, eq=False)
class FileSummary:
    """The statistics of one column of a data file, in the file's unit."""

    file: DataFile
    column: Column

    @property
    def series(self) -> Series:
        """The column's values, with NaN in its gaps."""
        return self.column.intervals.series

    @property
    def zone(self) -> tzinfo | None:
        """The time zone in which the file is read, or None if it is unknown."""
        return self.file.zone

    @property
    def first_gap_ns(self) -> int | None:
        """When the first gap begins, or None if there is none."""
        gaps = np.flatnonzero(np.isnan(self.series.values))
        return int(self.series.edges[gaps[0]]) if len(gaps) else None

    @property
    def may_lack_dst_hour(self) -> bool:
        """Whether a gap could be the hour that DST skips, which only a known time zone would rule out."""
        total_gap_ns = np.diff(self.series.edges)[np.isnan(self.series.values)].sum()
        return self.zone is None and bool(total_gap_ns >= HOUR_NS)

    @property
    def energy_kwh(self) -> float | None:
        """The total energy of a column of power or energy, or else None."""
        unit = self.column.unit
        if not unit or unit.base != "kW":
            return None
        durations = np.diff(self.series.edges)
        return float(np.nansum(unit.convert(self.series.values, durations) * durations) / HOUR_NS)

    @property
    def other_columns(self) -> list[str]:
        """The names of the file's other value columns."""
        names = (self.file.table.names[index] for index in self.file.value_columns)
        return [name for name in names if not self.column.name.endswith(name)]

    def format_time(self, time_ns: int) -> str:
        """Return a time in the file's zone, or as it is written if that is unknown."""
        return format_time(time_ns, self.zone or UTC)

    def to_json(self) -> dict[str, Any]:
        """Return the statistics as a JSON object. Its keys are those of `gridbed inspect --json`."""
        row_counts = self.column.intervals.row_counts
        has_value = ~np.isnan(self.series.values)
        values = self.series.values[has_value]
        step_s = self.column.intervals.typical_step / SECOND_NS
        return {
            "column": self.column.name,
            "unit": self.column.unit.name if self.column.unit else None,
            "timezone": str(self.zone) if self.zone else None,
            "step_s": int(step_s) if step_s.is_integer() else step_s,
            "rows": int(row_counts.sum()),
            "missing": int(row_counts[~has_value].sum()),
            "first": self._iso_time(self.series.edges[0]),
            "last": self._iso_time(self.series.edges[-2]),
            "mean": float(values.mean()),
            "min": float(values.min()),
            "max": float(values.max()),
            "notes": self.file.log.notes,
            "warnings": self.file.log.warnings,
        }

    def profile_keys(self) -> dict[str, Any]:
        """Return the keys of a file profile that reads this column in the same way."""
        keys = self.file.spec.model_dump(mode="json", exclude_defaults=True)
        if len(self.file.value_columns) > 1 or self.file.series_name:
            keys.pop("column", None)
            return {"file": keys["file"], "column": self.column.name} | keys
        return keys

    def overview(self, parts: int) -> Overview | None:
        """Return the means over equal parts of the file, with amounts as rates. None if it is too short."""
        series = self.series
        part_ns = (series.end - series.start) // parts
        if not part_ns:
            return None
        unit = self.column.unit
        if unit and unit.per_interval:
            values = unit.convert(series.values, np.diff(series.edges))
            label = f"mean {unit.base}"
        elif self.column.is_counter:
            values = series.values / np.diff(series.edges) * 3600 * SECOND_NS
            label = "mean per hour"
        else:
            values = series.values
            label = "mean"
        edges = series.start + np.arange(parts + 1) * part_ns
        has_value = ~np.isnan(values)
        covered_share = series.with_values(has_value.astype(float)).means(edges)
        means_with_zero_gaps = series.with_values(np.where(has_value, values, 0)).means(edges)
        return Overview(means_with_zero_gaps / np.where(covered_share > 1e-9, covered_share, np.nan), label)

    def _iso_time(self, time_ns: int) -> str:
        time = to_datetime(time_ns, UTC)
        if self.zone is None:
            time = time.replace(tzinfo=None)
        return time.isoformat()


def summarise_file(spec: FileProfile) -> FileSummary:
    """Read the column that a file profile selects, or raise `InputError`.

    The file's path is relative to the working directory.
    """
    path = Path(spec.file)

    def read(keys: FileProfile) -> FileSummary:
        file = DataFile(resolve_path(BUILTIN, Path()) if keys.file == BUILTIN else path, keys, site_zone=None)
        return FileSummary(file, read_selected_column(file, base=None))

    with errors_from(path):
        return read_with_checked_hints(read, spec)
