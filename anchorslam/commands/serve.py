from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from anchorslam.commands.options import parse_bytes, require

if TYPE_CHECKING:
    from loc_server.service.places.limits import ScanLimits

_access = partial(Option, rich_help_panel="Access")
_limit = partial(Option, rich_help_panel="Limits")
MaxScanSize = Annotated[str, _limit(metavar="SIZE", help="Of one scan or uploaded video.")]
MaxScanLength = Annotated[float, _limit(metavar="SECONDS", help="Of one scan or uploaded video.")]
MaxBuilds = Annotated[int, _limit(help="Scans that are arriving, waiting or being built.")]
MaxDisk = Annotated[str, _limit(metavar="SIZE", help="For the scans and maps of a folder of places.")]


def scan_limits(size: str, length_s: float, builds: int, disk: str) -> "ScanLimits":
    from loc_server.service.places.limits import ScanLimits

    return ScanLimits(
        scan_bytes=parse_bytes(size), scan_s=length_s, builds=builds, disk_bytes=parse_bytes(disk)
    )


def serve(
    maps: Annotated[
        list[str],
        Argument(
            metavar="MAP...",
            help="Map folders, each as PATH or NAME=PATH, and at most one folder of places. "
            "The first map is the default.",
        ),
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
    index: Annotated[
        Literal["faiss", "kdforest", "imi", "grids"], Option(help="The nearest-neighbour index.")
    ] = "faiss",
    workers: Annotated[
        int | None, Option(min=1, help="Images worked on at once. By default one a core.")
    ] = None,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Extract and match on this Ray cluster.")
    ] = None,
    tls_cert: Annotated[Path | None, _access(metavar="FILE", help="A PEM certificate chain.")] = None,
    tls_key: Annotated[Path | None, _access(metavar="FILE", help="Its private key.")] = None,
    tokens: Annotated[
        Path | None, _access(metavar="FILE", help="Bearer tokens, one a line. Or set ANCHORSLAM_TOKENS.")
    ] = None,
    insecure: Annotated[
        bool, _access("--insecure", help="Listen beyond loopback without TLS and tokens.")
    ] = False,
    cors: Annotated[
        list[str] | None,
        _access(metavar="ORIGIN", help="Let pages of this origin, or *, call --http and --web."),
    ] = None,
    web_host: Annotated[
        list[str] | None,
        _access(metavar="NAME", help="A name that --web is reached by, if no certificate gives it."),
    ] = None,
    memory: Annotated[str, _limit(metavar="SIZE", help="For each map's loaded cells.")] = "2GiB",
    max_sessions: Annotated[int, _limit(help="Open sessions.")] = 256,
    max_queue: Annotated[int, _limit(help="Requests that wait for a core.")] = 32,
    max_rate: Annotated[float, _limit(help="Requests a second of one session.")] = 60.0,
    idle_timeout: Annotated[
        float, _limit(metavar="SECONDS", help="Close a silent session after this.")
    ] = 120.0,
    work_timeout: Annotated[
        float, _limit(metavar="SECONDS", help="Replace a worker that takes this long.")
    ] = 25.0,
    max_scan_size: MaxScanSize = "1GB",
    max_scan_length: MaxScanLength = 300.0,
    max_builds: MaxBuilds = 8,
    max_disk: MaxDisk = "20GB",
    stop_with_stdin: Annotated[bool, Option("--stop-with-stdin", hidden=True)] = False,
) -> None:
    """Serve maps to clients over gRPC and to phones by a web page, until SIGTERM or Ctrl-C."""
    from loc_server.service import server
    from loc_server.service.access.certificates import Certificate
    from loc_server.service.access.policy import Access, read_tokens
    from loc_server.service.maps import name_maps
    from loc_server.service.places.place import folder_of_places
    from loc_server.settings import Limits, SearchSettings
    from slam_core.runtime.addresses import Address

    require({"--web-host": web_host}, "--web", web)
    places, maps = folder_of_places(maps)
    deployment = server.Deployment(
        maps=name_maps(maps),
        listen=Address.parse(listen),
        http=Address.parse(http) if http else None,
        cors_origins=tuple(cors or ()),
        metrics=Address.parse(metrics) if metrics else None,
        access=Access(read_tokens(tokens), Certificate.read(tls_cert, tls_key), insecure),
        search=SearchSettings(index=index, memory_bytes=parse_bytes(memory)),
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
        places=places,
        scan_limits=scan_limits(max_scan_size, max_scan_length, max_builds, max_disk),
    )
    server.serve(deployment, lambda running: print(running.banner, flush=True), stop_with_stdin)
