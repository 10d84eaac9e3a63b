from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from anchorslam.commands.serve import MaxBuilds, MaxDisk, MaxScanLength, MaxScanSize, scan_limits


def share(
    folder: Annotated[
        str,
        Argument(
            metavar="FOLDER",
            help="A map, or a folder of places to scan into. A new one is made if its name ends in /.",
        ),
    ],
    listen: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="By default port 8443 of this machine's local network address."),
    ] = None,
    tls_cert: Annotated[
        Path | None, Option(metavar="FILE", help="A PEM certificate chain. By default one is made.")
    ] = None,
    tls_key: Annotated[Path | None, Option(metavar="FILE", help="Its private key.")] = None,
    tokens: Annotated[
        Path | None, Option(metavar="FILE", help="Bearer tokens, one a line. By default two are made.")
    ] = None,
    cors: Annotated[
        list[str] | None,
        Option(metavar="ORIGIN", help="Let pages of this origin, or *, call the server and frame its pages."),
    ] = None,
    max_scan_size: MaxScanSize = "1GB",
    max_scan_length: MaxScanLength = 300.0,
    max_builds: MaxBuilds = 8,
    max_disk: MaxDisk = "20GB",
) -> None:
    """Open a port on the local network, and print a QR code for a phone to scan places and see them in AR."""
    from loc_server.service import server
    from loc_server.service.access.certificates import Certificate
    from loc_server.service.access.policy import Access, read_tokens
    from loc_server.service.places.place import folder_of_places
    from loc_server.service.sharing import Share
    from slam_core.runtime.addresses import Address

    given = Access(read_tokens(tokens), Certificate.read(tls_cert, tls_key))
    places, maps = folder_of_places([folder])
    shared = Share.complete(Path(folder), Address.parse(listen) if listen else None, given)
    deployment = server.Deployment(
        {Path(path).resolve().name: Path(path) for path in maps},
        Address.parse("0"),
        cors_origins=tuple(cors or ()),
        web=shared.listen,
        access=shared.access,
        places=places,
        scan_limits=scan_limits(max_scan_size, max_scan_length, max_builds, max_disk),
    )
    server.serve(deployment, lambda running: print(shared.announcement(running), flush=True))
