"""Making a `Model` from captures and a stored map, and a map's views and points from a `Model`."""

from collections.abc import Sequence

import numpy as np

from map_builder.matching.keypoints import Keypoints, Kind
from map_builder.matching.tracks import stored_links
from map_builder.structure.model import Model
from map_builder.structure.settings import StructureSettings
from map_builder.structure.triangulation import assemble
from map_builder.views.capture import Capture
from map_builder.views.features import ViewFeatures, features_of_views
from map_builder.views.tracking import TrackedView
from slam_core.arrays import Floats, Ints
from slam_core.estimation.lenses import Lenses, held_sigmas, prior_sigmas, refined_camera, without_shutter
from slam_core.maps.reconstruction import Reconstruction


def model_of(captures: Sequence[Capture], existing: Reconstruction | None) -> Model:
    """A model in which only the existing map's views are placed, as part 0, with their tracks as links."""
    old, places = features_of_views(existing) if existing else ([], np.empty(0, int))
    images = list(old)
    tracked = [TrackedView.untracked()] * len(old)
    sigmas = [held_sigmas()]
    lens_of = [0] * len(old)
    for capture in captures:
        images += capture.images
        tracked += capture.tracked or [TrackedView.untracked()] * len(capture.images)
        numbers: dict[object, int] = {}
        for camera in (image.camera for image in capture.images):
            # A calibration that follows the autofocus differs in every frame, and is still one lens.
            if (key := (camera.width, camera.height) if capture.calibrated else camera) not in numbers:
                numbers[key] = len(sigmas)
                sigmas.append(prior_sigmas(camera, capture.calibrated, capture.focal_from_exif))
            lens_of.append(numbers[key])
    zeros = np.zeros((len(sigmas), 6))
    model = Model(Keypoints(images, tracked), Lenses(zeros, zeros, np.array(sigmas)), np.array(lens_of))
    if existing:
        seen = existing.observations
        keypoints = model.keypoints.first(seen.views.astype(int), Kind.CLASSICAL) + places
        model.links = stored_links(seen, keypoints)
        model.parts[: len(old)] = 0
        model.fixed[: len(old)] = True
        model.rotations[: len(old)], model.centres[: len(old)] = existing.poses
    return model


def corrected_image(model: Model, view: int) -> ViewFeatures:
    """A view's features under its refined camera, where a global shutter would have put them."""
    image = model.keypoints.images[view]
    motion = model.keypoints.tracked[view].motion
    lens = model.lenses.parameters[model.lens_of[view]]

    def move(pixels: Floats) -> Floats:
        rays = image.camera.rays(pixels)
        corrected = without_shutter(rays, motion.flows(rays), lens)
        return np.asarray(pixels + (image.camera.pixels(corrected) - image.camera.pixels(rays)))

    return image if model.fixed[view] else image.corrected(refined_camera(image.camera, lens), move)


def reconstruction_of(
    model: Model, views: Ints, settings: StructureSettings
) -> tuple[Reconstruction, list[ViewFeatures]]:
    """One part's views with their precise SIFT points, and the views' corrected features."""
    images = [corrected_image(model, view) for view in views]
    rows = model.rows_of(views)
    precise = model.points.sigmas < settings.max_relative_depth_sigma * model.points.estimates[:, 2]
    is_feature = model.keypoints.kinds_of(model.seen.keypoints[rows]) == Kind.CLASSICAL
    rows = rows[is_feature & model.inliers[rows] & precise[model.tracks[rows]]]
    rows = rows[np.bincount(model.tracks[rows])[model.tracks[rows]] >= 2]
    rows = np.sort(rows)
    tracks, owners = np.unique(model.tracks[rows], return_inverse=True)
    seen_from = model.seen.views[rows]
    features = model.seen.keypoints[rows] - model.keypoints.first(seen_from, Kind.CLASSICAL)
    poses = [model.pose(view) for view in views]
    own_views = np.searchsorted(views, seen_from)
    return assemble(images, poses, model.positions(tracks), owners, own_views, features), images
