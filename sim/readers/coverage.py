"""Turns a column into a series that covers a run: converts its unit, and fills or reports its gaps."""

from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np

from plant_models.schema.profiles import Fill
from plant_models.series import DAY_NS, Array, Series, Times, Window, true_runs
from sim.formatting import format_count, quote
from sim.readers.cells.units import Unit
from sim.readers.column import Column
from sim.readers.data_file import DataFile
from sim.readers.messages import KeyHint, MessageLog, file_diagnostic, file_error
from sim.readers.times.intervals import Intervals, format_span
from sim.readers.times.typical_year import tile_typical_year
from sim.readers.times.zones import constant_offset, format_time

# Gaps are filled at a coarser step if the window would otherwise hold more intervals than this.
_MAX_FILLED_INTERVALS = 2_000_000
_MAX_GAPS_LISTED = 5


class RunSeries(NamedTuple):
    """A series without gaps, which covers the run and as much of the rest of the window as the file does."""

    series: Series
    filled: int
    """How many intervals of the run were filled."""


def cover_run(
    file: DataFile,
    column: Column,
    unit: Unit,
    window: Window,
    fill: Fill | None,
    site_zone: tzinfo,
    solar_shift_ns: int = 0,
) -> RunSeries:
    """Return a column over a run's window, in the base of `unit`.

    A gap in the run raises `InputError` if `fill` is None. Messages give times in `site_zone`, and
    `solar_shift_ns` shifts a typical year.
    """
    series, steps = column.intervals
    intervals = Intervals(series.with_values(unit.convert(series.values, np.diff(series.edges))), steps)
    if file.is_typical_year:
        intervals = _typical_year_over_window(file, intervals, window, solar_shift_ns)
    elif column.shift_ns:
        intervals = _pad_to_file_range(intervals, column.shift_ns)
    if file.register_group:
        intervals = _pad_with_gaps(intervals, *file.time_range(intervals.typical_step))
    series = intervals.series
    if window.start < series.start or window.end > series.end:
        raise file_error(
            f"covers {_format_range(series.start, series.end, site_zone)}, "
            f"but the run is from {_format_range(window.start, window.end, site_zone)} ({site_zone}).",
            "Move the run with time.start, or use a file that covers it.",
        )
    if column.is_counter:
        _warn_of_sparse_readings(series, window, site_zone, file.log)

    in_window = series.between(window.earliest, window.latest)
    if not np.isnan(in_window.values).any():
        return RunSeries(in_window, 0)
    if file.register_group and fill in ("linear", "previous"):
        file.log.warn(
            file_diagnostic("Its gaps are filled while another register counts.", *_register_fix(file))
        )
    if fill is None:
        _check_no_gaps_in_run(file, in_window, window, column.name, site_zone)
        span = _gap_free_span(in_window, window.start, window.end)
        return RunSeries(Series(in_window.edges[span.start : span.stop + 1], in_window.values[span]), 0)

    resampled = _resample_gaps(in_window, intervals)
    filled = resampled.series
    is_gap = np.isnan(filled.values)
    filled.values[is_gap] = _fill_values(resampled, is_gap, series, fill, unit)
    is_gap_in_run = is_gap & _overlaps_run(filled, window)
    count = int(is_gap_in_run.sum())
    if count:
        method = quote(fill) if isinstance(fill, str) else f"{fill:g}"
        first = format_time(filled.edges[is_gap_in_run.argmax()], site_zone)
        file.log.note(
            f"Filled {format_count(count, 'interval')} of {quote(column.name)} by {method}, from {first}."
        )
    return RunSeries(filled, count)


def read_history(
    file: DataFile, column: Column, unit: Unit, window: Window, fill: Fill | None, solar_shift_ns: int = 0
) -> Series:
    """Return a column over a window before the run, in the base of `unit`, with NaN where it has no value.

    Only a constant `fill` applies, since an interpolated value would teach a forecast nothing.
    """
    series, steps = column.intervals
    values = unit.convert(series.values, np.diff(series.edges))
    if fill not in (None, "linear", "previous"):
        constant = np.full(len(values), 0.0 if fill == "zero" else fill)
        values = np.where(np.isnan(values), unit.convert(constant, steps), values)
    intervals = Intervals(series.with_values(values), steps)
    if file.is_typical_year:
        utc_offset = constant_offset(file.zone or UTC) or 0
        first = window.start - solar_shift_ns
        tiled, steps = tile_typical_year(intervals, utc_offset, first, window.end - solar_shift_ns).intervals
        intervals = Intervals(Series(tiled.edges + solar_shift_ns, tiled.values), steps)
    return _pad_with_gaps(intervals, window.start, window.end).series.between(window.start, window.end)


def _typical_year_over_window(file: DataFile, year: Intervals, window: Window, shift_ns: int) -> Intervals:
    utc_offset = constant_offset(file.zone or UTC) or 0
    tiled = tile_typical_year(year, utc_offset, window.earliest - shift_ns, window.latest - shift_ns)
    run_start = window.start - shift_ns
    run_end = window.end - shift_ns
    if np.isnan(tiled.coverage.between(run_start, run_end).values).any():
        first = format_time(year.series.start, file.zone or UTC).partition("-")[2]
        last = format_time(year.series.end, file.zone or UTC).partition("-")[2]
        raise file_error(
            f"holds only part of a year, {first} to {last} (month-day), and the run lies outside it.",
            "Move the run with time.start, or use the whole file.",
        )
    span = _gap_free_span(tiled.coverage, run_start, run_end)
    series, steps = tiled.intervals
    edges = series.edges[span.start : span.stop + 1] + shift_ns
    return Intervals(Series(edges, series.values[span]), steps[span])


