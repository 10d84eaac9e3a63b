"""A map's learned features: matched between posed views, and triangulated into points of their own."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from map_builder.matching.descriptors import match_descriptors
from map_builder.matching.pairing import Pair
from map_builder.structure.settings import TriangulationSettings
from map_builder.structure.triangulation import triangulate_at_poses
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, Ints, unit
from slam_core.features.xfeat.extractor import XFEAT
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import Workers
from slam_core.settings import Settings


class LearnedSettings(Settings):
    steps_views: tuple[int, ...] = (1, 2)
    """Each view with learned features is matched with those this far ahead,"""
    covisible_views: int = 2
    """and with this many others. Time grows with both."""
    ample_parallax_deg: float = 6.0
    """The others are ranked by shared SIFT points, which count less below this. More prefers wider pairs."""
    min_shared_points: int = 15
    nearby_views: int = 8
    """A view that shares fewer points with any other, as at night, chooses among this many nearest views."""
    triangulation: TriangulationSettings = TriangulationSettings(threshold_sigmas=4.0, min_parallax_deg=1.5)
    """Learned keypoints have twice SIFT's sigma, and are needed most where points are few."""


def triangulate_learned(
    reconstruction: Reconstruction,
    images: Sequence[ViewFeatures],
    workers: Workers,
    progress: Progress,
    settings: LearnedSettings = LearnedSettings(),
) -> Reconstruction | None:
    """The learned points at the reconstruction's poses, or None. `images` are its views' features."""
    views = reconstruction.views
    if sum(bool(image.learned) for image in images) < 2:
        return None
    images = [image.corrected(view.camera).as_learned() for image, view in zip(images, views, strict=True)]
    pairs = _choose_pairs(reconstruction, np.flatnonzero([len(image.features) for image in images]), settings)
    jobs = ((images[a].features.descriptors, images[b].features.descriptors) for a, b in pairs)
    found = workers.map(partial(match_descriptors, XFEAT), jobs)
    matches = dict(zip(pairs, progress.over(found, "Matching learned features", len(pairs)), strict=True))
    poses = [view.world_from_camera for view in views]
    learned = triangulate_at_poses(images, poses, matches, settings.triangulation)
    return learned if len(learned.points) else None


def _choose_pairs(reconstruction: Reconstruction, views: Ints, settings: LearnedSettings) -> list[Pair]:
    """Among `views`: neighbours in time, and for each the others that share many points at a wide angle."""
    pairs = {(a, b) for step in settings.steps_views for a, b in zip(views, views[step:], strict=False)}
    scores = _pair_scores(reconstruction, settings.ample_parallax_deg)[views][:, views]
    rotations, centres = (part[views] for part in reconstruction.poses)
    nearby = KDTree(centres).query(centres, range(1, min(settings.nearby_views, len(views)) + 1))[1]
    for row, near in enumerate(nearby):
        own = scores[[row]]
        others = own.indices[np.argsort(-own.data)]
        if own.data.max(initial=0) < settings.min_shared_points:
            others = near[rotations[near, :, 2] @ rotations[row, :, 2] > 0.5]  # Facing within 60 degrees.
        others = others[np.abs(others - row) > max(settings.steps_views)][: settings.covisible_views]
        pairs |= {(views[min(row, other)], views[max(row, other)]) for other in others}
    return sorted((int(a), int(b)) for a, b in pairs)


def _pair_scores(reconstruction: Reconstruction, ample_parallax_deg: float) -> sparse.csr_array:
    """For each two views, the points that they share, discounted where these have little parallax."""
    seen = reconstruction.observations
    centres = reconstruction.poses[1]
    directions = unit(reconstruction.points[seen.points] - centres[seen.views])
    shape = len(centres), len(reconstruction.points)

    def summed_products(values: Floats) -> sparse.csr_array:
        table = sparse.csr_array((values, (seen.views, seen.points)), shape)
        return table @ table.T

    shared = summed_products(np.ones(len(seen)))
    versines = shared - sum(summed_products(axis) for axis in directions.T)  # The sum of 1 - cos(parallax).
    return shared.minimum(versines / (1 - np.cos(np.radians(ample_parallax_deg))))
