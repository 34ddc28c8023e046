"""Validates a time zone's name, and suggests the zone that an abbreviation or a UTC offset stands for."""

import re
from datetime import datetime, timedelta
from functools import cache
from importlib.resources import files
from zoneinfo import ZoneInfo, available_timezones

from plant_models.schema.spelling import suggestion

_WINTER_AND_SUMMER = (datetime(2025, 1, 15), datetime(2025, 7, 15))
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])\s*(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)
_MAX_SUGGESTIONS = 4
_GENERAL_ADVICE = ' Use an IANA name such as "Europe/Helsinki" or "UTC".'
# Suggested first, where they fit.
_WELL_KNOWN = (
    "Europe/Helsinki Europe/Berlin Europe/London Europe/Moscow America/New_York America/Chicago America/Denver "
    "America/Los_Angeles Asia/Shanghai Asia/Kolkata Asia/Tokyo Australia/Sydney"
)

_all_zones = cache(available_timezones)


def check_zone(name: str) -> str:
    """Return an IANA time zone's name as it is. Raise `ValueError`, with advice, for any other text."""
    if name not in _all_zones():
        raise ValueError(f"no such time zone.{_advice(name.strip())}")
    return name


def _advice(name: str) -> str:
    if match := _OFFSET.fullmatch(name):
        sign, hours, minutes = match.groups()
        offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
        return _offset_advice(-offset if sign == "-" else offset)
    zones = [
        zone
        for zone in _geographic_zones()
        if name.upper() in {ZoneInfo(zone).tzname(moment) for moment in _WINTER_AND_SUMMER}
    ]
    if zones:
        return f" Name the place, so that daylight saving time is known. {name} is used in {_some_of(zones)}."
    by_city = {zone.rpartition("/")[2].casefold(): zone for zone in _geographic_zones()}
    if zone_of_city := by_city.get(name.replace(" ", "_").casefold()):
        return f' Did you mean "{zone_of_city}"?'
    # A near miss among abbreviations or offsets would be another zone altogether.
    if "/" in name or name.upper() == "UTC":
        return suggestion(name, [*_geographic_zones(), "UTC"]) or _GENERAL_ADVICE
    return _GENERAL_ADVICE


def _offset_advice(offset: timedelta) -> str:
    advice = ""
    hours, remainder = divmod(offset, timedelta(hours=1))
    # POSIX counts these zones westward.
    fixed = f"Etc/GMT{-hours:+d}"
    if not remainder and fixed in _all_zones():
        advice = f' For that offset all year, write "{fixed}"; the sign is reversed on purpose.'
    zones = [zone for zone in _geographic_zones() if _standard_offset(zone) == offset]
    if zones:
        advice += f" For local time, name the place. That is the standard time of {_some_of(zones)}."
    return advice or _GENERAL_ADVICE


def _standard_offset(zone: str) -> timedelta:
    """Return a zone's offset from UTC without daylight saving time."""
    moments = (moment.replace(tzinfo=ZoneInfo(zone)) for moment in _WINTER_AND_SUMMER)
    return min(moment.utcoffset() or timedelta() for moment in moments)


def _some_of(zones: list[str]) -> str:
    shown = ", ".join(f'"{zone}"' for zone in zones[:_MAX_SUGGESTIONS])
    return f"{shown} and others" if len(zones) > _MAX_SUGGESTIONS else shown


@cache
def _geographic_zones() -> list[str]:
    """Return the zones that are named after a place, without their aliases."""
    table = (files("tzdata") / "zoneinfo" / "zone.tab").read_text(encoding="utf-8")
    zones = [line.split("\t")[2] for line in table.splitlines() if line and not line.startswith("#")]
    return [zone for zone in dict.fromkeys([*_WELL_KNOWN.split(), *zones]) if zone in _all_zones()]
