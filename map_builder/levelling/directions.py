"""A scene's dominant directions: the vanishing points of its lines, and the normals of its planes.

A line segment in a posed view spans a plane with the camera's centre, and the line's direction d lies in that
plane. So each segment gives n . d = 0, with n that plane's normal, and all views vote in one frame.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import cv2
import numpy as np
from scipy.spatial import KDTree

from map_builder.levelling.habits import sphere
from map_builder.levelling.settings import LevellingSettings
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, Image, Table, unit
from slam_core.geometry.rays import lift
from slam_core.maps.reconstruction import Reconstruction, View

_INLIER_SIGMAS = 2.0
_HYPOTHESES = 600  # Of each RANSAC.
_MAX_VOTERS = 3000  # Segments or points.
_MIN_VOTERS = 30
_REFITS = 4
_CHANCE_SHARE = 0.02  # Of the segments, that point to any direction by chance.
_CHANCE_SIGMAS = 5.0  # The best of some thousand random directions stays under this.
_LAYER_OF_DEPTH = 0.01  # The height of the layers in which points are counted.
_PLANE_SEED_POINTS = 40  # A plane is proposed by a point and two of so many nearest ones.


@dataclass(frozen=True, eq=False)
class SceneDirection:
    vector: Floats
    covariance: Floats
    share: float
    """Of the segments' total length, or of the points, that it explains."""
    is_normal: bool
    """Whether it is a plane's normal, and not the direction of some lines."""


@dataclass(frozen=True, eq=False)
class Segments(Table):
    normals: Floats
    """Of the plane through each segment and its camera, in the world."""
    sigmas: Floats
    """In radians."""
    lengths: Floats
    """As shares of their pictures' diagonals."""

    @staticmethod
    def of(view: View, grey: Image, settings: LevellingSettings) -> Segments:
        camera = view.camera.resized(grey.shape[1], grey.shape[0])
        pinhole = camera.without_lens()
        diagonal = np.hypot(camera.width, camera.height)
        detector = cv2.ximgproc.createFastLineDetector(int(settings.min_segment_of_diagonal * diagonal) + 1)
        found = detector.detect(camera.undistort(grey))
        ends = np.empty((0, 2, 2)) if found is None else found.reshape(-1, 2, 2).astype(float)
        middles = camera.pixels(pinhole.rays(ends.mean(axis=1)))
        ends = ends[camera.contains(middles, margin_px=4)]  # The picture's own border is no line.
        first, second = (lift(pinhole.rays(ends[:, end])) for end in range(2))
        lengths_px = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        sigmas = np.hypot(settings.endpoint_sigma_px / lengths_px, np.radians(settings.segment_sigma_deg))
        normals = unit(np.cross(first, second)) @ view.world_from_camera.rotation.T
        return Segments(normals, sigmas, lengths_px / diagonal)

    def votes(self, directions: Floats) -> Floats:
        """(directions, segments): each segment's length, falling to zero at two sigmas."""
        errors = directions @ self.normals.T / (_INLIER_SIGMAS * self.sigmas)
        return np.asarray(self.lengths * np.maximum(1 - errors**2, 0))


def vanishing_directions(segments: Segments, settings: LevellingSettings) -> Iterator[SceneDirection]:
    """The directions with clearly more support than chance gives, by sequential RANSAC."""
    rng = np.random.default_rng(0)
    left = segments[np.argsort(-segments.lengths)[:_MAX_VOTERS]]
    total = left.lengths.sum()
    for _ in range(settings.max_directions):
        if len(left) < _MIN_VOTERS:
            return
        pairs = rng.choice(len(left), (2, _HYPOTHESES), p=left.lengths / left.lengths.sum())
        proposed = unit(np.cross(*left.normals[pairs[:, pairs[0] != pairs[1]]]) + 1e-12)
        direction = proposed[left.votes(proposed).sum(axis=1).argmax()]
        for _ in range(_REFITS):
            votes = left.votes(direction[None])[0]
            strengths, axes = np.linalg.eigh(left.normals.T * (votes / left.sigmas**2) @ left.normals)
            direction = axes[:, 0]
        chance = _support_beside(left, direction)
        noise = _CHANCE_SIGMAS * np.sqrt(chance * left.lengths.mean())
        if votes.sum() > max(settings.min_lead_over_chance * chance, chance + noise):
            informations = strengths[1:] * settings.independent_segments / votes.sum() + 1
            covariance = axes[:, 1:] / informations @ axes[:, 1:].T
            yield SceneDirection(direction, covariance, votes.sum() / total, is_normal=False)
        left = left[votes == 0]


def _support_beside(segments: Segments, direction: Floats) -> float:
    """The support that chance gives here: the mean of the directions 6 to 15 degrees away.

    It is not the same everywhere, since every segment passes near the direction in which its view looks.
    """
    others = sphere(4000)
    angles_deg = np.degrees(np.arccos(np.clip(others @ direction, -1, 1)))
    return float(segments.votes(others[(angles_deg > 6) & (angles_deg < 15)]).sum(axis=1).mean())


