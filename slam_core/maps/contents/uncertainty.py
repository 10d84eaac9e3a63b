"""How exactly a map knows each of its points, and from where it saw them.

A point's error is modelled as an ellipsoid that is symmetric about its mean line of sight. Each
observation along the unit direction d from the distance r, with the angular error s, adds the
information (I - d d') / (s r)^2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from slam_core.arrays import Floats, Ints, Table, mean_per_group, unit
from slam_core.maps.reconstruction import Reconstruction, point_batches

_SAMPLED_OBSERVATIONS = 50_000  # Enough for the median reprojection error.

# The error model.
_MIN_SIGMA_PX = 0.2  # Residuals understate the noise, as the points were fitted to them.
_INDEPENDENT_VIEWS = 4  # Neighbouring views share their errors, so a longer track counts as this many.
_MESH_DEPTH_SIGMA = 0.003  # Of a point whose depth came from a mesh, as a share of its distance.


@dataclass(frozen=True, eq=False)
class PointUncertainty(Table):
    """One row per point. All but the distance is relative, and so fits in half-precision floats."""

    directions: Floats
    """The unit vector from the point towards the views that saw it."""
    distances: Floats
    """To those views."""
    along: Floats
    across: Floats
    """The standard deviations along and across that direction, as shares of that distance."""

    @staticmethod
    def of(reconstruction: Reconstruction, on_mesh: bool) -> PointUncertainty:
        """From the geometry of each track, and the reprojection errors of the whole map."""
        seen = reconstruction.observations
        centres = reconstruction.poses[1]
        sample = replace(reconstruction, observations=seen[:: len(seen) // _SAMPLED_OBSERVATIONS + 1])
        sigma_px = max(float(np.median(sample.reprojection_errors_px())), _MIN_SIGMA_PX)
        sigmas = sigma_px / np.array([view.camera.focal_px for view in reconstruction.views])
        parts = []
        for batch in (seen[rows] for rows in point_batches(seen.points)):
            arms = centres[batch.views] - reconstruction.points[batch.points]
            parts.append(_of_tracks(batch.points - batch.points[0], arms, sigmas[batch.views]))
        found = PointUncertainty.join(parts)
        return replace(found, along=np.minimum(found.along, _MESH_DEPTH_SIGMA)) if on_mesh else found

    def packed(self) -> Floats:
        """As a map stores it: (points, 6) half-precision floats."""
        columns = [self.directions, np.log(self.distances), self.along, self.across]
        return np.column_stack(columns).astype(np.float16)

    @staticmethod
    def unpacked(packed: Floats) -> PointUncertainty:
        values = packed.astype(np.float32)
        return PointUncertainty(values[:, :3], np.exp(values[:, 3]), values[:, 4], values[:, 5])


def _of_tracks(tracks: Ints, arms: Floats, sigmas: Floats) -> PointUncertainty:
    """From each observation's track, its vector from the point to the view, and its angular error."""
    ranges = np.linalg.norm(arms, axis=1)
    bearings = unit(arms)
    weights = (sigmas * ranges) ** -2.0
    directions = unit(mean_per_group(tracks, bearings * weights[:, None]))
    sines_squared = 1 - np.minimum((bearings * directions[tracks]).sum(axis=1) ** 2, 1)
    means = mean_per_group(tracks, np.column_stack([ranges, weights * sines_squared, weights]))
    distances = means[:, 0]
    counts = np.minimum(np.bincount(tracks), _INDEPENDENT_VIEWS)
    along, across = (counts * means[:, 1:].T * distances**2 + 1) ** -0.5  # At most the distance itself.
    return PointUncertainty(directions, distances, along, across)
