"""The textured model that a map may carry."""

import cv2
import numpy as np

from slam_core.errors import MapError
from slam_core.maps.store import MapStore, MapWriter
from slam_core.rendering.mesh import Mesh

_ARRAYS = {
    "vertices": np.float64,
    "triangles": np.int32,
    "colours": np.float16,
    "uvs": np.float32,
    "materials": np.int32,
}


def write_mesh(writer: MapWriter, mesh: Mesh) -> None:
    """Textures are JPEGs, end to end in one array."""
    for name, kind in _ARRAYS.items():
        writer.array(f"mesh/{name}", getattr(mesh, name).astype(kind))
    jpegs = [
        cv2.imencode(".jpg", texture, [cv2.IMWRITE_JPEG_QUALITY, 90])[1].ravel() for texture in mesh.textures
    ]
    writer.array("mesh/textures", np.concatenate(jpegs))
    writer.array("mesh/texture-ends", np.cumsum([len(jpeg) for jpeg in jpegs]))


def has_mesh(store: MapStore) -> bool:
    return store.has("mesh/vertices")


def read_mesh_of(store: MapStore) -> Mesh:
    if not has_mesh(store):
        raise MapError(f"the map {store.folder} holds no mesh: make one with `anchorslam map from-mesh`")
    vertices, triangles, colours, uvs, materials = (store.array(f"mesh/{name}") for name in _ARRAYS)
    jpegs = np.split(store.array("mesh/textures"), store.array("mesh/texture-ends")[:-1])
    textures = [np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_COLOR)) for jpeg in jpegs]
    return Mesh(vertices, triangles, colours, uvs, materials, textures)
