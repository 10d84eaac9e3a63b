"""Where people would stand in a model, and which ways they would look."""

from itertools import compress

import numpy as np

from map_builder.models.settings import MeshMapSettings
from slam_core.arrays import Floats
from slam_core.earth.geodesy import EYE_HEIGHT_M
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, facing
from slam_core.maps.manifest import WorldFrame
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer

_HEADINGS_DEG = np.arange(0, 360, 45.0)
_PROBE = Camera.centred(48, 36, 38.0)  # A tiny camera, to test a view before it is rendered in full.


def standing_views(
    mesh: Mesh, renderer: Renderer, frame: WorldFrame, settings: MeshMapSettings
) -> list[Rigid]:
    """Poses at eye height on a grid over the model's walls, looking eight ways from each spot.

    A view is dropped if it is blank, or if a fifth of it is nearer than half the grid's spacing, as it is
    from inside a solid building.
    """
    level = frame.level_from_world
    vertices, normals = mesh.vertices @ level.T, mesh.normals @ level.T
    upright = np.abs(normals[:, 2]) < 0.5 * np.linalg.norm(normals, axis=1)
    built = vertices[mesh.triangles[upright]].reshape(-1, 3) if upright.any() else vertices
    low, high = built.min(axis=0), built.max(axis=0)
    spacing = float((high - low)[:2].max()) / settings.spots_across
    axes = (
        np.arange(start + spacing / 2, max(end, start + spacing), spacing)
        for start, end in zip(low[:2], high[:2], strict=True)
    )
    views: list[Rigid] = []
    for x, y in np.stack(np.meshgrid(*axes), axis=2).reshape(-1, 2):
        floor = _floor_height(vertices[mesh.triangles[~upright]], x, y, low[2])
        position = np.array([x, y, floor + EYE_HEIGHT_M]) @ level
        poses = [Rigid(level.T @ turn, position) for turn in facing(_HEADINGS_DEG, 5.0, 0.0)]
        images, inverse_depths = renderer.render(_PROBE, poses)
        clear = (inverse_depths.reshape(len(poses), -1) * spacing / 2 < 1).mean(axis=1) > 0.8
        detail = np.abs(np.diff(images[..., 1].astype(float), axis=2)).mean(axis=(1, 2))
        views += compress(poses, clear & (detail > settings.min_detail_grey_levels))
    return views[:: len(views) // settings.max_views + 1]


def _floor_height(triangles: Floats, x: float, y: float, default: float) -> float:
    """The height of the lowest triangle over or under a spot, by barycentric interpolation."""
    arms = triangles[..., :2] - (x, y)
    following = np.roll(arms, -1, axis=1)
    areas = np.roll(arms[..., 0] * following[..., 1] - arms[..., 1] * following[..., 0], -1, axis=1)
    over = ((areas >= 0).all(axis=1) | (areas <= 0).all(axis=1)) & areas.any(axis=1)
    heights = (areas[over] * triangles[over, :, 2]).sum(axis=1) / areas[over].sum(axis=1)
    return float(heights.min()) if over.any() else default
