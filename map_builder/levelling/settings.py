"""The thresholds of finding the direction up."""

from slam_core.settings import Settings


class LevellingSettings(Settings):
    gravity_sigma_deg: float = 0.5
    """Of up, where a gravity sensor or the poses' format gives it."""
    line_views: int = 48
    """Line segments are detected in at most this many views. Time grows with it."""
    min_segment_of_diagonal: float = 0.04
    """Shorter segments are dropped. Less adds texture, whose directions are random."""
    endpoint_sigma_px: float = 0.7
    segment_sigma_deg: float = 0.8
    """A segment's direction is off by its endpoints' error, and by this for the pose and the scene."""
    independent_segments: int = 20
    """One edge is seen from many views, so the segments of one direction weigh as this many."""
    plane_thicknesses_of_depth: tuple[float, float] = (0.01, 0.06)
    """How far a point may lie from its plane. The second finds rough ground, or a cluttered desk."""
    min_lead_over_chance: float = 2.2
    """A vanishing point or a plane needs this many times the support of those beside it."""
    max_directions: int = 5
    """Of vanishing points, and of planes. Time grows with it."""
    square_sigma_deg: float = 1.0
    """How nearly vertical or horizontal the things are that are meant to be."""
    parallel_within_deg: float = 5.0
    """Directions that are closer than this count as one. Less counts one wall's evidence twice."""
    ample_share: float = 0.25
    """A direction with less of the segments or points counts for less. One object can have several."""
    min_plane_share: float = 0.03
    """Planes with fewer of the points are not sought."""
    refine_within_deg: float = 10.0
    """Vertical lines and horizontal surfaces are sought this near the first estimate."""
    min_scene_sigma_deg: float = 0.5
    """Of up by the scene, at best, since a reconstruction bends."""
    min_habit_sigma_deg: float = 3.0
    """Of up by how the camera was held, at best. More lets GPS noise roll the map of one street."""
