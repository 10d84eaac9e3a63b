"""The mesh engine: our tracker gives the motion, and a particle filter the pose in a textured model."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from slam_client.engines.interface import Attachment, FinalPose, Input, Placement, Setup
from slam_client.engines.mesh.direct import PoseHypothesis
from slam_client.engines.mesh.model import Model, typical_depth
from slam_client.engines.mesh.particles import ParticleFilter
from slam_client.engines.mesh.settings import MeshSettings
from slam_client.engines.slam.engine import SlamEngine
from slam_client.link.updates import LinkUpdate
from slam_client.sparse_map import LocalMapState
from slam_client.spool import Spool
from slam_client.uncertainty import Drift, Uncertainty
from slam_core.arrays import Floats, Image
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.contents.meshes import read_mesh_of
from slam_core.maps.store import MapStore

_WORKING_PIXELS = 320 * 240  # Above the largest size at which the filter aligns an image.
NOTHING_FITS = "the image fits no view of the model near the prior: check the prior, or aim at the buildings"


@dataclass(frozen=True, eq=False)
class _FilterFrame:
    """A frame that the particle filter was given."""

    time_s: float
    sensed: Rigid | None
    local_map: int | None
    local: Rigid
    points_in_local: Floats


@dataclass(frozen=True, eq=False)
class _FilterResult:
    hypothesis: PoseHypothesis
    depth: float
    """The scene's typical depth in the model."""
    scale: float | None
    """That of `world_from_local`. None if too few of the tracker's points fall on the model."""


