from contextlib import ExitStack, closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from anchorslam.commands import options
from anchorslam.commands.options import SERVER

_SHOW, _SENSORS = "Seeing it", "Other sensors"
_SHOWN = (
    "frames",
    "frames_tracked",
    "frames_localized",
    "keyframes",
    "first_global_pose_s",
    "track_ms_median",
)


class Pace(StrEnum):
    realtime = "realtime"
    lockstep = "lockstep"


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
    pace: Annotated[
        Pace, Option(help="Drop frames that come too late, or wait for mapper and server and repeat exactly.")
    ] = Pace.realtime,
    fps: options.Fps = 30.0,
    seed: options.Seed = 0,
    server: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Track in the frame of this server's map.", rich_help_panel=SERVER),
    ] = None,
    network: options.Network = None,
    map_name: options.MapName = "",
    tls: options.Tls = False,
    tls_ca: options.TlsCa = None,
    token_file: options.TokenFile = None,
    anchors: Annotated[
        bool, Option(help="Use the server's anchors in the bundle adjustment.", rich_help_panel=SERVER)
    ] = True,
    overlay: Annotated[
        Path | None,
        Option(
            metavar="FILE.mp4",
            help="Draw annotations, points and the state on the video.",
            rich_help_panel=_SHOW,
        ),
    ] = None,
    font: Annotated[
        Path | None, Option(metavar="FILE", help="A font for labels in other scripts.", rich_help_panel=_SHOW)
    ] = None,
    view: Annotated[
        bool, Option("--view", help="Show the session live in Rerun.", rich_help_panel=_SHOW)
    ] = False,
    save_view: Annotated[
        Path | None, Option(metavar="FILE.rrd", help="Save what --view shows.", rich_help_panel=_SHOW)
    ] = None,
) -> None:
    """Track a camera. Writes live.txt, final.txt, summary.json and report.html."""
    from anchorslam.terminal import Bars, StatusLine, say, show
    from slam_client.display.process import Display, DisplayOptions
    from slam_client.settings import ClientSettings
    from slam_lab.network.profiles import read_profile
    from slam_lab.reports.run import write_run_report
    from slam_lab.tracking.job import TrackJob, Watcher

    settings = ClientSettings(pace=pace.value, anchors=anchors, seed=seed, cloud_points=5000)
    link = options.server_of(server, map_name, tls, tls_ca, token_file) if server else None
    recording, watchers = options.recording_of(source, camera, fps), list[Watcher]([StatusLine()])
    profile = read_profile(network) if network else None
    with ExitStack() as stack:
        if overlay or view or save_view:
            watchers.append(
                stack.enter_context(closing(Display(DisplayOptions(overlay, view, save_view, font))))
            )
        outcome = TrackJob(recording, link, settings, profile, watchers=watchers, progress=Bars()).run(out)
    write_run_report(out / "report.html", outcome)
    summary = outcome.summary()
    if summary["reason"]:
        say(f"warning: {summary['reason']}")
    show({name: summary[name] for name in _SHOWN} | {"report": out / "report.html"})
    if outcome.interrupted and not recording.is_live:
        raise Exit(130)
