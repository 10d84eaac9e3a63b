"""A map as a point cloud, a mesh or a COLMAP model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from map_builder.conversion.gltf import glb_of
from slam_core.earth.crs import Projection
from slam_core.errors import InputError, MapError
from slam_core.maps.contents.surfaces import has_surface, read_surface
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.store import MapStore
from slam_core.rendering.surface import Surface
from slam_core.runtime.progress import Progress
from slam_core.storage.files import write_bytes
from slam_io.recordings.recording import Recording

Format = Literal["ply", "surface", "colmap", "colmap-text"]

_FORMATS_BY_SUFFIX: dict[str, Format] = {".ply": "ply", ".glb": "surface"}


def export_map(
    folder: Path,
    out: Path,
    kind: Format | None,
    crs: str | None,
    progress: Progress,
    recordings: Sequence[Recording] = (),
) -> None:
    """Write a map in another format: by default points for .ply, the surface for .glb, and else COLMAP's.

    With the `recordings` that the map was built from, a COLMAP model gets its pictures.
    """
    store = MapStore(folder)
    frame = store.manifest.frame
    suffix = out.suffix.lower()
    kind = kind or _FORMATS_BY_SUFFIX.get(suffix, "colmap")
    is_ply = kind == "ply" or (kind == "surface" and suffix == ".ply")
    if out.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{out} is inside the map: choose an --out beside it")
    if crs and not (frame.origin and is_ply):
        raise InputError("--crs is for a PLY of a geo-registered map: leave it out")
    if recordings and kind in ("ply", "surface"):
        raise InputError("--images is for a COLMAP model: leave it out, or give --format colmap")
    if kind == "ply":
        reconstruction = store.reconstruction()
        write_bytes(out, _ply_of(Surface(reconstruction.points, reconstruction.colours), frame, crs))
    elif kind == "surface":
        if suffix not in _FORMATS_BY_SUFFIX:
            raise InputError(f"a surface cannot be written as {out.name}: end --out in .ply or .glb")
        if not has_surface(store):
            raise MapError(f"the map {folder} has no surface: add one with `anchorslam map upgrade`")
        surface = read_surface(store)
        write_bytes(out, _ply_of(surface, frame, crs) if is_ply else glb_of(surface, frame))
    else:
        _write_colmap(store, recordings, out, kind == "colmap-text", progress)


def _write_colmap(
    store: MapStore, recordings: Sequence[Recording], out: Path, text: bool, progress: Progress
) -> None:
    from map_builder.conversion.colmap import write_model  # COLMAP is slow to load.
    from map_builder.conversion.undistorted import write_undistorted

    if recordings:
        write_undistorted(store.reconstruction(), recordings, out, text, progress)
    else:
        write_model(store.reconstruction(), out, text, progress)
    if (frame := store.manifest.frame).origin:
        progress.note(
            f"a COLMAP model does not store its place on the Earth. Its frame is: {frame.in_words()}"
        )


def _ply_of(surface: Surface, frame: WorldFrame, crs: str | None) -> bytes:
    """The vertices in doubles, and any triangles. Floats would round UTM northings to multiples of 0.5 m."""
    vertices = np.empty(len(surface.vertices), [("position", "<f8", 3), ("colour", "u1", 3)])
    vertices["position"] = surface.vertices
    vertices["colour"] = surface.colours
    if crs and frame.origin:
        vertices["position"] = Projection(crs).from_wgs84(frame.origin.from_enu(surface.vertices))
    faces = np.empty(len(surface), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"] = 3
    faces["corners"] = surface.triangles
    comment = " ".join(crs.split()) if crs else frame.in_words()
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {comment}",
        f"element vertex {len(vertices)}",
    ]
    header += [f"property double {axis}" for axis in "xyz"]
    header += [f"property uchar {name}" for name in ("red", "green", "blue")]
    if len(faces):
        header += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    return (
        "\n".join([*header, "end_header\n"]).encode("ascii", "replace") + vertices.tobytes() + faces.tobytes()
    )
