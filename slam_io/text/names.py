"""Finding files that other files name, though case, slashes or accents have changed between systems."""

import os
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.reading import read_text
from slam_io.text.tables import TextTable, is_comment, read_table

_MAX_PATH = 1024  # A longer name is damage, and is not looked for.
_MAX_NAMED = 5  # In one note.
_TIME_THEN_NAME = re.compile(
    r"\s*([+-]?[\d.,]+(?:e[+-]?\d+)?)[ \t]+(.*\S)|\s*([\d.]+)[,;]\s*(.*\S)", re.IGNORECASE
)


def printable_name(name: str) -> str:
    """A file's name as valid Unicode. Bytes that are not UTF-8 become escapes such as \\xe9."""
    return os.fsencode(name).decode(errors="backslashreplace")


def some(names: Sequence[str]) -> str:
    """The first few names, and how many more there are, for a message."""
    more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {more} more" if more > 0 else "")


def loose_name(name: str) -> str:
    """One spelling for names that differ by case, kind of space or slash, or how accents are composed."""
    return unicodedata.normalize("NFKC", name).casefold().replace("\u2212", "-").replace("\\", "/")


def find_file(folder: Path, name: str) -> Path:
    """The file of this relative name, or else one whose `loose_name` is the same. It may not exist."""
    if os.path.lexists(exact := folder / name[:_MAX_PATH]) or len(name) > _MAX_PATH:
        return exact
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        if os.path.isdir(path) and not os.path.lexists(path / part):  # noqa: PTH112
            part = _by_loose_name(path, path.stat().st_mtime_ns).get(loose_name(part), part)
        path /= part
    return path


def is_file(path: Path) -> bool:
    """Like `Path.is_file`, but false and no error for a name that is too long to be one."""
    return os.path.isfile(path)  # noqa: PTH113


def read_listing(
    path: Path, folder: Path, last_column: bool = False, progress: Progress = SILENT
) -> tuple[list[Path], Floats]:
    """The files and the times of a list such as TUM's rgb.txt. Names may hold spaces and commas."""
    lines = [(n, line) for n, line in enumerate(read_text(path).split("\n"), start=1) if not is_comment(line)]
    found = [(n, match) for n, line in lines if (match := _TIME_THEN_NAME.match(line))]
    rows = [[cell for cell in match.groups() if cell] for _, match in found]
    if any(re.search(r"[\s,;]", name) and is_file(find_file(folder, name)) for _, name in rows):
        table = TextTable(path, [], rows, [n for n, _ in found])
    elif (table := read_table(path)).width < 2:
        raise InputError(f"{path} needs a time and a file name on each line: add them")
    names = table.texts(-1 if last_column else 1)
    return [find_file(folder, name) for name in names], table.times_s(0, progress)


@lru_cache(maxsize=8)
def _by_loose_name(folder: Path, modified_ns: int) -> dict[str, str]:
    """A folder's entries by their loose names. The time of its last change keeps the cache fresh."""
    names = sorted(path.name for path in folder.iterdir())
    legacy = {loose_name(os.fsencode(name).decode("cp1252", "replace")): name for name in names}
    return legacy | {loose_name(name): name for name in names}
