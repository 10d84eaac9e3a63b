"""Texturing a bare mesh by projecting posed photos onto it."""

from collections.abc import Sequence

import numpy as np
import trimesh

from map_builder.models.settings import MeshMapSettings
from slam_core.arrays import Floats, Image, unit
from slam_core.errors import MapError
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_core.runtime.progress import Progress

Photo = tuple[Image, Camera, Rigid]
"""Undistorted, with its pinhole camera and its pose."""

_EDGE_OF_DEPTH = 0.08  # Triangles are subdivided to this size, across which perspective is nearly affine.
_MAX_TRIANGLES = 300_000  # About what subdividing may give, to bound memory.


def project_photos(
    mesh: Mesh, photos: Sequence[Photo], settings: MeshMapSettings, progress: Progress
) -> Mesh:
    """Each triangle takes the photo that shows it largest and unoccluded, or else is left out."""
    renderer = Renderer(mesh)
    depths = [
        renderer.render(camera, [pose])[1][0]
        for _, camera, pose in progress.over(photos, "Projecting photos")
    ]
    if not (seen := np.concatenate([depth[depth > 0][::50] for depth in depths])).size:
        raise MapError("no photo looks at the mesh: give world-from-camera poses in the mesh's frame")
    mesh = _subdivided(mesh, _EDGE_OF_DEPTH / float(np.median(seen)))
    best = np.zeros(len(mesh.triangles))
    materials = np.zeros(len(mesh.triangles), int)
    uvs = np.zeros((len(mesh.triangles), 3, 2))
    for number, ((_, camera, pose), inverse_depths) in enumerate(zip(photos, depths, strict=True)):
        sizes, pixels = _apparent_sizes(mesh, camera, pose, inverse_depths, settings)
        better = sizes > best
        best[better], materials[better] = sizes[better], number
        uvs[better] = (pixels[better] + 0.5) / (camera.width, camera.height)
    used, materials = np.unique(materials[best > 0], return_inverse=True)
    vertices, triangles = np.unique(mesh.triangles[best > 0], return_inverse=True)
    if len(used) == 0:
        raise MapError("no photo shows a whole triangle of the mesh: check the poses and the calibration")
    textures = [photos[number][0] for number in used]
    white = np.ones((len(vertices), 3))
    return Mesh(mesh.vertices[vertices], triangles.reshape(-1, 3), white, uvs[best > 0], materials, textures)


def _subdivided(mesh: Mesh, longest: float) -> Mesh:
    area = np.linalg.norm(mesh.normals, axis=1).sum() / 2
    longest = max(longest, np.sqrt(8 * area / _MAX_TRIANGLES))
    return Mesh.untextured(
        *trimesh.remesh.subdivide_to_size(mesh.vertices, mesh.triangles, longest, max_iter=16)
    )


def _apparent_sizes(
    mesh: Mesh, camera: Camera, pose: Rigid, inverse_depths: Floats, settings: MeshMapSettings
) -> tuple[Floats, Floats]:
    """Each triangle's solid angle per unit area in a photo, 0 if hidden, and its corners' pixels."""
    corners = pose.inverse().apply(mesh.vertices)[mesh.triangles]
    pixels = camera.pixels(rays_to(corners).reshape(-1, 2))
    centres = corners.mean(axis=1)
    inside = np.asarray(camera.contains(pixels).reshape(-1, 3).all(axis=1))
    probes = 0.7 * corners + 0.3 * centres[:, None]  # Just inside each corner.
    probed = camera.pixels(rays_to(probes).reshape(-1, 2)).reshape(-1, 3, 2) * inside[:, None, None]
    x, y = probed.round().astype(int).transpose(2, 0, 1)
    cosines = np.abs((unit(mesh.normals @ pose.rotation) * unit(centres)).sum(axis=1))
    unoccluded = (inverse_depths[y, x] * probes[..., 2] < 1 + settings.occlusion_of_depth).all(axis=1)
    visible = inside & unoccluded & (cosines > settings.min_view_cosine)
    return visible * cosines / (centres**2).sum(axis=1), pixels.reshape(-1, 3, 2)
