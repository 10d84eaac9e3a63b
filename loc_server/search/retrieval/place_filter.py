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
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.places import RetrievalIndex
from slam_core.wire.messages import CoarsePosition

PARTICLES = 500
_NEIGHBOURS = 6
_HEADING_LENGTH = 0.6  # Radians.
_NOISE = 0.3
_SHARPNESS = 8.0
"""How many independent dimensions a descriptor is worth. Its 128 are far from independent."""
_REDRAWN_SHARE, _REDRAWN_FROM, _REDRAWN_WEIGHT = 0.15, 20, 0.02
_STEP_NOISE, _HEADING_NOISE, _SCALE_NOISE = 0.15, np.radians(2.0), 0.04


class PlaceModel:
    """The observation model of one map. The kernel's length is fitted to how far apart its views are."""

    def __init__(self, places: RetrievalIndex, frame: WorldFrame) -> None:
        self.places, self._frame = places, frame
        self.ground = frame.ground(places.positions)
        self.headings = np.radians(places.headings_deg)
        self._heights = places.positions @ frame.level_from_world[2]
        self.length = self._fitted_length()
        self._keys = self._key(self.ground, self.headings)
        self._tree = KDTree(self._keys)

    def _fitted_length(self) -> float:
        """The distance at which two views that face the same way stop looking more alike than most."""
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
        keys = self._key(ground, headings)
        count = min(_NEIGHBOURS, len(self._keys))
        distances, near = self._tree.query(keys, count)
        among = np.exp(-0.5 * ((self._keys[near][:, :, None] - self._keys[near][:, None]) ** 2).sum(axis=3))
        towards = np.exp(-0.5 * distances**2)
        weights = np.linalg.solve(among + _NOISE * np.eye(count), towards[..., None])[..., 0]
        means = np.einsum("pk,pkd->pd", weights, self.places.global_descriptors[near].astype(np.float32))
        variances = 1 + _NOISE - (weights * towards).sum(axis=1)
        return np.asarray(
            -0.5
            * _SHARPNESS
            * (np.log(variances) + (1 + _NOISE) * ((global_descriptor - means) ** 2).sum(axis=1) / variances)
        )

    def nearest_image(self, global_descriptor: Floats) -> CoarsePosition:
        """From one image alone. The spread of the next best views says how far to trust it."""
        similar = self.places.retrieve(global_descriptor, 5)
        spread = float(np.sqrt(((self.ground[similar] - self.ground[similar[0]]) ** 2).sum(axis=1).mean()))
        return self.position(self.ground[similar[0]], self.headings[similar[0]], spread)

    def position(self, ground: Floats, heading: float, spread: float) -> CoarsePosition:
        height = self._heights[self._tree.query(self._key(ground[None], np.array([heading])))[1][0]]
        in_world = np.append(ground, height) @ self._frame.level_from_world
        return CoarsePosition(
            in_world, float(np.hypot(spread, self.length / 2)), float(np.degrees(heading) % 360)
        )

    def _key(self, ground: Floats, headings: Floats) -> Floats:
        return np.column_stack(
            [ground / self.length, np.cos(headings) / _HEADING_LENGTH, np.sin(headings) / _HEADING_LENGTH]
        )


@dataclass
class Particles:
    """A session's share of the filter."""

    rng: np.random.Generator
    states: Floats = field(default_factory=lambda: np.empty((0, 4)))
    """Each is east, north, heading, and the logarithm of the odometry's scale."""
    typical_step: float = 0.0


