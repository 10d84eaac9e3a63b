"""A map's learned features: matched between posed views, and triangulated into points of their own."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from map_builder.matching.pairing import match_learned
from map_builder.matching.tracks import join_tracks
from map_builder.structure.triangulation import assemble
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, Ints, unit
from slam_core.estimation.triangulation import PosedObservations, triangulate
from slam_core.features.extractor import Features
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.transforms import Rigid, stack
from slam_core.maps.reconstruction import Reconstruction, point_batches
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import Workers

_STEPS_IN_TIME = (1, 2)
_COVISIBLE = 2
_GOOD_PARALLAX = np.radians(6.0)
_MIN_SHARED_POINTS = 15
_NEARBY = 8
_THRESHOLD_SIGMAS = 4.0
_MIN_AGREEING_SHARE = 0.1  # By chance, a few matches in a hundred lie on their epipolar line.
_MIN_PARALLAX_DEG = 1.5
_ROUNDS = 2


def triangulate_learned(
    reconstruction: Reconstruction, images: Sequence[ViewFeatures], workers: Workers, progress: Progress
) -> Reconstruction | None:
    """Add learned points at the reconstruction's poses. `images` are its views' features, in order."""
    if all(image.learned is None for image in images):
        return None
    views = reconstruction.views
    images = [image.corrected(view.camera).as_learned() for image, view in zip(images, views, strict=True)]
    pairs = _choose_pairs(reconstruction, np.flatnonzero([len(image.features) for image in images]))
    poses = [view.world_from_camera for view in views]
    jobs = ((images[a].features, images[b].features, poses[b].inverse() @ poses[a]) for a, b in pairs)
    found = progress.over(workers.map(_match_posed, jobs), "Matching learned features", len(pairs))
    starts = np.cumsum([0, *(len(image.features) for image in images)])
    links = [(rows + starts[list(pair)], cosines) for pair, (rows, cosines) in zip(pairs, found, strict=True)]
    if not any(len(rows) for rows, _ in links):
        return None
    rows, cosines = map(np.concatenate, zip(*links, strict=True))
    learned = _triangulate(images, poses, starts, rows[np.argsort(-cosines, kind="stable")])
    return learned if len(learned.points) else None


def _match_posed(job: tuple[Features, Features, Rigid]) -> tuple[Ints, Floats]:
    """The matches that agree with the views' relative pose, and their similarities."""
    first, second, second_from_first = job
    rows, cosines = match_learned(first.descriptors, second.descriptors)
    errors = epipolar_errors(second_from_first, first.rays[rows[:, 0]], second.rays[rows[:, 1]])
    agree = errors < _THRESHOLD_SIGMAS * first.sigmas[rows[:, 0]]
    agree &= agree.sum() >= _MIN_AGREEING_SHARE * len(rows)
    return rows[agree], cosines[agree]


def _triangulate(
    images: Sequence[ViewFeatures], poses: Sequence[Rigid], starts: Ints, links: Ints
) -> Reconstruction:
    """`links` number all views' features in turn, from `starts`. What a round leaves out gets another."""
    views, (rotations, centres) = np.repeat(np.arange(len(images)), np.diff(starts)), stack(poses)
    rays = np.concatenate([image.features.rays for image in images])
    sigmas = np.concatenate([image.features.sigmas for image in images])
    points, owners, seen = np.empty((0, 3)), np.empty(0, int), np.empty(0, int)
    for _ in range(_ROUNDS):
        every_track, every_row = join_tracks(links[~np.isin(links, seen).any(axis=1)], views)
        for batch in point_batches(every_track):
            tracks, rows = every_track[batch] - every_track[batch][0], every_row[batch]
            observed = PosedObservations(
                tracks, rays[rows], sigmas[rows], rotations[views[rows]], centres[views[rows]]
            )
            found = triangulate(observed, _THRESHOLD_SIGMAS * sigmas[rows])
            used = found.inliers & (found.parallax_deg >= _MIN_PARALLAX_DEG)[tracks]
            kept, numbers = np.unique(tracks[used], return_inverse=True)
            owners, seen = np.append(owners, len(points) + numbers), np.append(seen, rows[used])
            points = np.vstack([points, found.points[kept]])
    return assemble(images, poses, points, owners, views[seen], seen - starts[views[seen]])


def _choose_pairs(reconstruction: Reconstruction, views: Ints) -> list[tuple[int, int]]:
    """Among `views`: neighbours in time, and for each the others that share many points at a wide angle.

    A view with too few SIFT points for that, as at night, is paired with those that stand nearest.
    """
    pairs = {(a, b) for step in _STEPS_IN_TIME for a, b in zip(views, views[step:], strict=False)}
    scores = _pair_scores(reconstruction)[views][:, views]
    rotations, centres = (part[views] for part in reconstruction.poses)
    nearby = KDTree(centres).query(centres, range(1, min(_NEARBY, len(views)) + 1))[1] if len(views) else []
    for row, near in enumerate(nearby):
        own = scores[[row]]
        others = own.indices[np.argsort(-own.data)]
        if own.data.max(initial=0) < _MIN_SHARED_POINTS:
            others = near[rotations[near, :, 2] @ rotations[row, :, 2] > 0.5]
        others = others[np.abs(others - row) > max(_STEPS_IN_TIME)][:_COVISIBLE]
        pairs |= {(views[min(row, other)], views[max(row, other)]) for other in others}
    return sorted((int(a), int(b)) for a, b in pairs)


def _pair_scores(reconstruction: Reconstruction) -> sparse.csr_array:
    """For each two views, the points that they share, discounted where these have little parallax."""
    seen, centres = reconstruction.observations, reconstruction.poses[1]
    ways = unit(reconstruction.points[seen.points] - centres[seen.views])

    def summed_products(values: Floats) -> sparse.csr_array:
        table = sparse.csr_array(
            (values, (seen.views, seen.points)), (len(centres), len(reconstruction.points))
        )
        return table @ table.T

    shared = summed_products(np.ones(len(seen)))
    versines = shared - sum(summed_products(axis) for axis in ways.T)  # The sum of 1 - cos(parallax).
    return shared.minimum(versines / (1 - np.cos(_GOOD_PARALLAX)))
