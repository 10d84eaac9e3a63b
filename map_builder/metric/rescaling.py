"""`map scale`: putting a stored map into metres by one known distance.

The scaled map has a new frame, and its lineage holds the similarity from the old one. Annotations name the
frame that they are in, so they fit whichever of the two maps an interruption leaves.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from map_builder.metric.distance import scale_by_points
from map_builder.storing.partition import write_cells
from map_builder.storing.settings import DEFAULT_CELL_SIZE_M, StoringSettings
from slam_core.arrays import Floats
from slam_core.errors import InputError, MapError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.contents import surfaces
from slam_core.maps.contents.meshes import has_mesh
from slam_core.maps.contents.uncertainty import PointUncertainty
from slam_core.maps.manifest import Lineage, Manifest, StoredSimilarity, read_manifest
from slam_core.maps.picking import Pick, pick_on_map
from slam_core.maps.reconstruction import Reconstruction
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore, MapWriter
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS

_LENGTHS = {
    "mesh/vertices",
    "patches/arms",
    "patches/axes",
    "patches/view-centres",
    "patches/view-depths",
    "places/positions",
    "places/learned/positions",
}
"""The stored arrays that are in the map's unit, besides its points, cells and surface."""
_PATCH_UNCERTAINTY = "patches/packed_uncertainty"
_MAX_EXTENT_M = 1e5  # A map would be larger only by a slip of the keyboard.
_MIN_EXTENT_M = 1e-3
_REACH = 3.0  # A marked point is at most so many of the map's extents from its centre.


def scale_map(
    folder: Path,
    ends: tuple[Pick, Pick] | Floats,
    metres: float,
    out: Path | None = None,
    frame_id: str | None = None,
    progress: Progress = SILENT,
) -> Manifest:
    """Scale a map so that two places are `metres` apart, in place unless there is an `out`.

    `ends` are two pixels of its views, or two points (2, 3) in the frame `frame_id`, by default its own.
    """
    store = MapStore(folder)
    old = store.manifest
    if old.frame.origin:
        raise MapError(
            f"the map {folder} is placed on the Earth, which sets its scale: "
            "build it again with --control-points, or with --no-exif-gps and --distance"
        )
    reconstruction = store.reconstruction()
    if isinstance(ends, tuple):
        points = np.array([pick_on_map(store, pick)[0] for pick in ends])
    else:
        points = _in_own_frame(ends, frame_id, store)
    scale, sigma = scale_by_points(points, metres, reconstruction.poses[1])
    _check_size(reconstruction, points, scale)
    if old.frame.metric:
        progress.note(f"the map was in metres already, and had that distance as {metres / scale:.4g} m")
    out = out or folder
    with writing_map(out, progress) as writer:
        manifest = _write(writer, store, reconstruction, Similarity(scale), sigma, progress)
        if read_manifest(folder).files != old.files:
            raise MapError(f"the map {folder} was replaced while it was being scaled: scale it again")
    if out.resolve() != folder.resolve() and (content := AnnotationFile(folder, progress, manifest).read()):
        AnnotationFile(out).merge(content)
    return manifest


def _in_own_frame(points: Floats, frame_id: str | None, store: MapStore) -> Floats:
    if points.shape != (2, 3) or not np.isfinite(points).all():
        raise InputError("the points cannot be read: give two, each of three finite numbers")
    known = store.manifest.world_from_frames
    if (world_from_given := known.get(frame_id or store.manifest.frame_id)) is None:
        raise InputError(
            f"the map {store.folder} does not know the frame {frame_id!r}: mark the points again"
        )
    return world_from_given.apply(points)


def _check_size(reconstruction: Reconstruction, ends: Floats, scale: float) -> None:
    places = np.vstack([reconstruction.points, reconstruction.poses[1]])
    extent = float(np.linalg.norm(np.ptp(places, axis=0)))
    if np.linalg.norm(ends - places.mean(axis=0), axis=1).max() > _REACH * extent:
        raise InputError("a point lies far outside the map: give both in the map's own coordinates")
    if not _MIN_EXTENT_M < scale * extent < _MAX_EXTENT_M:
        raise InputError(
            f"that would make the map {scale * extent:.3g} m across: give the distance in metres"
        )


def _write(
    writer: MapWriter,
    store: MapStore,
    reconstruction: Reconstruction,
    new_from_old: Similarity,
    sigma: float,
    progress: Progress,
) -> Manifest:
    """Write the scaled map. Its cells are cut anew, since their size is in metres."""
    old = store.manifest
    for name in old.files:
        if not name.startswith(("survey/", "cells/", f"{surfaces.FOLDER}/")):
            _copy_scaled(writer, store, name, new_from_old.scale)
    surfaces.copy_surface(writer, store, new_from_old)
    writer.reconstruction(scaled := reconstruction.moved(new_from_old))
    frame = old.frame.model_copy(update={"metric": True, "scale_sigma": sigma})
    cell_size = old.cell_size or DEFAULT_CELL_SIZE_M
    cells = write_cells(
        writer, scaled, frame, cell_size, has_mesh(store), StoringSettings(), THREADS, progress
    )
    links = {name: StoredSimilarity.of(new_from_old @ each) for name, each in old.world_from_frames.items()}
    lineage = Lineage(world_from_earlier=links)
    changes = {"frame": frame, "lineage": lineage, "cell_size": cell_size, "cells": cells}
    return writer.finish(old.model_copy(update=changes))


def _copy_scaled(writer: MapWriter, store: MapStore, name: str, scale: float) -> None:
    array = name.removesuffix(".npy")
    if array in _LENGTHS:
        writer.array(array, store.array(array) * scale)
    elif array == _PATCH_UNCERTAINTY:
        uncertainty = PointUncertainty.unpacked(store.array(array))
        writer.array(array, replace(uncertainty, distances=scale * uncertainty.distances).packed())
    else:
        writer.copy(store, name)
