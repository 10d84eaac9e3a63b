from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import anchorslam
from anchorslam.commands import options
from anchorslam.commands.options import sensor_option, server_option
from anchorslam.terminal import Bars, StatusLine, say, show

_seeing = partial(Option, rich_help_panel="Seeing it")
_model = partial(Option, rich_help_panel="Textured model")
_SHOWN = (
    "frames",
    "frames_tracked",
    "frames_localized",
    "keyframes",
    "first_global_pose_s",
    "track_ms_median",
)


def track(
    source: Annotated[
        str,
        Argument(
            metavar="SOURCE",
            help="A video, a folder of images, a data set, a ROS bag, a webcam or a stream's URL.",
        ),
    ],
    out: options.OutFolder,
    camera: options.CameraFile = None,
    mask: options.MaskFile = None,
    pace: Annotated[
        Literal["realtime", "lockstep"],
        Option(help="Drop frames that come too late, or wait for mapper and server and repeat exactly."),
    ] = "realtime",
    duration: Annotated[
        float | None, Option(metavar="SECONDS", min=0, help="Stop after this much of the source.")
    ] = None,
    record: Annotated[
        Path | None, Option(metavar="DIR", help="Save the tracked frames, to replay them exactly.")
    ] = None,
    reconnect: options.Reconnect = 20.0,
    fps: options.Fps = 30.0,
    seed: options.Seed = 0,
    server: Annotated[
        str | None, server_option(metavar="HOST:PORT", help="Track in the frame of this server's map.")
    ] = None,
    network: options.Network = None,
    map_name: options.MapName = "",
    tls: options.Tls = False,
    tls_ca: options.TlsCa = None,
    token_file: options.TokenFile = None,
    anchors: Annotated[bool, server_option(help="Use the server's anchors in the bundle adjustment.")] = True,
    gps: options.Gps = None,
    compass: options.Compass = None,
    declination: options.Declination = None,
    log_offset: options.LogOffset = 0.0,
    imu: options.Imu = False,
    imu_file: options.ImuFile = None,
    imu_calibration: options.ImuCalibration = None,
    odometry: Annotated[
        Path | None,
        sensor_option(metavar="FILE", help="Poses from another tracker, to use in place of ours."),
    ] = None,
    odometry_axes: Annotated[
        Literal["opencv", "opengl", "ros"],
        sensor_option(help="Its camera's axes. ARKit and ARCore use opengl."),
    ] = "opencv",
    odometry_metric: Annotated[bool, sensor_option(help="Whether it is in metres.")] = True,
    mesh: Annotated[
        Path | None, _model(metavar="MAP", help="Track against this map's mesh, with no server.")
    ] = None,
    prior: Annotated[
        Path | None, _model(metavar="FILE", help="A GPS and attitude log, or a rough trajectory.")
    ] = None,
    prior_sigma: Annotated[
        str | None,
        _model(metavar="METRES,DEGREES", help="How far off it may be. By default from the scene's size."),
    ] = None,
    overlay: Annotated[
        Path | None, _seeing(metavar="FILE.mp4", help="Draw annotations, points and the state on the video.")
    ] = None,
    font: Annotated[Path | None, _seeing(metavar="FILE", help="A font for labels in other scripts.")] = None,
    view: Annotated[bool, _seeing("--view", help="Show the session live in Rerun.")] = False,
    save_view: Annotated[Path | None, _seeing(metavar="FILE.rrd", help="Save what --view shows.")] = None,
) -> None:
    """Track a camera. Writes live.txt, final.txt, summary.json and report.html."""
    for_server = {"--map-name": map_name, "--tls": tls, "--tls-ca": tls_ca, "--token-file": token_file}
    options.require(for_server, "--server", server)
    options.require({"--prior-sigma": prior_sigma}, "--mesh", mesh)
    summary = anchorslam.track(
        source,
        options.server_of(server, map_name, tls, tls_ca, token_file) if server else None,
        out,
        camera=camera,
        mask=mask,
        fps=fps,
        pace=pace,
        duration_s=duration,
        record=record,
        reconnect_s=reconnect,
        seed=seed,
        network=network,
        anchors=anchors,
        gps=gps,
        compass=compass,
        declination_deg=declination,
        imu=imu,
        imu_file=imu_file,
        imu_calibration=imu_calibration,
        log_offset_s=log_offset,
        odometry=odometry,
        odometry_axes=odometry_axes,
        odometry_metric=odometry_metric,
        mesh=mesh,
        prior=prior,
        prior_sigma=options.parse_numbers(prior_sigma, "--prior-sigma", 2) if prior_sigma else None,
        overlay=overlay,
        font=font,
        view=view,
        save_view=save_view,
        on_frame=StatusLine().see,
        progress=Bars(),
    ).summary
    if summary["reason"]:
        say(f"warning: {summary['reason']}")
    show({name: summary[name] for name in _SHOWN} | {"report": out / "report.html"})
