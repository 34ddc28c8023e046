"""Generates reference.md from the declarations in the code: python docs/make_reference.py"""

import inspect
import json
import re
from collections import Counter, defaultdict
from datetime import datetime
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from typer.main import get_command

from docs.output_reference import output_blocks
from docs.python_reference import python_blocks
from gridbed.cli.app import app
from gridbed.studies import schema as studies
from gridbed.studies.sizing import schema as sizing
from gridbed.studies.sizing.methods import METHODS, get_method
from gridbed.studies.sizing.schema import ReliabilityParams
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
_COMMON_OPTION_MIN_COMMANDS = 3
_MAX_REPEATED_KEYS = 3
"""A class repeats up to this many keys from another's section, which is easier to read than a link."""
_GLOSSARY_TERMS = {
    "`adjusted_cost`": "adjusted_cost",
    "`stored_value`": "stored_value",
    "`oef`": "oef-oem-and-lpsp",
    "`oem`": "oef-oem-and-lpsp",
    "`lpsp`": "oef-oem-and-lpsp",
    "auto mode": "auto-mode",
    "lock-step": "lock-step",
    "nominal plant": "nominal",
    "paced run": "paced",
}
"""The terms that link to the glossary, with their anchors there."""


def markdown_table(header, rows):
    """Return a Markdown table, with the whitespace in each cell collapsed."""

    def escape(cell):
        return " ".join(str(cell).split()).replace("|", "\\|")

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(escape, line)) + " |" for line in lines)


def link_to(heading, text=None):
    """Return a link to a heading of this page."""
    anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
    return f"[{text or heading}](#{anchor})"


def link_terms(block):
    """Return a block in which the first use of each glossary term links to its definition."""
    for term, anchor in _GLOSSARY_TERMS.items():
        block = re.sub(rf"(?<=\s){term}(?![\w\]])", rf"[{term}](glossary.md#{anchor})", block, count=1)
    return block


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


def _declarations(params):
    """Return each key of a parameter class as the class that declares it and its name."""
    return [
        (next(cls for cls in params.__mro__ if name in inspect.get_annotations(cls)), name)
        for name in params.model_fields
    ]


class SchemaFormatter:
    """Formats parameter classes as Markdown. A class links to the section that describes its inherited keys."""

    def __init__(self):
        self._nested = {}
        """The classes that a key's type has linked to, by their headings."""
        self._headings = set()
        self._common_headings = set()
        self._key_headings = {}
        """The heading under which each declaration has been described."""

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
                return link_to("Profiles", "profile")
            options = [self.format_type(option, metadata) for option in arguments if option is not NoneType]
            return " or ".join(dict.fromkeys(options))
        if _is_duration(None, metadata):
            return "duration"
        if origin in (list, tuple):
            item = self.format_type(arguments[0])
            return "list" if item == "any" else f"list of {item}"
        if origin is dict and _is_params(arguments[1]):
            return f"table of {self.format_type(arguments[1])}"
        if _is_params(annotation):
            name = annotation.__name__.removesuffix("Params")
            self._nested[name] = annotation
            return link_to(name)
        name = "table" if origin is dict else _TYPE_NAMES.get(annotation, "any")
        bounds = ", ".join(f"{sign} {limit:g}" for sign, limit in _bounds(metadata).items())
        return f"{name} {bounds}".strip()

    def key_table(self, heading, declarations):
        """Return a table of keys, and note that they are described under this heading."""
        rows = []
        for params, name in declarations:
            self._key_headings.setdefault((params, name), heading)
            field = params.model_fields[name]
            type_name = self.format_type(field.annotation, field.metadata)
            description = params.describe_key(name)
            rows.append((f"`{field.alias or name}`", type_name, _format_default(field), description))
        # Two bases may declare the same key.
        return markdown_table(["Key", "Type", "Default", "Description"], dict.fromkeys(rows))

    def common_keys(self, heading, classes):
        """Yield a section with the keys that several of these classes inherit from a base that has no section."""
        counts = Counter(declaration for params in classes for declaration in _declarations(params))
        common = [(cls, name) for (cls, name), count in counts.items() if count > 1 and cls not in classes]
        self._common_headings.add(heading)
        yield f"### {heading}"
        yield "`type` is always required. The section of each type says which of the other keys it takes."
        yield self.key_table(heading, common)

    def section(self, heading, params, level=3, exclude=()):
        """Yield a parameter class's heading, its docstring and its keys."""
        self._headings.add(heading)
        yield f"{'#' * level} {heading}"
        yield inspect.cleandoc(params.__doc__)
        by_heading = defaultdict(list)
        for cls, name in _declarations(params):
            if name not in exclude:
                by_heading[self._key_headings.get((cls, name), heading)].append((cls, name))
        own = []
        links = []
        for other, declarations in by_heading.items():
            is_worth_a_link = other in self._common_headings or len(declarations) > _MAX_REPEATED_KEYS
            if other != heading and is_worth_a_link:
                names = ", ".join(f"`{name}`" for _, name in declarations)
                links.append(f"It also takes {names}: see {link_to(other)}.")
            else:
                own += declarations
        if own:
            yield self.key_table(heading, own)
        yield from links

    def nested_sections(self):
        """Yield a section for each class that has been linked to and has none yet."""
        # Formatting one class can link to others.
        while missing := [name for name in self._nested if name not in self._headings]:
            yield from self.section(missing[0], self._nested[missing[0]])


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


