"""Selects the value column of a table, and finds the unit that the file states for it."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import pyarrow.compute as pc

from plant_models.schema.spelling import suggestion
from sim.errors import InputError
from sim.formatting import quote, quote_list
from sim.readers.cells.cell_types import CellType, cell_type, dominant_type, number_format
from sim.readers.cells.masks import digit_mask
from sim.readers.cells.matching import name_words, normalise_name
from sim.readers.cells.units import Unit, conflicting_unit_in_name, fits_name, parse_unit, unit_in_name
from sim.readers.messages import KeyHint, file_error
from sim.readers.tables.publishers import Publisher
from sim.readers.tables.table import Table
from sim.readers.times.columns import TimeColumns
from sim.readers.values.weather_names import find_weather_columns

_IDENTIFIER_NAMES = (
    r"(.* )?(id|tunnus|ean( code)?|mpan|mprn|nmi|prm|serial|(serial|meter|account) (number|no)|\w*nummer)"
    r"|index|index level \d|unnamed 0|row|no|nr|tuotteen tyyppi|stn"
)
_UNIT_WORD = r"\b(units?|uom|\w*yksikko\w*|\w*einheit|\w*enhe[dt]|unit[ea]|unidad|eenheid)\b"
# The weather variable that is the default for a key's base unit.
_WEATHER_VARIABLE_BY_BASE = {"°C": "temp_air", "m/s": "wind_speed"}


def find_value_columns(table: Table, time_columns: TimeColumns | None) -> list[int]:
    """Return the numeric columns, without the time columns. Identifiers count only if there is nothing else."""
    excluded = time_columns.all if time_columns else set()
    numeric = [
        column
        for column in range(len(table.columns))
        if column not in excluded and _is_numeric(table, column)
    ]
    return [column for column in numeric if not is_identifier(table, column)] or numeric


def _is_numeric(table: Table, column: int) -> bool:
    sample = table.samples[column]
    types = [cell_type(cell) for cell in sample if re.search(r"\d", cell)]
    if not types and dominant_type(sample) is CellType.EMPTY:
        # The sample holds only missing values, so the whole column is searched.
        return bool(pc.any(pc.match_substring_regex(table.columns[column], r"^-?\d")).as_py())
    return types.count(CellType.NUMBER) > len(types) / 2


def is_identifier(table: Table, column: int) -> bool:
    """Return whether a column holds identifiers, such as a meter's serial number, or row numbers."""
    name = name_words(table.names[column])
    if re.fullmatch(_IDENTIFIER_NAMES, name):
        return True
    if (
        all(re.fullmatch(r"00\d{3,}", cell) for cell in table.samples[column])
        and len(set(table.samples[column])) == 1
    ):
        return True
    head = table.samples[column][:10]
    counts_rows = any(head == [str(first + row) for row in range(len(head))] for first in (0, 1))
    return name == "column 1" and counts_rows


def find_column(table: Table, requested: str) -> int | None:
    """Return the column that a user's text refers to, or None. Raise `InputError` if it fits several.

    The text may be the whole name, the name without its unit, its first or last words, or the column's number.
    """
    if len(table.aliases) == len(table.names) and requested not in table.names:
        with suppress(InputError):
            if (
                column := find_column(replace(table, names=table.aliases, aliases=[]), requested)
            ) is not None:
                return column
    key = normalise_name(requested)
    matchers: list[Callable[[str], bool]] = [lambda name: name == requested]
    if key:
        matchers += [
            lambda name: normalise_name(name) == key,
            lambda name: normalise_name(re.split(r"[(\[]", name)[0]) == key,
            lambda name: normalise_name(name).startswith(f"{key} "),
            lambda name: not key.isdecimal() and normalise_name(name).endswith(f" {key}"),
            lambda name: not key.isdecimal() and "." in name and f" {key} " in normalise_name(name),
        ]
    for matches in matchers:
        found = [column for column, name in enumerate(table.names) if matches(name)]
        if len(found) == 1:
            return found[0]
        if found:
            names = [table.names[column] for column in found]
            raise file_error(
                f"{quote(requested)} could be {quote_list(names)}.",
                "Write ",
                KeyHint.choice("column", names),
                ".",
            )
    number = re.fullmatch(r"(?:column )?([0-9]{1,4})", key)
    if number and 1 <= int(number[1]) <= len(table.names):
        return int(number[1]) - 1
    return None


def require_column(table: Table, requested: str, value_columns: list[int]) -> int:
    """Return the column that a user's text refers to, or raise `InputError` with the choices."""
    column = find_column(table, requested)
    if column is None:
        names = [table.names[column] for column in value_columns]
        hint = suggestion(requested, names)
        raise InputError(
            f"has no column {quote(requested)}.{hint} Its columns of numbers are {quote_list(names)}."
        )
    return column


