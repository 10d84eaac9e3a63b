from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from anchorslam.commands.options import parse_bytes
from slam_core.errors import InputError

_ACCESS, _LIMITS = "Access", "Limits"


class Index(StrEnum):
    faiss = "faiss"
    kdforest = "kdforest"
    imi = "imi"
    grids = "grids"


def serve(
    maps: Annotated[
        list[str],
        Argument(metavar="MAP...", help="Map folders, each as PATH or NAME=PATH. The first is the default."),
    ],
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="The gRPC address. Port 0 picks a free one.")
    ] = "127.0.0.1:50051",
    web: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Also serve the AR page and its sessions here.")
    ] = None,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Also speak the GeoPose protocol here.")
    ] = None,
    metrics: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")] = None,
    index: Annotated[Index, Option(help="The nearest-neighbour index.")] = Index.faiss,
    workers: Annotated[
        int | None, Option(min=1, help="Images worked on at once. By default one a core.")
    ] = None,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Extract and match on this Ray cluster.")
    ] = None,
    tls_cert: Annotated[
        Path | None, Option(metavar="FILE", help="A PEM certificate chain.", rich_help_panel=_ACCESS)
    ] = None,
    tls_key: Annotated[
        Path | None, Option(metavar="FILE", help="Its private key.", rich_help_panel=_ACCESS)
    ] = None,
    tokens: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Bearer tokens, one a line. Or set ANCHORSLAM_TOKENS.",
            rich_help_panel=_ACCESS,
        ),
    ] = None,
    insecure: Annotated[
        bool,
        Option("--insecure", help="Listen beyond loopback without TLS and tokens.", rich_help_panel=_ACCESS),
    ] = False,
    cors: Annotated[
        list[str] | None,
        Option(
            metavar="ORIGIN",
            help="Let pages of this origin, or *, call --http and --web.",
            rich_help_panel=_ACCESS,
        ),
    ] = None,
    web_host: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A name that --web is reached by, if no certificate gives it.",
            rich_help_panel=_ACCESS,
        ),
    ] = None,
    memory: Annotated[
        str, Option(metavar="SIZE", help="For each map's loaded cells.", rich_help_panel=_LIMITS)
    ] = "2GiB",
    max_sessions: Annotated[int, Option(help="Open sessions.", rich_help_panel=_LIMITS)] = 256,
    max_queue: Annotated[int, Option(help="Requests that wait for a core.", rich_help_panel=_LIMITS)] = 32,
    max_rate: Annotated[
        float, Option(help="Requests a second of one session.", rich_help_panel=_LIMITS)
    ] = 60.0,
    idle_timeout: Annotated[
        float, Option(metavar="SECONDS", help="Close a silent session after this.", rich_help_panel=_LIMITS)
    ] = 120.0,
    work_timeout: Annotated[
        float,
        Option(metavar="SECONDS", help="Replace a worker that takes this long.", rich_help_panel=_LIMITS),
    ] = 25.0,
    stop_with_stdin: Annotated[bool, Option("--stop-with-stdin", hidden=True)] = False,
) -> None:
    """Serve maps to clients over gRPC and to phones by a web page, until SIGTERM or Ctrl-C."""
    from loc_server.service import server
    from loc_server.service.access.certificates import Certificate
    from loc_server.service.access.policy import Access, read_tokens
    from loc_server.service.maps import name_maps
    from loc_server.settings import Limits, SearchSettings
    from slam_core.runtime.addresses import Address

    if web_host and not web:
        raise InputError("--web-host has no effect without --web: add that, or leave it out")
    deployment = server.Deployment(
        maps=name_maps(maps),
        listen=Address.parse(listen),
        http=Address.parse(http) if http else None,
        cors_origins=tuple(cors or ()),
        metrics=Address.parse(metrics) if metrics else None,
        access=Access(read_tokens(tokens), Certificate.read(tls_cert, tls_key), insecure),
        search=SearchSettings(index=index.value, memory_bytes=parse_bytes(memory)),
        limits=Limits(
            sessions=max_sessions,
            queue=max_queue,
            requests_per_s=max_rate,
            idle_s=idle_timeout,
            work_s=work_timeout,
        ),
        workers=workers,
        ray_address=ray,
        web=Address.parse(web) if web else None,
        web_hosts=tuple(web_host or ()),
    )
    server.serve(deployment, lambda running: print(running.banner, flush=True), stop_with_stdin)
