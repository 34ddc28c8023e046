"""`gridbed fit`: model parameters from measurements."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridbed.cli.options import Force
from gridbed.stderr_log import print_stderr, print_warnings

if TYPE_CHECKING:
    from gridbed.fitting.measurements import ReadOptions
    from gridbed.fitting.result import FitResult

app = typer.Typer(help="Fit a model's parameters to measurements.", no_args_is_help=True)

_COLUMNS_PANEL = "Columns, where their names are not the usual ones"
_FORMAT_PANEL = "Reading the files"


class Label(StrEnum):
    """The end of its interval that a row's time marks."""

    start = "start"
    end = "end"


class DateOrder(StrEnum):
    """The order of day, month and year in a date."""

    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


class DecimalMark(StrEnum):
    """The decimal mark."""

    point = "."
    comma = ","


def _column_option(help_text: str) -> typer.models.OptionInfo:
    return typer.Option(help=help_text, metavar="COLUMN", rich_help_panel=_COLUMNS_PANEL)


def _format_option(help_text: str, metavar: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(help=help_text, metavar=metavar, rich_help_panel=_FORMAT_PANEL)


def _reject_nan(value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise typer.BadParameter("give a number")
    return value


Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="The measurements, as CSV, Excel, Parquet or MATLAB files in any order."
    ),
]
Out = Annotated[
    Path,
    typer.Option(
        metavar="FILE.toml", help="The file for the fitted parameters. A report is written beside it."
    ),
]
Validate = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="A file to predict but not to fit to. Repeatable.")
]
HoldOut = Annotated[
    float,
    typer.Option(
        min=0,
        max=0.8,
        metavar="SHARE",
        callback=_reject_nan,
        help="The fraction of the data to hold out for validation.",
    ),
]
Time = Annotated[str | None, _column_option("The column of elapsed time or timestamps.")]
Units = Annotated[
    list[str] | None,
    _format_option("The unit of a column, which is named by its option. Repeatable.", "NAME=UNIT"),
]
Sheet = Annotated[str | None, _format_option("The sheet to read, in a workbook with several.", "NAME")]
DecimalOption = Annotated[
    DecimalMark | None, _format_option("The decimal mark, where the numbers do not show it.")
]
DateOrderOption = Annotated[
    DateOrder | None, _format_option("The date order (dmy, mdy or ymd), where the dates do not show it.")
]
Timezone = Annotated[str | None, _format_option("The time zone of timestamps that state none.", "ZONE")]


@app.command()
def battery(
    files: Files,
    out: Out,
    validate: Validate = None,
    hold_out: HoldOut = 0.3,
    pairs: Annotated[
        int | None,
        typer.Option(
            min=0, max=6, help="The number of RC pairs. Default: as many as improve the fit, up to 5."
        ),
    ] = None,
    capacity_ah: Annotated[
        float | None,
        typer.Option(
            min=1e-6,
            max=1e6,
            metavar="AH",
            callback=_reject_nan,
            help="The cell's capacity. Default: measured from the data.",
        ),
    ] = None,
    force: Force = False,
    time: Time = None,
    voltage: Annotated[str | None, _column_option("The column of terminal voltage, in V or mV.")] = None,
    current: Annotated[
        str | None, _column_option("The column of current, in A or mA and with either sign convention.")
    ] = None,
    charge: Annotated[
        str | None, _column_option("The column of the tester's Ah counter, which bridges gaps in the log.")
    ] = None,
    temperature: Annotated[
        str | None, _column_option("The column of cell temperature, for pulse tests at several temperatures.")
    ] = None,
    unit: Units = None,
    sheet: Sheet = None,
    decimal: DecimalOption = None,
    date_order: DateOrderOption = None,
    timezone: Timezone = None,
) -> None:
    """Fit a cell to a slow discharge and a pulse test (HPPC)."""
    from gridbed.fitting.battery.fit import fit_battery
    from gridbed.fitting.parameter_file import check_fit_paths

    validate = validate or []
    check_fit_paths(out, "cell", force, [*files, *validate])
    columns = {
        "time": time,
        "voltage": voltage,
        "current": current,
        "charge": charge,
        "temperature": temperature,
    }
    options = _read_options(columns, unit, sheet, decimal, date_order, timezone)
    fit = fit_battery(files, validate, options, hold_out, pairs, capacity_ah)
    _write_and_print(fit, out, force)


