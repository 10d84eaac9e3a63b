from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars

_earth = partial(Option, rich_help_panel="Scale and place")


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
    surface: Annotated[
        bool, Option(help="Make a coloured mesh of the place, which content stands on and is hidden by.")
    ] = True,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Spread the work over this Ray cluster.")
    ] = None,
    fps: options.Fps = 30.0,
    seed: options.Seed = 0,
    gps: options.Gps = None,
    compass: options.Compass = None,
    declination: options.Declination = None,
    imu: options.Imu = False,
    imu_file: options.ImuFile = None,
    imu_calibration: options.ImuCalibration = None,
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
    anchorslam.build_map(
        sources,
        out,
        poses=poses,
        camera=camera,
        mask=mask,
        fps=fps,
        all_parts=all_parts,
        coarse=coarse,
        surface=surface,
        patches=patches,
        cell_size_m=cell_size,
        place_model=place_model,
        ray=ray,
        seed=seed,
        gps=gps,
        compass=compass,
        declination_deg=declination,
        imu=imu,
        imu_file=imu_file,
        imu_calibration=imu_calibration,
        log_offset_s=log_offset,
        exif_gps=exif_gps,
        control_points=control_points,
        crs=crs,
        scans=scans,
        scan_calibration=scan_calibration,
        distance=distance,
        heights=heights,
        height_offset_m=height_offset,
        geoid=geoid,
        progress=Bars(),
    )
    options.show_built(out, offer_parts=not all_parts)
