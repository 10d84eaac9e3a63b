"""Progress bars and the status line. They go to standard error, and results to standard output."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

from rich.console import Console
from rich.control import Control
from rich.segment import ControlType

from slam_core.runtime.progress import Progress

if TYPE_CHECKING:
    from slam_client.sessions.session import Estimate, Session
    from slam_io.recordings.recording import Frame

_T = TypeVar("_T")

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

_STATUS_EVERY_S = 0.25
_CLEAR_LINE = Control(ControlType.CARRIAGE_RETURN, (ControlType.ERASE_IN_LINE, 2))


class Bars(Progress):
    """Shows progress as bars, and notes as lines."""

    def over(self, items: Iterable[_T], label: str, total: int | None = None) -> Iterator[_T]:
        from rich import progress as bars  # `--help` does not need it.

        columns = (
            bars.TextColumn("{task.description:<26}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
        )
        with bars.Progress(*columns, console=console, refresh_per_second=4) as bar:
            yield from bar.track(items, total, description=label)
            bar.update(bar.task_ids[0], total=bar.tasks[0].total or bar.tasks[0].completed)

    def note(self, message: str) -> None:
        say(f"note: {message}")


class StatusLine:
    """A session's state on one line that is redrawn, with each new warning printed above it."""

    def __init__(self) -> None:
        self._times_s: deque[float] = deque(maxlen=30)
        self._shown_at_s = 0.0
        self._warned = set[str]()

    def see(self, frame: Frame, estimate: Estimate, session: Session) -> None:
        self._times_s.append(now_s := time.monotonic())
        for warning in set(session.warnings) - self._warned:
            self._warned.add(warning)
            say(f"warning: {warning}")
        if console.is_terminal and now_s >= self._shown_at_s + _STATUS_EVERY_S:
            self._shown_at_s = now_s
            rate = (len(self._times_s) - 1) / max(now_s - self._times_s[0], 1e-9)
            parts = [
                f"{estimate.state:<12}",
                estimate.sigmas_text,
                f"{rate:3.0f} fps",
                f"{estimate.inliers:3d} inliers",
            ]
            parts += [
                f"round trip {round_trip.round_trip_ms:.0f} ms" for round_trip in session.round_trips[-1:]
            ]
            console.control(_CLEAR_LINE)
            console.print(
                " | ".join(filter(None, [*parts, _printable(estimate.hint)]))[: console.width - 1], end=""
            )


def say(message: str) -> None:
    """Print a line to standard error, in place of the status line."""
    if console.is_terminal:
        console.control(_CLEAR_LINE)
    console.print(_printable(message))


def show(figures: Mapping[str, object]) -> None:
    """Print names and values in two columns to standard output."""
    if console.is_terminal:
        console.control(_CLEAR_LINE)
    width = max(map(len, figures))
    for name, value in figures.items():
        text = "none" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
        print(f"{name:<{width}}  {_printable(text)}")


def _printable(text: str) -> str:
    """The text without control characters: a file name or a server must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
