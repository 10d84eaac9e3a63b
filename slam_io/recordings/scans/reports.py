"""What the process that builds a scan tells the server: its steps on a pipe, and its outcome in a file."""

from pathlib import Path

from pydantic import Field

from slam_core.storage.formats import StoredFormat
from slam_io.recordings.scans.format import Entry, read_entry, write_entry

_FORMAT = StoredFormat("anchorslam-scan-outcome", 1)
_FILE = "outcome.json"


class Step(Entry):
    """How far the build is. One is printed a line."""

    stage: str
    done: int = 0
    total: int | None = None


class Retake(Entry):
    """A stretch of the scan that should be filmed again."""

    seconds: tuple[float, float]
    reason: str
    pictures: list[int]
    """Their numbers, for `picture_file`."""


class Outcome(Entry):
    """The result of a build. It is written as soon as the map can be used, and again with the surface."""

    built: bool
    verdict: str
    """One sentence on the map, or on why there is none."""
    retakes: list[Retake] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)
    complete: bool = True
    """False while the surface is still to be made."""


def picture_file(scan: Path, number: int) -> Path:
    """A small picture that the build made. Number 0 stands for the whole scan."""
    return scan / "pictures" / f"{number}.jpg"


def read_outcome(scan: Path) -> Outcome | None:
    return read_entry(Outcome, _FORMAT, scan / _FILE) if (scan / _FILE).exists() else None


def write_outcome(scan: Path, outcome: Outcome | None) -> None:
    """With None, the scan counts as not yet built."""
    if outcome:
        write_entry(outcome, _FORMAT, scan / _FILE)
    else:
        (scan / _FILE).unlink(missing_ok=True)
