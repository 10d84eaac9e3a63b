"""A tracker's dealings with the server, as a plain object that its owner polls."""

from __future__ import annotations

import math
import queue
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from slam_client.link.encoder import Encoder
from slam_client.link.link import Connected, Event, Link, Problem
from slam_client.link.outbox import Outbox
from slam_client.link.stream import Reply
from slam_client.link.updates import LinkUpdate, RoundTrip
from slam_client.settings import ClientSettings
from slam_client.sparse_map import KeyframePoses, LocalMapState
from slam_client.tracking.corners import sharpness
from slam_client.uncertainty import Uncertainty
from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotations import Annotation
from slam_core.runtime.stopwatch import Stopwatch
from slam_core.wire.channels import Server
from slam_core.wire.messages import KeyframeAnswer, KeyframeRequest, PoseSigmas, Prior

_WINDOW = 8
_CONNECT_WAIT_S = 5.0


class Localizable(Protocol):
    """What keeps keyframes in a local frame, and can use the server's answers about them."""

    @property
    def keyframes(self) -> KeyframePoses: ...

    def state(self, keyframe_id: int) -> LocalMapState: ...

    def uncertainty(self, keyframe_id: int) -> Uncertainty | None:
        """Of the keyframe's pose, if the tracker can tell."""

    def absorb(self, answer: KeyframeAnswer, frame_when_sent: Similarity) -> None: ...


@dataclass(frozen=True, eq=False)
class KeyframeImage:
    keyframe_id: int
    time_s: float
    image: Image
    camera: Camera
    prior: Prior


@dataclass(frozen=True, eq=False)
class _InFlight:
    keyframe: KeyframeImage
    frame: Similarity
    encode_ms: float


