"""From the previous frame's tracks to this frame's tracks and pose.

Each track is aligned with the patch in its host, the keyframe that first saw it, so it does not drift.
Where blur prevents that, it is followed from the previous frame for a few frames.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from slam_client.optics import Optics, trusted
from slam_client.tracking.corners import MARGIN_PX, Grid
from slam_client.tracking.epipolar_search import search_epipolar_lines
from slam_client.tracking.landmarks import Landmarks
from slam_client.tracking.patches import Patches, find_patches, follow
from slam_client.tracking.pyramids import Pyramids
from slam_client.tracking.settings import DEFAULT_TRACKING, TrackingSettings
from slam_core.arrays import Floats, Ints, Mask, Table, best_per_group
from slam_core.estimation.pose_solver import FROM_FAR, FROM_NEAR, Lines, Schedule, linearize, solve_pose
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, rotation_exp

MIN_TRACKS = 15
"""The fewest tracks that give a pose."""
SIGMA_FLOOR_PX = 0.12
"""The standard deviation of a perfectly matched patch's position."""
_HALF_SIZE_SIGMA_PX = 0.3  # Added for a match at half resolution.
_FOLLOWED_SIGMA_PX = 1.2  # Of a track that was only followed from the previous frame.
_SIGMA_GAIN = 1.5  # A match's own sigma assumes independent pixel noise, and is too small by this factor.
_COARSE_TRACKS = 48  # The sample that gives the rough pose.
_MIN_COARSE_TRACKS = 8
_SWEPT_TURNS = np.radians([(pitch, yaw, 0) for pitch in (-5, 0, 5) for yaw in range(-20, 21, 4)])
_SWEPT_STARTS = 3  # The best of those turns, which are tracked from in full.
_GUESS_SIGMA_GAIN = 10.0  # Widens the priors of guessed depths.
_UNMAPPED_RANK = 2**40  # Ranks landmarks of unknown depth after those of any host keyframe.


