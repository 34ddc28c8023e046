"""`gridbed inspect`: shows how a data file is read."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from gridbed.cli.options import AsJson
from sim.errors import InputError
from sim.formatting import quote, quote_list

if TYPE_CHECKING:
    from plant_models.schema.profiles import FileProfile
    from sim.readers import FileSummary

_PLOT_WIDTH = 64
_PLOT_HEIGHT = 6
_BAR_CHARACTERS = " ▁▂▃▄▅▆▇█"
_LEVELS_PER_LINE = len(_BAR_CHARACTERS) - 1


def inspect(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A CSV, Excel, Parquet, JSON, XML, NEM12 or EPW file, which may be zipped."
        ),
    ],
    column: Annotated[str | None, Option(help="The name or number of the column to read.")] = None,
    unit: Annotated[str | None, Option(help="The column's unit, such as kW, kWh or EUR/MWh.")] = None,
    timezone: Annotated[str | None, Option(help="The file's time zone, such as Europe/Paris.")] = None,
    start: Annotated[str | None, Option(help="The first row's time, in a file with no timestamps.")] = None,
    step: Annotated[str | None, Option(help="The duration of each row, such as 15min.")] = None,
    label: Annotated[str | None, Option(help="Whether a time marks its interval's start or end.")] = None,
    date_order: Annotated[
        str | None, Option(help="The order of day, month and year: dmy, mdy or ymd.")
    ] = None,
    decimal: Annotated[
        str | None, Option(help="The decimal mark of the numbers: a point or a comma.")
    ] = None,
    counter: Annotated[bool | None, Option(help="Whether the energy is a running total.")] = None,
    sheet: Annotated[str | None, Option(help="The worksheet to read, or the file in a zip archive.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show how a data file is read, and the profile line to paste."""
    output = inspect_file(
        file,
        as_json=as_json,
        column=column,
        unit=unit,
        timezone=timezone,
        start=start,
        step=step,
        label=label,
        date_order=date_order,
        decimal=decimal,
        counter=counter,
        sheet=sheet,
    )
    print(output)


def inspect_file(path: Path, *, as_json: bool = False, **keys: Any) -> str:
    """Return the command's output. `keys` are those of a file profile, and one that is None is left out."""
    from sim.readers import summarise_file

    spec = _parse_profile(path, keys)
    try:
        summary = summarise_file(spec)
    except InputError as error:
        raise InputError(*map(_append_flags, error.problems)) from None
    if as_json:
        return json.dumps(summary.to_json(), indent=2)
    sections = [
        [str(path), *_message_lines(summary)],
        _statistics_lines(summary),
        _plot_lines(summary),
        _profile_lines(summary),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections)


def _parse_profile(path: Path, keys: dict[str, Any]) -> "FileProfile":
    from pydantic import ValidationError

    from plant_models.schema.profiles import FileProfile
    from sim.readers import KeyHint

    try:
        return FileProfile(
            file=path.as_posix(), **{key: value for key, value in keys.items() if value is not None}
        )
    except ValidationError as failure:
        problems = []
        for error in failure.errors():
            flag = KeyHint(str(error["loc"][0])).as_flag()
            text = error["ctx"]["error"] if error["type"] == "value_error" else error["msg"]
            problems.append(f"{flag} {error['input']}: {text}")
        raise InputError(*problems) from None


def _append_flags(message: str) -> str:
    """Return a message, followed by the first value that it suggests for each profile key, as a flag."""
    from sim.readers import key_hints

    flags: dict[str, str] = {}
    for hint in key_hints(message):
        if hint.value is not None:
            flags.setdefault(hint.key, hint.as_flag())
    if not flags:
        return message
    return f"{message} (Here: {' '.join(flags.values())})"


def _message_lines(summary: "FileSummary") -> list[str]:
    log = summary.file.log
    notes = [f"  {note}" for note in log.notes]
    warnings = [f"  Warning: {_append_flags(warning)}" for warning in log.warnings]
    return notes + warnings


def _statistics_lines(summary: "FileSummary") -> list[str]:
    statistics = summary.to_json()
    start = summary.format_time(summary.series.start)
    end = summary.format_time(summary.series.end)
    fields = {
        "covers": f"{start} to {end} ({summary.zone or 'as written'})",
        "rows": f"{statistics['rows']:,}, step {summary.column.intervals.describe_step()}",
        "missing": f"{statistics['missing']:,}",
        "values": "mean {mean:.6g}, min {min:.6g}, max {max:.6g}".format(**statistics),
    }
    if (first_gap_ns := summary.first_gap_ns) is not None:
        fields["missing"] += f", the first at {summary.format_time(first_gap_ns)}"
    if statistics["unit"]:
        fields["values"] += f" {statistics['unit']}"
    if (energy_kwh := summary.energy_kwh) is not None:
        fields["energy"] = f"{energy_kwh:,.3f} kWh"
    if summary.other_columns:
        fields["others"] = quote_list(summary.other_columns, 12)
    return [f"  {label:<8} {text}" for label, text in fields.items()]


def _plot_lines(summary: "FileSummary") -> list[str]:
    """Return a bar chart of the column. A part of the file that has no values stays empty."""
    overview = summary.overview(_PLOT_WIDTH)
    if overview is None:
        return []
    means = overview.means.tolist()
    known = [mean for mean in means if not math.isnan(mean)]
    low = min(known, default=math.nan)
    high = max(known, default=math.nan)
    span = (high - low) or 1
    max_level = _LEVELS_PER_LINE * _PLOT_HEIGHT
    levels = [0 if math.isnan(mean) else round(1 + (mean - low) / span * (max_level - 1)) for mean in means]

    ticks = {_PLOT_HEIGHT - 1: f"{high:.4g}", 0: f"{low:.4g}"}
    lines = []
    for line in reversed(range(_PLOT_HEIGHT)):
        heights = (min(max(level - _LEVELS_PER_LINE * line, 0), _LEVELS_PER_LINE) for level in levels)
        bars = "".join(_BAR_CHARACTERS[height] for height in heights).rstrip()
        lines.append(f"{ticks.get(line, ''):>10} │{bars}")
    # The time axis leaves out seconds.
    time_width = len("2024-01-01 00:00")
    start = summary.format_time(summary.series.start)[:time_width]
    end = summary.format_time(summary.series.end)[:time_width]
    lines.append(f"{'':>12}{start}{overview.label:^{_PLOT_WIDTH - 2 * time_width}}{end}")
    return lines


def _profile_lines(summary: "FileSummary") -> list[str]:
    """Return the profile to paste into a scenario, and the keys that a run may need besides."""
    import tomli_w

    pairs = ", ".join(tomli_w.dumps({key: value}).strip() for key, value in summary.profile_keys().items())
    lines = ["In a scenario, with the path from the scenario's folder:", f"  {{ {pairs} }}"]
    if summary.column.unit is None:
        example = "kWh" if summary.column.is_counter else "kW"
        lines.append(f"A scenario also needs the unit: add unit = {quote(example)}, or what it is.")
    if summary.zone is None:
        lines.append('It will be read in the site\'s time zone, unless you add one such as timezone = "UTC".')
    if group := summary.file.register_group:
        lines.append(
            f'It takes turns with other registers: write column = {quote(group)} for their sum, or add fill = "zero".'
        )
    elif summary.first_gap_ns is not None:
        lines.append('A run across a gap also needs fill = "linear" (or "previous", "zero" or a number).')
    if summary.may_lack_dst_hour:
        lines.append(
            "The hour that clocks skip in spring is no gap in a run. --timezone leaves it out here too."
        )
    return lines
