"""The tracker's side of the map: the mapper's last snapshot, what has been added since, and the tracks."""

from dataclasses import replace

import numpy as np

from slam_client.optics import Optics
from slam_client.sparse_map import (
    IDS_PER_KEYFRAME,
    KeyframePoses,
    LocalMapState,
    Measurements,
    Points,
    Snapshot,
)
from slam_client.tracking.frame_tracker import MIN_TRACKS, Tracks
from slam_client.tracking.landmarks import Landmarks
from slam_client.tracking.motion import Motion
from slam_core.arrays import Floats, find_sorted
from slam_core.estimation.absolute_pose import pose_jacobians
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift, ray_errors
from slam_core.geometry.transforms import Rigid, Similarity

FRAME_SLOTS = 2  # The first pyramid slots hold the previous and the current frame. Keyframes get the rest.
_SIGMA_SAMPLE = 64  # The most tracks from which a pose's covariance is computed.
_INDEPENDENT_TRACKS = 4  # Blur and rolling shutter errors are shared, so all tracks count as only this many.


class TrackedMap:
    """Keyframes and landmarks, with the camera's tracks and motion. A snapshot moves them all together."""

    def __init__(self, camera: Camera) -> None:
        self.optics = Optics(camera)
        self.keyframes = KeyframePoses.none()
        self.slots: dict[int, int] = {}
        """The pyramid slot that holds each keyframe's image."""
        self.landmarks = Landmarks(Points.none(), self.keyframes, np.empty(0, np.int64), camera)
        self.tracks = Tracks.fresh(np.empty(0, np.int64), np.empty((0, 2)), self.landmarks, camera)
        self.motion = Motion(0.0)
        self.scene_inverse_depth = 1.0
        """The tracks' median, as of the last keyframe or snapshot."""
        self._states: dict[int, LocalMapState] = {}
        self._restarted_at = -1
        """The first keyframe since tracking was last lost."""
        self._newest_mapped = -1

    @property
    def newest(self) -> int:
        """The id of the newest keyframe, and -1 before the first."""
        return int(self.keyframes.ids[-1]) if len(self.keyframes) else -1

    @property
    def unmapped_keyframes(self) -> int:
        """How many keyframes the mapper has yet to return in a snapshot."""
        return self.newest - self._newest_mapped

    @property
    def local_map(self) -> int:
        return self.keyframes.local_map(self.newest)

    @property
    def state(self) -> LocalMapState:
        return self._states.get(self.local_map, LocalMapState())

    @property
    def pose(self) -> Rigid:
        """The pose of the last tracked frame, in the map as it is now."""
        return self.motion.pose

    @property
    def scene_depth(self) -> float:
        return 1 / self.scene_inverse_depth

    @property
    def mapped_tracks(self) -> int:
        """How many tracks have a known depth."""
        return int(np.count_nonzero(self.landmarks.mapped[self.tracks.rows]))

    def measurements(self) -> Measurements:
        """The tracks, with their flows over the last step."""
        tracks = self.tracks
        before = self.pose @ self.motion.step.inverse()
        shifts = self.landmarks.flows(tracks.rows, tracks.inverse_depths, before, self.pose)
        ids = self.landmarks.points.ids[tracks.rows]
        return Measurements(ids, tracks.pixels, tracks.sigmas_px, shifts / self.motion.step_s)

    def residual(self) -> float:
        """The tracks' median ray error. Before the map has depth, this is their parallax."""
        positions = self.landmarks.scaled_positions(self.tracks.rows, self.tracks.inverse_depths, self.pose)
        return float(np.median(ray_errors(positions, self.tracks.rays)))

    def pose_sigmas(self) -> tuple[float, float]:
        """The pose's standard deviations against the map: in position, and in orientation in degrees."""
        tracks = self._best_tracks().thinned(_SIGMA_SAMPLE)
        inverse_depths = self.landmarks.lines.inverse_depths[tracks.rows]
        jacobians = pose_jacobians(lift(tracks.rays) / inverse_depths[:, None]).reshape(-1, 6)
        information = jacobians.T @ jacobians * (_INDEPENDENT_TRACKS / len(tracks))
        variances = self.residual() ** 2 * np.abs(np.diag(np.linalg.inv(information + 1e-9 * np.eye(6))))
        return float(np.sqrt(variances[:3].sum())), float(np.degrees(np.sqrt(variances[3:].sum())))

    def restart(self, time_s: float) -> None:
        """Drop the tracks and landmarks. The next keyframe starts a new local map, at its origin."""
        self._restarted_at = self.newest + 1
        self.tracks = self.tracks[:0]
        self.motion = Motion(time_s)
        self._replace(self.keyframes, Points.none())

    def add_keyframe(self, corners: Floats) -> Points:
        """Make the last frame a keyframe that hosts these corners, and start to track them.

        Returns the new points, in the keyframe's own units. Their depth is guessed to be the scene's median.
        """
        number = self.newest + 1
        is_first = number == self._restarted_at
        scale = 1.0 if is_first else float(self.keyframes.scales[-1])
        frame = Similarity(scale, self.pose.rotation, self.pose.translation)
        keyframe = KeyframePoses.one(number, number if is_first else self.local_map, frame)
        camera = self.optics.camera
        guesses = np.full(len(corners), self._median_inverse_depth())
        born = Points.new(number * IDS_PER_KEYFRAME, corners, camera.rays(corners), guesses, 1.0)
        slots = range(FRAME_SLOTS, FRAME_SLOTS + len(self.slots) + 1)
        self.slots[number] = min(set(slots) - set(self.slots.values()))
        rows = len(self.landmarks.points) + np.arange(len(born))
        self._replace(
            KeyframePoses.join([self.keyframes, keyframe]), Points.join([self.landmarks.points, born])
        )
        self.tracks = Tracks.join([self.tracks, Tracks.fresh(rows, corners, self.landmarks, camera)])
        return replace(born, inverse_depths=guesses * scale, sigmas=guesses * scale)

    def adopt(self, snapshot: Snapshot) -> None:
        """Take the mapper's map. What is newer than the snapshot moves with the snapshot's last keyframe."""
        known = self._newest_mapped = int(snapshot.keyframes.ids[-1])
        self._states = snapshot.local_maps
        pending = self.keyframes[self.keyframes.ids > known]
        if known < self._restarted_at or len(self.tracks) == 0:  # Nothing that is tracked depends on it.
            self._replace(KeyframePoses.join([snapshot.keyframes, pending]), self.landmarks.points)
            return
        change = snapshot.keyframes.frame(known) @ self.keyframes.frame(known).inverse()
        local_maps = np.full(len(pending), snapshot.keyframes.local_maps[-1])
        pending = replace(pending.moved(change), local_maps=local_maps)
        optics = snapshot.optics or self.optics
        own = self.landmarks.points[self.landmarks.points.hosts > known].stretched(change.scale)
        own = replace(own, rays=own.rays * (self.optics.camera.focal_px / optics.camera.focal_px))
        self.optics = optics
        self.motion = self.motion.moved(change)
        self.tracks = replace(
            self.tracks,
            rays=optics.camera.rays(self.tracks.pixels),
            inverse_depths=self.tracks.inverse_depths / change.scale,
        )
        self._replace(KeyframePoses.join([snapshot.keyframes, pending]), Points.join([snapshot.points, own]))

    def _replace(self, keyframes: KeyframePoses, points: Points) -> None:
        """Take new keyframes and points. Tracks of points that are gone end, and unused slots are freed."""
        rows, kept = find_sorted(points.ids, self.landmarks.points.ids[self.tracks.rows])
        self.keyframes = keyframes
        self.tracks = replace(self.tracks, rows=rows)[kept]
        self.slots = {number: self.slots[number] for number in keyframes.ids.tolist()}
        slots = np.array(list(self.slots.values()), np.int64)
        self.landmarks = Landmarks(points, keyframes, slots, self.optics.camera, self.landmarks)
        self.scene_inverse_depth = self._median_inverse_depth()

    def _best_tracks(self) -> Tracks:
        """The tracks of known depth if they suffice for a pose, and otherwise all."""
        mapped = self.tracks[self.landmarks.mapped[self.tracks.rows]]
        return mapped if len(mapped) >= MIN_TRACKS else self.tracks

    def _median_inverse_depth(self) -> float:
        """As seen from the last frame. With no tracks it is 1, which sets a new map's unit of length."""
        rows = self._best_tracks().rows
        inverse_depths = self.landmarks.lines.inverse_depths[rows]
        positions = self.landmarks.scaled_positions(rows, inverse_depths, self.pose)
        return float(np.median(inverse_depths / np.maximum(positions[:, 2], 0.1))) if len(rows) else 1.0
