"""Profiles: time-varying scenario values, written as a constant, a schedule, a data file or a sum."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from plant_models.schema.params import Duration, Params, parse_duration

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_GROUPS = {"weekday": WEEKDAYS[:5], "weekend": WEEKDAYS[5:]}

Value = Annotated[float, Field(ge=-1e9, le=1e9)]


def seconds_into_day(clock: str) -> int:
    """Return the seconds since midnight of a time of day such as "07:30"."""
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", clock)
    if not match:
        raise ValueError(f'"{clock}" is not a time of day; use "00:00" to "23:59"')
    return int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3] or 0)


def _check_schedule(table: dict[str, float]) -> dict[str, float]:
    if not table:
        raise ValueError('give at least one time of day, as in { "00:00" = 0.4 }')
    if len({seconds_into_day(clock) for clock in table}) < len(table):
        raise ValueError("a time of day appears twice; keep one")
    return table


def _expand_days(days: Any) -> list[str]:
    expanded: list[str] = []
    for day in days if isinstance(days, list) else [days]:
        word = str(day).lower()
        if word.removesuffix("s") in _DAY_GROUPS:
            expanded += _DAY_GROUPS[word.removesuffix("s")]
        elif word in WEEKDAYS + _WEEKDAY_NAMES:
            expanded.append(word[:3])
        else:
            raise ValueError('use "weekdays", "weekend", or a list such as ["mon", "sat"]')
    return expanded


def _check_month_day(text: str) -> str:
    try:
        return date.fromisoformat(f"2000-{text}").strftime("%m-%d")
    except ValueError:
        raise ValueError('write the month, then the day, as in "11-01"') from None


DailySchedule = Annotated[dict[str, Value], AfterValidator(_check_schedule)]
MonthDay = Annotated[str, AfterValidator(_check_month_day)]


class Period(Params):
    """Weekdays and a season in which another daily schedule applies."""

    daily: DailySchedule
    """The daily schedule for these days, as values by time of day."""
    days: Annotated[list[str], BeforeValidator(_expand_days)] = list(WEEKDAYS)
    """Days of the week on which the schedule applies: `"weekdays"`, `"weekend"`, or a list such as `["mon", "sat"]`."""
    first_day: MonthDay = "01-01"
    """First day of the season, as month and day. A season may span New Year."""
    last_day: MonthDay = "12-31"
    """Last day of the season, as month and day."""

    def covers(self, day: date) -> bool:
        """Return whether the period applies on `day`."""
        if WEEKDAYS[day.weekday()] not in self.days:
            return False
        month_day = f"{day.month:02}-{day.day:02}"
        if self.first_day <= self.last_day:
            return self.first_day <= month_day <= self.last_day
        # The season spans New Year.
        return month_day >= self.first_day or month_day <= self.last_day


class DailyProfile(Params):
    """A daily schedule in the site's local time."""

    daily: DailySchedule
    """Values by time of day. Each holds until the next, and the last one wraps past midnight."""
    periods: list[Period] = []
    """Schedules for certain weekdays and seasons. If several cover a day, the last one applies."""


def elapsed_seconds(text: str) -> float:
    """Return the seconds in a time after the run's start, such as "90s". Unlike a duration, it may be zero."""
    if re.fullmatch(r"0+\s*(ms|s|min|h|d|w)?", text):
        return 0.0
    try:
        return parse_duration(text)
    except ValueError:
        raise ValueError(
            f'"{text}" is not a time after the start; write it as in "0s" or "2min 30s"'
        ) from None


def _check_elapsed(table: dict[str, float]) -> dict[str, float]:
    times_s = {elapsed_seconds(text) for text in table}
    if 0 not in times_s:
        raise ValueError('give the value at the start, as in { "0s" = 0.4 }')
    if len(times_s) < len(table):
        raise ValueError("a time appears twice; keep one")
    return table


class ElapsedProfile(Params):
    """A schedule that is timed from the run's start, whenever that is."""

    elapsed: Annotated[dict[str, Value], AfterValidator(_check_elapsed)]
    """Values by elapsed time, from `"0s"`. Each holds until the next, and the first also before the start."""


def _check_timestamp(value: Any) -> str:
    text = value.isoformat() if isinstance(value, date) else value
    try:
        datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise ValueError('write a date or a time, such as "2024-01-31" or "2024-01-31 06:00"') from None
    return text


def _check_fill(value: Any) -> Any:
    is_number = type(value) in (int, float) and abs(value) < math.inf
    if not is_number and value not in ("previous", "linear", "zero"):
        raise ValueError('write "previous", "linear", "zero" or a number')
    return value


Fill = Literal["previous", "linear", "zero"] | float


