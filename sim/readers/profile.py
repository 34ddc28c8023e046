"""Reads a scenario's file profile, as a series in the unit of its key."""

from dataclasses import dataclass
from pathlib import Path

from plant_models.schema.profiles import FileProfile
from plant_models.series import Series, Window
from sim.config.paths import BUILTIN, resolve_path
from sim.errors import errors_from
from sim.readers.cells.units import Unit, require_compatible_unit
from sim.readers.column import Column, read_selected_column
from sim.readers.coverage import cover_run, read_history
from sim.readers.data_file import DataFile
from sim.readers.hints import read_with_checked_hints
from sim.readers.solar_time import align_solar_time
from sim.readers.times.zones import parse_zone


@dataclass(frozen=True, eq=False)
class LoadedProfile:
    """A file profile's series, and what the user should know about how it was read."""

    series: Series
    """Free of gaps. It covers the run, and as much of the rest of the window as the file does."""
    path: Path
    notes: list[str]
    warnings: list[str]
    filled: int
    """How many intervals of the run were filled."""
    history: Series | None = None
    """The column over the `history_window`, if one was given, with NaN where it has no value."""


def read_profile(
    spec: FileProfile,
    folder: Path,
    unit: str,
    site_zone: str,
    window: Window,
    history_window: Window | None = None,
) -> LoadedProfile:
    """Read one column of a data file for a run, or raise `InputError`.

    The file's path is relative to `folder`. `unit` is that of the scenario key: "kW", "price" (per kWh), "°C",
    "kg/kWh", "m/s" or "1".
    """
    path = resolve_path(spec.file, folder)

    def read(keys: FileProfile) -> tuple[DataFile, Column, Unit]:
        file = DataFile(path, keys, site_zone)
        column = read_selected_column(file, unit)
        return file, column, require_compatible_unit(column.unit, unit, column.name)

    with errors_from(path):
        file, column, file_unit = read_with_checked_hints(read, spec)
        shift_ns = 0
        if spec.file == BUILTIN:
            shift_ns = align_solar_time(file, None, site_zone, window.start).shift_ns
        series, filled = cover_run(
            file, column, file_unit, window, spec.fill, parse_zone(site_zone), shift_ns
        )
        history = None
        if history_window:
            history = read_history(file, column, file_unit, history_window, spec.fill, shift_ns)
            history = history.with_values(history.values * spec.scale + spec.offset)
    scaled = series.with_values(series.values * spec.scale + spec.offset)
    warnings = [f"{path.name}: {warning}" for warning in file.log.warnings]
    return LoadedProfile(scaled, path, file.log.notes, warnings, filled, history)
