"""A recording's focal length, as a map's points show it with no server."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from loc_server.offline.lens_settings import LensSettings
from loc_server.search.estimation.priors import GUESSED
from loc_server.search.locator import Located, Locator
from slam_core.estimation.intrinsics import SAME_FOCAL
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_core.wire.messages import Prior
from slam_io.recordings.recording import Frame, Recording, UnreadableFrameError

_FIRST_FRAMES = 90
_EVERY = 15
"""Every 15th of the first 90 frames is localized: six estimates, from three seconds of video."""
_MAX_NOTES = 3


class FocalFindings:
    """The focal lengths that fixes were found with, to tell the user where they were not as given."""

    def __init__(self, calibrated: bool) -> None:
        self._calibrated = calibrated
        self._found: dict[tuple[str, int], list[float]] = defaultdict(list)
        """By the source and value of the given focal length. All are in pixels of the recorded size."""

    def add(self, frame: Frame, located: Located) -> None:
        if not located.camera:
            return
        source = "the calibration" if self._calibrated else "EXIF" if frame.focal_from_exif else ""
        given_px = frame.camera.resized(*frame.size).focal_px
        correction = located.camera.correction
        if not source or correction.is_significant:
            self._found[source, round(given_px)].append(given_px * correction.focal_factor)

    def notes(self) -> list[str]:
        """One for each focal length that was found in place of a given one, the commonest first."""
        notes = []
        for (source, given_px), found in self._found.items():
            ordered = np.sort(found)
            for group in np.split(ordered, np.flatnonzero(np.diff(np.log(ordered)) > SAME_FOCAL) + 1):
                note = f"{len(group)} images are placed with a focal length of {np.median(group):.0f} px"
                if source:
                    note += f", as they contradict the {given_px} px of {source}"
                notes.append((len(group), note))
        return [note for _, note in sorted(notes, reverse=True)[:_MAX_NOTES]]


def focal_factor(
    recording: Recording, map_folder: Path, rough_pose_at: Callable[[float], Rigid | None], progress: Progress
) -> float:
    """The true focal length over the assumed one, from a few early frames. It is 1 if none matches."""
    locator = Locator(map_folder)
    estimates = []
    for frame in islice(recording, 0, _FIRST_FRAMES, _EVERY):
        rough = rough_pose_at(frame.time_s)
        prior = Prior(rough.translation) if rough else None
        with suppress(UnreadableFrameError):
            found = locator.localize(frame.grey(), frame.camera, prior, calibrated=False)
            if found.camera:
                estimates.append(found.camera.likelihood)
    if not estimates:
        progress.note(
            "the first frames do not show the focal length, so poses may be metres off: give --camera"
        )
        return 1.0
    lens = LensSettings(GUESSED)
    lens.add(estimates)
    return lens.prior().mode.focal_factor
