"""Reads a scenario's weather file: air temperature, irradiance and wind speed."""

from dataclasses import dataclass
from datetime import UTC
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from plant_models.schema.profiles import FileProfile, Fill, WeatherColumn
from plant_models.series import DAY_NS, HOUR_NS, Array, Series, Times, Window
from plant_models.weather import Weather
from sim.config.paths import BUILTIN, resolve_path
from sim.errors import InputError, errors_from
from sim.formatting import quote, quote_list
from sim.readers.cells.units import Unit, require_compatible_unit
from sim.readers.column import Column, read_column
from sim.readers.coverage import cover_run, read_history
from sim.readers.data_file import DataFile
from sim.readers.hints import read_with_checked_hints
from sim.readers.messages import KeyHint, MessageLog, error_cause, file_diagnostic, file_error
from sim.readers.solar_time import align_solar_time, clock_error_h
from sim.readers.times.zones import fixed_zone, parse_zone, standard_time_zone, utc_offset_at
from sim.readers.values.columns import default_column, find_column, require_column
from sim.readers.values.weather_names import WEATHER_UNITS, find_weather_columns

_IRRADIANCES = ("ghi", "dni", "bhi", "dhi")
_IRRADIANCE_FIX = (
    "To name its columns, use the key ghi, or dhi with dni (facing the sun) or bhi (horizontal)."
)
# Near the horizon, dividing by the cosine would magnify any error.
_MIN_COS_ZENITH = 0.065
# The clock is checked on the run's days and their neighbours.
_CLOCK_MARGIN_NS = 3 * DAY_NS
# An error in any other variable only drops that variable.
_ESSENTIAL_VARIABLES = ("temp_air", "ghi")
_PLAUSIBLE_RANGES = {"°C": (-95, 65), "W/m²": (-100, 2000), "m/s": (0, 120)}


@dataclass(frozen=True, eq=False)
class LoadedWeather:
    """A weather file's series, and what the user should know about how it was read."""

    weather: Weather
    path: Path
    notes: list[str]
    warnings: list[str]
    filled: int
    """How many intervals of the run were filled, in the column that had most."""
    history: Weather
    """The weather over the `history_window`, if one was given, with NaN where it has no plausible value."""


class _Source(NamedTuple):
    """Where a weather variable is in a file, and what the user has said about it."""

    file: DataFile
    position: int
    unit: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    is_named: bool = False
    """Whether a key names the column, so that a fault in it is an error."""


class _Variable(NamedTuple):
    """A weather variable, as the file has it and over the run."""

    column: Column
    unit: Unit
    series: Series
    filled: int


def read_weather(
    spec: FileProfile,
    folder: Path,
    site_zone: str,
    window: Window,
    longitude: float | None,
    latitude: float | None = None,
    history_window: Window | None = None,
) -> LoadedWeather:
    """Read a weather file for a run, or raise `InputError`.

    The file's path is relative to `folder`. `longitude` and `latitude` are the site's, if the scenario has them.
    """
    path = resolve_path(spec.file, folder)
    with errors_from(path):
        file, sources = read_with_checked_hints(lambda keys: _open(path, keys, site_zone), spec)
        alignment = align_solar_time(file, longitude, site_zone, window.start)
        variables = _read_variables(sources, window, site_zone, alignment.shift_ns, file.log)
        location = file.location
        if location:
            latitude = location.latitude
        series = {variable: found.series for variable, found in variables.items()}
        irradiances = _complete_irradiances(series, latitude, alignment.longitude, file.log)
        if not irradiances and "temp_air" not in series:
            raise InputError(f"has no air temperature or global irradiance. {_IRRADIANCE_FIX}")
        sun_longitude = location.longitude if location else longitude
        if irradiances and sun_longitude is not None and spec.file != BUILTIN:
            variable = "ghi" if "ghi" in series else "dhi"
            check = _ClockCheck(path, spec, site_zone, window, variable, sun_longitude)
            check.run(sources[variable], variables[variable].column)

    weather = Weather(
        latitude=latitude if location else None,
        longitude=alignment.longitude if location else None,
        air_temp_c=series.get("temp_air"),
        wind_m_per_s=series.get("wind_speed"),
        **irradiances,
    )
    history = Weather()
    if history_window:
        past = {
            variable: _variable_history(sources[variable], found, history_window, alignment.shift_ns)
            for variable, found in variables.items()
        }
        past_irradiances = _complete_irradiances(past, latitude, alignment.longitude, MessageLog())
        history = Weather(
            weather.latitude,
            weather.longitude,
            past.get("temp_air"),
            past.get("wind_speed"),
            **past_irradiances,
        )
    warnings = [f"{path.name}: {warning}" for warning in file.log.warnings]
    filled = max(found.filled for found in variables.values())
    return LoadedWeather(weather, path, file.log.notes, warnings, filled, history)