def _pad_to_file_range(intervals: Intervals, shift_ns: int) -> Intervals:
    """Hold the first or last value of shifted irradiance, so that it spans the file as other columns do."""
    series, steps = intervals
    if shift_ns < 0:
        padded = Series(
            np.append(series.edges, series.edges[-1] - shift_ns), np.append(series.values, series.values[-1])
        )
        return Intervals(padded, np.append(steps, steps[-1]))
    padded = Series(
        np.append(series.edges[0] - shift_ns, series.edges), np.append(series.values[0], series.values)
    )
    return Intervals(padded, np.append(steps[0], steps))


def _pad_with_gaps(intervals: Intervals, start: int, end: int) -> Intervals:
    """Extend a series by a gap at either end, so that it spans at least `start` to `end`."""
    series, steps = intervals
    if start < series.start:
        series = Series(np.append(start, series.edges), np.append(np.nan, series.values))
        steps = np.append(steps[0], steps)
    if end > series.end:
        series = Series(np.append(series.edges, end), np.append(series.values, np.nan))
        steps = np.append(steps, steps[-1])
    return Intervals(series, steps)


def _warn_of_sparse_readings(series: Series, window: Window, zone: tzinfo, log: MessageLog) -> None:
    durations = np.diff(series.edges)
    is_long = (durations > max(DAY_NS, 3 * np.median(durations))) & _overlaps_run(series, window)
    if not is_long.any():
        return
    longest = int(np.argmax(np.where(is_long, durations, 0)))
    log.warn(
        f"The counter has {format_count(int(is_long.sum()), 'gap')} of over a day in the run, the longest from "
        f"{_format_range(series.edges[longest], series.edges[longest + 1], zone)}. "
        "What it counted meanwhile is spread evenly."
    )


def _check_no_gaps_in_run(file: DataFile, series: Series, window: Window, name: str, zone: tzinfo) -> None:
    all_gaps = series.edges[true_runs(np.isnan(series.values))].tolist()
    gaps = [(start, end) for start, end in all_gaps if end > window.start and start < window.end]
    if not gaps:
        return
    listing = ", ".join(_format_range(start, end, zone) for start, end in gaps[:_MAX_GAPS_LISTED])
    if len(gaps) > _MAX_GAPS_LISTED:
        listing += f" and {len(gaps) - _MAX_GAPS_LISTED:,} more"
    total = format_span(sum(end - start for start, end in gaps))
    cause = (
        f"the column {quote(name)} has {format_count(len(gaps), 'gap')} in the run, {total} in all: "
        f"{listing} ({zone})."
    )
    if file.register_group:
        raise file_error(cause, *_register_fix(file))
    raise file_error(cause, "Add ", KeyHint("fill", "linear"), ' (or "previous", "zero" or a number).')


def _register_fix(file: DataFile) -> tuple[str | KeyHint, ...]:
    return (
        "It takes turns with other registers. Write ",
        KeyHint("column", file.register_group),
        " for their sum, or ",
        KeyHint("fill", "zero"),
        " for this one alone.",
    )


def _gap_free_span(series: Series, start: int, end: int) -> slice:
    """Return the intervals between the last gap before `start` and the first gap after `end`."""
    gaps = np.flatnonzero(np.isnan(series.values))
    last_gap_before = gaps[series.edges[gaps + 1] <= start].max(initial=-1)
    first_gap_after = gaps[series.edges[gaps] >= end].min(initial=len(series.values))
    return slice(int(last_gap_before) + 1, int(first_gap_after))


def _resample_gaps(part: Series, whole: Intervals) -> Intervals:
    """Return a part of a series with each of its gaps split into the rows that the file lacks."""
    index_in_whole = np.searchsorted(whole.series.edges, part.edges[:-1], side="right") - 1
    steps = whole.steps[index_in_whole]
    all_edges = [part.edges]
    for gap in np.flatnonzero(np.isnan(part.values) & (whole.row_counts[index_in_whole] > 1)):
        start, end = part.edges[gap : gap + 2]
        step = steps[gap] * (1 + (part.end - part.start) // steps[gap] // _MAX_FILLED_INTERVALS)
        # A gap may begin before the part does, and its rows stay aligned with that beginning.
        phase = (whole.series.edges[index_in_whole[gap]] - start) % step
        all_edges.append(np.arange(start + phase, end, step))
    edges = np.unique(np.concatenate(all_edges))
    index_in_part = np.searchsorted(part.edges, edges[:-1], side="right") - 1
    return Intervals(Series(edges, part.values[index_in_part]), steps[index_in_part])


def _fill_values(target: Intervals, is_gap: np.ndarray, whole: Series, fill: Fill, unit: Unit) -> Array:
    """Return the values for the gaps of `target`, which is a part of `whole`. A constant is in `unit`."""
    has_value = ~np.isnan(whole.values)
    if fill == "linear":
        return np.interp(
            _midpoints(target.series)[is_gap], _midpoints(whole)[has_value], whole.values[has_value]
        )
    if fill == "previous":
        previous = np.searchsorted(whole.edges[:-1][has_value], target.series.edges[:-1][is_gap]) - 1
        return whole.values[has_value][np.maximum(previous, 0)]
    constant = 0.0 if fill == "zero" else fill
    return unit.convert(np.full(is_gap.sum(), constant), target.steps[is_gap])


def _overlaps_run(series: Series, window: Window) -> np.ndarray:
    return (series.edges[1:] > window.start) & (series.edges[:-1] < window.end)


def _midpoints(series: Series) -> Times:
    return series.edges[:-1] + np.diff(series.edges) // 2


def _format_range(start: int, end: int, zone: tzinfo) -> str:
    return f"{format_time(start, zone)} to {format_time(end, zone)}"
