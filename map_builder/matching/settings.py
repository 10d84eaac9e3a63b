"""The thresholds of pairing and matching views."""

from slam_core.settings import Settings


class MatchingSettings(Settings):
    """Matching time is proportional to the number of pairs. More pairs give longer tracks."""

    steps_views: tuple[int, ...] = (1, 2, 4, 9)
    """A view is matched with those this far ahead. The widest pairs are what fixes the points' depths."""
    retrieved_views: int = 2
    """It is also matched with this many that retrieval or covisibility suggests."""
    few_views: int = 40
    """At most this many photos overlap less than video does, and are cheap to match more densely:"""
    few_views_neighbours: int = 4
    """each with this many next ones and this many retrieved ones, as is a view that is added to a map."""
    well_tracked_points: int = 80
    """A video's view is well tracked if this many tracked points reach the view after next."""
    well_tracked_features: int = 800
    """It then matches only its largest features, to two views and not three. Time grows with the square."""
    epipolar_sigmas: float = 4.0
    """How far a match may lie from its epipolar line. More admits an unknown lens, and more false matches."""
    min_verified_matches: int = 15
    """A pair with fewer inliers is dropped, since any seven matches fit some fundamental matrix."""
    min_learned_share: float = 0.12
    """Of a pair's learned matches, which have no ratio test. Chance verifies a few in a hundred."""
    max_track_views: int = 32
    """The tracker's tracks are cut to this length. Bundle adjustment's time grows with its square."""
    max_track_gap_views: int = 10
    """A point that is found again after a longer gap starts a new track, as it may be another point."""
    max_guided_distance: float = 0.4
    """Between unit descriptors matched along an epipolar line. More gives more points, some false."""
    nearest_of_depth: float = 0.25
    """Guided matching seeks no point nearer than this share of the median depth. Less adds candidates."""
