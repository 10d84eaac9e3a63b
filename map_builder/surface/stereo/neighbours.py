"""Choosing the views that a view is matched with."""

from collections.abc import Collection

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from slam_core.arrays import Floats, Ints, pixel_grid, unit
from slam_core.geometry.rays import lift, rays_to
from slam_core.maps.reconstruction import Reconstruction

_PROBES = 9  # Along each side of the picture.
_POINTS_PER_PROBE = 5  # A probe lies at the median depth of this many of the view's points round it.
_MAX_CANDIDATES = 120
_MIN_ANGLE_DEG = 0.5  # With less, as where the camera only turns, every depth matches.
_ANGLE_SIGMA = 0.7  # In the logarithm of the triangulation angle: half or twice the best scores 0.6.
_REPEAT_VALUE = 0.7  # Of a probe that a chosen neighbour sees already, from another direction.


class Covisibility:
    """Which views of a reconstruction see the same points."""

    def __init__(self, reconstruction: Reconstruction) -> None:
        seen = reconstruction.observations
        shape = len(reconstruction.views), len(reconstruction.points)
        self._reconstruction = reconstruction
        self._rotations, self._centres = reconstruction.poses
        self._points_of = sparse.csr_array((np.ones(len(seen), bool), (seen.views, seen.points)), shape)
        self._views_of = self._points_of.T.tocsr()

    def points_in_camera(self, view: int) -> Floats:
        """The points that the view saw."""
        offsets = self._reconstruction.points[self._points_of[[view]].indices] - self._centres[view]
        in_camera = offsets @ self._rotations[view]
        return np.asarray(in_camera[in_camera[:, 2] > 0])

    def neighbours(self, view: int, available: Collection[int], count: int, angle_deg: float) -> list[int]:
        """Views that together see all of this one's picture, from several directions, at about this angle.

        They are chosen greedily, by what each adds at probes that are spread over the picture.
        """
        covisible = np.unique(self._views_of[self._points_of[[view]].indices].indices).tolist()
        candidates = [other for other in covisible if other != view and other in available]
        candidates = candidates[:: len(candidates) // _MAX_CANDIDATES + 1]
        if not candidates:
            return []
        probes = self._probes(view)
        directions = unit(self._centres[candidates, None] - probes)
        qualities = self._qualities(view, np.array(candidates), probes, angle_deg)
        gains = qualities.copy()
        chosen = list[int]()
        while len(chosen) < count and gains.any():
            best = gains.sum(axis=1).argmax()
            novelty = np.minimum(_angles_deg(directions, directions[best]) / angle_deg, 1)
            gains *= 1 - qualities[best] * (1 - _REPEAT_VALUE * novelty)
            gains[best] = 0
            chosen.append(candidates[best])
        return chosen

    def _probes(self, view: int) -> Floats:
        """Points in the world on a grid over the view's picture."""
        camera = self._reconstruction.views[view].camera.without_lens()
        rays = camera.rays((pixel_grid(_PROBES, _PROBES) + 0.5) / _PROBES * (camera.width, camera.height))
        points = self.points_in_camera(view)
        ranks = list(range(1, min(_POINTS_PER_PROBE, len(points)) + 1))
        depths = np.median(points[KDTree(rays_to(points)).query(rays, ranks)[1], 2], axis=1)
        return self._reconstruction.views[view].world_from_camera.apply(lift(rays) * depths[:, None])

    def _qualities(self, view: int, others: Ints, probes: Floats, angle_deg: float) -> Floats:
        """(others, probes), from 0 to 1: 1 if it sees the probe at the best angle, and from as far away."""
        own = probes - self._centres[view]
        offsets = probes - self._centres[others, None]
        cameras = (self._reconstruction.views[other].camera.without_lens() for other in others)
        rays = rays_to(offsets @ self._rotations[others])
        sees = np.array([c.contains(c.pixels(each)) for c, each in zip(cameras, rays, strict=True)])
        angles_deg = _angles_deg(unit(offsets), unit(own))
        sees &= angles_deg > _MIN_ANGLE_DEG
        misfits = np.log(np.maximum(angles_deg, _MIN_ANGLE_DEG) / angle_deg) / _ANGLE_SIGMA
        zooms = np.log(np.linalg.norm(offsets, axis=2) / np.linalg.norm(own, axis=1))
        return np.asarray(sees * np.exp(-(misfits**2) / 2 - 2 * np.abs(zooms)))


def _angles_deg(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.degrees(np.arccos(np.clip((first * second).sum(axis=-1), -1, 1))))
