"""From the previous frame's tracks to this frame's tracks and pose."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from slam_client.optics import Optics, trusted
from slam_client.tracking.corners import MARGIN_PX, Grid
from slam_client.tracking.landmarks import Landmarks
from slam_client.tracking.patches import Patches, find_patches, follow
from slam_client.tracking.pyramids import Pyramids
from slam_core.arrays import Floats, Ints, Mask, Table, best_per_group
from slam_core.estimation.pose_solver import FROM_FAR, FROM_NEAR, Lines, Solution, linearize, solve_pose
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid

MIN_TRACKS = 15
SIGMA_FLOOR_PX = 0.12
_HALF_SIZE_SIGMA_PX, _FOLLOWED_SIGMA_PX = 0.3, 1.2
_SIGMA_GAIN = 1.5  # A patch's pixels do not err independently, as its own estimate assumes.
_COARSE_TRACKS, _MIN_COARSE_TRACKS = 48, 8
_FOLLOWED_SCORE, _REFOUND_SCORE = 0.75, 0.88
_ALIGNED_SCORES = (0.85, 0.9)  # At full and at half size.
_MAX_ALIGNMENT_SHIFT_PX = 2.5
_MAX_MISSES = 3
_MAX_SEARCHES = 100
_CALM_SHARE = 0.9  # While so many tracks hold, landmarks are sought on every third frame only.
_AMPLE_MAPPED, _GUESS_SIGMA_GAIN = 40, 10.0
_UNMAPPED = 2**40
_SENIORITY = 5  # Keyframes by which a landmark must be older than a track to be sought beside it.
_COARSE_GATE_PX, _FINE_GATE_PX = 8.0, 3.0


@dataclass(frozen=True, eq=False)
class Tracks(Table):
    """The landmarks that one frame sees."""

    rows: Ints
    pixels: Floats
    rays: Floats
    sigmas_px: Floats
    inverse_depths: Floats
    misses: Ints
    """For how many frames the track has been followed without matching its host's patch."""

    @staticmethod
    def fresh(rows: Ints, pixels: Floats, landmarks: Landmarks, camera: Camera) -> Tracks:
        sigmas_px = np.full(len(rows), SIGMA_FLOOR_PX)
        misses = np.zeros(len(rows), np.int64)
        return Tracks(
            rows, pixels, camera.rays(pixels), sigmas_px, landmarks.lines.inverse_depths[rows], misses
        )