class Uplink:
    def __init__(
        self,
        server: Server,
        settings: ClientSettings,
        *,
        estimate_focal: bool = False,
        metric: bool = False,
        wake: Callable[[], None] = lambda: None,
    ) -> None:
        """`wake` is called from another thread whenever there is a reason to poll."""
        self._estimate_focal, self._metric, self._wake = estimate_focal, metric, wake
        self._lockstep = settings.pace == "lockstep"
        self._outbox: Outbox[KeyframeImage] = Outbox(paced=not self._lockstep)
        self._encoder, self._link_updates = Encoder(settings), LinkUpdate()
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._session, self._requests, self._problem = 0, 0, ""
        self._sent: deque[int] = deque(maxlen=_WINDOW)
        self._in_flight: _InFlight | None = None
        self._link = Link(server, settings.cloud_points, self._on_event)

    def await_connection(self, owner: Localizable) -> None:
        """Wait until the first attempt has succeeded or failed."""
        deadline_s = time.monotonic() + _CONNECT_WAIT_S
        while not (self._session or self._problem):
            try:
                self._handle(self._events.get(timeout=max(deadline_s - time.monotonic(), 0)), owner)
            except queue.Empty:
                self._on_problem(Problem("the server does not answer: check its address", disconnected=True))

    def offer(self, keyframe: KeyframeImage, owner: Localizable) -> None:
        urgent = owner.state(keyframe.keyframe_id).world_from_local is None
        self._outbox.offer(keyframe, keyframe.time_s, sharpness(keyframe.image), urgent)
        self._note_drift(owner, keyframe.keyframe_id)

    def poll(self, owner: Localizable) -> None:
        """Hand over the answers that have come, and send what is due. In lockstep, wait for its answer."""
        while not self._events.empty():
            self._handle(self._events.get(), owner)
        while self._session and (keyframe := self._outbox.take(time.monotonic())):
            self._send(keyframe, owner)
        while self._lockstep and self._in_flight:
            self._handle(self._events.get(), owner)

    def idle_s(self) -> float | None:
        """How long polling can wait, unless `wake` is called."""
        due_s = self._outbox.due_at_s() if self._session else math.inf
        return None if due_s == math.inf else max(due_s - time.monotonic(), 0.0)

    def annotate(self, annotation: Annotation) -> None:
        self._link.annotate(annotation)

    def take_link_updates(self) -> LinkUpdate:
        link_update, self._link_updates = self._link_updates, LinkUpdate()
        return link_update

    def close(self, owner: Localizable) -> None:
        self._link.close()
        while not self._events.empty():
            self._handle(self._events.get(), owner)

    def _on_event(self, event: Event) -> None:
        self._events.put(event)
        self._wake()

    def _handle(self, event: Event, owner: Localizable) -> None:
        if isinstance(event, Connected):
            self._session, self._problem = event.session, ""
            self._sent.clear()
            self._outbox.restart()
            self._encoder.connected(event.round_trip_s)
        elif isinstance(event, Problem):
            self._on_problem(event)
        elif isinstance(event, Reply):
            self._on_reply(event, owner)
        else:
            self._link_updates.description = event

    def _on_problem(self, problem: Problem) -> None:
        if problem.message != self._problem:
            self._link_updates.warnings.append(problem.message)
        if problem.disconnected:
            self._session, self._in_flight, self._problem = 0, None, problem.message
            self._link_updates.reason = problem.message

    def _on_reply(self, reply: Reply, owner: Localizable) -> None:
        sent, self._in_flight, answer = self._in_flight, None, reply.answer
        if sent is None or answer.request_id != self._requests:
            return
        self._encoder.timed(reply.bytes_sent, (reply.round_trip_ms - answer.timings.total_ms) / 1000)
        self._link_updates.round_trips.append(RoundTrip.of(reply, sent.keyframe.time_s, sent.encode_ms))
        self._link_updates.reason, self._link_updates.coarse = answer.reason, answer.coarse
        if answer.focal_factor:
            self._link_updates.focal_px = answer.focal_factor * sent.keyframe.camera.focal_px
        owner.absorb(answer, sent.frame)
        self._outbox.answered(answer, _position_sigma(owner, answer.keyframe_id))
        self._note_drift(owner, int(owner.keyframes.ids[-1]))

    def _note_drift(self, owner: Localizable, keyframe_id: int) -> None:
        keyframes, turn_deg = owner.keyframes, 0.0
        if self._sent and self._sent[-1] in keyframes and keyframe_id in keyframes:
            turn_deg = (keyframes.pose(self._sent[-1]).inverse() @ keyframes.pose(keyframe_id)).angle_deg
        self._outbox.note_sigma(_position_sigma(owner, keyframe_id) or math.inf, turn_deg)

    def _send(self, keyframe: KeyframeImage, owner: Localizable) -> None:
        keyframes, number = owner.keyframes, keyframe.keyframe_id
        if number not in keyframes:
            self._outbox.in_flight = False
            return
        watch, local_map = Stopwatch(), keyframes.local_map(number)
        jpeg = self._encoder.encode(
            keyframe.image, keyframe.camera, self._estimate_focal, self._outbox.well_anchored
        )
        self._sent.append(number)
        poses = {
            k: keyframes.pose(k) for k in self._sent if k in keyframes and keyframes.local_map(k) == local_map
        }
        self._requests += 1
        world_from_local = owner.state(number).world_from_local
        request = KeyframeRequest(
            self._requests, number, local_map, jpeg, poses, world_from_local, keyframe.prior, self._metric
        )
        if world_from_local and (known := owner.uncertainty(number)):
            request = replace(request, sigmas=PoseSigmas(known.position_sigma, known.orientation_sigma_deg))
        self._in_flight = _InFlight(keyframe, keyframes.frame(number), watch.lap_ms())
        self._link.send(self._session, request)


def _position_sigma(owner: Localizable, keyframe_id: int) -> float:
    """Zero if it is unknown, or the keyframe is not in the world."""
    known = owner.uncertainty(keyframe_id) if keyframe_id in owner.keyframes else None
    return known.position_sigma if known and known.anchored_at_s is not None else 0.0
