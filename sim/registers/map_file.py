"""Reads the rows of a register map from TOML, or from a spreadsheet's CSV."""

import csv
import io
import re
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

from plant_models.schema.spelling import suggestion
from sim.config.diagnostics import Diagnostics
from sim.config.text import read_text
from sim.config.toml import check_format_version, read_toml
from sim.errors import InputError
from sim.registers.user_map import MapDefaults, MapEntry, MapRow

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
_NUMERIC_KEYS = ("unit", "address", "scale", "sign", "offset", "value")


def read_map_rows(path: Path) -> list[MapRow]:
    """Return the rows of a map's file, not yet validated."""
    rows = _read_toml_rows(path) if path.suffix.lower() == ".toml" else _read_csv_rows(path)
    if not 0 < len(rows) <= MAX_REGISTERS:
        raise InputError(f"{path}: has {len(rows):,} registers; give between 1 and {MAX_REGISTERS:,}")
    return rows


def _read_toml_rows(path: Path) -> list[MapRow]:
    document = read_toml(path)
    diagnostics = Diagnostics(str(path))
    check_format_version(document, MAP_FORMAT, diagnostics)
    version = document.pop("format", MAP_FORMAT)
    if version != MAP_FORMAT:
        diagnostics.add(["format"], f"must be {MAP_FORMAT}", version)
    entries = document.pop("registers", None)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        diagnostics.add(
            ["registers"], "add a table headed [[registers]] for each, with signal, address and type"
        )
    # What is left at the top level are defaults for every entry.
    diagnostics.validate(MapDefaults, document, [])
    diagnostics.raise_errors()
    return [
        MapRow(str(path), f"register {number}", document | entry) for number, entry in enumerate(entries, 1)
    ]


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
        if key in _NUMERIC_KEYS:
            fields[key] = _parse_number(cell)
        else:
            # A leading apostrophe is how a spreadsheet is told that a cell is text.
            fields[key] = cell.removeprefix("'")
    if isinstance(fields.get("unit"), str) and "held_in" not in fields:
        fields["held_in"] = fields.pop("unit")
    return fields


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
