"""A particle filter whose particles are camera poses, each weighed by rendering the model from it.

The method is that of Poglitsch et al. 2015. It starts with a thousand particles around the sensors' pose,
and anneals them over several rounds, so that the first good guess cannot trap it. Once it has
converged, a few dozen are enough. The best particle is refined by direct image alignment.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from heapq import nlargest
from operator import attrgetter

import numpy as np
from scipy.spatial.transform import Rotation

from slam_client.engines.mesh.direct import PoseHypothesis, aim, align
from slam_client.engines.mesh.model import Model, typical_depth
from slam_client.engines.mesh.settings import MeshSettings
from slam_client.engines.mesh.similarity import costs
from slam_core.arrays import Floats, Image, Ints
from slam_core.estimation.resampling import resample
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, stack
from slam_core.runtime.threads import core_count

PARTICLE_PIXELS = 100 * 56  # The size of the renderings that weigh particles.
# The image sizes, in pixels, at which a pose is aligned in turn: for a search's candidates, for its
# finalists, and while tracking.
_CANDIDATE_PIXELS = (64 * 48, 64 * 48, 128 * 96)
_FINALIST_PIXELS = (128 * 96, 256 * 192, 128 * 96, 160 * 120)
_FOLLOWING_PIXELS = (80 * 60, 160 * 120)
_BATCH = 12  # Renderings in one job of the thread pool.
_CONFIDENCE = attrgetter("confidence")
_KLD_ERROR, _KLD_QUANTILE = 0.1, 1.28  # A divergence under 0.1, with a probability of 90%.


class ParticleFilter:
    def __init__(self, model: Model, camera: Camera, sigma_m: float, sigma_deg: float, seed: int) -> None:
        """`camera` is the pinhole camera of the images. The sigmas are those of the sensors' pose."""
        self._settings = MeshSettings()
        self._model = model
        self._camera = camera
        self._small = camera.within(PARTICLE_PIXELS)
        self._sigma_m = sigma_m
        self._sigma = np.radians(sigma_deg)
        self._rng = np.random.default_rng(seed)
        self._pool = ThreadPoolExecutor(core_count())
        self._best: list[Rigid] = []
        self._searches_left = 0
        self.count = self._settings.search_particles

    def step(self, image: Image, sensed: Rigid | None, motions: list[Rigid]) -> PoseHypothesis | None:
        """The best pose for an image, or None. `motions` are guesses at the motion since the last step."""
        thumbnail = self._small.fit(image)
        hypotheses = [self._follow(image, thumbnail, sensed, motions)] if self._best else []
        is_unsure = bool(hypotheses) and hypotheses[0].confidence < self._settings.sure_confidence
        if sensed and (not hypotheses or (is_unsure and self._searches_left)):
            self._searches_left = self._searches_left - 1 if hypotheses else self._settings.repeated_searches
            hypotheses.append(self._search(image, thumbnail, sensed))
        hypothesis = max(hypotheses, key=_CONFIDENCE, default=None)
        if hypothesis is None or hypothesis.confidence < self._settings.min_confidence:
            self._best = []
            self.count = self._settings.search_particles
            return None
        runners_up = self._best[1:] if hypothesis is hypotheses[0] else []
        self._best = [hypothesis.world_from_camera, *runners_up]
        self.count = min(self.count, 4 * self._settings.min_particles)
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
        self._pool.shutdown(cancel_futures=True)

    def _costs(self, thumbnail: Image, poses: list[Rigid]) -> Floats:
        return costs(thumbnail, *self._model.rough.render(self._small, poses))

    def _search(self, image: Image, thumbnail: Image, sensed: Rigid) -> PoseHypothesis:
        settings = self._settings
        depth = self._depth(sensed)
        poses = self._scattered([sensed] * settings.search_particles, 1.0, depth, fixated=False)
        aimed = partial(aim, self._model.rough, thumbnail, self._small)
        poses[: settings.aimed_particles] = self._pool.map(aimed, poses[: settings.aimed_particles])
        scores = self.weigh(thumbnail, poses)
        for count, spread in settings.annealing:
            parents = [poses[row] for row in self._draw(scores, count)]
            fresh = self._scattered(parents, spread, depth, fixated=True)
            kept = np.argsort(scores)[: count // 2]
            poses = [poses[row] for row in kept] + fresh
            scores = np.append(scores[kept], self.weigh(thumbnail, fresh))
        distinct = self._bins(poses, scores, depth, len(poses))[: settings.candidates]
        candidates = [poses[row] for row in distinct]
        refined = self._pool.map(partial(self._refined, image, _CANDIDATE_PIXELS), candidates)
        finalists = [h.world_from_camera for h in nlargest(settings.finalists, refined, key=_CONFIDENCE)]
        polished = self._pool.map(partial(self._refined, image, _FINALIST_PIXELS), finalists)
        return max(polished, key=_CONFIDENCE)

    def _follow(
        self, image: Image, thumbnail: Image, sensed: Rigid | None, motions: list[Rigid]
    ) -> PoseHypothesis:
        """One tracking step. The particles are the last best ones, moved by each motion and scattered."""
        moved = [pose @ motion for motion in motions for pose in self._best]
        depth = self._depth(self._best[0])
        parents = (moved or self._best) * 3 + self._best
        poses = moved[:: len(self._best)] + [self._best[0]] + ([sensed] if sensed else [])
        drawn = [parents[row] for row in self._rng.integers(len(parents), size=self.count - len(poses))]
        poses += self._scattered(drawn, self._settings.tracking_spread, depth, fixated=True)
        scores = self.weigh(thumbnail, poses)
        needed = kld_count(len(self._bins(poses, scores, depth, len(poses) // 3)))
        self.count = max(needed, self._settings.min_particles)
        self._best = [poses[row] for row in np.argsort(scores)[:3]]
        return self._refined(image, _FOLLOWING_PIXELS, self._best[0])

    def _refined(self, image: Image, sizes: tuple[int, ...], pose: Rigid) -> PoseHypothesis:
        for pixels in sizes:
            hypothesis = align(self._model.fine, image, self._camera.within(pixels), pose)
            pose = hypothesis.world_from_camera
        return hypothesis

    def _draw(self, scores: Floats, count: int) -> Ints:
        """Resample, at a temperature that gives the best tenth most of the weight."""
        temperature = (np.quantile(scores, self._settings.elite_share) - scores.min() + 1e-6) / 2
        weights = np.exp((scores.min() - scores) / temperature)
        return resample(weights / weights.sum(), count, self._rng)

    def _bins(self, poses: list[Rigid], scores: Floats, depth: float, among: int) -> Ints:
        """Rows of the best particle in each occupied bin, best first. Only the best `among` are binned.

        A bin spans a tenth of the scene's depth, and 0.1 rad in the viewing direction.
        """
        rotations, centres = stack(poses)
        good = np.argsort(scores)[:among]
        places = np.column_stack([centres / depth, rotations[:, :, 2]])[good]
        keys = ((places - places[0]) / 0.1).round()
        return np.asarray(good[np.sort(np.unique(keys, axis=0, return_index=True)[1])])

    def _scattered(self, poses: list[Rigid], spread: float, depth: float, fixated: bool) -> list[Rigid]:
        """Add noise to poses: less in height and tilt, which sensors measure better.

        A `fixated` particle turns as it shifts, to keep looking at the same spot: that is the long
        valley of the cost, which independent noise would step out of.
        """
        rotations, centres = stack(poses)
        up = self._model.up
        shifts = self._rng.normal(0, spread * self._sigma_m, (len(poses), 3))
        turns = self._rng.normal(0, spread * self._sigma, (len(poses), 3))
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
        return 1
    variance = 2 / (9 * (bins - 1))
    needed = (bins - 1) / (2 * _KLD_ERROR) * (1 - variance + np.sqrt(variance) * _KLD_QUANTILE) ** 3
    return int(needed)
