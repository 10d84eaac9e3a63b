"""Points from posed views: matches are checked against the poses, chained and triangulated."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from map_builder.matching.pairing import Matches
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, Ints, Mask, best_per_group
from slam_core.estimation.triangulation import PosedObservations, triangulate
from slam_core.features.extractor import Features
from slam_core.geometry.epipolar import epipolar_errors
from slam_core.geometry.rays import ray_errors
from slam_core.geometry.transforms import Rigid, stack
from slam_core.maps.reconstruction import Observations, Reconstruction, View, point_batches

Placed = dict[int, Rigid]
"""The world-from-camera pose of each view that could be placed."""

_THRESHOLD_SIGMAS = 5.0
_MIN_PARALLAX_DEG = 2.5
_MIN_PAIR_INLIERS = 10
_ROUNDS = 2  # A false match chains two points into one track. The second round finds the other.


def agreeing_share(images: Sequence[ViewFeatures], poses: Sequence[Rigid], matches: Matches) -> float:
    """The share of matches that the poses can explain. Over a half if the poses are right."""
    agreeing = sum(int(_agree(images, poses, pair, rows).sum()) for pair, rows in matches.items())
    return agreeing / max(1, sum(map(len, matches.values())))


def triangulate_at_poses(
    images: Sequence[ViewFeatures], poses: Sequence[Rigid], matches: Matches
) -> Reconstruction:
    """Chain the matches that the poses explain into tracks, and triangulate them."""
    counts = np.array([len(image.features) for image in images])
    starts, views = np.cumsum(counts) - counts, np.repeat(np.arange(len(images)), counts)
    links, (rotations, centres) = _verified_links(images, poses, matches, starts), stack(poses)
    rays = np.concatenate([image.features.rays for image in images])
    sigmas = np.concatenate([image.features.sigmas for image in images])
    points, seen_points, seen_rows = np.empty((0, 3)), np.empty(0, int), np.empty(0, int)
    for _ in range(_ROUNDS):
        every_track, every_row = chain(links[~np.isin(links, seen_rows).any(axis=1)], len(views))
        for batch in point_batches(every_track):
            tracks, rows = every_track[batch] - every_track[batch][0], every_row[batch]
            own = views[rows]
            found, used = _triangulate(
                PosedObservations(tracks, rays[rows], sigmas[rows], rotations[own], centres[own]), own
            )
            kept, numbers = np.unique(tracks[used], return_inverse=True)
            seen_points = np.append(seen_points, len(points) + numbers)
            seen_rows = np.append(seen_rows, rows[used])
            points = np.vstack([points, found[kept]])
    return assemble(
        images, poses, points, seen_points, views[seen_rows], seen_rows - starts[views[seen_rows]]
    )


def assemble(
    images: Sequence[ViewFeatures],
    poses: Sequence[Rigid],
    points: Floats,
    owners: Ints,
    views: Ints,
    features: Ints,
) -> Reconstruction:
    """A reconstruction from each observation's point, view and feature there. They come sorted by point."""
    count, by_view = len(owners), np.argsort(views, kind="stable")
    seen = Observations(
        owners.astype(np.int32),
        views.astype(np.int32),
        np.empty((count, 2), np.float32),
        np.empty(count, np.float32),
        np.empty((count, images[0].extractor.dimensions), np.uint8),
    )
    colours = np.empty((count, 3), np.uint8)
    for image, rows in zip(
        images, np.split(by_view, np.searchsorted(views[by_view], range(1, len(images)))), strict=True
    ):
        own = image.features[features[rows]]
        seen.pixels[rows], seen.angles_deg[rows], seen.descriptors[rows] = (
            own.pixels,
            own.angles_deg,
            own.descriptors,
        )
        colours[rows] = image.colours[features[rows]]
    posed = [
        View(image.name, image.time_s, image.camera, pose) for image, pose in zip(images, poses, strict=True)
    ]
    return Reconstruction(
        posed, points, colours[np.unique(owners, return_index=True)[1]], seen, images[0].extractor
    )


def observations_of(seen: Features, points: Ints, views: Ints) -> Observations:
    """Features as a map stores them, each with the point that it shows and the view that it is in."""
    pixels, angles_deg = seen.pixels.astype(np.float32), seen.angles_deg.astype(np.float32)
    return Observations(points.astype(np.int32), views.astype(np.int32), pixels, angles_deg, seen.descriptors)


def _agree(images: Sequence[ViewFeatures], poses: Sequence[Rigid], pair: tuple[int, int], rows: Ints) -> Mask:
    first, second = (images[view].features for view in pair)
    second_from_first = poses[pair[1]].inverse() @ poses[pair[0]]
    errors = epipolar_errors(second_from_first, first.rays[rows[:, 0]], second.rays[rows[:, 1]])
    return np.asarray(errors < _THRESHOLD_SIGMAS * first.sigmas[rows[:, 0]])


def _verified_links(
    images: Sequence[ViewFeatures], poses: Sequence[Rigid], matches: Matches, starts: Ints
) -> Ints:
    """Matches as pairs of rows in the list of all features."""
    links = [rows[_agree(images, poses, pair, rows)] + starts[list(pair)] for pair, rows in matches.items()]
    return np.vstack([np.empty((0, 2), int), *(rows for rows in links if len(rows) >= _MIN_PAIR_INLIERS)])


def chain(links: Ints, count: int) -> tuple[Ints, Ints]:
    """Join links into tracks. Returns ascending track numbers, and the feature that each entry stands for."""
    graph = coo_array((np.ones(len(links), bool), (links[:, 0], links[:, 1])), shape=(count, count))
    rows = np.unique(links)
    tracks = np.unique(connected_components(graph, directed=False)[1][rows], return_inverse=True)[1]
    order = np.argsort(tracks, kind="stable")
    return tracks[order], rows[order]


def _triangulate(observations: PosedObservations, views: Ints) -> tuple[Floats, Ints]:
    """Triangulate, and return the points and the rows of the good ones' observations: at most one a view."""
    found = triangulate(observations, _THRESHOLD_SIGMAS * observations.sigmas)
    errors = ray_errors(observations.in_cameras(found.points[observations.tracks]), observations.rays)
    rows = np.flatnonzero(found.inliers & (found.parallax_deg >= _MIN_PARALLAX_DEG)[observations.tracks])
    point_and_view = observations.tracks[rows] * (views.max() + 1) + views[rows]
    return found.points, rows[best_per_group(point_and_view, errors[rows])]
