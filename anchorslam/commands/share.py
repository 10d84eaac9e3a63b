from pathlib import Path
from typing import Annotated

from typer import Option

from anchorslam.commands.options import MapArgument


def share(
    map_folder: MapArgument,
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
) -> None:
    """Open a port on the local network, and print a QR code that shows the map's content in AR on a phone."""
    from loc_server.service import server
    from loc_server.service.access.certificates import Certificate
    from loc_server.service.access.policy import Access, read_tokens
    from loc_server.service.sharing import Share
    from slam_core.runtime.addresses import Address

    given = Access(read_tokens(tokens), Certificate.read(tls_cert, tls_key))
    shared = Share.complete(map_folder, Address.parse(listen) if listen else None, given)
    deployment = server.Deployment(
        {map_folder.resolve().name: map_folder},
        Address.parse("0"),
        cors_origins=tuple(cors or ()),
        web=shared.listen,
        access=shared.access,
    )
    server.serve(deployment, lambda running: print(shared.announcement(running), flush=True))
