"""Loading a map's cells and running the search once, so that no client waits for loading or compilation."""

import numpy as np

from loc_server.match_cache import MatchCache
from loc_server.registration import register
from loc_server.search.locator import Locator, Query
from loc_server.search.matching.matches import Matches
from loc_server.search.retrieval.atlas import Atlas
from slam_core.estimation.absolute_pose import refine_pose
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, rotation_onto
from slam_core.wire import jpeg

_CAMERA = Camera(160, 120, 130.0, 130.0, 79.5, 59.5, distortion=(0.01,))
_POINTS = 30


def warm_up(locator: Locator) -> None:
    locator.atlas.preload()
    _search_for_noise(locator)
    _register_exact_matches()


def _search_for_noise(locator: Locator) -> None:
    """Search for an image of noise. That fails, and so runs patch alignment, both features and retrieval."""
    noise = np.random.default_rng(0).integers(0, 256, (30, 40), np.uint8).repeat(4, 0).repeat(4, 1)
    query = Query(
        jpeg.compress(noise, _CAMERA, 80, True), expected=_mapped_pose(locator.atlas), is_keyframe=True
    )
    locator.locate(query)


def _mapped_pose(atlas: Atlas) -> Rigid:
    """The pose of the view with the most patches, or else of any view."""
    if patches := atlas.patches:
        view = patches.views[np.argmax(patches.views.counts, keepdims=True)]
        return Rigid(rotation_onto([0, 0, 1], view.directions[0]), view.centres[0])
    views = atlas.store.views()
    return views[len(views) // 2].world_from_camera


def _register_exact_matches() -> None:
    """Run pose refinement and registration, which a failing search never reaches."""
    points = np.random.default_rng(0).uniform((-1, -1, 2), (1, 1, 4), (_POINTS, 3))
    cache = MatchCache()
    poses = {number: Rigid(translation=np.array([0.3 * number, 0, 0])) for number in range(2)}
    for number, pose in poses.items():
        rays = rays_to(points - pose.translation)
        matches = Matches.exact(rays, np.full(_POINTS, 1e-3), points, np.arange(_POINTS))
        cache.add(number, matches, window=len(poses))
        refine_pose(matches, pose, 0.01)
    register(cache.seen_from(poses), 0.01, _POINTS, min_parallax_deg=0, seed=0)
