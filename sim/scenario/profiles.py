"""Turns a scenario's profiles into series, and records how each was read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np

from controllers.timeline import Timeline
from plant_models.calendar import days_between, format_local_time, wall_clock_ns
from plant_models.schema.profiles import (
    DailyProfile,
    ElapsedProfile,
    FileProfile,
    Profile,
    Quantity,
    Term,
    elapsed_seconds,
    seconds_into_day,
)
from plant_models.series import Series, Window, extend_series
from plant_models.weather import Weather
from sim.config.diagnostics import Diagnostics
from sim.config.keys import Key
from sim.config.paths import file_sha256
from sim.config.spans import to_whole_ns
from sim.errors import Diagnostic, InputError
from sim.formatting import format_key
from sim.readers import LoadedProfile, LoadedWeather, read_profile, read_weather

_CACHED_FILES = 64
_MAX_DAILY_ENTRIES_SHOWN = 24
_readers: ContextVar[tuple[Callable[..., LoadedProfile], Callable[..., LoadedWeather]]] = ContextVar(
    "readers", default=(read_profile, read_weather)
)


@contextmanager
def files_read_once() -> Iterator[None]:
    """Cache data files, so that the scenarios loaded inside this context parse each only once."""
    token = _readers.set((lru_cache(_CACHED_FILES)(read_profile), lru_cache(_CACHED_FILES)(read_weather)))
    try:
        yield
    finally:
        _readers.reset(token)


@dataclass
class Provenance:
    """How the inputs were read, by scenario key."""

    notes: dict[str, list[str]] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)
    """Intervals of a file that had no value, within the run."""
    sha256: dict[str, str] = field(default_factory=dict)
    """The SHA-256 of each file, by its name as written."""
    warnings: list[Diagnostic] = field(default_factory=list)


def daily_series(profile: DailyProfile, window: Window, zone: str) -> Series:
    """Return a daily table as a series over the window, on the wall clock of `zone`."""
    tables = [profile.daily, *(period.daily for period in profile.periods)]
    sorted_tables = [sorted((seconds_into_day(clock), value) for clock, value in t.items()) for t in tables]
    changes: dict[int, float] = {}
    for day in days_between(window.earliest, window.latest, zone):
        chosen = max((n for n, period in enumerate(profile.periods, 1) if period.covers(day)), default=0)
        table = sorted_tables[chosen]
        for seconds, value in [(0, table[-1][1]), *table]:
            changes[wall_clock_ns(day, seconds, zone)] = value
    edges = np.array([*changes, max(window.latest, *changes) + 1], dtype=np.int64)
    return Series(edges, np.array(list(changes.values()))).between(window.earliest, window.latest)


def elapsed_series(profile: ElapsedProfile, window: Window) -> Series:
    """Return a table of values by elapsed time as a series over the window."""
    changes = {to_whole_ns(elapsed_seconds(text)): value for text, value in profile.elapsed.items()}
    offsets_ns = sorted(offset for offset in changes if offset < window.latest - window.start)
    edges = [window.earliest, *(window.start + offset for offset in offsets_ns[1:]), window.latest]
    return Series(np.array(edges, dtype=np.int64), np.array([changes[offset] for offset in offsets_ns]))


def _list_advice(values: list[float]) -> str:
    """Return the warning for a list of numbers, with the daily table that was probably meant."""
    minutes = [24 * 60 * index // len(values) for index in range(len(values))]
    changes = [
        f'"{minute // 60:02}:{minute % 60:02}" = {value:g}'
        for minute, value, previous in zip(minutes, values, [None, *values], strict=False)
        if value != previous
    ]
    table = ", ".join(changes if len(changes) <= _MAX_DAILY_ENTRIES_SHOWN else [*changes[:3], "..."])
    return (
        f"is a list, whose {len(values)} numbers are added up to a constant {sum(values):g}. "
        f"For values over the day, write {{ daily = {{ {table} }} }}"
    )


def _range_error(series: Series, quantity: Quantity) -> str | None:
    """Return the error for a series with a value that its quantity cannot take."""
    if not np.abs(series.values).max() <= 1e9:
        return "has values beyond 1e9. Check its column, unit and scale"
    lowest, highest = quantity.valid_range
    if len(outside := series.values[(series.values < lowest) | (series.values > highest)]):
        allowed = f"at least {lowest:g}" if highest == np.inf else f"from {lowest:g} to {highest:g}"
        return f"must be {allowed} at all times, but takes the value {outside[0]:g}"
    return None


class ProfileReader:
    """Reads a scenario's profiles and weather. What cannot be read is recorded as an error, and gives None."""

    def __init__(self, timeline: Timeline, folder: Path, diagnostics: Diagnostics) -> None:
        self._window = timeline.input_window
        self.horizon_end_ns = timeline.window.latest
        self.history_window = timeline.history_window
        self.weather_history = Weather()
        """The weather over `history_window`, once `weather` has read it."""
        self._file_histories: dict[tuple[FileProfile, str], Series] = {}
        self._zone = timeline.timezone
        self._folder = folder
        self._diagnostics = diagnostics
        self._read_profile, self._read_weather = _readers.get()
        self.provenance = Provenance()

    def profile(self, key: Key, profile: Profile, quantity: Quantity) -> Series | None:
        """Return the sum of a profile's terms, and warn if its mean is implausible for the quantity."""
        terms = profile if isinstance(profile, list) else [profile]
        read = [series for term in terms if (series := self._term(key, term, quantity))]
        if len(read) < len(terms):
            return None
        series = sum(read[1:], start=read[0])
        constants = [term for term in terms if isinstance(term, float | int)]
        if len(constants) > 2:
            self._diagnostics.warn(key, _list_advice(constants))
        mean = series.mean(self._window.start, self._window.end)
        usual_min, usual_max = quantity.plausible_range
        if _range_error(series, quantity):
            # The days after the last horizon only value the final state, so they do not stop a run.
            series = series.between(series.start, self.horizon_end_ns)
            if error := _range_error(series, quantity):
                self._diagnostics.add(key, error)
                return None
            self._notes(key).append("It is out of range after the last horizon; there, its last day repeats.")
            series = extend_series(series, self.horizon_end_ns, self._window.latest)
        if not usual_min <= mean <= usual_max:
            unit = "per kWh" if quantity.unit == "price" else quantity.unit
            self._diagnostics.warn(key, f"averages {mean:,.4g} {unit}, which is unlikely. Check its unit")
        return series

    def history(self, profile: Profile, quantity: Quantity) -> Series:
        """Return a profile that has been read over `history_window`, with NaN where a file has no value."""
        window = self.history_window
        total = Series.constant(0.0, window.start, window.end)
        for term in profile if isinstance(profile, list) else [profile]:
            if isinstance(term, FileProfile):
                total += self._file_histories[term, quantity.unit]
            elif isinstance(term, DailyProfile):
                total += daily_series(term, window, self._zone)
            elif isinstance(term, ElapsedProfile):
                first_value = elapsed_series(term, self._window).values[0]
                total += Series.constant(first_value, window.start, window.end)
            else:
                total += Series.constant(term, window.start, window.end)
        return total

    def weather(
        self, key: Key, source: FileProfile, longitude: float | None, latitude: float | None = None
    ) -> Weather | None:
        """Return the weather in a file."""
        try:
            loaded = self._read_weather(
                source, self._folder, self._zone, self._window, longitude, latitude, self.history_window
            )
        except InputError as error:
            self._add_errors(key, error)
            return None
        self._record_provenance(key, source, loaded)
        self.weather_history = loaded.history
        if series := loaded.weather.air_temp_c or loaded.weather.ghi:
            self._note_if_short(key, series)
        return loaded.weather

    def _term(self, key: Key, term: Term, quantity: Quantity) -> Series | None:
        if isinstance(term, DailyProfile):
            self._notes(key).append(f"A daily table on the clock of {self._zone}.")
            return daily_series(term, self._window, self._zone)
        if isinstance(term, ElapsedProfile):
            self._notes(key).append("A table timed from the run's start.")
            return elapsed_series(term, self._window)
        if not isinstance(term, FileProfile):
            return Series.constant(term, self._window.earliest, self._window.latest)
        try:
            loaded = self._read_profile(
                term, self._folder, quantity.unit, self._zone, self._window, self.history_window
            )
        except InputError as error:
            self._add_errors(key, error)
            return None
        self._record_provenance(key, term, loaded)
        self._note_if_short(key, loaded.series)
        assert loaded.history
        self._file_histories[term, quantity.unit] = loaded.history
        return extend_series(loaded.series, self.horizon_end_ns, self._window.latest)

    def _notes(self, key: Key) -> list[str]:
        return self.provenance.notes.setdefault(format_key(key), [])

    def _add_errors(self, key: Key, error: InputError) -> None:
        for problem in error.problems:
            self._diagnostics.add(key, problem)

    def _record_provenance(
        self, key: Key, source: FileProfile, loaded: LoadedProfile | LoadedWeather
    ) -> None:
        self._notes(key).extend(loaded.notes)
        for warning in loaded.warnings:
            self._diagnostics.warn(key, warning)
        if loaded.filled:
            name = format_key(key)
            self.provenance.filled[name] = self.provenance.filled.get(name, 0) + loaded.filled
        self.provenance.sha256[source.file] = file_sha256(loaded.path)

    def _note_if_short(self, key: Key, series: Series) -> None:
        if series.end < self._window.latest:
            stop = format_local_time(series.end, self._zone)
            self._notes(key).append(f"It stops at {stop}; beyond that, its last day repeats.")
