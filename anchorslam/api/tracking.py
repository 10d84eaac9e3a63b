"""Tracking a whole recording."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from anchorslam.api.arguments import (
    Source,
    StrPath,
    check_choice,
    name_of,
    path_or_none,
    paths,
    raise_if_cut_short,
    recording_of,
    results_folder,
    server_of,
)
from anchorslam.api.progress import OnProgress, reporter
from slam_client.display.process import Display, DisplayOptions
from slam_client.playback.feeds import FeedOptions
from slam_client.playback.job import TrackJob, Watcher
from slam_client.playback.report import write_run_report
from slam_client.sessions.session import Estimate, Session
from slam_client.settings import ClientSettings
from slam_core.errors import require
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.wire.channels import Server
from slam_io.recordings.one_camera import with_one_camera
from slam_io.recordings.recording import Frame
from slam_io.recordings.sensors import SensorLogs
from slam_io.recordings.video.connection import LiveSettings
from slam_lab.network.profiles import read_profile
from slam_lab.network.relay import shaped

_CLOUD_POINTS = 5000  # Of the server's map, for the report and the overlay.


@dataclass(frozen=True, eq=False)
class Run:
    """A tracked recording. With a server its trajectories are in the map's frame, and else in a local one."""

    live: Trajectory
    """The poses as they were reported, frame by frame. Empty if there was none."""
    final: Trajectory
    """The poses after the last optimization."""
    estimates: Sequence[Estimate]
    """One for each frame that was not dropped."""
    summary: dict[str, Any]
    """The content of `summary.json`."""

    @property
    def reason(self) -> str:
        """Why no frame got a pose, and what would help. Empty if one did."""
        return str(self.summary["reason"])

    @property
    def warnings(self) -> list[str]:
        """What went wrong on the way, such as a server that could not be reached."""
        return list(self.summary["warnings"])


@dataclass(frozen=True)
class _Watcher:
    on_frame: Callable[[Frame, Estimate, Session], object]

    def see(self, frame: Frame, estimate: Estimate, session: Session) -> None:
        self.on_frame(frame, estimate, session)


def track(
    source: Source,
    server: Server | str | None = None,
    out: StrPath | None = None,
    *,
    camera: Camera | StrPath | None = None,
    mask: StrPath | None = None,
    fps: float = 30.0,
    pace: Literal["realtime", "lockstep"] = "realtime",
    duration_s: float | None = None,
    record: StrPath | None = None,
    reconnect_s: float = 20.0,
    seed: int = 0,
    network: StrPath | None = None,
    anchors: bool = True,
    gps: StrPath | None = None,
    compass: StrPath | None = None,
    declination_deg: float | None = None,
    imu: bool = False,
    imu_file: StrPath | None = None,
    imu_calibration: StrPath | Sequence[StrPath] | None = None,
    log_offset_s: float = 0.0,
    odometry: StrPath | None = None,
    odometry_axes: Literal["opencv", "opengl", "ros"] = "opencv",
    odometry_metric: bool = True,
    mesh: StrPath | None = None,
    prior: StrPath | None = None,
    prior_sigma: Sequence[float] | None = None,
    overlay: StrPath | None = None,
    font: StrPath | None = None,
    view: bool = False,
    save_view: StrPath | None = None,
    on_frame: Callable[[Frame, Estimate, Session], object] | None = None,
    progress: OnProgress = None,
) -> Run:
    """Track a recording or a live source to its end. With `out`, write the command's files there.

    "realtime" plays it at its own rate and drops late frames. "lockstep" waits for the mapper and the server,
    so a run repeats exactly. `on_frame` is called after each frame. If a live source is lost, or Ctrl-C
    interrupts a recording, the files are written and then the error is raised.
    """
    progress = reporter(progress)
    check_choice("odometry_axes", odometry_axes, "opencv", "opengl", "ros")
    require({"--network": network}, "--server", server)
    require({"--imu-calibration": imu_calibration}, "--imu", imu or imu_file)
    require({"--prior-sigma": prior_sigma}, "--mesh", mesh)
    settings = ClientSettings(pace=pace, anchors=anchors, seed=seed, cloud_points=_CLOUD_POINTS)
    link = server_of(server) if server else None
    profile = read_profile(name_of(network), progress) if network else None
    logs = SensorLogs(path_or_none(gps), path_or_none(compass), declination_deg, None, log_offset_s)
    live = LiveSettings(reconnect_s=reconnect_s, duration_s=duration_s)
    recording = recording_of(source, camera, fps, mask, progress, live)
    recording = with_one_camera(logs.attach(recording, progress))
    feed = FeedOptions(
        odometry=path_or_none(odometry),
        axes=odometry_axes,
        metric=odometry_metric,
        imu=imu,
        imu_file=path_or_none(imu_file),
        imu_calibrations=paths(imu_calibration),
        mesh=path_or_none(mesh),
        prior=path_or_none(prior),
        prior_sigmas=prior_sigma,
        logs=logs,
        estimate_focal=_focal_factor,
    ).choose(name_of(source), recording, link is not None, progress)
    with ExitStack() as stack:
        watchers: list[Watcher] = [_Watcher(on_frame)] if on_frame else []
        if overlay or view or save_view:
            shown = DisplayOptions(
                path_or_none(overlay),
                view,
                path_or_none(save_view),
                path_or_none(font),
                every_frame=pace == "lockstep",
                server=link,
            )
            watchers.append(stack.enter_context(closing(Display(shown))))
        outcome = TrackJob(
            recording,
            stack.enter_context(shaped(link, profile, seed)),
            settings,
            profile.name if profile else None,
            feed,
            watchers,
            duration_s,
            path_or_none(record),
            progress,
        ).run(stack.enter_context(results_folder(out)))
    if out is not None:
        write_run_report(Path(out) / "report.html", outcome)
    raise_if_cut_short(recording)
    return Run(outcome.live, outcome.final, outcome.frames, outcome.summary())


def _focal_factor(*arguments: Any) -> float:
    from loc_server.offline.focal_length import focal_factor  # Faiss is slow to load.

    return focal_factor(*arguments)