class MeshEngine(SlamEngine):
    def __init__(self, setup: Setup, store: MapStore, sigma_m: float | None, sigma_deg: float) -> None:
        self._mesh_settings = MeshSettings()
        self._lens = setup.camera.within(_WORKING_PIXELS)
        self._lockstep = setup.settings.pace == "lockstep"
        views = [view.world_from_camera for view in store.views()]
        model = Model(read_mesh_of(store), views, store.manifest.frame.level_from_world[2])
        sigma_m = sigma_m or model.default_sigma_m
        self._filter = ParticleFilter(
            model, self._lens.without_lens(), sigma_m, sigma_deg, setup.settings.seed
        )
        self._filter.warm_up()
        super().__init__(setup)
        self.colour: Image = np.zeros((self._lens.height, self._lens.width, 3), np.uint8)
        """The frame that is being tracked, in colour. The session sets it."""
        self.confidence = 0.0
        self._thread = ThreadPoolExecutor(1)
        self._job: Future[_FilterResult | None] | None = None
        self._filter_frame = _FilterFrame(-np.inf, None, None, Rigid(), np.empty((0, 3)))
        self._world_from_local: dict[int | None, Similarity] = {}
        """By local map. It holds only the one that the filter placed in its last step, if any."""
        self._drift = Drift(Rigid(), Uncertainty(0.0, 0.0), 0.0)
        self._reported = Spool[tuple[float, Rigid]]()

    def track(self, frame: Input) -> Placement | None:
        placed = super().track(frame)
        is_due = frame.time_s >= self._filter_frame.time_s + self._mesh_settings.step_interval_s
        if self._job is None and is_due and placed and placed.local_from_camera:
            points = self.scenery().points_in_local
            given = _FilterFrame(
                frame.time_s, frame.odometry, placed.local_map, placed.local_from_camera, points
            )
            image = self._lens.undistort(self.colour)
            self._job = self._thread.submit(self._step, image, given, self._motions(given))
            self._filter_frame = given
        if self._job and (self._lockstep or self._job.done()):
            self._absorb(self._job)
        world_from_local = self._world_from_local.get(placed.local_map) if placed else None
        if not (placed and placed.local_from_camera and world_from_local):
            return placed
        pose = world_from_local.move(placed.local_from_camera)
        self._reported.append((frame.time_s, pose))
        uncertainty = self._drift.extended(pose, placed.inliers, self._drift.depth).uncertainty(pose)
        return replace(placed, state=LocalMapState(True, world_from_local), uncertainty=uncertainty)

    def relocate(self, attachment: Attachment) -> Attachment:
        moved = super().relocate(attachment)
        return replace(moved, world_from_local=self._world_from_local.get(moved.local_map))

    def settle(self, deadline_s: float) -> None:
        if self._job and wait([self._job], max(deadline_s - time.monotonic(), 0.0)).done:
            self._absorb(self._job)
        super().settle(deadline_s)

    def finish(self) -> list[FinalPose]:
        reported = dict(self._reported)
        return [replace(pose, world_from_camera=reported.get(pose.time_s)) for pose in super().finish()]

    def close(self) -> None:
        super().close()
        self._filter.close()  # A step that is running fails at its next batch of renderings.
        self._thread.shutdown(cancel_futures=True)

    def _motions(self, frame: _FilterFrame) -> list[Rigid]:
        """Guesses at the camera's motion since the last step: by our tracker, and by the sensors."""
        last = self._filter_frame
        motions = []
        if frame.local_map == last.local_map and (held := self._world_from_local.get(frame.local_map)):
            motions.append(held.move(last.local).inverse() @ held.move(frame.local))
        if last.sensed and frame.sensed:
            motions.append(last.sensed.inverse() @ frame.sensed)
        return motions

    def _step(self, image: Image, frame: _FilterFrame, motions: list[Rigid]) -> _FilterResult | None:
        """One step of the filter. The scale is the median ratio of the model's depths to the tracker's."""
        if (hypothesis := self._filter.step(image, frame.sensed, motions)) is None:
            return None
        camera, inverse_depths = self._filter.depths(hypothesis.world_from_camera)
        in_camera = frame.local.inverse().apply(frame.points_in_local)
        pixels = camera.pixels(rays_to(in_camera))
        inside = camera.contains(pixels)
        ratios = inverse_depths[tuple(pixels[inside, ::-1].round().astype(int).T)] * in_camera[inside, 2]
        ratios = ratios[ratios > 0]
        scale = float(1 / np.median(ratios)) if len(ratios) >= self._mesh_settings.min_scale_points else None
        return _FilterResult(hypothesis, typical_depth(inverse_depths), scale)

    def _absorb(self, job: Future[_FilterResult | None]) -> None:
        self._job = None
        result = job.result()
        settings = self._mesh_settings
        frame = self._filter_frame
        held = self._world_from_local.get(frame.local_map)
        self._link_updates.append(LinkUpdate(reason="" if result else NOTHING_FITS))
        self.confidence = result.hypothesis.confidence if result else 0.0
        if result is None:
            self._world_from_local = {}
            return
        pose = result.hypothesis.world_from_camera
        scale = result.scale or (held.scale if held else result.depth)  # A new local map has unit depth.
        if held and result.scale and abs(scale / held.scale - 1) < settings.max_smoothed_scale_change:
            pose = held.move(frame.local).towards(pose, settings.correction_gain)
            scale = held.scale + settings.correction_gain * (scale - held.scale)
        self._world_from_local = {frame.local_map: Similarity.between(pose, frame.local, scale)}
        self._drift = self._drift_from(result, pose)

    def _drift_from(self, result: _FilterResult, pose: Rigid) -> Drift:
        """A step's uncertainty: by its confidence, plus half of the correction that was not applied."""
        settings = self._mesh_settings
        angle = settings.best_sigma_rad + settings.unexplained_sigma_rad * (1 - result.hypothesis.confidence)
        unapplied = pose.inverse() @ result.hypothesis.world_from_camera
        fitted = Uncertainty(angle * result.depth, math.degrees(angle), self._filter_frame.time_s)
        at_start = fitted.plus(float(np.linalg.norm(unapplied.translation)) / 2, unapplied.angle_deg / 2)
        return Drift(pose, at_start, result.depth, settings.scale_sigma if result.scale else 1.0)
