"""Reads a building's log: temperatures in °C, heat in kW and irradiance in W/m²."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridbed.fitting.measurements import TIME, MeasurementFile, Quantity, ReadOptions, file_errors
from plant_models.series import Array
from sim.errors import InputError
from sim.formatting import format_count, quote
from sim.readers import MessageLog, counter_increments, is_cumulative_counter, name_words, parse_user_unit

# The readers' unit table does the conversion, so these factors are not used.
_TEMPERATURE_UNITS = dict.fromkeys(("°C", "°F", "K"), 1.0)
_HEAT_UNITS = dict.fromkeys(("kW", "W", "MW", "kWh", "Wh", "MWh"), 1.0)
_SOLAR_UNITS = dict.fromkeys(("W/m²", "kW/m²", "Wh/m²", "kWh/m²", "J/m²", "kJ/m²", "MJ/m²", "J/cm²"), 1.0)

_NOT_AIR_TEMPERATURE = (
    r"set ?point|\bset\b|\bsp\b|target|comfort|\b(min|max|rh|co2)\b|humid|dew|wind|supply|return|water"
)
_NOT_POWER = r"\bt\b|temp|\b(cop|mode|state|status|on|price)\b|set ?point|limit"


def _temperature_patterns(location: str) -> tuple[str, ...]:
    """Return a strict and a loose pattern for the name of a temperature at a location."""
    temperature = r"(t|te?mp\w*|theta)"
    return (
        rf"{temperature} ?(air )?({location})( air)?|({location}) ?(mean )?(air )?({temperature}|drybulb temperature)?",
        rf"(.* )?({location}) (.* )?{temperature}( .*)?|(.* )?{temperature} (.* )?({location})( .*)?",
    )


OUTDOOR = Quantity(
    "outdoor",
    "outdoor temperature",
    (
        *_temperature_patterns(r"out\w*|ext\w*|amb\w*|aussen|ulko|oat?"),
        r"t ?[aeo]|t2m|dry ?bulb.*|temperature 2m|temp air",
    ),
    _TEMPERATURE_UNITS,
    _NOT_AIR_TEMPERATURE,
)
ROOM = Quantity(
    "room",
    "room temperature",
    (
        *_temperature_patterns(r"in|int|indoors?|inside|interior|internal|room|zone|innen|raum"),
        r"y?t ?[irz]",
        *_temperature_patterns("air"),
    ),
    _TEMPERATURE_UNITS,
    _NOT_AIR_TEMPERATURE + r"|\bout",
)
HEAT = Quantity(
    "heat",
    "heat",
    (
        r"([pq]|phi|power) ?(h|hea|heat\w*|hvac|th)|heat(er|ing)? ?(power|input|output|rate|load|energy|flow)?",
        r"(.* )?(heat(er|ing)?|heizleistung|hvac)( .*)?",
        r"[pq]|power|",
    ),
    _HEAT_UNITS,
    _NOT_POWER + r"|gain|sol|pump|elec",
)
IRRADIANCE = Quantity(
    "sun",
    "irradiance",
    (
        r"(.* )?(ghi|global\w*)( .*)?",
        r"([igpq]|phi) ?(s|sol|sun|glo\w*)|[gi] ?h|(.* )?(sol|solar|sun|\w*radia\w+|irr)( .*)?|[ig]|",
    ),
    _SOLAR_UNITS,
    r"diffuse|direct|angle|azimuth|elevation|zenith|duration|temp",
)
GAINS = Quantity(
    "gains", "internal gain", (r"(int\w* )?(heat )?gains?|([pq]|phi) ?(int|gains?)",), _HEAT_UNITS
)
INPUTS = (OUTDOOR, HEAT, IRRADIANCE, GAINS)
NEIGHBOUR = Quantity("neighbour", "neighbour's temperature", (), _TEMPERATURE_UNITS)
QUANTITIES = (TIME, ROOM, *INPUTS, NEIGHBOUR)
_SEARCH_ORDER = (OUTDOOR, ROOM, IRRADIANCE, GAINS, HEAT)
_MAX_PLAUSIBLE_GHI_W_PER_M2 = 1500
MAX_STEP_S = 6 * 3600


@dataclass(frozen=True, eq=False)
class Readings:
    """One quantity's values at strictly increasing times."""

    time_s: Array
    values: Array


@dataclass(frozen=True, eq=False)
class BuildingLog:
    """The quantities that one file holds. Weather may be in another file than the room temperature."""

    file: MeasurementFile
    readings: dict[str, Readings]
    """By `Quantity.key`."""
    units: dict[str, str]
    """By `Quantity.key`: the unit that each column is read in."""
    neighbours: tuple[Quantity, ...]
    """Those that the user names, whether or not this file has them."""

    @property
    def unused_temps(self) -> list[str]:
        """The columns that seem to be air temperatures, and have not been read."""
        return [
            name
            for name in self.file.unused_columns()
            if (re.search(r"\b(t|te?mp\w*|theta)\b", name_words(name)) or "°" in name)
            and not re.search(_NOT_AIR_TEMPERATURE, name_words(name))
        ]


