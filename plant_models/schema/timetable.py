"""Periods that recur weekly or occur once, such as a car's trips, and the series that they make."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from plant_models.calendar import days_between, to_ns, wall_clock_ns
from plant_models.schema.params import Params
from plant_models.schema.profiles import WEEKDAYS, Period, seconds_into_day
from plant_models.series import DAY_NS, SECOND_NS, Series


def _has_date(text: str) -> bool:
    return "-" in text


def _check_time(value: Any) -> str:
    text = value.isoformat() if isinstance(value, date | time) else value
    try:
        if _has_date(text):
            datetime.fromisoformat(text)
        else:
            seconds_into_day(text)
    except (TypeError, ValueError):
        raise ValueError('write a time of day, "07:30", or a date and time, "2025-01-15 07:30"') from None
    return text


TimeText = Annotated[str, BeforeValidator(_check_time)]
Days = Annotated[list[str], *Period.model_fields["days"].metadata]


def _parse_datetime_ns(text: str, zone: str) -> int:
    parsed = datetime.fromisoformat(text)
    if parsed.tzinfo:
        return to_ns(parsed)
    return wall_clock_ns(parsed.date(), 3600 * parsed.hour + 60 * parsed.minute + parsed.second, zone)


class Recurrence(Params):
    """A period that recurs on some days of the week or, if its times have dates, occurs once."""

    days: Days = list(WEEKDAYS)
    """Days on which the period begins, if it has no date: `"weekdays"`, `"weekend"`, or a list like `["mon"]`."""

    @property
    def endpoints(self) -> tuple[str, str]:
        """Its start and end, as the scenario writes them."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_endpoints(self) -> Self:
        first, last = self.endpoints
        if _has_date(first) != _has_date(last):
            raise ValueError("give both times with a date, or both without")
        if _has_date(first):
            start = datetime.fromisoformat(first)
            end = datetime.fromisoformat(last)
            if bool(start.tzinfo) != bool(end.tzinfo):
                raise ValueError("give both times with an offset from UTC, or both without")
            if end <= start:
                raise ValueError(f"it ends at {last}, which must be after {first}")
        return self

    def dated_span(self, zone: str) -> tuple[int, int] | None:
        """Return its start and end if it occurs once, or None if it recurs."""
        first, last = self.endpoints
        if not _has_date(first):
            return None
        return _parse_datetime_ns(first, zone), _parse_datetime_ns(last, zone)

    def occurrences(self, start: int, end: int, zone: str) -> Iterator[tuple[int, int]]:
        """Yield the start and end of each occurrence that overlaps the period.

        An occurrence that a daylight saving change would skip lasts one second.
        """
        if span := self.dated_span(zone):
            spans = [span]
        else:
            first, last = self.endpoints
            first_s = seconds_into_day(first)
            last_s = seconds_into_day(last)
            overnight = timedelta(days=1 if last_s <= first_s else 0)
            spans = [
                (wall_clock_ns(day, first_s, zone), wall_clock_ns(day + overnight, last_s, zone))
                for day in days_between(start - 2 * DAY_NS, end, zone)
                if WEEKDAYS[day.weekday()] in self.days
            ]
        for span_start, span_end in spans:
            if span_start < end and span_end > start:
                yield span_start, max(span_end, span_start + SECOND_NS)


class Pulse(NamedTuple):
    """A value that holds from `start` to `end`, and is zero at other times."""

    start: int
    end: int
    value: float


def sum_pulses(pulses: Sequence[Pulse], start: int, end: int) -> Series:
    """Return the sum of the pulses as a series from `start` to `end`."""
    times = [start, end]
    for pulse in pulses:
        times += [pulse.start, pulse.end]
    edges = np.unique(np.clip(np.array(times, dtype=np.int64), start, end))
    values = np.zeros(len(edges) - 1)
    for pulse in pulses:
        values[np.searchsorted(edges, pulse.start) : np.searchsorted(edges, pulse.end)] += pulse.value
    return Series(edges, values)
