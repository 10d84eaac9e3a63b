"""A particle filter whose particles are camera poses, each weighed by rendering the model from it.

It starts with a thousand particles round the sensors' pose, and anneals them over several rounds
so that the first good guess cannot trap it. Once it has converged, a few dozen do.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from heapq import nlargest
from operator import attrgetter

import numpy as np
from scipy.spatial.transform import Rotation

from slam_client.engines.mesh.direct import PoseHypothesis, aim, align
from slam_client.engines.mesh.model import Model, typical_depth
from slam_client.engines.mesh.similarity import costs
from slam_core.arrays import Floats, Image, Ints
from slam_core.estimation.resampling import resample
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, stack
from slam_core.runtime.threads import core_count

FIRST_PARTICLES, FEWEST_PARTICLES = 1000, 24
PARTICLE_PIXELS = 100 * 56
MIN_CONFIDENCE = 0.45
_SURE, _REPEATED_SEARCHES = 0.7, 2
"""A start that is less sure may be a window or a house off, so the next steps search again beside it."""
_ANNEALING = ((200, 0.3), (100, 0.1))
"""For each later round: the particles, and their spread as a share of the prior's."""
_ELITE_SHARE = 0.1
_AIMED, _CANDIDATES, _FINALISTS = 200, 12, 2
_CANDIDATE_PIXELS = (64 * 48, 64 * 48, 128 * 96)
_FINALIST_PIXELS = (128 * 96, 256 * 192, 128 * 96, 160 * 120)
_FOLLOWING_PIXELS = (80 * 60, 160 * 120)
"""The sizes at which a pose is aligned in turn."""
_TRACKING_SPREAD = 0.03
_BATCH = 12
_CONFIDENCE = attrgetter("confidence")
_KLD_ERROR, _KLD_QUANTILE = 0.1, 1.28


