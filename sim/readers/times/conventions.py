"""Reads what a file says about its own rows: their place, clock, interval label and interval length."""

import re
from contextlib import suppress
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from plant_models.schema.params import parse_duration
from plant_models.series import SECOND_NS, Times
from sim.errors import InputError
from sim.formatting import quote
from sim.readers.cells.matching import name_words, normalise_name
from sim.readers.messages import KeyHint, file_error
from sim.readers.tables.publishers import Publisher
from sim.readers.tables.table import Table
from sim.readers.times.columns import TimeColumns
from sim.readers.times.timestamps import NAT
from sim.readers.times.zones import fixed_zone

_DEGREES_PER_HOUR = 15
_LABEL_WORDS = {
    "end": "end|ending|ende|fin",
    "start": "start|starting|beginning|beginn|anfang|debut",
    "middle": "middle|mid|centre|center|mitte",
}
_INTERVAL = r"(?:averaging |integration |measurement |time |mess)?(?:period|interval+|hour|intervalls)"
_LENGTH_NAMES = (
    r"((time|data|temporal|read) )?(interval+[oe]?|resolution|granularity|time ?step|auflosung)"
    r"( (length|duration|size))?( (?P<unit>min|minutes|s|seconds))?( \d+)?"
)


class Location(NamedTuple):
    """A position in degrees north and east."""

    latitude: float
    longitude: float


def find_location(table: Table, publisher: Publisher) -> Location | None:
    """Return the location that a file's preamble states, if any."""
    if fields := publisher.site_fields:
        latitude = _site_field(table, fields.latitude)
        longitude = _site_field(table, fields.longitude)
    else:
        latitude = _coordinate(table, "lat(?:itude)?", negative="s(?:outh)?")
        longitude = _coordinate(table, "(?:lon|long|longitude)", negative="w(?:est)?")
    if latitude is None or longitude is None:
        return None
    if abs(latitude) > 90 or abs(longitude) > 360:
        raise InputError(f"states latitude {latitude:g} and longitude {longitude:g}, which is impossible.")
    if longitude > 180:
        longitude -= 360
    return Location(latitude, longitude)


def _coordinate(table: Table, name: str, negative: str) -> float | None:
    """Return a coordinate from the metadata or from running text. `negative` is its negative hemisphere."""
    if (degrees := table.metadata_number(rf"{name}( \w+)* {negative}")) is not None:
        return -degrees
    if (degrees := table.metadata_number(rf"{name}( \w+)*")) is not None:
        return degrees
    pattern = (
        rf"""(?i)\b{name}["':= ]+([-+]?\d{{1,3}}(?:\.\d+)?)(?![\d.,]\d|\d|° ?\d)(?:°? ?({negative})\b)?"""
    )
    for line in table.preamble_lines:
        if match := re.search(pattern, line):
            return -abs(float(match[1])) if match[2] else float(match[1])
    return None


def _site_field(table: Table, position: int) -> float | None:
    try:
        return float(table.preamble[-1][position].replace(",", "."))
    except (IndexError, ValueError):
        return None


def site_field_zone(table: Table, publisher: Publisher) -> tzinfo | None:
    """Return the UTC offset that a publisher writes without a label, or None."""
    fields = publisher.site_fields
    hours = _site_field(table, fields.utc_offset_h) if fields else None
    return None if hours is None else fixed_zone(hours)


def solar_time_zone(table: Table, time_columns: TimeColumns, publisher: Publisher) -> tzinfo | None:
    """Return the UTC offset of a file that keeps the solar time of its location, or else None."""
    if not publisher.uses_solar_time and not _mentions(r"solar time", table, time_columns):
        return None
    location = find_location(table, publisher)
    if location is None:
        raise file_error(
            "is in solar time, but states no longitude.",
            "Add ",
            KeyHint("timezone"),
            ', with an hour for each 15° east, such as "UTC+1".',
        )
    hours = location.longitude / _DEGREES_PER_HOUR
    return fixed_zone(round(hours) if publisher.uses_solar_time else hours)


def states_standard_time(table: Table, time_columns: TimeColumns) -> bool:
    """Return whether a file says that its clock ignores DST, without saying where."""
    return _mentions(r"\blst\b|local standard time", table, time_columns)


def _mentions(pattern: str, table: Table, time_columns: TimeColumns) -> bool:
    texts = [*map(table.describe, time_columns.primary), *table.preamble_lines]
    return any(re.search(pattern, name_words(text)) for text in texts)


def find_stated_label(table: Table, time_columns: TimeColumns) -> str | None:
    """Return the point of its interval that a timestamp marks, if the legend or else the preamble says.

    Lines that disagree raise `InputError`.
    """
    legend = [table.legend.get(column, "") for column in time_columns.primary]
    titles = [line for line in table.preamble_lines if not any(map(line.endswith, table.legend.values()))]
    keys_of_numbers = [key for key, value in table.metadata.items() if re.search(r"\d", value)]
    for lines in (legend, titles):
        stated = {}
        for label, words in _LABEL_WORDS.items():
            # In "Period ending 2024-01-31" the period is that of the whole file.
            pattern = (
                rf"(?i)\b(?:(?:{words})[- ](?:of|des)[- ](?:the |each |an? )?{_INTERVAL}"
                rf"|{_INTERVAL}[- _]?(?:{words}))\b(?![\s:=]*(?:\w+\.? )?\d)"
            )
            for line in lines:
                match = re.search(pattern, line)
                if match and not any(normalise_name(match[0]) in key for key in keys_of_numbers):
                    stated[label] = match[0]
        if len(stated) > 1:
            first, second, *_ = map(quote, stated.values())
            raise file_error(
                f"says both {first} and {second} of its times.",
                "Add ",
                KeyHint("label", "end"),
                " or ",
                KeyHint("label", "start"),
                ", whichever is right.",
            )
        if stated:
            return next(iter(stated))
    return None


def find_stated_step(table: Table) -> int | None:
    """Return the interval length that the preamble states, in ns, or None."""
    for key, value in table.metadata.items():
        if (match := re.fullmatch(_LENGTH_NAMES, key)) and (
            length := _parse_length(value, match["unit"])
        ) != NAT:
            return length
    return None


def find_length_columns(table: Table) -> list[int]:
    """Return the columns that hold each row's interval length, such as "15min" under "Interval"."""
    found = []
    for column, name in enumerate(table.names):
        if match := re.fullmatch(_LENGTH_NAMES, name_words(name)):
            cells = {cell for cell in table.samples[column] if re.search(r"\d", cell)}
            if 0 < len(cells) <= 4 and all(_parse_length(cell, match["unit"]) != NAT for cell in cells):
                found.append(column)
    return found


def parse_lengths(table: Table, column: int) -> Times:
    """Return the durations in a column of interval lengths, with `NAT` where a cell has none."""
    match = re.fullmatch(_LENGTH_NAMES, name_words(table.names[column]))
    encoded = table.columns[column].dictionary_encode()
    lengths = [
        _parse_length(cell, match["unit"] if match else None) for cell in encoded.dictionary.to_pylist()
    ]
    return np.array(lengths, dtype=np.int64)[encoded.indices.to_numpy()]


def _parse_length(text: str, unit: str | None) -> int:
    if text.isdecimal():
        text += unit or ""
    with suppress(ValueError):
        seconds = parse_duration(text.casefold())
        if 0 < seconds <= 31 * 86400:
            return round(seconds * SECOND_NS)
    return NAT
