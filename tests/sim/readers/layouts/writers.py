"""Helpers that write a series in a layout, and the registry of layouts."""

import io
import json
import re
from collections.abc import Callable
from typing import NamedTuple

import openpyxl
import pandas as pd


class Row(NamedTuple):
    start: pd.Timestamp
    end: pd.Timestamp
    value: float
    total: float
    """The sum of the values before this one."""

    @property
    def comma(self):
        return str(self.value).replace(".", ",")

    @property
    def iso(self):
        return self.start.isoformat()

    @property
    def utc(self):
        return self.start.tz_convert("UTC")

    @property
    def utc_end(self):
        return self.end.tz_convert("UTC")


class Layout(NamedTuple):
    write: Callable
    unit: str | None
    keys: dict
    zone: str
    step: str
    states_its_zone: bool


LAYOUTS = {}


def layout(name, write, unit, zone="Europe/Berlin", step="1h", states_zone=True, **keys):
    LAYOUTS[name] = Layout(write, unit, keys, zone, step, states_zone)


def text(head, line, foot="", newest_first=False):
    return lambda rows: "\r\n".join(
        [*filter(None, [head]), *map(line, rows[:: -1 if newest_first else 1]), foot]
    )


def as_json(document):
    return lambda rows: json.dumps(document(rows))


def workbook(head, cells):
    def write(rows):
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in [*head, *map(cells, rows)]:
            book.active.append(row)
        book.save(file)
        return file.getvalue()

    return write


def numbered(rows):
    """Return each row with its number within its day."""
    return [(sum(o.start.day == r.start.day for o in rows[: i + 1]), r) for i, r in enumerate(rows)]


def repeated_hour_letter(r):
    """Return A or B for the two occurrences of the hour that repeats when DST ends, and else nothing."""
    same_hour = [(r.start + pd.Timedelta(hours=h)).hour == r.start.hour for h in (1, -1)]
    if same_hour[0]:
        return "A"
    return "B" if same_hour[1] else ""


def strftime(time, pattern):
    """Format a time. `%-d` and the like drop the leading zero, also on Windows, whose C library lacks them."""
    return time.strftime(re.sub(r"%-(\w)", lambda code: str(int(time.strftime(f"%{code[1]}"))), pattern))


def ms(time):
    return time.value // 10**6


DE = "%d.%m.%Y %H:%M"
US = "%-m/%-d/%Y %-I:%M %p"
ISO = "%Y-%m-%d %H:%M:%S"
Z = "%Y-%m-%dT%H:%M:%SZ"
HELSINKI = "Europe/Helsinki"
LONDON = "Europe/London"
PARIS = "Europe/Paris"
NEW_YORK = "America/New_York"
LOCAL = {"states_zone": False}
