"""A calibration is a prior: narrow while the pictures agree with it, and wide once they contradict it."""

from dataclasses import replace

import numpy as np

from map_builder.lenses.settings import LensReviewSettings
from map_builder.structure.model import Model
from map_builder.views.capture import Capture
from slam_core.arrays import Ints
from slam_core.estimation.lenses import K1, ZOOM, guessed_sigmas

_ITERATIONS = 8


def review_calibration(model: Model, views: Ints, settings: LensReviewSettings) -> None:
    """Free a recording's focal length, and then its whole lens. Keep what contradicts the calibration."""
    views = np.intersect1d(views, model.placed)
    lenses = np.unique(model.lens_of[views])
    if not len(views) or (model.lenses.prior_sigmas[lenses, ZOOM] >= guessed_sigmas()[ZOOM]).all():
        return
    tracks, trusting = model.bundle(views, free_lenses=True, max_tracks=settings.tracks_per_view)
    if not len(tracks):
        return
    trusted = trusting.solve(model.estimate(tracks), _ITERATIONS // 2)
    for columns in (slice(ZOOM, ZOOM + 1), slice(None)):
        doubting = replace(trusting, lenses=model.lenses.doubted(lenses, columns))
        doubted = doubting.solve(trusted, _ITERATIONS)
        zooms = np.abs(doubted.lenses[lenses, ZOOM] - model.lenses.parameters[lenses, ZOOM])
        sigmas = np.sqrt(np.abs(np.diag(doubting.lens_step(doubted)[1])))[ZOOM::6]
        differs = (zooms > settings.contradicting_focal) & (sigmas < settings.max_focal_sigma)
        gain = 1 - doubting.cost(doubted) / doubting.cost(trusted)
        if differs.any() or gain > settings.contradicting_gain:
            model.lenses = doubting.lenses
            model.adopt(tracks, doubted, views)
            trusted = doubted


def lens_notes(model: Model, views: Ints, capture: Capture, settings: LensReviewSettings) -> list[str]:
    """What the user must be told of one recording's lens: that it zooms, or contradicts what was given."""
    views = np.intersect1d(views, model.placed)
    if not len(views):
        return []
    images = [model.keypoints.images[view] for view in views]
    lenses = model.lens_of[views]
    given_px = np.array([image.camera.focal_px for image in images])
    factors = np.exp(model.lenses.parameters[lenses, ZOOM])
    found_px = given_px * factors
    changes = np.flatnonzero(np.abs(np.diff(np.log(factors))) > settings.same_zoom)
    if capture.tracked and np.ptp(np.log(factors)) > settings.min_zoom and len(changes):
        first_s, last_s = (images[row].time_s - capture.start_s for row in (changes[0], changes[-1] + 1))
        return [
            f"{capture.name} zooms or changes its lens between {first_s:.1f} and {last_s:.1f} s: its focal "
            f"length ranges from {found_px.min():.0f} to {found_px.max():.0f} px, and each view has its own"
        ]
    usual = np.argsort(factors)[len(factors) // 2]
    was_doubted = model.lenses.prior_sigmas[lenses[usual]] >= guessed_sigmas()
    both = f"a focal length of {given_px[usual]:.0f} px, and the pictures {found_px[usual]:.0f} px"
    if capture.calibrated and was_doubted[ZOOM]:
        bends = " and another distortion" if was_doubted[K1] else ""
        return [
            f"the calibration of {capture.name} says {both}{bends}, which the map has: "
            "calibrate again in the mode that you film in"
        ]
    if capture.focal_from_exif and abs(np.log(factors[usual])) > settings.exif_focal:
        return [f"the EXIF of {capture.name} says {both}, which the map has"]
    return []
