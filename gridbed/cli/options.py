"""The arguments and options that several commands take."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from sim.errors import InputError


class Parity(StrEnum):
    """Parity of a serial line."""

    none = "none"
    even = "even"
    odd = "odd"


def require_positive(value: float | None) -> float | None:
    """Return an option's value if it is absent, or finite and above 0."""
    if value is not None and not (math.isfinite(value) and value > 0):
        raise BadParameter("must be a number above 0")
    return value


def parse_seconds(text: str | None, option: str) -> float | None:
    """Return an option's duration in seconds. A bare number counts as seconds."""
    from plant_models.schema.params import parse_duration

    if text is None:
        return None
    try:
        return parse_duration(f"{text}s" if text[-1:].isdigit() else text)
    except ValueError as error:
        raise InputError(f"{option} {text}: {error}") from None


ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help="A scenario file, or an example's name.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="A run folder.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a dotted key, as in time.duration=2h. Repeatable."),
]
Nominal = Annotated[
    bool, Option("--nominal", help="Run on the nominal plant, which the controller's own model describes.")
]
AllowFmu = Annotated[bool, Option("--allow-fmu", help="Load the scenario's FMUs, which are native code.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Force = Annotated[bool, Option("--force", help="Replace the output of an earlier command.")]
NoReport = Annotated[bool, Option("--no-report", help="Do not write report.html.")]
Workers = Annotated[
    int | None,
    Option(
        metavar="N",
        min=0,
        max=1024,
        help="The number of parallel runs on this machine; 0 runs them in this process. Default: one per core.",
    ),
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler, in place of local workers."),
]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]
UserController = Annotated[
    str | None,
    Option(metavar="FILE.py:Class", help="Use your own controller, from a file or by an entry point's name."),
]
ControllerArgs = Annotated[
    list[str] | None,
    Option(
        "--controller-arg",
        metavar="KEY=VALUE",
        help="A keyword argument for the class of --controller. Repeatable.",
    ),
]
UserMap = Annotated[
    list[str] | None,
    Option(
        "--map",
        metavar="MAP",
        help="Set modbus.map to a shipped register map, such as plc16, or to a TOML or CSV file. Repeatable.",
    ),
]
Host = Annotated[str, Option(help="The address to listen on. Modbus has no authentication.")]
Port = Annotated[int, Option(min=0, max=65535, help="The TCP port to listen on; 0 picks a free one.")]
Rtu = Annotated[bool, Option("--rtu", help="Use RTU framing over TCP, as a transparent gateway needs.")]
SerialPort = Annotated[
    str | None, Option(metavar="DEVICE", help="Serve RTU on this serial port, in place of TCP.")
]
Baud = Annotated[int, Option(min=50, max=12_000_000, help="The baud rate of the serial port.")]
ParityChoice = Annotated[Parity, Option(help="The parity of the serial port: none, even or odd.")]
StopBits = Annotated[int, Option(min=1, max=2, help="The number of stop bits of the serial port.")]
