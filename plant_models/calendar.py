"""The site's local calendar: its hours, days and months as UTC timestamps in nanoseconds."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from plant_models.series import HOUR_NS, SECOND_NS, Times

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_ns(timestamp: datetime) -> int:
    """Return an aware datetime as nanoseconds since 1970, UTC."""
    return (timestamp - _EPOCH) // timedelta(microseconds=1) * 1000


def unix_s_to_ns(unix_s: float) -> int:
    """Return a Unix time as nanoseconds, rounded to the millisecond, since a float cannot hold it exactly."""
    return round(unix_s * 1000) * 1_000_000


def from_ns(ns: int, zone: str = "UTC") -> datetime:
    """Return nanoseconds since 1970 as a datetime in `zone`."""
    return (_EPOCH + timedelta(microseconds=int(ns) // 1000)).astimezone(ZoneInfo(zone))


def format_local_time(ns: int, zone: str) -> str:
    """Return a timestamp as local time for messages, with seconds only if they are not zero."""
    local = from_ns(ns, zone)
    return local.strftime("%Y-%m-%d %H:%M:%S %Z" if local.second else "%Y-%m-%d %H:%M %Z")


def wall_clock_ns(day: date, seconds: int, zone: str) -> int:
    """Return when the local clock first shows, or skips past, `seconds` after midnight on `day`."""
    wall = datetime.combine(day, time()) + timedelta(seconds=seconds)
    ns = to_ns(wall.replace(tzinfo=ZoneInfo(zone)))
    # zoneinfo puts a skipped time after the clock change, so step back to the change itself.
    while from_ns(ns - 60 * SECOND_NS, zone).replace(tzinfo=None) >= wall:
        ns -= 60 * SECOND_NS
    return ns


def days_between(start: int, end: int, zone: str) -> list[date]:
    """Return every local date that the period from `start` to `end` touches."""
    first = from_ns(start, zone).date()
    last = from_ns(end, zone).date()
    return [first + timedelta(days=n) for n in range((last - first).days + 1)]


def hour_edges(start: int, end: int, zone: str) -> Times:
    """Return the boundaries of the local clock hours that cover the period."""
    first = to_ns(from_ns(start, zone).replace(minute=0, second=0, microsecond=0))
    return np.arange(first, end + HOUR_NS, HOUR_NS, dtype=np.int64)


def window_edges(start: int, end: int, zone: str, window_s: float) -> Times:
    """Return the boundaries of the equal windows into which the local clock hours that cover the period divide."""
    hours = hour_edges(start, end, zone)
    window_ns = round(window_s * SECOND_NS)
    # np.arange finds its length in floating point, which cannot resolve a nanosecond over months.
    return hours[0] + window_ns * np.arange((hours[-1] - hours[0]) // window_ns + 1, dtype=np.int64)


def day_edges(start: int, end: int, zone: str) -> Times:
    """Return the boundaries of the local calendar days that cover the period."""
    days = days_between(start, max(end - 1, start), zone)
    return np.array([wall_clock_ns(day, 0, zone) for day in (*days, days[-1] + timedelta(days=1))])


def month_edges(start: int, end: int, zone: str) -> Times:
    """Return the boundaries of the local calendar months that cover the period."""
    month = from_ns(start, zone).date().replace(day=1)
    edges = [wall_clock_ns(month, 0, zone)]
    while edges[-1] < end:
        month = (month + timedelta(days=32)).replace(day=1)
        edges.append(wall_clock_ns(month, 0, zone))
    return np.array(edges, dtype=np.int64)
