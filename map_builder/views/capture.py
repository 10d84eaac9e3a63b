"""What the builder keeps of a recording in place of its images: features, tracks and a few frames."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count

import cv2
import numpy as np

from map_builder.views.features import ViewFeatures
from map_builder.views.tracking import TrackedView
from slam_core.arrays import Image
from slam_io.recordings.recording import Frame, UnreadableFrameError

_THUMBNAIL_PIXELS = 200 * 130  # As shown in the report.
_HELD_OUT = 12
"""Between this many and twice as many frames are held out for the self-check, evenly spread."""


@dataclass(frozen=True, eq=False)
class Capture:
    name: str
    images: list[ViewFeatures]
    calibrated: bool
    is_video: bool
    tracked: list[TrackedView] | None = None
    """One per image, if the tracker was run."""
    thumbnails: list[bytes] = field(default_factory=list)
    """One JPEG per image."""
    held_out: list[Frame] = field(default_factory=list)
    """Some frames that are not views, to check the map with."""
    start_s: float = 0.0
    """The time of the first frame."""
    focal_from_exif: bool = False


class FrameSampler:
    """Watches frames on their way to becoming views, and keeps thumbnails and held-out frames."""

    def __init__(self) -> None:
        self.thumbnails: list[bytes] = []
        self.held_out: list[Frame] = []
        self.start_s = np.inf
        self.focal_from_exif = False
        self._recent: deque[Frame] = deque(maxlen=3)
        self._last_views: deque[str] = deque(maxlen=3)
        self._offered = 0
        self._stride = 1

    def frames(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """Pass all frames on, and remember the last three."""
        for frame in frames:
            self.start_s = min(self.start_s, frame.time_s)
            self.focal_from_exif |= frame.focal_from_exif
            self._recent.append(frame)
            yield frame

    def views(self, views: Iterable[Frame]) -> Iterator[Frame]:
        """Pass the chosen views on. Keep a thumbnail of each, and offer a frame beside it for holding out.

        The newest frame is never offered, since it may still become the next view.
        """
        for view in views:
            colour = view.colour()
            self.thumbnails.append(_jpeg(view.camera.within(_THUMBNAIL_PIXELS).fit(colour), 75))
            self._last_views.append(view.name)
            unused = [frame for frame in list(self._recent)[:-1] if frame.name not in self._last_views]
            while len(self._recent) > 1:
                self._recent.popleft()
            if unused:
                self._offer(unused[-1])
            yield replace(view.unmasked(), decode=lambda _, colour=colour: colour)  # type: ignore[misc]

    def _offer(self, frame: Frame) -> None:
        """Hold out every n-th offer. When there are too many, drop every other and double n."""
        if self._offered % self._stride == 0:
            with suppress(UnreadableFrameError):
                self.held_out.append(
                    replace(frame.unmasked(), decode=partial(_decoded, _jpeg(frame.grey(), 92)))
                )
        self._offered += 1
        if len(self.held_out) >= 2 * _HELD_OUT:
            self.held_out = self.held_out[::2]
            self._stride *= 2


def with_distinct_names(captures: Sequence[Capture], taken: Iterable[str]) -> list[Capture]:
    """Make view names unique: a recording that repeats an earlier name gets the prefix `2/`, `3/` and on."""
    renamed = []
    taken = set(taken)
    for capture in captures:
        prefixes = (f"{number}/" if number > 1 else "" for number in count(1))
        prefix = next(p for p in prefixes if taken.isdisjoint(p + image.name for image in capture.images))
        renamed.append(
            replace(capture, images=[replace(image, name=prefix + image.name) for image in capture.images])
        )
        taken |= {image.name for image in renamed[-1].images}
    return renamed


def _jpeg(image: Image, quality: int) -> bytes:
    return cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


def _decoded(jpeg: bytes, colour: bool) -> Image:
    return np.asarray(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE))
