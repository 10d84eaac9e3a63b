"""An uncalibrated camera's focal length from a map's points, for a session that has no server to ask."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from loc_server.search.locator import Locator
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_core.wire.messages import Prior
from slam_io.recordings.recording import Recording, UnreadableFrameError

_FIRST_FRAMES = 90
_EVERY = 15
"""Every 15th of the first 90 frames is localized: six estimates, from three seconds of video."""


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
            if found.focal:
                estimates.append(found.focal)
    if not estimates:
        progress.note(
            "the first frames do not show the focal length, so poses may be metres off: give --camera"
        )
        return 1.0
    return float(np.average([e.factor for e in estimates], weights=[e.sigma**-2 for e in estimates]))
