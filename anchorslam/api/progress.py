"""Reporting the progress of long work to a program's callback."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from slam_core.runtime.progress import Progress

_T = TypeVar("_T")
_log = logging.getLogger("anchorslam")


@dataclass(frozen=True)
class ProgressUpdate:
    """What a `progress` callback is given: a step of the work, or a note. `progress=print` shows them."""

    stage: str = ""
    """Such as "Matching". Empty for a note."""
    done: int = 0
    """The stage's steps that are finished. It is 0 when the stage starts."""
    total: int | None = None
    """The stage's steps in all, if that is known."""
    note: str = ""
    """Something that the user should know, such as that no calibration was found."""

    def __str__(self) -> str:
        return self.note or f"{self.stage}: {self.done} of {'?' if self.total is None else self.total}"


OnProgress: TypeAlias = Callable[[ProgressUpdate], object] | Progress | None
"""A program passes a callback. The command line passes its bars."""


def reporter(progress: OnProgress) -> Progress:
    """What the stages report to, given the `progress` argument of a public function."""
    return progress if isinstance(progress, Progress) else _Callback(progress or (lambda update: None))


class _Callback(Progress):
    """Passes every step and note to a callback. Notes are also logged, at level INFO."""

    def __init__(self, callback: Callable[[ProgressUpdate], object]) -> None:
        self._callback = callback

    def over(self, items: Iterable[_T], label: str, total: int | None = None) -> Iterator[_T]:
        if total is None and isinstance(items, Sized):
            total = len(items)
        self._callback(ProgressUpdate(label, 0, total))
        for done, item in enumerate(items, start=1):
            yield item
            self._callback(ProgressUpdate(label, done, total))

    def note(self, message: str) -> None:
        _log.info("%s", message)
        self._callback(ProgressUpdate(note=message))
