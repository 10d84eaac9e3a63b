"""The camera-only engine: the tracker in front, and the mapper and the link behind it."""

import math
from dataclasses import replace

from slam_client.engines.interface import FinalPose, Input, LocalScene, Placement, Setup
from slam_client.engines.slam.backend import Backend, Update
from slam_client.engines.slam.backend_process import BackendProcess
from slam_client.engines.slam.history import History
from slam_client.engines.slam.warm_up import warm_up_mapper, warm_up_tracker
from slam_client.link.updates import LinkUpdate
from slam_client.tracking.tracker import Tracker
from slam_client.uncertainty import Uncertainty
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.annotations import Annotation

_FOCAL_TOLERANCES = (0.01, 0.015, 0.03)
"""How far off the focal length may be before the first, second and any later new start."""
_UNSEEN_SHIFT = 0.03  # Of the scene's depth: how far a camera may move before the map has depth.


class SlamEngine:
    def __init__(self, setup: Setup) -> None:
        self.keyframe_count, self.other_cpu_s = 0, 0.0
        self._tracker = Tracker(setup.camera, setup.settings, wants_fixes=setup.server is not None)
        self._history = History()
        self._link_updates = list[LinkUpdate]()
        self._recalibrations = 0
        self._provisional: Rigid | None = None
        """The last frame's pose, if the map had no depth then."""
        self._backend: Backend | BackendProcess
        if setup.settings.pace == "lockstep":
            warm_up_tracker()
            warm_up_mapper()
            self._backend = Backend(setup)
        else:
            self._backend = BackendProcess(setup)
            warm_up_tracker()
            self._backend.await_ready()

    @property
    def camera(self) -> Camera:
        return self._tracker.camera

    def track(self, frame: Input) -> Placement | None:
        for update in self._backend.updates():
            self._adopt(update)
        tracker, previous = self._tracker, self._provisional or self._tracker.pose
        if (step := tracker.track(frame.image, frame.time_s)) is None:
            return None
        self._history.add(frame.time_s, step)
        if step.keyframe:
            self.keyframe_count += 1
            self._backend.submit(replace(step.keyframe, prior=frame.prior))
        pose = step.local_from_camera
        self._provisional = None if tracker.state.has_depth else pose
        return Placement(
            tracker.local_map, tracker.state, pose, previous, len(step.seen), self._uncertainty()
        )

    def _uncertainty(self) -> Uncertainty:
        """The newest mapped keyframe's drift, one step further. The map may be too new to have one."""
        tracker, latest = self._tracker, self._history.latest
        state, drift = tracker.state, latest.drift
        if not state.has_depth or drift is None or latest.keyframes.local_maps[-1] != tracker.local_map:
            return Uncertainty(_UNSEEN_SHIFT * tracker.scene_depth, math.degrees(_UNSEEN_SHIFT))
        world_from_local = state.world_from_local or Similarity()
        pose, depth = world_from_local.move(tracker.pose), world_from_local.scale * tracker.scene_depth
        position_sigma, sigma_deg = tracker.pose_sigmas()
        at_frame = drift.extended(pose, tracker.mapped_tracks, depth).uncertainty(pose)
        return at_frame.plus(world_from_local.scale * position_sigma, sigma_deg)

    def recent_path(self, since_s: float) -> Trajectory:
        """The frames of the present local map, placed in it as it is now."""
        poses = self._history.replay(self._history.latest, since_s)
        local_map = self._tracker.local_map
        return Trajectory.of(
            (pose.time_s, pose.local_from_camera) for pose in poses if pose.local_map == local_map
        )

    def take_link_updates(self) -> list[LinkUpdate]:
        link_update, self._link_updates = self._link_updates, []
        return link_update

    def annotate(self, annotation: Annotation) -> None:
        self._backend.submit(annotation)

    def scenery(self) -> LocalScene:
        latest = self._history.latest
        keyframes = latest.keyframes[latest.keyframes.local_maps == latest.keyframes.local_maps[-1:].sum()]
        return LocalScene(
            keyframes.positions(latest.points[latest.points.mapped]), keyframes.centres, latest.anchors
        )

    def finish(self) -> list[FinalPose]:
        *earlier, last = self._backend.finish()
        for update in earlier:
            self._adopt(update)
        self._link_updates.append(last.link_update)
        self.other_cpu_s = last.cpu_s
        assert last.snapshot is not None
        return self._history.replay(last.snapshot)

    def close(self) -> None:
        self._backend.close()

    def _adopt(self, update: Update) -> None:
        self._link_updates.append(update.link_update)
        if update.snapshot:
            self._tracker.adopt(update.snapshot)
            self._history.follow(update.snapshot)
        tolerance = _FOCAL_TOLERANCES[min(self._recalibrations, len(_FOCAL_TOLERANCES) - 1)]
        if (
            update.link_update.focal_px
            and abs((factor := update.link_update.focal_px / self.camera.focal_px) - 1) > tolerance
        ):
            self._recalibrations += 1
            self._tracker.zoom(factor)
