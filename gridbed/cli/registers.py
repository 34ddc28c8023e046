"""`gridbed registers`: the register map."""

import csv
import json
import sys
from typing import Annotated, Any

from typer import Option

from gridbed.cli.options import AsJson, Overrides, ScenarioName, UserMap
from gridbed.stderr_log import print_stderr
from sim.errors import InputError
from sim.formatting import format_table


def registers(
    scenario: ScenarioName,
    as_json: AsJson = False,
    as_csv: Annotated[
        bool, Option("--csv", help="Print CSV, which can be edited into a map of your own.")
    ] = False,
    sunspec: Annotated[
        bool, Option("--sunspec", help="List the SunSpec points, in place of the map.")
    ] = False,
    forecasts: Annotated[
        bool, Option("--forecasts", help="List the forecasts' registers, in place of the map.")
    ] = False,
    user_map: UserMap = None,
    overrides: Overrides = None,
) -> None:
    """Print the register map of a scenario, or of a suite's cases."""
    from gridbed.examples import document_kind
    from gridbed.scenario_source import ScenarioSource
    from gridbed.studies.suite.loader import load_suite
    from hil.modbus.forecast_unit import list_forecast_registers
    from hil.modbus.sunspec.plant_devices import list_sunspec_points
    from sim.registers.native_map import list_registers
    from sim.scenario.scenario import Scenario

    def list_rows(loaded: Scenario) -> list[dict[str, Any]]:
        if forecasts:
            return list_forecast_registers(loaded)
        return list_sunspec_points(loaded) if sunspec else list_registers(loaded.plant, loaded.user_map)

    if as_json and as_csv:
        raise InputError("--json and --csv are both given; keep one")
    if sunspec and forecasts:
        raise InputError("--sunspec and --forecasts are both given; keep one")
    source = ScenarioSource.from_command(scenario, overrides, user_map)
    if sunspec:
        source = source.with_overrides({"modbus.sunspec": True})
    if forecasts:
        source = source.with_overrides({"modbus.forecasts": True})
    cases = load_suite(scenario, source.overrides).cases if document_kind(scenario) == "suite" else []
    loaded = cases[0].scenario if cases else source.load()
    rows = list_rows(loaded)

    differing = [repr(case.name) for case in cases if list_rows(case.scenario) != rows]
    if differing:
        print_stderr(
            f"These are the registers of case {cases[0].name!r}. They differ in {', '.join(differing)}."
        )
    if loaded.settings.modbus.sunspec and not sunspec:
        print_stderr("SunSpec is served too; --sunspec lists its points.")
    if loaded.settings.modbus.forecasts and not forecasts:
        print_stderr("Forecasts are served too; --forecasts lists their registers.")

    if as_json:
        print(json.dumps(rows, indent=2))
    elif as_csv:
        _print_csv(rows)
    else:
        _print_table(rows)


def _columns(rows: list[dict[str, Any]]) -> list[str]:
    """Return every key that a row has, with the description last."""
    keys = dict.fromkeys(key for row in rows for key in row if key != "description")
    return [*keys, "description"]


def _print_table(rows: list[dict[str, Any]]) -> None:
    columns = _columns(rows)
    cells = [[str(row.get(key, "")) for key in columns] for row in rows]
    print("Addresses are 0-based. Unless a row says otherwise: holding registers, high word first.\n")
    print(format_table([columns, *cells], right=(1,)))


def _print_csv(rows: list[dict[str, Any]]) -> None:
    writer = csv.DictWriter(sys.stdout, _columns(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _escape_cell(value) for key, value in row.items()} for row in rows)


def _escape_cell(cell: object) -> object:
    """Keep a spreadsheet from taking a name for a formula. Reading the map back removes the one apostrophe."""
    if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "'")):
        return f"'{cell}"
    return cell
