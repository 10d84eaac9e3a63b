"""Ground control points: marks of known position, and the pixels at which images show them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from map_builder.placing.georegistration import GeoCorrespondences
from map_builder.placing.settings import PlacingSettings
from slam_core.arrays import Floats
from slam_core.earth.geodesy import Heights
from slam_core.errors import InputError
from slam_core.estimation.triangulation import PosedObservations, triangulate
from slam_core.geometry.trajectory import upright_from_sensor
from slam_core.geometry.transforms import stack
from slam_core.maps.picking import Pick, is_named, spellings, surface_at
from slam_core.maps.reconstruction import Reconstruction, View
from slam_core.runtime.progress import SILENT, Progress
from slam_io.logs.gcp import read_marks
from slam_io.recordings.recording import Frame, Recording, working_pixel
from slam_io.text.names import loose_name


@dataclass(frozen=True, eq=False)
class ControlPoint:
    position: Floats
    accuracy_m: float
    picks: list[Pick]
    heights: Heights = "unknown"


def read_control_points(
    path: Path, crs: str | None, recordings: Sequence[Recording] = (), progress: Progress = SILENT
) -> list[ControlPoint]:
    """Read a file's points. The `recordings` give the images' names, sizes and orientations."""
    marks = read_marks(path, crs)
    frames = _frames_by_name(recordings)
    unknown = [name for name in dict.fromkeys(marks.images) if loose_name(name) not in frames]
    if unknown and frames and "" not in frames:
        progress.note(f"{path} names {len(unknown)} images that the sources lack, such as {unknown[0]!r}")
    points: dict[bytes, ControlPoint] = {}
    for name, pixel, position, accuracy_m in zip(
        marks.images, marks.pixels, marks.positions, marks.accuracies_m, strict=True
    ):
        if (frame := frames.get(loose_name(name))) and not is_named(frame.name, name):
            name = frame.name
        if marks.pixel_kind != "upright" and (frame := frame or frames.get("")):
            pixel = _upright(pixel, frame, normalized=marks.pixel_kind == "normalized")
        point = points.setdefault(position.tobytes(), ControlPoint(position, accuracy_m, [], marks.heights))
        point.picks.append(Pick(name, tuple(pixel.tolist())))
    return list(points.values())


def _frames_by_name(recordings: Sequence[Recording]) -> dict[str, Frame]:
    """Frames by every spelling of their names. A video's frames have one size: "" stands for all of them."""
    frames: dict[str, Frame] = {}
    for recording in recordings:
        if recording.seek:
            frames[""] = replace(next(iter(recording)), quarter_turns=0)
        else:
            frames |= {loose_name(name): frame for frame in recording for name in spellings(frame.name)}
    return frames


def _upright(pixel: Floats, frame: Frame, normalized: bool) -> Floats:
    """Convert a pixel of the picture as stored, or OpenSfM's normalized one, to the upright picture's."""
    from_centre = pixel * max(frame.size) if normalized else pixel - (np.array(frame.stored_size) - 1) / 2
    return np.asarray(
        upright_from_sensor(frame.quarter_turns)[:2, :2] @ from_centre + (np.array(frame.size) - 1) / 2
    )


def _view_of(views: list[View], name: str) -> View | None:
    """The view of this name. Without its folder or extension it must be the only one."""
    named = [view for view in views if view.name == name] or [
        view for view in views if is_named(view.name, name)
    ]
    if len(named) > 1:
        raise InputError(
            f"the control points name {name!r}, which may be {named[0].name} or {named[1].name}: "
            "write it in full"
        )
    return named[0] if named else None


def locate_control_points(
    reconstruction: Reconstruction, points: list[ControlPoint], settings: PlacingSettings
) -> GeoCorrespondences:
    """Find the points in the reconstruction, from their pixels in the images that it has."""
    views = reconstruction.views
    known = [
        [(view, pick) for pick in point.picks if (view := _view_of(views, pick.view))] for point in points
    ]
    if not any(known):
        raise InputError(
            f"the control points name images such as {points[0].picks[0].view!r}, "
            f"and the map's are like {reconstruction.views[0].name!r}: use those names"
        )
    used = [point for point, picks in zip(points, known, strict=True) if picks]
    return GeoCorrespondences(
        "control points",
        np.array([_locate(reconstruction, picks, settings) for picks in known if picks]),
        np.array([point.position for point in used]),
        np.array([point.accuracy_m for point in used]),
    )


def _locate(
    reconstruction: Reconstruction, picks: list[tuple[View, Pick]], settings: PlacingSettings
) -> Floats:
    """Triangulate a point. With one image or too little parallax, take the map's surface at its pixel."""
    views = [view for view, _ in picks]
    if len(views) >= 2:
        rays = np.vstack([view.camera.rays(np.array([pick.pixel])) for view, pick in picks])
        sigmas = np.array([working_pixel(view.camera) for view in views])
        poses = stack([view.world_from_camera for view in views])
        found = triangulate(
            PosedObservations(np.zeros(len(views), int), rays, sigmas, *poses),
            settings.pick_threshold_px * sigmas,
        )
        if found.parallax_deg[0] >= settings.min_pick_parallax_deg:
            return np.asarray(found.points[0])
    return surface_at(reconstruction, replace(picks[0][1], view=views[0].name))[0]
