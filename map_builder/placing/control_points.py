"""Ground control points: surveyed marks, and the pixels at which images show them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from map_builder.placing.georegistration import GeoCorrespondences
from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.transforms import stack
from slam_core.geometry.triangulation import PosedObservations, triangulate
from slam_core.maps.picking import Pick, find_view, is_named, surface_at
from slam_core.maps.reconstruction import Reconstruction
from slam_core.readers.places import read_positions
from slam_core.readers.text import read_table
from slam_core.recordings.recording import working_pixel

_ACCURACY_M = 0.1
_THRESHOLD_PX = 8.0
_MIN_PARALLAX_DEG = 2.0


@dataclass(frozen=True, eq=False)
class ControlPoint:
    position: Floats
    accuracy_m: float
    picks: list[Pick]


def read_control_points(path: Path, crs: str | None) -> list[ControlPoint]:
    """One row per sighting. Rows with the same position are one point."""
    table = read_table(path)
    image, x, y = table.required("image", "x", "y")
    positions = read_positions(table, crs)
    pixels = table.numbers(x, y)
    accuracy = table.column("accuracy", "accuracym")
    for row in np.flatnonzero(~np.isfinite(positions).all(axis=1)):
        raise table.fault(row, "a control point needs both coordinates and a height")
    accuracies_m = (
        np.full(len(pixels), _ACCURACY_M)
        if accuracy is None
        else np.maximum(table.numbers(accuracy)[:, 0], 1e-3)
    )
    points: dict[bytes, ControlPoint] = {}
    for name, pixel, position, accuracy_m in zip(
        table.texts(image), pixels.tolist(), positions, accuracies_m, strict=True
    ):
        points.setdefault(position.tobytes(), ControlPoint(position, accuracy_m, [])).picks.append(
            Pick(name, tuple(pixel))
        )
    return list(points.values())


def control_ties(reconstruction: Reconstruction, points: list[ControlPoint]) -> GeoCorrespondences:
    """Sightings in images that did not register are left out."""
    known = [
        [pick for pick in point.picks if any(is_named(view.name, pick.view) for view in reconstruction.views)]
        for point in points
    ]
    if not any(known):
        raise InputError(
            f"the control points name images such as {points[0].picks[0].view!r}, "
            f"and the map's are like {reconstruction.views[0].name!r}: use those names"
        )
    used = [
        (point, _locate(reconstruction, picks)) for point, picks in zip(points, known, strict=True) if picks
    ]
    columns = (
        [place for _, place in used],
        [point.position for point, _ in used],
        [point.accuracy_m for point, _ in used],
    )
    return GeoCorrespondences("control points", *map(np.array, columns))


def _locate(reconstruction: Reconstruction, picks: list[Pick]) -> Floats:
    """By triangulation, or from a single image by the surface there."""
    views = [reconstruction.views[find_view(reconstruction.views, pick.view)] for pick in picks]
    if len(views) >= 2:
        rays = np.vstack(
            [view.camera.rays(np.array([pick.pixel])) for view, pick in zip(views, picks, strict=True)]
        )
        sigmas = np.array([working_pixel(view.camera) for view in views])
        poses = stack([view.world_from_camera for view in views])
        found = triangulate(
            PosedObservations(np.zeros(len(views), int), rays, sigmas, *poses), _THRESHOLD_PX * sigmas
        )
        if found.parallax_deg[0] >= _MIN_PARALLAX_DEG:
            return np.asarray(found.points[0])
    return surface_at(reconstruction, picks[0])[0]
