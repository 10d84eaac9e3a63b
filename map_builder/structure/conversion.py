"""Into a `Model` from captures, COLMAP's models and a stored map, and out of it to a map's points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from map_builder.matching.keypoints import Keypoints, Kind
from map_builder.matching.pairing import Matches
from map_builder.structure.guided import verified
from map_builder.structure.model import Model
from map_builder.structure.triangulation import Placed, assemble
from map_builder.views.capture import Capture
from map_builder.views.features import ViewFeatures, features_of_views
from map_builder.views.tracking import TrackedView
from slam_core.arrays import Floats, Ints, best_per_group
from slam_core.estimation.lenses import (
    Lenses,
    held_sigmas,
    prior_sigmas,
    refined_camera,
    without_shutter,
)
from slam_core.maps.reconstruction import Reconstruction

_MAX_DEPTH_SIGMA = 0.04  # Relative. For a point in two views this is about 2.5 degrees of parallax.


def model_of(captures: Sequence[Capture], existing: Reconstruction | None) -> Model:
    """A model in which only the existing map's views are placed, as part 0, with their tracks as links."""
    old, places = features_of_views(existing) if existing else ([], np.empty(0, int))
    images, tracked = list(old), [TrackedView.untracked()] * len(old)
    sigmas, lens_of = [held_sigmas()], [0] * len(old)
    for capture in captures:
        images += capture.images
        tracked += capture.tracked or [TrackedView.untracked()] * len(capture.images)
        numbers: dict[object, int] = {}
        for camera in (image.camera for image in capture.images):
            # A calibration that follows the autofocus differs in every frame, and is still one lens.
            if (key := (camera.width, camera.height) if capture.calibrated else camera) not in numbers:
                numbers[key] = len(sigmas)
                sigmas.append(prior_sigmas(camera, capture.calibrated))
            lens_of.append(numbers[key])
    zeros = np.zeros((len(sigmas), 6))
    model = Model(Keypoints(images, tracked), Lenses(zeros, zeros, np.array(sigmas)), np.array(lens_of))
    if existing:
        seen = existing.observations
        keypoints = model.keypoints.first(seen.views.astype(int), Kind.CLASSICAL) + places
        model.links = np.column_stack([keypoints[:-1], keypoints[1:]])[seen.points[:-1] == seen.points[1:]]
        model.parts[: len(old)], model.fixed[: len(old)] = 0, True
        model.rotations[: len(old)], model.centres[: len(old)] = existing.poses
    return model


def place_photos(model: Model, views: range, solved: Sequence[Placed], matches: Matches) -> list[Ints]:
    """Make a part of each of COLMAP's models, and return the verified links. The largest wins a view."""
    keypoints = model.keypoints
    for placed in sorted(solved, key=len):
        part = model.parts.max() + 1
        for row, pose in placed.items():
            model.place(views[row], part, pose)
    firsts = (keypoints.first(np.array(pair) + views.start, Kind.CLASSICAL) for pair in matches)
    return [verified(keypoints, rows + first) for rows, first in zip(matches.values(), firsts, strict=True)]


def corrected_image(model: Model, view: int) -> ViewFeatures:
    """A view's features under its refined camera, where a global shutter would have put them."""
    image, motion = model.keypoints.images[view], model.keypoints.tracked[view].motion
    lens = model.lenses.parameters[model.lens_of[view]]

    def move(pixels: Floats) -> Floats:
        rays = image.camera.rays(pixels)
        return np.asarray(
            pixels
            + image.camera.pixels(without_shutter(rays, motion.flows(rays), lens))
            - image.camera.pixels(rays)
        )

    return image if model.fixed[view] else image.corrected(refined_camera(image.camera, lens), move)


def reconstruction_of(model: Model, views: Ints) -> tuple[Reconstruction, list[ViewFeatures]]:
    """Views of one part with their well-triangulated points, and the views' corrected features."""
    images, rows = [corrected_image(model, view) for view in views], model.rows_of(views)
    precise = model.points.sigmas < _MAX_DEPTH_SIGMA * model.points.estimates[:, 2]
    is_feature = model.keypoints.kinds_of(model.seen.keypoints[rows]) == Kind.CLASSICAL
    rows = rows[is_feature & model.inliers[rows] & precise[model.tracks[rows]]]
    rows = rows[
        best_per_group(model.seen.views[rows] * len(model.points) + model.tracks[rows], model.squares[rows])
    ]
    rows = rows[np.bincount(model.tracks[rows])[model.tracks[rows]] >= 2]
    rows = np.sort(rows)
    tracks, owners = np.unique(model.tracks[rows], return_inverse=True)
    seen_from = model.seen.views[rows]
    features = model.seen.keypoints[rows] - model.keypoints.first(seen_from, Kind.CLASSICAL)
    poses = [model.pose(view) for view in views]
    return assemble(
        images, poses, model.positions(tracks), owners, np.searchsorted(views, seen_from), features
    ), images
