"""The focal length of views whose poses are given: the one under which those explain the matches best."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from map_builder.lenses.settings import LensReviewSettings
from map_builder.matching.matcher import Matches
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats
from slam_core.estimation.lenses import refined_camera
from slam_core.estimation.losses import cauchy_cost
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress

_ZOOMS = np.linspace(-1.0, 1.2, 23)  # Log factors, from an ultra-wide lens to a 3x one.
_PAIRS = 40  # At most so many pairs of views count,
_MATCHES = 60  # and so many matches of each.
_OUTLIER_SIGMAS = 30.0
_EXPLAINED_SIGMAS = 3.0


def with_reviewed_focal(
    images: Sequence[ViewFeatures],
    poses: Sequence[Rigid],
    matches: Matches,
    first: int,
    settings: LensReviewSettings,
    progress: Progress,
) -> list[ViewFeatures]:
    """The views. From `first` on they get another focal length, if the matches contradict the given one."""
    pairs = [pair for pair, rows in matches.items() if min(pair) >= first and len(rows) >= _MATCHES // 2]
    samples = []
    for a, b in pairs[:: len(pairs) // _PAIRS + 1]:
        rows = matches[a, b][:: len(matches[a, b]) // _MATCHES + 1]
        samples.append(
            (poses[b].inverse() @ poses[a], images[a].features[rows[:, 0]], images[b].features[rows[:, 1]])
        )

    def errors(zoom: float) -> Floats:
        factor = np.exp(zoom)
        each = [
            factor * epipolar_errors(motion, here.rays / factor, there.rays / factor) / here.sigmas
            for motion, here, there in samples
        ]
        return np.asarray(np.fmin(np.concatenate(each), _OUTLIER_SIGMAS))

    def cost(zoom: float) -> float:
        return cauchy_cost(errors(zoom) ** 2)

    if not samples:
        return list(images)
    rough = min(_ZOOMS, key=cost)
    best = minimize_scalar(cost, bounds=(rough - 0.1, rough + 0.1), options={"xatol": 1e-3})
    if abs(best.x) < settings.contradicting_focal or best.fun > (1 - settings.gain_at_poses) * cost(0.0):
        return list(images)
    if np.median(errors(best.x)) > _EXPLAINED_SIGMAS:  # The poses are wrong, and no lens mends that.
        return list(images)
    given_px = images[first].camera.focal_px
    progress.note(
        f"the camera was taken to have a focal length of {given_px:.0f} px, and at the given poses the "
        f"pictures show {given_px * np.exp(best.x):.0f} px, which the map has"
    )
    lens = np.array([best.x, 0, 0, 0, 0, 0])
    return [
        *images[:first],
        *(image.corrected(refined_camera(image.camera, lens)) for image in images[first:]),
    ]