@app.command()
def building(
    files: Files,
    out: Out,
    validate: Validate = None,
    hold_out: HoldOut = 0.3,
    ground_temp_c: Annotated[
        float | None,
        typer.Option(
            min=-30,
            max=50,
            metavar="C",
            callback=_reject_nan,
            help="Also fit a heat loss to the ground, at this temperature.",
        ),
    ] = None,
    force: Force = False,
    time: Time = None,
    room: Annotated[str | None, _column_option("The column of room temperature.")] = None,
    outdoor: Annotated[str | None, _column_option("The column of outdoor temperature.")] = None,
    heat: Annotated[
        str | None, _column_option("The column of heat into the room, as power, energy or a meter reading.")
    ] = None,
    sun: Annotated[str | None, _column_option("The column of global horizontal irradiance.")] = None,
    gains: Annotated[str | None, _column_option("The column of heat from people and appliances.")] = None,
    neighbour: Annotated[
        list[str] | None,
        _column_option("The column of an adjoining zone's temperature, to fit a conductance to. Repeatable."),
    ] = None,
    unit: Units = None,
    label: Annotated[
        Label | None,
        _format_option("Which end of its interval a time marks. Default: start, unless end fits far better."),
    ] = None,
    sheet: Sheet = None,
    decimal: DecimalOption = None,
    date_order: DateOrderOption = None,
    timezone: Timezone = None,
) -> None:
    """Fit a building to its room and outdoor temperature, heat and sun."""
    from gridbed.fitting.building.fit import fit_building
    from gridbed.fitting.parameter_file import check_fit_paths

    validate = validate or []
    check_fit_paths(out, "building", force, [*files, *validate])
    columns = {"time": time, "room": room, "outdoor": outdoor, "heat": heat, "sun": sun, "gains": gains}
    options = _read_options(columns, unit, sheet, decimal, date_order, timezone)
    label_name = label.value if label else None
    fit = fit_building(files, validate, options, hold_out, label_name, ground_temp_c, neighbour or [])
    _write_and_print(fit, out, force)


def _read_options(
    columns: dict[str, str | None],
    units: list[str] | None,
    sheet: str | None,
    decimal: DecimalMark | None,
    date_order: DateOrder | None,
    timezone: str | None,
) -> "ReadOptions":
    from gridbed.fitting.measurements import ReadOptions

    units_by_flag = {}
    for text in units or []:
        flag, _, unit = text.partition("=")
        units_by_flag[flag.strip()] = unit
    return ReadOptions(
        columns=columns,
        units=units_by_flag,
        sheet=sheet,
        decimal=decimal.value if decimal else None,
        date_order=date_order.value if date_order else None,
        timezone=timezone,
    )


def _write_and_print(fit: "FitResult", out: Path, force: bool) -> None:
    """Report a fit. A rejected one exits with 1, and its parameters are written only with `force`."""
    from gridbed.fitting.parameter_file import write_parameter_file
    from gridbed.report.fit_page import write_fit_page

    page = out.with_suffix(".html")
    writes_parameters = force or not fit.rejections
    if writes_parameters:
        write_parameter_file(fit, out)
    write_fit_page(fit, page, out.name)

    for note in fit.messages.notes:
        print_stderr(note)
    print_warnings(fit.messages.warnings)
    width = max(map(len, fit.estimates))
    estimates = [f"{key:<{width}}  {value}" for key, value in fit.estimates.items()]
    written = f"Wrote {out} and {page}"
    if not writes_parameters:
        written = f"Wrote {page}, but not {out}, since the fit is rejected. --force writes it all the same."
    print("\n".join([*estimates, "", *fit.error_lines(), "", written]), flush=True)
    for cause in fit.rejections:
        print_stderr(f"rejected: {cause}")
    if fit.rejections:
        raise typer.Exit(1)
