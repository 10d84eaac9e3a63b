"""Writing files so that a crash never harms what was there."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from slam_core.errors import InputError


def make_folder(path: Path) -> Path:
    """Create an output folder, failing now and not after the work if it cannot be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"cannot write in {path} ({error.strerror}): choose another folder") from None
    return path


def write_text(path: Path, text: str) -> None:
    """Replace the file in one step."""
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file to write")
    partial = make_folder(path.parent) / f".{path.name}.{os.getpid()}.partial"
    try:
        # A file's name need not be valid Unicode. Its escapes are also valid in JSON.
        with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: object) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    text = io.StringIO()
    inert = (
        [f"'{c}" if isinstance(c, str) and c[:1] in tuple("=+-@\t\r") else c for c in row] for row in rows
    )
    csv.writer(text, lineterminator="\n").writerows([columns, *inert])
    write_text(path, text.getvalue())