@dataclass(frozen=True, eq=False)
class Tracks(Table):
    """The landmarks that one frame sees."""

    rows: Ints
    """In `Landmarks`."""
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

    def thinned(self, limit: int) -> Tracks:
        """An even sample of at most `limit` tracks."""
        return self[np.arange(0, len(self), len(self) // limit + 1)]


@dataclass(frozen=True, eq=False)
class FrameTracker:
    """Tracks one frame against the landmarks."""

    optics: Optics
    grid: Grid
    pyramids: Pyramids
    slots: tuple[int, int]
    """The pyramid slots of the previous frame and of this one."""
    landmarks: Landmarks
    frame_number: int
    position_sigma: float
    """Of the prior that holds the position to the predicted one."""
    has_depth: bool
    max_tracks: int
    step_s: float
    """The time since the previous frame."""
    settings: TrackingSettings = DEFAULT_TRACKING

    @property
    def camera(self) -> Camera:
        return self.optics.camera

    @property
    def _is_sparse(self) -> bool:
        return self.settings.sparse_frames_s < self.step_s < self.settings.stall_s

    def track_best(
        self, tracks: Tracks, previous: Rigid, predicted: Rigid, was_lost: bool
    ) -> tuple[Tracks, Rigid] | None:
        """Track from one prediction after another until most tracks survive, and return the best result.

        After a sudden turn some tracks also survive under a wrong pose, which would corrupt the map's scale.
        """
        after_gap = was_lost or self.step_s >= self.settings.long_gap_s
        results = []
        for start in self._predictions(tracks, previous, predicted):
            if found := self._plausible_track(tracks, previous, start, after_gap):
                results.append(found)
                if len(found[0]) >= self.settings.convincing_share * len(tracks):
                    break
        if not results and self._is_sparse:
            starts = self._swept_predictions(tracks, previous, predicted)
            results = [*filter(None, (self._plausible_track(tracks, previous, s, True) for s in starts))]
        return max(results, key=lambda result: len(result[0]), default=None)

    def track(self, tracks: Tracks, previous: Rigid, predicted: Rigid) -> tuple[Tracks, Rigid] | None:
        """Track from one prediction, coarse to fine: a sample gives a rough pose, which guides the rest."""
        if (pose := self._rough_pose(tracks, previous, predicted)) is None:
            return None
        guesses = self._expected(tracks, previous, pose)
        aligned, held = self._align_to_hosts(tracks, guesses, pose)
        if self.has_depth and self._is_sparse:
            aligned, held = self._with_near_corners(aligned, held, pose)
        rescued = self._rescue(tracks[~held], guesses[~held], previous, pose)
        tracks = without_stale(Tracks.join([aligned[held], rescued]), self.settings.max_missed_frames)
        if held.mean() < self.settings.calm_share or self.frame_number % 3 == 0:
            tracks = Tracks.join([tracks, self._search_local_map(tracks, pose)])
        tracks, pose = self._fit(tracks, previous, pose, FROM_NEAR, self.settings.fine_gate_px)
        return (tracks[np.argsort(tracks.rows)], pose) if len(tracks) >= MIN_TRACKS else None

    def _plausible_track(
        self, tracks: Tracks, previous: Rigid, predicted: Rigid, after_gap: bool
    ) -> tuple[Tracks, Rigid] | None:
        """`track`, if enough survive of the tracks that its pose keeps in view."""
        if (found := self.track(tracks, previous, predicted)) is None:
            return None
        in_view = len(self._in_view(tracks, previous, found[1]) if self._is_sparse else tracks)
        return found if is_plausible(found[0].misses, in_view, after_gap, self.settings) else None

    def _swept_predictions(self, tracks: Tracks, previous: Rigid, predicted: Rigid) -> list[Rigid]:
        """Of a grid of turns about the prediction, those under which most of a sample can be followed."""
        starts = [predicted @ Rigid(rotation_exp(turn)) for turn in _SWEPT_TURNS]
        counts = []
        for start in starts:
            sample = self._in_view(tracks, previous, start).thinned(_COARSE_TRACKS)
            guesses = self._expected(sample, previous, start)
            patches = self.landmarks.patches(sample.rows, sample.inverse_depths, start)
            found = find_patches(self.pyramids, patches, self.slots[1], guesses, range(1, 4))
            counts.append(np.count_nonzero(found.scores > self.settings.aligned_score))
        return [starts[row] for row in np.argsort(counts)[-_SWEPT_STARTS:]]

    def _in_view(self, tracks: Tracks, previous: Rigid, pose: Rigid) -> Tracks:
        return tracks[self.camera.contains(self._expected(tracks, previous, pose), MARGIN_PX)]

    def _with_near_corners(self, tracks: Tracks, held: Mask, pose: Rigid) -> tuple[Tracks, Mask]:
        """Also match the newest keyframe's corners that were not where their guessed depth put them."""
        hosts = self.landmarks.points.hosts
        sought = np.flatnonzero(
            ~held & ~self.landmarks.mapped[tracks.rows] & (hosts[tracks.rows] == hosts[-1])
        )
        pixels, inverse_depths, is_found = search_epipolar_lines(
            self.landmarks,
            tracks.rows[sought],
            pose,
            self.camera,
            self.pyramids,
            self.slots[1],
            self.settings,
        )
        rows = sought[is_found]
        moved = replace(tracks[rows], inverse_depths=inverse_depths[is_found])
        moved, is_held = self._align_to_hosts(moved, pixels[is_found], pose)
        order = np.arange(len(tracks))
        order[rows[is_held]] = len(tracks) + np.flatnonzero(is_held)
        return Tracks.join([tracks, moved])[order], np.append(held, is_held)[order]

    def _predictions(self, tracks: Tracks, previous: Rigid, predicted: Rigid) -> Iterator[Rigid]:
        """Constant velocity, then the turn that phase correlation of the two images gives, then no motion."""
        yield predicted
        moved = Rigid(previous.rotation, predicted.translation)
        flows = self.landmarks.flows(tracks.rows, tracks.inverse_depths, previous, moved)
        shift = self.pyramids.shift_px(*self.slots) / self.camera.focal_px
        x, y = np.arctan(shift - np.median(flows, axis=0))
        yield moved @ Rigid(rotation_exp(np.array([y, -x, 0.0])))
        yield previous

    def _rough_pose(self, tracks: Tracks, previous: Rigid, predicted: Rigid) -> Rigid | None:
        """Follow a sample of the tracks. Known depths come first: unknown ones fit a mirrored scene too."""
        if self._is_sparse:  # Most tracks may have left the image.
            tracks = self._in_view(tracks, previous, predicted)
        mapped = tracks[self.landmarks.mapped[tracks.rows]]
        sample = (mapped if 2 * len(mapped) >= _COARSE_TRACKS else tracks).thinned(_COARSE_TRACKS)
        guesses = self._expected(sample, previous, predicted)
        sample = self._follow(sample, guesses, previous, predicted, np.ones(len(sample), bool))
        if len(sample) < _MIN_COARSE_TRACKS:
            return None
        return self._fit(sample, previous, predicted, FROM_FAR, self.settings.coarse_gate_px)[1]

    def _expected(self, tracks: Tracks, previous: Rigid, pose: Rigid) -> Floats:
        """The tracks' pixels, shifted by as much as their landmarks move between the two poses."""
        return self.camera.pixels(
            tracks.rays + self.landmarks.flows(tracks.rows, tracks.inverse_depths, previous, pose)
        )

    def _follow(self, tracks: Tracks, guesses: Floats, previous: Rigid, pose: Rigid, unsure: Mask) -> Tracks:
        """Match the previous frame's patches. They are blurred like this frame, but their errors add up."""
        turn = np.tile((previous.rotation.T @ pose.rotation)[:2, :2], (len(tracks), 1, 1))
        patches = Patches(np.full(len(tracks), self.slots[0]), tracks.pixels, turn)
        found = follow(self.pyramids, patches, self.slots[1], guesses, unsure)
        good = (found.scores > self.settings.followed_score) & self.camera.contains(found.pixels, MARGIN_PX)
        tracks = tracks[good]
        pixels = found.pixels[good]
        sigmas_px = np.full(len(tracks), _FOLLOWED_SIGMA_PX)
        rays = self.camera.rays(pixels)
        return replace(tracks, pixels=pixels, rays=rays, sigmas_px=sigmas_px, misses=tracks.misses + 1)

    def _align_to_hosts(
        self, tracks: Tracks, guesses: Floats, pose: Rigid, level: int = 0
    ) -> tuple[Tracks, Mask]:
        """Match the hosts' patches near the guesses. Returns all tracks, and which of them were matched."""
        patches = self.landmarks.patches(tracks.rows, tracks.inverse_depths, pose)
        found = find_patches(self.pyramids, patches, self.slots[1], guesses, range(level, level + 1))
        held = found.scores > (self.settings.half_size_score if level else self.settings.aligned_score)
        held &= np.abs(found.pixels - guesses).max(axis=1) < self.settings.max_alignment_shift_px
        held &= self.camera.contains(found.pixels, MARGIN_PX)
        pixels = np.where(held[:, None], found.pixels, tracks.pixels)
        sigmas_px = np.where(
            held, _sigmas_px(found.sigmas_px) + level * _HALF_SIZE_SIGMA_PX, tracks.sigmas_px
        )
        rays = self.camera.rays(pixels)
        return replace(
            tracks, pixels=pixels, rays=rays, sigmas_px=sigmas_px, misses=tracks.misses * ~held
        ), held

    def _rescue(self, tracks: Tracks, guesses: Floats, previous: Rigid, pose: Rigid) -> Tracks:
        """Follow unmatched tracks, then match their hosts at half resolution, where blur matters less."""
        inside = self.camera.contains(guesses)
        tracks = tracks[inside]
        followed = self._follow(tracks, guesses[inside], previous, pose, ~self.landmarks.mapped[tracks.rows])
        sigmas = followed.sigmas_px / self.camera.focal_px
        fitted = linearize(self.landmarks.lines[followed.rows], followed.rays, sigmas, pose)
        followed = replace(followed, inverse_depths=fitted.inverse_depths)
        return self._align_to_hosts(followed, followed.pixels, pose, level=1)[0]

    def _fit(
        self, tracks: Tracks, previous: Rigid, start: Rigid, schedule: Schedule, gate_px: float
    ) -> tuple[Tracks, Rigid]:
        """Solve the pose and drop outliers. Until the map has depth none is: parallax looks like error."""
        rays = self._global_shutter_rays(tracks, previous, start)
        sigmas = tracks.sigmas_px / self.camera.focal_px
        solution = solve_pose(self._lines(tracks), rays, sigmas, start, schedule, self.position_sigma)
        if not self.has_depth:
            return tracks, solution.pose
        inliers = within_gate(solution.errors * self.camera.focal_px, gate_px)
        self.landmarks.note_misses(tracks.rows[~inliers], self.frame_number)
        return replace(tracks, inverse_depths=solution.inverse_depths)[inliers], solution.pose

    def _lines(self, tracks: Tracks) -> Lines:
        """The tracks' points. If enough have a known depth, the priors of guessed depths are widened.

        Just after a keyframe, hundreds share one guess, and would stretch the camera's step to fit it.
        """
        lines = self.landmarks.lines[tracks.rows]
        mapped = self.landmarks.mapped[tracks.rows]
        if mapped.sum() < self.settings.ample_known_depths:
            return lines
        return replace(lines, sigmas=np.where(mapped, 1, _GUESS_SIGMA_GAIN) * lines.sigmas)

    def _global_shutter_rays(self, tracks: Tracks, previous: Rigid, pose: Rigid) -> Floats:
        """The rays as if all rows had been exposed at once, given the motion between the two poses."""
        flows = self.landmarks.flows(tracks.rows, tracks.inverse_depths, previous, pose) / self.step_s
        return np.asarray(tracks.rays - self.optics.delays_s(tracks.pixels) * trusted(flows))

    def _search_local_map(self, tracks: Tracks, pose: Rigid) -> Tracks:
        """Search for untracked landmarks in grid cells that have no track from a similarly old keyframe.

        Old landmarks come first, because they have drifted least.
        """
        landmarks = self.landmarks
        rows, guesses = landmarks.in_view(pose, self.frame_number, tracks.rows)
        ranks = np.where(landmarks.mapped, landmarks.points.hosts, _UNMAPPED_RANK)
        best_tracked = np.full(self.grid.size, 2 * _UNMAPPED_RANK)
        np.minimum.at(best_tracked, self.grid.cells(tracks.pixels), ranks[tracks.rows])
        cells = self.grid.cells(guesses)
        wanted = np.flatnonzero(ranks[rows] < best_tracked[cells] - self.settings.seniority_keyframes)
        priority = ranks[rows[wanted]]
        best = best_per_group(cells[wanted], priority)
        room = min(self.settings.max_searches, max(0, self.max_tracks - len(tracks)))
        chosen = wanted[best[np.argsort(priority[best])[:room]]]
        return self._search(tracks, rows[chosen], guesses[chosen], pose)

    def _search(self, tracks: Tracks, rows: Ints, guesses: Floats, pose: Rigid) -> Tracks:
        """New tracks for those of the landmarks in `rows` that match near their guessed pixels."""
        landmarks = self.landmarks
        if len(rows) == 0:
            return tracks[:0]
        patches = landmarks.patches(rows, landmarks.lines.inverse_depths[rows], pose)
        levels = range(2 if landmarks.mapped[tracks.rows].sum() >= MIN_TRACKS else 3)
        found = find_patches(self.pyramids, patches, self.slots[1], guesses, levels)
        near = np.abs(found.pixels - guesses).max(axis=1) < 2 ** len(levels) * 1.5
        good = (
            (found.scores > self.settings.refound_score)
            & near
            & self.camera.contains(found.pixels, MARGIN_PX)
        )
        landmarks.note_misses(rows[~good], self.frame_number)
        refound = Tracks.fresh(rows[good], found.pixels[good], landmarks, self.camera)
        return replace(refound, sigmas_px=_sigmas_px(found.sigmas_px[good]))


def is_plausible(misses: Ints, in_view: int, after_gap: bool, settings: TrackingSettings) -> bool:
    """Whether more tracks survived than would by chance in another place. `misses` is of the survivors.

    After a gap in time, 30% must match their host's patch. Otherwise 30%, or 30 tracks, must be followed.
    """
    needed = max(settings.plausible_share * in_view, MIN_TRACKS)
    if after_gap:
        return bool(np.count_nonzero(misses == 0) >= needed)
    return len(misses) >= min(needed, settings.chance_tracks)


def without_stale(tracks: Tracks, max_misses: int) -> Tracks:
    """End the tracks that have missed their host's patch too often, unless most missed: that is blur."""
    if 2 * np.count_nonzero(tracks.misses) > len(tracks):
        return replace(tracks, misses=np.minimum(tracks.misses, max_misses - 1))
    return tracks[tracks.misses < max_misses]


def within_gate(errors_px: Floats, gate_px: float) -> Mask:
    """The inliers. Blur raises all errors, so the gate widens to 4 times their median, at most threefold."""
    median_px = float(np.sort(errors_px)[len(errors_px) // 2]) if len(errors_px) else 0.0
    return np.asarray(errors_px < min(max(4 * median_px, gate_px), 3 * gate_px))


def _sigmas_px(own_estimates_px: Floats) -> Floats:
    return np.asarray(np.hypot(SIGMA_FLOOR_PX, _SIGMA_GAIN * own_estimates_px))
