"""Reads one value column of a data file, as intervals in UTC and in the file's unit."""

from dataclasses import dataclass, replace

import numpy as np

from plant_models.series import HOUR_NS, SECOND_NS, Array, Series
from sim.errors import InputError
from sim.formatting import quote
from sim.readers.cells.matching import normalise_name
from sim.readers.cells.units import Unit, parse_user_unit, unit_in_name
from sim.readers.data_file import DataFile
from sim.readers.messages import KeyHint, MessageLog, file_error
from sim.readers.times.conventions import find_length_columns, find_stated_step, parse_lengths
from sim.readers.times.intervals import (
    Intervals,
    build_intervals,
    format_span,
    row_durations,
    typical_duration,
)
from sim.readers.times.row_order import SortedRows, sort_rows
from sim.readers.times.timestamps import NAT
from sim.readers.values.columns import (
    check_units_agree,
    default_column,
    find_companion_column,
    find_stated_unit,
    require_column,
)
from sim.readers.values.counters import counter_increments, is_cumulative_counter
from sim.readers.values.numbers import MISSING_VALUE_CODES, read_numbers


@dataclass(frozen=True, eq=False)
class Column:
    """A value column as a time series, with NaN in its gaps."""

    name: str
    unit: Unit | None
    intervals: Intervals
    is_counter: bool = False
    """Whether the file holds a cumulative counter. The values here are then its increments."""
    shift_ns: int = 0
    """How far the intervals were shifted from their timestamps, to when the irradiance applies."""


def read_selected_column(file: DataFile, base: str | None) -> Column:
    """Read the column that the profile names, or else the only one that suits a key in the unit `base`."""
    if file.requested_column is None:
        index = default_column(file.table, file.value_columns, base, file.publisher)
    else:
        index = require_column(file.table, file.requested_column, file.value_columns)
    return read_column(file, index, file.spec.unit, file.spec.scale)


def read_column(file: DataFile, index: int, user_unit: str | None = None, user_scale: float = 1.0) -> Column:
    """Read the column at an index. `user_unit` overrides the unit that the file states.

    `user_scale` is left for the caller to apply. It replaces the multiplier of a unit such as "0.1 °C".
    """
    name = file.table.names[index]
    if file.series_name is not None:
        name = f"{file.series_name}: {name}"
    unit = _resolve_unit(file, index, user_unit, user_scale)
    values = read_numbers(file.table, index, file.spec.decimal, file.log)
    # A price of -999 is possible.
    if not (unit and unit.base == "price"):
        _blank_missing_value_codes(values, file.log)
    if np.isnan(values).all():
        raise file_error(
            f"the column {quote(name)} has no numbers.", "Choose another with ", KeyHint("column"), "."
        )
    if unit and unit.multiplier != 1:
        file.log.note(f"The cells of {quote(name)} are in {unit.multiplier:g} {unit.name}.")
        values /= 1 / unit.multiplier
        unit = unit._replace(multiplier=1.0)
    rows = _sorted_rows(file, index, values)

    is_counter = _is_counter(rows.values, name, unit, file.spec.counter)
    if not is_counter:
        rows = _drop_padding_rows(rows, name, unit, file)
    intervals = _counter_intervals(rows, file.log) if is_counter else _row_intervals(rows, file)
    if unit and unit.per_interval and not is_counter and rows.durations is None:
        _check_stated_step(file, name, intervals)
    if np.isnan(intervals.series.values).all():
        raise InputError(f"the column {quote(name)} has no interval with a value.")
    shift_ns = 0
    if unit and unit.base == "W/m²":
        shift_ns = _irradiance_shift(file, name, intervals.typical_step)
    if shift_ns:
        intervals = intervals._replace(
            series=Series(intervals.series.edges + shift_ns, intervals.series.values)
        )

    description = f"in {unit.name}" if unit else "with no stated unit"
    if is_counter:
        description += ", a cumulative counter"
    elif unit and unit.per_interval:
        description += " per interval"
    file.log.note(f"Column {quote(name)}, {description}, step {intervals.describe_step()}.")
    return Column(name, unit, intervals, is_counter, shift_ns)


def _resolve_unit(file: DataFile, index: int, user_unit: str | None, user_scale: float) -> Unit | None:
    stated = find_stated_unit(file.table, index, file.publisher) or unit_in_name(file.series_name or "")
    if stated and user_scale != 1 and (user_unit is not None or user_scale == stated.multiplier):
        stated = stated._replace(multiplier=1.0)
    if user_unit is None:
        check_units_agree(file.table, index)
        return stated
    unit = parse_user_unit(user_unit)
    if stated is None:
        return unit
    if stated._replace(multiplier=1.0).is_equivalent(unit):
        return unit._replace(multiplier=stated.multiplier)
    file.log.warn(f"The file states {stated.name}, but is read in {unit.name}, as specified.")
    return unit


def _sorted_rows(file: DataFile, index: int, values: Array) -> SortedRows:
    """Sort a column's rows, with the durations from a column of interval lengths if one belongs to it."""
    timestamps = file.timestamps
    row_numbers = file.table.row_numbers
    length_column = find_companion_column(file.table, find_length_columns(file.table), index)
    if length_column is not None and timestamps.durations is None:
        durations = parse_lengths(file.table, length_column)
        rows = np.flatnonzero((durations != NAT) | ~np.isnan(values))
        timestamps = replace(timestamps, durations=durations).take(rows)
        values = values[rows]
        row_numbers = row_numbers[rows]
        file.log.note(f"Each row lasts as long as {quote(file.table.names[length_column])} states.")
    return sort_rows(timestamps, values, row_numbers, file.zone_choice, file.labels_end, file.log)


