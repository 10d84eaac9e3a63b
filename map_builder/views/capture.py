"""One recording reduced to what the builder keeps of it, so that its pictures can be let go."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import cv2
import numpy as np

from map_builder.views.features import ViewFeatures
from map_builder.views.tracking import TrackedView
from slam_core.arrays import Image
from slam_io.recordings.recording import Frame, UnreadableFrameError

_THUMBNAIL_PIXELS = 200 * 130
_HELD_OUT = 12
"""Between this many and twice as many frames are kept, evenly spread."""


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


class FrameSampler:
    """Watches frames on their way to becoming views, and keeps thumbnails and held-out frames."""

    def __init__(self) -> None:
        self.thumbnails: list[bytes] = []
        self.held_out: list[Frame] = []
        self.start_s = np.inf
        self._recent: deque[Frame] = deque(maxlen=3)
        self._last_views: deque[str] = deque(maxlen=3)
        self._offered, self._stride = 0, 1

    def frames(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        for frame in frames:
            self.start_s = min(self.start_s, frame.time_s)
            self._recent.append(frame)
            yield frame

    def views(self, views: Iterable[Frame]) -> Iterator[Frame]:
        """When a view is chosen, every frame but the newest is known to be a view or not."""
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
        if self._offered % self._stride == 0:
            with suppress(UnreadableFrameError):
                self.held_out.append(
                    replace(frame.unmasked(), decode=partial(_decoded, _jpeg(frame.grey(), 92)))
                )
        self._offered += 1
        if len(self.held_out) >= 2 * _HELD_OUT:
            self.held_out, self._stride = self.held_out[::2], 2 * self._stride


def with_distinct_names(captures: Sequence[Capture], taken: Iterable[str]) -> list[Capture]:
    """Two recordings often use the same names. A later one's then get a numbered folder."""
    renamed, taken = [], set(taken)
    for capture in captures:
        prefix, number = "", 1
        while any(prefix + image.name in taken for image in capture.images):
            prefix = f"{(number := number + 1)}/"
        renamed.append(
            replace(capture, images=[replace(image, name=prefix + image.name) for image in capture.images])
        )
        taken |= {image.name for image in renamed[-1].images}
    return renamed


def _jpeg(image: Image, quality: int) -> bytes:
    return cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


def _decoded(jpeg: bytes, colour: bool) -> Image:
    return np.asarray(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE))
