"""The table of text cells that every file format is parsed into."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.errors import InputError
from sim.readers.cells.masks import RowIndices
from sim.readers.cells.matching import normalise_name

MAX_ROWS = 20_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 300_000_000
MAX_DEPTH = 100
"""How deeply a JSON or XML document may be nested."""
_SAMPLE_ROWS = 60
# Entries of a legend, as in "3. Clear sky GHI. Irradiation (Wh/m2)" and "T = temperature (°C)".
_NUMBERED_ENTRY = r"\d+\. ([^.]+)\. (.+)"
_PLAIN_ENTRY = r"([^\s=:]+)[\s=:]+(.+)"


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a file below its header, with every cell still text. Columns are referred to by index."""

    names: list[str]
    """The columns' names, which are unique."""
    columns: list[pa.StringArray]
    row_numbers: RowIndices
    """Each row's number in the file, from 1."""
    format_name: str
    """The file format, for messages."""
    preamble: list[list[str]] = field(default_factory=list)
    """The rows above the header."""
    decimal: str | None = None
    """The decimal mark that is usual in this format."""
    is_locale_independent: bool = False
    """Whether the format prescribes its decimal mark and has no thousands separator, as JSON does."""
    has_typed_cells: bool = False
    """Whether numeric cells, which were converted to text here, can stand beside numbers stored as text."""
    aliases: list[str] = field(default_factory=list)
    """The names in the last row of a header of several rows, which select a column too."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def cell(self, column: int, row: int) -> str:
        """Return one cell."""
        return self.columns[column][int(row)].as_py()

    def row(self, row: int) -> list[str]:
        """Return the cells of one row."""
        return [column[row].as_py() for column in self.columns]

    def take(self, rows: RowIndices) -> "Table":
        """Return a table of the selected rows."""
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, row_numbers=self.row_numbers[rows])

    @cached_property
    def samples(self) -> list[list[str]]:
        """A sample of each column's non-empty cells: the first ones, and others spread over the file."""
        samples = []
        for column in self.columns:
            filled = np.flatnonzero(pc.binary_length(column).to_numpy())
            spread = np.linspace(0, len(filled) - 1, min(_SAMPLE_ROWS, len(filled))).astype(int)
            rows = np.union1d(filled[:_SAMPLE_ROWS], filled[spread])
            samples.append(column.take(rows).to_pylist())
        return samples

    @cached_property
    def metadata(self) -> dict[str, str]:
        """The preamble's values by their normalised keys. Of two with the same key, the first is kept.

        A pair may be written as `key: value`, as two cells, or as a row of keys above a row of values.
        """
        pairs: list[tuple[str, str]] = []
        rows = [trim_row(row) for row in self.preamble if set(row) - {"", "-"}]
        for row, below in zip(rows, [*rows[1:], []], strict=False):
            if row and ":" in row[0].rstrip(":"):
                key, _, value = ",".join(row).partition(":")
                pairs.append((key, value))
            elif len(row) == 2:
                pairs.append((row[0], row[1]))
            elif len(row) == len(below) or len(row) > len(below) > 2:
                pairs += zip(row, below, strict=False)
        return {normalise_name(key): value.strip() for key, value in reversed(pairs)}

    @cached_property
    def preamble_lines(self) -> list[str]:
        """Each row of the preamble as one text, without a comment sign."""
        return [" ".join(filter(None, row)).lstrip("#/ ")[:2000] for row in self.preamble]

    @cached_property
    def legend(self) -> dict[int, str]:
        """What the preamble says about each column that it describes.

        A line may begin with a column's name, as in `T = temperature (in 0.1 °C)`, or list several columns,
        as in `Units: time in UTC, power in kW`.
        """
        columns = {name.lstrip("# "): column for column, name in enumerate(self.names)}
        listed = {}
        defined = {}
        any_case = {name.casefold(): column for name, column in columns.items()}
        for line in self.preamble_lines:
            if re.match(r"(?i)units?\b", line):
                for name, unit in re.findall(r"(?i)(\S+) in (\S+)", line.replace(" / ", "/")):
                    if name.casefold() in any_case:
                        listed[any_case[name.casefold()]] = f"({unit.rstrip(',;')})"
            elif match := re.fullmatch(_NUMBERED_ENTRY, line) or re.fullmatch(_PLAIN_ENTRY, line):
                # "Date: 2024-01-31" is a value, not a description.
                is_value = re.search(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d", match[2])
                if match[1] in columns and not is_value:
                    defined[columns[match[1]]] = match[2]
        # One line alone may be a title that happens to begin with a column's name.
        return (defined if len(defined) > 1 else {}) | listed

    def describe(self, column: int) -> str:
        """Return a column's name, followed by its entry in the legend."""
        return f"{self.names[column]} {self.legend.get(column, '')}".strip()

    def with_column(self, name: str, cells: pa.StringArray) -> "Table":
        """Return the table with one more column, at its right."""
        names = unique_names([*self.names, name], len(self.names) + 1)
        return replace(self, names=names, columns=[*self.columns, cells])

    def metadata_number(self, key_pattern: str) -> float | None:
        """Return the number in the metadata whose key matches a pattern, or None."""
        for key, value in self.metadata.items():
            if re.fullmatch(key_pattern, key) and re.fullmatch(r"[-+]?\d{1,9}([.,]\d+)?", value):
                return float(value.replace(",", "."))
        return None


def trim_row(row: Sequence[str]) -> list[str]:
    """Return a row without its trailing empty cells."""
    last = max((index for index, cell in enumerate(row) if cell), default=-1)
    return list(row[: last + 1])


def unique_names(header: Sequence[str], width: int) -> list[str]:
    """Return a name for each of `width` columns. A missing or repeated name gets its column's number."""
    names: dict[str, None] = {}
    for index in range(width):
        name = " ".join(header[index].split()) if index < len(header) else ""
        if not name or name in names:
            name = f"{name or 'column'} {index + 1}"
        names[name] = None
    # A numbered name can itself be a repeat, which leaves the list short.
    return [*names, *(f"column {index + 1}" for index in range(len(names), width))]


def rows_to_columns(rows: Sequence[Sequence[str]], width: int) -> list[pa.StringArray]:
    """Return the first `width` columns of rows, with short rows padded by empty cells."""
    check_table_size(len(rows), width)
    return [
        pa.array([row[column] if column < len(row) else "" for row in rows], pa.string())
        for column in range(width)
    ]


def check_table_size(rows: int, columns: int) -> None:
    """Raise `InputError` if a table has too many rows, columns or cells."""
    limits = (
        ("rows", rows, MAX_ROWS),
        ("columns", columns, MAX_COLUMNS),
        ("cells", rows * columns, MAX_CELLS),
    )
    for noun, count, limit in limits:
        if count > limit:
            raise InputError(
                f"has {count:,} {noun}, and the limit is {limit:,}. "
                "Keep only the dates and columns that you need, with the dates down a column."
            )
