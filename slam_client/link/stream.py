"""A connection to a server, in plain messages. Protobuf and gRPC types go no further into the client."""

from __future__ import annotations

import asyncio
import os
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from dataclasses import astuple, dataclass
from typing import Any, TypeVar

import grpc
import numpy as np
from grpc import StatusCode

from slam_client.settings import ClientSettings
from slam_core.errors import InputError, NetworkError
from slam_core.maps.annotations import Annotation
from slam_core.wire import decode, encode
from slam_core.wire.channels import TOKEN_VARIABLE, Server
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_core.wire.messages import Description, Jpeg, KeyframeAnswer, KeyframeRequest, Localization, Prior

_Result = TypeVar("_Result")

_MAX_INTERVAL_S = 3600.0  # No working server asks for a longer pause between keyframes.
_FINAL_REFUSALS = (
    StatusCode.INVALID_ARGUMENT,
    StatusCode.FAILED_PRECONDITION,
    StatusCode.NOT_FOUND,
    StatusCode.PERMISSION_DENIED,
    StatusCode.UNAUTHENTICATED,
    StatusCode.UNIMPLEMENTED,
)

_lock = threading.Lock()
_loops: dict[int, asyncio.AbstractEventLoop] = {}
"""By process id, since a fork inherits the loop without its thread."""


def run_on_network_thread(work: Coroutine[Any, Any, _Result]) -> Future[_Result]:
    """All of a process's calls share one thread, since gRPC's poller fails with several event loops."""
    with _lock:
        if os.getpid() not in _loops:
            _loops[os.getpid()] = loop = asyncio.new_event_loop()
            threading.Thread(target=loop.run_forever, name="network", daemon=True).start()
    return asyncio.run_coroutine_threadsafe(work, _loops[os.getpid()])


class ServerError(NetworkError):
    """The server could not be reached, refused a call, or gave no usable answer."""

    def __init__(
        self, server: Server, what: str, code: StatusCode = StatusCode.UNKNOWN, timed_out: bool = False
    ) -> None:
        super().__init__(f"the server at {server.address} {what}")
        self.unreachable = code in (StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED)
        self.overloaded = code == StatusCode.RESOURCE_EXHAUSTED
        self.is_final = code in _FINAL_REFUSALS
        """Whether the same call would be refused again."""
        self.timed_out = timed_out

    @staticmethod
    def of_status(server: Server, code: StatusCode, details: str = "") -> ServerError:
        if code in (StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED):
            tls = "its certificate is trusted" if server.tls or server.ca_file else "whether it needs --tls"
            what = f"cannot be reached: check that `anchorslam serve` runs there, and {tls}"
        elif code == StatusCode.UNAUTHENTICATED:
            what = f"refused the token: give a valid one by --token-file or {TOKEN_VARIABLE}"
        else:
            what = f"refused: {' '.join(details.split())}"
        return ServerError(server, what, code)


@dataclass(frozen=True, eq=False)
class Reply:
    answer: KeyframeAnswer
    bytes_sent: int
    bytes_received: int
    sent_unix_s: float
    round_trip_ms: float


class Connection:
    """Every call ends within `timeout_s`, and fails with a `ServerError`."""

    def __init__(self, server: Server, channel: grpc.aio.Channel, timeout_s: float) -> None:
        self._server = server
        self._stub = LocalizationStub(channel)
        self._timeout_s = timeout_s
        self._stream: Any = None

    async def start_session(self) -> float:
        """Open the stream, and return the seconds that it took: one round trip, once connected."""
        started = time.perf_counter()
        async with self._bounded():
            self._stream = self._stub.Track(metadata=self._server.metadata)
            if not await self._stream.initial_metadata():  # The server sends some on admission.
                await self._stream.read()
        return time.perf_counter() - started

    async def round_trip(self, request: KeyframeRequest) -> Reply:
        message = encode.keyframe_request(request, self._server.map)
        sent_unix_s = time.time()
        started = time.perf_counter()
        async with self._bounded():
            with suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):  # Reading tells why.
                await self._stream.write(message)
            received = await self._stream.read()
        if received is grpc.aio.EOF:
            raise ServerError.of_status(self._server, StatusCode.UNAVAILABLE)
        round_trip_ms = 1000 * (time.perf_counter() - started)
        answer = self._decoded(received, lambda raw: _checked(decode.keyframe_answer(raw), request))
        return Reply(answer, message.ByteSize(), received.ByteSize(), sent_unix_s, round_trip_ms)

    async def localize(self, image: Jpeg, prior: Prior) -> Localization:
        request = encode.localize_request(image, prior, self._server.map)
        return self._decoded(await self._call(self._stub.Localize, request), decode.localize_answer)

    async def describe(self, max_points: int = 0) -> Description:
        request = pb.DescribeRequest(map=self._server.map, max_points=max_points)
        return self._decoded(await self._call(self._stub.Describe, request), decode.description)

    async def annotate(self, annotation: Annotation, replace: bool = False) -> None:
        content = encode.annotation(annotation)
        request = pb.AnnotateRequest(map=self._server.map, annotation=content, replace=replace)
        await self._call(self._stub.Annotate, request)

    async def remove_annotation(self, annotation_id: str) -> None:
        request = pb.RemoveAnnotationRequest(map=self._server.map, id=annotation_id)
        await self._call(self._stub.RemoveAnnotation, request)

    async def _call(self, method: Any, request: object) -> Any:
        async with self._bounded():
            return await method(request, metadata=self._server.metadata)

    @asynccontextmanager
    async def _bounded(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self._timeout_s):
                yield
        except grpc.aio.AioRpcError as error:
            raise ServerError.of_status(self._server, error.code(), error.details() or "") from None
        except TimeoutError:
            what = f"did not answer within {self._timeout_s:g} s: check its load and the network"
            raise ServerError(self._server, what, StatusCode.DEADLINE_EXCEEDED, timed_out=True) from None

    def _decoded(self, message: Any, decoder: Callable[[Any], _Result]) -> _Result:
        try:
            if message is None:  # This is how gRPC reports a failure to parse.
                raise InputError("it is not valid protobuf")
            return decoder(message)
        except (InputError, ValueError, OverflowError) as error:
            what = f"sent an answer that cannot be decoded ({error}): check that it is an anchorslam server"
            raise ServerError(self._server, what) from None


@asynccontextmanager
async def connect(
    server: Server, timeout_s: float = ClientSettings().answer_timeout_s
) -> AsyncIterator[Connection]:
    async with server.channel() as channel:
        yield Connection(server, channel, timeout_s)


def _checked(answer: KeyframeAnswer, request: KeyframeRequest) -> KeyframeAnswer:
    """The answer, unless it belongs to another request or holds numbers that would corrupt the map."""
    if (answer.request_id, answer.keyframe_id) != (request.request_id, request.keyframe_id):
        raise InputError(f"it answers request {answer.request_id}, and {request.request_id} was sent")
    columns = list(vars(answer.anchors).values())
    if any(len(column) != len(answer.anchors) for column in columns):
        raise InputError("its anchors' columns differ in length")
    sigmas = [answer.fix.position_sigma, answer.fix.orientation_sigma_deg] if answer.fix else []
    amounts = np.array([*sigmas, answer.min_interval_s, answer.focal_factor or 1.0])
    if not all(np.isfinite(values).all() for values in (*columns, amounts, astuple(answer.timings))):
        raise InputError("it has numbers that are not finite")
    if (amounts < 0).any() or (answer.anchors.sigmas <= 0).any() or answer.min_interval_s > _MAX_INTERVAL_S:
        raise InputError("it has a sigma, a focal length or an interval out of range")
    return answer
