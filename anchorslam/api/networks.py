"""Measuring a client over slow networks, and a server under load."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from anchorslam.api.arguments import (
    Source,
    StrPath,
    figures_of,
    listed,
    name_of,
    recording_of,
    reference_of,
    results_folder,
    server_of,
)
from anchorslam.api.progress import OnProgress, reporter
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.runtime.progress import Progress
from slam_core.wire.channels import Server
from slam_lab.network.capacity import Capacity
from slam_lab.network.experiment import Experiment
from slam_lab.network.load import LoadSettings
from slam_lab.network.load_job import LoadJob
from slam_lab.network.profiles import Profile, read_profile


@dataclass(frozen=True)
class ExperimentFigures:
    """One run of an experiment. A figure is None if the run gave nothing to compute it from."""

    network: str
    jpeg_quality: int | None
    jpeg_width: int | None
    repeat: int
    frames: int
    frames_localized: int
    first_global_pose_s: float | None
    track_ms_median: float | None
    requests: int
    bytes_sent: int
    bytes_received: int
    round_trip_ms: float | None
    """The mean over the requests. The next seven are its stages."""
    encode_ms: float | None
    upload_ms: float | None
    queue_ms: float | None
    extract_ms: float | None
    match_ms: float | None
    register_ms: float | None
    download_ms: float | None
    median_m: float | None
    """The live pose's error against the reference."""
    median_deg: float | None
    within_5cm_5deg: float | None


@dataclass(frozen=True)
class LoadFigures:
    """One load test. A figure is None if the test gave nothing to compute it from."""

    clients: int
    keyframes_per_s: float
    latency_ms_p50: float | None
    """From when a request was due until its answer came."""
    latency_ms_p95: float | None
    latency_ms_p99: float | None
    answer_interval_s: float
    """The mean time between one session's answers. It grows when the server asks sessions to slow down."""
    localized_share: float
    """Of the keyframes that were served."""
    fix_error_m_median: float | None
    """Against the reference."""
    fix_error_m_max: float | None
    server_cpu_ms_mean: float | None
    """For one keyframe."""
    refused: int
    """Sessions and keyframes that the server turned away."""
    errors: int


@dataclass(frozen=True)
class CapacityFigures:
    """The most sessions that a server held."""

    capacity: int
    limited_by: str | None
    """What failed first beyond that."""
    curve: list[LoadFigures]
    """Every test that was run, by rising number of sessions."""


def experiment(
    source: Source,
    map: StrPath,
    out: StrPath | None = None,
    *,
    networks: StrPath | Sequence[StrPath] = ("wifi", "3g"),
    repeats: int = 1,
    jpeg_quality: int | Sequence[int] | None = None,
    jpeg_width: int | Sequence[int] | None = None,
    reference: Trajectory | StrPath | None = None,
    camera: Camera | StrPath | None = None,
    fps: float = 30.0,
    progress: OnProgress = None,
) -> list[ExperimentFigures]:
    """Serve a map, and track a recording in real time under each combination of network and JPEG settings.

    A network is "wifi", "4g", "3g", "edge", "flaky", a TOML file or a bandwidth trace.
    """
    progress = reporter(progress)
    if not networks or repeats < 1:
        raise InputError("the experiment has no run: give at least one network and one repeat")
    names: list[StrPath] = listed(networks)
    conditions = Experiment(
        recording_of(source, camera, fps, None, progress),
        Path(map),
        [read_profile(name_of(name), progress) for name in names],
        repeats,
        listed(jpeg_quality) or [None],
        listed(jpeg_width) or [None],
        reference_of(reference, source, progress),
    )
    with results_folder(out) as folder:
        return [figures_of(ExperimentFigures, row) for row in conditions.run(folder, progress)]


def load_test(
    source: Source,
    server: Server | str,
    out: StrPath | None = None,
    *,
    clients: int,
    duration_s: float = 20.0,
    ramp_s: float | None = None,
    ignore_pacing: bool = False,
    network: StrPath | None = None,
    reference: Trajectory | StrPath | None = None,
    camera: Camera | StrPath | None = None,
    fps: float = 30.0,
    progress: OnProgress = None,
) -> LoadFigures:
    """Replay a recording's keyframes to a server as many sessions at once.

    `source` may also be the `keyframes.zip` that an earlier test left in its `out`.
    """
    progress = reporter(progress)
    link = _profile(network, progress)
    settings = LoadSettings(
        clients=clients, duration_s=duration_s, ramp_s=ramp_s, paced=not ignore_pacing, network=link
    )
    job = _load_job(source, server, settings, reference, camera, fps, progress)
    with results_folder(out) as folder:
        return figures_of(LoadFigures, job.run(folder))


def find_capacity(
    source: Source,
    server: Server | str,
    out: StrPath | None = None,
    *,
    p95_ms: float = 1000.0,
    max_interval_s: float = 3.0,
    clients: int = 8,
    duration_s: float = 20.0,
    ramp_s: float | None = None,
    ignore_pacing: bool = False,
    network: StrPath | None = None,
    reference: Trajectory | StrPath | None = None,
    camera: Camera | StrPath | None = None,
    fps: float = 30.0,
    progress: OnProgress = None,
) -> CapacityFigures:
    """Run load tests from `clients` sessions up, until latency or the time between answers is too long."""
    progress = reporter(progress)
    link = _profile(network, progress)
    settings = LoadSettings(
        clients=clients, duration_s=duration_s, ramp_s=ramp_s, paced=not ignore_pacing, network=link
    )
    job = _load_job(source, server, settings, reference, camera, fps, progress)
    with results_folder(out) as folder:
        summary = job.find_capacity(Capacity(p95_ms, max_interval_s), folder)
    curve = [figures_of(LoadFigures, run) for run in summary["curve"]]
    return CapacityFigures(summary["capacity"], summary["limited_by"], curve)


def _profile(network: StrPath | None, progress: Progress) -> Profile | None:
    return read_profile(name_of(network), progress) if network else None


def _load_job(
    source: Source,
    server: Server | str,
    settings: LoadSettings,
    reference: Trajectory | StrPath | None,
    camera: Camera | StrPath | None,
    fps: float,
    progress: Progress,
) -> LoadJob:
    is_script = name_of(source).lower().endswith(".zip")
    keyframes = Path(name_of(source)) if is_script else recording_of(source, camera, fps, None, progress)
    return LoadJob(
        keyframes, server_of(server), settings, reference_of(reference, source, progress), progress
    )
