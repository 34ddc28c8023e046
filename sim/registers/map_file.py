"""Reads the rows of a register map from TOML, or from a spreadsheet's CSV."""

import csv
import io
import re
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.config.text import read_text
from sim.config.toml import check_format_version, read_toml
from sim.errors import InputError
from sim.registers.map_schema import MapEntry, MapHeader, Role, resolve_alias
from sim.registers.map_validation import MapRow

MAP_FORMAT = 1
MAX_REGISTERS = 20_000
_COLUMN_ALIASES = {
    **dict.fromkeys(("unit_id", "slave", "slave_id", "device_id"), "unit"),
    **dict.fromkeys(("register", "addr", "register_address"), "address"),
    **dict.fromkeys(("data_type", "datatype"), "type"),
    **dict.fromkeys(("factor", "multiplier"), "scale"),
    **dict.fromkeys(("r_w", "rw"), "access"),
    **dict.fromkeys(("comment", "comments", "note", "notes", "remarks"), "description"),
}
_NUMERIC_KEYS = (
    "unit",
    "address",
    "scale",
    "sign",
    "offset",
    "value",
    "length",
    "bit",
    "bit_count",
    "min",
    "max",
)
_TRUTH_VALUES = {**dict.fromkeys(("true", "yes", "1"), True), **dict.fromkeys(("false", "no", "0"), False)}


class MapFile(NamedTuple):
    """The contents of a map's file, before validation."""

    rows: list[MapRow]
    roles: dict[str, Role]


def read_map_file(path: Path) -> MapFile:
    """Read a map from TOML or CSV. Raise `InputError` if it is none."""
    file = _read_toml(path) if path.suffix.lower() == ".toml" else MapFile(_read_csv_rows(path), {})
    count = sum(not row.is_command for row in file.rows)
    if not 0 < count <= MAX_REGISTERS:
        raise InputError(f"{path}: has {count:,} registers; give between 1 and {MAX_REGISTERS:,}")
    return file


def _read_toml(path: Path) -> MapFile:
    document = read_toml(path)
    diagnostics = Diagnostics(str(path))
    check_format_version(document, MAP_FORMAT, diagnostics)
    version = document.pop("format", MAP_FORMAT)
    if version != MAP_FORMAT:
        diagnostics.add(["format"], f"must be {MAP_FORMAT}", version)
    entries = document.pop("registers", None)
    if not _is_list_of_tables(entries):
        diagnostics.add(
            ["registers"], "add a table headed [[registers]] for each, with signal, address and type"
        )
    commands = document.pop("commands", [])
    if not _is_list_of_tables(commands):
        diagnostics.add(["commands"], "add a table headed [[commands]] for each, with signal and cases")
    header = diagnostics.validate(MapHeader, document, [])
    diagnostics.raise_errors()
    assert header

    # What is left at the top level are defaults for every entry.
    document.pop("roles", None)
    rows = [MapRow(str(path), f"register {n}", document | entry) for n, entry in enumerate(entries, 1)]
    for number, command in enumerate(commands, 1):
        rows.append(MapRow(str(path), f"command {number}", {"unit": header.unit} | command, is_command=True))
    return MapFile(rows, header.roles)


def _is_list_of_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _read_csv_rows(path: Path) -> list[MapRow]:
    text = read_text(path)
    for separator in ",;\t":
        try:
            lines = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
        except csv.Error as error:
            raise InputError(f"{path}: not a CSV file ({error}). Save it as CSV, or write TOML") from None
        for header_number, header in enumerate(lines, 1):
            keys = _column_keys(header)
            if "address" not in keys or "type" not in keys:
                continue
            _check_columns(path, header_number, keys)
            rows = {
                number: cells
                for number, cells in enumerate(lines[header_number:], header_number + 1)
                if any(cell.strip() for cell in cells) and not cells[0].startswith("#")
            }
            if _is_units_row(rows.get(header_number + 1, [])):
                rows.pop(header_number + 1, None)
            _remove_thousands_separators(list(rows.values()), keys.index("address"))
            return [
                MapRow(str(path), f"row {number}", _parse_row(path, number, keys, cells))
                for number, cells in rows.items()
            ]
    raise InputError(f"{path}: no header row found. It needs the columns signal, address and type")


