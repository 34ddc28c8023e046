"""Generates reference.md from the declarations in the code: python docs/make_reference.py"""

import inspect
import json
from datetime import datetime
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from typer.main import get_command

from docs.python_reference import python_blocks
from gridbed.cli.app import app
from gridbed.studies import schema as studies
from gridbed.studies.sizing import schema as sizing
from gridbed.studies.sizing.methods import METHODS, get_method
from gridbed.studies.sizing.schema import ComponentParams, ReliabilityParams
from gridbed.studies.suite.checks import CHECK_TYPES
from gridbed.studies.suite.schema import SuiteCaseParams, SuiteParams
from gridbed.studies.sweep import schema as sweeps
from plant_models.electrical.grid import Grid, GridParams
from plant_models.network.network import Network
from plant_models.network.phases import PHASE_SIGNALS
from plant_models.network.topology import NetworkParams
from plant_models.registry import DEVICE_TYPES
from plant_models.schema.params import Params, format_duration, parse_duration
from plant_models.schema.profiles import DailyProfile, ElapsedProfile, FileProfile
from plant_models.schema.signals import STALE
from sim.faults import schema as faults
from sim.registers.map_schema import CommandEntry, MapEntry, Role
from sim.registers.signals import CLOCK
from sim.results.kpis import KPIS
from sim.scenario.hardware import HardwareParams
from sim.scenario.schema import SECTIONS, TopParams

PAGE = Path(__file__).with_name("reference.md")
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_TYPE_NAMES = {
    float: "number",
    int: "whole number",
    str: "text",
    bool: "true or false",
    datetime: "date and time",
}
_UNBOUNDED = 1e9
"""Bounds of this size only guard against overflow, and are not shown."""


def markdown_table(header, rows):
    """Return a Markdown table, with the whitespace in each cell collapsed."""

    def escape(cell):
        return " ".join(str(cell).split()).replace("|", "\\|")

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(escape, line)) + " |" for line in lines)


def _bounds(metadata):
    """Return the numeric bounds in a field's metadata, by comparison sign."""
    bounds = {}
    for item in metadata:
        bounds |= _bounds(getattr(item, "metadata", ()))
        for name, sign in _BOUNDS.items():
            limit = getattr(item, name, None)
            if limit is not None and abs(limit) < _UNBOUNDED:
                bounds[sign] = limit
    return bounds


def _is_duration(annotation, metadata=()):
    if any(getattr(item, "func", None) is parse_duration for item in metadata):
        return True
    arguments = get_args(annotation)
    return any(_is_duration(argument, arguments[1:]) for argument in arguments)


def _is_params(annotation):
    return isinstance(annotation, type) and issubclass(annotation, Params)


def _leaf_types(annotation):
    return [leaf for argument in get_args(annotation) for leaf in _leaf_types(argument)] or [annotation]


def _format_default(field):
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if _is_duration(field.annotation, field.metadata) and isinstance(default, float):
        default = format_duration(default)
    if isinstance(default, str | int | float) and default != "":
        return f"`{json.dumps(default)}`"
    return ""


class SchemaFormatter:
    """Formats parameter classes as Markdown, and collects the nested classes that they link to."""

    def __init__(self):
        self.nested = {profile.__name__: profile for profile in (DailyProfile, ElapsedProfile, FileProfile)}

    def format_type(self, annotation, metadata=()):
        """Return a field's type in words, with its bounds."""
        origin = get_origin(annotation)
        arguments = get_args(annotation)
        if origin is Annotated:
            return self.format_type(arguments[0], (*metadata, *arguments[1:]))
        if origin is Literal:
            return ", ".join(f"`{json.dumps(choice)}`" for choice in arguments)
        if origin in (Union, UnionType):
            if DailyProfile in _leaf_types(annotation):
                return "profile"
            options = [self.format_type(option, metadata) for option in arguments if option is not NoneType]
            return " or ".join(dict.fromkeys(options))
        if _is_duration(None, metadata):
            return "duration"
        if origin in (list, tuple):
            return f"list of {self.format_type(arguments[0])}"
        if origin is dict and _is_params(arguments[1]):
            return f"table of {self.format_type(arguments[1])}"
        if _is_params(annotation):
            name = annotation.__name__.removesuffix("Params")
            self.nested[name] = annotation
            return f"[{name}](#{name.lower()})"
        name = "table" if origin is dict else _TYPE_NAMES.get(annotation, "any")
        bounds = ", ".join(f"{sign} {limit:g}" for sign, limit in _bounds(metadata).items())
        return f"{name} {bounds}".strip()

    def format_params(self, params, exclude=()):
        """Return a parameter class's docstring, and a table of its keys."""
        rows = [
            [
                f"`{field.alias or name}`",
                self.format_type(field.annotation, field.metadata),
                _format_default(field),
                field.description or "",
            ]
            for name, field in params.model_fields.items()
            if name not in exclude
        ]
        blocks = []
        if params.__doc__:
            blocks.append(inspect.cleandoc(params.__doc__))
        if rows:
            blocks.append(markdown_table(["Key", "Type", "Default", "Description"], rows))
        return "\n\n".join(blocks)


