"""The similarity between a client's keyframes and the map (Ventura et al. 2014, 4.2 and 4.3).

Matched features are triangulated in the client's frame. Horn's alignment of three such points to
their map points proposes a similarity. Proposals are scored by projecting the map's points into
the keyframes, since pixels, unlike distances, do not depend on the unknown scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from slam_core.arrays import Floats, Ints, Mask
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.alignment import align_batch, similarity_step
from slam_core.estimation.triangulation import PosedObservations, triangulate
from slam_core.geometry.rays import ray_errors
from slam_core.geometry.transforms import Similarity, unrotate

# These bound the time that one keyframe takes.
_BATCH = 32  # RANSAC samples that are scored at once.
_MAX_BATCHES = 8
_MAX_TRIANGULATED = 120  # Points.
_MAX_SCORED = 300  # Observations.
_MAX_REFINED = 400

_MIN_REFINED = 8  # Observations, for the similarity's 7 parameters to be well determined.
_MISS_PROBABILITY = 0.01  # RANSAC stops when it is this unlikely to have drawn no all-inlier sample.


@dataclass(frozen=True, eq=False)
class Tracks(PosedObservations):
    """A session's matches, grouped by map point, with each keyframe's current local pose."""

    keyframes: Ints
    points_in_world: Floats

    def errors(self, world_from_local: Similarity) -> Floats:
        """Each match's reprojection error, in normalized image coordinates."""
        return ray_errors(self.in_cameras(world_from_local.inverse().apply(self.points_in_world)), self.rays)

    def at_most(self, count: int) -> Tracks:
        """An evenly spaced sample of the rows."""
        return self[:: len(self) // count + 1]


@dataclass(frozen=True, eq=False)
class Registration:
    """A similarity from the client's local frame to the map, with its inliers and standard deviations."""

    world_from_local: Similarity
    inliers: Mask
    """One flag per row of the tracks."""
    scale_sigma: float
    """As a share of the scale."""
    orientation_sigma_deg: float
    position_sigma: float
    """In the map's unit, at the centroid of the keyframes."""

    def distinct_points(self, tracks: Tracks) -> int:
        """The number of map points among the inliers. Several keyframes may see each."""
        return len(np.unique(tracks.tracks[self.inliers]))


def register(
    tracks: Tracks, threshold: float, min_inliers: int, min_parallax_deg: float, seed: int
) -> Registration | None:
    """Find the similarity with no initial guess. None unless `min_inliers` distinct points agree with it."""
    in_local, in_world = _triangulated(tracks, threshold, min_parallax_deg)
    if len(in_local) < 3:
        return None
    initial = _ransac(tracks.at_most(_MAX_SCORED), in_local, in_world, threshold, seed)
    found = refine(tracks, initial, threshold)
    return found if found and found.distinct_points(tracks) >= min_inliers else None


def refine(
    tracks: Tracks, world_from_local: Similarity, threshold: float, gates: Sequence[int] = (3, 2, 1, 1)
) -> Registration | None:
    """Refine a similarity by Gauss-Newton steps on the reprojection error of the map's points.

    There is one step for each gate, over the matches whose error is under that multiple of `threshold`.
    Triangulated points are not used, as short baselines give them poor depths.
    """
    sample = tracks.at_most(_MAX_REFINED)
    local_from_world = world_from_local.inverse()
    for gate in gates:
        near = sample[sample.errors(local_from_world.inverse()) < gate * threshold]
        if len(near) < _MIN_REFINED:
            return None
        matches = Correspondences(near.rays, near.sigmas, local_from_world.apply(near.points_in_world))
        change, covariance = similarity_step(matches, near.rotations, near.centres)
        local_from_world = change @ local_from_world
    world_from_local = local_from_world.inverse()
    variances = np.abs(np.diag(covariance))
    return Registration(
        world_from_local,
        inliers=tracks.errors(world_from_local) < threshold,
        scale_sigma=float(np.sqrt(variances[6])),
        orientation_sigma_deg=float(np.degrees(np.sqrt(variances[3:6].sum()))),
        position_sigma=world_from_local.scale * float(np.sqrt(variances[:3].sum())),
    )


def _triangulated(tracks: Tracks, threshold: float, min_parallax_deg: float) -> tuple[Floats, Floats]:
    """The most often seen points: triangulated in the local frame, and as the map has them."""
    lengths = np.bincount(tracks.tracks)
    longest = np.argsort(-lengths, kind="stable")[:_MAX_TRIANGULATED]
    chosen = tracks[np.isin(tracks.tracks, longest[lengths[longest] >= 2])]
    if len(chosen) == 0:
        return np.empty((0, 3)), np.empty((0, 3))
    _, first_rows, numbers = np.unique(chosen.tracks, return_index=True, return_inverse=True)
    found = triangulate(replace(chosen, tracks=numbers), threshold)
    good = found.parallax_deg >= min_parallax_deg
    return found.points[good], chosen.points_in_world[first_rows][good]


def _ransac(scored: Tracks, in_local: Floats, in_world: Floats, threshold: float, seed: int) -> Similarity:
    """The alignment of three triangulated points under which most of `scored` reproject within threshold."""
    rng = np.random.default_rng(seed)
    best, best_share = Similarity(), -1.0
    for batch in range(1, _MAX_BATCHES + 1):
        samples = rng.random((_BATCH, len(in_local))).argpartition(2, axis=1)[:, :3]
        scales, rotations, shifts = align_batch(in_world[samples], in_local[samples])
        moved = (
            scales[:, None, None] * scored.points_in_world @ rotations.transpose(0, 2, 1) + shifts[:, None]
        )
        errors = ray_errors(unrotate(scored.rotations, moved - scored.centres), scored.rays)
        shares = (errors < threshold).mean(axis=1) * (scales > 1e-12)
        if shares[winner := shares.argmax()] > max(best_share, 0):
            best_share = shares[winner]
            best = Similarity(scales[winner], rotations[winner], shifts[winner]).inverse()
        if (1 - max(best_share, 0) ** 3) ** (batch * _BATCH) < _MISS_PROBABILITY:
            break
    return best
