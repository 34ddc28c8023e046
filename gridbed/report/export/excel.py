"""Writes a run as an Excel workbook, in which text never becomes a formula.

openpyxl makes the workbook, its styles and its text. It would take many minutes over a year of one-minute
steps, so rows of numbers are inserted into its sheets as XML while the file is saved.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from openpyxl.cell import WriteOnlyCell
from openpyxl.utils import get_column_letter

from sim.results.kpis import kpi_descriptions
from sim.results.run import Run
from sim.results.table import Table, select_rows

_EXCEL_EPOCH = pd.Timestamp("1899-12-30")
_MAX_BYTES_PER_CELL = 60


class SheetLimits(NamedTuple):
    """The size of a sheet, by default Excel's maximum, and the number of cells converted to XML at a time."""

    rows: int = 1_048_576
    columns: int = 16_384
    cells_per_chunk: int = 500_000


_DEFAULT_LIMITS = SheetLimits()


def write_excel(
    run: Run, path: Path, show_milliseconds: bool = False, limits: SheetLimits = _DEFAULT_LIMITS
) -> None:
    """Write the time series, the KPIs and a description of each column.

    A time series that exceeds one sheet continues in the next: `timeseries`, `timeseries 2`, and so on.
    """
    workbook = _Workbook(limits.cells_per_chunk)
    timezone = run.scenario.timeline.timezone
    time_format = "yyyy-mm-dd hh:mm:ss.000" if show_milliseconds else "yyyy-mm-dd hh:mm:ss"
    formats = {"time": f'{time_format} "UTC"', "local_time": time_format}
    for number, part in enumerate(_split_into_sheets(run.table, timezone, limits), 1):
        workbook.add_numeric_sheet("timeseries" if number == 1 else f"timeseries {number}", part, formats)

    descriptions = kpi_descriptions(run.scenario.plant)
    kpis = [[name, value, descriptions.get(name, "")] for name, value in run.kpis.items()]
    workbook.add_sheet("kpis", ["kpi", "value", "meaning"], [22, 14, 90], kpis)

    columns = [
        ["time", "", "at the step's start", "In UTC"],
        ["local_time", "", "at the step's start", f"In {timezone}"],
    ]
    for name, signal in run.scenario.plant.signals.items():
        sampling = "at the step's end" if signal.kind == "state" else "over the step"
        columns.append([name, signal.unit, sampling, signal.description.replace("`", "")])
    workbook.add_sheet("columns", ["column", "unit", "taken", "meaning"], [36, 10, 20, 70], columns)
    workbook.save(path)


class _SheetRange(NamedTuple):
    """The part of a run's table that one sheet holds. It is read only when the sheet is saved."""

    table: Table
    timezone: str
    rows: range
    signals: list[str]

    @property
    def header(self) -> list[str]:
        """The column names. Excel has no time zones, so there is both UTC and local time."""
        return ["time", "local_time", *self.signals]

    def read(self) -> pd.DataFrame:
        """Return the sheet's rows, with naive times."""
        values = select_rows(self.table, self.rows.start, self.rows.stop, ["time", *self.signals])
        utc = values["time"]
        columns = dict(values.items())
        columns["time"] = utc.dt.tz_localize(None)
        columns["local_time"] = utc.dt.tz_convert(self.timezone).dt.tz_localize(None)
        return pd.DataFrame({name: columns[name] for name in self.header}, copy=False)


def _split_into_sheets(table: Table, timezone: str, limits: SheetLimits) -> Iterator[_SheetRange]:
    """Yield parts that each fit a sheet."""
    data_rows = limits.rows - 1
    data_columns = limits.columns - 2
    for column in range(1, len(table.columns), data_columns):
        signals = list(table.columns[column : column + data_columns])
        for row in range(0, max(len(table), 1), data_rows):
            yield _SheetRange(table, timezone, range(row, min(row + data_rows, len(table))), signals)


class _NumericSheet(NamedTuple):
    sheet: Any
    part: _SheetRange
    style_ids: list[int]


