"""A connection to a server, in plain messages. The client's protobuf and gRPC stop here."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import grpc

from slam_core.errors import NetworkError
from slam_core.maps.annotations import Annotation
from slam_core.wire import decode, encode
from slam_core.wire.channels import TOKEN_VARIABLE, Server
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_core.wire.messages import Description, Jpeg, KeyframeAnswer, KeyframeRequest, Localization, Prior

_CALL_TIMEOUT_S = 30.0


class ServerError(NetworkError):
    """The server could not be reached, or said no."""

    def __init__(self, server: Server, code: grpc.StatusCode, details: str) -> None:
        self.unreachable = code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)
        self.overloaded = code == grpc.StatusCode.RESOURCE_EXHAUSTED
        if self.unreachable:
            remedy = (
                "its certificate is trusted" if server.tls or server.ca_file else "whether it needs --tls"
            )
            message = f"cannot be reached: check that `anchorslam serve` runs there, and {remedy}"
        elif code == grpc.StatusCode.UNAUTHENTICATED:
            message = f"refused the token: give a valid one by --token-file or {TOKEN_VARIABLE}"
        else:
            message = f"refused: {' '.join(details.split())}"
        super().__init__(f"the server at {server.address} {message}")


@dataclass(frozen=True, eq=False)
class Reply:
    answer: KeyframeAnswer
    bytes_sent: int
    bytes_received: int
    sent_unix_s: float
    round_trip_ms: float


class Connection:
    def __init__(self, server: Server, channel: grpc.aio.Channel) -> None:
        self._server, self._stub = server, LocalizationStub(channel)
        self._stream: Any = None

    async def start_session(self) -> float:
        """Open the stream, and return the seconds that it took: one round trip, once connected."""
        started = time.perf_counter()
        with self._translated():
            self._stream = self._stub.Track(metadata=self._server.metadata)
            if not await self._stream.initial_metadata():  # The server sends some on admission.
                await self._stream.read()
        return time.perf_counter() - started

    async def round_trip(self, request: KeyframeRequest) -> Reply:
        message = encode.keyframe_request(request, self._server.map)
        sent_unix_s, started = time.time(), time.perf_counter()
        with self._translated():
            with suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):  # Reading tells why.
                await self._stream.write(message)
            async with asyncio.timeout(_CALL_TIMEOUT_S):
                answer = await self._stream.read()
        if answer is grpc.aio.EOF:
            raise ServerError(self._server, grpc.StatusCode.UNAVAILABLE, "")
        round_trip_ms = 1000 * (time.perf_counter() - started)
        return Reply(
            decode.keyframe_answer(answer), message.ByteSize(), answer.ByteSize(), sent_unix_s, round_trip_ms
        )

    async def localize(self, image: Jpeg, prior: Prior) -> Localization:
        request = encode.localize_request(image, prior, self._server.map)
        return decode.localize_answer(await self._call(self._stub.Localize, request))

    async def describe(self, max_points: int = 0) -> Description:
        request = pb.DescribeRequest(map=self._server.map, max_points=max_points)
        return decode.description(await self._call(self._stub.Describe, request))

    async def annotate(self, annotation: Annotation) -> None:
        request = pb.AnnotateRequest(map=self._server.map, annotation=encode.annotation(annotation))
        await self._call(self._stub.Annotate, request)

    async def _call(self, method: Any, request: object) -> Any:
        with self._translated():
            return await method(request, metadata=self._server.metadata, timeout=_CALL_TIMEOUT_S)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except grpc.aio.AioRpcError as error:
            raise ServerError(self._server, error.code(), error.details() or "") from None
        except TimeoutError:
            raise ServerError(self._server, grpc.StatusCode.DEADLINE_EXCEEDED, "") from None


@asynccontextmanager
async def connect(server: Server) -> AsyncIterator[Connection]:
    async with server.channel() as channel:
        yield Connection(server, channel)