def default_column(table: Table, value_columns: list[int], base: str | None, publisher: Publisher) -> int:
    """Return the only value column that can be meant, or raise `InputError`.

    `base` is the base unit of the scenario key that the column is for, or None if there is no key.
    """
    if not value_columns:
        raise InputError(f"has no column of numbers. Its columns are {quote_list(table.names)}.")
    names = {column: normalise_name(table.names[column]) for column in value_columns}
    units = {column: find_stated_unit(table, column, publisher) for column in value_columns}
    pattern = publisher.default_column
    publishers_default = [column for column in value_columns if pattern and re.match(pattern, names[column])]
    # An interval's cost follows from its consumption and its price, so it is never an input.
    not_costs = [
        column
        for column in value_columns
        if units[column] or not re.search(r"\b(costs?|kosten)\b", names[column])
    ]

    weather = []
    compatible = []
    if base is None:
        if not any(unit and unit.base in ("kW", "price") for unit in units.values()):
            weather = find_weather_columns("temp_air", table, value_columns, publisher)
        shortlists = [value_columns, not_costs, publishers_default, weather]
    else:
        if base in _WEATHER_VARIABLE_BY_BASE:
            weather = find_weather_columns(_WEATHER_VARIABLE_BY_BASE[base], table, value_columns, publisher)
        compatible = [column for column, unit in units.items() if unit is None or unit.base == base]
        shortlists = [value_columns, not_costs, weather, publishers_default, compatible]
    for shortlist in shortlists:
        if len(shortlist) == 1:
            return shortlist[0]

    with_unit = [column for column in compatible or value_columns if units[column]]
    candidates = [*weather, *publishers_default, *with_unit, *compatible, *value_columns]
    raise file_error(
        f"has several columns of numbers: {quote_list(table.names[column] for column in value_columns)}.",
        "Add ",
        KeyHint.choice("column", [table.names[column] for column in candidates]),
        ", or another.",
    )


def find_stated_unit(table: Table, column: int, publisher: Publisher) -> Unit | None:
    """Return a column's unit from the most specific statement of it.

    That is its cells, the publisher, its name, the legend, a column of units, and last the preamble.
    """
    name = table.names[column]
    if (
        unit := _unit_in_cells(table.samples[column])
        or _publisher_unit(name, publisher)
        or unit_in_name(name)
        or _unit_in_legend(table, column)
    ):
        return unit
    # A unit elsewhere in the file is not that of a cost, or of a column with an unknown unit in brackets.
    if re.search(r"[(\[].*[)\]]|\b(cost|kosten)\b", name.casefold()):
        return None
    unit = _unit_in_units_column(table, column)
    # The units in a legend belong to the columns that it describes.
    if unit is None and not any(_unit_in_legend(table, described) for described in table.legend):
        unit = _unit_in_preamble(table)
    return unit if unit and fits_name(unit, name) else None


def check_units_agree(table: Table, column: int) -> None:
    """Raise `InputError` if a column's name contradicts the row of units below it, or the legend."""
    name = table.names[column]
    named = unit_in_name(name)
    other = conflicting_unit_in_name(name) or _unit_in_legend(table, column)
    if named and other and named.contradicts(other):
        raise file_error(
            f"states both {other.name} and {named.name} for the column {quote(name)}.",
            "Add ",
            KeyHint("unit", other.name),
            " or ",
            KeyHint("unit", named.name),
            ", whichever is right.",
        )


def find_companion_column(table: Table, candidates: list[int], column: int) -> int | None:
    """Return which of several columns, such as those of units, belongs to a value column.

    It is the next to the right, unless the table puts them before their values.
    """
    left = [candidate for candidate in candidates if candidate < column]
    right = [candidate for candidate in candidates if candidate > column]
    if not left or not right:
        return right[0] if right else max(left, default=None)
    precede_values = any(_is_numeric(table, later) for later in range(candidates[-1] + 1, len(table.names)))
    return left[-1] if precede_values and left[-1] == column - 1 else right[0]


def _unit_in_legend(table: Table, column: int) -> Unit | None:
    entry = table.legend.get(column)
    return (parse_unit(entry) or unit_in_name(entry)) if entry else None


def _unit_in_cells(sample: list[str]) -> Unit | None:
    for cell in sample:
        form = number_format(digit_mask(cell))
        if form and form.unit:
            return form.unit
    return None


def _publisher_unit(name: str, publisher: Publisher) -> Unit | None:
    for pattern, unit in publisher.units:
        if match := re.fullmatch(pattern, normalise_name(name)):
            return parse_unit(match.expand(unit))
    return None


def _unit_in_units_column(table: Table, value_column: int) -> Unit | None:
    units_by_column = {}
    for column, name in enumerate(table.names):
        if re.search(_UNIT_WORD, name_words(name)):
            cells = pc.unique(table.columns[column]).to_pylist()[:100]
            if units := {parse_unit(cell) for cell in cells} - {None}:
                units_by_column[column] = units
    companion = find_companion_column(table, list(units_by_column), value_column)
    if companion is None:
        return None
    if len(units_by_column[companion]) > 1:
        raise file_error(f"the unit changes in the column {quote(table.names[companion])}.", "Use one unit.")
    return units_by_column[companion].pop()


def _unit_in_preamble(table: Table) -> Unit | None:
    """Return the unit that the preamble names, if it names exactly one."""
    texts = [value for key, value in table.metadata.items() if re.search(f"{_UNIT_WORD}$", key)]
    for row in table.preamble:
        # In "Rated power (kW), 5" the unit is that of the 5.
        if len(row) < 2 or cell_type(row[1]) is not CellType.NUMBER:
            texts += re.findall(r"(?i)(?:\bin |[(\[])([^\s()\[\],;]{2,12})", " ".join(row))
    units = {parse_unit(text) for text in texts} - {None}
    return units.pop() if len(units) == 1 else None