def _open(path: Path, spec: FileProfile, site_zone: str) -> tuple[DataFile, dict[str, _Source]]:
    """Open a weather file, and return it with the source of each variable that it has."""
    named: dict[str, WeatherColumn] = {key: value for key, value in spec if isinstance(value, WeatherColumn)}
    if "temp_air" in named and (spec.unit is not None or spec.scale != 1):
        raise InputError("unit and scale refer to the air temperature. Move them into temp_air.")
    # In a table in long format, the first column that is named also selects the series.
    selector = spec.column or next((keys.column for keys in named.values()), None)
    file = DataFile(path, spec.model_copy(update={"column": selector}), site_zone)

    sources = {}
    for variable, keys in named.items():
        source = file
        requested = file.requested_column if keys.column == selector else keys.column
        if file.series_name and requested and find_column(file.table, requested) is None:
            source = DataFile(path, spec.model_copy(update={"column": keys.column}), site_zone)
            source.log = file.log
            requested = source.requested_column
        if requested is None:
            position = default_column(
                source.table, source.value_columns, WEATHER_UNITS[variable], source.publisher
            )
        else:
            position = require_column(source.table, requested, source.value_columns)
        sources[variable] = _Source(source, position, keys.unit, keys.scale, is_named=True)
    if spec.column is not None and file.requested_column is not None:
        if "temp_air" in named:
            raise file_error(
                "column and temp_air both name the air temperature.", "Remove ", KeyHint("column"), "."
            )
        position = require_column(file.table, file.requested_column, file.value_columns)
        sources["temp_air"] = _Source(file, position, is_named=True)

    sources |= _find_by_name(file, sources)
    if "temp_air" in sources:
        sources["temp_air"] = sources["temp_air"]._replace(offset=spec.offset)
        if "temp_air" not in named:
            sources["temp_air"] = sources["temp_air"]._replace(unit=spec.unit, scale=spec.scale)
    if not sources:
        raise InputError(f"has no air temperature or global irradiance. {_IRRADIANCE_FIX}")
    return file, sources


def _find_by_name(file: DataFile, named: dict[str, _Source]) -> dict[str, _Source]:
    """Return the columns of the variables that no key names."""
    table = file.table
    taken = {source.position for source in named.values()}
    candidates = [column for column in file.value_columns if column not in taken]
    sources = {}
    for variable in WEATHER_UNITS:
        # The user's direct and diffuse irradiance are not overruled by a column that looks global.
        is_replaced = (
            variable in ("ghi", "dni", "bhi") and "dhi" in named and bool({"dni", "bhi"} & named.keys())
        )
        if variable in named or (is_replaced and (variable != "ghi" or "bhi" in named)):
            continue
        found = find_weather_columns(variable, table, candidates, file.publisher)
        if len(found) > 1 and variable in _ESSENTIAL_VARIABLES:
            names = [table.names[column] for column in found]
            hint = KeyHint("column" if variable == "temp_air" else variable, names[0])
            raise file_error(
                f"has several columns that could be meant: {quote_list(names)}.", "Add ", hint, "."
            )
        if found:
            sources[variable] = _Source(file, found[0])
    if not {"temp_air", "ghi", "dhi"} & (sources.keys() | named.keys()):
        raise file_error(
            f"has no air temperature or global irradiance among {quote_list(table.names)}.",
            'Name their columns, as in temp_air = "T" and ghi = { column = "G", unit = "W/m2" }.',
        )
    return sources


