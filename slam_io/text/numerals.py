"""Numbers as people and spreadsheets write them: with a decimal point or comma, and with grouped digits."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+(?:[.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \u2019\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_ambiguous(cell: str) -> bool:
    """Whether a number's mark may be a decimal or a thousands one, as in 1,412 or 1.412."""
    return _AMBIGUOUS.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the unambiguous numbers among the cells show."""
    marks = set()
    for cell in cells:
        if is_ambiguous(cell):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            marks.add(grouped[2] or {",": ".", ".": ","}.get(grouped[1], ""))
        elif _PLAIN.fullmatch(cell):
            marks.update(mark for mark in ".," if mark in cell)
    return marks - {""}


def parse_number(cell: str, decimal_mark: str) -> float:
    """The cell's value, or NaN. The mark decides only where the cell is ambiguous."""
    if (grouped := _GROUPED.fullmatch(cell)) and not (is_ambiguous(cell) and grouped[1] == decimal_mark):
        cell = cell.replace(grouped[1], "")
    return float(cell.replace(",", ".")) if _PLAIN.fullmatch(cell) else math.nan
