"""Points at known poses: matches are checked against the poses, joined into tracks and triangulated."""

from collections.abc import Sequence

import numpy as np

from map_builder.matching.matcher import Matches
from map_builder.matching.pairing import Pair
from map_builder.matching.tracks import join_tracks
from map_builder.structure.settings import TriangulationSettings
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, Ints, Mask, rows_per_group
from slam_core.estimation.triangulation import PosedObservations, triangulate
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.transforms import Rigid, stack
from slam_core.maps.reconstruction import Observations, Reconstruction, View, point_batches

_ROUNDS = 2  # A false match joins two points into one track. The second round finds the other point.


def triangulate_at_poses(
    images: Sequence[ViewFeatures],
    poses: Sequence[Rigid],
    matches: Matches,
    settings: TriangulationSettings,
    known_links: Ints | None = None,
) -> Reconstruction:
    """Triangulate the matches that the poses explain.

    `known_links` need no check. They are pairs of features, numbered through all the views in turn.
    """
    counts = [len(image.features) for image in images]
    starts = np.cumsum(counts) - counts
    views = np.repeat(np.arange(len(images)), counts)
    links = _explained_links(images, poses, matches, starts, settings)
    links = links if known_links is None else np.vstack([known_links, links])
    rotations, centres = stack(poses)
    rays = np.concatenate([image.features.rays for image in images])
    sigmas = np.concatenate([image.features.sigmas for image in images])
    points = np.empty((0, 3))
    owners = seen = np.empty(0, int)
    for _ in range(_ROUNDS):
        every_track, every_row = join_tracks(links[~np.isin(links, seen).any(axis=1)], views)
        for batch in point_batches(every_track):
            tracks = every_track[batch] - every_track[batch][0]
            rows = every_row[batch]
            observed = PosedObservations(
                tracks, rays[rows], sigmas[rows], rotations[views[rows]], centres[views[rows]]
            )
            found = triangulate(observed, settings.threshold_sigmas * sigmas[rows])
            used = found.inliers & (found.parallax_deg >= settings.min_parallax_deg)[tracks]
            kept, numbers = np.unique(tracks[used], return_inverse=True)
            owners = np.append(owners, len(points) + numbers)
            seen = np.append(seen, rows[used])
            points = np.vstack([points, found.points[kept]])
    return assemble(images, poses, points, owners, views[seen], seen - starts[views[seen]])


def epipolar_inliers(
    images: Sequence[ViewFeatures], poses: Sequence[Rigid], pair: Pair, rows: Ints, threshold_sigmas: float
) -> Mask:
    """Marks a pair's matches that lie on their epipolar lines under the poses."""
    first, second = (images[view].features for view in pair)
    second_from_first = poses[pair[1]].inverse() @ poses[pair[0]]
    errors = epipolar_errors(second_from_first, first.rays[rows[:, 0]], second.rays[rows[:, 1]])
    return np.asarray(errors < threshold_sigmas * first.sigmas[rows[:, 0]])


def _explained_links(
    images: Sequence[ViewFeatures],
    poses: Sequence[Rigid],
    matches: Matches,
    starts: Ints,
    settings: TriangulationSettings,
) -> Ints:
    """The epipolar inliers as pairs of feature numbers, those with the most similar descriptors first."""
    links = [np.empty((0, 2), int)]
    cosines = [np.empty(0)]
    for pair, rows in matches.items():
        inliers = rows[epipolar_inliers(images, poses, pair, rows, settings.threshold_sigmas)]
        if len(inliers) >= max(settings.min_pair_inliers, settings.min_pair_share * len(rows)):
            first, second = (
                images[view].extractor.dequantize(images[view].features.descriptors[own])
                for view, own in zip(pair, inliers.T, strict=True)
            )
            links.append(inliers + starts[list(pair)])
            cosines.append((first * second).sum(axis=1))
    return np.vstack(links)[np.argsort(-np.concatenate(cosines), kind="stable")]


def assemble(
    images: Sequence[ViewFeatures],
    poses: Sequence[Rigid],
    points: Floats,
    owners: Ints,
    views: Ints,
    features: Ints,
) -> Reconstruction:
    """A reconstruction from observations, sorted by point: each one's point, view, and feature there."""
    count = len(owners)
    seen = Observations(
        owners.astype(np.int32),
        views.astype(np.int32),
        np.empty((count, 2), np.float32),
        np.empty(count, np.float32),
        np.empty((count, images[0].extractor.dimensions), np.uint8),
    )
    colours = np.empty((count, 3), np.uint8)
    for image, rows in zip(images, rows_per_group(views, len(images)), strict=True):
        own = image.features[features[rows]]
        seen.pixels[rows] = own.pixels
        seen.angles_deg[rows] = own.angles_deg
        seen.descriptors[rows] = own.descriptors
        colours[rows] = image.colours[features[rows]]
    posed = [
        View(image.name, image.time_s, image.camera, pose, image.exif_orientation)
        for image, pose in zip(images, poses, strict=True)
    ]
    first_rows = np.unique(owners, return_index=True)[1]
    return Reconstruction(posed, points, colours[first_rows], seen, images[0].extractor)
