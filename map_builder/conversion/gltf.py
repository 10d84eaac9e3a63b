"""A surface as binary glTF 2.0, which Blender, Unity and three.js open as it is."""

import json
import struct

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.maps.manifest import WorldFrame
from slam_core.rendering.surface import Surface

# The specification's numbers.
_FLOAT, _UNSIGNED_SHORT, _UNSIGNED_INT = 5126, 5123, 5125
_VERTEX_BUFFER, _INDEX_BUFFER = 34962, 34963
_UNLIT = "KHR_materials_unlit"  # The colours hold the real light already.


def glb_of(surface: Surface, frame: WorldFrame) -> bytes:
    """The file's content. Its origin is the map's, with x east, y up and z south.

    The vertices are offsets from their middle, which the node holds in double precision.
    """
    east, north, up = frame.level_from_world
    vertices = surface.vertices @ np.column_stack([east, up, -north])
    middle = vertices.mean(axis=0)
    positions = (vertices - middle).astype("<f4")
    colours = np.rint(65535 * np.column_stack([_linear(surface.colours), np.ones(len(vertices))]))
    buffers = [
        positions.tobytes(),
        colours.astype("<u2").tobytes(),
        surface.triangles.astype("<u4").tobytes(),
    ]
    starts = np.cumsum([0, *map(len, buffers)]).tolist()
    bounds = {"min": positions.min(axis=0).tolist(), "max": positions.max(axis=0).tolist()}
    accessors = [
        {"type": "VEC3", "componentType": _FLOAT, "count": len(vertices), **bounds},
        {"type": "VEC4", "componentType": _UNSIGNED_SHORT, "count": len(vertices), "normalized": True},
        {"type": "SCALAR", "componentType": _UNSIGNED_INT, "count": surface.triangles.size},
    ]
    document = {
        "asset": {"version": "2.0", "generator": "anchorslam"},
        "extensionsUsed": [_UNLIT],
        "scene": 0,
        "scenes": [{"nodes": [0], "extras": {"frame": frame.in_words()}}],
        "nodes": [{"name": "surface", "mesh": 0, "translation": middle.tolist()}],
        "meshes": [
            {"primitives": [{"attributes": {"POSITION": 0, "COLOR_0": 1}, "indices": 2, "material": 0}]}
        ],
        "materials": [{"pbrMetallicRoughness": {"metallicFactor": 0}, "extensions": {_UNLIT: {}}}],
        "accessors": [accessor | {"bufferView": number} for number, accessor in enumerate(accessors)],
        "bufferViews": [
            {"buffer": 0, "byteOffset": starts[number], "byteLength": len(buffers[number]), "target": target}
            for number, target in enumerate([_VERTEX_BUFFER, _VERTEX_BUFFER, _INDEX_BUFFER])
        ],
        "buffers": [{"byteLength": starts[-1]}],
    }
    text = json.dumps(document).encode()
    chunks = _chunk(b"JSON", text + b" " * (-len(text) % 4)) + _chunk(b"BIN\0", b"".join(buffers))
    return b"glTF" + struct.pack("<II", 2, 12 + len(chunks)) + chunks


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack("<I", len(content)) + kind + content


def _linear(srgb: Ints) -> Floats:
    """glTF's vertex colours are linear light. Written as they are, they would look washed out."""
    shares = srgb / 255
    return np.where(shares <= 0.04045, shares / 12.92, ((shares + 0.055) / 1.055) ** 2.4)
