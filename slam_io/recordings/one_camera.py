"""Resampling frames whose intrinsics change, as with a phone's autofocus, to one fixed camera."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError


def with_one_camera(recording: Recording) -> Recording:
    """Resample every frame to the first one's intrinsics, for a session, which has only one camera."""

    def frames() -> Iterator[Frame]:
        first = None
        for frame in recording:
            first = first or frame
            if frame.camera != first.camera:
                decode = partial(_seen_by, first.camera, frame.unmasked())
                frame = replace(frame, camera=first.camera, size=first.size, decode=decode, mask=first.mask)
            yield frame

    return replace(recording, frames=frames)


def _seen_by(camera: Camera, frame: Frame, colour: bool) -> Image:
    if not frame.camera.has_aspect(camera.width, camera.height):
        raise UnreadableFrameError(f"{frame.name} has another shape than the first frame")
    image = camera.fit(frame.colour() if colour else frame.grey())
    old_from_new = frame.camera.resized(camera.width, camera.height).matrix @ np.linalg.inv(camera.matrix)
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(
        image, old_from_new[:2], (camera.width, camera.height), flags=flags, borderMode=cv2.BORDER_REPLICATE
    )
