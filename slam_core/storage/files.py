"""Writing files so that a crash never harms what was there."""

import csv
import errno
import io
import json
import os
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from slam_core.errors import InputError


def make_folder(path: Path) -> Path:
    """Create an output folder, failing now and not after the work if it cannot be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"cannot write in {path} ({error.strerror}): choose another folder") from None
    return path


def write_bytes(path: Path, content: bytes) -> None:
    """Replace the file in one step, and return once the change would survive a power cut.

    Where the system allows, the new file has no name until it is whole, so a kill leaves no part behind.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file to write")
    with ExitStack() as stack:
        stack.callback(os.close, folder := os.open(make_folder(path.parent), os.O_RDONLY))
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        stack.callback(partial.unlink, missing_ok=True)
        nameless = _open_nameless(path.parent)
        stream = stack.enter_context(nameless or partial.open("wb"))
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
        if nameless:  # A link cannot replace a file, so it takes a second step.
            partial.unlink(missing_ok=True)
            os.link(f"/proc/self/fd/{stream.fileno()}", partial.name, dst_dir_fd=folder)
        partial.replace(path)
        try:
            os.fsync(folder)
        except OSError as error:
            if error.errno != errno.EINVAL:  # Some network file systems cannot sync a folder.
                raise


def _open_nameless(folder: Path) -> BinaryIO | None:
    """A new file in the folder with no name. None unless this is Linux, and the file system has O_TMPFILE."""
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


def write_text(path: Path, text: str) -> None:
    # A file's name need not be valid Unicode. Its escapes are also valid in JSON.
    write_bytes(path, text.encode(errors="backslashreplace"))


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
