"""An append-only sequence in constant memory, for what a session records of every frame."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Generic, TypeVar

_Item = TypeVar("_Item")

_CHUNK_ITEMS = 100  # Pickling so many poses takes about a millisecond, which one frame can spare.
_LENGTH_BYTES = 8  # Each chunk in the file is preceded by its length.


class Spool(Generic[_Item]):
    """Keeps its items in an unnamed temporary file. Where none can be written, they stay in memory."""

    def __init__(self) -> None:
        self._unwritten: list[_Item] = []
        self._file: IO[bytes] | None = None
        self._written_bytes = 0
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def append(self, item: _Item) -> None:
        self._unwritten.append(item)
        self._count += 1
        if len(self._unwritten) == _CHUNK_ITEMS:  # After a failed write this never holds again.
            self._write_chunk()

    def __iter__(self) -> Iterator[_Item]:
        offset = 0
        while self._file and offset < self._written_bytes:
            length = int.from_bytes(os.pread(self._file.fileno(), _LENGTH_BYTES, offset))
            yield from pickle.loads(os.pread(self._file.fileno(), length, offset + _LENGTH_BYTES))
            offset += _LENGTH_BYTES + length
        yield from self._unwritten

    def _write_chunk(self) -> None:
        pickled = pickle.dumps(self._unwritten, pickle.HIGHEST_PROTOCOL)
        chunk = len(pickled).to_bytes(_LENGTH_BYTES) + pickled
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close).atexit = False
            written = os.pwrite(self._file.fileno(), chunk, self._written_bytes)
        except OSError:
            return
        if written == len(chunk):
            self._written_bytes += written
            self._unwritten = []
