"""Users' tables as they come: any common delimiter, decimal mark and time unit."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import SupportsIndex

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError, LimitError
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.reading import MAX_TEXT_BYTES, read_text
from slam_io.text.headers import SECONDS, factor_of, find_header, has_units, split_unit
from slam_io.text.numerals import decimal_marks, is_ambiguous, is_number, parse_number
from slam_io.text.times import in_seconds, parse_iso_time

_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|NUM|NULL|DIV/0)!)")

_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?", re.IGNORECASE)
_DATE_THEN_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (\d\d:\d\d)")
_QUOTED_OR_WORD = re.compile(r'"[^"]{0,1000}"(?!\S)|\S+')
# A row whose first cell is an image called `#1.jpg` is data.
_NAMED_LIKE_A_COMMENT = re.compile(
    r'[#%][^,;\t]{0,250}\.(jpe?g|png|tiff?|hei[cf]|webp)"?[,;\t]', re.IGNORECASE
)
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n])"[^"]{0,1000}"(?![^,;\t|\n])')
_BLANKS = ("", "nan", "na", "n/a", "null", "none")
_MAX_VALUE = 1e30  # Its square must stay finite.
_MAX_LINES_ABOVE = 200  # Of comments and titles that are searched for the header.


@dataclass(frozen=True)
class TextTable:
    """Rows of text cells, with the header if the file has one."""

    path: Path
    header: list[str]
    """In lower case. Empty if there is none."""
    rows: list[list[str]]
    line_numbers: list[int]
    delimiter: str | None = None
    """None for white space."""
    rows_end_in_delimiter: bool = False

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def column(self, *names: str) -> int | None:
        """The column with the first of these names, whatever unit or punctuation follows it."""
        return next((self._columns[name] for name in names if name in self._columns), None)

    @cached_property
    def _columns(self) -> dict[str, int]:
        numbered = list(enumerate(self.header))[::-1]
        spellings = [(split_unit(name)[0], n) for n, name in numbered]
        spellings += [(re.split(r"[\[(]", name)[0], n) for n, name in numbered]
        return {re.sub(r"[\W_]", "", name): n for name, n in spellings}

    def required(self, *names: str) -> list[int]:
        columns = [self.column(name) for name in names]
        if None in columns:
            raise InputError(
                f"{self.path} has no column {names[columns.index(None)]!r}: "
                f"add a header row that names {', '.join(names)}"
            )
        return [column for column in columns if column is not None]

    def time_column(self) -> int:
        """The column of times, by its name, or else the first."""
        units = ("", "s", "ms", "us", "ns", "utc", "sec")
        names = ("timestamp", "time", "datetime", "t", "utc")
        return self.column(*(name + unit for name in names for unit in units)) or 0

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def numbers(
        self, *columns: int, blank_is_nan: bool = False, units: Mapping[str, float] | None = None
    ) -> Floats:
        """These columns as finite numbers (rows, columns), converted if they name one of the `units`."""
        if max(columns) >= self.width:
            raise InputError(
                f"{self.path} has {self.width} columns, where {max(columns) + 1} are needed: add them"
            )
        values = np.column_stack([self._values(column) for column in columns])
        for row, place in np.argwhere(~(np.abs(values) < _MAX_VALUE)):
            cell = self.rows[row][columns[place]]
            if not (blank_is_nan and cell.lower() in _BLANKS):
                raise self.fault(row, f"{cell[:60]!r} is not a finite number")
        if units and self.header:
            values *= [factor_of(self.header[column], units) or 1 for column in columns]
        return values

    def optional(
        self, names: Sequence[str], default: float, units: Mapping[str, float], blank_is_nan: bool = False
    ) -> Floats:
        """The numbers in the column with one of these names. If there is none, `default` for every row."""
        if (column := self.column(*names)) is None:
            return np.full(len(self.rows), float(default))
        return self.numbers(column, blank_is_nan=blank_is_nan, units=units)[:, 0]

    def _values(self, column: int) -> Floats:
        cells = self.texts(column)
        mark = self._decimal_mark(cells) if any(map(is_ambiguous, cells)) else "."
        return np.array([parse_number(cell, mark) for cell in cells])

    def _decimal_mark(self, cells: list[str]) -> str:
        """The decimal mark that the column's unambiguous numbers use, or else the whole table's."""
        for marks in (decimal_marks(cells), self._decimal_marks):
            if len(marks) == 1:
                return next(iter(marks))
        row = next((n for n, cell in enumerate(cells) if "," in cell and is_ambiguous(cell)), None)
        if row is None:
            return "."
        if self.delimiter == ";":  # Spreadsheets use semicolons because the comma is taken.
            return ","
        raise InputError(
            f"{self.path}, line {self.line_numbers[row]}: "
            f"{cells[row]!r} may be {cells[row].replace(',', '')} "
            f"or {cells[row].replace(',', '.')}: write it as one of those"
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(cell for row in self.rows[:1000] for cell in row)

    def times_s(self, column: int | None = None, progress: Progress = SILENT) -> Floats:
        """A column of times in seconds, by default `time_column`. ISO 8601 without a zone is read as UTC."""
        column = self.time_column() if column is None else column
        if _ISO_TIME.fullmatch(self.rows[0][column]):
            return np.array([self._iso_time(row, column) for row in range(len(self.rows))])
        values = self.numbers(column)[:, 0]
        name = self.header[column] if self.header else ""
        words = re.findall(r"[^\W_]+", name)[-1:]
        unit_s = factor_of(name, SECONDS) or SECONDS.get("".join(words))
        return values * unit_s if unit_s else in_seconds(values, self.path, progress)

    def _iso_time(self, row: int, column: int) -> float:
        try:
            return parse_iso_time(self.rows[row][column])
        except (ValueError, OverflowError):
            raise self.fault(row, f"{self.rows[row][column]!r} is not an ISO 8601 time") from None

    def fault(self, row: SupportsIndex, message: str) -> InputError:
        where = f"{self.path}, line {self.line_numbers[row]}"
        return InputError(f"{where}: {message}: correct or remove that line")


def read_table(path: Path) -> TextTable:
    """A delimited table. Comments, empty rows and a title above the header are passed over."""
    lines = [(n, line.strip(" ")) for n, line in _records(read_text(path)) if line.strip(' \t,;"|')]
    last_lines = [line for _, line in lines if not is_comment(line)][-20:]
    delimiter = _delimiter(last_lines)
    try:
        split = [(n, is_comment(line), _cells(line, delimiter)) for n, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}): check that it is the right file") from None
    widths = Counter(len(cells) for _, comment, cells in split if not comment and _is_data(cells))
    if not widths:
        raise InputError(f"{path} has no rows of numbers: check that it is the right file")
    width = widths.most_common(1)[0][0]
    start = next(
        index
        for index, (_, comment, cells) in enumerate(split)
        if not comment and _is_data(cells) and (len(cells) == width or _is_value(cells[0]))
    )
    above = [(comment, cells) for _, comment, cells in split[:start][-_MAX_LINES_ABOVE:]]
    header = find_header(above, width, spaced=delimiter is None)
    repeated = {tuple(cell.lower() for cell in cells) for _, cells in above[-2:]}  # Joined logs repeat it.
    body = [(n, cells) for n, comment, cells in split[start:] if not comment]
    body = [(n, cells) for n, cells in body if tuple(cell.lower() for cell in cells) not in repeated] or body
    trailing = delimiter is not None and last_lines[-1].removesuffix('""').endswith(delimiter)
    table = TextTable(path, header, [cells for _, cells in body], [n for n, _ in body], delimiter, trailing)
    return _filled(table, len(header) or width)


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines and their numbers. A line break within a quoted cell becomes a space."""
    number = 1
    for line in _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n"):
        yield number, line.replace("\0", " ")
        number += 1 + line.count("\0")