def read_building_log(path: Path, options: ReadOptions, neighbour_columns: Sequence[str] = ()) -> BuildingLog:
    """Read every building quantity that a file has a column for."""
    readings = {}
    units = {}
    neighbours = tuple(replace(NEIGHBOUR, column=column) for column in neighbour_columns)
    with file_errors(path):
        file = MeasurementFile(path, options, prefer_timestamps=True)
        # Columns that the user names are taken first, so that no name pattern can claim them.
        for quantity in sorted((*_SEARCH_ORDER, *neighbours), key=lambda q: not options.requested_column(q)):
            column = file.find(quantity)
            if column is None:
                continue
            values, unit = file.read(quantity, column)
            raw = _sorted_readings(file, values, quantity)
            unit = unit or _assume_unit(file, quantity, raw.values)
            units[quantity.key] = unit
            readings[quantity.key] = _convert(raw, unit, file.table.names[column], file.messages)
        if not readings:
            raise file.missing_column_error(ROOM)
    _warn_of_ambiguous_units(file, units)
    file.note_columns()
    return BuildingLog(file, readings, units, neighbours)


def _warn_of_ambiguous_units(file: MeasurementFile, units: dict[str, str]) -> None:
    """Warn of each assumed unit for which another is plausible, and which the fit's error would not reveal."""
    times_s = np.unique(file.time_s[~np.isnan(file.time_s)])
    if file.assumed_units.get(TIME.key) == "s" and 60 * np.median(np.diff(times_s)) <= MAX_STEP_S:
        file.messages.warn(
            "The time states no unit, and is read in s. Minutes would fit about as well, with 60 times the heat "
            "capacities. Confirm it with --unit time=s, or add --unit time=min."
        )
    if "°F" in units.values():
        flags = [key.split()[0] for key, unit in file.assumed_units.items() if unit == "°C"]
        for flag in dict.fromkeys(flags):
            file.messages.warn(
                f"The {flag} temperature states no unit, and is read in °C although another is in °F. Either would "
                f"fit about as well. Add --unit {flag}=F or --unit {flag}=C."
            )


def _sorted_readings(file: MeasurementFile, values: Array, quantity: Quantity) -> Readings:
    """Return a column in time order, without missing values or repeated rows."""
    rows = np.flatnonzero(~np.isnan(file.time_s + values))
    rows = rows[np.argsort(file.time_s[rows], kind="stable")]
    duplicates = np.flatnonzero(np.diff(file.time_s[rows]) == 0) + 1
    conflicts = duplicates[values[rows[duplicates]] != values[rows[duplicates - 1]]]
    if len(conflicts):
        first, second = file.table.row_numbers[rows[conflicts[0] - 1 : conflicts[0] + 1]]
        message = (
            f"rows {first} and {second} have the same time, but differ in the {quantity.description}. "
            "Keep one row for each time."
        )
        if file.has_timestamps:
            message += (
                f" If the clocks went back then, add --timezone {quote('Europe/Berlin')}, or the site's zone."
            )
        raise InputError(message)
    rows = np.delete(rows, duplicates)
    if len(rows) < 3:
        raise InputError(
            f"has {format_count(len(rows), 'row')} with a time and the {quantity.description}. Give more."
        )
    return Readings(file.time_s[rows], values[rows])


def _assume_unit(file: MeasurementFile, quantity: Quantity, values: Array) -> str:
    """Return the unit that the magnitude of the values suggests."""
    peak = np.abs(values).max()
    if quantity is IRRADIANCE:
        if 0 < peak < 2:
            return file.assume_unit(quantity, "kW/m²", warn=True)
        return file.assume_unit(quantity, "W/m²", warn=peak > _MAX_PLAUSIBLE_GHI_W_PER_M2)
    if quantity in (HEAT, GAINS):
        unit, other = ("W", "kW") if peak > 150 else ("kW", "W")
        if quantity is GAINS:
            return file.assume_unit(quantity, unit, warn=True)
        file.messages.warn(
            f"The {quantity.description} states no unit, and is read in {unit}. In {other} it would fit about as "
            f"well, with parameters 1,000 times apart. If {unit} is wrong, add --unit {quantity.flag}=UNIT."
        )
        return file.assume_unit(quantity, unit, warn=False)

    median = np.median(values)
    if median > 200:
        return file.assume_unit(quantity, "K", warn=False)
    if median > 50:
        fix = "--unit room=F --unit outdoor=F if both are"
        if quantity.flag == NEIGHBOUR.flag:
            fix = "--unit neighbour=F if it is"
        raise InputError(
            f"its {quantity.description} is near {median:.0f} and states no unit. Add {fix} in Fahrenheit."
        )
    return file.assume_unit(quantity, "°C", warn=False)


def _convert(raw: Readings, unit_name: str, column_name: str, messages: MessageLog) -> Readings:
    """Convert readings to the fit's units. Energy, per interval or as a meter reading, becomes power."""
    unit = parse_user_unit(unit_name)
    if not unit.per_interval:
        return Readings(raw.time_s, raw.values * unit.factor + unit.shift)
    intervals_s = np.diff(raw.time_s)
    if unit.base == "kW" and is_cumulative_counter(
        raw.values, column_name, is_energy=True, fix="Give the heat as a power."
    ):
        messages.note(f"{quote(column_name)} is a cumulative counter.")
        power_kw = counter_increments(raw.values, messages) * unit.factor * 3600 / intervals_s
        known = ~np.isnan(power_kw)
        return Readings(raw.time_s[:-1][known], power_kw[known])
    return Readings(raw.time_s, raw.values * unit.factor * 3600 / np.median(intervals_s))
