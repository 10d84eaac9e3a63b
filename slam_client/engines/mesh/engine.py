"""The mesh engine: our tracker gives the motion, and the particle filter the place in the model."""

from __future__ import annotations

import math
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from slam_client.engines.interface import FinalPose, Input, Placement, Setup
from slam_client.engines.mesh.direct import PoseHypothesis
from slam_client.engines.mesh.model import Model, typical_depth
from slam_client.engines.mesh.particles import ParticleFilter
from slam_client.engines.slam.engine import SlamEngine
from slam_client.link.updates import LinkUpdate
from slam_client.sparse_map import LocalMapState
from slam_client.uncertainty import Drift, Uncertainty
from slam_core.arrays import Floats, Image
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.meshes import read_mesh_of
from slam_core.maps.store import MapStore

_INTERVAL_S = 0.15
_GAIN = 0.35  # Of each correction. The tracker is smoother than the filter, which only stops its drift.
_WORKING_PIXELS = 320 * 240
_MIN_SCALE_POINTS, _SCALE_SIGMA = 10, 0.05
_BEST_SIGMA, _UNEXPLAINED_SIGMA = 0.001, 0.016  # Angles: at full confidence, and the more at none.
NOTHING_FITS = "the image fits no view of the model near the prior: check the prior, or aim at the buildings"


@dataclass(frozen=True, eq=False)
class _FrameState:
    """A frame that the filter was given."""

    time_s: float
    sensed: Rigid | None
    local_map: int | None
    local: Rigid
    points_in_local: Floats


@dataclass(frozen=True, eq=False)
class _Result:
    hypothesis: PoseHypothesis
    scale: float
    is_measured: bool
    depth: float


class MeshEngine(SlamEngine):
    def __init__(self, setup: Setup, store: MapStore, sigma_m: float | None, sigma_deg: float) -> None:
        self._lens = setup.camera.within(_WORKING_PIXELS)
        self._pinhole = self._lens.without_lens()
        self._lockstep = setup.settings.pace == "lockstep"
        views = [view.world_from_camera for view in store.views()]
        model = Model(read_mesh_of(store), views, store.manifest.frame.level_from_world[2])
        sigma_m = sigma_m or model.default_sigma_m
        self._filter = ParticleFilter(model, self._pinhole, sigma_m, sigma_deg, setup.settings.seed)
        self.colour: Image = np.zeros((self._lens.height, self._lens.width, 3), np.uint8)
        self._filter.warm_up()
        super().__init__(setup)
        self._thread, self.confidence = ThreadPoolExecutor(1), 0.0
        self._job: Future[_Result | None] | None = None
        self._last = _FrameState(-np.inf, None, None, Rigid(), np.empty((0, 3)))
        self._placed: tuple[int | None, Similarity] | None = None
        self._drift = Drift(Rigid(), Uncertainty(0.0, 0.0), 0.0)
        self._reported: dict[float, Rigid] = {}

    def track(self, frame: Input) -> Placement | None:
        placed = super().track(frame)
        if (
            self._job is None
            and placed
            and placed.local_from_camera
            and frame.time_s >= self._last.time_s + _INTERVAL_S
        ):
            frame_state = _FrameState(
                frame.time_s,
                frame.odometry,
                placed.local_map,
                placed.local_from_camera,
                self.scenery().points_in_local,
            )
            self._job = self._thread.submit(
                self._step, self._lens.undistort(self.colour), frame_state, self._motions(frame_state)
            )
            self._last = frame_state
        if self._job and (self._lockstep or self._job.done()):
            self._absorb(self._job.result())
        if not (placed and placed.local_from_camera and self._placed and self._placed[0] == placed.local_map):
            return placed
        self._reported[frame.time_s] = pose = self._placed[1].move(placed.local_from_camera)
        uncertainty = self._drift.extended(pose, placed.inliers, self._drift.depth).uncertainty(pose)
        return replace(placed, state=LocalMapState(True, self._placed[1]), uncertainty=uncertainty)

    def finish(self) -> list[FinalPose]:
        return [replace(pose, world_from_camera=self._reported.get(pose.time_s)) for pose in super().finish()]

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._filter.close()
        super().close()

    def _motions(self, frame_state: _FrameState) -> list[Rigid]:
        """The camera's motion since the last step: by our tracker, and by the sensors."""
        last, motions = self._last, []
        if self._placed and self._placed[0] == frame_state.local_map == last.local_map:
            motions.append(
                self._placed[1].move(last.local).inverse() @ self._placed[1].move(frame_state.local)
            )
        return motions + (
            [last.sensed.inverse() @ frame_state.sensed] if last.sensed and frame_state.sensed else []
        )

    def _step(self, image: Image, frame_state: _FrameState, motions: list[Rigid]) -> _Result | None:
        """Run one step of the filter, and measure the tracker's scale.

        That is the model's depths over those of the tracker's points, or without any the scene's depth.
        """
        if (hypothesis := self._filter.step(image, frame_state.sensed, motions)) is None:
            return None
        camera, inverse_depths = self._filter.depths(hypothesis.world_from_camera)
        depth = typical_depth(inverse_depths)
        in_camera = frame_state.local.inverse().apply(frame_state.points_in_local)
        pixels = camera.pixels(rays_to(in_camera))
        inside = camera.contains(pixels)
        ratios = inverse_depths[tuple(pixels[inside, ::-1].round().astype(int).T)] * in_camera[inside, 2]
        if np.count_nonzero(ratios > 0) < _MIN_SCALE_POINTS:
            return _Result(hypothesis, depth, False, depth)
        return _Result(hypothesis, float(1 / np.median(ratios[ratios > 0])), True, depth)

    def _absorb(self, result: _Result | None) -> None:
        self._job, frame_state = None, self._last
        held = self._placed[1] if self._placed and self._placed[0] == frame_state.local_map else None
        self._link_updates.append(LinkUpdate(reason="" if result else NOTHING_FITS))
        if result is None:
            self._placed, self.confidence = None, 0.0
            return
        pose, self.confidence = result.hypothesis.world_from_camera, result.hypothesis.confidence
        scale = held.scale if held and not result.is_measured else result.scale
        if held and result.is_measured and abs(scale / held.scale - 1) < 0.2:
            pose = held.move(frame_state.local).towards(pose, _GAIN)
            scale = held.scale + _GAIN * (scale - held.scale)
        self._placed = frame_state.local_map, Similarity.between(pose, frame_state.local, scale)
        self._drift = _drift_from(result, pose, frame_state.time_s)


def _drift_from(result: _Result, pose: Rigid, time_s: float) -> Drift:
    """The uncertainty of a step's pose: by its confidence, and by what it leaves of the correction."""
    angle = _BEST_SIGMA + _UNEXPLAINED_SIGMA * (1 - result.hypothesis.confidence)
    left = pose.inverse() @ result.hypothesis.world_from_camera
    fitted = Uncertainty(angle * result.depth, math.degrees(angle), time_s)
    at_start = fitted.plus(float(np.linalg.norm(left.translation)) / 2, left.angle_deg / 2)
    return Drift(pose, at_start, result.depth, _SCALE_SIGMA if result.is_measured else 1.0)