class ParticleFilter:
    def __init__(self, model: Model, camera: Camera, sigma_m: float, sigma_deg: float, seed: int) -> None:
        """Images come through `camera`, a pinhole."""
        self._model = model
        self._camera = camera
        self._small = camera.within(PARTICLE_PIXELS)
        self._sigma_m = sigma_m
        self._sigma = np.radians(sigma_deg)
        self._rng = np.random.default_rng(seed)
        self._pool = ThreadPoolExecutor(core_count())
        self._best: list[Rigid] = []
        self._searches_left = 0
        self.count = FIRST_PARTICLES

    def step(self, image: Image, sensed: Rigid | None, motions: list[Rigid]) -> PoseHypothesis | None:
        """The best pose for an image, or None. `motions` are guesses at the motion since the last step."""
        thumbnail = self._small.fit(image)
        hypotheses = [self._follow(image, thumbnail, sensed, motions)] if self._best else []
        if sensed and (not hypotheses or (self._searches_left and hypotheses[0].confidence < _SURE)):
            self._searches_left = self._searches_left - 1 if hypotheses else _REPEATED_SEARCHES
            hypotheses.append(self._search(image, thumbnail, sensed))
        hypothesis = max(hypotheses, key=_CONFIDENCE, default=None)
        if hypothesis is None or hypothesis.confidence < MIN_CONFIDENCE:
            self._best, self.count = [], FIRST_PARTICLES
            return None
        runners_up = self._best[1:] if hypothesis is hypotheses[0] else []
        self._best = [hypothesis.world_from_camera, *runners_up]
        self.count = min(self.count, 4 * FEWEST_PARTICLES)
        return hypothesis

    def weigh(self, thumbnail: Image, poses: list[Rigid]) -> Floats:
        """The cost of each pose."""
        batches = [poses[start : start + _BATCH] for start in range(0, len(poses), _BATCH)]
        found = self._pool.map(partial(self._costs, thumbnail), batches)
        return np.concatenate(list(found))

    def depths(self, pose: Rigid) -> tuple[Camera, Floats]:
        """A small camera, and the model's inverse depths through it."""
        return self._small, self._model.rough.render(self._small, [pose])[1][0]

    def warm_up(self) -> None:
        """Loads the compiled code, so that the first step does not wait for it."""
        blank = np.zeros((self._small.height, self._small.width, 3), np.uint8)
        self.weigh(blank, [Rigid()])
        align(self._model.rough, blank, self._small, self._model.sample_view)

    def close(self) -> None:
        self._pool.shutdown()

    def _costs(self, thumbnail: Image, poses: list[Rigid]) -> Floats:
        return costs(thumbnail, *self._model.rough.render(self._small, poses))

    def _search(self, image: Image, thumbnail: Image, sensed: Rigid) -> PoseHypothesis:
        depth = self._depth(sensed)
        poses = self._scattered([sensed] * FIRST_PARTICLES, 1.0, depth, fixated=False)
        poses[:_AIMED] = self._pool.map(
            lambda pose: aim(self._model.rough, thumbnail, self._small, pose), poses[:_AIMED]
        )
        scores = self.weigh(thumbnail, poses)
        for count, spread in _ANNEALING:
            fresh = self._scattered(
                [poses[row] for row in self._draw(scores, count)], spread, depth, fixated=True
            )
            kept = np.argsort(scores)[: count // 2]
            poses = [poses[row] for row in kept] + fresh
            scores = np.append(scores[kept], self.weigh(thumbnail, fresh))
        candidates = [poses[row] for row in self._bins(poses, scores, depth, len(poses))[:_CANDIDATES]]
        refined = self._pool.map(partial(self._refined, image, _CANDIDATE_PIXELS), candidates)
        finalists = [
            hypothesis.world_from_camera for hypothesis in nlargest(_FINALISTS, refined, key=_CONFIDENCE)
        ]
        polished = self._pool.map(partial(self._refined, image, _FINALIST_PIXELS), finalists)
        return max(polished, key=_CONFIDENCE)

    def _follow(
        self, image: Image, thumbnail: Image, sensed: Rigid | None, motions: list[Rigid]
    ) -> PoseHypothesis:
        """Track with particles round the best ones, the same moved on, and the sensors' own pose."""
        moved = [pose @ motion for motion in motions for pose in self._best]
        depth = self._depth(self._best[0])
        parents = (moved or self._best) * 3 + self._best
        poses = moved[:: len(self._best)] + [self._best[0]] + ([sensed] if sensed else [])
        poses += self._scattered(
            [parents[row] for row in self._rng.integers(len(parents), size=self.count - len(poses))],
            _TRACKING_SPREAD,
            depth,
            fixated=True,
        )
        scores = self.weigh(thumbnail, poses)
        self.count = kld_count(len(self._bins(poses, scores, depth, len(poses) // 3)))
        self._best = [poses[row] for row in np.argsort(scores)[:3]]
        return self._refined(image, _FOLLOWING_PIXELS, self._best[0])

    def _refined(self, image: Image, sizes: tuple[int, ...], pose: Rigid) -> PoseHypothesis:
        hypothesis = PoseHypothesis(pose, 0.0)
        for pixels in sizes:
            hypothesis = align(
                self._model.fine, image, self._camera.within(pixels), hypothesis.world_from_camera
            )
        return hypothesis

    def _draw(self, scores: Floats, count: int) -> Ints:
        """Resample, at a temperature that gives the best tenth most of the weight."""
        weights = np.exp(
            (scores.min() - scores) / (np.quantile(scores, _ELITE_SHARE) - scores.min() + 1e-6) * 2
        )
        return resample(weights / weights.sum(), count, self._rng)

    def _bins(self, poses: list[Rigid], scores: Floats, depth: float, among: int) -> Ints:
        """The best particle of each small region of pose space, best first, `among` the best so many."""
        rotations, centres = stack(poses)
        good = np.argsort(scores)[:among]
        keys = np.column_stack(
            [
                (centres - centres[good[0]]) / (0.1 * depth),
                rotations[:, :, 2] / 0.1 - rotations[good[0], :, 2] / 0.1,
            ]
        ).round()
        return np.asarray(good[np.sort(np.unique(keys[good], axis=0, return_index=True)[1])])

    def _scattered(self, poses: list[Rigid], spread: float, depth: float, fixated: bool) -> list[Rigid]:
        """Add noise to poses: less in height and tilt, of which sensors are surer.

        A `fixated` particle turns as it shifts, to keep looking at the same spot: that is the long
        valley of the cost, which independent noise would step out of.
        """
        (rotations, centres), up = stack(poses), self._model.up
        shifts, turns = (
            self._rng.normal(0, spread, (2, len(poses), 3))
            * np.array([self._sigma_m, self._sigma])[:, None, None]
        )
        shifts -= 0.6 * np.outer(shifts @ up, up)
        turns = 0.5 * (turns + np.outer(turns @ up, up))
        if fixated:
            turns = 0.5 * turns - np.cross(rotations[:, :, 2], shifts) / depth
        return list(map(Rigid, Rotation.from_rotvec(turns).as_matrix() @ rotations, centres + shifts))

    def _depth(self, pose: Rigid) -> float:
        inverse_depths = self.depths(pose)[1]
        return max(typical_depth(inverse_depths), 3 * self._sigma_m)  # The prior may be inside a wall.


def kld_count(bins: int) -> int:
    """How many particles keep the Kullback-Leibler error small over this many occupied bins (Fox 2003)."""
    if bins < 2:
        return FEWEST_PARTICLES
    variance = 2 / (9 * (bins - 1))
    needed = (bins - 1) / (2 * _KLD_ERROR) * (1 - variance + np.sqrt(variance) * _KLD_QUANTILE) ** 3
    return int(np.clip(needed, FEWEST_PARTICLES, FIRST_PARTICLES))
