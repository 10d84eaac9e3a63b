"""Running the client's tracker through a video, for the views' point tracks and optical flow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from map_builder.views.image_motion import ImageMotion
from map_builder.views.selection import select_views
from map_builder.views.settings import ViewSettings
from slam_client.mapping.mapper import Mapper
from slam_client.settings import ClientSettings
from slam_client.tracking.tracker import Tracker
from slam_core.arrays import Floats, Image, Ints, Table
from slam_core.geometry.camera import Camera
from slam_core.runtime.progress import Progress
from slam_io.recordings.recording import Frame

_TRACKED_PIXELS = 480_000  # Larger frames are shrunk to this for the tracker.
_KEYFRAMES = 40  # The mapper only has to keep the tracker going, so its map is small,
_WINDOW = 4  # and so is the window of its bundle adjustments.
_FLOW_PERCENTILE = 70  # Not the median: in forward motion the median point is far away, and hardly moves.
_IDS_PER_RUN = 2**40  # Keeps apart the point ids of a recording's trackers.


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
        """For each point that both frames have, its row here and its row in `other`."""
        return np.column_stack(np.intersect1d(self.ids, other.ids, True, return_indices=True)[1:])


@dataclass(frozen=True, eq=False)
class TrackedView:
    """What the tracker knows of one view."""

    points: TrackedPoints
    motion: ImageMotion

    @staticmethod
    def untracked() -> TrackedView:
        return TrackedView(TrackedPoints.none(), ImageMotion.still())


class VideoTracking:
    """Tracks every frame in lockstep and chooses the views. No picture is kept."""

    def __init__(self, settings: ViewSettings, seed: int) -> None:
        self._settings = settings
        self._client = ClientSettings(pace="lockstep", max_keyframes=_KEYFRAMES, window=_WINDOW, seed=seed)
        self._run: _Run | None = None
        self._recent: dict[float, TrackedPoints] = {}
        """By time, for the last view and the frames since."""
        self.views: list[TrackedView] = []
        """One for each view that was selected so far."""

    def select_views(
        self, frames: Iterable[Frame], needed: Sequence[str], progress: Progress
    ) -> Iterator[Frame]:
        """Track the frames whose time advances, and yield those that become views."""
        advancing = (frame for frame in frames if frame.time_s > next(reversed(self._recent), -np.inf))
        for frame in select_views(advancing, needed, self._settings, progress, self._track):
            self.views.append(self._view_at(frame.time_s))
            self._recent = {time_s: seen for time_s, seen in self._recent.items() if time_s >= frame.time_s}
            yield frame

    def _track(self, frame: Frame, grey: Image) -> float | None:
        """Track a frame, and return the image motion into it as a share of the diagonal.

        That is infinite if tracking broke, and None if neither this frame nor the last has any points.
        """
        if not (self._run and self._run.fits(frame.camera)):
            first_id = self._run.first_id + _IDS_PER_RUN if self._run else 0
            self._run = _Run(frame.camera, self._client, first_id)
        self._recent[frame.time_s] = self._run.track(grey, frame, self._settings.max_track_sigma_px)
        if len(self._recent) < 2:
            return 0.0
        before, now = list(self._recent.values())[-2:]
        rows = before.shared_with(now)
        if len(rows) <= self._settings.min_surviving_share * len(before):
            return np.inf if len(before) or len(now) else None
        flows = np.linalg.norm(now.rays[rows[:, 1]] - before.rays[rows[:, 0]], axis=1)
        camera = frame.camera
        diagonal = np.hypot(camera.width, camera.height) / camera.focal_px
        return float(np.percentile(flows, _FLOW_PERCENTILE) / diagonal / self._settings.tracked_spacing_gain)

    def _view_at(self, time_s: float) -> TrackedView:
        """A frame's tracked points, and its flow field as the mean of those to the frames on both sides."""
        times_s = list(self._recent)
        points = self._recent[time_s]
        place = times_s.index(time_s)
        motions = []
        for other_s in (times_s[row] for row in (place - 1, place + 1) if 0 <= row < len(times_s)):
            other = self._recent[other_s]
            here, there = points.shared_with(other).T
            flows = (other.rays[there] - points.rays[here]) / (other_s - time_s)
            motions.append(ImageMotion.fit(points.rays[here], flows))
        return TrackedView(points, ImageMotion.mean(motions))


class _Run:
    """One tracker with its mapper. Loops are left to the builder, which can tell them from look-alikes."""

    def __init__(self, camera: Camera, settings: ClientSettings, first_id: int) -> None:
        self._camera = camera.within(_TRACKED_PIXELS)
        self.first_id = first_id
        self._tracker = Tracker(self._camera, settings)
        self._mapper = Mapper(self._camera, settings, close_loops=False)

    def fits(self, camera: Camera) -> bool:
        """Whether the frame is of the same size. A focal length that breathes from frame to frame is fine."""
        small = camera.within(_TRACKED_PIXELS)
        return (small.width, small.height) == (self._camera.width, self._camera.height)

    def track(self, grey: Image, frame: Frame, max_sigma_px: float) -> TrackedPoints:
        if (step := self._tracker.track(self._camera.fit(grey), frame.time_s)) is None:
            return TrackedPoints.none()
        if step.keyframe:
            self._mapper.insert(step.keyframe)
            self._tracker.map.adopt(self._mapper.snapshot())
        camera = frame.camera.within(_TRACKED_PIXELS)
        seen = step.seen[step.seen.sigmas_px < max_sigma_px]
        seen = seen[np.argsort(seen.ids)]
        sigmas = seen.sigmas_px * camera.pixel_sizes(seen.pixels)
        return TrackedPoints(self.first_id + seen.ids, camera.rays(seen.pixels), sigmas)
