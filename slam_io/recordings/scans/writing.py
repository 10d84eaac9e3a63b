"""Storing a scan as it is uploaded. What a method has stored when it returns survives a power cut."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from slam_core.errors import InputError
from slam_core.storage.files import make_folder, write_bytes
from slam_io.recordings.scans.format import (
    FORMAT,
    HEADER,
    LOG,
    VIDEO,
    Batch,
    Header,
    frame_file,
    read_batches,
    read_header,
    write_entry,
)

_MAX_STEP_S = 1.0  # A longer gap between frames is a pause, which does not count as filming.


class ScanWriter:
    """Adds to a scan's folder. Whatever is sent twice is stored once, so a client may always try again."""

    def __init__(self, folder: Path) -> None:
        """Open a scan to go on with it. What a crash left of a batch is dropped."""
        self.folder = folder
        self.header = read_header(folder)
        self.times_s: list[float] = []
        """Of the stored frames."""
        self._filmed_s = 0.0
        self._last_reading_s = -math.inf
        with (folder / LOG).open("rb") as log:
            for batch in read_batches(log, self.header.finished):
                self._note(batch)
            self._log_bytes = log.tell()
        self.bytes = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())

    @staticmethod
    def create(folder: Path, video_bytes: int | None = None) -> ScanWriter:
        """Start a scan: of frames, or of a video of this size."""
        write_bytes(make_folder(folder) / LOG, b"")
        write_entry(Header(started_unix_s=time.time(), video_bytes=video_bytes), FORMAT, folder / HEADER)
        return ScanWriter(folder)

    @property
    def last_s(self) -> float:
        """The time of the newest frame or reading, or 0."""
        return max(0.0, self._last_reading_s, *self.times_s[-1:])

    @property
    def video_received(self) -> int:
        """The bytes of the video that are stored."""
        return path.stat().st_size if (path := self.folder / VIDEO).exists() else 0

    def filmed_s(self, more_times_s: Sequence[float] = ()) -> float:
        """The scan's length without its pauses, were these frames added."""
        steps_s = (later - earlier for earlier, later in pairwise([*self.times_s[-1:], *more_times_s]))
        return self._filmed_s + sum(min(step_s, _MAX_STEP_S) for step_s in steps_s)

    def holds(self, batch: Batch) -> bool:
        """Whether the batch is stored already."""
        return bool(batch.frames) and set(self.times_s).issuperset(frame.time_s for frame in batch.frames)

    def add(self, batch: Batch, jpegs: Sequence[bytes]) -> None:
        """Store frames with their pictures, and the readings that are later than all before them."""
        if self.holds(batch):
            return
        self._require_open(of_video=False)
        times_s = [*self.times_s[-1:], *(frame.time_s for frame in batch.frames)]
        if any(later <= earlier for earlier, later in pairwise(times_s)):
            raise InputError(f"frames are out of order: send them with rising times above {self.last_s:g} s")
        by_time = {reading[0]: reading for reading in batch.motion if reading[0] > self._last_reading_s}
        batch = Batch(frames=batch.frames, motion=sorted(by_time.values()))
        for number, jpeg in enumerate(jpegs, start=len(self.times_s)):
            write_bytes(self.folder / frame_file(number), jpeg)
        line = batch.model_dump_json(exclude_none=True).encode() + b"\n"
        _write_at(self.folder / LOG, self._log_bytes, line)
        self._log_bytes += len(line)
        self.bytes += len(line) + sum(map(len, jpegs))
        self._note(batch)

    def add_video(self, offset: int, content: bytes) -> None:
        """Store a piece of the video. It may overlap what is stored, but must leave no gap."""
        received = self.video_received
        if not 0 <= offset <= received:
            raise InputError(f"the server has {received} bytes of the video: go on from there")
        if new := content[received - offset :]:
            self._require_open(of_video=True)
            if received + len(new) > (self.header.video_bytes or 0):
                raise InputError("the video is longer than was announced: start a new scan for another file")
            _write_at(self.folder / VIDEO, received, new)
            self.bytes += len(new)

    def finish(self) -> None:
        """Mark the scan as whole."""
        if (size := self.header.video_bytes) and self.video_received < size:
            raise InputError(
                f"the server has {self.video_received} of the video's {size} bytes: send the rest"
            )
        _write_at(self.folder / LOG, self._log_bytes, b"")
        header = self.header.model_copy(update={"finished": True})
        write_entry(header, FORMAT, self.folder / HEADER)
        self.header = header

    def _require_open(self, of_video: bool) -> None:
        if self.header.finished:
            raise InputError("the scan is finished: start a new one")
        if of_video != bool(self.header.video_bytes):
            raise InputError("a scan is either frames or a video: start a new one")

    def _note(self, batch: Batch) -> None:
        times_s = [frame.time_s for frame in batch.frames]
        self._filmed_s = self.filmed_s(times_s)
        self.times_s += times_s
        if batch.motion:
            self._last_reading_s = batch.motion[-1][0]


def _write_at(path: Path, offset: int, content: bytes) -> None:
    """Put the content in place of all that follows the offset, and wait until it is on the disk."""
    with path.open("ab") as file:
        file.truncate(offset)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
