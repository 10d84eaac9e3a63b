"""Finding the place by retrieval and odometry: a Gaussian-process particle filter (Lopez-Antequera et al.).

A Gaussian process over the map's views predicts the whole-image descriptor at any position and
heading. Particles move by the client's odometry and are weighed by how well that prediction fits
the image. Each regression uses only the nearest few views, so a step does not slow as maps grow.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from slam_core.arrays import Floats, unit
from slam_core.estimation.resampling import resample
from slam_core.geometry.transforms import Rigid
from slam_core.maps.contents.places import RetrievalIndex
from slam_core.maps.manifest import WorldFrame
from slam_core.wire.messages import CoarsePosition

_PARTICLES = 500

# The observation model: a squared-exponential kernel over ground position and heading.
_NEIGHBOURS = 6
"""The views that each particle's regression uses."""
_HEADING_LENGTH_RAD = 0.6
"""The kernel's length in heading. Its length in position is fitted to the map."""
_NOISE_VARIANCE = 0.3
"""The observation noise, relative to the kernel's variance."""
_SHARPNESS = 8.0
"""How many independent dimensions a descriptor is worth. Its 128 are far from independent."""

# Recovery from a wrong place: each step draws 15% of the particles anew round the 20 most similar views, at
# 2% of the weight of one that has survived.
_REDRAWN_SHARE = 0.15
_REDRAWN_FROM = 20
_REDRAWN_WEIGHT = 0.02

# The motion model's sigmas for one step: a share of its length, the heading, and the logarithm of the scale.
_STEP_NOISE = 0.15
_HEADING_NOISE_RAD = np.radians(2.0)
_SCALE_NOISE = 0.04


