"""The mapper's thresholds. Those of the loop closer and of the solvers are beside their code."""

from slam_core.settings import Settings


class MappingSettings(Settings):
    """Lengths in `depths` are multiples of the scene's median depth, since a monocular map has no unit."""

    # Initializing from two views.
    epipolar_threshold_px: float = 1.0
    """The error of an inlier. Larger tolerates blur, and tells rival motions apart less well."""
    min_inlier_share: float = 0.6
    """Of the best motion, among the corners that do not move. Lower starts sooner, and more often wrongly."""
    moving_px: float = 3.0
    """A corner this far off a motion is on something else. Lower mistakes a rolling shutter for that."""
    min_world_share: float = 0.2
    """Of the corners, for a second motion to be weighed as the world's. Lower ones fit by chance."""
    min_parallax_deg: float = 0.7
    """The median parallax that starts a map. Lower starts sooner, with noisier depths."""
    shutter_margin_s: float = 0.02
    """The image motion in this time is added to that, since an unknown rolling shutter may fake as much."""
    ambiguous_cost_ratio: float = 1.4
    """A different motion within this factor of the best cost delays the start. Higher is later and safer."""
    ample_parallax_deg: float = 3.0
    """At this parallax an ambiguous start stops waiting, and takes the motion with the flatter scene."""

    # Bundle adjustment. More iterations, anchors or keyframes are more accurate, and delay the snapshot.
    local_iterations: int = 4
    global_iterations: int = 8
    """For a young map, after a calibration, and at the end."""
    local_anchors: int = 160
    """The most anchors of one keyframe that enter a live adjustment."""
    final_anchors: int = 1000
    """The same in the final one."""
    live_global_keyframes: int = 40
    """The largest map that is adjusted whole while tracking, and in which the shutter is calibrated."""
    sparse_frames_s: float = 0.15
    """With frames further apart, a keyframe's rate of turn is estimated from its own rolling shutter skew."""

    # Self-calibration. Each one costs an adjustment of the whole map.
    first_calibration_keyframes: int = 5
    """The map's size at the first calibration of shutter and lens. Fewer keyframes give a noisier one."""
    calibration_growth: float = 1.6
    """It is repeated when the map has grown by this factor."""
    max_skew_sigma_px: float = 1.0
    """And at once if the readout time's uncertainty could shift a row of the new keyframe by more."""
    settled_readout_s: float = 0.002
    """After a larger change in the readout time, it is repeated two keyframes later."""
    first_focal_keyframes: int = 4
    """The map's size at the first estimate of an unknown or overruled focal length."""
    focal_growth: float = 1.4
    """It is repeated when the map has grown by this factor."""
    live_focal_keyframes: int = 100
    """And ends at this size. Only a turn shows the focal length, and a walk may go straight for long."""
    max_focal_sigma: float = 0.02
    """Relative. A vaguer estimate would bend the live path, so it is used only if it is far off."""
    settled_focal_ratio: float = 0.004
    """A smaller relative change in the focal length is not worth an adjustment."""

    # Culling.
    outlier_sigmas: float = 5.0
    outlier_px: float = 2.5
    """An observation whose error exceeds both is dropped. Lower also drops good ones in blurred frames."""
    redundant_distance_depths: float = 0.015
    redundant_turn_deg: float = 3.0
    """A keyframe within both of an older one may be dropped. Larger saves memory, and loses views."""

    # The server's answers.
    agreement_px: float = 10.0
    """A fix with a larger median anchor error needs a second one to confirm it. Larger admits wrong ones."""
    readjust_px: float = 1.5
    """Above this median error the window is adjusted at once, and not only with the next keyframe."""
    seed_points: int = 150
    """With fewer known depths in a keyframe, up to this many anchors become points to track."""
    min_rescale_ratio: float = 0.04
    """The smallest scale error that is corrected for the whole map. Local adjustments absorb less."""
    max_rescale_sigma: float = 0.1
    """The relative sigma up to which the anchors' scale is believed. Larger corrects sooner, but jumps."""

    snapshot_points: int = 2500
    """Untracked points sent to the tracker. More lets it find more old ones, and costs time on each frame."""


DEFAULT_MAPPING = MappingSettings()
