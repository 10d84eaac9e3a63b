"""When a frame should become a keyframe."""

import math
from dataclasses import dataclass

import numpy as np

from slam_client.tracking.settings import TrackingSettings
from slam_client.tracking.tracked_map import TrackedMap

_MAX_UNMAPPED_KEYFRAMES = 4  # Each holds a spare pyramid slot until the mapper has seen it.


@dataclass(frozen=True)
class SinceKeyframe:
    """What has changed since the last keyframe."""

    elapsed_s: float
    kept_share: float
    """The number of tracks now, over the number in the keyframe."""
    mapped_tracks: int
    """How many tracks have a known depth."""
    baseline_depths: float
    """The distance moved, over the scene's median depth."""
    turn_deg: float
    parallax_px: float
    """Image motion that a rotation does not explain. Zero once the map has depth."""
    unmapped_keyframes: int
    """How many keyframes the mapper has yet to finish."""
    awaiting_fix: bool


def wants_keyframe(change: SinceKeyframe, settings: TrackingSettings) -> bool:
    """At once if tracking is about to fail, soon if known depths are running out, and else at leisure."""
    if change.kept_share < settings.urgent_kept_share:
        return change.unmapped_keyframes < _MAX_UNMAPPED_KEYFRAMES
    if change.unmapped_keyframes > 0:
        return False
    baseline = settings.keyframe_baseline_depths
    if (
        change.parallax_px > settings.keyframe_parallax_px
        or change.turn_deg > settings.keyframe_turn_deg
        or (change.mapped_tracks < settings.few_mapped_tracks and change.baseline_depths > baseline)
    ):
        return change.elapsed_s > settings.keyframe_interval_s / 3
    if change.mapped_tracks <= settings.ample_mapped_tracks:
        baseline /= 3
    longest_s = settings.unlocalized_interval_s if change.awaiting_fix else settings.max_keyframe_interval_s
    return change.elapsed_s > settings.keyframe_interval_s and (
        change.kept_share < settings.keyframe_kept_share
        or change.baseline_depths > baseline
        or change.elapsed_s > longest_s
    )


class KeyframePolicy:
    """Measures the change since the last keyframe, for `wants_keyframe`."""

    def __init__(self, settings: TrackingSettings, wants_fixes: bool) -> None:
        self._settings = settings
        self._wants_fixes = wants_fixes
        self._keyframe_time_s = 0.0
        self._keyframe_tracks = 0

    def note_keyframe(self, tracked: TrackedMap) -> None:
        self._keyframe_time_s = tracked.motion.time_s
        self._keyframe_tracks = len(tracked.tracks)

    def is_due(self, tracked: TrackedMap) -> bool:
        state = tracked.state
        facing_cosine = float(tracked.pose.rotation[:, 2] @ tracked.keyframes.rotations[-1, :, 2])
        distance = float(np.linalg.norm(tracked.pose.translation - tracked.keyframes.centres[-1]))
        change = SinceKeyframe(
            elapsed_s=tracked.motion.time_s - self._keyframe_time_s,
            kept_share=len(tracked.tracks) / self._keyframe_tracks,
            mapped_tracks=tracked.mapped_tracks,
            baseline_depths=distance * tracked.scene_inverse_depth,
            turn_deg=math.degrees(math.acos(min(facing_cosine, 1.0))),
            parallax_px=0.0 if state.has_depth else tracked.residual() * tracked.optics.camera.focal_px,
            unmapped_keyframes=tracked.unmapped_keyframes,
            awaiting_fix=self._wants_fixes and state.world_from_local is None,
        )
        return wants_keyframe(change, self._settings)