def signal_table(signals):
    """Return a table of signals, with their register offsets."""
    rows = [
        [
            f"`{signal.name}`",
            signal.unit,
            "" if signal.offset is None else signal.offset,
            "rw" if signal.writable else "r",
            signal.description,
        ]
        for signal in signals
    ]
    return markdown_table(["Signal", "Unit", "Offset", "Access", "Description"], rows)


def kpi_table(descriptions):
    """Return a table of KPIs, from their descriptions by name."""
    return markdown_table(
        ["KPI", "Description"], [[f"`{name}`", text] for name, text in descriptions.items()]
    )


def _option_row(option):
    usage = " / ".join([*option.opts, *option.secondary_opts])
    if option.metavar:
        usage += f" {option.metavar}"
    if option.required:
        default = "required"
    elif option.default in (None, False):
        default = ""
    else:
        default = f"`{option.default}`"
    return [f"`{usage}`", default, option.help or ""]


def command_blocks(group, path="gridbed"):
    """Yield the help and the options of each command in a group, and in its subgroups."""
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from command_blocks(command, f"{path} {name}")
            continue
        visible = [param for param in command.params if not param.hidden]
        arguments = [
            param.metavar or param.name.upper() for param in visible if param.param_type_name == "argument"
        ]
        options = [_option_row(param) for param in visible if param.param_type_name == "option"]
        yield f"### `{' '.join([path, name, *arguments])}`\n\n{inspect.cleandoc(command.help)}"
        if options:
            yield markdown_table(["Option", "Default", "Description"], options)


def other_files():
    """Yield the heading and parameter class of each table in the files that are not scenarios."""
    yield "Register map: `[[registers]]`, or a row of CSV", MapEntry
    yield "Register map: `[[commands]]`", CommandEntry
    yield "Register map: `[roles.NAME]`", Role
    yield "Suite", SuiteParams
    yield "Suite: `[[cases]]`", SuiteCaseParams
    for kind, check in CHECK_TYPES.items():
        yield f'Suite: a check with `type = "{kind}"`', check.Params
    yield "Study", sweeps.SweepParams
    yield "Study: `[cases.GROUP.NAME]`", studies.CaseParams
    yield "Study: a range in `[vary]`", studies.RangeParams
    yield "Sizing study", sizing.SizingParams
    yield "Sizing study: `[sizes.NAME]`", sizing.SizeParams
    yield "Sizing study: `[choices.GROUP.OPTION]`", sizing.OptionParams
    yield "Sizing study: an option's `costs.NAME`", sizing.CostParams
    for method in METHODS:
        yield f"Sizing study: `[{method}]`", get_method(method).Params
    yield "Sizing study: `[reliability]`", ReliabilityParams
    yield "Sizing study: `[reliability.components.NAME]`", ComponentParams


def page_blocks():
    """Yield the page's headings, paragraphs and tables."""
    formatter = SchemaFormatter()
    yield "# Reference\n\nGenerated from the code by `python docs/make_reference.py`."
    yield "## Commands"
    yield from command_blocks(get_command(app))
    yield from python_blocks(markdown_table)
    yield "## Scenario"
    yield (
        'A *duration* is text such as `"15min"` (ms, s, min, h, d, w). A *profile* is a number, a '
        "[DailyProfile](#dailyprofile), an [ElapsedProfile](#elapsedprofile), "
        "a [FileProfile](#fileprofile), or a list of those, which are added."
    )
    yield formatter.format_params(TopParams)
    ranked_peaks = Grid(GridParams(demand_peaks=2)).signals[-2:]
    grid_signals = (*Grid.signals, *PHASE_SIGNALS, *ranked_peaks)
    site_signals = {"grid": grid_signals, "network": Network(NetworkParams(), {}, True).signals}
    for name, params in SECTIONS.items():
        yield f"### `[{name}]`\n\n{formatter.format_params(params)}"
        if name in site_signals:
            yield signal_table(site_signals[name])
    yield f"### `[outside.NAME]`\n\n{formatter.format_params(HardwareParams)}\n\n{signal_table([STALE])}"
    yield "## Devices\n\nEach is a table `[devices.NAME]` with a `type`. Its signals are `NAME.SIGNAL`."
    for kind, device in DEVICE_TYPES.items():
        yield f"### `{kind}`"
        yield formatter.format_params(device.Params, exclude=["type"])
        yield signal_table(device.signals)
        if device.kpis:
            yield kpi_table({kpi.name: kpi.description for kpi in device.kpis})
    yield f"## Faults\n\nEach is a table `[[faults]]`. {formatter.format_params(faults.FaultParams)}"
    for kind, params in faults.FAULT_TYPES.items():
        yield f"### `{kind}`\n\n{formatter.format_params(params, exclude=faults.FaultParams.model_fields)}"
    yield f"## Clock registers\n\nTheir names begin with `clock.`.\n\n{signal_table(CLOCK.values())}"
    yield "## KPIs\n\n" + kpi_table(KPIS | {kpi.name: kpi.description for kpi in Grid.kpis})
    yield "## Other files"
    for heading, params in other_files():
        yield f"### {heading}\n\n{formatter.format_params(params)}"
    yield "## Nested tables"
    # Formatting one nested class can add others to the end of the list.
    index = 0
    while index < len(formatter.nested):
        name, params = list(formatter.nested.items())[index]
        yield f"### {name}\n\n{formatter.format_params(params)}"
        index += 1


def reference():
    """Return the text of the page."""
    return "\n\n".join(page_blocks()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
