"""An HTTP port that limits the connections with no token, so that they cannot crowd out those with one."""

from __future__ import annotations

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

from aiohttp import web

from loc_server.service.access.certificates import Certificate
from loc_server.service.access.lobby import Lobby
from slam_core.runtime.addresses import Address

_ANONYMOUS_CONNECTIONS = 256  # A browser opens six to fetch the page, before it shows its token.
_HANDSHAKE_S = 20.0  # For TLS, as on the gRPC port.
_KEEP_ALIVE_S = 75.0  # Longer than the 60 s for which balancers commonly reuse an idle connection.
_DRAIN_S = 10.0  # For requests to finish when the server stops.
_LOBBY = web.AppKey("lobby", Lobby)
# aiohttp would log every malformed request, with the line at fault, which may hold a token.
_SILENT = logging.Logger("aiohttp", logging.CRITICAL + 1)


@asynccontextmanager
async def listening(
    app: web.Application, address: Address, certificate: Certificate | None = None
) -> AsyncIterator[Address]:
    """Serve the application, and yield the bound address. Connections are in a `Lobby` until `admitted`."""
    tls = certificate.ssl_context() if certificate else None
    app[_LOBBY] = lobby = Lobby(_ANONYMOUS_CONNECTIONS)
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_SILENT,
        handler_cancellation=True,
        shutdown_timeout=_DRAIN_S,
        keepalive_timeout=_KEEP_ALIVE_S,
        auto_decompress=False,
    )
    await runner.setup()
    assert runner.server is not None
    try:
        with address.bind() as listener:
            listener.setblocking(False)
            accepting = asyncio.create_task(_accept(listener, runner.server, tls, lobby))
            try:
                yield Address(address.host, listener.getsockname()[1])
            finally:
                accepting.cancel()
                await asyncio.wait([accepting])
    finally:
        await runner.cleanup()


def admitted(request: web.Request) -> None:
    """Exempt the request's connection from eviction, as it has shown that it may use the server."""
    if request.transport:
        request.app[_LOBBY].leave(request.transport.get_extra_info("socket").fileno())


async def _accept(
    listener: socket.socket,
    protocol: Callable[[], asyncio.Protocol],
    tls: ssl.SSLContext | None,
    lobby: Lobby,
) -> None:
    """Accept connections by hand, since asyncio's server hides them until their TLS handshake is done."""
    loop = asyncio.get_running_loop()
    handshakes = set[asyncio.Task[None]]()

    async def connect(connection: socket.socket) -> None:
        with suppress(OSError):
            if hasattr(socket, "TCP_USER_TIMEOUT"):  # Hang up on a client that stops reading its answer.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * _KEEP_ALIVE_S))
            await loop.connect_accepted_socket(
                protocol, connection, ssl=tls, ssl_handshake_timeout=_HANDSHAKE_S if tls else None
            )

    while True:
        try:
            connection, (host, *_) = await loop.sock_accept(listener)
        except OSError:  # The peer has gone, or the process is out of descriptors.
            await asyncio.sleep(0.05)
            continue
        # A closed connection's entry stays until it is evicted or its descriptor is used again.
        lobby.leave(connection.fileno())
        lobby.enter(connection.fileno(), host, partial(_hang_up, connection))
        handshakes.add(handshake := asyncio.create_task(connect(connection)))
        handshake.add_done_callback(handshakes.discard)
        await asyncio.sleep(0)  # A flood of connections must not starve the other ports.


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
