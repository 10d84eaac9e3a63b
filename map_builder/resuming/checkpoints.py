"""Work that a build has finished, kept so that an interrupted build can resume.

Each result is filed under a hash of all that it was computed from, so none can ever be stale.
"""

import hashlib
import shutil
import zipfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from slam_core.arrays import Floats
from slam_core.runtime.workers import Workers

_In = TypeVar("_In")
Arrays = tuple[Floats, ...]


def key_of(*parts: object) -> str:
    """A hash of arrays' bytes and of other values' `repr`."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(
            np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return digest.hexdigest()[:32]


class Checkpoints:
    """Tuples of arrays, one file each, in a hidden folder beside the map."""

    def __init__(self, map_folder: Path) -> None:
        map_folder = map_folder.resolve()
        self.folder = map_folder.with_name(f".{map_folder.name}.unfinished")

    def once(self, key: str, compute: Callable[[], Arrays]) -> Arrays:
        """The result under `key`, which is computed and kept if there is none."""
        return self._read(key) or self._write(key, compute())

    def map(
        self, workers: Workers, function: Callable[[_In], Arrays], keyed: Iterable[tuple[str, _In]]
    ) -> Iterator[Arrays]:
        """As `workers.map`, but only for the items that have no result yet."""
        waiting: deque[tuple[str, Arrays | None]] = deque()

        def undone() -> Iterator[_In]:
            for key, item in keyed:
                waiting.append((key, self._read(key)))
                if waiting[-1][1] is None:
                    yield item

        for result in workers.map(function, undone()):
            while (entry := waiting.popleft())[1] is not None:
                yield entry[1]
            yield self._write(entry[0], result)
        yield from (kept for _, kept in waiting if kept is not None)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _read(self, key: str) -> Arrays | None:
        try:
            with (
                (self.folder / f"{key}.npz").open("rb") as stream,
                np.load(stream, allow_pickle=False) as stored,
            ):
                return tuple(stored.values())
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # Missing, or cut off.
            return None

    def _write(self, key: str, arrays: Arrays) -> Arrays:
        self.folder.mkdir(parents=True, exist_ok=True)
        np.savez(self.folder / f"{key}.npz", *arrays)
        return arrays