def _parameter_row(parameter):
    if parameter.param_type_name == "argument":
        usage = _argument_name(parameter)
    else:
        usage = " / ".join([*parameter.opts, *parameter.secondary_opts])
        if parameter.metavar:
            usage += f" {parameter.metavar}"
    if parameter.required:
        default = "required"
    elif parameter.default in (None, False):
        default = ""
    else:
        default = f"`{parameter.default}`"
    return (f"`{usage}`", default, parameter.help or "")


def _argument_name(argument):
    return argument.metavar or argument.name.upper()


def _commands(group, path="gridbed"):
    """Yield the full name and the object of each command in a group, and in its subgroups."""
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands(command, f"{path} {name}")
        else:
            yield f"{path} {name}", command


def _visible(command, kind):
    return [param for param in command.params if not param.hidden and param.param_type_name == kind]


def _help_blocks(command):
    """Yield the paragraphs of a command's help. One that the terminal does not rewrap is a list of actions."""
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        if paragraph.startswith("\b"):
            lines = [re.split(r" {2,}", line, maxsplit=1) for line in paragraph.splitlines()[1:]]
            yield markdown_table(["Action", "Description"], [[f"`{usage}`", text] for usage, text in lines])
        else:
            yield paragraph


def command_blocks():
    """Yield the options that many commands share, and then each command's help, arguments and other options."""
    commands = dict(_commands(get_command(app)))
    counts = Counter(
        _parameter_row(option) for command in commands.values() for option in _visible(command, "option")
    )
    common = sorted(row for row, count in counts.items() if count >= _COMMON_OPTION_MIN_COMMANDS)
    yield "## Commands"
    yield "### Common options"
    yield markdown_table(["Option", "Default", "Description"], common)
    for name, command in commands.items():
        arguments = _visible(command, "argument")
        rows = [_parameter_row(parameter) for parameter in [*arguments, *_visible(command, "option")]]
        yield f"### `{' '.join([name, *map(_argument_name, arguments)])}`"
        yield from _help_blocks(command)
        if own := [row for row in rows if row not in common]:
            yield markdown_table(["Argument or option", "Default", "Description"], own)
        if shared := [row[0] for row in rows if row in common]:
            yield f"{link_to('Common options')}: {', '.join(shared)}."


def scenario_blocks(formatter):
    """Yield the sections on a scenario's tables, other than its devices and faults."""
    yield from formatter.section("Scenario", TopParams, level=2)
    yield 'A *duration* is text such as `"15min"`, in ms, s, min, h, d or w.'
    ranked_peaks = Grid(GridParams(demand_peaks=2)).signals[-2:]
    grid_signals = (*Grid.signals, *PHASE_SIGNALS, *ranked_peaks)
    site_signals = {"grid": grid_signals, "network": Network(NetworkParams(), {}, True).signals}
    for name, params in SECTIONS.items():
        yield from formatter.section(f"`[{name}]`", params)
        if name in site_signals:
            yield signal_table(site_signals[name])
    yield from formatter.section("`[outside.NAME]`", HardwareParams)
    yield signal_table([STALE])
    yield "### Profiles"
    yield (
        "A *profile* is a value that can vary in time. It is a number, a [DailyProfile](#dailyprofile), an "
        "[ElapsedProfile](#elapsedprofile), a [FileProfile](#fileprofile), or a list of those, which are summed."
    )
    for profile in (DailyProfile, ElapsedProfile, FileProfile):
        yield from formatter.section(profile.__name__, profile)


