import asyncio
import time

import numpy as np

from slam_lab.network.profiles import Profile
from slam_lab.network.relay import relay


def test_real_bytes_are_whole_and_never_early():
    """A busy machine can only make them later, so the upper bound is the arithmetic above."""
    payload = np.random.default_rng(0).bytes(40_000)

    async def echo(reader, writer):
        writer.write(await reader.readexactly(len(payload)))
        writer.close()

    async def exchange():
        profile = Profile(name="", round_trip_ms=100, up_kbps=1600, down_kbps=3200)
        async with (
            await asyncio.start_server(echo, "127.0.0.1", 0) as target,
            relay(profile, str(target.sockets[0].getsockname()[1])) as address,
        ):
            started_s = time.perf_counter()
            reader, writer = await asyncio.open_connection(*address.split(":"))
            writer.write(payload)
            return await reader.read(), time.perf_counter() - started_s

    echoed, taken_s = asyncio.run(exchange())
    handshake_s, round_trip_s, up_s, down_s = 0.1, 0.1, 0.2, 0.1
    assert echoed == payload and taken_s > 0.99 * (handshake_s + round_trip_s + up_s + down_s)