class FileProfile(Params):
    """A column of a data file."""

    file: str
    """Path of the data file, relative to the scenario's folder."""
    column: str | None = None
    """Name of the column to read. Required if several columns could be meant."""
    unit: str | None = None
    """Unit of the column's values. Required if the file does not state it."""
    timezone: str | None = None
    """Time zone of timestamps that state none, such as "Europe/Paris" or "UTC+2". Default: the site's time zone."""
    scale: float = 1.0
    """Factor applied to the values after conversion to the key's unit."""
    offset: float = 0.0
    """Constant added to the values after `scale`."""
    fill: Annotated[Fill, BeforeValidator(_check_fill)] | None = None
    """How to fill gaps: "previous", "linear", "zero" or a number in the file's unit. Default: gaps are an error."""
    start: Annotated[str, BeforeValidator(_check_timestamp)] | None = None
    """Start time of the first row, in a file with no timestamps."""
    step: Duration | None = None
    """Duration of each row. Required in a file with no timestamps."""
    label: Literal["start", "end"] | None = None
    """Which end of its interval a row's timestamp marks, if the file does not say. Default: the start."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Order of day, month and year. Required if the dates are ambiguous, such as 01/02/2024."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Required if the numbers are ambiguous, such as 1,234."""
    counter: bool | None = None
    """Whether an energy column is a cumulative meter reading. Required if its values do not show it."""
    sheet: str | None = None
    """Name of the worksheet to read, or of the file in a zip archive. Required if there are several with data."""


class WeatherColumn(Params):
    """The column that holds one weather variable. Its name alone is short for `{ column = "name" }`."""

    column: str
    """Name or number of the column."""
    unit: str | None = None
    """Unit of the column's values, if the file does not state it."""
    scale: float = 1.0
    """Factor applied to the values after conversion to °C, W/m² or m/s."""


def _name_as_column(value: Any) -> Any:
    if not isinstance(value, str | dict | WeatherColumn | None):
        raise ValueError('write the column\'s name or number in quotes, or { column = "name", unit = "..." }')
    return {"column": value} if isinstance(value, str) else value


_WeatherColumn = Annotated[WeatherColumn | None, BeforeValidator(_name_as_column)]


class WeatherProfile(FileProfile):
    """A weather file. `column`, `unit`, `scale` and `offset` refer to the air temperature."""

    temp_air: _WeatherColumn = None
    """Column of the outdoor air temperature. Default: found by its name."""
    ghi: _WeatherColumn = None
    """Column of the global horizontal irradiance. Default: found by its name, or the sum of direct and diffuse."""
    dni: _WeatherColumn = None
    """Column of the direct irradiance on a plane that faces the sun. Default: found by its name."""
    bhi: _WeatherColumn = None
    """Column of the direct (beam) irradiance on a horizontal plane. Default: found by its name."""
    dhi: _WeatherColumn = None
    """Column of the diffuse horizontal irradiance. Default: found by its name."""
    wind_speed: _WeatherColumn = None
    """Column of the wind speed. Default: found by its name."""


def _profile_tag(value: Any) -> str | None:
    if isinstance(value, dict):
        if "elapsed" in value:
            return "<elapsed>"
        is_daily = "file" not in value and ("daily" in value or "periods" in value)
        return "<daily>" if is_daily else "<file>"
    forms = {
        DailyProfile: "<daily>",
        ElapsedProfile: "<elapsed>",
        FileProfile: "<file>",
        list: "<sum>",
        int: "<number>",
        float: "<number>",
    }
    return next((tag for kind, tag in forms.items() if isinstance(value, kind)), None)


_PROFILE_DISCRIMINATOR = Discriminator(
    _profile_tag,
    custom_error_type="profile",
    custom_error_message='give a number without quotes or unit, { daily = { "00:00" = ... } } or { file = "..." }',
)
_Number = Annotated[Value, Tag("<number>")]
_Daily = Annotated[DailyProfile, Tag("<daily>")]
_Elapsed = Annotated[ElapsedProfile, Tag("<elapsed>")]
_File = Annotated[FileProfile, Tag("<file>")]
Term = Annotated[_Number | _Daily | _Elapsed | _File, _PROFILE_DISCRIMINATOR]
Profile = Annotated[
    _Number | _Daily | _Elapsed | _File | Annotated[list[Term], Field(min_length=1), Tag("<sum>")],
    _PROFILE_DISCRIMINATOR,
]
"""A number, a daily or an elapsed-time table, a file, or a list of these to be added up."""


@dataclass(frozen=True)
class Quantity:
    """An annotation that marks a parameter as a profile, and states its unit."""

    unit: str
    plausible_range: tuple[float, float] = (-1e9, 1e9)
    """The plausible range of the profile's mean. A mean outside it causes a warning."""
    valid_range: tuple[float, float] = (-math.inf, math.inf)
    """The range of the profile's values. A value outside it is an error."""


POWER = Quantity("kW")
POWER_LIMIT = Quantity("kW", valid_range=(0, math.inf))
PRICE = Quantity("price", (-20, 20))
TEMPERATURE = Quantity("°C", (-60, 60))


def is_time_varying(profile: Profile | None) -> bool:
    """Return whether a profile is set, and is more than a plain number."""
    return profile is not None and not isinstance(profile, int | float)


def field_quantity(params_type: type[Params], name: str) -> Quantity | None:
    """Return the `Quantity` of a field, or None if the field is not a profile."""
    metadata = params_type.model_fields[name].metadata
    return next((item for item in metadata if isinstance(item, Quantity)), None)


def profiles_in(params: Params) -> Iterator[tuple[str, Profile, Quantity]]:
    """Yield the key, value and quantity of every profile that is set in `params`."""
    for name, value in params:
        quantity = field_quantity(type(params), name)
        if quantity and value is not None:
            yield name, value, quantity
