"""Users' text files as they come: any common encoding, delimiter, decimal mark and time unit."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import SupportsIndex

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError, LimitError

MAX_TEXT_BYTES = 256 * 2**20
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|NUM|NULL|DIV/0)!)")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?", re.IGNORECASE)
_DATE_THEN_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (\d\d:\d\d)")
_NAMED_UNIT = re.compile(r"(?:^|[\W_])(ns|us|µs|ms|s|nanos|micros|millis|sec)(?:econds?|onds?)?\W*$")
_SECONDS_PER = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "mic": 1e-6, "m": 1e-3, "s": 1.0}


def require_file(path: Path, max_bytes: int) -> None:
    if not path.is_file():
        fault = "is a folder, where a file is needed" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {fault}: check the path")
    if (size := path.stat().st_size) > max_bytes:
        raise LimitError(
            f"{path} has {size / 2**20:.0f} MiB, over the limit of {max_bytes / 2**20:.0f} MiB: "
            "check that it is the right file, or split it"
        )


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with every line ending in a plain newline."""
    require_file(path, max_bytes)
    data = path.read_bytes()
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # Numbers are the same in every code page.
    if "\0" in text:
        raise InputError(f"{path} is not a text file: check that it is the right one")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-"), ("\xa0", " ")):
        text = text.replace(odd, plain)
    return text.replace("\ufeff", "").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if data[:200].count(0) > len(data[:200]) // 3:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


@dataclass(frozen=True)
class TextTable:
    """Rows of text cells, with the header if the file has one."""

    path: Path
    header: list[str]
    """In lower case. Empty if there is none."""
    rows: list[list[str]]
    line_numbers: list[int]

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def column(self, *names: str) -> int | None:
        """The column with the first of these names, whatever unit or punctuation follows it."""
        plain = [re.sub(r"[\W_]", "", re.split(r"[\[(]", name)[0]) for name in self.header]
        return next((plain.index(name) for name in names if name in plain), None)

    def required(self, *names: str) -> list[int]:
        columns = [self.column(name) for name in names]
        if None in columns:
            raise InputError(
                f"{self.path} has no column {names[columns.index(None)]!r}: "
                f"add a header row that names {', '.join(names)}"
            )
        return [column for column in columns if column is not None]

    def time_column(self) -> int:
        """By its name, or else the first."""
        units = ("", "s", "ms", "us", "ns", "utc", "sec")
        return (
            self.column(
                *(name + unit for name in ("timestamp", "time", "datetime", "t", "utc") for unit in units)
            )
            or 0
        )

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def numbers(self, *columns: int, blank_is_nan: bool = False) -> Floats:
        """These columns as an array (rows, columns) of finite numbers."""
        cells = [[row[column].replace(",", ".") for column in columns] for row in self.rows]
        values = np.array([[_number(cell) for cell in row] for row in cells])
        for row, place in np.argwhere(~np.isfinite(values)):
            if not (blank_is_nan and cells[row][place].lower() in ("", "nan")):
                raise self.fault(row, f"{self.rows[row][columns[place]]!r} is not a finite number")
        return values

    def times_s(self, column: int) -> Floats:
        """A column of times, in seconds. ISO 8601 without a zone is read as UTC."""
        if _ISO_TIME.fullmatch(self.rows[0][column]):
            return np.array([self._iso_time(row, column) for row in range(len(self.rows))])
        values = self.numbers(column)[:, 0]
        name = self.header[column] if self.header else ""
        return values * (_named_time_unit(name) or guess_time_unit(values))

    def _iso_time(self, row: int, column: int) -> float:
        try:
            return parse_iso_time(self.rows[row][column])
        except ValueError:
            raise self.fault(row, f"{self.rows[row][column]!r} is not an ISO 8601 time") from None

    def fault(self, row: SupportsIndex, message: str) -> InputError:
        where = f"{self.path}, line {self.line_numbers[row]}"
        return InputError(f"{where}: {message}: correct or remove that line")


def parse_iso_time(text: str) -> float:
    moment = datetime.fromisoformat(text.strip().upper())
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def guess_time_unit(values: Floats) -> float:
    """Seconds per unit: from the size of Unix times, and else from the step between rows.

    No sensor here reports less often than every five seconds, so longer steps are a finer unit.
    """
    typical = float(np.median(np.abs(values)))
    for seconds in (1.0, 1e-3, 1e-6, 1e-9):
        if 6e8 < typical * seconds < 4e9 and _median_step(values) * seconds < 86_400:
            return seconds
    return next((unit for unit in (1.0, 1e-3, 1e-6) if _median_step(values) * unit < 5), 1e-9)


def _median_step(values: Floats) -> float:
    return float(np.median(np.diff(np.sort(values)))) if len(values) > 1 else 0.0


def _named_time_unit(name: str) -> float | None:
    if not (match := _NAMED_UNIT.search(name)):
        return None
    return next(seconds for start, seconds in _SECONDS_PER.items() if match[1].startswith(start))


def _number(cell: str) -> float:
    return float(cell) if _NUMBER.fullmatch(cell) else np.nan


def read_table(path: Path) -> TextTable:
    """A delimited table. Comments, empty rows and a title above the header are passed over."""
    lines = [(n, line.strip(" ")) for n, line in enumerate(read_text(path).split("\n"), start=1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;"|')]
    delimiter = _delimiter([line for _, line in lines if not _is_comment(line)][-20:])
    try:
        split = [(n, _is_comment(line), _cells(line, delimiter)) for n, line in lines]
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
    header = _header([cells for _, _, cells in split[:start]], width)
    body = [(n, cells) for n, comment, cells in split[start:] if not comment]
    body = [(n, cells) for n, cells in body if [cell.lower() for cell in cells] != header]
    table = TextTable(path, header, [cells for _, cells in body], [n for n, _ in body])
    width = len(header) or width
    for row, cells in enumerate(table.rows):
        if len(cells) > width or (len(cells) < width and not (header and delimiter)):
            raise table.fault(row, f"{len(cells)} values where the other lines have {width}")
        cells.extend([""] * (width - len(cells)))
    return table


def _is_comment(line: str) -> bool:
    line = line.lstrip('"\t')
    return line.startswith(("#", "//", "%")) and not _SPREADSHEET_ERROR.match(line)


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _ISO_TIME.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    return 2 * sum(map(_is_value, cells)) >= max(1, sum(map(bool, cells)))


def _delimiter(lines: list[str]) -> str | None:
    """The character between cells, or None for white space."""
    for candidate in ";\t|,":
        if 2 * sum(candidate in line.strip() for line in lines) > len(lines):
            spaced = all(_has_spaced_decimal_commas(line) for line in lines[len(lines) // 2 :])
            return None if candidate == "," and spaced else candidate
    return None


def _has_spaced_decimal_commas(line: str) -> bool:
    words = line.split()
    return len(words) > 1 and all(_NUMBER.fullmatch(w) and w[-1] != "," for w in words if "," in w)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if _is_comment(line):
        line = re.sub(r'^("?)[#/%\s]+', r"\1", line)
    if delimiter is None:
        return [word.strip('"') for word in _DATE_THEN_TIME.sub(r"\1T\2", line).split()]
    reader: Iterator[list[str]] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(lines_above: list[list[str]], width: int) -> list[str]:
    for cells in reversed(lines_above):
        names = [cell.lower() for cell in cells if not cell.startswith("(")]
        if len(names) >= width:
            return names if len(names) == width or " " not in "".join(names[width:]) else []
    return []
