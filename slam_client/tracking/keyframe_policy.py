"""When a frame should become a keyframe."""

from dataclasses import dataclass

_MIN_INTERVAL_S = 0.22
_INIT_PARALLAX_PX = 2.0
_BASELINE = 0.04
"""As a share of the scene's depth."""
_KEPT_SHARE, _URGENT_SHARE = 0.75, 0.5
_FEW_MAPPED, _AMPLE_MAPPED = 100, 190
"""In a turn the points of known depth crowd to one side of the image, and fix the position poorly."""
_TURN_DEG = 8.0
"""A point gets its depth from two keyframes, and a fast turn must not sweep it out of view before."""
_MAX_INTERVAL_S = 0.6
_UNLOCALIZED_INTERVAL_S = 0.3


@dataclass(frozen=True)
class SinceKeyframe:
    """What has changed since the last keyframe."""

    elapsed_s: float
    kept_share: float
    """Tracks now, over tracks then."""
    mapped: int
    """Tracks of known depth."""
    baseline: float
    turn_deg: float
    parallax_px: float
    """Image motion that turning does not explain. It counts only while the map has no depth."""
    unmapped_keyframes: int
    """How many the mapper has yet to finish."""
    awaiting_fix: bool


def wants_keyframe(change: SinceKeyframe) -> bool:
    if change.kept_share < _URGENT_SHARE:
        return change.unmapped_keyframes < 4
    if change.unmapped_keyframes > 0:
        return False
    if (
        change.parallax_px > _INIT_PARALLAX_PX
        or change.turn_deg > _TURN_DEG
        or (change.mapped < _FEW_MAPPED and change.baseline > _BASELINE)
    ):
        return change.elapsed_s > _MIN_INTERVAL_S / 3
    return change.elapsed_s > _MIN_INTERVAL_S and (
        change.kept_share < _KEPT_SHARE
        or change.baseline > (_BASELINE if change.mapped > _AMPLE_MAPPED else _BASELINE / 3)
        or change.elapsed_s > (_UNLOCALIZED_INTERVAL_S if change.awaiting_fix else _MAX_INTERVAL_S)
    )
