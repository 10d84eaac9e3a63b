"""The camera-only engine: the tracker in front, and the mapper and the link behind it."""

import math
from dataclasses import dataclass, replace

from slam_client.engines.interface import Attachment, Engine, FinalPose, Input, LocalScene, Placement, Setup
from slam_client.engines.slam.backend import Backend, Update
from slam_client.engines.slam.backend_process import BackendProcess
from slam_client.engines.slam.history import History
from slam_client.engines.slam.settings import SlamEngineSettings
from slam_client.engines.slam.warm_up import warm_up_mapper, warm_up_tracker
from slam_client.link.updates import LinkUpdate
from slam_client.tracking.tracker import Tracker
from slam_client.uncertainty import Uncertainty
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Similarity


@dataclass(frozen=True, eq=False)
class _Tracked:
    """The last frame that was tracked."""

    time_s: float
    step_s: float
    """The time since the tracked frame before it. Infinite for the first of a local map."""
    placement: Placement
    scene_depth: float


class SlamEngine(Engine):
    def __init__(self, setup: Setup, settings: SlamEngineSettings | None = None) -> None:
        super().__init__(setup.camera)
        self._settings = settings or SlamEngineSettings()
        self._tracker = Tracker(setup.camera, setup.settings, wants_fixes=setup.server is not None)
        self._history = History(self._settings)
        self._last: _Tracked | None = None
        self._recalibrations = 0
        self._awaits_restart = False
        """True from a change of the focal length until the first frame of the new map."""
        self._backend = _start_backend(setup, self._settings)

    def track(self, frame: Input) -> Placement | None:
        self._adopt(self._backend.updates())
        tracker = self._tracker
        last = self._last
        is_provisional = last and not last.placement.state.has_depth
        previous = last.placement.local_from_camera if last and is_provisional else tracker.map.pose
        if (step := tracker.track(frame.image, frame.time_s)) is None:
            return None
        self._history.add(frame.time_s, step)
        if step.keyframe:
            self.keyframe_count += 1
            self._backend.submit(replace(step.keyframe, prior=frame.prior))
        if self._awaits_restart and last:
            self._link_over_restart(last, frame.time_s, step.keyframe_id)
        self._awaits_restart = False
        placement = Placement(
            tracker.map.local_map,
            tracker.map.state,
            step.local_from_camera,
            previous,
            len(step.seen),
            self._uncertainty(),
            self._attachment(step.keyframe_id),
        )
        starts_map = step.keyframe is not None and step.keyframe.previous_from_camera is None
        step_s = math.inf if last is None or starts_map else frame.time_s - last.time_s
        self._last = _Tracked(frame.time_s, step_s, placement, tracker.map.scene_depth)
        return placement

    def recent_path(self, since_s: float) -> Trajectory:
        """The poses of the present local map's frames since a time, under the present map."""
        poses = self._history.replay(self._history.latest, since_s)
        local_map = self._tracker.map.local_map
        return Trajectory.of(
            (pose.time_s, pose.local_from_camera) for pose in poses if pose.local_map == local_map
        )

    def relocate(self, attachment: Attachment) -> Attachment:
        return self._history.relocate(attachment, self._tracker.map.keyframes)

    def settle(self, deadline_s: float) -> None:
        self._adopt(self._backend.settle(deadline_s))

    def scenery(self) -> LocalScene:
        latest = self._history.latest
        keyframes = latest.keyframes[latest.keyframes.local_maps == latest.keyframes.local_maps[-1:].sum()]
        return LocalScene(
            keyframes.positions(latest.points[latest.points.mapped]), keyframes.centres, latest.anchors
        )

    def finish(self) -> list[FinalPose]:
        *earlier, last = self._backend.finish()
        self._adopt(earlier)
        self._link_updates.append(last.link_update)
        self.other_cpu_s = last.cpu_s
        assert last.snapshot is not None
        return self._history.replay(last.snapshot)

    def close(self) -> None:
        self._backend.close()

    def _uncertainty(self) -> Uncertainty:
        """The newest mapped keyframe's drift, extended to this frame, plus the frame's own error."""
        tracked = self._tracker.map
        latest = self._history.latest
        is_mapped = latest.drift and latest.keyframes.local_maps[-1] == tracked.local_map
        if not (latest.drift and is_mapped and tracked.state.has_depth):
            sigma = math.hypot(self._settings.provisional_sigma, self._tracker.provisional_spread)
            return Uncertainty(sigma * tracked.scene_depth, math.degrees(sigma))
        world_from_local = tracked.state.world_from_local or Similarity()
        pose = world_from_local.move(tracked.pose)
        depth = world_from_local.scale * tracked.scene_depth
        position_sigma, sigma_deg = tracked.pose_sigmas()
        at_frame = latest.drift.extended(pose, tracked.mapped_tracks, depth).uncertainty(pose)
        return at_frame.plus(world_from_local.scale * position_sigma, sigma_deg)

    def _attachment(self, newest_keyframe: int) -> Attachment:
        """To the newest keyframe. Before the map has depth, only the first keyframe's position is final."""
        tracked = self._tracker.map
        first_keyframe = tracked.local_map  # A local map is numbered after its first keyframe.
        use_first = not tracked.state.has_depth and first_keyframe in tracked.keyframes
        number = first_keyframe if use_first else newest_keyframe
        return Attachment(number, tracked.keyframes.frame(number), tracked.local_map)

    def _link_over_restart(self, last: _Tracked, time_s: float, first_keyframe: int) -> None:
        """Record where the new map starts in the old one: at the extrapolated pose, with unit scene depth."""
        pose = last.placement.local_from_camera
        previous = last.placement.local_from_previous
        gap_s = time_s - last.time_s
        if pose and previous and gap_s <= self._settings.max_restart_gap_s:
            pose = pose @ (previous.inverse() @ pose).scaled(gap_s / last.step_s)
            old = self.relocate(last.placement.attachment)
            old_from_new = old.local_from_placed @ Similarity(
                last.scene_depth, pose.rotation, pose.translation
            )
            self._history.link_restart(old.local_map, first_keyframe, old_from_new)
            self._link_updates.append(LinkUpdate())

    def _adopt(self, updates: list[Update]) -> None:
        for update in updates:
            self._link_updates.append(update.link_update)
            if update.snapshot:
                self._tracker.map.adopt(update.snapshot)
                self._history.follow(update.snapshot)
            if update.link_update.focal_px:
                self._recalibrate(update.link_update.focal_px / self._tracker.map.optics.camera.focal_px)
            self.camera = self._tracker.map.optics.camera

    def _recalibrate(self, focal_factor: float) -> None:
        """Start a new map under the server's focal length, if that differs enough."""
        tolerances = self._settings.focal_tolerances
        if abs(focal_factor - 1) > tolerances[min(self._recalibrations, len(tolerances) - 1)]:
            is_new_lens = abs(focal_factor - 1) > self._settings.new_lens_ratio
            self._recalibrations = 1 if is_new_lens else self._recalibrations + 1
            self._awaits_restart = True
            self._tracker.zoom(focal_factor)


def _start_backend(setup: Setup, settings: SlamEngineSettings) -> Backend | BackendProcess:
    if setup.settings.pace == "lockstep":
        warm_up_tracker()
        warm_up_mapper()
        return Backend(setup, settings)
    process = BackendProcess(setup, settings)
    try:
        warm_up_tracker()  # While the other process warms up the mapper.
        process.await_ready()
    except BaseException:
        process.close()
        raise
    return process
