"""The direction up, from the best evidence that there is: gravity, the scene, or how the camera was held.

A scene's dominant directions are mostly vertical or horizontal (the Atlanta world of Schindler and Dellaert
2004). That is a likelihood on the sphere, and the camera's habit is the prior. It chooses among the axes of
a room, which the lines alone cannot tell apart, and it decides alone where there is no line or plane.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from map_builder.levelling.directions import Scene, SceneDirection
from map_builder.levelling.habits import log_prior, log_prior_of_path, sphere
from map_builder.levelling.settings import LevellingSettings
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats, unit
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.reconstruction import Reconstruction

GRAVITY, SCENE, HABIT = "gravity", "the scene's lines and planes", "how the camera was held"
_GRID = 30_000  # Directions at which the posterior is evaluated, 1.2 degrees apart.
_PEAK_RADIUS = np.radians(5.0)  # The best peak is the cap of this radius with the most probability.
_NEGLIGIBLE = 0.02  # The least likely ups that sum to this probability are ignored.
_OTHER_PEAK = np.cos(np.radians(40.0))
_DOUBT = 1 / 3
"""Ups further than `_OTHER_PEAK` from the best count towards the sigma if they have this much probability."""
_OBLIQUE = 0.15  # The share of a scene's directions that are neither vertical nor horizontal.
_VERTICAL_LINES, _VERTICAL_NORMALS = 0.35, 0.5  # The share of the others that are vertical.


@dataclass(frozen=True, eq=False)
class Up:
    direction: Floats
    covariance: Floats
    """(3, 3), of the direction, in radians squared. A straight walk knows its roll better than its pitch."""
    source: str

    @staticmethod
    def within(direction: Floats, sigma_deg: float, source: str) -> Up:
        return Up(direction, np.radians(sigma_deg) ** 2 * np.eye(3), source)

    @property
    def sigma_deg(self) -> float:
        """In the worst direction."""
        return float(np.degrees(np.sqrt(np.linalg.eigvalsh(self.covariance)[-1])))

    def frame(self, metric: bool, scale_sigma: float | None = None) -> WorldFrame:
        """The frame of a map that has this up, and no place on the Earth."""
        return WorldFrame(
            metric=metric,
            up=self.direction.tolist(),
            scale_sigma=scale_sigma,
            up_sigma_deg=self.sigma_deg,
            up_source=self.source,
        )

    def angle_deg(self, direction: Floats) -> float:
        return float(np.degrees(np.arccos(np.clip(self.direction @ direction, -1, 1))))


def find_up(
    reconstruction: Reconstruction,
    images: Sequence[ViewFeatures],
    stated: Floats | None = None,
    settings: LevellingSettings = LevellingSettings(),
) -> Up:
    """Up as the poses' format states it, or by the views' gravity readings, or by the scene, or as held.

    `images` are the views' features, in their order.
    """
    rotations = reconstruction.poses[0]
    held = estimate_up(rotations, [], settings)
    # A phone is often held on its side. Over 120 degrees from upright, the poses are in another convention.
    if stated is not None and held.angle_deg(stated) < 120:
        return Up.within(stated, settings.gravity_sigma_deg, GRAVITY)
    if (gravity := _by_gravity(rotations, images, held)) is not None:
        return Up.within(gravity, settings.gravity_sigma_deg, GRAVITY)
    scene = Scene.of(reconstruction, images, settings)
    up = estimate_up(rotations, scene.directions(settings), settings, reconstruction.poses[1])
    return refined(up, scene, settings) if up.source == SCENE else held


def _by_gravity(rotations: Floats, images: Sequence[ViewFeatures], held: Up) -> Floats | None:
    """The mean of the views' gravity readings.

    None if they seem to be in other axes than the pictures': they scatter as the camera turns, or are far
    from any usual way of holding it.
    """
    ups = [
        rotation @ image.prior.up_in_camera
        for rotation, image in zip(rotations, images, strict=True)
        if image.prior.up_in_camera is not None
    ]
    if not ups or np.linalg.norm(mean := np.mean(ups, axis=0)) < 0.995:
        return None
    up = unit(mean)
    return up if held.angle_deg(up) < 45 or log_prior(rotations, up[None])[0] > 0 else None


def refined(rough: Up, scene: Scene, settings: LevellingSettings) -> Up:
    """The up nearby at which most lines are vertical and most surfaces horizontal.

    Vertical lines are truly parallel, and horizontal ones only nearly, so they have the last word even where
    they are too few to stand out on the whole sphere.
    """
    up = rough.direction
    for reach_deg in settings.refine_within_deg / np.array([1, 5, 25]):
        steps = np.radians(reach_deg) * np.mgrid[-1:1:15j, -1:1:15j].reshape(2, -1).T
        ups = unit(up + steps @ _across(up))
        strayed = np.degrees(np.linalg.norm(ups - rough.direction, axis=1)) / settings.refine_within_deg
        up = ups[(scene.uprightness(ups) - strayed**2 / 2).argmax()]
    change = up - rough.direction
    return Up(up, rough.covariance + np.outer(change, change) / 2, SCENE)


def _across(direction: Floats) -> Floats:
    """Two unit vectors that are perpendicular to a direction and to each other."""
    return np.asarray(np.linalg.svd(direction[None])[2][1:])


def estimate_up(
    rotations: Floats,
    directions: Sequence[SceneDirection] = (),
    settings: LevellingSettings = LevellingSettings(),
    centres: Floats | None = None,
) -> Up:
    """The likeliest up under the views' poses and the scene's directions, with the posterior's spread."""

    def log_posterior(ups: Floats) -> Floats:
        by_path = 0.0 if centres is None else log_prior_of_path(centres, ups)
        return log_prior(rotations, ups) + by_path + _log_likelihood(directions, ups, settings)

    ups = sphere(_GRID if directions else _GRID // 8)
    chances = np.exp((logs := log_posterior(ups)) - logs.max())
    order = np.argsort(-chances)
    likely = order[: np.searchsorted(np.cumsum(chances[order]), (1 - _NEGLIGIBLE) * chances.sum()) + 1]
    caps = KDTree(ups[likely]).query_ball_point(ups[likely], _PEAK_RADIUS)
    best = max(caps, key=lambda cap: chances[likely[cap]].sum())
    start = ups[likely[min(best)]]
    across = _across(start)
    step = minimize(lambda step: -log_posterior(unit(start + step @ across / 100)[None])[0], np.zeros(2)).x
    up = unit(start + step @ across / 100)
    near = likely[ups[likely] @ up > _OTHER_PEAK]
    if chances[near].sum() > (1 - _DOUBT) * chances.sum():
        likely = near
    offsets = ups[likely] - up
    covariance = offsets.T * chances[likely] @ offsets / chances[likely].sum()
    is_by_scene = _log_likelihood(directions, up[None], settings)[0] > 1
    floor_deg = settings.min_scene_sigma_deg if is_by_scene else settings.min_habit_sigma_deg
    return Up(up, covariance + np.radians(floor_deg) ** 2 * np.eye(3), SCENE if is_by_scene else HABIT)


def _log_likelihood(directions: Sequence[SceneDirection], ups: Floats, settings: LevellingSettings) -> Floats:
    """For each up, the log-likelihood of the directions over that of random ones."""
    logs = np.zeros(len(ups))
    for direction in directions:
        covariance = direction.covariance
        across = _across(direction.vector)
        tangent = across @ covariance @ across.T
        offsets = ups @ across.T
        squares = (offsets @ np.linalg.inv(tangent) * offsets).sum(axis=1)
        vertical = np.exp(-squares / 2) / np.sqrt(np.linalg.det(tangent))
        variances = (ups @ covariance * ups).sum(axis=1)
        horizontal = np.exp(-((ups @ direction.vector) ** 2) / (2 * variances)) / np.sqrt(
            np.pi / 2 * variances
        )
        upright = _VERTICAL_NORMALS if direction.is_normal else _VERTICAL_LINES
        square = upright * vertical + (1 - upright) * horizontal
        logs += min(direction.share / settings.ample_share, 1) * np.log(_OBLIQUE + (1 - _OBLIQUE) * square)
    return logs
