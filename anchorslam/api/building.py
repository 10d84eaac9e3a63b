"""Making maps: from recordings, from a COLMAP model, and from a textured model."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Literal

from anchorslam.api.arguments import (
    Source,
    StrPath,
    check_choice,
    listed,
    name_of,
    own_truth,
    path_or_none,
    paths,
    poses_of,
    recording_of,
)
from anchorslam.api.maps import Map
from anchorslam.api.progress import OnProgress, reporter
from map_builder.building import extend
from map_builder.building.build import MapBuilder
from map_builder.building.coarse import build_coarse
from map_builder.building.settings import BuildSettings
from map_builder.placing.georeferencing import Georeferencing, read_georeferencing
from map_builder.scans.reading import read_scans
from map_builder.surface.settings import SurfaceSettings
from slam_core.earth.geodesy import Geodetic, Heights
from slam_core.errors import InputError, require
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.picking import Pick
from slam_core.runtime.cluster import RayWorkers
from slam_core.runtime.workers import THREADS
from slam_io.inertial.logs import with_imu
from slam_io.recordings.posed import poses_for
from slam_io.recordings.sensors import SensorLogs

_HEIGHTS: dict[str | None, Heights | None] = {"ellipsoid": "ellipsoid", "sea-level": "sea level", None: None}


def build_map(
    sources: Source | Sequence[Source],
    out: StrPath,
    *,
    poses: Trajectory | StrPath | None = None,
    camera: Camera | StrPath | Sequence[Camera | StrPath] | None = None,
    mask: StrPath | None = None,
    fps: float = 30.0,
    all_parts: bool = False,
    coarse: bool = False,
    surface: bool = True,
    patches: bool = True,
    cell_size_m: float = 150.0,
    place_model: StrPath | None = None,
    ray: str | None = None,
    seed: int = 0,
    gps: StrPath | None = None,
    compass: StrPath | None = None,
    declination_deg: float | None = None,
    imu: bool = False,
    imu_file: StrPath | None = None,
    imu_calibration: StrPath | Sequence[StrPath] | None = None,
    log_offset_s: float = 0.0,
    exif_gps: bool = True,
    control_points: StrPath | None = None,
    crs: str | None = None,
    scans: StrPath | None = None,
    scan_calibration: StrPath | None = None,
    distance: tuple[str, str, float] | None = None,
    heights: Literal["ellipsoid", "sea-level"] | None = None,
    height_offset_m: float | None = None,
    geoid: StrPath | None = None,
    progress: OnProgress = None,
) -> Map:
    """Build a map from one or more recordings of a place, check it, and write it to the folder `out`.

    With `poses`, the map is in their frame. Look at the result's `quality`: a map that leaves part of a
    recording out is no error.
    """
    progress = reporter(progress)
    given: list[Source] = listed(sources)
    cameras: list[Camera | StrPath | None] = listed(camera) or [None]
    check_choice("heights", heights, *_HEIGHTS)
    require({"--scan-calibration": scan_calibration}, "--scans", scans)
    require({"--imu-calibration": imu_calibration}, "--imu", imu or imu_file)
    _check_counts(len(given), len(cameras), {"--coarse": coarse, "--scans": scans, "--imu-file": imu_file})
    if coarse and (imu or imu_file):
        raise InputError("a coarse map has no use for an IMU: leave out --coarse or --imu")
    settings = BuildSettings(
        cell_size_m=cell_size_m, patches=patches, surface=SurfaceSettings() if surface else None, seed=seed
    )
    workers = RayWorkers(ray) if ray else THREADS
    builder = MapBuilder(Path(out), settings, workers, progress, path_or_none(place_model))
    logs = SensorLogs(
        path_or_none(gps), path_or_none(compass), declination_deg, crs, log_offset_s, assume_true_north=True
    )
    rig = paths(imu_calibration)
    recordings = []
    for source, calibration in zip(given, cycle(cameras)):
        recording = logs.attach(recording_of(source, calibration, fps, mask, progress), progress)
        if imu or imu_file:
            recording = with_imu(
                name_of(source), recording, path_or_none(imu_file), rig, progress, log_offset_s
            )
        recordings.append(recording)
    evidence = Georeferencing(
        distance=(Pick.parse(distance[0]), Pick.parse(distance[1]), distance[2]) if distance else None,
        scans=read_scans(Path(scans), path_or_none(scan_calibration), recordings[0]) if scans else None,
        gps=True if gps else None if exif_gps else False,  # None leaves it to the frames.
        heights=_HEIGHTS[heights],
        height_offset_m=height_offset_m,
        geoid=path_or_none(geoid),
    )
    known = None if poses is None else poses_of(poses)
    trajectory, georeferencing = read_georeferencing(
        evidence, recordings, known, path_or_none(control_points), crs, progress
    )
    if coarse:
        build_coarse(builder, recordings[0], trajectory, georeferencing)
    else:
        builder.build(recordings, trajectory, georeferencing, all_parts=all_parts)
    return Map(out, progress)


def extend_map(
    map: StrPath,
    source: Source,
    out: StrPath,
    *,
    poses: Trajectory | StrPath | None = None,
    camera: Camera | StrPath | None = None,
    mask: StrPath | None = None,
    fps: float = 30.0,
    progress: OnProgress = None,
) -> Map:
    """Add a later recording to a map, and write the result to `out`. The frame and the annotations stay."""
    progress = reporter(progress)
    recording = recording_of(source, camera, fps, mask, progress)
    trajectory = None if poses is None else poses_for(poses_of(poses), recording, progress)
    extend.extend_map(MapBuilder(Path(out), progress=progress), Path(map), recording, trajectory)
    return Map(out, progress)


def import_map(
    model: StrPath,
    images: StrPath,
    out: StrPath,
    *,
    metric: bool = False,
    patches: bool = True,
    cell_size_m: float = 150.0,
    progress: OnProgress = None,
) -> Map:
    """Make a map from a COLMAP model and the folder of its images. It keeps the model's poses and frame."""
    from map_builder.conversion.colmap import import_model

    settings = BuildSettings(cell_size_m=cell_size_m, patches=patches)
    builder = MapBuilder(Path(out), settings, progress=reporter(progress))
    import_model(builder, Path(model), Path(images), metric)
    return Map(out, progress)


