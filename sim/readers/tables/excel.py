"""Parses Excel workbooks (.xlsx and .xls)."""

import io
import re
import warnings
import zipfile
from datetime import datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from plant_models.schema.spelling import suggestion
from sim.config.text import check_size
from sim.errors import InputError
from sim.formatting import quote, quote_list
from sim.readers.cells.cell_types import CellType, cell_type
from sim.readers.messages import KeyHint, file_error
from sim.readers.tables.delimited import parse_delimited
from sim.readers.tables.layout import HEAD_ROWS, detect_layout
from sim.readers.tables.table import Table, check_table_size, rows_to_columns, trim_row, unique_names

XLS_MAGIC = b"\xd0\xcf\x11\xe0"


class _NumericCell(str):
    """The text of a cell that the workbook stores as a number, and whose decimal mark is therefore ours."""


def parse_workbook(data: bytes, sheet: str | None) -> Table:
    """Return the table in an Excel workbook. `sheet` is needed if several sheets hold a time series."""
    return select_sheet(_read_xls_sheets(data) if data.startswith(XLS_MAGIC) else _read_sheets(data), sheet)


def select_sheet(sheets: dict[str, list[list[str]]], sheet: str | None) -> Table:
    """Return the table in the rows of the named sheet, or else of the only one that holds a time series."""
    if sheet is not None:
        for name, rows in sheets.items():
            if name.casefold().strip() == sheet.casefold().strip():
                return _sheet_table(name, rows)
        hint = suggestion(sheet, sheets)
        raise InputError(f"has no sheet {quote(sheet)}.{hint} Its sheets are {quote_list(sheets)}.")

    tables = {}
    errors = []
    for name, rows in sheets.items():
        try:
            tables[name] = _sheet_table(name, rows)
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0] if errors else InputError("has no sheets.")
    # A cover sheet has a few numbers or dates, but no series.
    names = [name for name, table in tables.items() if _has_series(table)] or list(tables)
    if len(names) > 1:
        raise file_error(
            f"has data on the sheets {quote_list(names)}.", "Add ", KeyHint.choice("sheet", names), "."
        )
    return tables[names[0]]


def _has_series(table: Table) -> bool:
    has_dates = any(sum(cell_type(cell) is CellType.DATE for cell in sample) > 2 for sample in table.samples)
    return has_dates or len(table) >= 24


def _read_sheets(data: bytes) -> dict[str, list[list[str]]]:
    """Return the rows of each sheet, as text."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                # Many exporters state a wrong size.
                sheet.reset_dimensions()
                sheets[sheet.title] = [trim_row([cell_text(cell) for cell in row]) for row in sheet.values]
            return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise InputError(f"is a damaged Excel workbook ({error}). Save it again.") from None


def _read_xls_sheets(data: bytes) -> dict[str, list[list[str]]]:
    """Return the rows of each sheet of an Excel 97-2003 workbook, as text."""
    import xlrd

    def value(cell: Any, date_mode: int) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            # Up to 1, which is 24:00, a serial date is a time of day.
            return (
                timedelta(days=cell.value)
                if cell.value <= 1
                else xlrd.xldate_as_datetime(cell.value, date_mode)
            )
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "#N/A"
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return cell.value

    try:
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
        return {
            sheet.name: [trim_row([cell_text(value(cell, book.datemode)) for cell in row]) for row in sheet]
            for sheet in book.sheets()
        }
    except Exception as error:  # xlrd raises many types for a damaged file
        raise InputError(
            f"is a damaged or password-protected Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _sheet_table(name: str, rows: list[list[str]]) -> Table:
    width = max(map(len, rows), default=0)
    if width == 1:
        # Excel puts a CSV file with another locale's delimiter into one column.
        return parse_delimited("".join(f"{''.join(row)}\n" for row in rows))
    check_table_size(len(rows), width)
    layout = detect_layout([row + [""] * (width - len(row)) for row in rows[:HEAD_ROWS]])
    data_rows = rows[layout.first_data_row :]
    _remove_marks_in_mixed_columns(data_rows)
    return Table(
        names=unique_names(layout.header, width),
        columns=rows_to_columns(data_rows, width),
        row_numbers=np.arange(layout.first_data_row, len(rows)) + 1,
        format_name=f"Excel, sheet {quote(name)}",
        preamble=layout.preamble,
        aliases=layout.aliases(width),
        decimal=".",
        has_typed_cells=True,
    )


def _remove_marks_in_mixed_columns(rows: list[list[str]]) -> None:
    """Rewrite numeric cells without a decimal mark, in each column that also has numbers stored as text.

    The column is then read correctly, whichever decimal mark its text cells use.
    """
    mixed_columns = {
        column
        for row in rows
        for column, cell in enumerate(row)
        if not isinstance(cell, _NumericCell)
        and ("," in cell or "." in cell)
        and cell_type(cell) is CellType.NUMBER
    }
    for column in mixed_columns:
        for row in rows:
            if column < len(row) and isinstance(row[column], _NumericCell):
                row[column] = _without_decimal_mark(row[column])


def _without_decimal_mark(number: str) -> str:
    """Return a number with an integer mantissa: "-1.25" gives "-125e-2"."""
    is_negative, digits, exponent = Decimal(number).as_tuple()
    sign = "-" if is_negative else ""
    return f"{sign}{''.join(map(str, digits))}e{exponent}"


def cell_text(cell: Any) -> str:
    """Return the text of a typed cell, in a form that reads back as the same number or time."""
    if cell is None:
        return ""
    if isinstance(cell, float):
        # A fourth decimal keeps the point in 1.234 from being taken for a thousands separator.
        is_ambiguous = re.fullmatch(r"-?\d{1,3}\.\d{3}", str(cell))
        return _NumericCell(f"{cell}0" if is_ambiguous else cell)
    if isinstance(cell, time):
        cell = timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second + cell.microsecond / 1e6)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, datetime):
        # Timestamps that were filled down a column drift by milliseconds.
        rounded = (cell + timedelta(milliseconds=500)).replace(microsecond=0)
        return str(rounded if abs(rounded - cell) < timedelta(milliseconds=50) else cell)
    return str(cell).strip()
