"""The thresholds of making a map from a mesh."""

from slam_core.settings import Settings


class MeshMapSettings(Settings):
    spots_across: int = 7
    """Standing places along the model's longer side. More covers it better, and takes longer to render."""
    max_views: int = 240
    """Viewpoints beyond this are thinned evenly. Time and the map's size grow with it."""
    max_photos: int = 200
    """Likewise for photos, each of which is also kept in the map as a texture."""
    min_detail_grey_levels: float = 2.0
    """A view whose neighbouring pixels differ less, on average, is blank and is not rendered."""
    max_depth_step_share: float = 0.05
    """A keypoint is dropped if the depth varies more within 5x5 pixels, as it lies on an occluding edge."""
    same_point_px: float = 3.0
    """Similar keypoints this close on the surface become one point. More merges neighbouring points."""
    occlusion_of_depth: float = 0.03
    """A triangle further than this behind the nearest surface is hidden. More paints hidden triangles."""
    min_view_cosine: float = 0.1
    """A photo does not texture a triangle that it sees more obliquely. Less gives fewer holes, and smears."""