def _read_variables(
    sources: dict[str, _Source], window: Window, site_zone: str, shift_ns: int, log: MessageLog
) -> dict[str, _Variable]:
    zone = parse_zone(site_zone)
    variables = {}
    for variable, source in sources.items():
        file = source.file
        if variable == "bhi" and not source.is_named and "ghi" in sources:
            continue
        default_fill: Fill | None = "linear" if variable == "wind_speed" else None
        try:
            column = read_column(file, source.position, source.unit, source.scale)
            unit = _resolve_unit(column, variable, log)
            series, filled = cover_run(
                file, column, unit, window, file.spec.fill or default_fill, zone, shift_ns
            )
            series = series.with_values(series.values * source.scale + source.offset)
            _check_plausible(series, column.name, unit, variable)
            variables[variable] = _Variable(column, unit, series, filled)
        except InputError as error:
            is_needed = variable != "wind_speed" and "ghi" not in sources and "temp_air" not in sources
            if variable in _ESSENTIAL_VARIABLES or source.is_named or is_needed:
                raise
            log.note(f"Ignored {quote(file.table.names[source.position])}: {error_cause(error)}")
    return variables


def _variable_history(source: _Source, variable: _Variable, window: Window, shift_ns: int) -> Series:
    file = source.file
    series = read_history(file, variable.column, variable.unit, window, file.spec.fill, shift_ns)
    values = series.values * source.scale + source.offset
    low, high = _PLAUSIBLE_RANGES[variable.unit.base]
    return series.with_values(np.where((values < low) | (values > high), np.nan, values))


def _resolve_unit(column: Column, variable: str, log: MessageLog) -> Unit:
    """Return a column's unit. If it states none, warn and assume the base unit."""
    base = WEATHER_UNITS[variable]
    if column.unit is not None and (column.unit.base == base or variable == "temp_air"):
        return require_compatible_unit(column.unit, base, column.name)
    keys = f"{variable} = {{ column = {quote(column.name)}, unit = {quote(base)} }}"
    if column.unit is not None:
        raise file_error(
            f"the column {quote(column.name)} is in {column.unit.name}, which is no unit of {variable}.",
            f"Name another column; or, if that unit is wrong, add {keys}.",
        )
    assumption = f"The column {quote(column.name)} states no unit, and is read in {base}."
    if variable == "temp_air":
        log.warn(file_diagnostic(assumption, "Add ", KeyHint("unit", "°C"), " (or °F, K) to be sure."))
    else:
        log.warn(f"{assumption} To be sure, add {keys}, with its true unit.")
    return Unit(base, base)


def _check_plausible(series: Series, name: str, unit: Unit, variable: str) -> None:
    low, high = _PLAUSIBLE_RANGES[unit.base]
    implausible = series.values[(series.values < low) | (series.values > high)]
    if len(implausible):
        raise file_error(
            f"the column {quote(name)}, read in {unit.name}, reaches {implausible[0]:g} {unit.base}, "
            "which is impossible.",
            f"Give its true unit and scale, as in {variable} = {{ column = {quote(name)}, unit = ..., scale = ... }}, "
            "or empty the cells that hold no value.",
        )


