"""The visual-inertial engine's thresholds: for starting, the front end, the window and map updates."""

from slam_core.settings import Settings


class InertialSettings(Settings):
    still_px_per_s: float = 12.0
    """Below this median image motion the device counts as at rest, for starting."""
    rest_s: float = 0.2
    """How long it must rest. The IMU's mean over this time gives gravity and the gyroscope's bias."""
    min_start_s: float = 1.2
    max_start_s: float = 4.0
    """In motion, a SLAM path of this length is aligned to the IMU. A longer one shows the scale better."""
    start_spacing_s: float = 0.15
    """The time between the poses in that alignment. It is tried again after twice this time."""
    max_start_scale_sigma: float = 0.08
    """The alignment's relative scale must be known this well. A higher limit starts sooner."""
    max_start_turn_error_deg: float = 1.0
    max_start_rate_bias_rad_per_s: float = 0.3
    """Past either, camera and gyroscope disagree, and the user is told to check the mounting."""

    features: int = 220
    """The number of corners to track. More cost time on every frame."""
    refill_share: float = 0.85
    """New corners are detected when fewer than this share of them are left."""
    prediction_sigma_m: float = 0.01
    """The prior that holds a frame's position to the IMU's prediction while corners are matched."""
    typical_depth_m: float = 3.0
    """A new corner starts at the median depth of the tracks, but no further than this."""
    track_sigma_gain: float = 3.3
    """Inflates pixel sigmas, since the filter treats a track's errors as independent, and they are not."""
    zero_velocity_px_per_s: float = 3.0
    """Below this median image motion, a zero-velocity update is applied."""

    clone_interval_s: float = 0.09
    """The time between the camera poses that are cloned into the filter's state."""
    window_clones: int = 20
    """A shorter window loses the scale at a steady speed, and a longer one drifts."""
    first_window_clones: int = 12
    """The window grows from this. Fewer correct the first state sooner, but by tracks of so little parallax
    that the filter grows sure of a wrong scale."""
    min_track_views: int = 3
    max_tracks_per_update: int = 60
    """The longest tracks are used first. More cost time with every clone."""
    max_blind_s: float = 3.0
    """How long the IMU alone carries the pose, before the state is lost."""
    max_imu_lag_s: float = 0.25
    """A frame that is further ahead of the newest IMU sample gets no pose."""

    final_interval_s: float = 0.14
    """The time between the frames of the final adjustment. Their tracks are kept in a temporary file."""
    final_track_views: int = 20
    """A track is cut into pieces of so many of them. Shorter ones lose the scale, and longer drift."""
    max_final_stretch_s: float = 120.0
    max_final_gap_s: float = 1.0
    """A longer path, or one with a longer loss, is adjusted in stretches. Longer ones take more memory."""
    max_final_move_share: float = 0.3
    """An adjustment that moves the path by more of its extent is not used, as if the camera only turns."""

    keyframe_interval_s: float = 0.25
    """The time between frames that are offered to the server."""
    max_answer_age_s: float = 3.0
    """How long a keyframe's clone stays in the state for the server's answer. Each adds six columns."""
    max_anchors: int = 120
    """The number of an answer's 2D-3D matches that update the filter."""
    anchor_sigma_gain: float = 2.0
    """Inflates their sigmas, since successive keyframes see the same map points with the same errors."""
    focal_tolerance: float = 0.01
    """The server's focal length is taken if it differs by more than this share. That ends all tracks."""
    rejections_before_reset: int = 3
    """After so many answers in a row fail the gate, the next one resets the transform to the world."""