def _drop_padding_rows(rows: SortedRows, name: str, unit: Unit | None, file: DataFile) -> SortedRows:
    """Drop the empty rows between the values of a column that has a longer step than its table.

    For an amount such as kWh, filling them would multiply the total, so the user must state the step.
    """
    has_value = ~np.isnan(rows.values)
    if not 3 <= np.count_nonzero(has_value) <= (len(has_value) + 1) // 2:
        return rows
    row_step = typical_duration(np.diff(rows.times))
    spacings = np.diff(rows.times[has_value])
    value_step = typical_duration(spacings)
    if value_step < 2 * row_step or np.mean(spacings == value_step) < 0.9:
        return rows
    if file.user_step_ns == value_step:
        return SortedRows(rows.times[has_value], rows.values[has_value], None)
    if unit and unit.per_interval and file.user_step_ns is None and file.spec.fill not in ("zero", 0):
        raise file_error(
            f"has a row every {format_span(row_step)}, but {quote(name)} has a value every "
            f"{format_span(value_step)}.",
            "Add ",
            KeyHint("step", format_span(value_step)),
            f" if each is the {unit.name} of that long, or ",
            KeyHint("step", format_span(row_step)),
            " if the rows between are missing.",
        )
    return rows


def _blank_missing_value_codes(values: Array, log: MessageLog) -> None:
    """Replace codes such as -9999 by NaN in place, unless other values are of their magnitude."""
    if np.nanmin(values, initial=0) > max(MISSING_VALUE_CODES):
        return
    is_code = np.isin(values, MISSING_VALUE_CODES)
    if is_code.any() and not (values[~is_code] < values[is_code].max() / 2).any():
        log.note(f"{values[is_code][0]:g} in a cell is read as a missing value.")
        values[is_code] = np.nan


def _is_counter(values: Array, name: str, unit: Unit | None, user_choice: bool | None) -> bool:
    if unit and not (unit.per_interval and unit.base == "kW"):
        if user_choice:
            raise file_error(
                f"a counter counts energy, but {quote(name)} is in {unit.name}.",
                "Add ",
                KeyHint("unit", "kWh"),
                ".",
            )
        return False
    if user_choice is not None:
        return user_choice
    return is_cumulative_counter(values, name, is_energy=unit is not None)


def _row_intervals(rows: SortedRows, file: DataFile) -> Intervals:
    step_ns = file.user_step_ns
    if step_ns is None and rows.durations is None and len(rows.times) == 1:
        step_ns = find_stated_step(file.table)
    if not file.labels_end:
        durations = row_durations(rows.times, rows.durations, step_ns, file.log)
        return build_intervals(rows.times, durations, rows.values)
    # With time reversed, each interval's end is its start.
    stated = None if rows.durations is None else rows.durations[::-1]
    durations = row_durations(-rows.times[::-1], stated, step_ns, file.log)[::-1]
    return build_intervals(rows.times - durations, durations, rows.values)


def _check_stated_step(file: DataFile, name: str, intervals: Intervals) -> None:
    """Raise `InputError` if no row of amounts, such as kWh, lasts as long as the preamble states."""
    stated_ns = find_stated_step(file.table)
    if stated_ns is None or file.user_step_ns or np.isclose(intervals.steps, stated_ns, rtol=0.1).any():
        return
    row_step = format_span(intervals.typical_step)
    fix: list[str | KeyHint] = [
        "Add ",
        KeyHint("step", row_step),
        f" if each value of {quote(name)} covers that long",
    ]
    if stated_ns < intervals.typical_step:
        fix += [", or ", KeyHint("step", format_span(stated_ns)), " if the rows between are missing"]
    raise file_error(
        f"states an interval of {format_span(stated_ns)}, but has a row every {row_step}.", *fix, "."
    )


def _counter_intervals(rows: SortedRows, log: MessageLog) -> Intervals:
    """Return the intervals between a counter's readings, each with its increment."""
    has_value = ~np.isnan(rows.values)
    times = rows.times[has_value]
    if len(times) < 2:
        raise InputError("a counter needs two readings or more, and this has one.")
    return build_intervals(times[:-1], np.diff(times), counter_increments(rows.values[has_value], log))


def _irradiance_shift(file: DataFile, name: str, step_ns: int) -> int:
    """Return how far irradiance lies in time from the interval that its row's other columns cover."""
    offset_h = file.table.metadata_number("irradiance time offset( h)?")
    timing = file.publisher.irradiance_timing
    if offset_h is not None or " instant" in normalise_name(name):
        timing = "instantaneous"
    if timing is None or file.spec.label is not None:
        return 0
    if timing == "preceding":
        file.log.note("Irradiance is the mean of the interval that ends at its time.")
        return -step_ns

    file.log.note("Irradiance is an instantaneous value, on which its interval is centred.")
    instant_ns = round((offset_h or 0) * HOUR_NS / SECOND_NS) * SECOND_NS
    if file.labels_end:
        instant_ns += step_ns
    return instant_ns - step_ns // 2