def map_from_mesh(
    mesh: StrPath,
    out: StrPath,
    *,
    photos: Source | None = None,
    poses: Trajectory | StrPath | None = None,
    camera: Camera | StrPath | None = None,
    fps: float = 30.0,
    up: Literal["y", "z"] | None = None,
    origin: Geodetic | None = None,
    crs: str | None = None,
    patches: bool = True,
    progress: OnProgress = None,
) -> Map:
    """Make a map from an OBJ, glTF or PLY model in metres. `photos` at `poses` texture a bare one."""
    from map_builder.models.from_mesh import build_from_mesh
    from map_builder.models.model_frame import ModelFrame
    from map_builder.models.settings import MeshMapSettings

    progress = reporter(progress)
    check_choice("up", up, "y", "z", None)
    require({"--poses": poses, "--camera": camera}, "--photos", photos)
    frame = ModelFrame(None if up is None else up == "y", origin, crs)
    recording = None
    trajectory = None
    if photos:
        recording = recording_of(photos, camera, fps, None, progress)
        known = own_truth(photos) if poses is None else poses_of(poses)
        trajectory = poses_for(known, recording, progress) if known else None
    builder = MapBuilder(Path(out), BuildSettings(patches=patches), progress=progress)
    build_from_mesh(builder, Path(mesh), frame, recording, trajectory, MeshMapSettings())
    return Map(out, progress)


def _check_counts(sources: int, cameras: int, for_one_source: dict[str, object]) -> None:
    if not sources:
        raise InputError("no source is given: a map needs at least one recording")
    if cameras not in (1, sources):
        raise InputError(f"{cameras} calibrations are given for {sources} sources: give one, or one for each")
    if sources > 1 and (flag := next((flag for flag, value in for_one_source.items() if value), None)):
        raise InputError(f"{flag} takes one source: build from it, and add others by `map extend`")
