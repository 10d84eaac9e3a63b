from collections.abc import Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from anchorslam.commands import options
from slam_core.errors import InputError

if TYPE_CHECKING:
    from slam_core.earth.geodesy import Heights

_earth = partial(Option, rich_help_panel="Scale and place")
_HEIGHTS: dict[str, "Heights"] = {"ellipsoid": "ellipsoid", "sea-level": "sea level"}


def build(
    sources: Annotated[
        list[str],
        Argument(metavar="SOURCE...", help="Videos, folders of images, data sets or ROS bags of one place."),
    ],
    out: options.OutMap,
    camera: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A calibration for all sources, or one for each. By default their own."),
    ] = None,
    all_parts: Annotated[
        bool, Option("--all-parts", help="Also write the parts that do not connect, as MAP.part2 and on.")
    ] = False,
    poses: options.Poses = None,
    mask: options.MaskFile = None,
    coarse: Annotated[
        bool,
        Option("--coarse", help="Make no points: keep only where geo-tagged photos are and how they look."),
    ] = False,
    place_model: Annotated[
        Path | None, Option(metavar="FILE.onnx", help="A place-recognition network, in place of VLAD.")
    ] = None,
    cell_size: options.CellSize = 150.0,
    patches: options.Patches = True,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Spread the work over this Ray cluster.")
    ] = None,
    fps: options.Fps = 30.0,
    seed: options.Seed = 0,
    gps: options.Gps = None,
    compass: options.Compass = None,
    declination: options.Declination = None,
    log_offset: options.LogOffset = 0.0,
    exif_gps: Annotated[bool, _earth(help="Geo-register by the photos' or the video's own GPS.")] = True,
    control_points: Annotated[
        Path | None,
        _earth(
            metavar="FILE",
            help="A table of image, x, y, latitude, longitude, height, or OpenDroneMap's or OpenSfM's.",
        ),
    ] = None,
    crs: Annotated[
        str | None,
        _earth(metavar="EPSG:N", help="The projected system of --poses, or of eastings and northings."),
    ] = None,
    scans: Annotated[
        Path | None,
        _earth(metavar="PATH", help="Lidar clouds or depth images: a folder, or a list with times."),
    ] = None,
    scan_calibration: Annotated[
        Path | None, _earth(metavar="FILE", help="How the scanner is mounted.")
    ] = None,
    distance: Annotated[
        tuple[str, str, float] | None,
        _earth(metavar="VIEW:X,Y VIEW:X,Y METRES", help="A known length, to set the scale."),
    ] = None,
    heights: Annotated[
        Literal["ellipsoid", "sea-level"] | None, _earth(help="What the given heights are above.")
    ] = None,
    height_offset: Annotated[
        float | None, _earth(metavar="METRES", help="Add this to make heights ellipsoidal.")
    ] = None,
    geoid: Annotated[
        Path | None,
        _earth(
            metavar="FILE",
            help="A geoid grid for PROJ, to make heights ellipsoidal. By default an installed one.",
        ),
    ] = None,
) -> None:
    """Build a map from recordings, check it, and write MAP.report.html."""
    from anchorslam.terminal import Bars
    from map_builder.building.build import MapBuilder
    from map_builder.building.coarse import build_coarse
    from map_builder.building.settings import BuildSettings
    from map_builder.placing.georeferencing import Georeferencing, read_georeferencing
    from map_builder.scans.reading import read_scans
    from slam_core.maps.picking import Pick
    from slam_core.runtime.cluster import RayWorkers
    from slam_core.runtime.workers import THREADS
    from slam_io.recordings.sensors import SensorLogs

    options.require({"--scan-calibration": scan_calibration}, "--scans", scans)
    builder = MapBuilder(
        out,
        BuildSettings(cell_size_m=cell_size, patches=patches, seed=seed),
        RayWorkers(ray) if ray else THREADS,
        Bars(),
        place_model,
    )
    cameras: Sequence[Path | None] = camera or [None]
    if len(cameras) not in (1, len(sources)):
        raise InputError(
            f"{len(cameras)} calibrations are given for {len(sources)} sources: give one, or one for each"
        )
    if len(sources) > 1 and (coarse or scans):
        raise InputError(
            "--coarse and --scans take one source: build from it, and add others by `map extend`"
        )
    logs = SensorLogs(gps, compass, declination, crs, log_offset, assume_true_north=True)
    recordings = [
        logs.attach(options.recording_of(source, calibration, fps, mask), Bars())
        for source, calibration in zip(sources, cycle(cameras))
    ]
    given = Georeferencing(
        distance=(Pick.parse(distance[0]), Pick.parse(distance[1]), distance[2]) if distance else None,
        scans=read_scans(scans, scan_calibration, recordings[0]) if scans else None,
        gps=True if gps else None if exif_gps else False,  # None leaves it to the frames.
        heights=_HEIGHTS[heights] if heights else None,
        height_offset_m=height_offset,
        geoid=geoid,
    )
    trajectory, georeferencing = read_georeferencing(given, recordings, poses, control_points, crs, Bars())
    if coarse:
        manifest = build_coarse(builder, recordings[0], trajectory, georeferencing)
    else:
        manifest = builder.build(recordings, trajectory, georeferencing, all_parts=all_parts)
    options.show_built(out, manifest, offer_parts=not all_parts)
