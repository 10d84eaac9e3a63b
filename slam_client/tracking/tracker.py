"""The tracker: a pose in the local frame for every image. It never waits for the mapper."""

from dataclasses import dataclass

import numpy as np

from slam_client.optics import Optics
from slam_client.settings import ClientSettings
from slam_client.sparse_map import Measurements, NewKeyframe
from slam_client.tracking.corners import Grid, detect_corners
from slam_client.tracking.frame_tracker import MIN_TRACKS, FrameTracker
from slam_client.tracking.keyframe_policy import KeyframePolicy
from slam_client.tracking.motion import FrameClock
from slam_client.tracking.provisional import ProvisionalPoses
from slam_client.tracking.pyramids import Pyramids
from slam_client.tracking.settings import DEFAULT_TRACKING
from slam_client.tracking.tracked_map import TrackedMap
from slam_core.arrays import Floats, Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid

_SPARE_SLOTS = 16  # Pyramids for the last two frames, and for keyframes that the mapper has not yet seen.
_FIXED_POSITION_SIGMA = 1e-9  # Until the map has depth, the camera is taken to turn on the spot.
_TRACKS_PER_FEATURE = 1.3  # Old landmarks may be tracked beyond the number of corners that is asked for.


@dataclass(frozen=True, eq=False)
class Step:
    """One tracked frame."""

    local_from_camera: Rigid
    """Until the map has depth, its position is provisional, and no later pose builds on it."""
    keyframe_id: int
    """The newest keyframe."""
    keyframe_from_camera: Rigid
    seen: Measurements
    keyframe: NewKeyframe | None
    """Set if this frame became a keyframe."""


class Tracker:
    def __init__(self, camera: Camera, client: ClientSettings, wants_fixes: bool = False) -> None:
        """With `wants_fixes`, keyframes come more often until a server has placed the map."""
        self.map = TrackedMap(camera)
        self._given = camera
        self._settings = DEFAULT_TRACKING
        self._grid = Grid(camera, client.features)
        self._pyramids = Pyramids(camera.width, camera.height, client.max_keyframes + _SPARE_SLOTS)
        self._frame_slots = (0, 1)
        """The pyramid slots of the last tracked frame and of the current one."""
        self._clock = FrameClock()
        self._policy = KeyframePolicy(self._settings, wants_fixes)
        self._provisional = ProvisionalPoses()
        self._failures = self._settings.failures_before_restart
        """Frames lost in a row. It starts at the limit, so that the first frame starts a map."""
        self._onward = Measurements.none()
        """Those of the first frame after the newest keyframe, once there is one."""

    def track(self, image: Image, stamp_s: float) -> Step | None:
        """Track a frame, or return None. After a few lost frames a new local map starts."""
        time_s = self._clock.steady(stamp_s)
        self._pyramids.fill(self._frame_slots[1], image)
        if self._follow_map(time_s):
            keyframe = None
            if self._policy.is_due(self.map):
                after_gap = self.map.motion.step_s >= self._settings.long_gap_s
                corners = self._detect(self.map.tracks.pixels, self._settings.gap_corners * after_gap)
                keyframe = self._new_keyframe(image, stamp_s, corners, self._keyframe_from_camera())
        else:
            self._failures += 1
            if (keyframe := self._restart(image, stamp_s, time_s)) is None:
                return None
        self._failures = 0
        self._frame_slots = self._frame_slots[::-1]
        pose = self._provisional.report(self.map, is_keyframe=keyframe is not None)
        return Step(pose, self.map.newest, self._keyframe_from_camera(), self.map.measurements(), keyframe)

    @property
    def provisional_spread(self) -> float:
        """In radians: how far the motions disagree that fit the last frame. Zero once the map has depth."""
        return self._provisional.spread

    def zoom(self, factor: float) -> None:
        """Multiply the focal length. That invalidates the map's rays, so a new local map starts."""
        self._given = self._given.zoomed(factor)
        self.map.optics = Optics(self._given)
        self.map.tracks = self.map.tracks[:0]
        self._failures = self._settings.failures_before_restart

    def _follow_map(self, time_s: float) -> bool:
        """Find the tracks and the pose in the current frame. Returns whether that succeeded."""
        if len(self.map.tracks) < MIN_TRACKS:
            return False
        was_lost = self._failures >= self._settings.failures_before_restart
        predicted = self.map.motion.predict(time_s)
        found = self._frame_tracker(time_s).track_best(self.map.tracks, self.map.pose, predicted, was_lost)
        if found is None:
            return False
        self.map.tracks, pose = found
        self.map.motion = self.map.motion.to(time_s, pose)
        self._onward = self._onward or self.map.measurements()
        return True

    def _frame_tracker(self, time_s: float) -> FrameTracker:
        step_s = self.map.motion.elapsed_s(time_s)
        has_depth = self.map.state.has_depth
        slack = max(step_s / self._settings.long_gap_s, 1.0) ** 2  # After a gap, a prediction says little.
        position_sigma = slack * self._settings.position_sigma_depths / self.map.scene_inverse_depth
        return FrameTracker(
            self.map.optics,
            self._grid,
            self._pyramids,
            self._frame_slots,
            self.map.landmarks,
            frame_number=self._clock.frames,
            position_sigma=position_sigma if has_depth else _FIXED_POSITION_SIGMA,
            has_depth=has_depth,
            max_tracks=int(_TRACKS_PER_FEATURE * self._grid.features),
            step_s=step_s,
            settings=self._settings,
        )

    def _restart(self, image: Image, stamp_s: float, time_s: float) -> NewKeyframe | None:
        """Start a new local map, if enough frames were lost, the mapper keeps up and there is texture."""
        if self._failures < self._settings.failures_before_restart:
            return None
        corners = self._detect(np.empty((0, 2)))
        if len(corners) < 2 * MIN_TRACKS or self.map.unmapped_keyframes >= _SPARE_SLOTS // 2:
            return None
        self.map.restart(time_s)
        return self._new_keyframe(image, stamp_s, corners, None)

    def _new_keyframe(
        self, image: Image, stamp_s: float, corners: Floats, previous_from_camera: Rigid | None
    ) -> NewKeyframe:
        born = self.map.add_keyframe(corners)
        self._pyramids.copy(self._frame_slots[1], self.map.slots[self.map.newest])
        self._policy.note_keyframe(self.map)
        onward = self._onward
        self._onward = Measurements.none()
        return NewKeyframe(
            self.map.newest,
            stamp_s,
            image.copy(),
            self._given,
            previous_from_camera,
            self.map.measurements(),
            born,
            onward,
            step_s=self.map.motion.step_s,
        )

    def _detect(self, tracked: Floats, least: int = 0) -> Floats:
        half_image = self._pyramids.level(self._frame_slots[1], 1)
        count = self._grid.features - len(tracked)
        return detect_corners(half_image, self.map.optics.camera, self._grid, tracked, count, least)

    def _keyframe_from_camera(self) -> Rigid:
        return self.map.keyframes.frame(self.map.newest).inverse().move(self.map.pose)
