"""What a build tells the person who scanned: a verdict on that scan, and pictures of what to film again."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from pathlib import Path

import cv2
import numpy as np

from slam_core.maps.quality import Part, Quality, Stretch
from slam_core.storage.files import write_bytes
from slam_io.recordings.recording import Frame
from slam_io.recordings.scans.reports import Outcome, Retake, picture_file

_THUMBNAIL_PIXELS = 400 * 300
_THUMBNAIL_EVERY_S = 0.3
_QUALITY = 80
_COVER_CANDIDATES = 20
_MAX_RETAKES = 4
_PICTURES_PER_RETAKE = 3  # Its start, its middle and its end.
_FAULT = "the check found that the map may be wrong here"


class Thumbnails:
    """Small pictures from all over a scan, by the seconds since its first frame."""

    def __init__(self) -> None:
        self.jpegs: dict[float, bytes] = {}

    def watching(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """Pass the frames on, and keep a picture of some."""
        start_s = np.inf
        for frame in frames:
            start_s = min(start_s, frame.time_s)
            if frame.time_s - start_s >= next(reversed(self.jpegs), -np.inf) + _THUMBNAIL_EVERY_S:
                small = frame.camera.within(_THUMBNAIL_PIXELS).fit(frame.colour())
                jpeg = cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])[1]
                self.jpegs[frame.time_s - start_s] = jpeg.tobytes()
            yield frame

    def between(self, start_s: float, end_s: float, most: int) -> list[bytes]:
        """The distinct pictures that are nearest to evenly spread times."""
        times_s = np.array(list(self.jpegs))
        rows = {np.abs(times_s - time_s).argmin() for time_s in np.linspace(start_s, end_s, most)}
        return [self.jpegs[times_s[row]] for row in sorted(rows)]

    def cover(self, stretches: Sequence[Stretch]) -> bytes:
        """The picture of these stretches that has the most detail, which makes it the largest."""
        spans = [stretch.seconds or (0.0, 0.0) for stretch in stretches]
        return max((jpeg for span in spans for jpeg in self.between(*span, _COVER_CANDIDATES)), key=len)


def share_of(quality: Quality | None, scan: Path) -> Quality | None:
    """What a map's quality says of this scan. None if the map has no view of it."""
    if quality is None:
        return None
    kept = [stretch for part in quality.parts for stretch in part.stretches if stretch.recording == scan.name]
    if not kept:
        return None
    findings = [finding for finding in quality.self_check.findings if finding.recording == scan.name]
    return Quality(
        parts=[Part(views=sum(stretch.views for stretch in kept), stretches=kept)],
        left_out=[stretch for stretch in quality.left_out if stretch.recording == scan.name],
        self_check=quality.self_check.model_copy(update={"findings": findings}),
    )


def judge(scan: Path, share: Quality, thumbnails: Thumbnails, notes: Sequence[str]) -> Outcome:
    """Give the outcome, and write its pictures: a cover, the faults and the longest missing stretches."""
    write_bytes(picture_file(scan, 0), thumbnails.cover(share.parts[0].stretches))
    longest = sorted(share.left_out, key=lambda stretch: -stretch.views)
    stretches: list[tuple[Stretch, str]] = [(fault, _FAULT) for fault in share.self_check.faults]
    stretches += [(stretch, stretch.reason) for stretch in longest]
    numbers = count(1)
    retakes = []
    for stretch, reason in stretches[:_MAX_RETAKES]:
        seconds = stretch.seconds or (0.0, 0.0)
        pictures = {next(numbers): jpeg for jpeg in thumbnails.between(*seconds, _PICTURES_PER_RETAKE)}
        for number, jpeg in pictures.items():
            write_bytes(picture_file(scan, number), jpeg)
        retakes.append(Retake(seconds=seconds, reason=reason, pictures=list(pictures)))
    retakes.sort(key=lambda retake: retake.seconds)
    return Outcome(built=True, verdict=share.verdict, retakes=retakes, notes=list(notes), complete=False)
