"""The tracker's thresholds. They suit images of about 640x480, and are the same for every camera."""

from slam_core.settings import Settings


class TrackingSettings(Settings):
    """A `share` is a fraction of the tracks, and a `score` a normalized cross-correlation of two patches.

    Lengths in `depths` are multiples of the scene's median depth, since a monocular map has no unit.
    """

    # Matching patches.
    aligned_score: float = 0.85
    """To match a track with its host keyframe's patch. Lower keeps tracks longer, and lets them slide."""
    half_size_score: float = 0.9
    """The same at half resolution. It is higher because smooth patches correlate more easily."""
    followed_score: float = 0.75
    """To follow a track from the previous frame. Lower survives more blur, with more false matches."""
    refound_score: float = 0.88
    """To take up an untracked landmark again. Lower reuses more of the map, with more false matches."""
    max_alignment_shift_px: float = 2.5
    """How far a match may be from its prediction. Larger admits neighbouring corners that look alike."""
    max_missed_frames: int = 3
    """A track ends when it has not matched its host's patch for this long. Longer lets it drift."""

    # Frames that are far apart.
    sparse_frames_s: float = 0.15
    """From this interval on, new corners are sought along epipolar lines, and lost frames over turns."""
    stall_s: float = 1.25
    """They are not after a longer gap, in which the camera may have gone to a place that looks the same."""
    max_parallax_px: float = 96.0
    """The length of that line. Longer finds nearer corners, and costs time."""
    epipolar_ratio: float = 0.5
    """One minus the best score on the line, over the same of the next best. Higher admits fences."""

    # Searching the map for untracked landmarks.
    max_searches: int = 100
    """Landmarks sought in one frame. More costs time, and returns to old points sooner."""
    calm_share: float = 0.9
    """While this share matches at once, only every third frame searches. Higher costs time."""
    seniority_keyframes: int = 5
    """How much older a landmark must be to be sought beside a track. Lower costs time and drifts less."""

    # Solving the pose.
    position_sigma_depths: float = 0.01
    """The prior on the predicted position. Smaller is smoother, and lags behind sudden moves."""
    coarse_gate_px: float = 8.0
    """The reprojection error that makes an outlier in the first, rough pose."""
    fine_gate_px: float = 3.0
    """The same in the final pose. Smaller drops moving objects sooner, and blurred tracks with them."""
    ample_known_depths: int = 40
    """With this many tracks of known depth, the others' depth priors are widened tenfold."""

    # Accepting a frame.
    convincing_share: float = 0.6
    """When a prediction keeps this share, no other is tried. Higher costs time in fast motion."""
    plausible_share: float = 0.3
    """The share that must survive. Lower risks tracking across a cut, higher restarts in fast turns."""
    chance_tracks: int = 30
    """Without a gap this many tracks also suffice. Nearly as many survive a cut to a similar place."""
    long_gap_s: float = 0.45
    """After this long without a pose, only tracks that match their host's patch count as survivors."""
    gap_corners: int = 180
    """With such gaps, faint corners make up this many. They outlast a turn among bare walls, but drift."""
    failures_before_restart: int = 3
    """Lost frames before a new local map starts. More bridges longer occlusions, but gives no pose."""

    # Choosing keyframes. More of them keep more depths known, and cost the mapper's time.
    keyframe_interval_s: float = 0.22
    """The usual shortest time between keyframes. A third of it applies when depths are running out."""
    max_keyframe_interval_s: float = 0.6
    """The longest, which also bounds the time between two requests to the server."""
    unlocalized_interval_s: float = 0.3
    """The longest while waiting for a first fix. Shorter localizes sooner, and loads the server more."""
    keyframe_kept_share: float = 0.75
    """A keyframe is due when less than this share of the last keyframe's tracks is left."""
    urgent_kept_share: float = 0.5
    """Below this share it is made at once, even while the mapper is busy."""
    keyframe_baseline_depths: float = 0.04
    """The distance from the last keyframe that makes one due. Longer triangulates better, but later."""
    keyframe_turn_deg: float = 8.0
    """The turn that makes one due. A point must be in two keyframes before it leaves the image."""
    keyframe_parallax_px: float = 2.0
    """Before the map has depth, the parallax at which a keyframe is made to try to initialize it."""
    few_mapped_tracks: int = 100
    """With fewer tracks of known depth, the baseline makes a keyframe after the shorter interval."""
    ample_mapped_tracks: int = 190
    """With no more than this, a third of the baseline makes one. In a turn they crowd to one side."""


DEFAULT_TRACKING = TrackingSettings()
