"""A TCP relay on loopback that makes each connection through it behave like a slow link."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from dataclasses import replace

from slam_client.child import Channel, Child, serve_parent
from slam_core.runtime.addresses import Address
from slam_core.wire.channels import Server
from slam_lab.network.profiles import Profile
from slam_lab.network.shaping import PACKET_BYTES, Pipe

_CHUNK_BYTES = 4 * PACKET_BYTES
_CONNECT_TIMEOUT_S = 20.0
_CHUNKS_IN_FLIGHT = 256  # Past this the sender is held up, as by a full TCP window.


@asynccontextmanager
async def relay(profile: Profile, target: str, seed: int = 0) -> AsyncIterator[str]:
    """Relay TCP connections through a shaped link.

    Yields the address to connect to. Each connection gets a link of its own.
    """
    address = Address.parse(target)
    seeds = itertools.count(1000 * seed)
    started_s = asyncio.get_running_loop().time()
    links: set[asyncio.Task[None]] = set()

    async def link(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        with closing(to_client), suppress(OSError):
            await asyncio.sleep(profile.round_trip_ms / 1000)  # TCP's handshake.
            from_server, to_server = await asyncio.wait_for(
                asyncio.open_connection(address.host, address.port), _CONNECT_TIMEOUT_S
            )
            number = next(seeds)
            with closing(to_server):
                await asyncio.gather(
                    _carry(from_client, to_server, Pipe(profile, True, number), started_s),
                    _carry(from_server, to_client, Pipe(profile, False, number), started_s),
                )

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        links.add(task := asyncio.create_task(link(reader, writer)))
        task.add_done_callback(links.discard)

    server = await asyncio.start_server(accept, "127.0.0.1", 0)
    try:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for task in links:
            task.cancel()


@contextmanager
def relaying(profile: Profile, target: str, seed: int) -> Iterator[str]:
    """Run a relay in a process of its own, where it takes nothing from the tracker."""
    with closing(Child(__name__, "relay")) as child:
        child.send((profile, target, seed))
        yield child.receive()


@contextmanager
def shaped(server: Server | None, profile: Profile | None, seed: int) -> Iterator[Server | None]:
    """The server as reached through a relay with this profile. With no profile, as it is."""
    if not (server and profile):
        yield server
        return
    with relaying(profile, server.address, seed) as address:
        yield replace(server, via=address)


async def _carry(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, pipe: Pipe, started_s: float
) -> None:
    clock = asyncio.get_running_loop().time
    in_flight: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(_CHUNKS_IN_FLIGHT)

    async def take_in() -> None:
        with suppress(OSError):
            while data := await reader.read(_CHUNK_BYTES):
                await in_flight.put((pipe.arrival_s(clock() - started_s, len(data)), data))
        await in_flight.put((pipe.arrival_s(clock() - started_s, 1), b""))

    intake = asyncio.create_task(take_in())
    try:
        with suppress(OSError):
            while True:
                arrival_s, data = await in_flight.get()
                await asyncio.sleep(started_s + arrival_s - clock())
                if not data:
                    break
                writer.write(data)
                await writer.drain()
    finally:
        intake.cancel()
        writer.close()


async def _serve(channel: Channel) -> None:
    async with relay(*channel.receive()) as address:
        channel.send(address)
        await asyncio.Event().wait()


if __name__ == "__main__":
    serve_parent(lambda channel: asyncio.run(_serve(channel)))
