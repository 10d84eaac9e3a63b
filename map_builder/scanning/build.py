"""Building one scan: a new map, or more of the one that is there. It may be killed and run again."""

import re
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO, TypeVar

from map_builder.building.build import MapBuilder
from map_builder.building.extend import extend_map
from map_builder.building.settings import BuildSettings
from map_builder.resuming.checkpoints import Checkpoints
from map_builder.scanning.confined import open_confined
from map_builder.scanning.verdict import Thumbnails, judge, share_of
from map_builder.surface.adding import add_surface
from slam_core.errors import AnchorSlamError, MapError
from slam_core.maps.manifest import FILE_NAME, read_manifest
from slam_core.maps.quality import Quality
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import Progress
from slam_io.recordings.recording import Recording
from slam_io.recordings.scans.format import VIDEO
from slam_io.recordings.scans.reports import Outcome, Step, read_outcome, write_outcome

_T = TypeVar("_T")
_STEP_EVERY_S = 0.2
_MAX_NOTES = 12
_COMMAND_LINE_REMEDY = re.compile(r"(,? or|[.:]) (?:(?!,? or |[.:] ).)*(?<![\w-])(--[a-z]|`anchorslam).*")
"""From the last "or", full stop or colon before a flag or a command, to the end."""


class Reporter(Progress):
    """Prints steps for the server, and keeps the notes in words for someone who has no command line."""

    def __init__(self, pipe: TextIO, scan: Path, folder: Path) -> None:
        self._pipe = pipe
        self._words = {str(scan / VIDEO): "the file", str(scan): "the scan", str(folder): "this place"}
        self.notes: list[str] = []

    def over(self, items: Iterable[_T], label: str, total: int | None = None) -> Iterator[_T]:
        self.step(Step(stage=label, total=total))
        last_s = time.monotonic()
        for done, item in enumerate(items, start=1):
            yield item
            if time.monotonic() > last_s + _STEP_EVERY_S or done == total:
                self.step(Step(stage=label, done=done, total=total))
                last_s = time.monotonic()

    def step(self, step: Step) -> None:
        print(step.model_dump_json(), file=self._pipe, flush=True)

    def note(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)  # The log gets it whole.
        if (note := self.plain(message)) not in self.notes:
            self.notes = [*self.notes, note][-_MAX_NOTES:]

    def plain(self, message: str) -> str:
        """The message without the server's paths, and without a remedy that needs a command."""
        for path, words in self._words.items():
            message = message.replace(path, words)
        return _COMMAND_LINE_REMEDY.sub("", message)


def build_scan(scan: Path, folder: Path, max_s: float, reporter: Reporter) -> None:
    """Do what remains to be done for a scan, and write its outcome. A failure leaves the map as it was."""
    try:
        recording = open_confined(scan, max_s, reporter)
        if read_outcome(scan) is None:
            write_outcome(scan, _map(recording, scan, folder, reporter))
        reporter.step(Step(stage="Making the surface"))
        _add_surface(recording, scan, folder, reporter)
    except AnchorSlamError as error:
        Checkpoints(folder).clear()
        if read_outcome(scan) is None:
            write_outcome(
                scan, Outcome(built=False, verdict=reporter.plain(str(error)), notes=reporter.notes)
            )
    if outcome := read_outcome(scan):
        write_outcome(scan, outcome.model_copy(update={"complete": True}))


def _map(recording: Recording, scan: Path, folder: Path, reporter: Reporter) -> Outcome:
    """Put the scan into the map, unless a build that was killed before its outcome has done so."""
    thumbnails = Thumbnails()
    frames = recording.frames
    recording.frames = lambda: thumbnails.watching(frames())
    try:
        builder = MapBuilder(folder, BuildSettings(surface=None), progress=reporter)
        if _share(scan, folder):
            for _ in recording:
                pass  # For its thumbnails.
            builder.checkpoints.clear()
        elif (folder / FILE_NAME).exists():
            extend_map(builder, folder, recording)
        else:
            builder.build(recording)
    finally:
        recording.frames = frames
    if not (share := _share(scan, folder)):
        raise MapError("no view of the scan passed the map's check: scan again, more slowly")
    return judge(scan, share, thumbnails, reporter.notes)


def _add_surface(recording: Recording, scan: Path, folder: Path, reporter: Reporter) -> None:
    """Add what the scan shows, unless the map has been restored to a version without it."""
    if share := _share(scan, folder):
        names = [view.name for view in MapStore(folder).views()]
        first_view = min(names.index(stretch.first) for stretch in share.parts[0].stretches)
        add_surface(folder, [recording], progress=reporter, first_view=first_view)


def _share(scan: Path, folder: Path) -> Quality | None:
    return share_of(read_manifest(folder).quality, scan) if (folder / FILE_NAME).exists() else None
