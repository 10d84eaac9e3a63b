"""Replacing a folder in one step, while those who have it open go on reading the old one.

A new version is written to a hidden sibling, `.NAME.swap-*`, and the two are exchanged. A reader opens files
relative to a descriptor of the folder, on which it holds a shared `flock`. A hidden sibling is deleted only
when nobody holds that lock: by its last reader, or after a crash by the next writer.
"""

from __future__ import annotations

import ctypes
import fcntl
import glob
import os
import shutil
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from slam_core.errors import InputError
from slam_core.storage.files import make_folder

# Linux's constants for `renameat2`.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


class HeldFolder:
    """One version of a folder, readable for this object's lifetime at the cost of one file descriptor.

    A forked process inherits the hold. A pickled copy opens the same version, as long as someone holds it.
    """

    def __init__(self, path: Path, inode: int | None = None) -> None:
        self._path = path.resolve()
        self._descriptor = _hold_current(self._path) if inode is None else _hold_version(self._path, inode)
        self._inode = os.fstat(self._descriptor).st_ino
        self.close = weakref.finalize(self, _release, self._descriptor, self._path)

    def __reduce__(self) -> tuple[type[HeldFolder], tuple[Path, int]]:
        return HeldFolder, (self._path, self._inode)

    @property
    def is_current(self) -> bool:
        """Whether the path still leads to this version."""
        return _inode(self._path) == self._inode

    def open(self, name: str) -> BinaryIO:
        return open(name, "rb", opener=partial(os.open, dir_fd=self._descriptor))


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """A folder to fill, which takes the place of `path` only if the block completes."""
    path = path.resolve()
    with scratch_folder(path) as fresh:
        yield fresh
        for file in filter(Path.is_file, fresh.rglob("*")):
            with file.open("rb") as stream:
                os.fsync(stream.fileno())
        if not path.exists():
            fresh.rename(path)
        elif not _exchange(fresh, path):
            _exchange_in_steps(fresh, path)


@contextmanager
def scratch_folder(path: Path) -> Iterator[Path]:
    """A hidden sibling of `path` while the block lasts. After a crash, the next such block deletes it."""
    path = path.resolve()
    scratch = make_folder(path.parent) / f".{path.name}.swap-{uuid.uuid4().hex[:8]}"
    descriptor = _hold(make_folder(scratch))
    try:
        yield scratch
    finally:
        os.close(descriptor)
        for sibling in _hidden_siblings(path):
            _delete_unless_held(sibling)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically. False if the system or the file system cannot."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    arguments = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    return rename is not None and rename(*arguments) == 0


def _exchange_in_steps(fresh: Path, path: Path) -> None:
    """A crash between the steps leaves the old folder under a visible name, which nothing deletes."""
    previous = path.rename(path.with_name(f"{path.name}.previous-{os.getpid()}"))
    try:
        fresh.rename(path)
    except BaseException:
        previous.rename(path)
        raise
    previous.rename(fresh)


def _hold(path: Path) -> int:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    with suppress(OSError):  # Without locks the folder may be deleted early, and reading then fails.
        fcntl.flock(descriptor, fcntl.LOCK_SH)
    return descriptor


def _hold_current(path: Path) -> int:
    """Tries again if the folder was replaced between opening and locking it."""
    while os.fstat(descriptor := _hold(path)).st_ino != _inode(path):
        os.close(descriptor)
    return descriptor


def _hold_version(path: Path, inode: int) -> int:
    def candidates() -> Iterator[Path]:
        yield path
        yield from _hidden_siblings(path)  # Listed second, in case of an exchange in between.

    for candidate in candidates():
        with suppress(FileNotFoundError):
            if os.fstat(descriptor := _hold(candidate)).st_ino == inode:
                return descriptor
            os.close(descriptor)
    raise InputError(f"{path} was replaced or removed while it was in use: open it again")


def _release(descriptor: int, path: Path) -> None:
    inode = os.fstat(descriptor).st_ino
    os.close(descriptor)
    if _inode(path) != inode:
        for sibling in _hidden_siblings(path):
            if _inode(sibling) == inode:
                _delete_unless_held(sibling)


def _delete_unless_held(folder: Path) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError:
        return
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return
    except OSError:
        pass  # The file system has no locks.
    finally:
        os.close(descriptor)
    shutil.rmtree(folder, ignore_errors=True)


def _hidden_siblings(path: Path) -> list[Path]:
    return list(path.parent.glob(f".{glob.escape(path.name)}.swap-{'[0-9a-f]' * 8}"))


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None
