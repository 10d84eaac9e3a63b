"""Pictures that hold two views: a stereo pair, or a photo beside its depth image.

A ZED camera's frames and re-encoded RGB-D videos do not say so in any metadata. Taken for one camera's
pictures they give confident poses that are wrong, so the pictures themselves are examined.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import Progress
from slam_io.calibration.intrinsics import Calibration, Size
from slam_io.masks.fixed_regions import SEARCH_PIXELS
from slam_io.masks.turning import matched_rays
from slam_io.recordings.recording import (
    WORKING_PIXELS,
    Frame,
    Recording,
    UnreadableFrameError,
    to_grey,
    working_camera,
)

_STEREO = "a second camera's view"
_SAMPLES = 3  # Frames from all over the recording, which must all show the same split.
_MIN_SIDE_PX = 128  # Of a picture that is worth examining.
_MAX_ACROSS, _MAX_DOWN = 0.2, 0.03  # A stereo match's shift, as a share of one view's width and height.
_MIN_STEREO_SHARE = 0.8  # Of the matches between the halves.
_MIN_SEAM_RATIO = 4.0  # How much more the colour changes across the middle than within the depth image.
_MIN_DEPTH_SHARE = 0.97  # Of a depth image's pixels, which are grey or else saturated.
# For stacked halves, where a lawn below the horizon must not pass, and side by side, where jet colours must.
_MIN_SATURATION = (0.75, 0.4)
_MIN_CONTRAST = 8  # Grey levels. Smaller differences are noise.
_USUAL_ASPECTS = (1.0, 2.0)  # A half of another shape may have been squeezed to fit the frame.


@dataclass(frozen=True)
class Half:
    """The half of each picture that shows one camera's view."""

    axis: int
    """1 if the halves are side by side, and 0 if one is above the other."""
    index: int
    other: str
    """What the other half holds, in words."""

    @property
    def name(self) -> str:
        return (("top", "bottom"), ("left", "right"))[self.axis][self.index]

    def size_in(self, size: Size) -> Size:
        return (size[0] // 2, size[1]) if self.axis else (size[0], size[1] // 2)

    def decode(self, frame: Frame, colour: bool) -> Image:
        return np.ascontiguousarray(_halves(frame.decode(colour), self.axis)[self.index])


def find_half(recording: Recording) -> Half | None:
    """The half to use, if the pictures hold two views. An ordinary recording costs one decoded frame."""
    found: list[Half | None] = []
    for run in recording.excerpts(_SAMPLES):
        for frame in itertools.islice(run, 1):
            with contextlib.suppress(UnreadableFrameError):
                if min(frame.size) < _MIN_SIDE_PX:
                    return None
                image = frame.camera.within(SEARCH_PIXELS).fit(frame.colour())
                if np.ptp(image):  # A blank frame, as at the start of a fade, shows nothing.
                    found.append(_half_of(image))
        if None in found:
            return None
    return found[0] if len(set(found)) == 1 else None


def with_one_view(
    recording: Recording, half: Half, calibration: Calibration | None, progress: Progress
) -> Recording:
    """The recording with each picture cut to that half. `calibration` is of the half."""
    width, height = half.size_in(next(iter(recording)).size)
    is_usual = _USUAL_ASPECTS[0] <= width / height <= _USUAL_ASPECTS[1]
    if half.other == _STEREO and not (calibration or is_usual):
        raise InputError(
            f"{recording.name} holds stereo pairs, whose views of {width}x{height} may be squeezed: "
            "export one view, or give its calibration with --camera"
        )
    progress.note(
        f"each picture of {recording.name} also holds {half.other}, so only its {half.name} half is used"
    )

    def halved(frames: Iterator[Frame]) -> Iterator[Frame]:
        for frame in frames:
            size = half.size_in(frame.size)
            camera = working_camera(calibration, *size).within(WORKING_PIXELS / 2)
            yield replace(frame, camera=camera, size=size, decode=partial(half.decode, frame))

    next(halved(iter(recording)))  # Refuses a calibration of another shape now, and not during the work.
    return replace(
        recording,
        frames=lambda: halved(iter(recording)),
        seek=(lambda count: map(halved, recording.excerpts(count))) if recording.seek else None,
        calibrated=calibration is not None,
    )


def _halves(image: Image, axis: int) -> list[Image]:
    side = image.shape[axis] // 2
    return np.split(image, [side, image.shape[axis] - side], axis)[::2]


def _half_of(image: Image) -> Half | None:
    for axis in (1, 0):
        first, second = _halves(image, axis)
        is_depth = [_is_depth(half, _MIN_SATURATION[axis]) for half in (first, second)]
        if sum(is_depth) == 1 and _has_seam(image if axis else image.swapaxes(0, 1)):
            return Half(axis, is_depth.index(False), "a depth image")
        if _are_stereo(to_grey(first), to_grey(second)):
            return Half(axis, 0, _STEREO)
    return None


def _has_seam(image: Image) -> bool:
    """Whether the colour jumps at the middle column in most rows. Steps of 4 px clear a codec's blur."""
    columns = image[:, image.shape[1] // 2 + np.array([-6, -2, 2, 6])].astype(int)
    before, across, after = np.median(np.abs(np.diff(columns, axis=1)).sum(axis=2), axis=0)
    return bool(across > max(_MIN_SEAM_RATIO * min(before, after), before, after, _MIN_CONTRAST))


def _is_depth(image: Image, min_saturation: float) -> bool:
    """Whether a picture is all grey, or all pure hues and black holes, and is not blank as a sky may be."""
    brightest, darkest = image[::4, ::4].max(axis=2), image[::4, ::4].min(axis=2)
    is_grey = brightest - darkest <= 3
    is_pure = (darkest < (1 - min_saturation) * brightest) | (brightest < 16)
    varies = np.ptp(np.percentile(image[::4, ::4], (5, 95), axis=(0, 1)), axis=0).max() > _MIN_CONTRAST
    return bool(varies and max(is_grey.mean(), is_pure.mean()) > _MIN_DEPTH_SHARE)


def _are_stereo(first: Image, second: Image) -> bool:
    """Whether most matches between two pictures stay on their row and move only a little along it."""
    height, width = first.shape
    if (rays := matched_rays(first, second, Camera.centred(width, height, width))) is None:
        return False
    across, down = np.abs(rays[1] - rays[0]).T  # In widths, as the focal length is one width.
    return bool(((across < _MAX_ACROSS) & (down * width < _MAX_DOWN * height)).mean() > _MIN_STEREO_SHARE)