def device_blocks(formatter):
    """Yield each device type's keys, signals and KPIs."""
    yield "## Devices"
    yield (
        "A device is a table `[devices.NAME]` with one of the types below. Its signals are named `NAME.SIGNAL`, and "
        "a signal's offset is its address within the device's block of [the native map](modbus.md#the-native-map)."
    )
    yield from formatter.common_keys(
        "Common device keys", [device.Params for device in DEVICE_TYPES.values()]
    )
    for kind, device in DEVICE_TYPES.items():
        yield from formatter.section(f"`{kind}`", device.Params, exclude=["type"])
        yield signal_table(device.signals)
        if device.kpis:
            yield kpi_table({kpi.name: kpi.description for kpi in device.kpis})


def fault_blocks(formatter):
    """Yield the keys of all faults, and then those of each type."""
    yield from formatter.section("Faults", faults.FaultParams, level=2)
    for kind, params in faults.FAULT_TYPES.items():
        yield from formatter.section(f"The `{kind}` fault", params, exclude=faults.FaultParams.model_fields)


def register_map_blocks(formatter):
    """Yield the tables of a register map."""
    yield "## Register map"
    yield from formatter.section("`[[registers]]`, or a row of CSV", MapEntry)
    yield from formatter.section("`[[commands]]` of a map", CommandEntry)
    yield from formatter.section("`[roles.NAME]`", Role)


def suite_blocks(formatter):
    """Yield the tables of a suite file."""
    yield from formatter.section("Suite", SuiteParams, level=2)
    yield from formatter.section("`[[cases]]`", SuiteCaseParams)
    yield from formatter.common_keys("Common check keys", [check.Params for check in CHECK_TYPES.values()])
    for kind, check in CHECK_TYPES.items():
        yield from formatter.section(f"The `{kind}` check", check.Params, exclude=["type"])


def sweep_blocks(formatter):
    """Yield the tables of a sweep's study file."""
    yield from formatter.section("Sweep study", sweeps.SweepParams, level=2)
    yield from formatter.section("`[cases.GROUP.NAME]`", studies.CaseParams)
    yield from formatter.section("A range in `[vary]`", studies.RangeParams)
    yield from formatter.section("`[economics]`", sweeps.EconomicsParams)


def sizing_blocks(formatter):
    """Yield the tables of a sizing's study file."""
    yield from formatter.section("Sizing study", sizing.SizingParams, level=2)
    yield from formatter.section("`[sizes.NAME]`", sizing.SizeParams)
    yield from formatter.section("`[choices.GROUP.OPTION]`", sizing.OptionParams)
    for method in METHODS:
        yield from formatter.section(f"`[{method}]`", get_method(method).Params)
    yield from formatter.section("`[reliability]`", ReliabilityParams)


def page_blocks():
    """Yield the headings, paragraphs and tables of the page's sections."""
    yield from command_blocks()
    formatter = SchemaFormatter()
    for blocks in (
        scenario_blocks,
        device_blocks,
        fault_blocks,
        register_map_blocks,
        suite_blocks,
        sweep_blocks,
        sizing_blocks,
    ):
        yield from blocks(formatter)
        yield from formatter.nested_sections()
    yield "## Clock registers"
    yield "These signals are named `clock.SIGNAL`, and their offsets are their addresses in the native map."
    yield signal_table(CLOCK.values())
    yield "## KPIs"
    yield "Some [device types](#devices) add KPIs of their own."
    yield kpi_table(KPIS | {kpi.name: kpi.description for kpi in Grid.kpis})
    yield from output_blocks(markdown_table)
    yield from python_blocks(markdown_table)


def reference():
    """Return the text of the page."""
    body = "\n\n".join(map(link_terms, page_blocks()))
    contents = ", ".join(map(link_to, re.findall(r"^## (.*)", body, re.MULTILINE)))
    introduction = (
        "This page is generated from the code by `python docs/make_reference.py`. "
        "The [glossary](glossary.md) defines its terms."
    )
    return f"# Reference\n\n{introduction}\n\nSections: {contents}.\n\n{body}\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
