"""Finding a table's header among the lines above it, and the units that the header names."""

import re
from collections.abc import Mapping, Sequence

# Each table maps a unit's spellings to the factor that converts it to the unit in the table's name.
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
}
METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("ft", "feet", "foot"), 0.3048),
    **dict.fromkeys(("ftus", "usft"), 1200 / 3937),
    **{"mm": 1e-3, "cm": 1e-2, "km": 1e3},
}
DEGREES = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 1.0),
    **dict.fromkeys(("rad", "radian", "radians"), 57.29577951308232),
}
RADIANS_A_SECOND = {"rad/s": 1.0, **dict.fromkeys(("deg/s", "°/s", "dps"), 0.017453292519943295)}
METRES_A_SECOND_SQUARED = {
    **dict.fromkeys(("m/s^2", "m/s2", "m/s²", "m/s/s"), 1.0),
    "g": 9.80665,
    "mg": 9.80665e-3,
}

_UNITS = {*SECONDS, *METRES, *DEGREES, *RADIANS_A_SECOND, *METRES_A_SECOND_SQUARED}
_UNITS |= {"px", "pixel", "pixels", "m/s", "km/h", "utc", "ut", "µt", "%"}
# What a row of units has under a column that has none.
_NO_UNIT = {"", "1", "-", "--", "none", "n/a", "unitless", "text", "name"}
_BRACKETED = re.compile(r"([^\[(]*)[\[(]([^\])]*)")
_SUFFIXED = re.compile(r"(.*)[_ ]([^_ ]+)")
_FIRST_COLUMN = re.compile(r"time|stamp|^\W*(t|ts|utc|date|image|lat|latitude)\b")
_MAX_NAME = 200  # Only this much of a name is matched, which bounds the patterns' time.


def split_unit(name: str) -> tuple[str, str]:
    """From `height [ft]`, `height (ft)` or `height_ft` to the name and the unit, which may be empty."""
    if bracketed := _BRACKETED.match(name):
        return bracketed[1], bracketed[2].strip()
    suffixed = _SUFFIXED.fullmatch(name[:_MAX_NAME])
    return (suffixed[1], suffixed[2]) if suffixed and suffixed[2] in _UNITS else (name, "")


def factor_of(name: str, units: Mapping[str, float]) -> float | None:
    """What to multiply a column by, if its name has one of these units."""
    return units.get(split_unit(name)[1])


def find_header(lines_above: Sequence[tuple[bool, list[str]]], width: int, spaced: bool) -> list[str]:
    """The columns' names in lower case, or none.

    `lines_above` has, for each line above the data, whether it is a comment and its cells. `spaced` says
    that white space parts the cells.

    A row of units below the names is joined to them. Titles and comments in prose are passed over.
    """
    units: list[str] = []
    fallback: list[str] = []
    for place, (is_comment, cells) in reversed(list(enumerate(lines_above))):
        names = [cell.lower() for cell in cells]
        above = lines_above[place - 1] if place else (True, [])
        under_names = (
            not (spaced or is_comment or above[0])
            and len(above[1]) >= width
            and _count_first_column_names(above[1]) > _count_first_column_names(cells)
        )
        if not (units or fallback) and (
            has_units(names) or under_names or (names and set(names) <= _NO_UNIT)
        ):
            units = [name.strip("[]() ") for name in names]
            continue
        names = _with_units_joined(names) if spaced else names
        first = next((n for n, name in enumerate(names) if _FIRST_COLUMN.search(name[:_MAX_NAME])), None)
        if len(names) > width and (is_comment or spaced):
            # Only words that start at a time's name can be the header, as in `# format: time x y z ...`.
            names = names[first : first + width] if first is not None else []
            names = names if sum(len(split_unit(name)[0]) <= 3 for name in names) > width / 2 else []
        is_title = first is None and any(" " in split_unit(name)[0].strip() for name in names[width:])
        if len(names) < width or is_title:
            continue
        units += [""] * (len(names) - len(units))
        names = [
            name if unit in _NO_UNIT else f"{name} [{unit}]" for name, unit in zip(names, units, strict=False)
        ]
        if first is not None or not is_comment:
            return names
        fallback = fallback or names
    return fallback


def has_units(cells: list[str]) -> bool:
    """Whether most of a row's cells are units, leaving aside those that stand for none."""
    named = [cell.lower() for cell in cells if cell.lower() not in _NO_UNIT]
    units = [cell for cell in named if cell.strip("[]() ") in _UNITS or cell.startswith(("[", "("))]
    return 2 * len(units) > len(named)


def _count_first_column_names(cells: list[str]) -> int:
    """How many cells are named as a first column usually is: time, image or latitude."""
    return sum(bool(_FIRST_COLUMN.search(cell[:_MAX_NAME].lower())) for cell in cells)


def _with_units_joined(words: list[str]) -> list[str]:
    """The names in a header parted by spaces, where `x [m]` and `w [rad s^-1]` are each one."""
    names: list[str] = []
    for word in words:
        last = names[-1][:_MAX_NAME] if names else ""
        unclosed = last.count("[") + last.count("(") > last.count("]") + last.count(")")
        if names and len(last) < _MAX_NAME and (unclosed or word.startswith(("[", "("))):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names
