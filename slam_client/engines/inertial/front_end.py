"""Tracks corners with the camera-only tracker's patch alignment, from the IMU's predicted motion."""

from dataclasses import replace

import numpy as np

from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.inertial.window import Seen
from slam_client.optics import Optics
from slam_client.sparse_map import IDS_PER_KEYFRAME, KeyframePoses, Points
from slam_client.tracking.corners import Grid, detect_corners
from slam_client.tracking.frame_tracker import MIN_TRACKS, FrameTracker, Tracks
from slam_client.tracking.landmarks import Landmarks
from slam_client.tracking.pyramids import Pyramids
from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity

_HOSTS = 24  # Images kept as the sources of corners' patches. A track ends when its host is dropped.


class FrontEnd:
    def __init__(self, camera: Camera, settings: InertialSettings) -> None:
        self._camera = camera
        self._settings = settings
        self._grid = Grid(camera, settings.features)
        self._pyramids = Pyramids(camera.width, camera.height, _HOSTS + 2)
        self._frame_slots = (_HOSTS, _HOSTS + 1)
        self._hosts = KeyframePoses.none()
        self._host_count = 0
        self._landmarks = Landmarks(Points.none(), self._hosts, self._hosts.ids, camera)
        self._tracks = Tracks.fresh(self._hosts.ids, np.empty((0, 2)), self._landmarks, camera)
        self._pose = Rigid()
        self.flow_px = np.inf
        """The median image motion since the previous frame. Infinite if nothing was tracked."""

    def track(self, image: Image, step: Rigid, step_s: float) -> Seen:
        """Follow the corners into a frame. `step` is the camera's motion as the IMU has it."""
        self._pyramids.fill(self._frame_slots[1], image)
        before = self._tracks
        predicted = self._pose @ step
        found = None
        if len(before) >= MIN_TRACKS:
            tracker = FrameTracker(
                Optics(self._camera),
                self._grid,
                self._pyramids,
                self._frame_slots,
                self._landmarks,
                frame_number=0,
                position_sigma=self._settings.prediction_sigma_m,
                has_depth=True,
                max_tracks=0,  # A track that has ended is never sought again.
                step_s=step_s,
            )
            found = tracker.track(before, self._pose, predicted)
        self._tracks, self._pose = found or (before[:0], predicted)
        shifts = self._tracks.pixels - before.pixels[np.searchsorted(before.rows, self._tracks.rows)]
        self.flow_px = float(np.median(np.linalg.norm(shifts, axis=1))) if found else np.inf
        if len(self._tracks) < self._settings.refill_share * self._settings.features:
            self._refill()
        self._frame_slots = self._frame_slots[::-1]
        tracks = self._tracks
        sigmas = self._settings.track_sigma_gain * tracks.sigmas_px * self._camera.pixel_sizes(tracks.pixels)
        return Seen(self._landmarks.points.ids[tracks.rows], tracks.rays, sigmas)

    def _refill(self) -> None:
        """Detect new corners. This frame becomes their host, in the slot of the oldest host."""
        half_image = self._pyramids.level(self._frame_slots[1], 1)
        number = self._host_count
        count = self._settings.features - len(self._tracks)
        corners = detect_corners(half_image, self._camera, self._grid, self._tracks.pixels, count)
        if len(corners) < MIN_TRACKS:
            return
        tracks = self._tracks[self._landmarks.points.hosts[self._tracks.rows] > number - _HOSTS]
        typical = np.median(tracks.inverse_depths) if len(tracks) else 0.0
        depths = np.full(len(corners), max(typical, 1 / self._settings.typical_depth_m))
        born = Points.new(number * IDS_PER_KEYFRAME, corners, self._camera.rays(corners), depths, 2.0)
        host = KeyframePoses.one(number, 0, Similarity(1.0, self._pose.rotation, self._pose.translation))
        self._hosts = KeyframePoses.join([self._hosts[1 - _HOSTS :], host])
        self._host_count = number + 1
        self._pyramids.copy(self._frame_slots[1], number % _HOSTS)
        points = Points.join([self._landmarks.points[tracks.rows], born])
        self._landmarks = Landmarks(points, self._hosts, self._hosts.ids % _HOSTS, self._camera)
        fresh = Tracks.fresh(len(tracks) + np.arange(len(born)), corners, self._landmarks, self._camera)
        self._tracks = Tracks.join([replace(tracks, rows=np.arange(len(tracks))), fresh])
