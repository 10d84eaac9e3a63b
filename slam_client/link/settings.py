"""The link's decision thresholds: when a keyframe is sent, how large, and when to reconnect."""

from slam_core.settings import Settings


class LinkSettings(Settings):
    waiting_keyframes: int = 4
    """How many unsent keyframes compete for the next request. More give a sharper but older choice."""
    staleness_s: float = 0.5
    """A waiting keyframe's score, its sharpness, falls by a factor of e in this time."""
    well_anchored_inliers: int = 80
    """After a fix with this many inliers, the client sends less often and sends smaller images."""
    min_hold_s: float = 0.4
    """The shortest time between a well-anchored client's requests."""
    max_hold_s: float = 1.5
    """The longest. Answers also announce new content and reveal drift, so both are noticed this late."""
    sigma_growth: float = 1.1
    """The hold ends early when the position's sigma has grown by this factor since the last answer."""
    new_view_deg: float = 10.0
    """It also ends after this turn, which brings points of unknown depth into view."""
    poses_per_request: int = 8
    """How many of the keyframes sent so far have their current poses in a request, for triangulation."""

    upload_s: float = 0.25
    """The upload time to aim at. A longer one allows better images, and delays each fix."""
    min_jpeg_bytes: int = 8_000
    max_jpeg_bytes: int = 64_000
    """The range in which the size of a JPEG adapts to the link."""
    slow_round_trip_s: float = 0.08
    """A link whose first round trip takes longer is assumed to have little bandwidth too."""
    slow_jpeg_bytes: int = 20_000
    """The starting budget on such a link."""
    first_jpeg_byte_seconds: float = 2_700.0
    """Its very first JPEG gets this divided by the round trip, 9 kB on 3G, for an early first fix."""
    min_first_jpeg_bytes: int = 5_000

    connect_wait_s: float = 5.0
    """How long a new session waits for its first connection, before it starts tracking without."""
    first_retry_s: float = 0.1
    last_retry_s: float = 0.8
    """The delay before reconnecting doubles from the first to the last. Shorter ones load a server more."""
    retry_after_refusal_s: float = 3.0
    """The delay after a server was reached, but refused or gave an unusable answer."""
    edit_attempts: int = 5
    """How often an annotation edit is sent to a server that reports overload or an internal error."""
