"""A map as a point cloud or a COLMAP model."""

from pathlib import Path
from typing import Literal

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.earth.crs import Projection
from slam_core.errors import InputError
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import Progress
from slam_core.storage.files import make_folder

Format = Literal["ply", "colmap", "colmap-text"]


def export_map(folder: Path, out: Path, kind: Format | None, crs: str | None, progress: Progress) -> None:
    """Write a map in another format: by default PLY if `out` ends in .ply, and else binary COLMAP."""
    store = MapStore(folder)
    reconstruction = store.reconstruction()
    frame = store.manifest.frame
    kind = kind or ("ply" if out.suffix.lower() == ".ply" else "colmap")
    if out.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{out} is inside the map: choose an --out beside it")
    if crs and not (frame.origin and kind == "ply"):
        raise InputError("--crs is for a PLY of a geo-registered map: leave it out")
    if kind != "ply":
        from map_builder.conversion.colmap import write_model

        write_model(reconstruction, out, kind == "colmap-text", progress)
        if frame.origin:
            progress.note(
                f"a COLMAP model does not store its place on the Earth. Its frame is: {frame.in_words()}"
            )
    elif crs and frame.origin:
        points = Projection(crs).from_wgs84(frame.origin.from_enu(reconstruction.points))
        _write_ply(out, points, reconstruction.colours, " ".join(crs.split()))
    else:
        _write_ply(out, reconstruction.points, reconstruction.colours, frame.in_words())


def _write_ply(path: Path, points: Floats, colours: Ints, frame: str) -> None:
    """Write the points in doubles. Floats would round UTM northings to multiples of 0.5 m."""
    rows = np.empty(len(points), [("position", "<f8", 3), ("colour", "u1", 3)])
    rows["position"], rows["colour"] = points, colours
    properties = [f"double {axis}" for axis in "xyz"] + [f"uchar {name}" for name in ("red", "green", "blue")]
    header = ["ply", "format binary_little_endian 1.0", f"comment {frame}", f"element vertex {len(points)}"]
    header += [f"property {name}" for name in properties] + ["end_header\n"]
    (make_folder(path.parent) / path.name).write_bytes(
        "\n".join(header).encode("ascii", "replace") + rows.tobytes()
    )