def _is_units_row(cells: list[str]) -> bool:
    """Return whether a row has only dashes and text in brackets, as a row of units below the header does."""
    return all(re.fullmatch(r"[-–]?|[(\[].*[)\]]", cell.strip()) for cell in cells)


def _remove_thousands_separators(rows: list[list[str]], column: int) -> None:
    """Rewrite addresses such as 40,001 in place. An address is a whole number, so the mark is no decimal mark."""
    rows = [row for row in rows if column < len(row)]
    # A spreadsheet may have given every address three decimals.
    if all(re.search(r"[.,]000$", row[column].strip()) for row in rows):
        return
    for row in rows:
        if re.fullmatch(r"[1-9]\d{0,2}[.,'’\s]\d{3}", row[column].strip()):
            row[column] = re.sub(r"\D", "", row[column])


def _column_keys(header: list[str]) -> list[str]:
    """Return the entry's key for each column. Those with the key `label` are ignored."""
    names = [re.sub(r"\W+", "_", cell.strip().lower()).strip("_") for cell in header]
    aliases = dict(_COLUMN_ALIASES)
    aliases["name"] = "label" if "signal" in names else "signal"
    # Beside a column of unit IDs, "unit" is the unit of measurement.
    if any(_COLUMN_ALIASES.get(name) == "unit" for name in names):
        aliases["unit"] = "held_in"
    return [aliases.get(name, name) for name in names]


def _check_columns(path: Path, row: int, keys: list[str]) -> None:
    known = list(MapEntry.model_fields)
    problems = []
    for key in filter(None, dict.fromkeys(keys)):
        if key not in (*known, "label"):
            fix = suggestion(key, known) or f" Delete it, or name it one of {', '.join(known)}."
            problems.append(f'{path}, row {row}: unknown column "{key}".{fix}')
        elif keys.count(key) > 1 and key != "description":
            problems.append(f'{path}, row {row}: two columns give "{key}"; keep one')
    if problems:
        raise InputError(*problems)


def _parse_row(path: Path, row: int, keys: list[str], cells: list[str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, cell in zip_longest(keys, map(str.strip, cells), fillvalue=""):
        if not cell or key == "label":
            continue
        if not key:
            raise InputError(
                f'{path}, row {row}: "{cell[:40]}" is under no column. Quote a cell with a comma'
            )
        is_text = (
            key == "value" and resolve_alias(dict(zip(keys, cells, strict=False)).get("type")) == "string"
        )
        fields[key] = cell.removeprefix("'") if is_text else _parse_cell(key, cell)
    if isinstance(fields.get("unit"), str) and "held_in" not in fields:
        fields["held_in"] = fields.pop("unit")
    return fields


def _parse_cell(key: str, cell: str) -> Any:
    """Return a cell's value as TOML would give it. What cannot be parsed stays text, for validation to report."""
    if key in _NUMERIC_KEYS:
        return _parse_number(cell)
    if key == "heartbeat":
        return _TRUTH_VALUES.get(cell.lower(), cell)
    if key == "choices":
        return [_parse_number(choice) for choice in re.split(r"\s*[|;]\s*", cell)]
    if key == "enum":
        pairs = [item.rpartition("=") for item in re.split(r"[|;]", cell.removeprefix("'"))]
        return {code.strip(): _parse_number(value.strip()) for code, _, value in pairs}
    # A leading apostrophe is how a spreadsheet is told that a cell is text.
    return cell.removeprefix("'")


def _parse_number(cell: str) -> int | float | str:
    """Return a cell's number. Anything ambiguous stays text, for validation to report."""
    text = cell.replace("−", "-")
    text = {"+": "1", "-": "-1"}.get(text, text)
    text = re.sub(r"[.,]00?$", "", text)
    with suppress(ValueError):
        return int(text, 16 if text.lower().startswith("0x") else 10)
    # The comma in 1,000 may be a decimal mark or a thousands separator.
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        return cell
    with suppress(ValueError):
        return float(text.replace(",", "."))
    return cell