@dataclass(frozen=True, eq=False)
class FrameTracker:
    """Tracks one frame. It holds the map, and the pyramid slots of the previous frame and of this."""

    optics: Optics
    grid: Grid
    pyramids: Pyramids
    slots: tuple[int, int]
    landmarks: Landmarks
    frame_number: int
    position_sigma: float
    has_depth: bool
    max_tracks: int
    step_s: float

    @property
    def camera(self) -> Camera:
        return self.optics.camera

    def track(self, tracks: Tracks, previous: Rigid, predicted: Rigid) -> tuple[Tracks, Rigid] | None:
        """Track coarse to fine: a few tracks give a rough pose, by which all are aligned to their hosts.

        The few have a known depth if possible. The others fit a mirrored scene just as well.
        """
        mapped = tracks[self.landmarks.mapped[tracks.rows]]
        coarse_tracks = mapped if 2 * len(mapped) >= _COARSE_TRACKS else tracks
        coarse_tracks = coarse_tracks[
            np.arange(0, len(coarse_tracks), len(coarse_tracks) // _COARSE_TRACKS + 1)
        ]
        guesses = self._expected(coarse_tracks, previous, predicted)
        coarse_tracks = self._follow(
            coarse_tracks, guesses, previous, predicted, np.ones(len(coarse_tracks), bool)
        )
        if len(coarse_tracks) < _MIN_COARSE_TRACKS:
            return None
        pose = self._fit(coarse_tracks, previous, predicted, _COARSE_GATE_PX)[1]
        guesses = self._expected(tracks, previous, pose)
        aligned, held = self._align_to_hosts(tracks, guesses, pose)
        aligned = Tracks.join([aligned[held], self._rescue(tracks[~held], guesses[~held], previous, pose)])
        if 2 * np.count_nonzero(aligned.misses) > len(aligned):  # It is the frame that is blurred.
            aligned = replace(aligned, misses=np.minimum(aligned.misses, _MAX_MISSES - 1))
        aligned = aligned[aligned.misses < _MAX_MISSES]
        if held.mean() < _CALM_SHARE or self.frame_number % 3 == 0:
            aligned = Tracks.join([aligned, self._search_local_map(aligned, pose)])
        tracks, pose = self._fit(aligned, previous, pose, _FINE_GATE_PX)
        return (tracks[np.argsort(tracks.rows)], pose) if len(tracks) >= MIN_TRACKS else None

    def _expected(self, tracks: Tracks, previous: Rigid, pose: Rigid) -> Floats:
        """The tracks' pixels, shifted by as much as their landmarks move between the two poses."""
        return self.camera.pixels(
            tracks.rays + self.landmarks.flows(tracks.rows, tracks.inverse_depths, previous, pose)
        )

    def _follow(self, tracks: Tracks, guesses: Floats, previous: Rigid, pose: Rigid, unsure: Mask) -> Tracks:
        """Find the previous frame's own patches, which works through blur but drifts."""
        turn = np.tile((previous.rotation.T @ pose.rotation)[:2, :2], (len(tracks), 1, 1))
        patches = Patches(np.full(len(tracks), self.slots[0]), tracks.pixels, turn)
        found = follow(self.pyramids, patches, self.slots[1], guesses, unsure)
        good = (found.scores > _FOLLOWED_SCORE) & self.camera.contains(found.pixels, MARGIN_PX)
        tracks, pixels = tracks[good], found.pixels[good]
        sigmas_px = np.full(len(tracks), _FOLLOWED_SIGMA_PX)
        return Tracks(
            tracks.rows,
            pixels,
            self.camera.rays(pixels),
            sigmas_px,
            tracks.inverse_depths,
            tracks.misses + 1,
        )

    def _align_to_hosts(
        self, tracks: Tracks, guesses: Floats, pose: Rigid, level: int = 0
    ) -> tuple[Tracks, Mask]:
        """Find the hosts' patches close to the guesses. Tracks that this fails for are unchanged."""
        patches = self.landmarks.patches(tracks.rows, tracks.inverse_depths, pose)
        found = find_patches(self.pyramids, patches, self.slots[1], guesses, range(level, level + 1))
        held = (found.scores > _ALIGNED_SCORES[level]) & (
            np.abs(found.pixels - guesses).max(axis=1) < _MAX_ALIGNMENT_SHIFT_PX
        )
        held &= self.camera.contains(found.pixels, MARGIN_PX)
        pixels = np.where(held[:, None], found.pixels, tracks.pixels)
        sigmas_px = np.where(
            held, _sigmas_px(found.sigmas_px) + level * _HALF_SIZE_SIGMA_PX, tracks.sigmas_px
        )
        return Tracks(
            tracks.rows,
            pixels,
            self.camera.rays(pixels),
            sigmas_px,
            tracks.inverse_depths,
            tracks.misses * ~held,
        ), held

    def _rescue(self, tracks: Tracks, guesses: Floats, previous: Rigid, pose: Rigid) -> Tracks:
        """Follow what could not be aligned, and align it at half size, where blur matters less."""
        tracks, guesses = tracks[inside := self.camera.contains(guesses)], guesses[inside]
        followed = self._follow(tracks, guesses, previous, pose, ~self.landmarks.mapped[tracks.rows])
        lines, sigmas = self.landmarks.lines[followed.rows], followed.sigmas_px / self.camera.focal_px
        followed = replace(
            followed, inverse_depths=linearize(lines, followed.rays, sigmas, pose).inverse_depths
        )
        return self._align_to_hosts(followed, followed.pixels, pose, level=1)[0]

    def _fit(self, tracks: Tracks, previous: Rigid, start: Rigid, gate_px: float) -> tuple[Tracks, Rigid]:
        """Solve the pose and drop outliers, but none before the map has depth: parallax looks like error."""
        lines, sigmas = self._lines(tracks), tracks.sigmas_px / self.camera.focal_px
        solution = solve_pose(
            lines,
            self._global_shutter_rays(tracks, previous, start),
            sigmas,
            start,
            FROM_FAR if gate_px == _COARSE_GATE_PX else FROM_NEAR,
            self.position_sigma,
        )
        if not self.has_depth:
            return tracks, solution.pose
        inliers = self._inliers(solution, gate_px)
        self.landmarks.note_misses(tracks.rows[~inliers], self.frame_number)
        return replace(tracks, inverse_depths=solution.inverse_depths)[inliers], solution.pose

    def _lines(self, tracks: Tracks) -> Lines:
        """The tracks' points. Where enough have a known depth, guessed depths get almost no weight.

        Just after a keyframe they are many and err alike, and would stretch the camera's step to fit.
        """
        lines, mapped = self.landmarks.lines[tracks.rows], self.landmarks.mapped[tracks.rows]
        if mapped.sum() < _AMPLE_MAPPED:
            return lines
        return replace(lines, sigmas=np.where(mapped, 1, _GUESS_SIGMA_GAIN) * lines.sigmas)

    def _global_shutter_rays(self, tracks: Tracks, previous: Rigid, pose: Rigid) -> Floats:
        """The rays without the rolling shutter."""
        flows = self.landmarks.flows(tracks.rows, tracks.inverse_depths, previous, pose) / self.step_s
        return np.asarray(tracks.rays - self.optics.delays_s(tracks.pixels) * trusted(flows))

    def _inliers(self, solution: Solution, gate_px: float) -> Mask:
        """Which tracks fit. The gate widens with the median error, as blur raises all errors together."""
        errors_px = solution.errors * self.camera.focal_px
        typical_px = float(np.sort(errors_px)[len(errors_px) // 2]) if len(errors_px) else 0.0
        return np.asarray(errors_px < min(max(4 * typical_px, gate_px), 3 * gate_px))

    def _search_local_map(self, tracks: Tracks, pose: Rigid) -> Tracks:
        """Search for landmarks where nothing as good is tracked. The oldest have drifted least."""
        landmarks = self.landmarks
        rows, guesses = landmarks.in_view(pose, self.frame_number, tracks.rows)
        youth = np.where(landmarks.mapped, landmarks.points.hosts, _UNMAPPED)
        oldest = np.full(self.grid.size, 2 * _UNMAPPED)
        np.minimum.at(oldest, self.grid.cells(tracks.pixels), youth[tracks.rows])
        cells = self.grid.cells(guesses)
        wanted = np.flatnonzero(youth[rows] < oldest[cells] - _SENIORITY)
        priority = youth[rows[wanted]]
        best = best_per_group(cells[wanted], priority)
        room = min(_MAX_SEARCHES, max(0, self.max_tracks - len(tracks)))
        chosen = wanted[best[np.argsort(priority[best])[:room]]]
        rows, guesses = rows[chosen], guesses[chosen]
        if len(rows) == 0:
            return tracks[:0]
        patches = landmarks.patches(rows, landmarks.lines.inverse_depths[rows], pose)
        levels = range(2 if landmarks.mapped[tracks.rows].sum() >= MIN_TRACKS else 3)
        found = find_patches(self.pyramids, patches, self.slots[1], guesses, levels)
        near = np.abs(found.pixels - guesses).max(axis=1) < 2 ** len(levels) * 1.5
        good = (found.scores > _REFOUND_SCORE) & near & self.camera.contains(found.pixels, MARGIN_PX)
        landmarks.note_misses(rows[~good], self.frame_number)
        refound = Tracks.fresh(rows[good], found.pixels[good], landmarks, self.camera)
        return replace(refound, sigmas_px=_sigmas_px(found.sigmas_px[good]))


def _sigmas_px(own_estimates_px: Floats) -> Floats:
    return np.asarray(np.hypot(SIGMA_FLOOR_PX, _SIGMA_GAIN * own_estimates_px))
