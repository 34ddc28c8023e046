"""`gridbed probe`: what a run would read from real devices and write to them."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from gridbed.cli import options
from sim.errors import InputError
from sim.formatting import format_table

if TYPE_CHECKING:
    from hil.hardware.probe import DeviceReport

_LIMIT_KEYS = ("min_kw", "max_kw", "safe_kw")


def probe(
    target: Annotated[
        str,
        Argument(
            metavar="TARGET",
            help="A SunSpec device's HOST:PORT or serial port; or a scenario with [outside] tables.",
        ),
    ],
    unit: Annotated[
        int | None, Option(min=0, max=255, help="The device's Modbus unit number. Default: 1.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Override a scenario's dotted key or, for an address, a key of [outside.NAME] such as baud=9600.",
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Show what a run would read from a real device and what it would write, without writing."""
    from sim.scenario.hardware import is_endpoint

    is_address = is_endpoint(target) and not Path(target).is_file() and not target.endswith(".toml")
    probe_target = _probe_address if is_address else _probe_scenario
    reports = probe_target(target, unit, overrides)
    if as_json:
        print(json.dumps([_as_dict(report) for report in reports], indent=2))
    else:
        _print_reports(reports, is_address)

    failed = [report for report in reports if report.error]
    if is_address and len(failed) == len(reports):
        raise InputError(f"{target} gives no power as a meter, a PV array or a battery. Check --unit")
    if failed and not is_address:
        raise InputError(*(f"{target}: outside.{report.name}: {report.error}" for report in failed))


def _probe_address(address: str, unit: int | None, overrides: list[str] | None) -> list["DeviceReport"]:
    from hil.hardware.probe import probe_unit
    from sim.config.diagnostics import Diagnostics
    from sim.config.overrides import parse_override
    from sim.scenario.hardware import HardwareParams

    table: dict[str, Any] = dict(map(parse_override, overrides or ()))
    if "map" in table:
        raise InputError(
            "a map names a scenario's signals. Put it in an [outside] table, and probe that scenario"
        )
    table["connect"] = address
    if unit is not None:
        table["unit"] = unit
    if table.keys() & set(_LIMIT_KEYS):
        table.setdefault("allow_writes", True)
    diagnostics = Diagnostics(address)
    params = diagnostics.validate(HardwareParams, table, [])
    if params is None or diagnostics.errors:
        raise diagnostics.as_error()
    return probe_unit(params)


def _probe_scenario(name: str, unit: int | None, overrides: list[str] | None) -> list["DeviceReport"]:
    from gridbed.scenario_source import ScenarioSource
    from hil.hardware.probe import probe_scenario

    if re.fullmatch(r"[\d.]+|localhost", name) and not Path(name).is_file():
        raise InputError(f"a device's address needs its port, which is usually 502: {name}:502")
    if unit is not None:
        raise InputError("--unit is for an address. For a scenario, give --set outside.NAME.unit=N")
    scenario = ScenarioSource.from_command(name, overrides).load()
    if not scenario.hardware:
        raise InputError(f"{name} has no real device. Add a table [outside.NAME], or probe a HOST:PORT")
    return list(probe_scenario(scenario))


def _as_dict(report: "DeviceReport") -> dict[str, Any]:
    return asdict(report) | {"readings": [reading._asdict() for reading in report.readings]}


def _print_reports(reports: list["DeviceReport"], is_address: bool) -> None:
    if is_address:
        _print_device(reports[0].connect, reports[0])
    for report in reports:
        if is_address:
            print(f"\nAs a {report.name}")
        else:
            _print_device(f"{report.name} at {report.connect}", report)
        if report.readings:
            rows = [[quantity, _format_number(value), source] for quantity, value, source in report.readings]
            print(format_table([["reading", "value", "from"], *rows], right=(1,)))
        if report.error:
            print(f"  Not usable: {report.error}")
        else:
            _print_writes(report)
        for hint in report.hints:
            print(f"  Hint: {hint}")
        if not is_address:
            print()
    print("\nNothing was written." if is_address else "Nothing was written.")


def _print_device(title: str, report: "DeviceReport") -> None:
    print(f"{title}: {report.identity}" if report.identity else title)
    if report.models:
        first_address = min(report.models.values())
        print(f"  SunSpec models from address {first_address}: {', '.join(map(str, report.models))}")


def _print_writes(report: "DeviceReport") -> None:
    if report.not_writable:
        print(f"  It cannot be written: {report.not_writable}")
        return
    if not report.writes:
        print("  It is only read.")
        return
    opening = "A run writes" if report.allow_writes else "Only with allow_writes, a run would write"
    print(
        f"  {opening} these registers with function {report.write_function} (0-based addresses, raw values):"
    )
    keys = [key for key in _LIMIT_KEYS if any(key in write.values for write in report.writes)]
    rows = [["register", "unit", "address", "type", "now", *(f"at {key}" for key in keys), "written"]]
    for write in report.writes:
        numbers = [write.now, *(write.values.get(key) for key in keys)]
        when = "if it differs" if write.only_if_different else "with each command"
        rows.append(
            [
                write.name,
                str(write.unit_id),
                str(write.address),
                write.type,
                *map(_format_number, numbers),
                when,
            ]
        )
    print(format_table(rows, right=(1, 2, *range(4, 5 + len(keys)))))


def _format_number(value: float | None) -> str:
    return "-" if value is None else f"{value:.10g}"
