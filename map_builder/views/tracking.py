"""Running the client's tracker through a video, for the views' point tracks and first poses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from map_builder.views.image_motion import ImageMotion
from map_builder.views.selection import select_views
from slam_client.engines.slam.history import History
from slam_client.mapping.mapper import Mapper
from slam_client.settings import ClientSettings
from slam_client.tracking.tracker import Tracker
from slam_core.arrays import Floats, Image, Ints, Table
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.runtime.progress import Progress
from slam_io.recordings.recording import Frame, UnreadableFrameError

_TRACKED_PIXELS = 480_000
_KEYFRAMES, _WINDOW = (
    40,
    4,
)  # A small map and small adjustments: the mapper only has to keep the tracker going.
_MAX_SIGMA_PX = 1.0  # Above this a point was only followed from the frame before, and drifts.
_MIN_SHARED = 0.3
_NEAR_PERCENTILE = 70  # In forward motion the median point is far away, and hardly moves.
_SPARSER = 1.3  # Tracks bridge the gap between views, so these can be further apart.
_POINT_IDS = 2**40


@dataclass(frozen=True, eq=False)
class TrackedPoints(Table):
    """The tracker's points in one frame, by ascending id, as rays of the given camera."""

    ids: Ints
    rays: Floats
    sigmas: Floats

    @staticmethod
    def none() -> TrackedPoints:
        return TrackedPoints(np.empty(0, np.int64), np.empty((0, 2)), np.empty(0))

    def shared_with(self, other: TrackedPoints) -> Ints:
        """Rows of (point here, point there)."""
        return np.column_stack(np.intersect1d(self.ids, other.ids, True, return_indices=True)[1:])


@dataclass(frozen=True, eq=False)
class TrackedView:
    """What the tracker knows of one view."""

    points: TrackedPoints
    motion: ImageMotion
    local_map: int | None = None
    local_from_camera: Rigid | None = None

    @staticmethod
    def untracked() -> TrackedView:
        return TrackedView(TrackedPoints.none(), ImageMotion.still())

    def motion_to(self, other: TrackedView) -> Rigid | None:
        """`this_from_other` in the tracker's units, if it followed the camera from one to the other."""
        if self.local_from_camera and other.local_from_camera and self.local_map == other.local_map:
            return self.local_from_camera.inverse() @ other.local_from_camera
        return None


class VideoTracking:
    """Tracks every frame in lockstep and chooses the views. No picture is kept."""

    def __init__(self, seed: int) -> None:
        self._settings = ClientSettings(pace="lockstep", max_keyframes=_KEYFRAMES, window=_WINDOW, seed=seed)
        self._runs: list[_Run] = []
        self._recent: dict[float, TrackedPoints] = {}
        self._views: dict[float, TrackedView] = {}

    def select_views(
        self, frames: Iterable[Frame], needed: Sequence[str], progress: Progress
    ) -> Iterator[Frame]:
        """The frames that become views, as they are tracked."""
        for frame in select_views(self._tracked(frames, progress), needed, progress, self._motion):
            self._views[frame.time_s] = self._view_at(frame.time_s)
            self._recent = {time_s: seen for time_s, seen in self._recent.items() if time_s >= frame.time_s}
            yield frame

    def finish(self) -> list[TrackedView]:
        """One for each view that was selected, with its pose in the tracker's finished maps."""
        for number, run in enumerate(self._runs):
            for pose in run.history.replay(run.history.latest):
                if view := self._views.get(pose.time_s):
                    self._views[pose.time_s] = replace(
                        view,
                        local_map=number * _POINT_IDS + pose.local_map,
                        local_from_camera=pose.local_from_camera,
                    )
        return list(self._views.values())

    def _tracked(self, frames: Iterable[Frame], progress: Progress) -> Iterator[Frame]:
        """The frames that decode and advance in time. A change of camera starts a new tracker."""
        last_s = -np.inf
        for frame in (frame for frame in frames if frame.time_s > last_s):
            try:
                grey = frame.grey()
            except UnreadableFrameError as error:
                progress.note(f"skipped a frame: {error}")
                continue
            if not (self._runs and self._runs[-1].fits(frame.camera)):
                self._runs.append(_Run(frame.camera, self._settings, len(self._runs) * _POINT_IDS))
            self._recent[last_s := frame.time_s] = self._runs[-1].track(grey, frame)
            yield _with_grey(frame, grey)

    def _motion(self, frame: Frame) -> float | None:
        """The image motion into the newest frame, as a share of the diagonal. Infinite if few points held."""
        if len(self._recent) < 2:
            return 0.0
        before, now = list(self._recent.values())[-2:]
        rows = before.shared_with(now)
        if len(rows) <= _MIN_SHARED * len(before):
            return np.inf if len(before) or len(now) else None
        flows = np.linalg.norm(now.rays[rows[:, 1]] - before.rays[rows[:, 0]], axis=1)
        camera = frame.camera
        diagonal = np.hypot(camera.width, camera.height) / camera.focal_px
        return float(np.percentile(flows, _NEAR_PERCENTILE) / diagonal / _SPARSER)

    def _view_at(self, time_s: float) -> TrackedView:
        """The image motion is taken from the frames on both sides."""
        times_s, points = list(self._recent), self._recent[time_s]
        place, motions = times_s.index(time_s), []
        for other_s in (times_s[row] for row in (place - 1, place + 1) if 0 <= row < len(times_s)):
            other = self._recent[other_s]
            here, there = points.shared_with(other).T
            flows = (other.rays[there] - points.rays[here]) / (other_s - time_s)
            motions.append(ImageMotion.fit(points.rays[here], flows))
        return TrackedView(points, ImageMotion.mean(motions))


def _with_grey(frame: Frame, grey: Image) -> Frame:
    """The frame, which need not decode its grey picture again."""
    return replace(frame, decode=lambda colour: frame.decode(True) if colour else grey)


class _Run:
    """One tracker with its mapper. Loops are left to the builder, which can tell them from look-alikes."""

    def __init__(self, camera: Camera, settings: ClientSettings, first_id: int) -> None:
        self._camera, self._first_id = camera.within(_TRACKED_PIXELS), first_id
        self._tracker = Tracker(self._camera, settings)
        self._mapper = Mapper(self._camera, settings, close_loops=False)
        self.history = History(resolved_frames=0)

    def fits(self, camera: Camera) -> bool:
        """Whether the frame is of the same size. A focal length that breathes from frame to frame is fine."""
        small = camera.within(_TRACKED_PIXELS)
        return (small.width, small.height) == (self._camera.width, self._camera.height)

    def track(self, grey: Image, frame: Frame) -> TrackedPoints:
        if (step := self._tracker.track(self._camera.fit(grey), frame.time_s)) is None:
            return TrackedPoints.none()
        self.history.add(frame.time_s, step)
        if step.keyframe:
            self._mapper.insert(step.keyframe)
            self._tracker.adopt(snapshot := self._mapper.snapshot())
            self.history.follow(snapshot)
        seen, camera = step.seen[step.seen.sigmas_px < _MAX_SIGMA_PX], frame.camera.within(_TRACKED_PIXELS)
        seen = seen[np.argsort(seen.ids)]
        sigmas = seen.sigmas_px * camera.pixel_sizes(seen.pixels)
        return TrackedPoints(self._first_id + seen.ids, camera.rays(seen.pixels), sigmas)