class PlaceModel:
    """The observation model of one map. The kernel's length is fitted to how far apart its views are."""

    def __init__(self, places: RetrievalIndex, frame: WorldFrame) -> None:
        self.places = places
        self._frame = frame
        self.ground = frame.ground(places.positions)
        self.headings = np.radians(places.headings_deg)
        self._heights = places.positions @ frame.level_from_world[2]
        self.length = self._fitted_length()
        self._keys = self._key(self.ground, self.headings)
        self._tree = KDTree(self._keys)

    def _fitted_length(self) -> float:
        """The kernel's length: how far a view's third most similar one is, within 1 to 10 view spacings."""
        rows = np.arange(0, len(self.ground), len(self.ground) // 300 + 1)
        similar = np.array(
            [
                self.places.retrieve(self.places.global_descriptors[row].astype(np.float32), 3)[-1]
                for row in rows
            ]
        )
        spacing = np.median(KDTree(self.ground).query(self.ground[rows], min(4, len(self.ground)))[0][:, -1])
        reach = np.percentile(np.linalg.norm(self.ground[similar] - self.ground[rows], axis=1), 25)
        return float(max(spacing, min(reach, 10 * spacing), 1e-3))

    def log_likelihoods(self, ground: Floats, headings: Floats, global_descriptor: Floats) -> Floats:
        """How well the descriptor fits the Gaussian process's prediction at each position and heading."""
        keys = self._key(ground, headings)
        count = min(_NEIGHBOURS, len(self._keys))
        distances, near = self._tree.query(keys, count)
        among = np.exp(-0.5 * ((self._keys[near][:, :, None] - self._keys[near][:, None]) ** 2).sum(axis=3))
        towards = np.exp(-0.5 * distances**2)
        weights = np.linalg.solve(among + _NOISE_VARIANCE * np.eye(count), towards[..., None])[..., 0]
        means = np.einsum("pk,pkd->pd", weights, self.places.global_descriptors[near].astype(np.float32))
        variances = 1 + _NOISE_VARIANCE - (weights * towards).sum(axis=1)
        squares = (1 + _NOISE_VARIANCE) * ((global_descriptor - means) ** 2).sum(axis=1)
        return np.asarray(-0.5 * _SHARPNESS * (np.log(variances) + squares / variances))

    def nearest_image(self, global_descriptor: Floats) -> CoarsePosition:
        """The most similar view's position. Its sigma is the spread of the five most similar."""
        similar = self.places.retrieve(global_descriptor, 5)
        spread = float(np.sqrt(((self.ground[similar] - self.ground[similar[0]]) ** 2).sum(axis=1).mean()))
        return self.position(self.ground[similar[0]], self.headings[similar[0]], spread)

    def position(self, ground: Floats, heading: float, spread: float) -> CoarsePosition:
        """A place on the ground plane as a position in the world, at the height of the nearest view."""
        height = self._heights[self._tree.query(self._key(ground[None], np.array([heading])))[1][0]]
        in_world = np.append(ground, height) @ self._frame.level_from_world
        return CoarsePosition(
            in_world, float(np.hypot(spread, self.length / 2)), float(np.degrees(heading) % 360)
        )

    def _key(self, ground: Floats, headings: Floats) -> Floats:
        """Coordinates in which the kernel has a length of 1 along every axis."""
        directions = np.column_stack([np.cos(headings), np.sin(headings)])
        return np.column_stack([ground / self.length, directions / _HEADING_LENGTH_RAD])


@dataclass
class Particles:
    """The filter's state, which a session keeps between keyframes."""

    rng: np.random.Generator
    states: Floats = field(default_factory=lambda: np.empty((0, 4)))
    """Each is east, north, heading, and the logarithm of the odometry's scale."""
    typical_step: float = 0.0
    """The length of the odometry's first step in its own unit, or 0 before it has moved."""


class PlaceFilter:
    def __init__(self, model: PlaceModel, particles: Particles) -> None:
        self._model = model
        self._particles = particles
        self._rng = particles.rng

    def step(
        self,
        previous_from_camera: Rigid | None,
        up_in_camera: Floats | None,
        metric: bool,
        global_descriptor: Floats,
    ) -> CoarsePosition:
        """Move, weigh and resample the particles, and return their densest position.

        `previous_from_camera` is None if the odometry has started again, with an unknown scale.
        """
        particles = self._particles
        kept = len(particles.states)
        if previous_from_camera is None:
            particles.typical_step = 0.0
        elif kept:
            up = np.array([0, -1.0, 0]) if up_in_camera is None else up_in_camera
            self._move(previous_from_camera, up, metric)
        states = np.vstack([particles.states, self._drawn(global_descriptor, _PARTICLES - kept, metric)])
        logs = self._model.log_likelihoods(states[:, :2], states[:, 2], global_descriptor)
        weights = np.exp(logs - logs.max())
        weights[kept:] *= _REDRAWN_WEIGHT
        weights /= weights.sum()
        estimate = self._mode(states, weights)
        particles.states = states[resample(weights, round(_PARTICLES * (1 - _REDRAWN_SHARE)), self._rng)]
        return estimate

    def _move(self, motion: Rigid, up: Floats, metric: bool) -> None:
        particles = self._particles.states
        noise = self._rng.normal(size=self._particles.states.shape)
        right = unit(np.cross([0, 0, 1], up))
        level = np.array([right, np.cross(up, right)])
        across, ahead = level @ motion.translation
        turned = level @ motion.rotation[:, 2]
        length = float(np.hypot(across, ahead))
        if not metric and self._particles.typical_step == 0 < length:
            self._particles.typical_step = length
            particles[:, 3] = self._unknown_scales(len(particles))
        shifts = np.exp(particles[:, 3]) * (across + 1j * ahead) * np.exp(-1j * particles[:, 2])
        spread = _STEP_NOISE * np.abs(shifts)[:, None] + 0.03 * self._model.length
        particles[:, :2] += np.column_stack([shifts.real, shifts.imag]) + spread * noise[:, :2]
        particles[:, 2] += np.arctan2(*turned) + _HEADING_NOISE_RAD * noise[:, 2]
        particles[:, 3] += 0 if metric else _SCALE_NOISE * noise[:, 3]

    def _unknown_scales(self, count: int) -> Floats:
        """Random log scales, under which a keyframe's step is 0.05 to 2 times the kernel's length."""
        return np.asarray(
            np.log(self._model.length / (self._particles.typical_step or 1.0))
            + self._rng.uniform(np.log(0.05), np.log(2), count)
        )

    def _drawn(self, global_descriptor: Floats, count: int, metric: bool) -> Floats:
        """New particles round the most similar views. Half take the scale of a surviving particle."""
        views = self._rng.choice(self._model.places.retrieve(global_descriptor, _REDRAWN_FROM), count)
        ground = self._model.ground[views] + self._rng.normal(0, self._model.length / 2, (count, 2))
        scales = np.zeros(count) if metric else self._unknown_scales(count)
        if len(self._particles.states):
            scales[::2] = self._rng.choice(self._particles.states[:, 3], len(scales[::2]))
        headings = self._model.headings[views] + self._rng.normal(0, _HEADING_LENGTH_RAD / 3, count)
        return np.column_stack([ground, headings, scales])

    def _mode(self, states: Floats, weights: Floats) -> CoarsePosition:
        """The densest position, by mean shift from 12 particles that are drawn by weight."""
        ground = states[:, :2]
        bandwidth = 2 * self._model.length
        modes = ground[resample(weights, 12, self._rng)]
        for _ in range(6):
            pulls = weights * np.exp(-0.5 * ((modes[:, None] - ground) ** 2).sum(axis=2) / bandwidth**2)
            modes = pulls @ ground / pulls.sum(axis=1, keepdims=True)
        best = pulls.sum(axis=1).argmax()
        squares = np.minimum(((ground - modes[best]) ** 2).sum(axis=1), (20 * bandwidth) ** 2)
        heading = float(np.angle(pulls[best] @ np.exp(1j * states[:, 2])))
        return self._model.position(modes[best], heading, float(np.sqrt(weights @ squares)))
