"""Filling plain regions with the planes that the matches in and round them lie on.

An edge in a picture belongs to the nearer of two surfaces. So a match on a region's border lies on its
plane or in front of it: one on the plane supports it, one in front says nothing, and one behind refutes it.
The fast global smoother (Min et al. 2014) spreads that evidence over each region, and not across its edges.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from map_builder.surface.stereo.settings import PlaneSettings
from slam_core.arrays import Floats, Image, Mask, unit

_MIN_MATCHES = 50
_SAMPLED_POINTS = 200  # Of the evidence round a seed, to which RANSAC fits its plane,
_HYPOTHESES = 60  # with this many vertical planes, as many level ones and as many tilted ones.
_MIN_FACING = np.array([0.2, 0.05, 0.2])
"""For each of those kinds, the least cosine between a ray and the normal. The ground is seen flattest."""
_MIN_SEED_RADIUS = 2  # In pairs of pixels.
_SAME_REGION = 0.7  # A pixel that gets this share of the seed's own evidence needs no seed.


@dataclass(frozen=True, eq=False)
class Plane:
    vector: Floats
    """p, with p . x = 1 for its points x in the camera. So p . ray is the inverse depth."""
    prior: float
    min_facing: float


def perceptual(image: Image) -> Image:
    """The picture in Lab with its chroma doubled, in which dark brown differs clearly from dark red."""
    lab = cv2.cvtColor(cv2.GaussianBlur(image, (0, 0), 0.7), cv2.COLOR_BGR2LAB)
    return cv2.transform(lab, np.array([[1, 0, 0, 0], [0, 2, 0, -128], [0, 0, 2, -128.0]]))


def contrast_of(lab: Image) -> Image:
    """The range of the values in each 3x3 window, in the channel where it is largest."""
    ranges = cv2.morphologyEx(lab, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    return np.asarray(np.maximum.reduce(cv2.split(ranges)))


def fill_with_planes(
    view: DepthMap, lab: Image, is_evidence: Mask, up_in_world: Floats, settings: PlaneSettings
) -> tuple[Floats, Floats]:
    """Each pixel's inverse depth on its plane, and that plane's support there, from 0 to 1."""
    regions = _Regions(view, lab, is_evidence, settings)
    planes = regions.planes(up_in_world @ view.world_from_camera.rotation)
    if not planes:
        return np.zeros_like(view.inverse_depths), np.zeros_like(view.inverse_depths)
    size = view.camera.width, view.camera.height
    supports = np.array([cv2.resize(regions.support(plane), size) for plane in planes])
    inverse_depths = np.tensordot(np.array([plane.vector for plane in planes], np.float32), view.rays, (1, 2))
    best = supports.max(axis=0)
    nearest_rival = (inverse_depths * (supports >= settings.rival_support * best)).max(axis=0)
    winner = (inverse_depths * (supports == best)).max(axis=0)
    return np.where(
        nearest_rival > winner * (1 + 1.5 * settings.tolerance_of_depth), nearest_rival, winner
    ), best


class _Regions:
    """A view's evidence, and how it spreads, in every second row and column."""

    def __init__(self, view: DepthMap, lab: Image, is_evidence: Mask, settings: PlaneSettings) -> None:
        self._settings = settings
        self._is_evidence = is_evidence[::2, ::2]
        self._is_plain = (view.usable & (contrast_of(lab) <= settings.min_contrast))[::2, ::2]
        rays = view.rays[::2, ::2]
        self._directions = unit(rays)
        self._points = rays[self._is_evidence] / view.inverse_depths[::2, ::2][self._is_evidence, None]
        guide = np.ascontiguousarray(lab[::2, ::2])
        smoother = cv2.ximgproc.createFastGlobalSmootherFilter(
            guide, settings.smoothness, settings.edge_contrast
        )
        self._spread = smoother.filter
        is_unmatched = view.usable[::2, ::2] & ~self._is_plain
        voters = np.where(self._is_evidence, 1, settings.unmatched_weight * is_unmatched)
        self._amounts = np.maximum(self._spread(voters.astype(np.float32)), 1e-9)

    def planes(self, up: Floats) -> list[Plane]:
        """A plane for each of the largest plain regions, seeded by the largest disc that has none yet."""
        rng = np.random.default_rng(0)
        unseeded = np.pad(self._is_plain, 1).astype(np.uint8)
        planes = []
        for _ in range(self._settings.seeds if len(self._points) >= _MIN_MATCHES else 0):
            radii = cv2.distanceTransform(unseeded, cv2.DIST_L2, 3)[1:-1, 1:-1]
            _, radius, _, (x, y) = cv2.minMaxLoc(radii)
            if radius < _MIN_SEED_RADIUS:
                break
            disc = cv2.circle(np.zeros_like(radii), (x, y), int(radius), 1, -1)
            reach = self._spread(disc)
            unseeded[1:-1, 1:-1][(disc > 0) | (reach > _SAME_REGION * reach[y, x])] = 0
            chances = np.maximum(reach[self._is_evidence], 1e-12, dtype=float)
            points = rng.choice(self._points, _SAMPLED_POINTS, p=chances / chances.sum())
            if plane := self._fit(points, self._directions[y, x], up, rng):
                planes.append(plane)
        return planes

    def support(self, plane: Plane) -> Floats:
        """The mean vote for the plane of the evidence that reaches each pixel."""
        votes = np.zeros_like(self._amounts)
        votes[self._is_evidence] = self._votes(plane.vector, self._points)
        is_facing = self._directions @ unit(plane.vector) > plane.min_facing
        return np.asarray(plane.prior * is_facing * self._spread(votes) / self._amounts, np.float32)

    def _fit(self, points: Floats, direction: Floats, up: Floats, rng: np.random.Generator) -> Plane | None:
        """The plane that the points vote for, among those that face a ray. None if they refute them all."""
        a, b, c = rng.choice(points, (3, _HYPOTHESES))
        normals = unit(np.stack([np.cross(b - a, up), np.broadcast_to(up, a.shape), np.cross(b - a, c - a)]))
        offsets = (normals * a).sum(axis=2, keepdims=True)
        vectors = normals / np.where(offsets == 0, np.inf, offsets)
        priors = np.array([1, 1, self._settings.tilted_prior])
        scores = self._votes(vectors, points).mean(axis=2) * priors[:, None]
        scores *= unit(vectors) @ direction > _MIN_FACING[:, None]
        kind, best = np.unravel_index(scores.argmax(), scores.shape)
        if scores[kind, best] <= 0:
            return None
        basis = (np.linalg.svd(up[None])[2][1:], up[None], np.eye(3))[kind]  # Of the normals of its kind.
        vector = vectors[kind, best]
        for _ in range(2):
            weights = np.maximum(self._votes(vector, points), 0)
            vector = np.linalg.lstsq(points @ basis.T * weights[:, None], weights)[0] @ basis
        return Plane(vector.astype(np.float32), priors[kind], _MIN_FACING[kind])

    def _votes(self, vectors: Floats, points: Floats) -> Floats:
        """From 1 for a point on a plane, to 0 for one in front of it, or the penalty for one behind."""
        in_front = (1 - vectors.astype(np.float32) @ points.T) / self._settings.tolerance_of_depth
        return np.where(in_front < -1, -self._settings.behind_penalty, np.maximum(1 - in_front**2, 0))
