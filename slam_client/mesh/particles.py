"""A particle filter whose particles are camera poses, each weighed by rendering the model from it.

It starts with a thousand particles round the sensors' pose, and anneals them over several rounds
so that the first good guess cannot trap it. Once it has converged, a few dozen do.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from slam_client.mesh.direct import aim, align
from slam_client.mesh.model import Model, typical_depth
from slam_client.mesh.similarity import UNRELATED, costs
from slam_core.arrays import Floats, Image, Ints
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, stack
from slam_core.rendering.renderer import Renderer
from slam_core.runtime.threads import core_count
from slam_core.sampling import resample

FIRST_PARTICLES, FEWEST_PARTICLES = 1000, 24
PARTICLE_PIXELS = 100 * 56
MIN_CONFIDENCE = 0.45
_ANNEALING = ((200, 0.3), (100, 0.1))
"""For each later round: the particles, and their spread as a share of the prior's."""
_ELITE_SHARE = 0.1
_AIMED, _RIVALS = 200, 12
_RIVAL_PIXELS = (64 * 48, 64 * 48, 128 * 96)
_WINNER_PIXELS = (128 * 96, 256 * 192, 128 * 96, 256 * 192)
_FOLLOWING_PIXELS = (96 * 72, 192 * 144)
"""The sizes at which a pose is aligned in turn."""
_TRACKING_SPREAD = 0.03
_BATCH = 12
_KLD_ERROR, _KLD_QUANTILE = 0.1, 1.28


@dataclass(frozen=True, eq=False)
class Belief:
    world_from_camera: Rigid
    confidence: float
    """From 0, for no better than an unrelated picture, to 1 for the very same."""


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
        self._scene_depth = 0.0
        self.count = FIRST_PARTICLES

    def step(self, image: Image, sensed: Rigid | None, motions: list[Rigid]) -> Belief | None:
        """`motions` are guesses at the camera's motion since the last step. None if nothing fits."""
        thumbnail = self._small.fit(image)
        belief: Belief | None
        if self._best:
            belief = self._follow(image, thumbnail, sensed, motions)
        else:
            belief = self._search(image, thumbnail, sensed) if sensed else None
        if belief is None or belief.confidence < MIN_CONFIDENCE:
            self._best, self.count = [], FIRST_PARTICLES
            return None
        return belief

    def weigh(self, thumbnail: Image, poses: list[Rigid]) -> Floats:
        """The cost of each pose."""
        batches = [poses[start : start + _BATCH] for start in range(0, len(poses), _BATCH)]
        found = self._pool.map(partial(self._costs, self._model.rough, thumbnail), batches)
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

    def _costs(self, renderer: Renderer, thumbnail: Image, poses: list[Rigid]) -> Floats:
        return costs(thumbnail, *renderer.render(self._small, poses))

    def _search(self, image: Image, thumbnail: Image, sensed: Rigid) -> Belief:
        depth = self._depth(self.depths(sensed)[1])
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
        rivals = [poses[row] for row in self._bins(poses, scores, depth, len(poses))[:_RIVALS]]
        refined = list(self._pool.map(lambda pose: self._refined(image, pose, _RIVAL_PIXELS), rivals))
        best = refined[int(self._costs(self._model.fine, thumbnail, refined).argmin())]
        return self._settle(thumbnail, self._refined(image, best, _WINNER_PIXELS), [])

    def _follow(self, image: Image, thumbnail: Image, sensed: Rigid | None, motions: list[Rigid]) -> Belief:
        """Particles come from the best ones, from the same moved on, and from the sensors' own pose."""
        moved = [pose @ motion for motion in motions for pose in self._best]
        depth = self._scene_depth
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
        ranked = [poses[row] for row in np.argsort(scores)]
        return self._settle(thumbnail, self._refined(image, ranked[0], _FOLLOWING_PIXELS), ranked[:2])

    def _settle(self, thumbnail: Image, refined: Rigid, others: list[Rigid]) -> Belief:
        self._best, self.count = [refined, *others], min(self.count, 4 * FEWEST_PARTICLES)
        renderings, inverse_depths = self._model.fine.render(self._small, [refined])
        self._scene_depth = self._depth(inverse_depths)
        (cost,) = costs(thumbnail, renderings, inverse_depths)
        return Belief(refined, float(np.clip(UNRELATED - cost, 0, 1)))

    def _refined(self, image: Image, pose: Rigid, sizes: tuple[int, ...]) -> Rigid:
        for pixels in sizes:
            pose = align(self._model.fine, image, self._camera.within(pixels), pose)
        return pose

    def _draw(self, scores: Floats, count: int) -> Ints:
        """The temperature is set so that the best tenth holds most of the weight."""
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
        """Sensors are surer of height and tilt than of place and heading.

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

    def _depth(self, inverse_depths: Floats) -> float:
        return max(typical_depth(inverse_depths), 3 * self._sigma_m)  # The prior may be inside a wall.


def kld_count(bins: int) -> int:
    """How many particles keep the Kullback-Leibler error small over this many occupied bins (Fox 2003)."""
    if bins < 2:
        return FEWEST_PARTICLES
    variance = 2 / (9 * (bins - 1))
    needed = (bins - 1) / (2 * _KLD_ERROR) * (1 - variance + np.sqrt(variance) * _KLD_QUANTILE) ** 3
    return int(np.clip(needed, FEWEST_PARTICLES, FIRST_PARTICLES))
