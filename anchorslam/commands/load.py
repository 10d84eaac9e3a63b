from typing import Annotated, Any

from typer import Argument, Option

import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars, show
from slam_core.errors import InputError


def load(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="A recording, or the keyframes.zip of an earlier load test.")
    ],
    server: Annotated[str, Option(metavar="HOST:PORT", help="The server to load.")],
    out: options.OutFolder,
    clients: Annotated[
        int | None, Option(metavar="N", help="How many sessions. --find-capacity starts here, or at 8.")
    ] = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="For how long.")] = 20.0,
    find_capacity: Annotated[
        bool, Option("--find-capacity", help="Raise the sessions until --p95 or --max-interval fails.")
    ] = False,
    p95: Annotated[
        float | None, Option(metavar="MS", min=1, help="The latency that 95% must keep. By default 1000.")
    ] = None,
    max_interval: Annotated[
        float | None,
        Option(metavar="SECONDS", min=0.1, help="The mean time between a session's answers. By default 3."),
    ] = None,
    reference: options.Reference = None,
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
    options.require({"--p95": p95, "--max-interval": max_interval}, "--find-capacity", find_capacity)
    if clients is None and not find_capacity:
        raise InputError("the number of sessions is missing: give --clients, or --find-capacity")
    link = options.server_of(server, map_name, tls, tls_ca, token_file)
    conditions: dict[str, Any] = {
        "clients": 8 if clients is None else clients,
        "duration_s": duration,
        "ramp_s": ramp,
        "ignore_pacing": ignore_pacing,
        "network": network,
        "reference": reference,
        "camera": camera,
        "fps": fps,
        "progress": Bars(),
    }
    if find_capacity:
        found = anchorslam.find_capacity(
            source, link, out, p95_ms=p95 or 1000.0, max_interval_s=max_interval or 3.0, **conditions
        )
        shown = {
            f"{run.clients} sessions": f"{run.keyframes_per_s} keyframes a second, "
            f"p95 {run.latency_ms_p95} ms, an answer every {run.answer_interval_s} s"
            for run in found.curve
        } | {"capacity": f"{found.capacity} sessions", "limited by": found.limited_by}
    else:
        shown = vars(anchorslam.load_test(source, link, out, **conditions))
    show(shown | {"report": out / "report.html"})
