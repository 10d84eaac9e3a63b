"""Reading a file within a size limit, and its text in any common encoding."""

import codecs
import json
import os
from pathlib import Path
from typing import Any

from slam_core.errors import InputError, LimitError
from slam_core.runtime.progress import Progress

MAX_TEXT_BYTES = 256 * 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# From the surrogates that stand for undecodable bytes to those bytes' characters in Windows-1252.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def require_file(path: Path, max_bytes: int) -> None:
    if not os.path.isfile(path):  # noqa: PTH113  (The method raises for a name that is too long.)
        fault = "is a folder, where a file is needed" if os.path.isdir(path) else "does not exist"  # noqa: PTH112
        raise InputError(f"{path} {fault}: check the path")
    if (size := path.stat().st_size) > max_bytes:
        raise LimitError(
            f"{path} has {size / 2**20:.0f} MiB, over the limit of {max_bytes / 2**20:.0f} MiB: "
            "check that it is the right file, or split it"
        )


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a file of numbers, with plain line endings, spaces and minus signs."""
    text = _decoded(path, max_bytes)[0]  # Numbers are the same in every code page.
    return text.replace("\u2212", "-").replace("\xa0", " ")


def read_labels(path: Path, progress: Progress) -> str:
    """The text of a file whose words are shown to people. A note says so if its code page is a guess."""
    text, is_guess = _decoded(path, MAX_TEXT_BYTES)
    if is_guess:
        progress.note(
            f"{path} is not in UTF-8, so it is read as Western European (Windows-1252). "
            "If its labels come out garbled, save it as UTF-8"
        )
    return text


def is_unicode(path: Path) -> bool:
    """Whether a text file's characters can be read without guessing a code page."""
    return not _decoded(path, MAX_TEXT_BYTES)[1]


def _decoded(path: Path, max_bytes: int) -> tuple[str, bool]:
    require_file(path, max_bytes)
    data = path.read_bytes()
    text, is_guess = decode_text(data)
    if "\0" in text:
        remedy = (
            "unpack it first" if data.startswith((b"PK", b"\x1f\x8b")) else "check that it is the right one"
        )
        raise InputError(f"{path} is not a text file: {remedy}")
    return text, is_guess


def decode_text(data: bytes) -> tuple[str, bool]:
    """The text with plain line endings, and whether any of it was guessed to be Windows-1252."""
    is_guess = False
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        is_guess = True
        text = data.decode(errors="surrogateescape")
        valid = data.decode(errors="ignore")
        is_mostly_utf8 = len(valid) - len(valid.encode("ascii", "ignore")) > len(text) - len(valid)
        text = text.translate(_STRAY_BYTES) if is_mostly_utf8 else data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a"), is_guess


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if data[:200].count(0) > len(data[:200]) // 3:  # Latin text in UTF-16 has a zero in every other byte.
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def parse_json(text: str, path: Path) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}): correct it or export it again") from None