class _Workbook:
    def __init__(self, cells_per_chunk: int) -> None:
        self._book = openpyxl.Workbook(write_only=True)
        self._cells_per_chunk = cells_per_chunk
        self._numeric_sheets: list[_NumericSheet] = []

    def add_sheet(
        self, title: str, header: Sequence[str], widths: Sequence[int], rows: Iterable[Sequence[Any]] = ()
    ) -> Any:
        """Add a sheet through openpyxl, and return it."""
        sheet = self._book.create_sheet(title)
        sheet.freeze_panes = "B2"
        for column, width in enumerate(widths, 1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        for row in (header, *rows):
            sheet.append([_text_cell(sheet, value) if isinstance(value, str) else value for value in row])
        return sheet

    def add_numeric_sheet(self, title: str, part: _SheetRange, formats: dict[str, str]) -> None:
        """Add a sheet of numbers and naive times. `formats` holds Excel's number formats, by column."""
        widths = [min(max(len(name), len(formats.get(name, "")), 10) + 2, 60) for name in part.header]
        sheet = self.add_sheet(title, part.header, widths)
        style_ids = []
        for name in part.header:
            cell = WriteOnlyCell(sheet)
            cell.number_format = formats.get(name, "General")
            style_ids.append(cell.style_id)
        self._numeric_sheets.append(_NumericSheet(sheet, part, style_ids))

    def save(self, path: Path) -> None:
        """Copy openpyxl's archive to a file, inserting the rows of each numeric sheet below its header."""
        skeleton = BytesIO()
        self._book.save(skeleton)
        numeric_by_path = {numeric.sheet.path.lstrip("/"): numeric for numeric in self._numeric_sheets}
        with ZipFile(skeleton) as source, ZipFile(path, "w", ZIP_DEFLATED, compresslevel=3) as target:
            for name in source.namelist():
                numeric = numeric_by_path.get(name)
                if numeric is None:
                    target.writestr(name, source.read(name))
                    continue
                head, closing_tag, tail = source.read(name).partition(b"</sheetData>")
                cell_count = len(numeric.part.rows) * len(numeric.part.header)
                needs_zip64 = cell_count * _MAX_BYTES_PER_CELL >= 2**31
                with target.open(name, "w", force_zip64=needs_zip64) as member:
                    member.write(head)
                    member.writelines(
                        _rows_xml(numeric.part.read(), numeric.style_ids, self._cells_per_chunk)
                    )
                    member.write(closing_tag + tail)


def _text_cell(sheet: Any, text: str) -> Any:
    # The format does not allow control characters, so they are written as escape sequences.
    cell = WriteOnlyCell(sheet, re.sub(r"[\0-\x08\x0b-\x1f]", lambda match: ascii(match[0])[1:-1], text))
    cell.data_type = "s"
    return cell


def _cells_xml(column: pd.Series, style_id: int) -> pa.Array:
    if column.dtype.kind == "M":
        column = (column - _EXCEL_EPOCH) / pd.Timedelta(days=1)
    numbers = column.to_numpy(dtype=float)
    digits = pa.array(numbers, mask=~np.isfinite(numbers)).cast(pa.string())
    opening = f'<c s="{style_id}"><v>' if style_id else "<c><v>"
    return pc.binary_join_element_wise(opening, digits, "</v></c>", "").fill_null("<c/>")


def _rows_xml(table: pd.DataFrame, style_ids: Sequence[int], cells_per_chunk: int) -> Iterator[bytes]:
    rows_per_chunk = max(cells_per_chunk // table.shape[1], 1)
    for first in range(0, len(table), rows_per_chunk):
        chunk = table.iloc[first : first + rows_per_chunk]
        cells = [_cells_xml(chunk.iloc[:, column], style_id) for column, style_id in enumerate(style_ids)]
        rows = pc.binary_join_element_wise(*cells, "").to_pylist()
        # Excel counts rows from 1, and the header is the first.
        yield "".join(f'<row r="{number}">{row}</row>' for number, row in enumerate(rows, first + 2)).encode()
