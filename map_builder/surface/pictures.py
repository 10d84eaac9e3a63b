"""Finding a map's views again among the frames of its recordings. A map keeps no pictures."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from map_builder.storing.settings import StoringSettings
from slam_core.arrays import Floats, Image, Ints, rows_per_group
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError


class Found(NamedTuple):
    view: int
    frame: Frame
    recording: Recording


def frames_of_views(
    reconstruction: Reconstruction, recordings: Sequence[Recording], progress: Progress, first_view: int = 0
) -> Iterator[Found]:
    """The frames of the views from `first_view` on. Names repeat, so the picture is checked too.

    At the end, the views that were not found are named in a note, or in an error if they are most.
    """
    if any(recording.is_live for recording in recordings):
        raise InputError("--images is a live source: give the recording that the map was built from")
    settings = StoringSettings()
    views = reconstruction.views
    seen = reconstruction.observations
    rows_of = rows_per_group(seen.views, len(views))
    missing = dict(list(enumerate(views))[first_view:])
    by_name = defaultdict(list)
    for number, view in missing.items():
        by_name[PurePosixPath(view.name).name].append(number)

    def correlation(frame: Frame, number: int) -> float:
        rows = rows_of[number]
        colours = reconstruction.colours[seen.points[rows]]
        try:
            return brightness_correlation(frame.grey(), views[number].camera, seen.pixels[rows], colours)
        except UnreadableFrameError:
            return 0.0

    for recording in recordings:
        for frame in progress.over(recording, "Reading the views", recording.length):
            for number in by_name.get(PurePosixPath(frame.name).name, ()):
                if number in missing and correlation(frame, number) > settings.min_image_correlation:
                    del missing[number]
                    yield Found(number, frame, recording)
    if missing:
        wanted = len(views) - first_view
        first = next(iter(missing.values())).name
        lack = f"--images lacks {len(missing)} of the map's {wanted} views, such as {first}"
        if wanted - len(missing) < settings.min_found_views_share * wanted:
            raise InputError(f"{lack}: give the recordings that the map was built from")
        progress.note(f"{lack}: they are left out of this step")


def brightness_correlation(grey: Image, camera: Camera, pixels: Floats, colours: Ints) -> float:
    """Between the image under a view's keypoints and their points' stored colours. 0 for another shape."""
    height, width = grey.shape
    if not (camera.has_aspect(width, height) and len(pixels) > 2):
        return 0.0
    scaled = (pixels + 0.5) * (width / camera.width, height / camera.height)
    x, y = np.clip(scaled.astype(int), 0, (width - 1, height - 1)).T
    covariance = np.cov(grey[y, x], colours.mean(axis=1))
    return float(covariance[0, 1] / max(np.sqrt(covariance[0, 0] * covariance[1, 1]), 1e-12))
