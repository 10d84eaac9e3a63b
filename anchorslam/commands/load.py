from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from anchorslam.commands import options

_SHOWN = (
    "clients",
    "keyframes_per_s",
    "latency_ms_p50",
    "latency_ms_p95",
    "latency_ms_p99",
    "localized_share",
    "refused",
    "errors",
)


def load(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="A recording, or the keyframes.zip of an earlier load test.")
    ],
    server: Annotated[str, Option(metavar="HOST:PORT", help="The server to load.")],
    clients: Annotated[int, Option(metavar="N", help="How many sessions.")],
    duration: Annotated[float, Option(metavar="SECONDS", help="For how long.")],
    out: options.OutFolder,
    ramp: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Start the sessions over this time. By default 0.1 s apart."),
    ] = None,
    ignore_pacing: Annotated[
        bool, Option("--ignore-pacing", help="Send every keyframe, whatever the server asks.")
    ] = False,
    camera: options.CameraFile = None,
    fps: options.Fps = 30.0,
    network: options.Network = None,
    map_name: options.MapName = "",
    tls: options.Tls = False,
    tls_ca: options.TlsCa = None,
    token_file: options.TokenFile = None,
) -> None:
    """Replay a recording's keyframes as many sessions. Writes summary.json and report.html."""
    from anchorslam.terminal import Bars, show
    from slam_lab.network.load import LoadSettings
    from slam_lab.network.load_job import load_test
    from slam_lab.network.profiles import read_profile

    profile = read_profile(network) if network else None
    settings = LoadSettings(
        clients=clients, duration_s=duration, ramp_s=ramp, paced=not ignore_pacing, network=profile
    )
    recording = Path(source) if source.lower().endswith(".zip") else options.recording_of(source, camera, fps)
    summary = load_test(
        recording, options.server_of(server, map_name, tls, tls_ca, token_file), settings, out, Bars()
    )
    show({name: summary[name] for name in _SHOWN} | {"report": out / "report.html"})