@dataclass(frozen=True, eq=False)
class Scene:
    segments: Segments
    points: Floats
    depths: Floats
    """Of each point from the nearest view."""

    @staticmethod
    def of(
        reconstruction: Reconstruction, images: Sequence[ViewFeatures], settings: LevellingSettings
    ) -> Scene:
        """Some of the points, and the line segments of some views. `images` are the views' features."""
        views = zip(reconstruction.views, images, strict=True)
        pictured = [(view, image.picture) for view, image in views if image.picture]
        chosen = pictured[:: len(pictured) // (settings.line_views + 1) + 1]
        segments = [Segments.of(view, picture.grey(), settings) for view, picture in chosen]
        none = Segments(np.empty((0, 3)), np.empty(0), np.empty(0))
        lengths = np.bincount(reconstruction.observations.points)
        points = reconstruction.points[lengths >= np.median(lengths)]  # Long tracks are the exact ones.
        points = points[:: len(points) // _MAX_VOTERS + 1]
        return Scene(
            Segments.join([none, *segments]), points, KDTree(reconstruction.poses[1]).query(points)[0]
        )

    def directions(self, settings: LevellingSettings) -> list[SceneDirection]:
        found = list(vanishing_directions(self.segments, settings))
        for thickness in settings.plane_thicknesses_of_depth:
            found += plane_normals(self.points, thickness * self.depths, settings)
        return _merged(found, settings)

    def uprightness(self, ups: Floats) -> Floats:
        """For each up, the log of how many segments are vertical, and of how the points' heights cluster."""
        verticals = self.segments.votes(ups).sum(axis=1) + _CHANCE_SHARE * self.segments.lengths.sum() + 1e-9
        layers = np.floor(ups @ self.points.T / (_LAYER_OF_DEPTH * np.median(self.depths)))
        clustering = [(np.unique(heights, return_counts=True)[1] ** 1.5).sum() for heights in layers]
        return np.asarray(np.log(verticals) + np.log(clustering))


def _merged(directions: Sequence[SceneDirection], settings: LevellingSettings) -> list[SceneDirection]:
    """One direction for each group of nearly parallel ones. Two walls that face each other say one thing."""
    left = sorted(directions, key=lambda direction: np.trace(direction.covariance) / direction.share)
    groups = []
    while left:
        cosines = np.array([direction.vector @ left[0].vector for direction in left])
        parallel = np.abs(cosines) > np.cos(np.radians(settings.parallel_within_deg))
        group = list(compress(left, parallel))
        share = max(each.share for each in group)
        square = np.radians(settings.square_sigma_deg) ** 2 * np.eye(3)
        informations = [np.linalg.inv(each.covariance + square) * each.share / share for each in group]
        covariance = np.linalg.inv(sum(informations))
        vectors = np.sign(cosines[parallel, None]) * [each.vector for each in group]
        vector = unit(covariance @ np.einsum("nij,nj->i", informations, vectors))
        groups.append(replace(left[0], vector=vector, covariance=covariance, share=share))
        left = list(compress(left, ~parallel))
    return groups


def plane_normals(
    points: Floats, thicknesses: Floats, settings: LevellingSettings
) -> Iterator[SceneDirection]:
    """The planes that hold far more points than the slabs on both sides of them, by sequential RANSAC."""
    rng = np.random.default_rng(0)
    total = len(points)
    for _ in range(settings.max_directions):
        if len(points) <= _PLANE_SEED_POINTS:
            return
        seeds = points[rng.integers(len(points), size=_HYPOTHESES)]
        near = points[KDTree(points).query(seeds, _PLANE_SEED_POINTS)[1][:, -2:]] - seeds[:, None]
        normals = unit(np.cross(near[:, 0], near[:, 1]) + 1e-12)
        offsets = (normals @ points.T - (normals * seeds).sum(axis=1, keepdims=True)) / thicknesses
        offsets = np.abs(offsets[(np.abs(offsets) < 1).sum(axis=1).argmax()])
        for _ in range(_REFITS):
            weights = np.maximum(1 - (offsets / 1.5) ** 2, 0) / thicknesses**2
            arms = points - np.average(points, axis=0, weights=weights)
            spreads, axes = np.linalg.eigh(arms.T * weights @ arms / np.count_nonzero(weights))
            offsets = np.abs(arms @ axes[:, 0]) / thicknesses
        inliers = np.count_nonzero(offsets < 1)
        beside = np.count_nonzero((offsets >= 1) & (offsets < 3)) / 2
        if inliers < max(_MIN_VOTERS, settings.min_plane_share * total):
            return
        if inliers > settings.min_lead_over_chance * beside:  # Its tilt is known to its thickness over width.
            covariance = axes[:, 1:] / (4 * spreads[1:] + 1) @ axes[:, 1:].T
            yield SceneDirection(axes[:, 0], covariance, inliers / total, is_normal=True)
        thicknesses = thicknesses[offsets >= 2]
        points = points[offsets >= 2]