def _filled(table: TextTable, width: int) -> TextTable:
    """Check the rows' lengths. Under a header, short rows are padded, as trailing empty cells were cut."""
    if width * len(table.rows) > MAX_TEXT_BYTES // 4:
        raise LimitError(
            f"{table.path} has {len(table.rows)} rows of {width} columns, which is too many: split it"
        )
    for row, cells in enumerate(table.rows):
        if len(cells) > width or (len(cells) < width and not (table.header and table.delimiter)):
            raise table.fault(row, f"{len(cells)} values where the other lines have {width}")
        cells.extend([""] * (width - len(cells)))
    return table


def is_comment(line: str) -> bool:
    line = line.lstrip('"\t')
    return line.startswith(("#", "//", "%")) and not (
        _SPREADSHEET_ERROR.match(line) or _NAMED_LIKE_A_COMMENT.match(line)
    )


def _is_value(cell: str) -> bool:
    return bool(is_number(cell) or _ISO_TIME.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    """Whether at least half of a row's cells are numbers or times, and it is not a row of units."""
    values = sum(map(_is_value, cells))
    # A row of units may have 1 for a dimensionless column.
    return 2 * values >= max(1, sum(map(bool, cells))) and (values > cells.count("1") or not has_units(cells))


def _delimiter(lines: list[str]) -> str | None:
    """The character between cells, or None for white space."""
    for candidate in ";\t|,":
        if 2 * sum(candidate in line.strip() for line in lines) > len(lines):
            spaced = all(_has_spaced_decimal_commas(line) for line in lines[len(lines) // 2 :])
            return None if candidate == "," and spaced else candidate
    return None


def _has_spaced_decimal_commas(line: str) -> bool:
    words = line.split()
    return len(words) > 1 and all(is_number(w) and w[-1] != "," for w in words if "," in w)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if is_comment(line):
        line = re.sub(r'^("?)[#/%\s]+', r"\1", line)
    if delimiter is None:
        return [word.strip('"') for word in _QUOTED_OR_WORD.findall(_DATE_THEN_TIME.sub(r"\1T\2", line))]
    reader: Iterator[list[str]] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return cells