def _complete_irradiances(
    series: dict[str, Series], latitude: float | None, longitude: float | None, log: MessageLog
) -> dict[str, Series]:
    """Return GHI alone or with DNI and DHI, on common intervals, from whichever components a file has.

    They are related by GHI = BHI + DHI and BHI = DNI × cos(zenith). Sensors' negative readings become 0.
    """
    has_components = "dhi" in series and ("dni" in series or "bhi" in series)
    if has_components:
        names = [name for name in _IRRADIANCES if name in series]
    elif "ghi" in series:
        names = ["ghi"]
    else:
        log.note(f"The file has no global irradiance. {_IRRADIANCE_FIX}")
        return {}
    start = max(series[name].start for name in names)
    end = min(series[name].end for name in names)
    edges = series[names[0]].between(start, end).edges
    values = {name: series[name].means(edges) for name in names}

    if "ghi" not in values and "bhi" in values:
        values["ghi"] = values["bhi"] + values["dhi"]
    if (
        "dhi" in values
        and not {"ghi", "dni"} <= values.keys()
        and latitude is not None
        and longitude is not None
    ):
        cos_zenith = _cos_zenith(edges, latitude, longitude)
        if "ghi" not in values:
            values["ghi"] = values["dni"] * cos_zenith + values["dhi"]
        else:
            values["dni"] = values["bhi"] / np.maximum(cos_zenith, _MIN_COS_ZENITH)
    if "ghi" not in values:
        log.warn(
            "Global irradiance cannot be found from DNI and DHI without site.latitude and site.longitude."
        )
        return {}
    if "ghi" not in series:
        log.note("Global irradiance is the sum of direct and diffuse irradiance on the horizontal.")
    kept = ["ghi", "dni", "dhi"]
    if "dni" not in values:
        log.note("Global irradiance is split into direct and diffuse by the Erbs model.")
        kept = ["ghi"]
    return {name: Series(edges, np.maximum(values[name], 0)) for name in kept}


def _cos_zenith(edges: Times, latitude: float, longitude: float) -> Array:
    """Return the cosine of the sun's zenith angle in the middle of each interval, or 0 at night."""
    import pandas as pd
    from pvlib import solarposition

    midpoints = pd.to_datetime(edges[:-1] + np.diff(edges) // 2, unit="ns", utc=True)
    zenith = solarposition.get_solarposition(midpoints, latitude, longitude)["apparent_zenith"].to_numpy()
    return np.maximum(np.cos(np.radians(zenith)), 0)


class _ClockCheck(NamedTuple):
    """Checks a weather file's clock against the sun, by one of its irradiances."""

    path: Path
    spec: FileProfile
    site_zone: str
    window: Window
    variable: str
    longitude: float

    def run(self, source: _Source, column: Column) -> None:
        """Warn if daylight is not centred on solar noon, and name the keys with which it is."""
        hours = self._error_h(source, column)
        if not hours:
            return
        zone = source.file.zone or UTC
        offset_h = utc_offset_at(self.window.start, zone) / HOUR_NS + round(hours)
        zones = [
            standard_time_zone(self.window.start, zone),
            UTC,
            parse_zone(self.site_zone),
            fixed_zone((offset_h + 11) % 24 - 11),
        ]
        zone_hints = (KeyHint("timezone", name) for name in dict.fromkeys(map(str, zones)))
        label_hint = KeyHint("label", "start" if source.file.labels_end else "end")
        hints = [
            *filter(self._removes_error, [label_hint]),
            *islice(filter(self._removes_error, zone_hints), 1),
        ]

        fix = "No timezone or label removes the error. Check its times and the site's longitude."
        if hints:
            keys = " or ".join(hint.as_key() for hint in hints)
            fix = f"Adding {keys} removes the error. Check the site's longitude too."
        direction = "after" if hours > 0 else "before"
        source.file.log.warn(
            f"Its daylight is centred {abs(hours):.1f} h {direction} solar noon at longitude {self.longitude:g}. {fix}"
        )

    def _error_h(self, source: _Source, column: Column) -> float:
        series = column.intervals.series
        if not source.file.is_typical_year:
            start = self.window.start - _CLOCK_MARGIN_NS
            series = series.between(start, self.window.end + _CLOCK_MARGIN_NS)
        values = column.unit.convert(series.values, np.diff(series.edges)) if column.unit else series.values
        return clock_error_h(series.with_values(values * source.scale), self.longitude)

    def _removes_error(self, hint: KeyHint) -> bool:
        try:
            _, sources = _open(self.path, self.spec.model_copy(update={hint.key: hint.value}), self.site_zone)
            source = sources[self.variable]
            return not self._error_h(
                source, read_column(source.file, source.position, source.unit, source.scale)
            )
        except InputError:
            return False