class PlaceFilter:
    def __init__(self, model: PlaceModel, particles: Particles) -> None:
        self._model, self._particles, self._rng = model, particles, particles.rng

    def step(
        self,
        previous_from_camera: Rigid | None,
        up_in_camera: Floats | None,
        metric: bool,
        global_descriptor: Floats,
    ) -> CoarsePosition:
        """With no motion given, the odometry has started again, and its scale is unknown again too."""
        kept = len(self._particles.states)
        if previous_from_camera is None:
            self._particles.typical_step = 0.0
        elif kept:
            self._move(
                previous_from_camera, np.array([0, -1.0, 0]) if up_in_camera is None else up_in_camera, metric
            )
        self._particles.states = np.vstack(
            [self._particles.states, self._drawn(global_descriptor, PARTICLES - kept, metric)]
        )
        logs = self._model.log_likelihoods(
            self._particles.states[:, :2], self._particles.states[:, 2], global_descriptor
        )
        weights = np.exp(logs - logs.max())
        weights[kept:] *= _REDRAWN_WEIGHT
        estimate = self._mode(weights := weights / weights.sum())
        survivors = resample(weights, round(PARTICLES * (1 - _REDRAWN_SHARE)), self._rng)
        self._particles.states = self._particles.states[survivors]
        return estimate

    def _move(self, motion: Rigid, up: Floats, metric: bool) -> None:
        particles = self._particles.states
        noise = self._rng.normal(size=self._particles.states.shape)
        right = unit(np.cross([0, 0, 1], up))
        level = np.array([right, np.cross(up, right)])
        (across, ahead), turned = level @ motion.translation, level @ motion.rotation[:, 2]
        length = float(np.hypot(across, ahead))
        if not metric and self._particles.typical_step == 0 < length:
            self._particles.typical_step = length
            particles[:, 3] = self._unknown_scales(len(particles))
        shifts = np.exp(particles[:, 3]) * (across + 1j * ahead) * np.exp(-1j * particles[:, 2])
        spread = _STEP_NOISE * np.abs(shifts)[:, None] + 0.03 * self._model.length
        particles[:, :2] += np.column_stack([shifts.real, shifts.imag]) + spread * noise[:, :2]
        particles[:, 2] += np.arctan2(*turned) + _HEADING_NOISE * noise[:, 2]
        particles[:, 3] += 0 if metric else _SCALE_NOISE * noise[:, 3]

    def _unknown_scales(self, count: int) -> Floats:
        """A step between keyframes is taken to be between a tenth of the views' spacing and twice it."""
        return np.asarray(
            np.log(self._model.length / (self._particles.typical_step or 1.0))
            + self._rng.uniform(np.log(0.05), np.log(2), count)
        )

    def _drawn(self, global_descriptor: Floats, count: int, metric: bool) -> Floats:
        """Round views that look like the image. Half take the scale of a particle that has survived."""
        views = self._rng.choice(self._model.places.retrieve(global_descriptor, _REDRAWN_FROM), count)
        ground = self._model.ground[views] + self._rng.normal(0, self._model.length / 2, (count, 2))
        scales = np.zeros(count) if metric else self._unknown_scales(count)
        if len(self._particles.states):
            scales[::2] = self._rng.choice(self._particles.states[:, 3], len(scales[::2]))
        return np.column_stack(
            [ground, self._model.headings[views] + self._rng.normal(0, _HEADING_LENGTH / 3, count), scales]
        )

    def _mode(self, weights: Floats) -> CoarsePosition:
        """Mean shift, from several heavy particles at once."""
        ground, bandwidth = self._particles.states[:, :2], 2 * self._model.length
        modes = ground[resample(weights, 12, self._rng)]
        for _ in range(6):
            pulls = weights * np.exp(-0.5 * ((modes[:, None] - ground) ** 2).sum(axis=2) / bandwidth**2)
            modes = pulls @ ground / pulls.sum(axis=1, keepdims=True)
        best = pulls.sum(axis=1).argmax()
        spread = np.sqrt(
            weights @ np.minimum(((ground - modes[best]) ** 2).sum(axis=1), (20 * bandwidth) ** 2)
        )
        return self._model.position(
            modes[best],
            float(np.angle(pulls[best] @ np.exp(1j * self._particles.states[:, 2]))),
            float(spread),
        )
