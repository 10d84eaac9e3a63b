"""OBJ, PLY and glTF meshes, with their textures or vertex colours."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import trimesh

from slam_core.errors import InputError
from slam_core.readers.text import require_file
from slam_core.rendering.mesh import Mesh

MAX_MESH_BYTES = 2**30
_SUFFIXES = (".obj", ".ply", ".gltf", ".glb")


def read_mesh(path: Path) -> Mesh:
    """Coordinates are taken as they are."""
    require_file(path, MAX_MESH_BYTES)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path} is not a kind of mesh that is read: give one of {', '.join(_SUFFIXES)}")
    logging.getLogger("trimesh").setLevel(logging.CRITICAL)
    try:
        scene = trimesh.load_scene(path.resolve(), process=False, allow_remote=False)
        parts = [
            _part(part) for part in scene.dump() if isinstance(part, trimesh.Trimesh) and len(part.faces)
        ]
    except Exception as error:  # Its parsers raise whatever the fault happens to trip.
        raise InputError(
            f"{path} cannot be read as a mesh ({type(error).__name__}): export it again"
        ) from None
    mesh = Mesh.join(parts) if parts else None
    if (
        mesh is None
        or not np.isfinite(mesh.vertices).all()
        or not 0 <= mesh.triangles.min() <= mesh.triangles.max() < len(mesh.vertices)
    ):
        raise InputError(f"{path} has no valid triangles: export it as a mesh, and not as a point cloud")
    return mesh


def _part(part: Any) -> Mesh:
    vertices = np.array(part.vertices, float)
    triangles = np.array(part.faces)
    visual = part.visual
    if visual.kind in ("vertex", "face"):
        return Mesh.untextured(vertices, triangles, np.array(visual.vertex_colors)[:, 2::-1] / 255)
    material = getattr(visual, "material", None)
    picture = getattr(material, "baseColorTexture", None) or getattr(material, "image", None)
    if picture is None or visual.uv is None or max(picture.size) <= 2:  # Trimesh makes up a tiny one.
        return Mesh.untextured(vertices, triangles)
    uvs = np.nan_to_num(np.array(visual.uv)[triangles] * (1, -1) + (0, 1))
    texture = np.ascontiguousarray(np.asarray(picture.convert("RGB"))[..., ::-1])
    return Mesh(vertices, triangles, np.ones_like(vertices), uvs, np.zeros(len(triangles), int), [texture])
