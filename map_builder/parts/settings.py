"""The thresholds of splitting a reconstruction into parts, closing loops, and merging parts."""

from map_builder.parts.continuity import ContinuitySettings
from slam_core.settings import Settings


class JointSettings(Settings):
    min_spanning_tracks: int = 80
    """A view that fewer tracks span is bridged by learned matches. More is slower, and adds false ones."""
    bridging_views: int = 3
    """Those are sought among the views this near to it."""
    point_sigma: float = 0.15
    """The best that one point tells of the ratio of scales at a joint, since it may be a false match."""
    max_scale_sigma: float = 0.05
    """A walk is cut at a joint that is less sure. That takes nine points with ample parallax, or more."""


class SplitSettings(Settings):
    """Looser limits keep a walk in one piece, at the risk of a map whose scale changes along it."""

    max_scale_sigma: float = 0.05
    """Of the log ratio of the scales at two tied views. Real errors are several times the posterior's."""
    max_turn_sigma_deg: float = 0.7
    """Of the rotation between two tied views."""
    discontinuity_gain: float = 3.0
    """Across a jump or a scale break, the scale's sigma must be this many times smaller."""
    continuity: ContinuitySettings = ContinuitySettings()
    min_view_inliers: int = 20
    """A view with fewer is tied to nothing, and is left out."""


class DriftSettings(Settings):
    """How far a path may have drifted. More closes the loops of poorer paths, and lets look-alikes in."""

    posterior_sigmas: float = 20.0
    """True loops of real walks lie 3 to 9 sigmas out, as the posterior takes all errors to be independent."""
    share_of_path: float = 0.01
    """The shift allowed on top of that for errors of the lens model, as a share of the way round the loop."""
    share_of_depth: float = 0.1
    """The shift allowed for the error of the match itself, as a share of its points' depth."""
    turn_deg: float = 4.0
    log_scale: float = 0.2
    """The turn and the change of scale that are allowed on top."""
    contesting_share: float = 0.15
    """Rejected matches that agree, and match this share of the points in view, contest the path. Two floors
    of one staircase reach 0.13."""


class MergeSettings(Settings):
    """Looser limits merge more parts, and sooner fold together two places that look alike."""

    min_inliers: int = 60
    """Summed over the pairs of views that agree on one similarity transform between the parts."""
    lead_over_rival: float = 1.5
    """They must be this many times the inliers of any other transform."""
    tolerance_of_distance: float = 0.15
    tolerance_of_depth: float = 0.25
    """Two pairs agree if their transforms place a view within the sum of these shares: of the distance
    between the pairs, over which each part has drifted, and of the scene's depth."""
    tolerance_deg: float = 15.0
    tolerance_log_scale: float = 0.4
    """Their rotations and scales must agree too."""
    sift_shares: tuple[float, float, float] = (0.05, 0.15, 0.25)
    """The share of the points in view that must match, if a video's speed supports the merge, says nothing,
    or contradicts it. Two floors of one staircase reach 0.13, and the ends of true loops 0.2 to 0.35."""
    learned_shares: tuple[float, float, float] = (0.1, 0.21, 2.0)
    """The same for learned features, where those floors reach 0.18 and a night walk in the day's map 0.24 to
    0.33. Above 1 is never."""
    speed_margin: float = 3.0
    """Across a gap in a video, the camera may move this many times as fast as in the steps round it."""


class PartSettings(Settings):
    joints: JointSettings = JointSettings()
    split: SplitSettings = SplitSettings()
    merge: MergeSettings = MergeSettings()
    drift: DriftSettings = DriftSettings()
    retrieved_views: int = 2
    """Similar views that each view is matched with, for a loop or a merge. Time grows with it."""
    following_views: int = 3
    """For a merge, a view is also matched with those of this many next ones that are in another part."""
    loop_gap_views: int = 9
    covisible_points: int = 5
    """Views that are at most `loop_gap_views` apart, or share this many points, are no loop."""
    stray_retrieved_views: int = 4
    """Similar views that an unplaced photo is matched with, in a last try to place it."""
    overlap_matches: int = 30
    """A part with this many matches to the map is reported as lacking depth, and not as lacking overlap."""
